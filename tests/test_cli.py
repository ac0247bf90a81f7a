import re

import numpy as np
import pandas as pd
import pytest

from bayeshet.cli import main
from bayeshet.study.model_file import shipped


@pytest.fixture
def project(tmp_path):
    assert main(["new", "penguin_condition", str(tmp_path)]) == 0
    path = tmp_path / "penguin_condition.toml"
    path.write_text('method = "maximize"\n' + path.read_text())
    return path


def test_new_then_run(project, capsys):
    out = project.parent / "out"
    assert main(["run", str(project), "--out", str(out)]) == 0
    assert "simulated" in (out / "report.html").read_text()
    assert len(pd.read_csv(out / "comparison.csv")) == 2
    (out / "mine.txt").write_text("kept")
    assert main(["run", str(project), "--out", str(out)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["run", str(project), "--out", str(out), "--overwrite", "--no-report"]) == 0
    assert (out / "mine.txt").read_text() == "kept"
    assert not (out / "report.html").exists()
    assert main(["new", "penguin_condition", str(project.parent)]) == 2


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("formula =", "formual =", "Did you mean 'formula'"),
        ("~ island", "~ ilsand", "Did you mean 'island'"),
        ('"Robben"', '"Roben"', "Did you mean 'Robben'"),
        ("residual =", "residuals =", "Did you mean 'residual'"),
        ("seed =", "sede =", "Did you mean 'seed'"),
        ("Uniform(0, 100)", "__import__('os').getcwd()", "Cannot read"),
        ("Uniform(0, 100)", "Unifrom(0, 100)", "Did you mean 'Uniform'"),
    ],
)
def test_mistakes_get_one_line(project, capsys, old, new, hint):
    project.write_text(project.read_text().replace(old, new))
    assert main(["run", str(project), "--out", str(project.parent / "out")]) == 2
    error = capsys.readouterr().err
    assert hint in error and error.count("\n") == 1
    assert not (project.parent / "out").exists()


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "data", "means", "sds"),
    [
        ("condition", "condition", [0.277, 0.254, 0.259, 0.376], [0.021, 0.023, 0.021, 0.024]),
        ("survival", "chicks", [0.786, 0.851, 0.785, 0.862], None),
    ],
)
def test_penguin_files_on_the_real_data(shared, tmp_path, name, data, means, sds):
    file, data = shipped()[f"penguin_{name}"], shared / f"penguin_{data}.csv"
    assert main(["run", str(file), "--data", str(data), "--out", str(tmp_path), "--no-report"]) == 0
    derived = pd.read_csv(tmp_path / "derived.csv")[:4]
    assert (np.abs(derived["estimate"] - means) < 0.25 * derived["sd"]).all()
    if sds:
        np.testing.assert_allclose(derived["sd"], sds, rtol=0.15)
    assert "warning" not in pd.read_csv(tmp_path / "summary.csv")


def test_related_studies_share_a_folder_and_a_wrong_criterion_shows_before_fitting(
    tmp_path, capsys
):
    for name in ("kittiwake", "kittiwake_inclusion", "wolf"):
        assert main(["new", name, str(tmp_path)]) == 0
    assert main(["new", "wolf", str(tmp_path)]) == 2
    path = tmp_path / "wolf.toml"
    path.write_text(re.sub(r'criterion = "\w+"', 'criterion = "DIC"', path.read_text()))
    assert main(["check", str(path)]) == 2
    assert "DIC needs fits by sample()" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("added", "message"),
    [
        (
            '[[derived]]\nat = { island = "Robben" }\nagainst = { closed = 0 }',
            "other value in `at`",
        ),
        ("[[derived]]\nat = { year = 2009 }\nagainst = { sardine = 0 }", "Unknown covariate"),
        ('[[derived]]\nname = "a"\n' * 2, "name of its own"),
        ('[bootstrap]\nreplicates = "many"', "replicates"),
        ("[goodness_of_fit]", "Recapture"),
    ],
)
def test_what_would_mislead_or_fail_late_is_refused_before_fitting(
    tmp_path, capsys, added, message
):
    head = 'example = "penguin_condition"\nfamily = "LinearMixed"\n'
    (tmp_path / "a.toml").write_text(f'{head}formula = "condition ~ island * closed"\n{added}')
    assert main(["check", str(tmp_path / "a.toml")]) == 2
    assert message in capsys.readouterr().err
