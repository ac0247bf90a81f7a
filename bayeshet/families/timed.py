"""Shared by the families whose rates run over occasions: their designs and their predictions."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.clock import Clock
from bayeshet.data.columns import Array
from bayeshet.families import prediction
from bayeshet.families.regression import Regression
from bayeshet.families.sections import Curves, Listing

_MOST_RATES = 60


def rows_for(
    engine: Regression, clock: Clock, new: pd.DataFrame | None, rates: Any = None
) -> pd.DataFrame:
    """The rows to predict for; what follows from the occasion may be left out of them."""
    return prediction.new_rows(engine, new, (*clock.words, *clock.occasions), rates)


def names_for(engine: Regression, rate: int, effects: str) -> list[str]:
    formula = engine.predictors[rate].design.formula
    return formula.columns if effects == "estimated" else formula.covariates


def over_time(fit: Any, clock: Clock, occasions: Array, y_label: str) -> list[Any]:
    """Each rate against time, by group and class, for the report."""
    engine = fit._engine
    known = prediction.covariates(engine)
    given = {"group": prediction.levels_of(known["group"][0])[:8]} if "group" in known else {}
    if "time" not in clock.words:
        return []
    rows = prediction.conditions(
        engine, {**given, "time": occasions + 1}, False, (*clock.words, *clock.occasions)
    )
    yearly = any(effect.names == ("time",) for _, effect in engine.parameters.crossed)
    table = fit.predict(rows, "estimated" if yearly else "average")
    panels = ("rate",) if "rate" in table else ()
    used = {name for p in engine.predictors for name in p.design.formula.covariates}
    caption = "Estimates with 95 % intervals."
    if used - {"group", *clock.words, *clock.occasions}:
        caption += " Individual covariates are at their mean or commonest level."
    if used & set(clock.words) - {"time", "Time"}:
        caption += " Ages and cohorts are those of the first animals marked."
    if table["sd"].isna().any():
        caption += " A rate without an interval is on a boundary, or confounded and so arbitrary."
    style = "points" if len(occasions) <= 15 else "line"
    found = [
        Curves(
            "Rates over time",
            table,
            "time",
            y_label,
            "group" if given else None,
            panels,
            style,
            caption,
        )
    ]
    if engine.classes:
        table = fit.predict(rows, "classes")
        found.append(
            Curves(
                "Rates by class", table, "time", y_label, "class", (*panels, *given), style, caption
            )
        )
    return found


def rate_table(fit: Any) -> list[Any]:
    """The rates themselves, which a MARK user looks for first; unless there are too many."""
    if len(fit.model._default_rows()) > _MOST_RATES:
        return []
    table = fit.predict(effects="classes" if fit._engine.classes else "average")
    return [Listing("Rates", table.drop(columns="effects"))] * (len(table) <= _MOST_RATES)


def counted(table: pd.DataFrame, counts: Array) -> pd.DataFrame:
    """The records that stand for at least one animal."""
    columns.refuse(
        table,
        np.full(len(table), not counts.any()),
        "Column 'freq' is 0",
        "There is nothing to fit.",
    )
    return table if counts.all() else table[counts != 0]
