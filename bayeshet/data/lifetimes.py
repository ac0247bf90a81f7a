"""Reading ``Surv(...)`` and ``Interval(...)`` into the times that a likelihood needs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.expressions import Evaluator
from bayeshet.data.formula import Expression, Formula
from bayeshet.errors import FormulaError, ModelError


@dataclass
class Lifetimes:
    """Watched from `entry`, each died in (lower, upper]: equal if exact, infinite if censored."""

    entry: Array
    lower: Array
    upper: Array

    @property
    def died(self) -> Array:
        return np.isfinite(self.upper)


def outcome(formula: Formula) -> Expression:
    found = formula.response
    shapes = {("Surv", 2), ("Surv", 3), ("Interval", 2)}
    if (
        found is None
        or found.kind != "call"
        or (found.value, len(found.parts)) not in shapes
        or any(part.kind == "keyword" for part in found.parts)
    ):
        raise FormulaError(
            f"{formula.text!r} needs Surv(time, died), Surv(start, stop, died) or "
            "Interval(last_alive, first_dead) on its left."
        )
    return found


def needed(formula: Formula, entry: str | None) -> list[str]:
    """The columns that may have no gaps; an empty `first_dead` means censored."""
    found = outcome(formula)
    parts = found.parts[:1] if found.value == "Interval" else found.parts
    return [name for part in parts for name in part.columns] + ([entry] if entry else [])


def _tidied(times: Array) -> Array:
    """To 10 significant digits, so that 0.3 - 0.2 ties with 0.1."""
    with np.errstate(all="ignore"):
        power = 10.0 ** np.clip(9 - np.floor(np.log10(np.abs(times))), 0, 22)
        return np.where(np.abs(times) > 1e-12, np.round(times * power) / power, times)


def read(table: pd.DataFrame, formula: Formula, entry: str | None) -> Lifetimes:
    found, evaluator = outcome(formula), Evaluator(table, {})
    parts, begins = list(found.parts), None if entry is None else Expression("name", entry)
    if len(parts) == 3:
        if entry is not None:
            raise ModelError(
                "Surv(start, stop, died) already says when watching began; drop entry=."
            )
        begins = parts.pop(0)
    lower = _tidied(evaluator.number(parts[0]))
    start = np.zeros(len(table)) if begins is None else _tidied(evaluator.number(begins))
    for name, values in ((parts[0], lower), (begins, start)):
        bad = ~(np.isfinite(values) & (values >= 0))
        columns.refuse(table, bad, f"{name} is negative or not finite", "Count time from 0 up.")
    if found.value == "Surv":
        upper = np.where(evaluator.event(parts[1]) == 1, lower, np.inf)
    else:
        upper = np.nan_to_num(_tidied(evaluator.number(parts[1])), nan=np.inf, posinf=np.inf)
        remedy = "An animal cannot be found dead before it was last seen alive; check both."
        columns.refuse(table, upper < lower, f"{parts[1]} comes before {parts[0]}", remedy)
    remedy = "Watching cannot end before it starts; check both."
    columns.refuse(table, lower < start, f"{parts[0]} comes before {begins}", remedy)
    return Lifetimes(start, lower, upper)


def with_times(
    table: pd.DataFrame, time: Expression, fate: Expression, ends: Array
) -> pd.DataFrame:
    """The table in which `time` gives these ends; it may be such as I(days + 1 - died)."""
    if time.kind == "name":
        return table.assign(**{time.value: ends})
    free = [name for name in dict.fromkeys(time.columns) if name not in fate.columns]

    def at(values: Array | float) -> Array:
        return np.array(Evaluator(table.assign(**{free[0]: values}), {}).number(time))

    if len(free) == 1:
        with np.errstate(all="ignore"):
            values = 1 + (ends - at(1.0)) / (at(2.0) - at(1.0))
        if np.isfinite(values).all() and np.allclose(at(values), ends):
            return table.assign(**{free[0]: values})
    raise ModelError(f"To simulate, put {time} in a column of its own.")


def censoring_times(times: Lifetimes, rng: np.random.Generator) -> Array:
    """When each animal would have left the study alive.

    That is known for the censored. For the dead it is drawn from the Kaplan-Meier estimate of
    censoring, given that it lies past their death. Using the time of death itself would let
    replicates die earlier than the data but never later.
    """
    left, counts = np.unique(times.lower[~times.died], return_counts=True)
    ends = np.where(times.died, times.upper, times.lower)
    at_risk = np.searchsorted(np.sort(times.entry), left, "right") - np.searchsorted(
        np.sort(ends), left
    )
    hazard = np.concatenate([[0], -np.log1p(-np.minimum(counts / at_risk, 1 - 1e-12)).cumsum()])
    target = hazard[np.searchsorted(left, ends)] + rng.exponential(size=len(ends))
    drawn = np.append(left, ends.max())[np.searchsorted(hazard[1:], target)]
    return np.where(times.died, drawn, times.lower)
