"""Simulation studies of any family, judged against what theory gives."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshet as bh
from bayeshet.errors import EstimationWarning, ModelError, StorageError

QUIET = {"seed": 1, "workers": 1, "progress": False}


def line(seed, slope):
    x = np.tile([0.0, 1.0], 10)
    return pd.DataFrame({"x": x, "y": slope * x + np.random.default_rng(seed).normal(size=20)})


CANDIDATES = {
    "flat": lambda table: bh.LinearMixed(table, "y ~ 1"),
    "sloped": lambda table: bh.LinearMixed(table, "y ~ x"),
}


def test_known_bias_coverage_and_choice():
    name = CANDIDATES["flat"](line(1, 0)).maximize().summary().index[0]
    found = bh.simulation_study(
        line, CANDIDATES, {"slope": [0.0, 1.0]}, truth={name: 0}, replicates=150, **QUIET
    ).set_index(["slope", "model", "quantity", "measure"])
    expected = {
        # Leaving x out moves the intercept by half the slope.
        (1, "flat", name, "bias"): 0.5,
        (1, "flat", name, "mse"): 0.25 + 1 / 20,
        (1, "sloped", name, "bias"): 0,
        (1, "sloped", name, "mse"): 1 / 10,
        # A Wald interval with the ML variance falls a little short.
        (1, "sloped", name, "coverage"): 1 - 2 * stats.t(18).sf(1.96 * np.sqrt(18 / 20)),
        (0, "AIC", "sloped", "chosen"): stats.f(1, 18).sf(18 * np.expm1(2 / 20)),
        (1, "AIC", "sloped", "chosen"): stats.ncf(1, 18, 5).sf(18 * np.expm1(2 / 20)),
    }
    for key, value in expected.items():
        assert abs(found.loc[key, "value"] - value) < 3.5 * found.loc[key, "mcse"], key
    assert found.loc[(1, "flat", name, "coverage"), "value"] < 0.6
    assert found.loc[(1, "sloped", name, "bias"), "mcse"] == pytest.approx(1500**-0.5, rel=0.2)


@pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
def test_from_a_fit_two_clear_classes_are_detected():
    wolves = bh.examples.wolves()
    two = bh.Recapture(wolves, heterogeneity=bh.Classes(2, on="p")).maximize(seed=1)
    found = bh.simulation_study(
        two, {"one": bh.Recapture(wolves), "two": two}, replicates=12, **QUIET
    )
    found = found.set_index(["model", "quantity", "measure"])
    assert found.loc[("BIC", "classes", "right"), "value"] > 0.9
    # Ignoring classes of detection underestimates survival; allowing for them does not.
    one, both = (found.loc[name, "phi[Intercept]", "bias"] for name in ("one", "two"))
    assert one["value"] < -3 * one["mcse"] and abs(both["value"]) < 3.5 * both["mcse"]


def test_failed_fits_are_counted_and_announced():
    calls = []

    def fragile(table):
        calls.append(None)
        return bh.LinearMixed(table, "y ~ x" if len(calls) % 2 else "y ~ absent")

    with pytest.warns(EstimationWarning, match="fragile failed"):
        found = bh.simulation_study(line, {"fragile": fragile}, {"slope": 1}, replicates=6, **QUIET)
    assert found.set_index("measure").loc["failed", "value"] == 0.5


def test_changed_simulator_or_candidate_is_not_resumed(tmp_path):
    def run(slope, formula):
        model = bh.LinearMixed(line(1, 1), formula)
        return bh.simulation_study(
            lambda seed: line(seed, slope), {"m": model}, replicates=2, out=tmp_path, **QUIET
        )

    pd.testing.assert_frame_equal(run(1, "y ~ x"), run(1, "y ~ x"))
    for change in ((2, "y ~ x"), (1, "y ~ 1")):
        with pytest.raises(StorageError, match="cannot be resumed"):
            run(*change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": {"slop": 1}}, "name in truth"),
        ({"candidates": {"AIC": CANDIDATES["flat"]}}, "Rename"),
        ({"scenarios": {"seed": [1]}}, "may not set 'seed'"),
        ({"simulate": lambda seed, slope: [1]}, "DataFrame"),
        ({"replicates": 0}, "replicates"),
        ({"executor": 3}, "executor must be"),
    ],
)
def test_bad_requests(change, message):
    given = {"simulate": line, "candidates": CANDIDATES, "scenarios": {"slope": 1}}
    with pytest.raises(ModelError, match=message):
        bh.simulation_study(**given | change, **QUIET)


def test_candidates_on_different_rows_are_not_ranked():
    def gappy(seed):
        return line(seed, 1).assign(z=np.where(np.arange(20) < 3, np.nan, np.arange(20)))

    fewer = {"fewer": lambda table: bh.LinearMixed(table, "y ~ z", missing="drop")}
    with pytest.raises(ModelError, match="same outcomes"):
        bh.simulation_study(gappy, CANDIDATES | fewer, replicates=2, **QUIET)


def test_other_estimates_do_not_resume(tmp_path):
    def study(x, name="mean"):
        return bh.simulation_study(
            line, {"sloped": CANDIDATES["sloped"]}, {"slope": 1.0}, truth={name: 0},
            estimates=lambda fit: fit.predict({"x": x}).set_axis(["mean"]), replicates=2,
            out=tmp_path, **QUIET,
        )  # fmt: skip

    pd.testing.assert_frame_equal(study(0), study(0))
    with pytest.raises(StorageError):
        study(2)
    with pytest.raises(ModelError, match="name in truth"):
        study(0, "maen")


def test_fits_without_an_interval_are_counted_aloud():
    def nested(seed):
        return line(seed, 0).assign(g=np.arange(20) // 4)

    mixed = {"mixed": lambda table: bh.LinearMixed(table, "y ~ (1 | g)")}
    with pytest.warns(EstimationWarning, match="no interval for sd_g"):
        bh.simulation_study(nested, mixed, truth={"sd_g": 0.01}, replicates=10, **QUIET)
