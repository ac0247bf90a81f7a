import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.cli import main
from bayeshet.population.phenotypes import QUANTITIES
from bayeshet.study import runner
from bayeshet.study.model_file import shipped


@pytest.fixture(scope="module")
def sweep():
    return bh.growth_phenotypes()


@pytest.mark.parametrize(
    ("point", "expected"),
    [
        ((0.5, 0.5, 0.3, 0), (1.004015, 1.018519, 4.579588, 1.434300)),
        ((0.5, 0.5, 0.3, 0.9), (1.085995, 1.409740, 4.162669, 1.217287)),
        ((0.7, 0.3, 0.2, -0.5), (1.020836, 1.114282, 5.247216, 1.529692)),
        ((0.5, 0.1, 0.05, 1), (0.868941, 0.434783, 5.929034, 1.111816)),
    ],
)
def test_reference_values(sweep, point, expected):
    at = dict(zip(("S", "gamma", "sigma", "phi"), point, strict=True))
    for source in (sweep.sel(at), bh.phenotype_model(*point)):
        *found, damping = (float(getattr(source, name)) for name in QUANTITIES)
        # The reference's damping ratios are ratios of moduli rounded to five decimals.
        rounded = round(found[0], 5) / round(found[0] / damping, 5)
        assert_allclose([*found, rounded], expected, atol=5e-7)


def test_only_impossible_spreads_are_missing(sweep):
    gamma, sigma = (100 * sweep.gamma).round(), (100 * sweep.sigma).round()
    assert (sweep.notnull() == (sigma < np.minimum(gamma, 100 - gamma))).to_dataarray().all()
    assert sweep.attrs["matrices"] == sweep.growth_rate.count() == 472_500


def test_breeding_true_follows_the_two_stage_closed_form(sweep):
    found = sweep.growth_rate.sel(phi=1)
    S, fast = sweep.S, sweep.gamma + sweep.sigma
    rho = 0.7 + S * (1 - fast)
    expected = (rho + np.sqrt(rho**2 + 4 * S * (fast - 0.7 * (1 - fast)))) / 2
    assert abs(found - expected).max() < 1e-12


@pytest.mark.parametrize(("P", "F"), [(0.7, 1), (0, 3), (0.99, 0.01), (0.2, 5000)])
def test_the_sweep_equals_the_eigensolver(P, F):
    found = bh.growth_phenotypes([0.1, 0.5, 1], np.arange(0.05, 1, 0.15), P=P, F=F)
    table = found.drop_dims("phenotype").to_dataframe().dropna(how="all").reset_index()
    model = bh.phenotype_model(table.S, table.gamma, table.sigma, table.phi, P, F)
    for name in QUANTITIES:
        assert_allclose(table[name], getattr(model, name), rtol=1e-8)
    ages = found.age_at_first_reproduction.values.reshape(-1, 2)
    assert_allclose(ages[~np.isnan(ages[:, 0])], model.age_at_first_reproduction[::21, ::2])


def test_generation_time_where_growth_is_one_and_the_root_is_double():
    found = bh.growth_phenotypes(0.5, 0.5, 0, [0, 1], P=0.5, F=1.5)
    assert_allclose(found.growth_rate, 1)
    assert_allclose(found.generation_time, 1 / 0.75 + 1 / 0.5)


@pytest.mark.parametrize(
    "given",
    [{"S": 1.2}, {"phi": "a"}, {"gamma": []}, {"P": 1}, {"F": [1, 2]}, {"sigma": 0.5}],
)
def test_bad_rates_are_named(given):
    with pytest.raises(bh.ModelError, match=next(iter(given))):
        bh.growth_phenotypes(**given)


@pytest.mark.parametrize(
    ("figure", "name", "at"),
    [
        (1.2, "growth_rate", {"S": 0.1, "sigma": 0, "phi": 1}),
        ("1.3", "growth_rate", {"S": 0.5, "gamma": 0.1, "phi": -1}),
        (1.4, "net_reproductive_rate", {"S": 0.5, "gamma": 0.1, "phi": -1}),
        (1.5, "generation_time", {"S": 0.5, "gamma": 0.1, "phi": -1}),
        (1.6, "age_at_first_reproduction", {"S": 0.1, "gamma": 0.1, "phenotype": "slow"}),
        ("damping_ratio", "damping_ratio", {"S": 0.5, "gamma": 0.1, "phi": -1}),
    ],
)
def test_figures_draw_the_right_slice(sweep, figure, name, at):
    line = bh.plot.growth_phenotypes(sweep, figure).axes[0].lines[0]
    assert_allclose(line.get_ydata(), sweep[name].sel(at))


def test_a_figure_refuses_a_value_off_the_grid(sweep):
    with pytest.raises(bh.ModelError, match="lacks S"):
        bh.plot.growth_phenotypes(sweep, 1.3, S=0.55)


def test_the_shipped_file(sweep, tmp_path):
    assert main(["run", str(shipped()["growth_phenotypes"]), "--out", str(tmp_path)]) == 0
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "phenotypes.nc"), sweep)
    summary = pd.read_csv(tmp_path / "summary.csv", index_col=0)
    assert summary.loc["growth_rate", "maximum"] == pytest.approx(float(sweep.growth_rate.max()))
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") == 6


@pytest.mark.parametrize(
    ("line", "cause"),
    [("gama = 0.5", "gamma"), ("S = { from = 0.9, to = 0.1, step = 0.1 }", "must rise")],
)
def test_mistakes_in_a_file(tmp_path, line, cause):
    (path := tmp_path / "m.toml").write_text(f'study = "growth_phenotypes"\n{line}\n')
    with pytest.raises(bh.ModelError, match=cause):
        runner.prepare(path, None)
