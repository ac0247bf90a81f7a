"""Excel workbooks, as the same grid of text that a CSV file gives."""

import datetime
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from bayeshet import limits
from bayeshet.data import grids
from bayeshet.errors import DataError, DataWarning, listing, unknown, warn
from bayeshet.files import PathLike

_CELLS = 50_000_000


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    if abs(value) >= 1e15:  # Excel has already lost the later digits.
        return f"{value:.14e}"
    if value == int(value):
        padded = re.fullmatch(r"0{2,}", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    # A stored number is never in doubt, so it must not look like thousands.
    return repr(value) + "0" * bool(re.fullmatch(r"-?\d+\.\d{3}", repr(value)))


def _rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.iter_rows():
        if (cells := cells + len(row) + 1) > _CELLS:
            raise DataError(f"Sheet {sheet.title!r} has over {_CELLS:,} cells. Save it as CSV.")
        rows.append([_text(cell) for cell in row])
    return rows


def _choose(book: Any, sheet: str | int | None, path: PathLike) -> tuple[Any, list[list[str]]]:
    titles = [each.title for each in book.worksheets]
    if isinstance(sheet, int) and str(sheet) not in titles and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if sheet is not None:
        if str(sheet) not in titles:
            raise DataError(unknown("sheet", sheet, titles))
        return str(sheet), _rows(book[str(sheet)])
    used = [
        s.title
        for s in book.worksheets
        if any(c is not None for r in s.iter_rows(max_row=grids.HEAD, values_only=True) for c in r)
    ] or titles
    if len(used) > 1:
        warn(
            f"{path} has the sheets {listing(used)}; the first was read. Choose with sheet=.",
            DataWarning,
        )
    return used[0], _rows(book[used[0]])


def read(path: PathLike, sheet: str | int | None) -> pd.DataFrame:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
            raise DataError("The workbook unpacks to over the size limit. Save the sheet as CSV.")
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        title, rows = _choose(
            openpyxl.load_workbook(file, read_only=True, data_only=True), sheet, path
        )
        if any("" in row for row in rows):
            formulas = openpyxl.load_workbook(file, read_only=True)[title]
            formulas.reset_dimensions()
            empty = [
                c.coordinate
                for texts, row in zip(rows, formulas.iter_rows(), strict=False)
                for text, c in zip(texts, row, strict=False)
                if c.data_type == "f" and not text and '""' not in str(c.value)
            ]
            if empty:
                raise DataError(
                    f"The formulas in {listing(empty)} have no stored result. Open the workbook and save it."
                )
    return grids.from_rows(rows, list(range(1, len(rows) + 1)), ragged=True)
