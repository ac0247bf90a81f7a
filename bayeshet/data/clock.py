"""The covariates of an animal on an occasion, in the vocabulary that MARK users know.

`time` is the occasion as a factor and `Time` the time elapsed; `age` and `Age` are the time since
marking; `cohort` and `Cohort` the occasion of marking. A name may also be a column of the records,
a column of the table of occasions, or the stem of columns such as mass1, mass2, ... that hold an
individual covariate for each occasion.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.expressions import Evaluator
from bayeshet.data.formula import Formula, parse
from bayeshet.errors import DataError, DataWarning, FormulaError, ModelError, listing, unknown, warn

WORDS = ("time", "Time", "age", "Age", "cohort", "Cohort")


def lengths(intervals: Any, count: int) -> Array:
    """The length of each interval; all 1 by default."""
    if intervals is None:
        return np.ones(count)
    try:
        found = np.array(intervals, dtype=float)
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.shape != (count,) or not (np.isfinite(found) & (found > 0)).all():
        raise ModelError(f"intervals needs {count} lengths above 0, one for each interval.")
    return found


def _as_factor(values: Array) -> pd.Categorical:
    codes, levels = pd.factorize(values.round(9), sort=True)
    whole = (levels == levels.round()).all()
    return pd.Categorical.from_codes(codes, levels.astype(int) if whole else levels, validate=False)


class Clock:
    """Occasions are counted from 0 here, and from 1 wherever a user sees them.

    Parameters
    ----------
    elapsed
        The time of each occasion.
    first
        Each record's occasion of marking.
    initial_age
        Each record's age then.
    """

    def __init__(
        self,
        records: pd.DataFrame,
        elapsed: Array,
        first: Array,
        occasions: Any,
        initial_age: Any = None,
    ) -> None:
        self.records, self.elapsed, self.first = records, elapsed, first
        self.initial_age = np.zeros(len(records)) if initial_age is None else initial_age
        self._profiles: dict[tuple[tuple[str, ...], bool], tuple[Array, Array]] = {}
        self.words = [word for word in WORDS if word not in records.columns]
        try:
            self.occasions = {} if occasions is None else dict(pd.DataFrame(occasions).items())
        except ValueError:
            raise ModelError(
                'occasions is a table, such as {"rain": [...]}, a row per occasion.'
            ) from None
        for name, column in self.occasions.items():
            if len(column) != len(elapsed):
                raise DataError(
                    f"The occasion covariate {name!r} has {len(column)} values for {len(elapsed)} "
                    "occasions. Give one for each, with NaN where it does not apply."
                )
            if name in WORDS or name in records.columns:
                raise DataError(
                    f"The occasion covariate {name!r} has a name that is taken. Rename it."
                )

    def formula(self, text: str, rate: str) -> Formula:
        parsed = parse(text, [*self.records.columns, *self.occasions])
        if parsed.response is not None:
            raise FormulaError(f'The formula for {rate} has nothing on its left: write "~ time".')
        for name in parsed.columns:
            if name in WORDS and name not in self.words:
                message = f"{name!r} in {text!r} is your own column, not the built-in {name}."
                warn(message + " Rename the column to use the built-in one.", DataWarning)
            if not (name in self.records.columns or self.varies(name)):
                raise DataError(
                    unknown("column", name, [*self.records, *self.occasions, *self.words])
                )
            for zero in (f"{name}{gap}0" for gap in ("", "_", ".")):
                if zero in self.records.columns and zero not in parsed.columns and self.stem(name):
                    raise DataError(
                        f"Column {zero!r} would be ignored, since occasions count from 1. "
                        f"Renumber the columns of {name!r}, or rename that one."
                    )
        return parsed

    def stem(self, name: str) -> dict[int, str]:
        """For a time-varying individual covariate: its column on each occasion."""
        if name in self.records.columns or name in self.words or name in self.occasions:
            return {}
        names = (
            (t, f"{name}{gap}{t + 1}") for t in range(len(self.elapsed)) for gap in ("", "_", ".")
        )
        return {t: column for t, column in names if column in self.records.columns}

    def varies(self, name: str) -> bool:
        return name in self.words or name in self.occasions or bool(self.stem(name))

    def needed(self, names: Iterable[str], until: Array, offset: int = 0) -> dict[str, Any]:
        """The columns of the records that these names read, and which records need each."""
        found: dict[str, Any] = {name: True for name in names if name in self.records.columns}
        for name in names:
            for t, column in self.stem(name).items():
                found[column] = (self.first + offset <= t) & (t <= until)
        return found

    def profiles(self, names: list[str]) -> tuple[Array, Array]:
        """Number the records that share all these covariates; also one record of each."""
        own = tuple(self.needed(names, self.first))
        since_marking = bool(set(names) & set(self.words) - {"time", "Time"})
        # Each rate asks, and then the pooling, mostly for the same columns.
        if (own, since_marking) not in self._profiles:
            keys = [pd.factorize(self.records[column].array)[0] for column in own]
            if since_marking:
                keys += [self.first, pd.factorize(self.initial_age)[0]]
            alike = np.zeros(len(self.records), np.int32), np.zeros(1, np.intp)
            self._profiles[own, since_marking] = columns.combine(keys) if keys else alike
        return self._profiles[own, since_marking]

    def learn(self, formula: Formula, learned: dict[str, Any], counts: Array) -> None:
        """Centre and scale individual covariates over animals, not over animal-occasions."""
        evaluator = Evaluator(self.records, learned, counts)
        for node in (n for term in formula.terms for part in term for n in part.walk()):
            stateful = node.kind == "call" and node.value in ("center", "scale", "poly", "bs", "ns")
            if stateful and all(name in self.records.columns for name in node.columns):
                evaluator.term(node)

    def _derived(self, name: str, occasion: Array, first: Array, age: Any, offset: int) -> Any:
        if name in self.occasions:
            return self.occasions[name].array[occasion]
        now, marked = self.elapsed[occasion], self.elapsed[first]
        if name in ("time", "cohort"):
            return _as_factor(1.0 + (occasion if name == "time" else first))
        if name in ("Time", "Cohort"):
            return now - self.elapsed[offset] if name == "Time" else marked
        return _as_factor(now - marked + age) if name == "age" else now - marked + age

    def frame(
        self, names: list[str], record: Array, occasion: Array, offset: int = 0
    ) -> pd.DataFrame:
        """The covariates of these records on these occasions. `Time` is 0 at occasion `offset`."""
        found = {}
        for name in names:
            if name in self.records.columns:
                found[name] = self.records[name].array[record]
            elif stem := self.stem(name):
                if absent := sorted(set(np.unique(occasion).tolist()) - set(stem)):
                    raise DataError(
                        f"{name!r} needs the column "
                        f"{listing(f'{name}{t + 1}' for t in absent)}. Add it."
                    )
                stacked = pd.concat([self.records[column] for column in stem.values()])
                found[name] = stacked.array[
                    np.searchsorted(list(stem), occasion) * len(self.records) + record
                ]
            else:
                found[name] = self._derived(
                    name, occasion, self.first[record], self.initial_age[record], offset
                )
                if name in self.occasions and pd.isna(found[name]).any():
                    gaps = np.unique(occasion[pd.isna(found[name])]) + 1
                    raise DataError(
                        f"The occasion covariate {name!r} is empty on occasion {listing(gaps)}. "
                        "Fill it in."
                    )
        return pd.DataFrame(found, index=self.records.index[record], copy=False)

    def as_fitted(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Completed rows, with occasions as the design knows them."""
        return rows

    def occasion_numbers(self, values: Any, what: str) -> Array:
        """Occasions as a user gives them, counted from 0."""
        found = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").to_numpy(float)
        if not (known := np.isin(found, np.arange(1, len(self.elapsed) + 1))).all():
            bad = pd.Series(values, dtype=object)[~known].iloc[0]
            raise DataError(f"Unknown {what} {bad!r}: occasions run from 1 to {len(self.elapsed)}.")
        return found.astype(int) - 1

    def marked(self, new: pd.DataFrame) -> Array:
        """The occasion of marking of rows to predict for: as they say, or the first in the data."""
        if "cohort" in new.columns and "cohort" in self.words:
            return self.occasion_numbers(new["cohort"], "cohort")
        if "Cohort" in new.columns and "Cohort" in self.words:
            return np.abs(columns.numbers(new["Cohort"])[:, None] - self.elapsed).argmin(axis=1)
        return np.full(len(new), self.first.min())

    def complete(
        self,
        new: pd.DataFrame,
        names: list[str],
        occasions: Array,
        offset: int = 0,
        age: Any = 0.0,
    ) -> tuple[pd.DataFrame, Array]:
        """Rows to predict for, with what follows from the occasion filled in; and their sources.

        Without a `time` column, a row is repeated for each of `occasions` if that matters.
        `age` is the animal's age when it was `marked`.
        """
        absent = [
            n for n in names if n not in new.columns and (n in self.words or n in self.occasions)
        ]
        source, timed = np.arange(len(new)), "time" in new.columns and "time" in self.words
        if not absent and not timed:
            return new, source
        occasion = (
            self.occasion_numbers(new["time"], "time") if timed else np.tile(occasions, len(new))
        )
        source = source if timed else np.repeat(source, len(occasions))
        first = self.marked(new)[source]
        keep = np.isin(occasion, occasions) & (occasion >= first + offset)
        source, occasion, first = source[keep], occasion[keep], first[keep]
        age = np.broadcast_to(age, len(new))[source]
        filled: Mapping[str, Any] = {
            n: np.asarray(self._derived(n, occasion, first, age, offset)) for n in absent
        }
        stamp = "time" if "time" in self.words else "occasion"
        return new.iloc[source].assign(**{**filled, stamp: occasion + 1}), source
