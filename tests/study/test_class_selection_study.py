"""models/class_selection.toml through the command line."""

import subprocess
import sys
import time

import pandas as pd
import pytest

from bayeshet.analysis.class_selection import paper_scenarios
from bayeshet.cli import main
from bayeshet.study import runner
from bayeshet.study.model_file import shipped

FILE = shipped()["class_selection"]
SMALL = """study = "class_selection"
replicates = 40
seed = 1
workers = 1
[scenarios]
varies = ["p", "phi"]
other = 0.8
share = [0.2, 0.5, 0.8]
mean_1 = 0.3
mean_2 = 0.9
variance_1 = [0.01, 0.05]
variance_2 = 0.01
"""


def command(folder, text, out="out", *more):
    (folder / "study.toml").write_text(text)
    return ["run", str(folder / "study.toml"), "--out", str(folder / out), "--quiet", *more]


def test_shipped_file_is_the_papers_study():
    study = runner.prepare(FILE, None)
    assert study.scenarios == paper_scenarios() and len(study.scenarios) == 288
    assert len(study.designs) == 8 and study.options["replicates"] == 500


def test_small_copy_writes_the_whole_report(tmp_path):
    lines = FILE.read_text().replace("replicates = 500", "replicates = 2\nworkers = 1").splitlines()
    kept = [line for line in lines if not line.endswith(("other = 0.7 },", "other = 0.9 },"))]
    assert main(command(tmp_path, "\n".join(kept))) == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    for words in ("Table 1", "44.5 / 54.0 / 1.6", "0.2 / 73.4 / 26.4", "Figure 2", "never 2"):
        assert words in page
    assert len(pd.read_csv(tmp_path / "out" / "scenarios.csv")) == 152


def test_killed_run_resumes_to_the_same_results(tmp_path):
    arguments = command(tmp_path, SMALL, "killed", "--no-report")
    stored = tmp_path / "killed" / "batches" / "batches"
    with subprocess.Popen([sys.executable, "-m", "bayeshet", *arguments]) as child:
        while child.poll() is None and len(list(stored.glob("*.npz"))) < 2:
            time.sleep(0.01)
        child.kill()
    done = {path: path.stat().st_mtime_ns for path in stored.glob("*.npz")}
    assert 2 <= len(done) < 12
    assert main(arguments) == main(command(tmp_path, SMALL, "alone", "--no-report")) == 0
    assert done == {path: path.stat().st_mtime_ns for path in done}
    a, b = ((tmp_path / name / "summary.csv").read_text() for name in ("killed", "alone"))
    assert a == b
    assert "paper" not in (tmp_path / "alone" / "table-2-classes-chosen.csv").read_text()


def test_interrupted_then_changed_needs_overwrite(tmp_path, monkeypatch, capsys):
    def interrupt(*_):
        raise KeyboardInterrupt

    two, three = (SMALL.replace("replicates = 40", f"replicates = {n}") for n in (2, 3))
    with monkeypatch.context() as patch:
        patch.setattr("bayeshet.analysis.batches.Store.summarise", interrupt)
        assert main(command(tmp_path, two, "out", "--no-report")) == 130
    assert "same command resumes" in capsys.readouterr().err
    (own := tmp_path / "out" / "batches" / "notes.txt").touch()
    assert main(command(tmp_path, three, "out", "--no-report")) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(command(tmp_path, three, "out", "--no-report", "--overwrite")) == 0
    assert set(pd.read_csv(tmp_path / "out" / "summary.csv")["n"]) == {3} and own.exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "Did you mean 'replicates'"),
        ("mean_1 = 0.3", "mean_1 = 0.95", "Swap"),
        ("mean_1 = 0.3", 'mean_1 = "low"', "mean_1 must lie"),
        ("other = 0.8", "", "lacks 'other'"),
        ("other = 0.8", "settings = [1]", "Expected a table"),
        ("other = 0.8", "other = [0.8, [0.1]]", "other must lie"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, old, new, message):
    assert main(command(tmp_path, SMALL.replace(old, new))) == 2
    assert message in capsys.readouterr().err
