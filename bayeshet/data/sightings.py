"""From field records to capture histories, and from histories to the m-array."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import columns as checks
from bayeshet.data import histories
from bayeshet.data.columns import Array
from bayeshet.errors import DataError, DataWarning, listing, warn
from bayeshet.results import Results, results


def capture_histories(
    table: pd.DataFrame,
    *,
    columns: Sequence[Any] | None = None,
    animal: str | None = None,
    date: str | None = None,
    occasions: Sequence[Any] | None = None,
) -> pd.DataFrame:
    """Build the column ``ch`` from a column per occasion, or from a row per sighting.

    Parameters
    ----------
    table
        The field records.
    columns
        The 0/1 columns, in order of time. An empty cell or a dot means not sampled.
    animal, date
        For sightings: the columns of the animal's mark and of a date or a number.
    occasions
        The start of each occasion; the last has no end. By default each calendar year, or each
        whole number, from the first to the last, including those without sightings.

    Returns
    -------
    pandas.DataFrame
        ``ch`` and the other columns; for sightings, a row per animal with the columns that never
        vary within one. ``attrs["occasions"]`` lists the occasions.
    """
    table = checks.as_table(table)
    if "ch" in table:
        raise DataError("The table already has a column 'ch'. Use it as it is, or rename it.")
    if columns is not None and animal is None and date is None and occasions is None:
        seen, kept, labels = _from_columns(table, columns)
    elif columns is None and animal is not None and date is not None and animal != date:
        seen, kept, labels = _from_sightings(table, animal, date, occasions)
    else:
        raise DataError(
            "Pass either columns= (a 0/1 column per occasion), or animal= and date= (a row per "
            "sighting)."
        )
    signs = np.frombuffer(b"01.", np.uint8)[seen]
    kept.insert(0, "ch", [row.tobytes().decode() for row in signs])
    kept.attrs["occasions"] = labels
    return kept


def _several(argument: str, given: Any) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(items) < 2 or len(set(map(str, items))) < len(items):
        raise DataError(f"{argument}= takes a list of two or more, in order, without repeats.")
    return items


def _from_columns(table: pd.DataFrame, given: Any) -> tuple[Array, pd.DataFrame, list[str]]:
    table = table.rename(columns=str)  # Years make headings that are numbers.
    names = [str(name) for name in _several("columns", given)]
    checks.require(table, names)
    values = np.column_stack(
        [checks.events(table[name].mask(table[name].isin([".", ""]))) for name in names]
    )
    if np.isnan(values).any() and not (values == 0).any():
        raise DataError(
            "The occasion columns have empty cells and no 0. An empty cell means not sampled: "
            "write 0 for not seen."
        )
    seen = np.nan_to_num(values, nan=histories.NOT_SAMPLED).astype(np.uint8)
    return seen, table.drop(columns=names), names


def _dates(column: pd.Series) -> pd.Series:
    """Only year-first text is read, since 03/04/2020 has two meanings."""
    if column.dtype.kind != "M":
        column = (
            column.astype(str)
            .str.strip()
            .str.replace(r"(:\d\d)(Z|[-+]\d\d:?\d\d)$", r"\1", regex=True)
        )
        column = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=True)
    return column.dt.tz_localize(None)


def _times(column: pd.Series) -> pd.Series:
    """Numbers if every cell is one, and otherwise dates."""
    checks.refuse(column, column.isna(), f"Column {column.name!r} is empty", "Fill it in.")
    if column.dtype.kind not in "mM":
        values = pd.to_numeric(column.astype(object), errors="coerce").astype(float)
        if np.isfinite(values).all():
            return values
    dates = _dates(column)
    checks.refuse(
        column,
        dates.isna(),
        f"Column {column.name!r} is not a date",
        "Write it year first, as 2020-04-03, or convert it with pandas.to_datetime().",
    )
    return dates


def _occasions(column: pd.Series, given: Any) -> tuple[Array, list[str]]:
    times = _times(column)
    dated = times.dtype.kind == "M"
    if given is None:
        values = (times.dt.year if dated else times).to_numpy(float)
        checks.refuse(
            column,
            values != np.round(values),
            f"Column {column.name!r} is not a whole number",
            "Pass the start of each occasion as occasions=.",
        )
        first, last = int(values.min()), int(values.max())
        if not 2 <= last - first + 1 <= limits.OCCASIONS:
            raise DataError(
                f"Column {column.name!r} runs from {first} to {last}, which is not 2 to "
                f"{limits.OCCASIONS} occasions. Pass the start of each as occasions=."
            )
        return (values - values.min()).astype(int), [str(n) for n in range(first, last + 1)]
    items = _several("occasions", given)
    series = pd.Series(items, name="occasions")
    starts = _dates(series) if dated else _times(series)
    if starts.isna().any() or starts.dtype.kind != times.dtype.kind:
        raise DataError(
            f"occasions= must be {'dates such as 2020-04-03' if dated else 'numbers'}, like "
            f"column {column.name!r}."
        )
    if not (starts.is_monotonic_increasing and starts.is_unique):
        raise DataError("occasions= must increase. Sort it, and remove repeats.")
    codes = np.searchsorted(starts.to_numpy(), times.to_numpy(), side="right") - 1
    checks.refuse(
        column,
        codes < 0,
        f"Column {column.name!r} is before the first occasion",
        "Remove such sightings, or start earlier.",
    )
    return codes, [checks.label(item) for item in items]


def _from_sightings(
    table: pd.DataFrame, animal: str, date: str, occasions: Any
) -> tuple[Array, pd.DataFrame, list[str]]:
    checks.require(table, [animal, date])
    who, marks = checks.grouping(table, [animal])
    when, labels = _occasions(table[date], occasions)
    if len(marks) * len(labels) > limits.STORED_VALUES:
        raise DataError(
            f"{len(marks)} animals by {len(labels)} occasions is too many. Pass fewer occasions=."
        )
    seen = np.zeros((len(marks), len(labels)), np.uint8)
    seen[who, when] = 1
    # Gaps do not count as change: sex is often written down only at marking.
    animals = table.drop(columns=date).groupby(who)
    varying = [
        name for name, most in animals.nunique().max().items() if most > 1 and name != animal
    ]
    if varying:
        warn(
            f"Left out columns that vary within an animal: {listing(varying)}. To use one as a "
            "covariate, give each animal one value.",
            DataWarning,
        )
    return seen, animals.first().drop(columns=varying).reset_index(drop=True), labels


@dataclass
class Releases:
    """One entry per record and release: when, the next capture (-1 for never), and who."""

    occasion: Array
    recapture: Array
    new: Array
    counts: Array


def releases(seen: Array, counts: Array, released: Array) -> Releases:
    """List the releases before the last occasion."""
    record, occasion = np.nonzero(seen == 1)
    again = np.diff(record, append=-1) == 0
    kept = (again | released[record]) & (occasion < seen.shape[1] - 1)
    recapture = np.where(again, np.roll(occasion, -1), -1)
    new = np.diff(record, prepend=-1) != 0
    return Releases(occasion[kept], recapture[kept], new[kept], counts[record][kept])


def subsets(table: pd.DataFrame, by: str | Sequence[str] | None) -> dict[str, Array]:
    """The rows of each level of `by`, or all rows as "all"."""
    names: list[Any] = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        return {"all": np.arange(len(table))}
    codes, levels = checks.grouping(table, names)
    return {level: np.flatnonzero(codes == code) for code, level in enumerate(levels)}


def m_array(table: pd.DataFrame, by: str | Sequence[str] | None = None) -> Results:
    """Count the animals released on each occasion by the occasion of their next capture.

    Parameters
    ----------
    table
        Histories in ``ch``, and optionally counts in ``freq``.
    by
        Columns whose levels each get an array.

    Returns
    -------
    Results
        A row per occasion of release (and group); columns ``released``, the occasions 2, 3, ...
        and ``never``.
    """
    table = checks.as_table(table)
    data, parts = histories.read(table), subsets(table, by)
    size = data.seen.shape[1]
    if len(parts) * size**2 > limits.DESIGN_ENTRIES:
        raise DataError(f"{len(parts)} m-arrays of {size} occasions are too large. Pool some.")
    arrays = {}
    for level, rows in parts.items():
        events = releases(data.seen[rows], data.counts[rows], data.released[rows])
        cells = np.zeros((size - 1, size + 1), np.int64)
        np.add.at(cells, (events.occasion, events.recapture), events.counts.astype(np.int64))
        cells[:, 0] = cells.sum(axis=1)
        arrays[level] = pd.DataFrame(
            cells,
            index=pd.RangeIndex(1, size, name="occasion"),
            columns=["released", *range(2, size + 1), "never"],
        )
    frame = arrays["all"] if by is None else pd.concat(arrays, names=["group"])
    return results(frame, ["Numbered columns are the occasion of the next capture."])
