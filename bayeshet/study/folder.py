"""A results folder: it is filled aside and moved into place only when the run has finished."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayeshet.errors import StorageError
from bayeshet.results import results

# Lists what a run wrote, so that replacing it touches nothing else.
_CONTENTS = "contents.txt"
# Where a simulation study keeps finished batches. They outlast the run, so that it can resume.
BATCHES = "batches"


def slug(name: str) -> str:
    """A name that is safe as a file name."""
    return re.sub(r"[^\w]+", "-", name).strip("-")[:60].lower() or "model"


def _refuse_existing(out: Path, names: list[str]) -> None:
    for name in names:
        if (out / name).exists():
            raise StorageError(
                f"{out} already holds results ({name}). Choose another --out, or add --overwrite."
            )


def _remove_earlier(out: Path) -> None:
    if (out / _CONTENTS).is_file():
        for name in (out / _CONTENTS).read_text(encoding="utf-8").splitlines():
            if (out / name).is_file() and (out / name).resolve().is_relative_to(out.resolve()):
                (out / name).unlink()


@contextmanager
def filling(out: Path, overwrite: bool) -> Iterator[Path]:
    """Yield an empty folder whose files move into `out` if the block succeeds."""
    if not overwrite:
        _refuse_existing(out, [_CONTENTS, "report.html", "summary.csv", "fit.nc"])
    fresh = not out.exists()
    try:
        out.mkdir(parents=True, exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
    except OSError as error:
        raise StorageError(
            f"Cannot write to {out}: {error.strerror}. Choose another --out."
        ) from None
    try:
        yield stage
        names = sorted(p.relative_to(stage).as_posix() for p in stage.rglob("*") if p.is_file())
        if overwrite:
            _remove_earlier(out)
        else:
            _refuse_existing(out, names)
        (out / _CONTENTS).write_text("\n".join(names) + "\n", encoding="utf-8")
        for name in sorted(names, key=lambda name: name == "report.html"):
            (out / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).replace(out / name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if fresh and not any(out.iterdir()):
            out.rmdir()


def write_tables(out: Path, sections: list[Any]) -> None:
    """A CSV file for each section of a report that has a table."""
    for section in sections:
        if hasattr(section, "table"):
            labelled = any(name is not None for name in section.table.index.names)
            results(section.table).to_csv(out / f"{slug(section.title)}.csv", index=labelled)
