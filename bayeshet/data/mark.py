"""Reading and writing the input files of Program MARK."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import columns, histories
from bayeshet.data.columns import Array
from bayeshet.data.mark_syntax import Source, parse
from bayeshet.data.text import read_text
from bayeshet.errors import DataError, listing
from bayeshet.files import PathLike, atomic

NEST = ["found", "last_alive", "last_checked", "fate", "freq"]
SUMMARY = ["at_risk", "dead"]

type Names = list[str] | None


def read_mark(
    path: PathLike, groups: Sequence[Any] | None = None, covariates: Sequence[str] | None = None
) -> pd.DataFrame:
    """Read a MARK ``.inp`` file of encounter histories, nests or known-fate totals.

    Parameters
    ----------
    path
        The file.
    groups, covariates
        Names of the count columns and of the covariates after them, in the file's order. Either
        fixes the number of the other. Neither is needed with one numeric column, or where the
        file has ``glabel`` statements or group headings.

    Returns
    -------
    pandas.DataFrame
        Histories: ``ch, freq, group`` and covariates, a row per record and group with a count
        other than zero; a negative `freq` means not released after the last capture.
        Nests: ``found, last_alive, last_checked, fate, freq, group`` and covariates.
        Known-fate totals: ``occasion, at_risk, dead, group``.
    """
    levels, names = _names("groups", groups), _names("covariates", covariates)
    if levels == []:
        levels = ["1"]  # No grouping still takes one column of counts.
    source = parse(str(path), read_text(path))
    reader = {"histories": _histories, "nestsurvival": _nests, "knownfate": _summary}[source.kind]
    return reader(source, levels, names)


def _names(argument: str, given: Any) -> Names:
    if given is None:
        return None
    if not isinstance(given, Iterable) or isinstance(given, set | frozenset):
        raise DataError(f'{argument}= takes a list of names, such as ["a", "b"], not {given!r}.')
    names = [given] if isinstance(given, str) else [columns.label(name) for name in given]
    if len(set(names)) < len(names) or "" in names:
        raise DataError(f"{argument}= has an empty or repeated name. Give each its own.")
    return names


def _refuse_swapped(source: Source, levels: Names) -> None:
    own = [source.labels[code] for code in sorted(source.labels)] or source.listed
    given, known = ([name.casefold() for name in names] for names in (levels or [], own))
    if given != known and sorted(given) == sorted(known):
        raise DataError(
            f"{source.name} lists its groups as {listing(own)}, and groups= has another order. "
            "Name them as the file does."
        )


def _levels(source: Source, count: int) -> list[str]:
    levels = [source.labels.get(code) or str(code + 1) for code in range(count)]
    if len(set(levels)) < count:
        raise DataError(f"{source.name} gives two groups one label. Name them with groups=.")
    return levels


def _check_counts(source: Source, counts: Array, what: str) -> None:
    source.refuse(
        (counts != np.round(counts)).any(axis=1),
        f"{what} must be whole numbers. Check the record, and that covariates= names every "
        "covariate.",
    )
    source.refuse(
        (np.abs(counts) > limits.ANIMALS).any(axis=1),
        f"{what} cannot be over {limits.ANIMALS}. Is a history split in two?",
    )


def _with_covariates(
    source: Source, table: dict[str, Any], names: Names, values: Array
) -> pd.DataFrame:
    width = values.shape[1]
    if names is None:
        names = [f"covariate{number + 1}" for number in range(width)]
    if len(names) != width:
        source.fail(
            source.records[0].line,
            f"records have {width} covariates, but covariates= names {len(names)}. Name each one.",
        )
    if taken := [name for name in names if name in table]:
        raise DataError(f"A covariate cannot be called {listing(taken)}. Choose another name.")
    if len(values) == 0:
        source.fail(source.records[0].line, "every count in the file is zero. Check groups=.")
    return pd.DataFrame(table | dict(zip(names, values.T, strict=True)))


def _histories(source: Source, levels: Names, names: Names) -> pd.DataFrame:
    _refuse_swapped(source, levels)
    found, values = source.histories(), source.numbers(skip=1)
    width, line = values.shape[1], source.records[0].line
    stated = levels is not None and names is not None
    if width == 0:
        source.fail(line, "a history needs a count after it, as in: 01101 1;")
    if levels is None:
        if names is None and width > 1 and not source.labels:
            source.fail(
                line,
                f"records have {width} numbers, and the file does not say which are groups and "
                'which are covariates. Name them in order, as in groups=["male", "female"], '
                'covariates=["mass"]; pass covariates=[] if all are groups.',
            )
        count = max(source.labels, default=0) + 1 if names is None else width - len(names)
        levels = _levels(source, max(count, 1))
    count = len(levels)
    if count + len(names or []) > width or (names is not None and count + len(names) < width):
        source.fail(
            line,
            f"records have {width} numbers, which is not {count} groups and {len(names or [])} "
            "covariates. Check groups= and covariates=.",
        )
    counts = values[:, :count]
    _check_counts(source, counts, "counts")
    if width > count and not stated:
        # A group left unnamed would otherwise lose its animals in silence.
        source.refuse(
            ~counts.any(axis=1) & (values[:, count] != 0) & (values[:, count] % 1 == 0).all(),
            f"this record has no animals in the first {count} columns. Is the next column a "
            "group too? Pass both groups= and covariates=.",
        )
    rows, codes = np.nonzero(counts)
    table = {
        "ch": [found[row] for row in rows],
        "freq": counts[rows, codes].astype(np.int64),
        "group": pd.Categorical.from_codes(codes, pd.Index(levels)),
    }
    return _with_covariates(source, table, names, values[rows, count:])


def _headed_groups(source: Source, levels: Names) -> pd.Categorical:
    _refuse_swapped(source, levels)
    codes = np.array([record.group for record in source.records])
    levels = levels or _levels(source, int(codes.max()) + 1)
    source.refuse(
        codes >= len(levels),
        f"this record is in a group beyond the {len(levels)} named by groups=. Name each one.",
    )
    return pd.Categorical.from_codes(codes, pd.Index(levels))


def _nests(source: Source, levels: Names, names: Names) -> pd.DataFrame:
    values = source.numbers(skip=0)
    if values.shape[1] < len(NEST):
        source.fail(source.records[0].line, f"a nest needs five numbers: {listing(NEST)}.")
    _check_counts(source, values[:, :5], "days, fates and counts")
    found, alive, checked, fate, freq = whole = values[:, :5].astype(np.int64).T
    source.refuse(
        (found > alive) | (alive > checked),
        "the days are out of order. Give found, last alive, then last checked.",
    )
    source.refuse((fate != 0) & (fate != 1), "the fate must be 0 (succeeded) or 1 (failed).")
    source.refuse(freq < 0, "the number of nests cannot be negative.")
    kept = freq > 0
    table = dict(zip(NEST, whole[:, kept], strict=True))
    table["group"] = _headed_groups(source, levels)[kept]
    return _with_covariates(source, table, names, values[kept, 5:])


def _summary(source: Source, levels: Names, names: Names) -> pd.DataFrame:
    values = source.numbers(skip=0)
    if values.shape[1] != 2 or names:
        source.fail(
            source.records[0].line,
            "known-fate totals have two numbers, at risk and dead, and no covariates.",
        )
    _check_counts(source, values, "counts")
    at_risk, dead = values.astype(np.int64).T
    source.refuse(
        (dead < 0) | (dead > at_risk),
        "deaths must lie between 0 and the number at risk, which comes first.",
    )
    table = pd.DataFrame(
        {"at_risk": at_risk, "dead": dead, "group": _headed_groups(source, levels)}
    )
    table.insert(0, "occasion", table.groupby("group", observed=True).cumcount() + 1)
    return table


def write_mark(table: pd.DataFrame, path: PathLike, *, overwrite: bool = False) -> None:
    """Write histories, nests or known-fate totals as a MARK ``.inp`` file.

    Parameters
    ----------
    table
        As `read_mark` returns it; `freq` and `group` are optional. Other columns are written as
        covariates, and must be numeric. A comment lists the groups and covariates in order.
    path
        The file, which is written whole or not at all.
    overwrite
        Whether an existing file may be replaced.
    """
    table = columns.as_table(table)
    codes, levels = _groups_of(table)
    if "ch" not in table and set(SUMMARY) <= set(table.columns):
        names, lines = [], _summary_lines(table, codes)
    else:
        nests = "ch" not in table and "found" in table
        own = NEST if nests else ["ch", "freq"]
        names = [name for name in table.columns if name not in (*own, "group")]
        counts = histories.frequencies(table).astype(np.int64)
        if nests:
            columns.require(table, NEST[:4])
            cells = _cells(table.assign(freq=counts), NEST + names)
            lines = _under_headings("Nest survival", cells, codes)
        else:
            lines = _history_lines(table, counts, codes, len(levels), names)
    note = f"Groups: {', '.join(levels)}. Covariates: {', '.join(map(str, names)) or 'none'}."
    note = " ".join(note.replace("*", " ").replace(";", ",").split())  # Keep it one comment.
    text = "\n".join([f"/* {note} */", *lines, ""])
    with atomic(path, overwrite) as temporary:
        temporary.write_text(text, encoding="utf-8", errors="replace", newline="\r\n")


def _groups_of(table: pd.DataFrame) -> tuple[Array, list[str]]:
    if "group" not in table:
        return np.zeros(len(table), dtype=int), ["1"]
    codes, levels = columns.grouping(table, ["group"])
    if isinstance(table["group"].dtype, pd.CategoricalDtype):  # An empty group keeps its column.
        group = table["group"].cat
        return group.codes.to_numpy(int), [columns.label(level) for level in group.categories]
    return codes, levels


def _cells(table: pd.DataFrame, names: list[Any]) -> list[list[str]]:
    values = np.empty((len(table), len(names)))
    for position, name in enumerate(names):
        if not columns.is_number(table[name]):
            raise DataError(
                f"Column {name!r} is not numeric, and MARK takes only numbers. Drop it, code it "
                "0/1, or call it 'group'."
            )
        values[:, position] = columns.numbers(table[name])
        columns.refuse(
            table,
            ~np.isfinite(values[:, position]),
            f"Column {name!r} is empty or infinite",
            "MARK allows no missing values.",
        )
    return [[repr(value).removesuffix(".0") for value in row] for row in values.tolist()]


def _history_lines(
    table: pd.DataFrame, counts: Array, codes: Array, groups: int, names: list[Any]
) -> list[str]:
    histories.digits(table)
    lines = []
    for history, count, code, cells in zip(
        table["ch"], counts, codes, _cells(table, names), strict=True
    ):
        spread = ["0"] * groups
        spread[code] = str(count)
        lines.append(" ".join([str(history).strip(), *spread, *cells]) + ";")
    return lines


def _summary_lines(table: pd.DataFrame, codes: Array) -> list[str]:
    if others := [name for name in table if name not in (*SUMMARY, "occasion", "group")]:
        raise DataError(f"Known-fate totals have no place for {listing(others)}. Drop it.")
    if "occasion" in table:
        expected = table.groupby(codes).cumcount().to_numpy() + 1
        columns.refuse(
            table,
            columns.numbers(table["occasion"]) != expected,
            "Column 'occasion' does not count 1, 2, 3 within its group",
            "Sort the rows, and fill gaps with 0 at risk.",
        )
    return _under_headings("Known fate", _cells(table, list(SUMMARY)), codes)


def _under_headings(heading: str, cells: list[list[str]], codes: Array) -> list[str]:
    lines = []
    for code in np.unique(codes):
        lines.append(f"{heading} group={code + 1};")
        lines += [" ".join(cells[row]) + ";" for row in np.flatnonzero(codes == code)]
    return lines
