import numpy as np
import pandas as pd
import pytest
from checks import assert_gradient, assert_posterior
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import bayeshet as bh

CONDITION = "condition ~ island * closed + (1 | year:month)"


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(1), 90
    nest, year, x = np.arange(n) % 18, rng.integers(5, size=n), rng.integers(3, size=n) - 1.0
    y = 2 + 0.5 * x + rng.normal(0, 0.8, 18)[nest] + rng.normal(0, 0.9, 5)[year]
    return pd.DataFrame({"y": y + rng.normal(0, 0.5, n), "x": x, "nest": nest, "year": year})


def dense(table, theta, groupings):
    """The log likelihood from the full covariance matrix."""
    covariance = np.exp(2 * theta[2]) * np.eye(len(table))
    for name, log_sd in zip(groupings, theta[3:], strict=True):
        codes = table[name].to_numpy()
        covariance += np.exp(2 * log_sd) * (codes[:, None] == codes)
    return stats.multivariate_normal.logpdf(table.y, theta[0] + theta[1] * table.x, covariance)


def build(table, groupings, **options):
    return bh.LinearMixed(table, "y ~ x" + "".join(f" + (1 | {g})" for g in groupings), **options)


@pytest.mark.parametrize("groupings", [[], ["nest"]])
def test_likelihood_is_the_multivariate_normal(table, groupings):
    engine = build(table, groupings)._engine
    theta = np.array([1.8, 0.3, -0.4, -0.1])[: engine.layout.size]
    assert_allclose(engine.log_likelihood(theta)[0], dense(table, theta, groupings))
    assert_allclose(engine.pointwise(theta).sum(), dense(table, theta, groupings))
    assert_gradient(engine, theta)


@pytest.mark.parametrize("groupings", [[], ["nest"]])
def test_classes_are_a_finite_mixture(table, groupings):
    engine = build(table, groupings, heterogeneity=bh.Classes(2))._engine
    theta = np.array([0.4, np.log(0.7), 1.0, 3.0, np.log(0.7 / 0.3)])
    logs = pd.DataFrame({m: stats.norm.logpdf(table.y, m + 0.4 * table.x, 0.7) for m in (1, 3)})
    logs = logs.groupby(table.nest).sum() if groupings else logs
    assert_allclose(engine.pointwise(theta), np.log(np.exp(logs) @ [0.3, 0.7]))
    assert_gradient(engine, theta)


@pytest.mark.parametrize("groupings", [[], ["nest"], ["nest", "year"]])
def test_maximum_and_errors_match_the_dense_likelihood(table, groupings):
    """With `year` this takes the Laplace path, which is exact for a Gaussian."""
    fit, size = build(table, groupings).maximize(progress=False), 3 + len(groupings)
    best = optimize.minimize(lambda t: -dense(table, t, groupings), np.zeros(size))
    assert fit.warnings == []
    assert_allclose(fit.criteria()["deviance"], 2 * best.fun, atol=1e-4)
    assert_allclose(fit.summary()["estimate"], [*best.x[:2], *np.exp(best.x[2:])], atol=1e-3)
    hessian = approx_hess(best.x, lambda theta: dense(table, theta, groupings))
    errors = np.diag(np.linalg.inv(-hessian)) ** 0.5
    assert_allclose(fit.summary()["sd"], errors * [1, 1, *np.exp(best.x[2:])], rtol=0.02)


def test_effects_are_the_best_linear_predictions(table):
    fit = build(table, ["nest"]).maximize(progress=False)
    a, b, residual, between = fit.summary()["estimate"]
    gaps = (table.y - a - b * table.x).groupby(table.nest)
    variance = 1 / (between**-2 + gaps.size() / residual**2)
    found, draws = fit.random_effects(draws=2000), 2000
    expected = variance * gaps.sum() / residual**2
    assert_allclose(found["estimate"], expected, atol=4 * (variance.max() / draws) ** 0.5)
    assert_allclose(found["sd"], variance**0.5, rtol=4 / (2 * draws) ** 0.5)
    assert_allclose(fit.predict({"x": [0, 2]})["estimate"], [a, a + 2 * b])


def test_simulated_data_give_back_their_parameters(table):
    many = pd.concat([table.assign(nest=table.nest + 18 * k) for k in range(20)], ignore_index=True)
    model = build(many, ["nest"])
    fit = model.maximize(progress=False)
    simulated = model.simulate(fit, seed=1)
    pd.testing.assert_frame_equal(simulated, model.simulate(fit, seed=1))
    again = build(simulated, ["nest"]).maximize(progress=False).summary()
    assert (abs(again["estimate"] - fit.summary()["estimate"]) < 4 * again["sd"]).all()


def test_bad_responses_are_refused(table):
    with pytest.raises(bh.DataError, match="same value"):
        build(table.assign(y=1.0), [])
    with pytest.raises(bh.DataError, match="finite"):
        build(table.assign(y=table.y.mask(table.index == 4, np.inf)), [])
    with pytest.raises(bh.FormulaError, match="left"):
        bh.LinearMixed(table, "~ x")


@pytest.mark.reference
def test_penguin_condition_matches_lme4(shared):
    model = bh.LinearMixed(pd.read_csv(shared / "penguin_condition.csv"), CONDITION)
    fit = model.maximize(progress=False)
    row = fit.summary().loc["condition[island[T.Robben]:closed]"]
    assert_allclose(fit.criteria()["deviance"], 9457.936, atol=0.01)
    assert_allclose(row["estimate"], 0.13886, atol=0.001)
    assert_allclose(row["sd"], 0.04565, rtol=0.02)
    assert_allclose(fit.summary()["estimate"].iloc[-1], 0.14416, atol=0.001)


@pytest.mark.reference
def test_penguin_condition_matches_jags(shared):
    model = bh.LinearMixed(pd.read_csv(shared / "penguin_condition.csv"), CONDITION)
    fit = model.sample(seed=1, progress=False)
    assert fit.warnings == []
    means = [(0.277, 0.021), (0.254, 0.023), (0.259, 0.021), (0.376, 0.024)]
    for (_, row), expected in zip(fit.predict().iterrows(), means, strict=True):
        assert_posterior(row, *expected)
    assert_posterior(fit.summary().loc["sd_residual"], 0.3951, 0.0029)
    assert_posterior(fit.summary().iloc[-1], 0.148, 0.014)


def test_estimated_effects_do_not_ignore_a_summed_out_grouping():
    chicks = bh.examples.penguin_condition(chicks=600)
    fit = bh.LinearMixed(chicks, "condition ~ (1 | year) + (1 | year:month)").maximize()
    with pytest.raises(bh.ModelError, match="Leave out the column 'month'"):
        fit.predict(chicks.iloc[:2], "estimated")
    assert "effects of year," in fit.predict({"year": 2010}, "estimated").attrs["notes"][0]
    assert "only 8 levels of year" in repr(fit)


def test_misfit_and_weak_spreads_are_said():
    rng, year = np.random.default_rng(0), np.repeat(np.arange(10), 30)
    table = pd.DataFrame(
        {"y": year + rng.normal(size=300), "year": year, "site": np.arange(300) % 2}
    )
    plain = bh.LinearMixed(table, "y ~ 1").maximize()
    assert "term for year" in plain.check("year").attrs["warnings"][0]
    assert not plain.check("site").attrs["warnings"]
    weak = bh.LinearMixed(table.assign(y=table["y"] + table["site"]), "y ~ (1 | site)").maximize()
    assert "say little about sd_site" in repr(weak)
