"""The summed-out likelihood against brute force: a dense grid over independent normals."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_gradient, assert_slope
from numpy.testing import assert_allclose
from scipy.special import log_expit, logsumexp

import bayeshet as bh
from bayeshet.effects.normal import OFF

RATES = ["survived", "bred", "fledged"]
SLOPES = np.array([[1.0, -0.1], [1.5, 0.2], [-0.3, 0.1]])
SIGMA = np.array([[0.8, 0.6, -0.2], [0.6, 1.7, 0.4], [-0.2, 0.4, 0.5]])


@pytest.fixture(scope="module")
def birds():
    # Shuffled and with gaps, since neither order nor completeness may matter.
    return bh.examples.kittiwakes(birds=9, years=9).sample(frac=0.9, random_state=1)


def engine_for(table, heterogeneity, right="center(age)"):
    formulas = [f"{rate} ~ {right}" for rate in RATES if rate in table]
    return bh.VitalRates(table, formulas, individual="bird", heterogeneity=heterogeneity)._engine


def vector(engine, sigma):
    own = engine.mixing.prior.from_root(np.linalg.cholesky(sigma)) if len(sigma) else []
    return np.concatenate([SLOPES[: len(engine.predictors)].ravel(), own])


def by_definition(table, effects, log_weights):
    """Each bird's log likelihood, for effects [rate] -> values at the points."""
    found = []
    for _, life in table.groupby("bird"):
        total = log_weights.copy()
        for rate, (intercept, slope) in zip(RATES, SLOPES, strict=True):
            if rate in table:
                centre = table["age"][table[rate].notna()].mean()
                for (age, y), n in life.value_counts(["age", rate]).items():
                    eta = intercept + slope * (age - centre) + effects.get(rate, 0.0)
                    total += n * log_expit((2 * y - 1) * eta)
        found.append(logsumexp(total))
    return np.array(found)


def brute_force(table, on, sigma, points, reach=7):
    z = np.array(np.meshgrid(*[np.linspace(-reach, reach, points)] * len(on))).reshape(len(on), -1)
    logs = -0.5 * (z**2).sum(axis=0)
    effects = dict(zip(on, np.linalg.cholesky(sigma) @ z, strict=True))
    return by_definition(table, effects, logs - logsumexp(logs))


def pair(sd_a, sd_b, correlation):
    return np.outer([sd_a, sd_b], [sd_a, sd_b]) * np.array([[1, correlation], [correlation, 1]])


def test_no_heterogeneity(birds):
    engine = engine_for(birds, None)
    assert_allclose(engine.pointwise(SLOPES.ravel()), by_definition(birds, {}, np.zeros(1)))
    assert_gradient(engine, SLOPES.ravel())


@pytest.mark.parametrize("on", [RATES, ["survived", "fledged"], ["bred"]], ids="+".join)
@pytest.mark.parametrize("kind", [bh.Independent, bh.Wishart, bh.LKJ, bh.ChenDunson])
def test_normal_effects(birds, kind, on):
    at = [RATES.index(rate) for rate in on]
    sigma = SIGMA[np.ix_(at, at)]
    sigma = np.diag(np.diag(sigma)) if kind is bh.Independent else sigma
    engine = engine_for(birds, kind(on=on))
    theta = vector(engine, sigma)
    expected = brute_force(birds, on, sigma, 41)
    assert_allclose(engine.at_level(7).pointwise(theta), expected, rtol=0, atol=1e-5)
    assert_gradient(engine, theta)


@pytest.mark.parametrize(
    "sigma", [pair(1, 1.5, 0.98), pair(1, 1.5, -0.98), pair(6, 8, 0.5), pair(1e-3, 2, 0.5)]
)
def test_extreme_covariances(birds, sigma):
    engine = engine_for(birds, bh.LKJ(on=RATES[:2]))
    theta = vector(engine, sigma)
    expected = brute_force(birds, RATES[:2], sigma, 301)
    assert_allclose(engine.at_level(7).pointwise(theta), expected, rtol=0, atol=1e-4)
    assert_gradient(engine, theta)


