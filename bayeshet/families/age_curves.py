"""Rates against age, for the mean individual and for those still alive."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import DataError, EstimationWarning, ModelError, warn
from bayeshet.families import prediction
from bayeshet.families.sections import Curves
from bayeshet.inference.estimates import Draws
from bayeshet.inference.quantity import Quantity, expit
from bayeshet.results import Results, results

CURVES = ("mean individual", "those still alive")


def _rows(
    model: Any, age: str, by: str | None, at: Mapping[str, Any]
) -> tuple[pd.DataFrame, Array]:
    """Consecutive ages for each group, and the group of each row."""
    data = model._records
    columns.require(data, [age, *([by] if by else [])])
    ages, parts = columns.numbers(data[age]), []
    for level in prediction.levels_of(data[by].dropna()) if by else [None]:
        seen = ages[(data[by] == level).to_numpy(bool, na_value=False)] if by else ages
        if not np.nanmax(seen) - np.nanmin(seen) < 1000:
            raise DataError(
                f"Column {age!r} spans over 1,000 steps; it should count the rows of a life."
            )
        span = np.arange(np.nanmin(seen), np.nanmax(seen) + 0.5)
        parts.append(model.conditions({**at, **({by: level} if by else {}), age: span}))
        if len(parts[-1]) != len(span):
            raise ModelError("at= takes one value per covariate.")
    groups = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return pd.concat(parts, ignore_index=True), groups


def table(fit: Any, age: str, by: str | None, at: Mapping[str, Any]) -> Results:
    model, engine = fit.model, fit._engine
    if model._survival is None:
        raise ModelError('Age curves need to know which rate is survival: pass survival="name".')
    rows, groups = _rows(model, age, by, at)
    names = [predictor.name for predictor in engine.predictors]
    linears = [prediction.Linear(engine, rate, rows, "zero") for rate in range(len(names))]
    survival, first = names.index(model._survival), np.searchsorted(groups, groups)
    needs = model._needs()

    def follows_survival(name: str, depth: int = len(names)) -> bool:
        """Whether the rate is seen only in those that survive its own row."""
        needed = needs.get(name)
        return (
            needed is not None
            and depth > 0
            and (needed == model._survival or follows_survival(needed, depth - 1))
        )

    def of_survivors(theta: Array) -> Array:
        x = theta[engine.parameters.mixing_at]
        nodes = engine.mixing.nodes(x, np.ones(len(names)), 5, joint=True)
        etas = [
            line.eta(theta[None])[0][:, None] + v
            for line, v in zip(linears, nodes.values, strict=True)
        ]
        steps = -np.logaddexp(0, -etas[survival])
        before = steps.cumsum(axis=0) - steps
        before -= before[first]
        found = []
        for rate, eta in enumerate(etas):
            reached = before + steps * follows_survival(names[rate])
            alive = np.exp(reached - reached.max(axis=1, keepdims=True))
            cells = nodes.node_of_cell(survival), nodes.node_of_cell(rate)
            shape = alive.shape[1], eta.shape[1]
            weights = alive @ scipy.sparse.coo_array((nodes.blocks[0].weights, cells), shape)
            found.append((weights * expit(eta)).sum(axis=1) / weights.sum(axis=1))
        return np.concatenate(found)

    def both(theta: Array) -> Array:
        typical = [line.average(theta, expit)[..., 0] for line in linears]
        return np.hstack([*typical, np.array([of_survivors(point) for point in theta])])

    labels = pd.concat(
        [rows.assign(rate=n, curve=c) for c in CURVES for n in names], ignore_index=True
    )
    quantity, found = Quantity(labels, both, "logit"), fit._estimates
    if isinstance(found, Draws):
        # The curves are dear, so they are worked out once and then summarised as they stand.
        found = Draws(quantity(found.spread(1000))[None], {})
        quantity = Quantity(labels, np.asarray)
    bands = found.quantiles(quantity, [0.05, 0.95, 0.25, 0.75])
    summary = found.summarise(quantity)[["estimate", "sd"]]
    summary[["lower", "upper", "inner_lower", "inner_upper"]] = bands.T
    held = [f"{name} = {rows[name].iloc[0]}" for name in rows if name not in (age, by)]
    note = "Bands are quartiles and 5-95 %. Year effects are zero" + "".join(f"; {h}" for h in held)
    warnings = fit.warnings
    if any(engine.layout.related):
        warnings.append(
            "Pedigree effects are held at zero, so the curve of those still alive shows no "
            "selection on them."
        )
        warn(warnings[-1], EstimationWarning)
    return results(summary.join(labels), [note + "."], warnings)


def section(curves: pd.DataFrame, age: str = "age", by: str | None = None) -> Curves:
    panels = ("rate", by) if by else ("rate",)
    if by in curves.columns:  # A row of panels per level, and a column per rate.
        curves = curves.iloc[np.argsort(pd.factorize(curves[by])[0], kind="stable")]
    caption = " ".join(curves.attrs.get("notes", []))
    return Curves("Age curves", curves, age, "probability", "curve", panels, caption=caption)
