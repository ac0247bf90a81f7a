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


def _rows(text: str, separator: str, most: int | None = None) -> tuple[list[list[str]], list[int]]:
    """The cells of each row, and the line on which it starts."""
    if separator in (" ", ""):
        lines = text.split("\n")[:most]
        if separator:
            rows = [
                [plain or quoted.replace('""', '"') for quoted, plain in _WORD.findall(x)]
                for x in lines
            ]
        else:
            rows = [
                [re.sub(r'^"(.*)"$', lambda m: m[1].replace('""', '"'), x.strip())] for x in lines
            ]
        return rows, list(range(1, len(rows) + 1))
    reader, rows, starts = (
        csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True),
        [],
        [1],
    )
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


def _separator(head: str) -> str:
    """The sign that splits the most rows alike, header included; "" for a single column."""
    best = (0.0, "")
    for separator in ("\t", ";", ",", "|", " "):
        rows = [row for row in _rows(head, separator, grids.HEAD)[0] if any(map(str.strip, row))]
        widths = Counter(map(len, rows))
        width = max(widths, key=lambda w: (widths[w], w), default=1)
        share = sum(
            len(row) in (width, width - (k == 0)) and len(row) > 1 for k, row in enumerate(rows)
        ) / max(len(rows), 1)
        decimals = (
            separator == ","
            and len(rows[0] if rows else "") == 1
            and all(re.fullmatch(r"-?\d+(,\d+)?|NA", ",".join(r)) for r in rows[1:])
        )
        # Spaces also occur inside names and levels, so they count only as a last resort.
        if (
            width > 1
            and not decimals
            and share > best[0] + 1e-9
            and (separator != " " or (best[0] < 0.3 and share > 0.5))
        ):
            best = (share, separator)
    return best[1]


def _large(raw: bytes, head: str, separator: str) -> pd.DataFrame | None:
    """By Arrow's parser. None for anything irregular, which is left to the careful one."""
    import pyarrow as pa
    from pyarrow import csv as arrow

    rows, starts = _rows(head, separator, grids.HEAD)
    at = grids.header_row(rows)
    if separator in (" ", "") or at + 1 >= len(rows) or f'{separator} "' in head:
        return None
    names, end = [str(k) for k in range(len(rows[at]))], len(raw)
    while raw[end - 1] in b"\n ":
        end -= 1
    try:
        table = arrow.read_csv(
            pa.BufferReader(memoryview(raw)[:end]),
            arrow.ReadOptions(skip_rows=starts[at + 1] - 1, column_names=names),
            arrow.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False
            ),
        )
    except pa.ArrowInvalid:
        return None
    lines = pd.RangeIndex(starts[at + 1], starts[at + 1] + len(table))
    if b'"' in raw and raw.count(b"\n", 0, end) + 2 != lines.stop:
        return None
    return grids.named(rows[at], [pd.array(column, dtype="str") for column in table.columns], lines)


def parse(raw: bytes) -> tuple[pd.DataFrame, str]:
    """Columns of text, and the separator that was found."""
    declared = re.match(rb'"?sep=([^\n])"?[,;\t]*\n', raw)
    raw = raw[declared.end() - 1 :] if declared else raw
    head = raw[:_LARGE].decode(errors="ignore")
    head = head[: head.rfind("\n") + 1] if len(raw) > _LARGE else head
    separator = (
        declared[1].decode(errors="replace")
        if declared and declared[1] in b",;\t|"
        else _separator(head)
    )
    table = _large(raw, head, separator) if len(raw) > _LARGE and head else None
    return grids.from_rows(*_rows(raw.decode(), separator)) if table is None else table, separator
