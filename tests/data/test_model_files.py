"""Other people's names, values and files stay data, from the model file to the results."""

import copy
import csv
import datetime
import json
import tracemalloc
import unicodedata

import numpy as np
import pandas as pd
import pytest

import bayeshet as bh
from bayeshet.cli import main
from bayeshet.data.formula import parse
from bayeshet.errors import BayeshetError
from bayeshet.results import as_text
from bayeshet.study import model_file, runner, storage

pytestmark = pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
LINEAR = 'family = "LinearMixed"\nmethod = "maximize"\n'


def project(folder, table, text):
    pd.DataFrame(table).to_csv(folder / "data.csv", index=False)
    (folder / "model.toml").write_text('data = "data.csv"\n' + text, encoding="utf-8")
    return str(folder / "model.toml")


def measurements(*names):
    rng = np.random.default_rng(1)
    values = [rng.normal(size=36), rng.normal(size=36), np.arange(36) % 6]
    return pd.DataFrame(dict(zip(names, values, strict=True)))


@pytest.mark.parametrize("in_data", ["NFC", "NFD"])
@pytest.mark.parametrize("in_text", ["NFC", "NFD"])
def test_accents_spaces_and_dots(tmp_path, in_data, in_text):
    names = ["größe (g)", "été moyen", "nest.id"]
    table = measurements(*(unicodedata.normalize(in_data, name) for name in names))
    formula = unicodedata.normalize(in_text, "`größe (g)` ~ été moyen + (1 | nest.id)")
    assert parse(formula, table.columns).columns == list(table.columns[1:])
    text = f"""{LINEAR}formula\u00a0= "{formula}"
        read = {{ types = {{ nest.id = "category" }} }}
        [priors]
        nest.id = "Uniform(0, 77)"
        été moyen = "Normal(0, sd=88)"  # a b = c
        [[derived]]
        at = {{ été moyen = 1 }}"""
    project(tmp_path, table, unicodedata.normalize(in_text, text))
    described = runner.prepare(tmp_path / "model.toml", None).describe()
    assert "77)" in described and "88)" in described


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([2, 2002, 1, 1, 0], "after its death (survived = 0) in line 6"),
        ([3, 2001, 1, 0, 1], "'fledged' has a value although 'bred' is 0 in line 6"),
        ([1, 2001, 1, 1, 0], "twice in one year in lines 3, 6"),
    ],
)
def test_check_finds_impossible_biology(tmp_path, capsys, row, message):
    rows = [[1, 2000, 1, 1, 1], [1, 2001, 1, 1, 0], [2, 2000, 1, 0, None], [2, 2001, 0, None, None]]
    names = ["bird", "year", "survived", "bred", "fledged"]
    text = """family = "VitalRates"
        individual = "bird"
        formulas = ["survived ~ 1", "bred ~ 1", "fledged ~ 1"]
        conditional = { fledged = "bred" }"""
    assert main(["check", project(tmp_path, pd.DataFrame(rows, columns=names), text)]) == 0
    assert "numbers from 2000 to 2001" in capsys.readouterr().out
    assert main(["check", project(tmp_path, pd.DataFrame([*rows, row], columns=names), text)]) == 2
    assert message in capsys.readouterr().err


def test_check_finds_an_end_before_a_start(tmp_path, capsys):
    table = {"start": [0, 5], "stop": [3, 4], "died": [1, 1]}
    text = 'family = "SurvivalTime"\nformula = "Surv(start, stop, died) ~ 1"'
    assert main(["check", project(tmp_path, table, text)]) == 2
    assert "stop comes before start in line 3" in capsys.readouterr().err


def test_limits_are_refused_before_allocating():
    table = pd.DataFrame({"y": np.arange(4000.0), "id": [f"r{k}" for k in range(4000)]})
    build = bh.LinearMixed
    tracemalloc.start()
    try:
        with pytest.raises(bh.DataError, match=r"4000 levels.*\(1 \| id\)"):
            build(table, "y ~ id")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 20e6  # The matrix would take 128 MB.
    for right, message in [
        ("x" * 5000, "characters"),
        ("(" * 50 + "x" + ")" * 50, "nests deeper"),
        (" * ".join("abcdefghijklmnop"), "terms"),
        ("poly(y, 1000000)", "from 1 to 30"),
    ]:
        with pytest.raises(bh.FormulaError, match=message):
            build(table, f"y ~ {right}")


