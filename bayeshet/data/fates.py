"""Known fates and nest checks, read into the one form they share: who was at risk when."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import columns, histories
from bayeshet.data.columns import Array
from bayeshet.errors import DataError


@dataclass
class Fates:
    """`survived` and `fatal` are [record, interval]; a record died within its fatal intervals."""

    survived: Array
    fatal: Array
    counts: Array

    @property
    def at_risk(self) -> Array:
        return self.survived | self.fatal

    @property
    def first(self) -> Array:
        return self.at_risk.argmax(axis=1)

    @property
    def last(self) -> Array:
        return self.survived.shape[1] - 1 - self.at_risk[:, ::-1].argmax(axis=1)

    @property
    def died(self) -> Array:
        return self.fatal.any(axis=1)


def _counts(table: pd.DataFrame) -> Array:
    counts = histories.frequencies(table)
    columns.refuse(
        table, counts < 0, "Column 'freq' is negative", "End a history with 00 to censor it."
    )
    return counts


def _whole(table: pd.DataFrame, name: str, least: int, most: int) -> Array:
    columns.require(table, [name])
    values = columns.numbers(table[name])
    bad = ~((values >= least) & (values <= most) & (values == np.round(values)))
    columns.refuse(
        table, bad, f"Column {name!r} is not a whole number from {least} to {most}", "Correct it."
    )
    return values.astype(np.int64)


def _refuse_oversized(records: int, steps: int) -> None:
    if records * steps > limits.DESIGN_ENTRIES:
        raise DataError(
            f"{records} records over {steps} intervals are too many. Use longer intervals."
        )


def is_summary(table: pd.DataFrame) -> bool:
    return {"at_risk", "dead"} <= set(table.columns)


def doubtful_order(table: pd.DataFrame) -> str:
    """A message if the rows of a summary may not be one occasion after another."""
    if "occasion" in table.columns:
        return ""
    within = table.groupby(table["group"] if "group" in table else np.zeros(len(table)))
    for name in table.columns.difference(["at_risk", "dead", "group"]):
        levels = within[name].nunique()
        if ((levels > 1) & (2 * levels <= within.size())).any():
            return (
                f"The rows were taken as successive occasions, though {name!r} repeats. If several "
                "rows belong to one occasion, say which in a column 'occasion'."
            )
    return ""


def from_summary(table: pd.DataFrame) -> pd.DataFrame:
    """Numbers at risk and dead per occasion, as one-interval histories of survivors and deaths."""
    if "occasion" not in table.columns:
        by = table["group"] if "group" in table.columns else np.zeros(len(table))
        table = table.assign(occasion=table.groupby(by, observed=True).cumcount() + 1)
    occasion = _whole(table, "occasion", 1, limits.OCCASIONS)
    at_risk, dead = (_whole(table, name, 0, limits.ANIMALS) for name in ("at_risk", "dead"))
    columns.refuse(table, dead > at_risk, "More are dead than were at risk", "Check both columns.")
    steps = int(occasion.max())
    _refuse_oversized(len(table), steps)
    return pd.concat(
        table.assign(ch=["00" * (t - 1) + pair + "00" * (steps - t) for t in occasion], freq=counts)
        for pair, counts in (("10", at_risk - dead), ("11", dead))
    )


def from_pairs(table: pd.DataFrame) -> Fates:
    """MARK's live-dead pairs: 10 survived, 11 died, 00 not watched."""
    signs = histories.digits(table)
    if signs.shape[1] % 2:
        raise DataError(
            f"Known-fate histories hold a live-dead pair per interval, but 'ch' has "
            f"{signs.shape[1]} characters. For live recaptures, use Recapture."
        )
    watched, dead = signs[:, 0::2] == 1, signs[:, 1::2] == 1
    remedy = "Write 11 for a death while watched; dead recoveries are not supported."
    if (unwatched := dead & ~watched).any():
        row, step = np.argwhere(unwatched)[0]
        history = table["ch"].iloc[row][:40]
        problem = f"History {history!r} has the pair 01 in interval {step + 1}; such pairs are"
        columns.refuse(table, unwatched.any(axis=1), problem, remedy)
    after = (dead.cumsum(axis=1) - dead > 0) & watched
    columns.refuse(
        table, after.any(axis=1), "An animal is watched after its death", "Follow 11 only with 00."
    )
    columns.refuse(table, ~watched.any(axis=1), "An animal is never watched", "Remove the record.")
    return Fates(watched & ~dead, dead, _counts(table))


def from_nests(
    table: pd.DataFrame, found: str, last_alive: str, last_checked: str, fate: str
) -> Fates:
    """Days count from 1; interval t runs from day t to day t + 1."""
    first, alive, checked = (
        _whole(table, n, 1, limits.OCCASIONS)[:, None] for n in (found, last_alive, last_checked)
    )
    columns.require(table, [fate])
    failed = columns.events(table[fate])[:, None]
    for bad, problem, remedy in (
        (np.isnan(failed), f"Column {fate!r} is empty", "Use 1 for a failure; otherwise 0."),
        (alive < first, f"{last_alive!r} comes before {found!r}", "Check both days."),
        (checked < alive, f"{last_checked!r} comes before {last_alive!r}", "Check both days."),
        (
            (failed == 1) & (checked == alive),
            "A failed nest was alive at its last check",
            f"{fate!r} is 1 for failure; check it and the days.",
        ),
        (
            (failed == 0) & (checked > alive),
            "A surviving nest was checked after it was last alive",
            "Set both days to the last one on which it was known to be alive.",
        ),
    ):
        columns.refuse(table, bad[:, 0], problem, remedy)
    _refuse_oversized(len(table), int(checked.max()))
    day = np.arange(1, max(int(checked.max()), 2))
    return Fates((first <= day) & (day < alive), (alive <= day) & (day < checked), _counts(table))
