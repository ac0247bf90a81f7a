"""From nest-visit records to days at risk."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import ModelError, choose, listing

_FATES = {"dead": 1.0, "died": 1.0, "failed": 1.0, "fledged": 0.0, "censored": 0.0}


def _days(column: pd.Series) -> columns.Array:
    if column.dtype.kind == "M":
        return ((column - column.min()) / pd.Timedelta(days=1)).to_numpy(float)
    return columns.numbers(column)


def nest_exposure(
    visits: pd.DataFrame,
    *,
    chick: str | Sequence[str] = "chick",
    day: str = "day",
    present: str = "present",
    fate: str | None = "fate",
    dead_before: float = 40,
    extra_days: float = 1,
    censor_at: str = "midpoint",
) -> pd.DataFrame:
    """Turn a row per chick and visit into a row per chick, as Sherley et al. (2018) do.

    A chick's exposure runs between midpoints: from halfway between the visit before it was first
    seen and that one (or from its first record), to halfway between the last visit that saw it
    and the next. A recorded fate always stands. With none, a chick gone before `dead_before` days
    is dead, and one gone later is censored. A chick still there at its last visit is censored then.

    Parameters
    ----------
    chick, day, present, fate
        Columns: the chick's id (several may be needed), a day number or date, whether it was seen
        alive, and "dead", "fledged", "censored" or empty. `fate` may be None.
    extra_days
        How much longer a censored chick is known to have lived.
    censor_at
        ``"midpoint"``, or ``"last_seen"`` to end a surviving chick's exposure at its last sighting.

    Returns
    -------
    DataFrame
        The columns that are constant within a chick, then `days`, `died`, `fate_recorded`, and
        `time` (days, plus `extra_days` if censored) for ``Surv(time, died)``.
    """
    table, ids = columns.as_table(visits), [chick] if isinstance(chick, str) else list(chick)
    choose("value of censor_at", censor_at, ("midpoint", "last_seen"))
    if not all(isinstance(x, int | float) and x >= 0 for x in (dead_before, extra_days)):
        raise ModelError("dead_before and extra_days are numbers of days, from 0 up.")
    columns.require(table, [day, present, *([fate] if fate else [])])
    codes, _ = columns.grouping(table, ids)
    days, seen = _days(table[day]), columns.events(table[present])
    for name, values in ((day, days), (present, seen)):
        columns.refuse(table, np.isnan(values), f"Column {name!r} is empty", "Fill it in.")
    recorded = np.full(len(table), np.nan)
    if fate:
        words = table[fate].astype("string").str.strip().str.casefold().replace("", pd.NA)
        recorded = words.map(_FATES).to_numpy(float, na_value=np.nan)
        strange = np.isnan(recorded) & words.notna().to_numpy()
        columns.refuse(
            table,
            strange,
            f"Column {fate!r} has an unknown fate",
            f"Use {listing(_FATES)}, or nothing.",
        )
    work = pd.DataFrame(
        {"chick": codes, "day": days, "fate": recorded, "alive": np.where(seen, days, np.nan)}
    )
    columns.refuse(
        table,
        work.duplicated(["chick", "day"]),
        "A chick is recorded twice on one day",
        "Keep one record.",
    )
    first, last = (work.groupby("chick")["alive"].transform(end) for end in ("min", "max"))
    columns.refuse(
        table, first.isna(), "A chick is never seen alive", "Remove it, or correct its id."
    )
    # A fate may be repeated on every row of a chick, as a merge leaves it.
    throughout = work["fate"].eq(1).groupby(codes).transform("all")
    throughout &= work.groupby("chick")["day"].transform("max") > last
    columns.refuse(
        table,
        (recorded == 1) & (days <= last) & ~throughout,
        "A chick is dead, yet seen alive then or later",
        "Correct one of the records.",
    )
    mixed = work.groupby("chick")["fate"].transform("nunique") > 1
    columns.refuse(
        table, mixed & ~np.isnan(recorded), "A chick has two different fates", "Keep one."
    )
    work = work.assign(before=work["day"].where(days < first), after=work["day"].where(days > last))
    each = work.groupby("chick").agg(
        first=("alive", "min"), last=("alive", "max"), before=("before", "max"),
        after=("after", "min"), fate=("fate", "max"),
    )  # fmt: skip
    start, end = each[["before", "first"]].mean(axis=1), each[["last", "after"]].mean(axis=1)
    died = each["fate"].fillna((each["after"].notna() & (end - start < dead_before)).astype(float))
    if censor_at == "last_seen":
        end = end.where(died == 1, each["last"])
    others = table.drop(columns=[day, present, *([fate] if fate else [])])
    constant = others.columns[(others.groupby(codes).nunique(dropna=False) == 1).all()]
    found = others[constant].iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)
    added = {
        "days": end - start,
        "died": died.astype(int),
        "fate_recorded": each["fate"].notna(),
        "time": end - start + extra_days * (1 - died),
    }
    return found.rename(columns={name: f"{name}_" for name in added}).assign(**added)
