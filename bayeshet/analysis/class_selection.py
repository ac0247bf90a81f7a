"""How often do AIC, BIC and ICL find two classes? The study of Cubaynes et al. (2012)."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshet.analysis import batches
from bayeshet.analysis.batches import Scores
from bayeshet.analysis.simulation import accuracy, annotated, choice, grid
from bayeshet.data.columns import Array
from bayeshet.errors import ModelError, choose, whole_number
from bayeshet.files import PathLike
from bayeshet.inference.quantity import expit
from bayeshet.kernels import classes
from bayeshet.results import Results

CRITERIA = ("AIC", "BIC", "ICL")
KEYS = (
    "varies",
    "other",
    "share",
    "mean_1",
    "mean_2",
    "variance_1",
    "variance_2",
    "occasions",
    "animals",
)
# Logits of starts that owe nothing to the smaller model, by number of classes.
_FRESH = {2: [[-2.0, 1.5], [-1.0, 4.0], [-4.0, 1.0]], 3: [[-2.5, 0.0, 2.5], [-1.0, 1.0, 4.0]]}


def paper_scenarios() -> list[dict[str, Any]]:
    """Four settings by 72 mixtures."""
    settings = (("p", 0.6), ("p", 0.95), ("phi", 0.7), ("phi", 0.9))
    means = [
        pair for pair in itertools.product((0.1, 0.3, 0.7), (0.3, 0.5, 0.9)) if pair[0] < pair[1]
    ]
    every = itertools.product(
        settings, (0.2, 0.5, 0.8), means, itertools.product((0.0001, 0.05), repeat=2)
    )
    return [dict(zip(KEYS, (*s, share, *m, *v, 15, 150), strict=True)) for s, share, m, v in every]


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The scenario with its mean, heterogeneity eta and skewness, within-class spread included."""
    scenario = {"occasions": 15, "animals": 150, **given}
    for key in scenario:
        choose("key of a scenario", key, KEYS)
    if absent := [key for key in KEYS if key not in scenario]:
        raise ModelError(f"A scenario lacks {absent[0]!r}. Each needs {', '.join(KEYS[:7])}.")
    choose("value of varies", scenario["varies"], ("phi", "p"))
    for key in KEYS[1:7]:
        if not isinstance(scenario[key], float) or not 0 < scenario[key] < 1:
            raise ModelError(f"{key} must lie between 0 and 1, not {scenario[key]!r}.")
    occasions = whole_number("occasions", scenario["occasions"], 3)
    if occasions > 200 or whole_number("animals", scenario["animals"], occasions) > 100_000:
        raise ModelError(
            "This study takes up to 200 occasions and 100,000 animals. Use simulation_study."
        )
    shares, means, variances = _mixture(scenario)
    if (variances >= means * (1 - means)).any() or means[0] >= means[1]:
        raise ModelError("mean_1 must be below mean_2, and each variance below mean * (1 - mean).")
    mean = shares @ means
    thirds = 2 * (1 - 2 * means) * variances / (means * (1 - means) / variances + 1)
    variance = shares @ (variances + (means - mean) ** 2)
    third = shares @ (thirds + 3 * variances * (means - mean) + (means - mean) ** 3)
    shape = {"mean": mean, "eta": variance / (mean * (1 - mean)), "skewness": third / variance**1.5}
    return {key: scenario[key] for key in KEYS} | {
        key: round(float(v), 10) for key, v in shape.items()
    }


def _mixture(scenario: Mapping[str, Any]) -> tuple[Array, Array, Array]:
    means, variances = (
        np.array([scenario[f"{name}_{k}"] for k in (1, 2)]) for name in ("mean", "variance")
    )
    return np.array([scenario["share"], 1 - scenario["share"]]), means, variances


