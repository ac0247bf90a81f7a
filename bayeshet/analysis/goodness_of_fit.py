"""Contingency-table tests of the time-dependent Cormack-Jolly-Seber model.

Sparse tables are pooled and tested by the conventions of R2ucare, so that the figures agree.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeshet.data import columns, histories, sightings
from bayeshet.data.columns import Array
from bayeshet.errors import ModelError
from bayeshet.families.recapture import Recapture
from bayeshet.results import Results, results

LEAST_EXPECTED = 2
LEVEL = 0.05

# What a rejection points to, with a positive and with a negative signed statistic.
MEANINGS = {
    "3.SR": (
        "transients: newly marked animals are seen again less often",
        "newly marked animals are seen again more often",
    ),
    "3.Sm": ("new and old animals differ in when they are next seen",) * 2,
    "2.CT": (
        "trap dependence: trap-shyness",
        "trap dependence: trap-happiness, or unequal detection",
    ),
    "2.CL": ("lasting trap effects, or temporary emigration",) * 2,
    "overall": ("lack of fit: model what the components show, or allow for c-hat",) * 2,
}
SIGNED = ("3.SR", "2.CT")


def goodness_of_fit(data: Any, by: str | Sequence[str] | None = "group") -> Results:
    """Test whether marked animals share their survival and detection on each occasion.

    Parameters
    ----------
    data
        A table of histories, a recapture model, or its fit. Only the histories are used: the
        model tested is always ``phi(group * time) p(group * time)``.
    by
        Columns whose levels are tested apart; ``group`` if there is one. None pools all animals.

    Returns
    -------
    Results
        Rows (group, test) for 3.SR, 3.Sm, 2.CT, 2.CL and overall, with their sums under the group
        ``"all"``. Columns ``statistic, df, p_value, c_hat, signed, points_to``.
    """
    table = _table(data)
    if isinstance(by, str) and by == "group" and by not in table:
        by = None
    read, parts = histories.read(table), sightings.subsets(table, by)
    if "all" in parts and len(parts) > 1:
        raise ModelError("A group is called 'all', which names the totals here. Rename it.")
    sums, dotted = {}, False
    for level, rows in parts.items():
        seen = read.seen[rows]
        dots = seen == histories.NOT_SAMPLED
        sampled = (seen == 1).any(axis=0) | ~dots.any(axis=0)
        dotted |= bool((dots & sampled & (np.arange(len(sampled)) > read.first[rows, None])).any())
        events = sightings.releases(seen[:, sampled], read.counts[rows], read.released[rows])
        sums[level] = _sums(events, int(sampled.sum()))
    total = np.sum(list(sums.values()), axis=0)
    sums = {**sums, "all": total} if len(sums) > 1 else {"all": total}
    frame = pd.DataFrame(
        [
            _row(level, test, *values)
            for level, block in sums.items()
            for test, values in zip(MEANINGS, block, strict=True)
        ]
    ).set_index(["group", "test"])
    statistic, df, _ = total[-1]
    notes, warnings = ["The model tested lets survival and detection vary by time and group."], []
    if df:
        notes.append(
            f"c-hat = {statistic:.2f} / {df:.0f} = {statistic / df:.3f}. Use 1 if it is below 1; "
            "above about 3, change the model instead."
        )
    else:
        warnings.append("There are too few occasions or recaptures for any test.")
    if dotted:
        warnings.append(
            "Dots on occasions when others were seen count as not seen, which can mimic lack of "
            "fit. Use by= to separate animals that were sampled differently."
        )
    return results(frame, notes, warnings)


def _table(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame | dict):
        return columns.as_table(data)
    model = getattr(data, "model", data)
    if not isinstance(model, Recapture):
        raise ModelError(
            "goodness_of_fit() takes a table of capture histories, a Recapture model or its fit."
        )
    return columns.as_table(model._records)


def _row(level: str, test: str, statistic: float, df: float, roots: float) -> dict[str, Any]:
    p_value = special.chdtrc(df, statistic) if df else np.nan
    signed = roots / np.sqrt(df) if df and test in SIGNED else np.nan
    # The signed statistic finds a steady, small effect that the omnibus test misses.
    steady = 2 * special.ndtr(-abs(signed)) < LEVEL
    if not df:
        words = "too few data to test"
    elif steady or (p_value < LEVEL and test not in SIGNED):
        words = MEANINGS[test][int(signed < 0)]
    elif p_value < LEVEL:
        words = (
            "transients" if test == "3.SR" else "trap dependence"
        ) + " on some occasions, with no steady direction"
    else:
        words = "no sign of " + {"3.SR": "transients", "2.CT": "trap dependence"}.get(
            test, "lack of fit"
        )
    c_hat = statistic / df if df else np.nan
    return {
        "group": level,
        "test": test,
        "statistic": statistic,
        "df": int(df),
        "p_value": p_value,
        "c_hat": c_hat,
        "signed": signed,
        "points_to": words,
    }


def _sums(events: sightings.Releases, occasions: int) -> Array:
    """[test, (statistic, df, signed roots)], summed over occasions; the last test is overall."""
    sums = np.zeros((len(MEANINGS), 3))
    for occasion in np.unique(events.occasion):
        for test, cells in enumerate(_tables(events, occasion, occasions - occasion - 1)):
            sums[test] += _independence(_pooled(cells))
    sums[-1] = sums.sum(axis=0)
    return sums


def _tables(events: sightings.Releases, occasion: int, width: int) -> Iterator[Array]:
    """The tables of 3.SR, 3.Sm, 2.CT and 2.CL on an occasion with `width` more to come."""
    now, later = events.occasion == occasion, events.recapture > occasion

    def next_seen(chosen: Array) -> Array:
        waits = events.recapture[chosen & later] - occasion - 1
        return np.bincount(waits, events.counts[chosen & later], minlength=width)

    old, new = now & ~events.new, now & events.new
    by_age = np.array([next_seen(old), next_seen(new)])
    never = [events.counts[chosen & ~later].sum() for chosen in (old, new)]
    yield np.column_stack([by_age.sum(axis=1), never])
    yield by_age
    by_capture = np.array([next_seen(events.occasion < occasion), by_age.sum(axis=0)])
    yield np.column_stack([by_capture[:, 0], by_capture[:, 1:].sum(axis=1)])
    yield by_capture[:, 1:]


def _expected(cells: Array) -> Array:
    return np.outer(cells.sum(axis=1), cells.sum(axis=0)) / max(cells.sum(), 1)


def _pooled(cells: Array) -> Array:
    """Merge end columns, the latest first and then the thinner end, until none is sparse."""
    while cells.shape[1] > 2 and _expected(cells).min() < LEAST_EXPECTED:
        cells = np.column_stack([cells[:, :-2], cells[:, -2:].sum(axis=1)])
        if cells[:, 0].sum() < cells[:, -1].sum():
            cells = cells[:, ::-1]
    return cells


def _independence(cells: Array) -> tuple[float, int, float]:
    """Statistic, df and signed root. A table that is still sparse is 2 by 2, and tested exactly."""
    if cells.shape[1] < 2 or (expected := _expected(cells)).min() == 0:
        return 0.0, 0, 0.0
    if expected.min() < LEAST_EXPECTED:
        total, row, column = int(cells.sum()), int(cells[0].sum()), int(cells[:, 0].sum())
        possible = np.arange(max(0, row + column - total), min(row, column) + 1)
        chances = special.softmax(
            -sum(
                special.gammaln(cell + 1)
                for cell in (
                    possible,
                    row - possible,
                    column - possible,
                    total - row - column + possible,
                )
            )
        )
        observed = chances[int(cells[0, 0]) - possible[0]]
        p_value = chances[chances <= observed * (1 + 1e-7)].sum() / chances.sum()
        statistic = special.chdtri(1, max(p_value, np.finfo(float).tiny))
    else:
        statistic = ((cells - expected) ** 2 / expected).sum()
    return statistic, cells.shape[1] - 1, np.sign(cells[0, 0] - expected[0, 0]) * np.sqrt(statistic)
