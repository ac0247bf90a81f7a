import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayeshet as bh
from bayeshet.inference.laplace import Laplace

CUTOFF = stats.chi2.ppf(0.95, 1)


def test_laplace_is_exact_for_a_gaussian_away_from_the_maximum(chicks):
    engine = bh.LinearMixed(chicks, "y ~ x + (1 | nest) + (1 | year)")._engine
    same = [np.equal.outer(*[chicks[name].to_numpy()] * 2) for name in ("nest", "year")]
    covariance = 0.6**2 * np.eye(len(chicks)) + 0.9**2 * same[0] + 0.4**2 * same[1]
    x = np.array([0.2, 0.4, *np.log([0.6, 0.9, 0.4])])
    marginal = Laplace(engine, engine.parameters.start(None))
    exact = stats.multivariate_normal.logpdf(chicks.y, 0.2 + 0.4 * chicks.x, covariance)
    assert_allclose(marginal(x)[0], exact, atol=1e-6)
    assert_slope(marginal, x, 1e-4)


def test_laplace_gradient_includes_the_moving_determinant(chicks):
    model = bh.SurvivalTime(chicks, "Surv(days, died) ~ x + (1 | nest) + (1 | year)")
    engine, x = model._engine.at_level(8), np.array([-0.3, 0.4, -0.4, -0.6])
    marginal = Laplace(engine, engine.parameters.start(None))
    numeric = [(marginal(x + h)[0] - marginal(x - h)[0]) / 2e-3 for h in 1e-3 * np.eye(4)]
    assert_allclose(marginal(x)[1], numeric, atol=1e-3)


def test_profile_limits_match_the_closed_form(chicks):
    fit = bh.SurvivalTime(chicks[:12], "Surv(days, died) ~ 1").maximize(progress=False)
    deaths, exposure = chicks.died[:12].sum(), chicks.days[:12].sum()

    def excess(u):
        return 2 * deaths * (np.expm1(u) - u) - CUTOFF

    limits = np.log(deaths / exposure) + [optimize.brentq(excess, 0, end) for end in (-5, 5)]
    assert_allclose(fit.profile()[["lower", "upper"]].iloc[0], limits, atol=1e-3)
    survival = fit.profile(new={}, times=1)[["upper", "lower"]].iloc[0]
    assert_allclose(survival, np.exp(-np.exp(limits)), atol=1e-3)


@pytest.mark.parametrize("unit", [1.0, 1e-4, 1e4])
def test_profile_of_a_mean_does_not_depend_on_its_unit(chicks, unit):
    y, n = unit * chicks.y[:10], 10
    fit = bh.LinearMixed(pd.DataFrame({"y": y}), "y ~ 1").maximize(progress=False)
    half = y.std(ddof=0) * np.sqrt(np.expm1(CUTOFF / n))
    found = fit.profile("y[Intercept]")[["lower", "upper"]].iloc[0]
    assert_allclose(found, [y.mean() - half, y.mean() + half], atol=1e-3 * unit)


def test_confounded_coefficients_are_named_and_not_counted(chicks):
    model = bh.LinearMixed(chicks.assign(twice=2 * chicks.x), "y ~ x + twice")
    with pytest.warns(bh.EstimationWarning, match="Confounded.*twice"):
        fit = model.maximize(progress=False)
    assert fit.criteria()["k"] == 3
    assert list(fit.summary()["warning"]) == ["", "confounded", "confounded", ""]


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_vanished_sd_is_a_boundary_with_a_profile_limit(chicks, unit):
    y = unit * (chicks.y - chicks.groupby("nest").y.transform("mean"))
    with pytest.warns(bh.EstimationWarning, match="boundary.*sd_nest"):
        fit = bh.LinearMixed(chicks.assign(y=y), "y ~ (1 | nest)").maximize(progress=False)
    assert fit.criteria()["k"] == 3

    def deviance(sd):
        """Every nest mean is 0. The residual variance v, like sd, is relative to y's spread."""
        return optimize.minimize_scalar(
            lambda v: 90 * np.log(v) + 30 * np.log(v + 4 * sd**2) + 120 / v, bounds=(0.1, 10)
        ).fun

    limit = optimize.brentq(lambda sd: deviance(sd) - deviance(0) - CUTOFF, 0, 1)
    row = fit.profile("sd_nest").iloc[0]
    assert row["lower"] == 0
    assert_allclose(row["upper"], y.std(ddof=0) * limit, rtol=2e-3)


def test_a_group_without_deaths_is_a_boundary(chicks):
    model = bh.SurvivalTime(chicks.assign(safe=1 * ~chicks.died), "Surv(days, died) ~ safe")
    with pytest.warns(bh.EstimationWarning, match="boundary.*safe"):
        fit = model.maximize(progress=False)
    row = fit.profile("log_hazard[safe]").iloc[0]
    assert row["lower"] == -np.inf
    dead, safe = chicks.days[chicks.died], chicks.days[~chicks.died]
    expected = np.log(np.expm1(CUTOFF / (2 * len(dead))) * dead.sum() / safe.sum())
    assert_allclose(row["upper"], expected, atol=2e-3)


def test_maximum_likelihood_imports_neither_pymc_nor_matplotlib():
    script = """
import sys, pandas, bayeshet
table = pandas.DataFrame({"t": [1, 2, 3, 9, 12, 30.0], "d": 1, "g": [1, 1, 1, 2, 2, 2]})
bayeshet.LinearMixed(table, "t ~ (1 | g)").maximize().summary()
bayeshet.SurvivalTime(table, "Surv(t, d) ~ g").maximize().criteria()
assert not {"pymc", "pytensor", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
