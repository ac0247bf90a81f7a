"""From a grid of text cells to named columns: finding the header, and dropping what is empty."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import DataError, listing

ROW_NAMES = "(row names)"
# How many rows from the top are examined for the header.
HEAD = 200
_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
_NEUTRAL = ("", "NA", "N/A", "#N/A", ".")
_TOTALS = ("total", "totals", "sum", "mean", "average", "grand total", "summe", "gesamt")
_BELOW_TOTALS = ("sd", "se", "sem", "std", "stdev", "var", "median", "min", "max", "n", "count")


def clean(text: str) -> str:
    return unicodedata.normalize("NFC", text).strip(" \t\n\u00a0\u202f\u200b\ufeff\u3000")


def column_name(text: str) -> str:
    """With single spaces, and without our own guard against formulas or the [] of BUGS."""
    return re.sub(r"^'(?=[=+@-])|\[\]$", "", " ".join(clean(text).split()))


def _has_number(row: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(cell.strip()) for cell in row)


def header_row(rows: Sequence[Sequence[str]]) -> int:
    """The first row that names most columns; those above it are a title."""
    counts = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(counts):
        raise DataError("The file holds no table. Check that the export finished.")
    width = int(np.quantile([count for count in counts if count], 0.8, method="higher"))
    candidates = [k for k, count in enumerate(counts) if count]
    for k, following in zip(candidates, [*candidates[1:], candidates[-1]], strict=True):
        # R gives its column of row names an empty name, or no cell at all.
        unnamed = not rows[k][0].strip() or 1 < len(rows[k]) < width
        if counts[k] * 2 <= width and not (unnamed and counts[k] == width - 1):
            continue
        fuller_words = counts[following] > counts[k] and not _has_number(rows[following])
        if not (fuller_words and any(map(_has_number, rows[following + 1 :]))):
            return k
    return candidates[0]


def _blank_rows(table: pd.DataFrame) -> np.ndarray:
    """Positions; each column is examined only where those before it were empty."""
    first = table.iloc[:, 0]
    blank = np.flatnonzero((first == "") | first.str.isspace())
    for name in table.columns[1:]:
        blank = blank[(table[name].iloc[blank].str.strip() == "").to_numpy()]
    return blank


def named(header: Sequence[str], body: list[Any], lines: Any) -> pd.DataFrame:
    """Columns of text under their names, indexed by line. R's row names go under ROW_NAMES."""
    names = [column_name(name) for name in header]
    index = pd.Index(lines, name="line")
    found: dict[str, pd.Series] = {}
    given = [name for name in names if name]
    if len(given) > 1 and all(_NUMBER.fullmatch(name) for name in given) and names[0]:
        raise DataError(
            f"The first row holds numbers ({listing(given)}). Add a row of column names."
        )
    if twice := [name for name, count in Counter(given).items() if count > 1]:
        raise DataError(f"Column {listing(map(repr, twice))} appears twice. Rename one.")
    for position, (name, cells) in enumerate(zip(names, body, strict=True)):
        column = pd.Series(cells, dtype="str").set_axis(index)
        if name or (column.str.strip() != "").any():
            found[name or (f"column {position + 1}" if found else ROW_NAMES)] = column
    table = pd.DataFrame(found, copy=False)
    blank = _blank_rows(table)
    table = table.drop(index=index[blank]) if len(blank) else table
    if len(table) == 0:
        raise DataError("The table has a header but no rows. Check the export.")
    _refuse_other_rows(table)
    return table


def _refuse_other_rows(table: pd.DataFrame) -> None:
    """A row of units or of totals would otherwise pass for data."""
    head = [[clean(cell) for cell in table[name].iloc[:30]] for name in table.columns]
    numeric = [
        c for c in head if any(c[1:]) and all(x in _NEUTRAL or _NUMBER.fullmatch(x) for x in c[1:])
    ]
    words = [c[0] for c in numeric if c[0] not in _NEUTRAL]
    if len(words) > 1 and len(table) > 3 and not any(_NUMBER.fullmatch(word) for word in words):
        raise DataError(
            f"Line {table.index[0]} has words ({listing(words)}) above columns of numbers, like a "
            "row of units or a second header. Keep a single header row."
        )
    for line, cell in table.iloc[:-8:-1, 0].items():
        label = clean(cell)
        word = label.casefold().rstrip(":")
        if word not in _TOTALS + _BELOW_TOTALS or (table.iloc[:, 0] == cell).sum() > 1:
            break
        if word in _TOTALS:
            raise DataError(
                f"Line {line} looks like a row of totals ({label!r}). Remove it, and any below."
            )


def from_rows(rows: list[list[str]], lines: list[int], ragged: bool = False) -> pd.DataFrame:
    """With `ragged`, short rows are normal, as in a workbook."""
    at = header_row(rows[:HEAD])
    header = list(rows[at])
    kept = [k for k in range(at + 1, len(rows)) if any(cell.strip() for cell in rows[k])]
    if kept and [cell.strip() for cell in rows[kept[-1]]] == ["END"]:  # BUGS's rectangular format
        kept.pop()
    one_more = all(len(rows[k]) == len(header) + 1 and rows[k][-1].strip() for k in kept)
    if kept and one_more and not ragged and len({rows[k][0] for k in kept}) == len(kept):
        header.insert(0, "")  # R's row names
    if ragged:
        header += [""] * (max(map(len, rows)) - len(header))
    needed = max(k for k, name in enumerate(header) if name.strip()) + 1
    for k in kept:
        short = len(rows[k]) < needed and not ragged
        if short or any(cell.strip() for cell in rows[k][len(header) :]):
            raise DataError(
                f"Line {lines[k]} has {len(rows[k])} cells, but the header has {len(header)}. "
                "Look for a stray separator, an unquoted comma, a note below the table, or a "
                "cut-off file."
            )
    body = [[rows[k][j] if j < len(rows[k]) else "" for k in kept] for j in range(len(header))]
    return named(header, body, [lines[k] for k in kept])
