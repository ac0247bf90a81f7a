"""Predictions over occasions, against direct sums. The data are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import bayeshet as bh

Z, W = np.polynomial.hermite_e.hermegauss(80)
W = W / W.sum()


@pytest.fixture(scope="module")
def collars():
    """Litters of four over 12 occasions, with effects of litter, cohort and block of 3."""
    rng, litter = np.random.default_rng(0), np.repeat(np.arange(150), 4)
    first = litter % 6
    lasting = 2 + rng.normal(size=150)[litter] + rng.normal(size=6)[first]
    dies = rng.random((600, 12)) > expit(lasting[:, None] + rng.normal(size=4).repeat(3))
    ch = []
    for start, row in zip(first, dies, strict=True):
        lived = np.argmax(np.append(row[start:], True))
        ch.append(("00" * start + "10" * lived + "11" + "00" * 12)[:24])
    return pd.DataFrame({"ch": ch, "litter": litter})


def fitted(table, formula, **options):
    fit = bh.KnownFate(table, formula, **options).maximize(progress=False)
    return fit, fit.summary()["estimate"].to_numpy()


@pytest.mark.parametrize("trend", [False, True])
def test_a_later_span_is_for_those_who_reached_it(collars, trend):
    fit, theta = fitted(collars, "~ " + "Time + " * trend + "(1 | litter)")
    steps = expit(theta[0] + trend * theta[1] * np.arange(12)[:, None] + theta[-1] * Z)
    for cohort in (1, 3, 6):
        alive = np.append(1, steps[cohort - 1 :].cumprod(axis=0) @ W)[6 - cohort :]
        found = fit.predict({"cohort": cohort}, times=[2, 5], start=6)
        assert_allclose(found["estimate"], alive[[2, 5]] / alive[0], rtol=1e-5)


def test_a_cohort_keeps_its_effect_through_a_span(collars):
    fit, (intercept, sd) = fitted(collars, "~ (1 | cohort)")
    expected = expit(intercept + sd * Z) ** 10 @ W
    assert_allclose(fit.predict(times=10)["estimate"], expected, rtol=1e-5)


def test_blocks_share_a_level_and_a_random_effect(collars, tmp_path):
    fit, theta = fitted(collars, "~ time", block=3)
    rates = expit(theta[0] + np.append(0, theta[1:])).repeat(3)
    assert_allclose(fit.predict()["estimate"], rates)
    assert_allclose(fit.predict(times=6, start=2)["estimate"], rates[1:7].prod())
    bh.write_report(fit, tmp_path / "report.html")
    fit, (intercept, sd) = fitted(collars, "~ (1 | time)", block=3)
    expected = (expit(intercept + sd * Z) ** 3 @ W) ** 2
    assert_allclose(fit.predict(times=6)["estimate"], expected, rtol=1e-5)


def test_nests_start_at_the_age_given_and_stop_at_the_oldest_seen():
    nests = bh.examples.nests()
    fit = bh.NestSurvival(nests, "~ Age", age="age_found").maximize()
    intercept, slope = fit.summary()["estimate"]
    expected = [expit(intercept + slope * np.arange(a, a + 10)).prod() for a in (0, 15)]
    assert_allclose(fit.predict({"age_found": [0, 15]}, times=10)["estimate"], expected)
    assert fit.predict()["Age"].max() == nests.eval("age_found + last_checked - found - 1").max()


def test_stacked_groups_in_a_summary_are_questioned():
    counts = pd.DataFrame({"sex": list("ffffmmmm"), "at_risk": 20, "dead": [4, 3, 2, 1] * 2})
    with pytest.warns(bh.DataWarning, match="'sex' repeats"):
        assert bh.KnownFate(counts, "~ Time").maximize().warnings
    assert not bh.KnownFate(counts.rename(columns={"sex": "group"}), "~ Time").maximize().warnings


def test_covariates_numbered_from_zero_are_refused():
    table = pd.DataFrame({"ch": ["101", "111"], "mass0": 1, "mass1": 2, "mass2": 3})
    with pytest.raises(bh.DataError, match="'mass0' would be ignored"):
        bh.Recapture(table, "~ mass")


def test_a_contrast_never_pairs_survival_with_detection():
    fit = bh.Recapture(bh.examples.dippers(), "~ time").maximize()
    with pytest.raises(bh.DataError, match="rate="):
        fit.contrast({"time": 1}, {"time": 7})


def test_animals_with_one_history_have_their_own_draws():
    wolves = bh.examples.wolves()
    twice = pd.concat([wolves, wolves], ignore_index=True)
    fit = bh.Recapture(twice, heterogeneity=bh.Independent(on="p")).maximize(progress=False)
    draws = fit.random_effect_draws(400).to_numpy()
    assert abs(np.corrcoef(draws[:, 0], draws[:, len(wolves)])[0, 1]) < 4 / 20
