"""Text tables, whatever separates their cells."""

import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from bayeshet.data import grids
from bayeshet.errors import DataError

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
# Below this size, Python's own parser is quick enough, and knows every line number.
_LARGE = 200_000


def _words(line: str) -> list[str]:
    return [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(line)]


def _single(line: str) -> list[str]:
    return [re.sub(r'^"(.*)"$', lambda match: match[1].replace('""', '"'), line.strip())]


def _rows(text: str, separator: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """The cells of each row, and the line on which it starts."""
    rows: list[list[str]] = []
    if separator in (" ", ""):
        rows += map(_words if separator else _single, text.split("\n")[:most])
        return rows, list(range(1, len(rows) + 1))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    starts = [1]
    try:
        for row in itertools.islice(reader, most):
            # An unclosed quote swallows the rows below it.
            if reader.line_num > starts[-1] and most is None and _swallowed(row, separator, rows):
                raise csv.Error
            rows.append(row)
            starts.append(reader.line_num + 1)
    except csv.Error:
        if most is None:
            raise DataError(
                f"Line {starts[-1]} opens a quote that does not close there. Remove or close it."
            ) from None
    return rows, starts[:-1]


def _swallowed(row: list[str], separator: str, above: list[list[str]]) -> bool:
    width = len(above[-1]) if above else 0
    return width > 1 and any(
        line.count(separator) >= width - 1 for cell in row for line in cell.split("\n")[1:]
    )


def _agreement(rows: list[list[str]]) -> float:
    """The share of rows with the usual number of cells. R's header may be one short."""
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda size: (widths[size], size), default=1)
    if width == 1:
        return 0.0
    return (widths[width] + (len(rows[0]) == width - 1 > 1)) / len(rows)


def _decimal_commas(rows: list[list[str]]) -> bool:
    """Whether rows split at commas are really one column of numbers."""
    numbers = all(re.fullmatch(r"-?\d+(,\d+)?|NA", ",".join(row)) for row in rows[1:])
    return bool(rows) and len(rows[0]) == 1 and numbers


def _separator(head: str) -> str:
    """The sign that splits the most rows alike, header included; "" for a single column."""
    best, chosen = 0.0, ""
    for separator in ("\t", ";", ",", "|", " "):
        rows = [row for row in _rows(head, separator, grids.HEAD)[0] if any(map(str.strip, row))]
        share = _agreement(rows)
        if separator == "," and _decimal_commas(rows):
            continue
        # Spaces also occur inside names and levels, so they count only as a last resort.
        if separator == " " and (best >= 0.3 or share <= 0.5):
            continue
        if share > best:
            best, chosen = share, separator
    return chosen


def _large(raw: bytes, head: str, separator: str) -> pd.DataFrame | None:
    """By Arrow's parser. None for anything irregular, which is left to the careful one."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    rows, starts = _rows(head, separator, grids.HEAD)
    at = grids.header_row(rows)
    quoted = b'"' in raw
    # Arrow takes a quote after a space for part of the cell.
    padded = quoted and f'{separator} "'.encode() in raw
    if separator in (" ", "") or at + 1 >= len(rows) or padded:
        return None
    names, end = [str(k) for k in range(len(rows[at]))], len(raw)
    while raw[end - 1] in b"\n ":
        end -= 1
    try:
        table = arrow.read_csv(
            pa.BufferReader(memoryview(raw)[:end]),
            arrow.ReadOptions(skip_rows=starts[at + 1] - 1, column_names=names, block_size=2**18),
            arrow.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = pd.RangeIndex(starts[at + 1], starts[at + 1] + len(table))
    if quoted and raw.count(b"\n", 0, end) + 2 != lines.stop:
        return None
    return grids.named(rows[at], [pd.array(column, dtype="str") for column in table.columns], lines)


def parse(raw: bytes) -> tuple[pd.DataFrame, str]:
    """Columns of text, and the separator that was found."""
    declared = re.match(rb'"?sep=([,;\t|])"?[,;\t]*\n', raw)
    raw = raw[declared.end() - 1 :] if declared else raw
    head = raw[:_LARGE].decode(errors="ignore")
    head = head[: head.rfind("\n") + 1] if len(raw) > _LARGE else head
    separator = declared[1].decode() if declared else _separator(head)
    table = _large(raw, head, separator) if len(raw) > _LARGE and head else None
    if table is None:
        table = grids.from_rows(*_rows(raw.decode(), separator))
    return table, separator