def simulate(scenario: Mapping[str, Any], rng: np.random.Generator) -> tuple[Array, Array]:
    """Histories [animal, occasion], released evenly over all occasions, and each true class."""
    shares, means, variances = _mixture(scenario)
    n, occasions, size = (
        int(scenario["animals"]),
        int(scenario["occasions"]),
        means * (1 - means) / variances - 1,
    )
    member = (rng.random(n) >= shares[0]).astype(int)
    own = rng.beta((means * size)[member], ((1 - means) * size)[member])[:, None]
    phi, p = (own, scenario["other"]) if scenario["varies"] == "phi" else (scenario["other"], own)
    since = np.arange(occasions) - (np.arange(n) * occasions // n)[:, None]
    alive = np.logical_and.accumulate((rng.random((n, occasions)) < phi) | (since <= 0), axis=1)
    return (since == 0) | ((since > 0) & alive & (rng.random((n, occasions)) < p)), member


class Mixture(NamedTuple):
    """A fitted model, its classes in rising order; `probabilities` is [animal, class]."""

    deviance: float
    rates: Array
    shares: Array
    other: float
    probabilities: Array
    converged: bool


def _starts(x: Array) -> Array:
    """Starts for one class more than the maximum `x` has, in the kernel's parameters."""
    k = len(x) // 2
    own = np.clip(x[:k], -3.5, 3.5).tolist()
    odds = [0.0, *np.clip(x[k + 1 :], -3, 3).tolist()]
    starts = []
    for c in range(k):
        before, after = own[:c], own[c + 1 :]
        # Split a class in halves; or peel a few animals off it, either way.
        starts.append(([*before, own[c] - 1, *after, own[c] + 1], [*odds, odds[c]]))
        starts += [([*own, own[c] + gap], [*odds, odds[c] - 3]) for gap in (-1.5, 1.5)]
    # A class further out, or in between; and a rare one that is never seen again.
    added = [(min(own) - 2.5, -1.0), (max(own) + 3, -2.5)]
    added += [(sum(own) / k, -0.5), (-5.0, -3.5)] * (k > 1)
    starts += [([*own, rate], [*odds, max(odds) + size]) for rate, size in added]
    starts += [(rates, [0.0] * (k + 1)) for rates in _FRESH[k + 1]]
    shared = min(max(x[k], -3.5), 3.5)
    return np.array([[*rates, shared, *logs[1:]] for rates, logs in starts])


def pooled(seen: Array) -> tuple[Array, Array, Array]:
    """The kernel's patterns, how many animals have each, and each animal's pattern."""
    width = seen.shape[1]
    left = seen[:, ::-1].argmax(axis=1)
    span = width - 1 - left - seen.argmax(axis=1)
    keys = (span * width + seen.sum(axis=1) - 1) * width + left
    keys, pattern, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack(np.unravel_index(keys, (width,) * 3)), 1.0 * counts, pattern


def fit_classes(seen: Array, on_survival: bool) -> list[Mixture]:
    """The models with 1, 2 and 3 classes: the likelihood of `Recapture`, maximized much faster."""
    patterns, counts, pattern = pooled(seen)
    steps, starts, found = seen.shape[1] - 1, np.zeros((1, 2)), []
    for k in (1, 2, 3):
        x, value, posterior, done = classes.search(starts, patterns, counts, steps, on_survival)
        order, odds, rates = np.argsort(x[:k]), np.exp(np.append(0.0, x[k + 1 :])), expit(x)
        shares, members = (odds / odds.sum())[order], posterior[:, order][pattern]
        found.append(Mixture(-2 * value, rates[order], shares, rates[k], members, done))
        if k < 3:
            starts = _starts(x)
    return found


def _job(scenario: dict[str, Any], rng: np.random.Generator) -> Scores:
    seen, member = simulate(scenario, rng)
    varies = scenario["varies"]
    fits, steady = fit_classes(seen, varies == "phi"), "p" if varies == "phi" else "phi"
    values = np.empty((3, 3))
    for k, fit in enumerate(fits):
        entropy = -np.vdot(fit.probabilities, np.log(fit.probabilities + 1e-300))
        bic = fit.deviance + 2 * (k + 1) * math.log(len(seen))
        values[k] = fit.deviance + 4 * (k + 1), bic, bic + 2 * entropy
    names = ("1 class", "2 classes", "3 classes")
    scores: Scores = {
        (name, "fit", "failed"): float(not fit.converged)
        for name, fit in zip(names, fits, strict=True)
    }
    scores["2 classes", "animals", "misclassified"] = float(
        (fits[1].probabilities.argmax(axis=1) != member).mean()
    )
    for who, k in (
        *zip(names, range(3), strict=True),
        *zip(CRITERIA, values.argmin(axis=0).tolist(), strict=True),
    ):
        scores |= accuracy(who, varies, scenario["mean"], float(fits[k].shares @ fits[k].rates))
        scores |= accuracy(who, steady, scenario["other"], float(fits[k].other))
        if who in CRITERIA:
            scores |= choice(who, k + 1, 2)
    return scores


def class_selection_study(
    scenarios: Mapping[str, Sequence[Any]]
    | pd.DataFrame
    | Sequence[Mapping[str, Any]]
    | None = None,
    *,
    replicates: int = 500,
    seed: int | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Results:
    """Simulate two-class populations, fit 1, 2 and 3 classes, and score AIC, BIC and ICL.

    The rate that `varies` ("phi" or "p") comes from a mixture of two betas, and is estimated by
    the share-weighted mean of the classes. The `other` rate is constant. A search that does not
    converge is counted as "failed", and its best point still competes.

    Parameters
    ----------
    scenarios
        Each has `varies`, `other`, `share`, `mean_1`, `mean_2`, `variance_1` and `variance_2`, and
        may have `occasions` (15) and `animals` (150). By default, the paper's 288.
    replicates, seed, out, executor, workers, progress
        As in `simulation_study`, whose form the result has too.
    """
    every = [
        checked(scenario)
        for scenario in grid(paper_scenarios() if scenarios is None else scenarios)
    ]
    table, seed = batches.run(
        _job, every, specification="class selection 1", replicates=replicates, batch=250, seed=seed,
        out=out, executor=executor, workers=workers, progress=progress,
    )  # fmt: skip
    return annotated(table, replicates, seed)
