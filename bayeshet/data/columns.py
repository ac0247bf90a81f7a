"""Checks on the columns of a table, with errors that name the column, the rows and a remedy."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import DataError, DataWarning, choose, listing, unknown, warn

type Array = np.ndarray

YES = frozenset({"1", "1.0", "yes", "y", "true", "t"})
NO = frozenset({"0", "0.0", "no", "n", "false", "f"})
# What a word processor makes of quotes and hyphens.
_PUNCTUATION = str.maketrans("‘’“”–—", "''\"\"--")


def as_table(table: Any) -> pd.DataFrame:
    """A private copy, so that later edits by the user cannot reach a model."""
    if isinstance(table, dict):
        table = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"Expected a table first, not {type(table).__name__}. Read a file with read_table()."
        )
    if table.columns.has_duplicates:
        twice = table.columns[table.columns.duplicated()]
        raise DataError(f"Column {listing(twice)} appears twice. Rename one.")
    if len(table) == 0:
        raise DataError("The table has no rows.")
    return pd.DataFrame(table).copy()


def rows(index: pd.Index, chosen: Any) -> str:
    """Name the first chosen rows by their labels."""
    labels = index[np.asarray(chosen, dtype=bool)].unique()
    word = "line" if index.name == "line" else "row"
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return f"{word}{'s' * (len(labels) > 1)} {listing(labels[:5])}{more}"


def refuse(table: Any, bad: Any, problem: str, remedy: str) -> None:
    """Raise if any row is bad."""
    if np.any(bad):
        raise DataError(f"{problem} in {rows(table.index, bad)}. {remedy}")


def require(table: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(name, str) or name not in table.columns:
            raise DataError(unknown("column", name, table.columns))


def complete(
    table: pd.DataFrame, needed: dict[str, Any], missing: str
) -> tuple[pd.DataFrame, list[str]]:
    """Refuse or drop rows with gaps; `needed` maps a column to the rows that need it, or True.

    Returns the table and a note of what was dropped.
    """
    choose("value of missing", missing, ("error", "drop"))
    require(table, needed)
    gaps = {name: table[name].isna().to_numpy() & where for name, where in needed.items()}
    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    if not gaps:
        return table, []
    if missing == "error":
        name, gap = next(iter(gaps.items()))
        remedy = 'Fill it in, or pass missing="drop" to leave such rows out.'
        refuse(table, gap, f"Column {name!r} is empty", remedy)
    dropped = np.any(list(gaps.values()), axis=0)
    if dropped.all():
        raise DataError(f"Every row lacks one of: {listing(gaps)}. Check those columns.")
    note = (
        f"Dropped {dropped.sum()} of {len(table)} rows with an empty {listing(gaps)} "
        f"({rows(table.index, dropped)})."
    )
    warn(note, DataWarning)
    return table[~dropped], [note]


def is_number(column: Any) -> bool:
    return pd.api.types.is_numeric_dtype(column.dtype)


def numbers(column: pd.Series) -> Array:
    """A column as floats, with NaN for gaps."""
    if is_number(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise DataError(
            f"Column {column.name!r} holds dates, where a number is needed. "
            "Convert it to days since a start of your choice."
        )
    values = pd.to_numeric(column.astype(object), errors="coerce")
    bad = (values.isna() & column.notna()).to_numpy()
    if bad.any():
        problem = f"Column {column.name!r} must be numeric, but has {column[bad].iloc[0]!r}"
        refuse(column, bad, problem, "Correct it, or leave the cell empty.")
    return values.to_numpy(dtype=float, na_value=np.nan)


def events(column: pd.Series) -> Array:
    """A yes/no column as 1, 0 and NaN."""
    if is_number(column):
        values = numbers(column)
        bad = ~np.isnan(values) & (values != 0) & (values != 1)
    else:
        words = column.astype(object).map(lambda cell: str(cell).strip().casefold())
        values = np.where(words.isin(YES), 1.0, np.where(words.isin(NO), 0.0, np.nan))
        bad = np.isnan(values) & column.notna().to_numpy()
    if bad.any():
        problem = f"Column {column.name!r} must be yes or no, but has {column[bad].iloc[0]}"
        refuse(column, bad, problem, "Code it 1/0, yes/no or TRUE/FALSE.")
    return values


def label(value: Any) -> str:
    """A level as text; 4, 4.0 and "4" are the same level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def _natural(text: str) -> tuple[str, float, str]:
    """Order "<=3", "4", "10", ">=11" and "site2", "site10" by their numbers."""
    match = re.match(r"(.*?)((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)", text)
    if match is None:
        return text.casefold(), -np.inf, text
    return match[1].strip("<>=≤≥ ").casefold(), float(match[2]), text


def factorize(column: Any) -> tuple[Array, list[str]]:
    """Codes (-1 for gaps) and the levels that occur; a categorical column keeps its order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array if isinstance(column, pd.Series) else column
        codes, names = values.codes, [label(level) for level in values.categories]
        used = np.bincount(codes.astype(np.intp) + 1, minlength=len(names) + 1)[1:]
        levels = [name for name, count in zip(names, used, strict=True) if count]
    else:
        codes, found = pd.factorize(column, sort=is_number(column))
        names = levels = [label(level) for level in found]
        if not is_number(column):
            levels = sorted(names, key=_natural)
    position = {name: code for code, name in enumerate(dict.fromkeys(levels))}
    recode = np.array([*(position.get(name, -1) for name in names), -1], dtype=np.int32)
    return recode[codes], list(position)


def refuse_case_twins(name: str, levels: Sequence[str], codes: Array, index: pd.Index) -> None:
    """Levels such as Male and male are nearly always one level typed two ways."""
    seen: dict[str, int] = {}
    for code, level in enumerate(levels):
        plain = unicodedata.normalize("NFKC", level).translate(_PUNCTUATION)
        twin = seen.setdefault(" ".join(plain.casefold().split()).rstrip("."), code)
        if twin != code:
            rarer = min(twin, code, key=lambda c: int((codes == c).sum()))
            raise DataError(
                f"Column {name!r} has levels {levels[twin]!r} and {level!r}, which differ only in "
                f"case, spaces or punctuation; {levels[rarer]!r} is in "
                f"{rows(index, codes == rarer)}. Spell them alike, or declare the column a "
                '"category" with types= to keep both.'
            )


def combine(codes: Sequence[Array]) -> tuple[Array, Array]:
    """Number the distinct combinations of codes, in order; also the first row of each."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for part in codes:
        size = int(part.max()) + 2
        if int(joint.max()) > 2**62 // size:
            joint = np.unique(joint, return_inverse=True)[1]
        joint = joint * size + (part + 1)
    _, first, inverse = np.unique(joint, return_index=True, return_inverse=True)
    return inverse.astype(np.int32), first


def nested(inner: Array, outer: Array) -> bool:
    """Whether each inner level lies within one outer level."""
    owner = np.zeros(inner.max() + 1, int)
    owner[inner] = outer
    return bool((owner[inner] == outer).all())


def grouping(table: pd.DataFrame, names: Sequence[str]) -> tuple[Array, list[str]]:
    """Codes and labels of the combinations of some columns, such as year:island:nest."""
    require(table, names)
    for name in names:
        refuse(table, table[name].isna(), f"Column {name!r} is empty", "Fill it in.")
    parts = [factorize(table[name]) for name in names]
    if len(parts) == 1:
        return parts[0]
    codes, first = combine([part[0] for part in parts])
    return codes, [":".join(levels[part[row]] for part, levels in parts) for row in first]
