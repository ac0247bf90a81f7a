import ast
from pathlib import Path

import bayeshet as bh


def test_every_public_name_loads_and_is_in_the_stub():
    stub = ast.parse(Path(bh.__file__).with_suffix(".pyi").read_text())
    imports = [node for node in stub.body if isinstance(node, ast.ImportFrom)]
    assert sorted(alias.name for node in imports for alias in node.names) == bh.__all__
    for name in bh.__all__:
        assert getattr(bh, name).__doc__


def test_every_public_name_is_in_the_manual():
    manual = "".join(page.read_text() for page in (Path(__file__).parents[1] / "docs").glob("*.md"))
    assert [name for name in bh.__all__ if name not in manual] == []
