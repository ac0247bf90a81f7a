import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayeshet as bh
from bayeshet.cli import main
from bayeshet.study import runner
from bayeshet.study.model_file import shipped
from bayeshet.study.projection_rates import RateReader

FILE = shipped()["penguin_projection"]


@pytest.fixture(scope="module")
def study():
    return runner.prepare(FILE, None)


@pytest.mark.parametrize(("chicks", "growth"), [(0.739, 0.80901), (0.78, 0.81174)])
def test_penguin_matrix(study, chicks, growth):
    rates = {"adult_survival": 0.743, "juvenile_survival": 0.194, "chick_survival": chicks}
    assert float(study.cycle.matrix(rates).growth_rate) == pytest.approx(growth, abs=5e-6)
    start = study.cycle.stable_start(rates, {"adult": 33425})
    young = 33425 * 0.5 * 1.86 * 1.27 * 0.548 * chicks * 0.743 / growth
    assert start["adult"] == 33425 and start["juvenile"] == pytest.approx(young, abs=1)


def test_both_links_against_the_equations(study):
    slope = np.array([1.0, 2.0])

    def predict(name, rows, options):
        row = rows.iloc[0]
        if name == "condition":
            return (np.array([0.2, 0.3]) + 0.1 * row["closed"])[:, None]
        if name == "fledglings":
            return (-0.4 + slope * row["condition"])[:, None]
        return (-0.6 + slope / 2 * row["standard_mass"])[:, None]

    def juveniles(scenario):
        keys = study.scenarios[scenario]["juvenile_survival"]
        return RateReader(study.models, predict, "zero").value("juvenile_survival", keys)

    assert_allclose(juveniles("closed, in proportion").mean, [0.194 * 1.5, 0.194 * 4 / 3])
    low, high = (
        expit(-0.6 + slope / 2 * (-0.4 + slope * np.array(y))) for y in ([0.2, 0.3], [0.3, 0.4])
    )
    assert_allclose(juveniles("closed, by regressions").mean, high - (low - 0.194))
    assert juveniles("closed, by regressions").sd == 0.117


def test_regression_data_are_marked_and_standardised():
    chicks, first = bh.examples.penguin_fledglings(), bh.examples.penguin_first_year()
    assert (len(chicks), len(first)) == (39, 707)
    for table in (chicks, first[first["year"] == 2003]):
        assert table.attrs["simulated"]
        mass = table["mass"]
        assert_allclose(table["standard_mass"], (mass - mass.mean()) / mass.std(), atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("sd = 0.117", "sd = 0.5", "SD below"),
        ('fit = "chicks"', 'fit = "chiks"', "Did you mean 'chicks'"),
        ('"Robben", closed = 1', '"Roben", closed = 1', "Did you mean 'Robben'"),
        ("chick_survival.at", "chick_survivl.at", "Did you mean 'chick_survival'"),
        ("[2009, 2030]", "[6, 27]", "from 2004 to 2030"),
        ("adult = 33425", "adults = 33425", "Did you mean 'adult'"),
        ("sample.seed = 3", 'method = "maximize"', "posterior draws"),
    ],
)
def test_mistakes_show_before_any_fit(tmp_path, old, new, hint):
    (tmp_path / "m.toml").write_text(FILE.read_text().replace(old, new))
    with pytest.raises(bh.BayeshetError, match=hint):
        runner.prepare(tmp_path / "m.toml", None)


def test_new_writes_every_data_set_and_frailty_is_averaged_by_default(tmp_path):
    path = runner.new("penguin_projection", tmp_path)
    path.write_text(path.read_text().replace('effects = ["zero", "average"]', ""))
    found = runner.prepare(path, None)
    assert len(list(tmp_path.glob("*_simulated.csv"))) == 4
    assert found.effects == ["average"] and "adult produces juvenile" in found.describe()


def test_a_small_file_warns_of_short_chains_and_mixed_data(tmp_path):
    rng = np.random.default_rng(1)
    pd.DataFrame({"young": rng.normal(0.5, 0.1, 60), "x": rng.normal(size=60)}).to_csv(
        tmp_path / "mine.csv", index=False
    )
    (tmp_path / "counts.csv").write_text("year,count\n1,100\n3,90\n")
    (tmp_path / "m.toml").write_text("""
        study = "projection"
        life_cycle = { stages = ["a"], transitions.a.a = "s", births.a.a = "f" }
        rates = { s = 0.5, f.fit = "young" }
        scenarios = { now = {}, better.s = 0.6 }
        start.a = 100
        project = { years = 5, seed = 1, demographic = false }
        report.observed = "counts.csv"
        [fits.young]
        family = "LinearMixed"
        formula = "young ~ x"
        sample = { seed = 1, draws = 40, cores = 1 }
        [fits.other]
        example = "penguin_fledglings"
        family = "LinearMixed"
        formula = "standard_mass ~ condition"
        sample = { seed = 1, draws = 50, cores = 1 }
    """)
    file, data, out = (str(tmp_path / name) for name in ("m.toml", "mine.csv", "out"))
    assert main(["run", file, "--data", data, "--out", out, "--quiet"]) == 0
    top = (tmp_path / "out" / "report.html").read_text().split("<h2")[0]
    assert "Real and simulated data are mixed" in top and "The fit &#39;young&#39;" in top
    gap = pd.read_csv(tmp_path / "out" / "differences.csv").iloc[0]
    assert_allclose(gap[["lower", "upper"]].astype(float), 0.1)
    assert gap["inputs"] == "real"


@pytest.mark.slow
@pytest.mark.reference
def test_the_chain_from_the_real_files(shared, tmp_path):
    script = Path(__file__).parents[2] / "scripts" / "penguin_chain.py"
    files = [shared / f"penguin_{name}.csv" for name in ("chicks", "condition")]
    subprocess.run([sys.executable, script, *files, "--out", tmp_path], check=True)
    rates, summary = (
        pd.read_csv(tmp_path / f"{name}.csv", index_col=[0, 1, 2]) for name in ("rates", "summary")
    )
    chicks = rates["estimate"].xs("chick_survival", level=2)
    assert chicks["zero", "open"] == pytest.approx((0.786 + 0.785) / 2, abs=0.005)
    assert chicks["zero", "closed, chicks only"] == pytest.approx((0.851 + 0.862) / 2, abs=0.005)
    assert chicks["average", "open"] == pytest.approx(0.67, abs=0.01)
    inputs = summary["inputs"].groupby("scenario").first()
    assert inputs.pop("closed, by regressions") == "partly simulated" and set(inputs) == {"real"}
