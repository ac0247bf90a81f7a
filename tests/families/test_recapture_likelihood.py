"""The capture-recapture likelihood, against sums over hidden paths."""

import itertools

import numpy as np
import pandas as pd
import pytest
from checks import assert_gradient, assert_same_posterior
from numpy.testing import assert_allclose
from recapture_cases import INTERVALS, KINDS, RAIN, anywhere, by_record, over_paths, rich, texts
from scipy import stats
from scipy.special import expit

import bayeshet as bh

QUIET = {"seed": 1, "cores": 1, "progress": False}


@pytest.mark.parametrize("kind", [None, bh.Classes(2), bh.Independent(on="phi")], ids=str)
def test_likelihood_is_the_sum_over_hidden_paths(awkward, kind):
    model = rich(awkward, kind)
    theta, elapsed = anywhere(model), np.cumsum([0, *INTERVALS])
    b = dict(zip(model._engine.layout.names, theta, strict=True))
    x = theta[model._engine.parameters.mixing_at]
    if kind is None:
        cells = [(1.0, b["phi[Intercept]"], b["p[Intercept]"])]
    elif isinstance(kind, bh.Classes):
        cells = [(expit(-x[4]), x[0], x[2]), (expit(x[4]), x[1], x[3])]
    else:
        z, w = np.polynomial.hermite_e.hermegauss(40)
        cells = [(w / w.sum(), b["phi[Intercept]"] + np.exp(x[0]) * z, b["p[Intercept]"])]

    def chance(row, weight, phi0, p0):
        marked = elapsed[row["ch"].index("1")]

        def both(rate, t):
            return b[f"{rate}[mass]"] * row[f"mass{t + 1}"] + b[f"{rate}[rain]"] * RAIN[t]

        def phi(t):
            own = b["phi[x]"] * row["x"] + b["phi[Age]"] * (elapsed[t] - marked)
            return 0.9 if t == 1 else expit(phi0 + own + both("phi", t))

        def p(t):
            own = b["p[Time]"] * (elapsed[t] - elapsed[1]) + b["p[Cohort]"] * marked
            return 0.0 if t == 2 else expit(p0 + own + both("p", t))

        return np.sum(weight * over_paths(row["ch"], row["freq"] > 0, phi, p))

    expected = np.log([sum(chance(row, *c) for c in cells) for row in awkward.to_dict("records")])
    assert_allclose(by_record(model, theta), expected, atol=1e-7)
    total = model._engine.at_level(8).log_likelihood(theta)[0]
    assert_allclose(total, expected @ awkward["freq"].abs())


