"""Priors land where they are meant, and the default ones leave the data in charge."""

import numpy as np
import pandas as pd
import pytest

import bayeshet as bh

QUIET = {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    year, male = rng.integers(1995, 2020, 400), rng.random(400) < 0.5
    y = (year - 2007) * (0.1 + 0.2 * male) - 0.02 * (year - 2007) ** 2 + rng.normal(size=400)
    return pd.DataFrame({"y": y, "year": year, "male": male, "sex": np.where(male, "m", "f")})


def assert_like_the_maximum(model):
    posterior, maximum = model.sample(**QUIET).summary(), model.maximize().summary()
    # A posterior mean may differ from a maximum by a fraction of its error, but no more.
    assert (abs(posterior["estimate"] - maximum["estimate"]) < 0.4 * maximum["sd"]).all()


@pytest.mark.parametrize("terms", ["sex * year", "year + I(year^2)", "0 + sex + year"])
def test_covariates_need_not_be_centred(table, terms):
    assert_like_the_maximum(bh.LinearMixed(table, "y ~ " + terms))


def test_a_weibull_hazard_does_not_depend_on_the_unit_of_time():
    lives = pd.DataFrame({"t": 1000 * np.random.default_rng(0).weibull(3, 100), "died": 1})
    assert_like_the_maximum(
        bh.SurvivalTime(lives, "Surv(t, died) ~ 1", baseline="weibull", form="hazard")
    )


def test_a_name_that_is_both_a_term_and_a_grouping(table):
    formula = "y ~ year + (1 | year)"
    with pytest.raises(bh.ModelError, match="both a term and a grouping"):
        bh.LinearMixed(table, formula, priors={"year": bh.prior.Normal(0, sd=0.1)})
    priors = {"year": bh.prior.Uniform(0, 5), "y[year]": bh.prior.Normal(0, sd=0.1)}
    text = repr(bh.LinearMixed(table, formula, priors=priors))
    assert "y[year] ~ Normal(0, sd=0.1)" in text
    assert "sd_year ~ Uniform(0, 5)" in text


@pytest.mark.parametrize("terms", ["0 + male", "male:year"])
def test_a_switch_without_its_margin_is_questioned(table, terms):
    with pytest.warns(bh.DataWarning, match=r"Write C\(male\)"):
        bh.LinearMixed(table, "y ~ " + terms)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["male * year", "year / male", "0 + C(male)", "I(male):year"])
def test_other_uses_of_a_switch_are_not(table, terms):
    bh.LinearMixed(table, "y ~ " + terms)


def test_factors_alone_keep_their_priors(table):
    rare = table.assign(site=np.where(table.index < 3, "a", table["sex"]), bred=table.index % 2)
    model = bh.VitalRates(rare.reset_index(), "bred ~ site + C(year)", individual="index")
    assert {prior.sd for _, _, prior, _ in model._engine.parameters.normals} == {2.5}


@pytest.mark.parametrize(
    ("priors", "name"),
    [
        ({"residual": bh.prior.Uniform(0, 1.5)}, "sd_residual"),
        ({"Intercept": bh.prior.Normal(30, sd=1)}, "Intercept"),
    ],
)
def test_a_prior_that_overrules_the_data_is_named(table, priors, name):
    with pytest.warns(bh.EstimationWarning, match=f"{name}.* to the edge of the prior"):
        bh.LinearMixed(table, "y ~ 1", priors=priors).sample(**QUIET)
    wide = {"residual": bh.prior.Uniform(0, 100)}
    assert not bh.LinearMixed(table, "y ~ 1", priors=wide).sample(**QUIET).warnings


def test_a_prior_made_for_logits_is_questioned_on_grams(table):
    with pytest.warns(bh.EstimationWarning, match="scale to suit"):
        bh.LinearMixed(table, "I(100 * y) ~ (1 | year)", heterogeneity=bh.ChenDunson())


def test_a_wishart_scale_follows_the_order_of_on():
    prior = bh.Wishart(8, [[1, 0.2], [0.2, 3]], on=["fledged", "survived"])
    formulas = ["survived ~ 1", "bred ~ 1", "fledged ~ 1"]
    birds = bh.examples.kittiwakes(birds=50)
    model = bh.VitalRates(birds, formulas, individual="bird", heterogeneity=prior)
    assert np.diag(model._engine.mixing.prior.scale).tolist() == [3, 1]
