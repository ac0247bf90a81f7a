"""Effect plots: what the model predicts as each covariate changes."""

import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import ModelError
from bayeshet.families import prediction
from bayeshet.families.sections import Curves
from bayeshet.inference.fit import Fit
from bayeshet.reporting import curves, figures
from bayeshet.reporting.figures import Plot

_POINTS, _MOST_PANELS = 15, 18


def _ranges(model: Any) -> tuple[dict[str, list[Any]], set[str]]:
    """The values at which to show each covariate, and which covariates are factors."""
    values, factors = {}, set()
    for name, (column, _) in prediction.covariates(model._engine).items():
        if name in model._clock:
            continue
        if prediction.is_factor(model._engine, name, column):
            values[name] = prediction.levels_of(column)
            factors.add(name)
        else:
            seen = np.unique(columns.numbers(column))
            values[name] = np.linspace(seen[0], seen[-1], _POINTS).tolist()
    return values, factors


def _views(
    model: Any, values: dict[str, list[Any]], factors: set[str]
) -> list[tuple[str, str | None]]:
    """Pairs of a covariate and the factor that interacts with it; then the rest, alone."""
    pairs: dict[frozenset[str], tuple[str, str | None]] = {}
    for predictor in model._engine.predictors:
        for term in predictor.design.formula.terms:
            names = dict.fromkeys(c for part in term for c in part.columns if c in values)
            for x, lines in itertools.permutations(names, 2):
                if lines in factors and len(values[lines]) <= len(figures.PALETTE):
                    pairs.setdefault(frozenset((x, lines)), (x, lines))
    return [*pairs.values(), *((x, None) for x in values if not any(x in pair for pair in pairs))]


def _view(fit: Fit, given: dict[str, list[Any]], style: str) -> tuple[Curves, list[str]]:
    """Predictions over one or two covariates, and what the caption must say of them."""
    rows = fit.model.conditions(given)
    found = fit.predict(rows, **fit.model._effect_options())
    notes = list(found.attrs["notes"])
    # A covariate that shares its name with a column of the result comes back with "_" added.
    own = {n: f"{n}_" if f"{n}_" in found and f"{n}_" not in rows else n for n in rows}
    added = [n for n in found.columns[4:] if n not in own.values()]
    rate = ["rate"] if "rate" in added and found["rate"].nunique() > 1 else []
    keys = [own[name] for name in given]
    table = pd.DataFrame(found).reset_index(drop=True)

    cells = table.groupby([*rate, *keys], sort=False, dropna=False)
    size = cells["estimate"].transform("size")
    if (size > 1).any():
        table = table[cells.cumcount() == size // 2]
        notes.append("Where a rate changes with time, the middle time is shown.")
    if rate:
        # A rate that lacks these covariates would only add a flat panel.
        estimates = table.groupby("rate")["estimate"]
        span = estimates.transform("max") - estimates.transform("min")
        moves = span > 1e-12 * table["estimate"].abs()
        table = table[moves] if moves.any() else table

    what = re.split(r", averaged|, for the typical|\.$", notes[0])[0] if notes else "estimate"
    what = "probability" if "rate" in added else what
    if "time" in added and table["time"].nunique() == 1:
        what += f" (time = {figures.short(table['time'].dropna().iloc[0])})"
    if style == "points":
        table = table.astype({keys[0]: object})
    lines = keys[1] if len(keys) > 1 else None
    return Curves("", table, keys[0], what, lines, tuple(rate), style), notes


def has_effects(fit: Fit) -> bool:
    """Whether the model has a covariate to plot."""
    return bool(_ranges(fit.model)[0])


def effects(fit: Fit) -> Plot:
    """Plot predictions against each covariate in turn, with factors that interact together.

    Other numbers are held at their mean, and other factors at their commonest level. For other
    views, pass ``fit.predict(model.conditions(...))`` to `curves`.
    """
    values, factors = _ranges(fit.model)
    if not values:
        raise ModelError("This model has no covariates to plot. See fit.predict().")
    views, specs, notes = _views(fit.model, values, factors), [], []
    for x, lines in views[:_MOST_PANELS]:
        given = {name: values[name] for name in (x, lines) if name is not None}
        spec, said = _view(fit, given, "points" if x in factors else "line")
        specs.append(spec)
        notes += said
    notes.append("Bars and bands are 95 % intervals.")
    if len(views) > 1:
        typical = fit.model.conditions()
        held = [f"{n} = {figures.short(_rounded(typical[n].iloc[0]))}" for n in values]
        notes.append(f"Covariates not in a panel are held at {', '.join(held)}.")
    if len(views) > _MOST_PANELS:
        notes.append(f"{len(views) - _MOST_PANELS} further effects are left out.")
    return curves.together(specs, "Effects", " ".join(dict.fromkeys(notes)), _MOST_PANELS)


def _rounded(value: Any) -> Any:
    return float(f"{value:.4g}") if isinstance(value, float) else value
