"""Lives as a row per year, for covariates that change."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import DataError, listing, positive


def split_lives(
    table: pd.DataFrame,
    time: str = "time",
    died: str = "died",
    *,
    first_year: str = "first_year",
    id: str = "id",
    entry: str | None = None,
    year_length: float = 1.0,
    covariates: pd.DataFrame | Sequence[pd.DataFrame] | None = None,
    year: str = "year",
) -> pd.DataFrame:
    """Split each life into (start, stop] rows, one per year, and join yearly covariates.

    Parameters
    ----------
    table
        A row per animal.
    time, died
        Columns: when watching ended on the animal's own clock, and whether by death.
    first_year
        The column with the calendar year at time 0. From 1990, rows break at times 1, 2, ...;
        from 1990.75, they break at each new year: 0.25, 1.25, ...
    id
        The column that names the animal.
    entry
        The column with the time at which watching began, if not 0.
    year_length
        A year in the units of `time`: 365.25 for days.
    covariates
        A table, or several. One with an `id` column joins by animal and year, any other by year.
        Each must have exactly one row for every row that it joins.
    year
        The name of the calendar year in the result and in `covariates`.

    Returns
    -------
    pandas.DataFrame
        For ``Surv(start, stop, died)``: `id`, ``start``, ``stop``, `died` (1 only in the last
        row of an animal that died), `year`, the animal's other columns, and the covariates.
        `time` and `entry` are left out.
    """
    marks = dict(getattr(table, "attrs", {}))
    table, length = columns.as_table(table), positive("year_length", year_length)
    clock = [time] + ([entry] if entry else [])
    columns.require(table, [id, died, first_year, *clock])
    for name in (id, died, first_year, *clock):
        columns.refuse(table, table[name].isna(), f"Column {name!r} is empty", "Fill it in.")
    twice = table[id].map(columns.label).duplicated(keep=False)
    columns.refuse(table, twice, f"Column {id!r} repeats an animal", "Give one row per life.")
    if taken := sorted({"start", "stop", year} & set(table.columns) - set(clock)):
        raise DataError(f"The result needs the column name {listing(taken)}. Rename yours.")
    ends, origin = columns.numbers(table[time]), columns.numbers(table[first_year])
    begins = columns.numbers(table[entry]) if entry else np.zeros(len(table))
    dead = columns.events(table[died]) == 1
    for what, values in ((time, ends), (entry, begins)):
        bad = ~(np.isfinite(values) & (values >= 0))
        columns.refuse(table, bad, f"{what} is negative or not finite", "Count time from 0 up.")
    columns.refuse(table, ~(abs(origin) < 1e6), f"{first_year} is not a year", "Correct it.")
    columns.refuse(table, ends < begins, f"{time} comes before {entry}", "Check both.")
    remedy = "A row covers (start, stop], so give it a small time at risk, such as half a day."
    columns.refuse(table, dead & (ends == begins), "A death falls at the very start", remedy)
    remedy = f"If {time} is in days, pass year_length=365.25."
    columns.refuse(table, ends - begins > 300 * length, "A life lasts over 300 years", remedy)
    # The margin keeps rounding error from adding a sliver of a year.
    first = np.floor(origin + begins / length + 1e-9).astype(int)
    last = np.maximum(np.ceil(origin + ends / length - 1e-9).astype(int) - 1, first)
    counts = last - first + 1
    who = np.repeat(np.arange(len(table)), counts)
    years = first[who] + np.arange(len(who)) - (counts.cumsum() - counts)[who]
    final = years == last[who]
    # Rounded, so that equal times tie exactly whatever the calendar year.
    opens, closes = (np.round((years + k - origin[who]) * length, 9) for k in (0, 1))
    own = table.iloc[who].reset_index(drop=True)
    rows = pd.DataFrame(
        {id: own[id], "start": np.where(years == first[who], begins[who], opens),
         "stop": np.where(final, ends[who], closes), died: 1 * (final & dead[who]), year: years}
    ).join(own.drop(columns=[id, died, *clock]))  # fmt: skip
    if covariates is not None:
        for other in covariates if isinstance(covariates, list | tuple) else [covariates]:
            rows = _join(rows, columns.as_table(other), id, year)
    rows.attrs = marks
    return rows


def _join(rows: pd.DataFrame, other: pd.DataFrame, id: str, year: str) -> pd.DataFrame:
    if year not in other.columns:
        raise DataError(f"The covariates have no column {year!r}. Name their year with year=.")
    keys = [id, year] if id in other.columns else [year]
    if shared := [name for name in other.columns if name in rows.columns and name not in keys]:
        raise DataError(f"Column {listing(shared)} would appear twice in the join. Rename one.")
    for name in keys:
        problem = f"Column {name!r} of the covariates is empty"
        columns.refuse(other, other[name].isna(), problem, "Fill it in.")
    have, need = (
        pd.MultiIndex.from_arrays([side[name].map(columns.label).astype(str) for name in keys])
        for side in (other, rows)
    )

    def named(index: pd.Index) -> str:
        return listing(
            " in ".join(map(" ".join, zip(keys, k, strict=True))) for k in index.unique()
        )

    if have.has_duplicates:
        raise DataError(
            f"The covariates have more than one row for {named(have[have.duplicated()])}. Keep one"
            + (f", or add the column {id!r} to join by animal too." if len(keys) == 1 else ".")
        )
    at = have.get_indexer(need)
    if (at < 0).any():
        raise DataError(
            f"The covariates have no row for {named(need[at < 0])}. "
            "Add those rows; their other cells may be empty."
        )
    return rows.join(other.drop(columns=keys).iloc[at].reset_index(drop=True))