def test_a_singular_correlation_acts_as_the_documented_limit(birds):
    engine = engine_for(birds, bh.LKJ(on=RATES[:2]))
    theta = vector(engine, pair(1, 1.5, 1 - 1e-9))
    # Eigenvalues 2 and 0 become 2 and 0.004.
    expected = brute_force(birds, RATES[:2], 1.002 * pair(1, 1.5, 0.998 / 1.002), 101)
    assert_allclose(engine.at_level(7).pointwise(theta), expected, rtol=0, atol=1e-5)
    assert_gradient(engine, vector(engine, pair(1, 1.5, 0.997)))


@pytest.mark.parametrize(
    ("years", "sd"),
    [(140, 1), (140, 5), *(pytest.param(3000, sd, marks=pytest.mark.slow) for sd in (1, 5))],
)
def test_very_long_lives(years, sd):
    rng = np.random.default_rng(1)
    chances = np.repeat([0.0, 0.1, 0.6, 1.0], years)
    table = pd.DataFrame({"bird": np.repeat(range(4), years), "age": np.arange(4 * years) % 5})
    table["survived"] = 1 * (rng.random(len(table)) < chances)
    engine = engine_for(table, bh.Independent())
    theta = vector(engine, [[sd**2]])
    # The bird that always fails lies about 7 SDs out.
    expected = brute_force(table, RATES[:1], [[sd**2]], 20001, reach=12)
    assert_allclose(engine.at_level(8).pointwise(theta), expected, rtol=0, atol=1e-4)
    # That bird also needs a wider grid than assert_gradient's.
    assert_slope(engine.at_level(10).log_likelihood, theta)


def test_a_rate_that_is_switched_off_drops_out(birds):
    engine, on = engine_for(birds, bh.ChenDunson()), ["survived", "fledged"]
    theta = np.concatenate([SLOPES.ravel(), [0.0, OFF, np.log(2), 0.0, np.arcsinh(0.75), 0.0]])
    expected = brute_force(birds, on, pair(1, 2, 0.6), 81)
    assert_allclose(engine.at_level(7).pointwise(theta), expected, rtol=0, atol=1e-5)


@pytest.mark.parametrize("on", [RATES, ["bred"]], ids="+".join)
def test_classes(birds, on):
    engine, shares = engine_for(birds, bh.Classes(3, on=on)), np.array([0.2, 0.5, 0.3])
    shifts = {rate: np.array([-1.0, 0.2, 2.0]) * (k + 1) for k, rate in enumerate(on)}
    slopes = [row[int(rate in on) :] for rate, row in zip(RATES, SLOPES, strict=True)]
    intercepts = [SLOPES[RATES.index(rate), 0] + shifts[rate] for rate in on]
    theta = np.concatenate([*slopes, *intercepts, np.log(shares[1:] / shares[0])])
    assert_allclose(engine.pointwise(theta), by_definition(birds, shifts, np.log(shares)))
    assert_gradient(engine, theta)


def test_gradient_with_year_effects(birds):
    engine = engine_for(birds, bh.Wishart(), "center(age) + (1 | year)")
    assert_gradient(engine, np.random.default_rng(1).normal(0, 0.3, engine.layout.size))


def test_individual_effects_are_drawn_from_their_posterior(birds):
    on, sigma, rng = RATES[:2], pair(1, 1.5, 0.7), np.random.default_rng(1)
    engine = engine_for(birds, bh.Wishart(on=on))
    draws = np.array([engine.draw_effects(vector(engine, sigma), rng) for _ in range(2000)])
    z = np.array(np.meshgrid(*[np.linspace(-7, 7, 61)] * 2)).reshape(2, -1)
    effects = dict(zip(on, np.linalg.cholesky(sigma) @ z, strict=True))
    logs = -0.5 * (z**2).sum(axis=0)
    for rate, name in enumerate(on):
        # The shift keeps the integrand positive.
        moment = by_definition(birds, effects, logs + np.log(effects[name] + 20))
        mean = np.exp(moment - by_definition(birds, effects, logs)) - 20
        error = draws[..., rate].std(axis=0) / np.sqrt(len(draws))
        assert (np.abs(draws[..., rate].mean(axis=0) - mean) < 4 * error).all()
    assert not draws[..., 2].any()
