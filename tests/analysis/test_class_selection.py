"""The class-selection study's kernel, simulator and results."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from checks import assert_slope
from scipy import optimize, stats

import bayeshet as bh
from bayeshet.analysis import class_selection as study
from bayeshet.analysis.scenario_regression import least_squares, multinomial
from bayeshet.errors import ModelError
from bayeshet.kernels import bfgs, classes

APART = {"share": 0.5, "mean_1": 0.1, "mean_2": 0.9, "variance_1": 0.05}
DETECTION = {"varies": "p", "other": 0.95, "variance_2": 0.05, **APART}
SURVIVAL = {"varies": "phi", "other": 0.9, "variance_2": 0.0001, **APART}


def histories(scenario, seed=1):
    return study.simulate(study.checked(scenario), np.random.default_rng(seed))[0]


def density(seen, on_survival):
    patterns, counts, _ = study.pooled(seen)

    def at(x):
        gradient, posterior = np.empty(len(x)), np.empty((len(counts), len(x) // 2))
        steps = seen.shape[1] - 1
        value = classes.likelihood(x, patterns, counts, steps, on_survival, gradient, posterior)
        return value, gradient

    return at


def test_compiled_search_holds_the_current_optimiser():
    text = Path(bfgs.__file__).read_text(encoding="utf-8")
    digest = hashlib.sha256(text.encode()).hexdigest()[:12]
    assert digest == classes.BFGS_HASH, f"Set BFGS_HASH to {digest}, which renews Numba's cache."


@pytest.mark.parametrize("scenario", [DETECTION, SURVIVAL], ids=["p", "phi"])
def test_gradient(scenario):
    at, rng = density(histories(scenario), scenario["varies"] == "phi"), np.random.default_rng(2)
    for k in (1, 2, 3):
        assert_slope(at, rng.normal(size=2 * k))


@pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
@pytest.mark.parametrize("scenario", [DETECTION, SURVIVAL], ids=["p", "phi"])
def test_fits_agree_with_recapture(scenario):
    seen, on = histories(scenario), scenario["varies"]
    table = pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen.astype(int)]})
    for k, ours in enumerate(study.fit_classes(seen, on == "phi"), 1):
        mixing = bh.Classes(k, on=on) if k > 1 else None
        criteria = bh.Recapture(table, heterogeneity=mixing).maximize(seed=1).criteria()
        assert ours.converged
        assert ours.deviance == pytest.approx(criteria["deviance"], abs=0.01)
        assert criteria["BIC"] - criteria["deviance"] == pytest.approx(2 * k * np.log(len(seen)))
        if k == 2:
            entropy = stats.entropy(ours.probabilities, axis=1).sum()
            assert 2 * entropy == pytest.approx(criteria["ICL"] - criteria["BIC"], abs=0.05)


def test_optima_are_as_good_as_scipys():
    rng = np.random.default_rng(3)
    for scenario in study.paper_scenarios()[::13]:
        seen, on_survival = study.simulate(scenario, rng)[0], scenario["varies"] == "phi"
        at = density(seen, on_survival)
        for k, ours in enumerate(study.fit_classes(seen, on_survival), 1):
            for start in rng.normal(0, 1.5, (4, 2 * k)):
                found = optimize.minimize(
                    lambda x, at=at: tuple(-2 * part for part in at(x)),
                    start, jac=True, method="L-BFGS-B", bounds=[(-15, 15)] * 2 * k,
                )  # fmt: skip
                assert ours.deviance < found.fun + 0.01


def test_shape_of_a_mixture():
    found = study.checked({**SURVIVAL, "share": 0.2, "mean_1": 0.3})
    parts = [stats.beta(0.96, 2.24), stats.beta(809.1, 89.9)]
    assert [part.var() for part in parts] == pytest.approx([0.05, 0.0001])
    m1, m2, m3 = (0.2 * parts[0].moment(n) + 0.8 * parts[1].moment(n) for n in (1, 2, 3))
    skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / (m2 - m1**2) ** 1.5
    expected = m1, (m2 - m1**2) / (m1 * (1 - m1)), skewness
    assert [found[key] for key in ("mean", "eta", "skewness")] == pytest.approx(expected)


def test_table_3_is_within_monte_carlo_error_of_a_direct_computation():
    # Percent choosing 1, 2 and 3 classes in 150 replicates of an independent program.
    direct = [
        {"AIC": (0, 0, 100), "BIC": (0, 3, 97), "ICL": (3, 73, 23)},
        {"AIC": (0, 97, 3), "BIC": (0, 100, 0), "ICL": (72, 28, 0)},
    ]
    found = bh.class_selection_study([DETECTION, SURVIVAL], seed=1, workers=1, progress=False)
    assert found["eta"].unique() == pytest.approx([0.84, 0.74], abs=0.001)
    assert not found.attrs["warnings"]
    rows = found[found["quantity"] == "classes"].groupby(["scenario", "model"])
    assert len(rows) == 6
    for (number, criterion), row in rows:
        ours, theirs = row["value"].to_numpy(), np.array(direct[number][criterion]) / 100
        both = (500 * ours + 150 * theirs) / 650
        assert (abs(ours - theirs) <= 3 * np.sqrt(both * (1 - both) * (1 / 500 + 1 / 150))).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shar": 0.5}, "share"),
        ({"varies": "S"}, "varies"),
        ({"other": 1.5}, "other must lie"),
        ({"variance_1": 0.2}, "each variance below"),
        ({"animals": 3}, "animals"),
    ],
)
def test_impossible_scenarios_are_refused(change, message):
    with pytest.raises(ModelError, match=message):
        bh.class_selection_study([DETECTION | change])


def test_regressions_agree_with_statsmodels():
    import statsmodels.api as sm

    rng = np.random.default_rng(4)
    x = np.column_stack([np.ones(40), rng.normal(size=(40, 2))])
    y = rng.normal(size=40)
    other = sm.OLS(y, x).fit()
    np.testing.assert_allclose(least_squares(x, y), [other.params, other.bse])

    odds = np.exp(x @ rng.normal(0, 0.5, (3, 3)))
    counts = rng.multinomial(30, odds / odds.sum(axis=1, keepdims=True))
    chosen = np.concatenate([np.repeat([1, 0, 2], row) for row in counts])
    other, ours = sm.MNLogit(chosen, x.repeat(30, axis=0)).fit(disp=0), multinomial(x, counts, 1)
    expected = 30 * other.predict(x)[:, [1, 0, 2]]
    scatter = 2 * (counts * np.log(np.maximum(counts, 1) / expected)).sum() / (37 * 2)
    assert not ours.separated
    np.testing.assert_allclose(ours.coefficients[[0, 2]], other.params.T, atol=1e-5)
    np.testing.assert_allclose(ours.errors[[0, 2]], other.bse.T * max(scatter, 1) ** 0.5, rtol=1e-4)


def test_separation_gives_no_coefficients():
    x = np.column_stack([np.ones(4), np.arange(4)])
    split = multinomial(x, np.array([[9, 0, 0], [9, 0, 0], [0, 9, 0], [0, 9, 0]]), 1)
    assert split.separated and np.isnan(split.coefficients).all()
    assert split.probabilities(x)[:, 1] == pytest.approx([0, 0, 1, 1], abs=1e-3)
    absent = multinomial(x, np.array([[8, 1, 0], [6, 3, 0], [3, 6, 0], [1, 8, 0]]), 1)
    assert absent.coefficients[0, 1] < 0 and np.isnan(absent.coefficients[2]).all()
