"""Abundance from detection: each animal caught stands for 1 / p animals (Horvitz-Thompson)."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data.columns import Array
from bayeshet.errors import ModelError, listing
from bayeshet.families import prediction
from bayeshet.inference.estimates import Draws
from bayeshet.inference.quantity import Z95, Quantity
from bayeshet.results import Results, results


def available(engine: Any) -> bool:
    """Unmarked animals have no age since marking, so detection must not depend on it."""
    used = set(engine.predictors[1].design.formula.columns) & set(engine.clock.words)
    return used <= {"time", "Time"}


def table(fit: Any) -> Results:
    engine, found = fit._engine, fit._estimates
    if not available(engine):
        raise ModelError(
            "Abundance needs the detection of unmarked animals: drop age and cohort from p."
        )
    fixed, counts, detection = engine.fixed_at[1], engine.units.counts, engine.predictors[1]
    modelled = (engine.pooled.rows[:, 1] >= 0).any(axis=0) | (fixed > 0)
    unit, step = np.nonzero((engine.pooled.seen[:, 1:] == 1) & modelled)
    free, record = np.isnan(fixed[step]), np.unique(engine.units.of_record, return_index=True)[1]
    rows = engine.clock.frame(
        detection.design.formula.columns, record[unit[free]], step[free] + 1, 1
    )
    linear = prediction.Linear(engine, 1, rows, "estimated", strict=False)

    def stands_for(theta: Array) -> Array:
        """The expected 1 / p of each capture, given the animal's whole history."""
        effects, shares = engine.posterior(theta)
        weights = 1 / fixed[step]
        weights[free] = (
            1 + np.exp(-linear.eta(theta[None])[0]) * (shares @ np.exp(-effects[1]))[unit[free]]
        )
        return weights

    def by_occasion(values: Array) -> Array:
        return np.bincount(step, counts[unit] * values, len(fixed))[modelled]

    if isinstance(found, Draws):
        found = Draws(found.spread(1000)[None], {})
    labels = pd.DataFrame({"time": np.flatnonzero(modelled) + 2})
    quantity = Quantity(labels, lambda theta: np.array([by_occasion(stands_for(t)) for t in theta]))
    summary, caught = found.summarise(quantity), by_occasion(np.ones(len(unit)))
    points = found.spread(50 if isinstance(found, Draws) else 1)
    with np.errstate(all="ignore"):
        chance = np.mean([by_occasion(w * (w - 1)) for w in map(stands_for, points)], axis=0)
        sd = np.sqrt(summary["sd"] ** 2 + chance * found.details.get("c_hat", 1.0))
        missed = summary["estimate"] - caught
        factor = np.exp(Z95 * np.sqrt(np.log1p((sd / missed) ** 2))).where(missed > 0, 1.0)
    columns = {
        "estimate": summary["estimate"],
        "sd": sd,
        "lower": caught + missed / factor,
        "upper": caught + missed * factor,
    }
    # With no error, 1 / p is confounded or infinite, unless detection is 1.
    known = np.isfinite(sd) | (missed < 1e-3)
    estimates = pd.DataFrame(columns).where(known & (caught > 0), axis=0)
    warnings = []
    if (vague := ~known | (estimates["sd"] > estimates["estimate"])).any():
        warnings.append(
            f"Abundance on occasion {listing(labels['time'][vague], 8)} is unknown or very "
            "unsure: detection there is confounded, or may be near 0 for some animals. Do not "
            "quote it; try a simpler model of p."
        )
    note = (
        "Each animal caught stands for its expected 1 / p, allowing for its class or effect; "
        "unmarked animals are assumed to be as detectable as marked ones. Intervals are log-normal "
        "in the number missed. An occasion with no capture has no estimate."
    )
    estimates = estimates.join(labels).assign(caught=caught.astype(int))
    return results(estimates, [note], fit.warnings + warnings)