def test_factors_of_age_cohort_and_time_follow_the_paths(awkward):
    model = bh.Recapture(awkward, "~ age", "~ cohort + time", intervals=INTERVALS)
    theta, elapsed = anywhere(model), np.cumsum([0, *INTERVALS])
    b = dict(zip(model._engine.layout.names, theta, strict=True))

    def chance(ch, freq):
        first = ch.index("1")

        def phi(t):
            age = elapsed[t] - elapsed[first]
            return expit(b["phi[Intercept]"] + b.get(f"phi[age[T.{age:g}]]", 0))

        def p(t):
            terms = ["Intercept", f"cohort[T.{first + 1}]", f"time[T.{t + 1}]"]
            return expit(sum(b.get(f"p[{term}]", 0) for term in terms))

        return over_paths(ch, freq > 0, phi, p)

    expected = np.log(list(map(chance, awkward["ch"], awkward["freq"])))
    assert_allclose(by_record(model, theta), expected, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_all_histories_sum_to_one(kind):
    table = pd.DataFrame({"ch": texts(list(itertools.product((0, 1), repeat=5))[1:])})
    model = bh.Recapture(table, "~ Age", "~ time", heterogeneity=kind, intervals=INTERVALS)
    chances = np.exp(by_record(model, anywhere(model)))
    assert_allclose(np.bincount(table["ch"].str.index("1"), chances), np.ones(5), atol=1e-9)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_gradient(awkward, kind):
    model = rich(awkward.iloc[:30], kind, " + (1 | time)")
    assert_gradient(model._engine, anywhere(model))


@pytest.mark.parametrize("fixed", [{"phi": 1}, {"p": 1}, {"phi": {1: 1}, "p": {3: 1}}])
def test_gradient_beside_certain_rates(fixed):
    model = bh.Recapture(pd.DataFrame({"ch": ["1110", "1111", "0110", "0010"]}), fixed=fixed)
    assert_gradient(model._engine, anywhere(model))


@pytest.mark.parametrize("kind", [None, bh.Classes(2), bh.Independent(on="p")], ids=str)
def test_500_occasions_do_not_underflow(kind):
    table = pd.DataFrame({"ch": ["1" * 500, "10" * 250, "1" + "0" * 499]})
    model = bh.Recapture(table, heterogeneity=kind)
    theta = np.full(model._engine.layout.size, -2.0)
    value, gradient = model._engine.log_likelihood(theta)
    assert value < -2000 and np.isfinite(value) and np.isfinite(gradient).all()
    if not isinstance(kind, bh.Independent):
        assert_allclose(by_record(model, theta)[0], 998 * np.log(expit(-2)))


def test_an_immortal_animal_missed_499_times():
    model = bh.Recapture(pd.DataFrame({"ch": ["1" + "0" * 499]}), fixed={"phi": 1})
    assert_allclose(by_record(model, np.array([3.0])), 499 * np.log(expit(-3)))


@pytest.mark.parametrize("kind", [None, bh.Independent()], ids=str)
def test_literal_density_is_ours_given_the_effects(awkward, kind):
    from pytensor import config
    from pytensor.compile import Mode

    from bayeshet.families import pymc_form

    engine = rich(awkward.assign(freq=np.sign(awkward["freq"])), kind)._engine
    form, rng = pymc_form.build(engine, True, for_sampling=True), np.random.default_rng(1)
    unit = engine.units.of_record
    standard = rng.normal(size=(len(engine.units.counts), 2))
    point = {v.name: rng.normal(0, 0.3) for v in form.value_vars}
    point["whitened"] = rng.normal(0, 0.1, engine.layout.coefficients)
    point |= {"individual_standard": standard[unit]} if kind else {}
    outputs = [form.logp(), *form.replace_rvs_by_values([form["theta"]])]
    with config.change_flags(cxx="", mode="FAST_COMPILE"):
        function = form.compile_fn(outputs, inputs=form.value_vars, mode=Mode("py", "fast_compile"))
        value, theta = function(point)
    effects = standard * np.exp(theta[engine.parameters.mixing_at]) if kind else None
    expected = engine.conditional(theta, effects)[unit].sum() + engine.log_prior(theta)[0]
    assert_allclose(value, expected + (stats.norm.logpdf(standard[unit]).sum() if kind else 0))


@pytest.mark.slow
def test_literal_and_summed_out_posteriors_agree():
    model = bh.Recapture(bh.examples.wolves(1, 100, 12), heterogeneity=bh.Independent(on="p"))
    assert_same_posterior(
        model.sample(**QUIET).summary(), model.sample(literal=True, **QUIET).summary()
    )


@pytest.mark.parametrize("kind", [None, bh.Classes(2), bh.LKJ()], ids=str)
def test_simulated_histories_have_their_likelihood(kind):
    every = [f"1{a}.{b}{c}" for a, b, c in itertools.product("01", repeat=3)]
    table = pd.DataFrame({"ch": every, "freq": 2500})
    model = bh.Recapture(
        table, "~ Age", heterogeneity=kind, intervals=INTERVALS, fixed={"phi": {2: 0.9}}
    )
    theta = anywhere(model) + 0.3
    counts = model._simulate(theta, np.random.default_rng(1))["ch"].value_counts()[every]
    assert stats.chisquare(counts, 20_000 * np.exp(by_record(model, theta))).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:On a boundary")
def test_simulate_keeps_the_design(awkward):
    model = rich(awkward)
    table = model.simulate(model.maximize(), seed=1)
    original = awkward.loc[awkward.index.repeat(awkward["freq"].abs())]
    assert list(table["ch"].str.index("1")) == list(original["ch"].str.index("1"))
    assert (table["freq"] < 0).any() and "simulated" in repr(rich(table))
