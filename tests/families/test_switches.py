import numpy as np
import pandas as pd
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, log_expit, logsumexp

import bayeshet as bh
from bayeshet.effects.normal import OFF
from bayeshet.families.switches import Configuration
from bayeshet.inference.inclusion import Switches

QUIET = {"seed": 1, "cores": 1, "progress": False}
YEARS = 6


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    chances = expit(0.5 + rng.normal(0, 0.5, 60)).repeat(YEARS)
    return pd.DataFrame({"bird": np.arange(60).repeat(YEARS), "bred": rng.random(360) < chances})


@pytest.fixture(scope="module")
def fit(table):
    priors = {"coefficients": bh.prior.Normal(0, sd=2)}
    return bh.VitalRates(
        table, "bred ~ 1", individual="bird", heterogeneity=bh.ChenDunson(), priors=priors
    ).sample(**QUIET)


@pytest.fixture(scope="module")
def exact(table):
    """Log marginal likelihoods without and with the effect, and its mean SD, by quadrature."""
    counts = np.bincount(table.groupby("bird")["bred"].sum(), minlength=YEARS + 1)
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    means, sds = np.arange(-1, 2, 0.02), np.r_[0, np.arange(0.01, 2.5, 0.02)]
    eta, yes = means[:, None, None, None] + sds[:, None, None] * z, np.arange(YEARS + 1)[:, None]
    birds = np.exp(yes * log_expit(eta) + (YEARS - yes) * log_expit(-eta)) @ weights / weights.sum()
    joint = np.log(birds) @ counts + stats.norm.logpdf(means, 0, 2)[:, None] + np.log(0.02)
    given = logsumexp(joint, axis=0)
    on = given[1:] + stats.halfnorm.logpdf(sds[1:], scale=0.5) + np.log(0.02)
    return given[0], logsumexp(on), np.exp(on - logsumexp(on)) @ sds[1:]


def test_bridge_sampling_finds_known_marginal_likelihoods(fit, exact):
    value, error, bound = np.array(fit._estimates.details["switches"]["evidence"]).T
    assert (np.abs(value - exact[:2]) < 4 * error).all() and (error < 0.05).all()
    assert (bound > exact[:2]).all()


@pytest.mark.parametrize("prior", [0.2, 0.5, 0.8])
def test_inclusion_is_exact_for_any_prior(fit, exact, prior):
    row = fit.inclusion(prior).loc["bred"]
    expected = expit(exact[1] - exact[0] + np.log(prior / (1 - prior)))
    assert abs(row["probability"] - expected) < 4 * row["mcse"] < 0.08
    assert abs(row["log_bayes_factor"] - exact[1] + exact[0]) < 4 * row["log_bayes_factor_mcse"]
    assert abs(row["sd_if_included"] - exact[2]) < 4 * row["sd_if_included_sd"] / np.sqrt(400)
    assert row["sd_averaged"] == pytest.approx(row["probability"] * row["sd_if_included"])


def test_the_summary_is_averaged_over_the_switch(fit):
    row = fit.summary().loc["sd_bird"]
    gap = row["estimate"] - fit.inclusion().loc["bred", "sd_averaged"]
    assert abs(gap) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])
    assert not fit.warnings


def test_an_inclusion_fit_survives_saving(fit, tmp_path):
    bh.save(fit, tmp_path / "fit.nc")
    loaded = bh.load(tmp_path / "fit.nc")
    for name in ("inclusion", "configurations", "summary", "predict"):
        pd.testing.assert_frame_equal(getattr(loaded, name)(), getattr(fit, name)())
    assert hasattr(loaded, "age_curves")


def test_a_configuration_is_the_model_on_its_rates():
    table, rng = bh.examples.kittiwakes(birds=20, years=5), np.random.default_rng(1)
    formulas = [f"{rate} ~ center(age) + (1 | year)" for rate in ("survived", "bred", "fledged")]
    full, part = (
        bh.VitalRates(table, formulas, individual="bird", heterogeneity=kind)._engine.at_level(8)
        for kind in (bh.ChenDunson(), bh.ChenDunson(inclusion=1, on=["survived", "fledged"]))
    )
    chosen = Configuration(full, np.array([True, False, True]))
    theta = rng.normal(0, 0.4, part.layout.size)
    for name in ("log_likelihood", "log_prior"):
        for ours, theirs in zip(
            getattr(chosen, name)(theta), getattr(part, name)(theta), strict=True
        ):
            assert_allclose(ours, theirs, atol=1e-9)
    assert_slope(chosen.log_prior, theta)
    assert_allclose(chosen.layout.groups, part.layout.groups)


def test_a_marginal_likelihood_that_cannot_be_estimated_gives_a_bound():
    stored = {"rates": ["bred"], "on": [[False], [True]], "prior": 0.5}
    stored |= {"evidence": [[-90, 3.0, -80], [-50, 0.01, -49]]}
    stored |= {"sd_means": [[0], [1]], "sd_squares": [[0], [1.1]]}
    row = Switches(stored).by_rate([]).loc["bred"]
    assert row["bound"] == "at least" and row["log_bayes_factor"] == pytest.approx(30)
    with pytest.raises(bh.ModelError, match="below 1"):
        Switches(stored, 1)


@pytest.mark.slow
@pytest.mark.reference
def test_inclusion_is_that_of_jags(shared):
    table = bh.read_table(shared / "kittiwake_simulated.csv").query("bird <= 120")
    fit = bh.VitalRates(
        table,
        [f"{rate} ~ center(age)" for rate in ("survived", "bred", "fledged")],
        individual="bird",
        heterogeneity=bh.ChenDunson(0.5, 1.5, inclusion=0.5),
        priors={"coefficients": bh.prior.Normal(0, precision=0.001)},
    ).sample(**QUIET)
    found, configurations = fit.inclusion(), fit.configurations()
    print(found, fit.warnings)
    assert_allclose(found["probability"], [0.74, 0.93, 0.90], rtol=0, atol=0.06)
    assert max(found["mcse"].max(), configurations["mcse"].max()) < 0.02
    assert len(configurations) == 8 and np.isfinite(fit.criteria()).all()
    assert np.isfinite(fit.age_curves()["estimate"]).all()
    assert np.isfinite(fit.random_effects(draws=100)["estimate"]).all()


def test_the_pymc_form_sums_over_whole_configurations():
    from pytensor.compile import Mode

    table, formulas = bh.examples.kittiwakes(birds=15), ["bred ~ 1", "fledged ~ 1"]
    model = bh.VitalRates(
        table, formulas, individual="bird", heterogeneity=bh.ChenDunson(inclusion=0.3)
    )
    form, engine = model.to_pymc(), model._engine.at_level(4)
    point = {"coefficients": [1.0, 0.2], "scales_log__": np.log([0.7, 0.4]), "loadings": [0.75]}
    outputs = form.replace_rvs_by_values([form["likelihood"]])
    found = form.compile_fn(outputs, inputs=form.value_vars, mode=Mode("py", "fast_compile"))(point)
    own = {
        0.7 * 0.7: [[OFF, OFF, 0]],
        0.7 * 0.3: [[np.log(0.7), OFF, 0], [OFF, np.log(0.4), 0]],
        0.3 * 0.3: [[np.log(0.7), np.log(0.4 * 1.25), np.arcsinh(0.75)]],
    }
    terms = [
        np.log(chance) + engine.pointwise(np.array([1.0, 0.2, *x])).sum()
        for chance, each in own.items()
        for x in each
    ]
    assert_allclose(found[0], logsumexp(terms))
    assert [v.name for v in model.to_pymc(literal=True).discrete_value_vars] == ["included"]
