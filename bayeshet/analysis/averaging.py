"""Predictions averaged over candidate models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis.comparison import compare
from bayeshet.errors import ModelError
from bayeshet.inference.fit import Conditions, Fit, as_rows
from bayeshet.inference.quantity import Quantity
from bayeshet.results import Results, results


def _all_conditions(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Default rows with every covariate that any of the models uses."""
    rows = pd.DataFrame(index=[0])
    for fit in fits.values():
        own = fit.model._default_rows()
        if extra := [name for name in own.columns if name not in rows.columns]:
            rows = rows.merge(own[extra].drop_duplicates(), how="cross")
    return rows


def _same_rows(quantities: list[Quantity]) -> bool:
    first = quantities[0].labels
    return all(
        len(labels) == len(first)
        and all(labels[c].equals(first[c]) for c in ("rate", "class") if c in labels and c in first)
        for labels in (quantity.labels for quantity in quantities)
    )


def model_average(
    fits: Mapping[str, Fit],
    new: Conditions = None,
    effects: str = "average",
    *,
    criterion: str | None = None,
    c_hat: float | None = None,
    **options: Any,
) -> Results:
    """Predictions of maximum-likelihood fits, weighted as `compare` weighs them.

    `sd` is the unconditional standard error, sqrt(sum w (variance + (estimate - average)**2)), and
    `between_models` the share of its square that is due to the choice of model. Where a model of
    any real weight has no standard error, neither has the average.
    """
    ranking = compare(fits, criterion, c_hat)
    fits = {
        name: fits[name] if c_hat is None else fits[name].with_c_hat(c_hat)
        for name in ranking.index
    }
    next(iter(fits.values()))._optimum("model_average")
    rows = as_rows(new)
    rows = _all_conditions(fits) if rows is None else rows
    quantities = [fit._quantity(rows, effects, options) for fit in fits.values()]
    timed = [
        q.labels["time"].dropna() for q in quantities if "time" in q.labels and "time" not in rows
    ]
    if timed and options.get("times") is None:
        # Some models vary with time, so the constant ones are asked for every occasion too.
        rows = rows.merge(pd.DataFrame({"time": np.unique(np.concatenate(timed))}), how="cross")
        quantities = [fit._quantity(rows, effects, options) for fit in fits.values()]
    first = quantities[0].labels
    if "rate" in first and options.get("rate") is None and not _same_rows(quantities):
        # The models list their rates in different orders.
        options["rate"] = list(first["rate"].unique())
        quantities = [fit._quantity(rows, effects, options) for fit in fits.values()]
    if not _same_rows(quantities):
        raise ModelError("The models predict different rows. Give them in full, as new=.")
    pairs = zip(fits.values(), quantities, strict=True)
    values, sds = np.stack([fit._for(q).estimate(q) for fit, q in pairs], axis=1)
    weights = ranking["weight"].to_numpy()
    mean = weights @ values
    between = weights @ (values - mean) ** 2
    sd = np.sqrt(
        weights @ np.where(weights[:, None] < 0.01, np.nan_to_num(sds), sds) ** 2 + between
    )
    lower, upper = quantities[0].interval(mean, sd)
    with np.errstate(invalid="ignore"):
        columns = {
            "estimate": mean,
            "sd": sd,
            "lower": lower,
            "upper": upper,
            "between_models": between / sd**2,
        }
    note = f"Averaged over {len(fits)} models by {ranking.attrs['criterion']} weight."
    labels = quantities[0].labels.rename(columns=lambda c: f"{c}_" if c in columns else c)
    table = pd.DataFrame(columns).join(labels)
    return results(table, [*quantities[0].notes, note], ranking.attrs["warnings"])
