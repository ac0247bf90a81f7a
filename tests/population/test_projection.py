"""Projection against matrix powers, branching-process theory and PyMC."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bayeshet as bh
from bayeshet.population import chance

# The young have three fates besides death, and two stages breed.
CYCLE = bh.LifeCycle(
    ["young", "idle", "adult"],
    transitions={
        ("young", "young"): ["s", 0.2],
        ("young", "idle"): ["s", 0.8, "1 - g"],
        ("young", "adult"): ["s", 0.8, "g"],
        ("idle", "adult"): 0.6,
        ("adult", "adult"): 0.7,
    },
    births={("adult", "young"): "f", ("idle", "young"): 0.1},
)
RATES, START = {"s": 0.5, "g": 0.25, "f": 0.9}, np.array([30.0, 10, 20])
SINGLE = bh.LifeCycle(["a"], {("a", "a"): "s"}, {("a", "a"): "f"})


def by_hand(s, g, f):
    moves = np.array([[0.2 * s, 0, 0], [0.8 * s * (1 - g), 0, 0], [0.8 * s * g, 0.6, 0.7]])
    return moves, np.array([[0, 0.1, f], [0, 0, 0], [0, 0, 0]])


def assert_mean(values, expected):
    z = (values.mean(axis=0) - expected) / (values.std(axis=0) / np.sqrt(len(values)))
    assert np.abs(z).max() < 4, z


@pytest.mark.parametrize("scale", [1, 1e10, 1e20])
def test_mean_and_covariance_follow_branching_theory(scale):
    moves, births = by_hand(**RATES)
    mean, covariance = START * scale, np.zeros((3, 3))
    for _ in range(7):
        within = np.diag((moves + births) @ mean) - (moves * mean) @ moves.T
        covariance = (moves + births) @ covariance @ (moves + births).T + within
        mean = (moves + births) @ mean
    last = CYCLE.project(RATES, START * scale, 8, trajectories=60_000, seed=1).counts.values[:, -1]
    assert_array_equal(last, np.rint(last))
    gaps = last - mean
    assert_mean(gaps, 0)
    assert_mean(gaps[:, :, None] * gaps[:, None, :], covariance)


def test_with_everything_off_it_is_the_matrix():
    rates = {"s": bh.Beta(0.5, 0.1, yearly=True), "g": bh.Beta(0.25, 0.1), "f": [0.8, 1.0]}
    off = {"uncertainty": False, "yearly": False, "demographic": False}
    found, matrix = CYCLE.project(rates, START, 60, trajectories=2, **off), sum(by_hand(**RATES))
    assert_allclose(found.counts[0, -1], np.linalg.matrix_power(matrix, 59) @ START)
    root = np.abs(np.linalg.eigvals(matrix)).max()
    assert_allclose(found.growth_rates((40, 60)), root)
    assert_allclose(CYCLE.matrix(rates, uncertainty=False).growth_rate, root)
    stack = [np.abs(np.linalg.eigvals(sum(by_hand(0.5, 0.25, f)))).max() for f in (0.8, 1)]
    assert_allclose(CYCLE.matrix(rates).growth_rate, stack)


@pytest.mark.parametrize("yearly", [False, True])
def test_a_beta_is_drawn_once_or_every_year(yearly):
    rates = {"s": bh.Beta(0.6, 0.2, yearly=yearly), "f": 0}
    options = {"seed": 1, "demographic": False, "uncertainty": not yearly, "yearly": yearly}
    last = SINGLE.project(rates, [1], 6, **options).counts.values[:, -1, 0]
    for k in (1, 2):
        law = stats.beta(3, 2)
        assert_mean(last**k, law.moment(k) ** 5 if yearly else law.moment(5 * k))


@pytest.mark.parametrize(("a", "b"), [(2.02, 8.4), (0.3, 0.6), (1, 1), (5000, 40)])
def test_our_beta_sampler_is_exact(a, b):
    draws = chance.beta(chance.stream(1), np.array(a), np.array(b), 400_000)
    assert stats.kstest(draws, stats.beta(a, b).cdf).pvalue > 1e-3


def test_draws_stay_paired():
    s = np.linspace(0.1, 0.9, 50)
    found = SINGLE.project({"s": s[:, None], "f": 1 - s}, [10], 5, seed=1, demographic=False)
    assert_allclose(found.counts, 10)


@pytest.mark.parametrize("yearly", [False, True])
def test_scenarios_share_their_draws_and_years(yearly):
    def run(mean, seed=1):
        rates = {"s": bh.Beta(mean, 0.1, yearly=yearly), "f": np.linspace(0.3, 0.7, 99)}
        return SINGLE.project(rates, [10**6], 10, seed=seed)

    low, high = run(0.5), run(0.52)
    assert_array_equal(low.counts, run(0.5).counts)
    gap = high.difference(low).iloc[0]
    assert gap["estimate"] == pytest.approx(0.02, abs=0.001)
    assert gap["sd"] < 0.1 * low.growth_rates().std() and gap["p_positive"] > 0.97
    with pytest.raises(bh.ModelError, match="not paired.*seed"):
        run(0.52, seed=2).difference(low)


def test_extinction_and_risk():
    found = SINGLE.project({"s": 0.6, "f": 0}, [5], 9, trajectories=40_000, seed=1)
    alive = 0.6 ** np.arange(9)
    for threshold in (1, 3):
        risk, exact = found.risk(threshold)["risk"], stats.binom.cdf(threshold - 1, 5, alive)
        assert (np.abs(risk - exact) <= 4 * np.sqrt(exact * (1 - exact) / 40_000)).all()
    assert_allclose(found.bands()["extinct"], found.risk(1)["risk"])
    growth = found.growth_rate((4, 9))
    assert np.isfinite(growth.to_numpy()).all() and "count as growth 0" in repr(growth)


def test_risk_remembers_a_dip_and_growth_from_nothing_is_undefined():
    found = CYCLE.project(RATES, {"young": 500}, 5, trajectories=50, seed=1)
    assert (found.risk(1, "adult")["risk"] == 1).all()
    assert "rise from a count of 0" in repr(found.growth_rate(stages="adult"))


def test_very_large_populations():
    found = SINGLE.project({"s": 0.5, "f": 9.5}, [10**6], 250, trajectories=20, seed=1)
    assert_allclose(found.growth_rates(), 10, rtol=1e-4)
    assert np.isfinite(found.bands().to_numpy()).all()
    with pytest.raises(bh.ModelError, match="fewer years"):
        SINGLE.project({"s": 0.5, "f": 9.5}, [10], 400, trajectories=2)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: bh.Beta(0.194, 0.4), "SD below 0.3954"),
        (lambda: bh.Beta([0.5, 1.2], 0.1), "between 0 and 1"),
        (lambda: CYCLE.project({**RATES, "s": 1.2}, START, 3), "out of 'young'"),
        (lambda: CYCLE.project({**RATES, "g": 1.2}, START, 3), "'1 - g' is negative"),
        (lambda: CYCLE.project({**RATES, "f": [1, np.nan]}, START, 3), "'f' holds nan"),
        (lambda: CYCLE.project({**RATES, "f": np.ones((9, 2))}, START, 3), "one column"),
        (lambda: CYCLE.project({"s": 0.5}, START, 3), "No value for g, f"),
        (lambda: CYCLE.project(RATES, {"adlut": 3}, 3), "Did you mean 'adult'"),
        (lambda: CYCLE.project(RATES, [1.5, 0, 0], 3), "whole animals"),
        (lambda: CYCLE.project(RATES, START, 3, trajectories=10**9), "fewer trajectories"),
        (lambda: CYCLE.project(RATES, START, 3).growth_rate((2, 4)), "from 1 to 3"),
        (lambda: bh.plot.projection(CYCLE.project(RATES, START, 3), {2004: 5}), "first_year"),
    ],
)
def test_mistakes_are_named(call, hint):
    with pytest.raises(bh.BayeshetError, match=hint):
        call()


def test_plot_draws_the_observed_counts():
    found = CYCLE.project(RATES, START, 5, trajectories=100, seed=1)
    mean, seen = bh.plot.projection(found, {1: 20, 3: 25}, "adult").axes[0].lines
    assert_allclose(mean.get_ydata(), found.counts.sel(stage="adult").mean("trajectory"))
    assert_array_equal(seen.get_xydata(), [[1, 20], [3, 25]])


@pytest.mark.parametrize("demographic", [True, False])
def test_pymc_form_agrees(demographic):
    import pymc as pm

    f = np.linspace(0.5, 1.3, 20)
    rates = {"s": bh.Beta(f / 2, 0.15, yearly=True), "g": bh.Beta(0.25, 0.1), "f": f}
    model = CYCLE.to_pymc(rates, START, 4, demographic=demographic)
    theirs = pm.draw(model["counts"], 4000, random_seed=1, mode="FAST_COMPILE")[:, 1:]
    ours = CYCLE.project(rates, START, 4, trajectories=200_000, seed=1, demographic=demographic)
    ours = ours.counts.values[:, 1:]
    centre = ours.mean(axis=0)
    assert_mean(theirs, centre)
    assert_mean((theirs - centre) ** 2, ours.var(axis=0))