def test_markup_and_formulas_stay_text_in_everything_a_run_writes(tmp_path):
    table = measurements("y", "=SUM(A1)", "<script>g")
    table["f"] = ["=SUM(A1)", "<script>alert(1)</script>", "@cmd"] * 12
    text = f"""{LINEAR}title = "<script>t"
        name = "=SUM(A2)"
        formula = "y ~ `=SUM(A1)` + f + (1 | `<script>g`)"
        report = {{ check_by = "f" }}
        derived = [{{ name = "=SUM(A3)<script>", at = {{ f = ["=SUM(A1)", "@cmd"] }} }}]
        candidates."+<script>c".formula = "y ~ `=SUM(A1)` + (1 | `<script>g`)" """
    out = tmp_path / "out"
    assert main(["run", project(tmp_path, table, text), "--out", str(out), "--quiet"]) == 0
    report = (out / "report.html").read_text(encoding="utf-8")
    assert "<script" not in report and "&lt;script&gt;" in report
    files = list(out.rglob("*.csv"))
    assert len(files) >= 4
    for file in files:
        cells = [c for row in csv.reader(file.read_text("utf-8").splitlines()) for c in row]
        assert any("=SUM" in cell for cell in cells), file.name
        assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))], file.name
    assert [as_text(cell) for cell in ("-1.5", "-1+A1", " =A1")] == ["-1.5", "'-1+A1", "' =A1"]


def test_model_files_and_saved_fits_run_no_code(tmp_path, monkeypatch):
    marker, table = tmp_path / "ran", measurements("y", "x", "g")
    code = f"__import__('pathlib').Path({str(marker)!r}).touch()"
    for key in ("formula", "heterogeneity", "priors.residual", "family", "study", "read.encoding"):
        for value in (code, f"y ~ I({code})", f"Normal(0, sd={code})"):
            keys = {"family": "LinearMixed", "formula": "y ~ x", key: value}
            text = "\n".join(f"{name} = {json.dumps(each)}" for name, each in keys.items())
            assert main(["check", project(tmp_path, table, text)]) == 2
    fit = bh.LinearMixed(table, "y ~ x").maximize(progress=False)
    honest = storage._manifest(fit)
    for change in (
        {"family": code},
        {"arguments": {"type": "dict", "items": [["formula", f"y ~ I({code})"]]}},
        {"arguments": {"type": "eval", "fields": {"source": code}}},
    ):
        monkeypatch.setattr(storage, "_manifest", lambda _, change=change: honest | change)
        with pytest.raises(bh.StorageError, match="Cannot open"):
            bh.load(bh.save(fit, tmp_path / "fit.nc", overwrite=True))
    assert not marker.exists()


def test_a_wrong_type_names_its_key(tmp_path, capsys):
    text = f'{LINEAR}formula = "y ~ x"\nsample.chains = "four"'
    assert main(["check", project(tmp_path, measurements("y", "x", "g"), text)]) == 2
    assert "'chains' in [sample] must be a whole number, not 'four'" in capsys.readouterr().err


def places(value, path=()):
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value[:1]):
            yield (*path, key)
            yield from places(inner, (*path, key))


QUICK = ("dipper",)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in model_file.shipped()],
)
def test_no_value_gives_a_traceback(name, monkeypatch):
    path = model_file.shipped()[name]
    keys = model_file.read(path)
    if "candidates" in keys:
        keys["candidates"] = dict(list(keys["candidates"].items())[:1])
    for *parents, key in places(keys):
        for wrong in (-1.5, "x", True, [[1]], {"a": 1}, datetime.date(2020, 1, 1)):
            changed = inner = copy.deepcopy(keys)
            for parent in parents:
                inner = inner[parent]
            inner[key] = wrong
            monkeypatch.setattr(model_file, "read", lambda _, changed=changed: changed)
            try:
                runner.prepare(path, None).describe()
            except BayeshetError as error:
                assert "\n" not in str(error)
