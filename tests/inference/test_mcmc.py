import _thread
import itertools

import numpy as np
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayeshet as bh
from bayeshet.inference import mcmc


@pytest.fixture(scope="module")
def fit(chicks):
    return bh.LinearMixed(chicks, "y ~ x + (1 | nest)").sample(seed=1, progress=False)


@pytest.mark.parametrize("priors", [None, {"year": bh.prior.Uniform(0, 3)}])
def test_transport_has_the_right_gradient_and_jacobian(chicks, priors):
    model = bh.LinearMixed(chicks, "y ~ x + (1 | nest) + (1 | year)", priors=priors)
    rng = np.random.default_rng(1)
    transport, _ = mcmc.prepare(model._engine, rng)
    z = rng.normal(size=transport.size)
    assert_slope(transport, z)
    x, moves = (lambda z: transport._forward(z)[0]), 1e-5 * np.eye(len(z))
    volume = np.linalg.slogdet([(x(z + h) - x(z - h)) / 2e-5 for h in moves])[1]
    expected = transport.posterior(x(z))[0] + volume
    assert_allclose(transport(z)[0] + transport.log_volume(), expected, atol=1e-6)


def test_a_bend_has_the_right_gradient_and_jacobian():
    from bayeshet.inference.bends import Bend

    birds, rng = bh.examples.kittiwakes(birds=100), np.random.default_rng(1)
    model = bh.VitalRates(birds, "bred ~ age", individual="bird", heterogeneity=bh.Independent())
    transport = mcmc.prepare(model._engine, rng)[0]
    transport.posterior = mcmc.Posterior(model._engine.at_level(8))
    layer = Bend(transport, transport.root[-1] / np.linalg.norm(transport.root[-1]), 0.3, 0.3)
    transport.layers, z = [layer], rng.normal(size=3)
    assert_slope(transport, z)
    slopes = [(layer.forward(z + h)[0] - layer.forward(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert abs(layer.forward(z)[1]) > 1e-3
    assert_allclose(layer.forward(z)[1], np.linalg.slogdet(slopes)[1], atol=1e-7)


def test_posterior_matches_quadrature(chicks):
    few, priors = chicks[:8], {"coefficients": bh.prior.Normal(0, sd=1)}
    model = bh.SurvivalTime(few, "Surv(days, died) ~ 1", priors=priors)
    row = model.sample(seed=1, progress=False).summary().iloc[0]
    grid = np.linspace(-5, 5, 2001)
    weights = np.exp(few.died.sum() * grid - few.days.sum() * np.exp(grid) - grid**2 / 2)
    mean = np.average(grid, weights=weights)
    sd = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_allclose([row["estimate"], row["sd"]], [mean, sd], atol=4 * sd / row["ess_bulk"] ** 0.5)


def test_loo_and_waic_match_arviz_and_the_definition(fit):
    import arviz

    values = next(iter(fit.idata.log_likelihood.data_vars.values())).to_numpy().reshape(-1, 30)
    waic = -2 * (np.log(np.exp(values).mean(0)) - values.var(0, ddof=1)).sum()
    loo, found = arviz.loo(fit.idata, reff=1.0), fit.criteria()
    assert_allclose(found[["LOO", "p_LOO", "WAIC"]], [-2 * loo.elpd, loo.p, waic], atol=1e-6)


def test_dic_counts_parameters_marginally_and_effects_conditionally(fit):
    found = fit.criteria()
    assert 3 < found["pD"] < 5
    residual, between = fit.summary()["median"].iloc[2:]
    shrinkage = between**2 / (between**2 + residual**2 / 4)
    assert_allclose(found["pD_conditional"], 3 + 29 * shrinkage, atol=2)


def test_predictive_check_finds_an_omitted_year_effect(fit, chicks):
    assert fit.check()["p_value"].between(0.05, 0.95).all()
    table = chicks.assign(y=chicks.y + 5 * (chicks.year == 0))
    found = bh.LinearMixed(table, "y ~ x + (1 | nest)").maximize(progress=False).check("year")
    means = found.query("statistic == 'mean'")
    assert_allclose(means["observed"], table.groupby("year").y.mean())
    assert means["p_value"].iloc[0] < 0.01


def test_predictive_check_can_group_by_any_column_name(chicks):
    table = chicks.assign(response=chicks.year % 2, n=chicks.year % 3)
    found = bh.LinearMixed(table, "y ~ x").maximize(progress=False).check(["response", "n"], 20)
    assert set(found["response"]) == {"y"} and set(found["n_"]) == {0, 1, 2}


def test_contrast_is_the_difference_of_draws(fit):
    slope, row = fit.summary().loc["y[x]"], fit.contrast({"x": 2}, {"x": 1}).iloc[0]
    assert_allclose([row["estimate"], row["sd"]], [slope["estimate"], slope["sd"]])
    assert_allclose(row["p_positive"], stats.norm.cdf(slope["estimate"] / slope["sd"]), atol=0.01)


def test_a_short_run_warns_and_one_seed_gives_one_result(chicks, monkeypatch):
    # Cheap models run their chains in turn, which would make this test empty.
    monkeypatch.setattr(mcmc, "_threaded", lambda transport, settings: settings)
    model = bh.SurvivalTime(chicks, "Surv(days, died) ~ x + (1 | nest) + (1 | year)")
    with pytest.warns(bh.ConvergenceWarning):
        one, two, other = (
            model.sample(30, tune=40, chains=2, seed=seed, cores=cores, progress=False)
            for seed, cores in [(1, 1), (1, 2), (2, 1)]
        )
    assert_array_equal(one._estimates.theta, two._estimates.theta)
    assert not np.array_equal(one._estimates.theta, other._estimates.theta)
    assert one.summary()["warning"].str.contains("ESS").all()


def test_coefficients_held_only_by_the_prior_warn(chicks):
    model = bh.LinearMixed(chicks.assign(twice=2 * chicks.x), "y ~ x + twice")
    with pytest.warns(bh.EstimationWarning, match="cannot separate.*twice"):
        model.sample(500, seed=1, progress=False)


def test_ctrl_c_raises(chicks, monkeypatch):
    calls, original = itertools.count(), mcmc.Transport.__call__

    def interrupted(self, z):
        if next(calls) == 500:
            _thread.interrupt_main()
        return original(self, z)

    monkeypatch.setattr(mcmc.Transport, "__call__", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bh.LinearMixed(chicks, "y ~ x").sample(20_000, seed=1, progress=False)
