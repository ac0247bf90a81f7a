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


def _text(cell: Any, decimal: str) -> str:
    value = cell.value
    if value is None or isinstance(value, str | bool):
        return "" if value is None else str(value)
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    if not isinstance(value, int | float):
        return str(value)
    if abs(value) >= 1e15:  # Excel has already lost the later digits.
        return f"{value:.15e}".replace(".", decimal)
    if value == int(value):
        padded = re.fullmatch(r"0{2,}", cell.number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    # A stored number is never in doubt, so it must not look like thousands.
    padding = "0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else ""
    return repr(value).replace(".", decimal) + padding


def _rows(sheet: Any, decimal: str) -> list[list[str]]:
    sheet.reset_dimensions()
    rows, cells = [], 0
    for row in sheet.iter_rows():
        if (cells := cells + len(row) + 1) > limits.SHEET_CELLS:
            most = limits.SHEET_CELLS
            raise DataError(f"Sheet {sheet.title!r} has over {most:,} cells. Save it as CSV.")
        rows.append([_text(cell, decimal) for cell in row])
    return rows


def _extent(sheet: Any) -> int:
    """0 for an empty sheet, 2 for one with a table, and 1 for notes or a single column."""
    sheet.reset_dimensions()
    top = sheet.iter_rows(max_row=grids.HEAD, values_only=True)
    filled = [sum(cell is not None for cell in row) for row in top]
    return 2 if sum(count > 1 for count in filled) > 1 else int(any(filled))


def _choose(book: Any, sheet: str | int | None, path: PathLike) -> str:
    titles = [each.title for each in book.worksheets]
    if isinstance(sheet, int) and str(sheet) not in titles and 0 <= sheet < len(titles):
        sheet = titles[sheet]
    if sheet is not None:
        if str(sheet) not in titles:
            raise DataError(unknown("sheet", sheet, titles))
        return str(sheet)
    extents = {title: _extent(book[title]) for title in titles}
    chosen = max(titles, key=extents.__getitem__)
    if len(used := [title for title in titles if extents[title]]) > 1:
        problem = f"{path} has the sheets {listing(used)}; {chosen!r} was read."
        warn(f"{problem} Choose with sheet=.", DataWarning)
    return chosen


def _refuse_uncalculated(sheet: Any, rows: list[list[str]]) -> None:
    """A formula that no spreadsheet has worked out would pass for a missing value."""
    sheet.reset_dimensions()
    empty = []
    for texts, row in zip(rows, sheet.iter_rows(), strict=False):
        for text, cell in zip(texts, row, strict=False):
            if cell.data_type == "f" and not text and '""' not in str(cell.value):
                empty.append(cell.coordinate)
    if empty:
        raise DataError(
            f"The formulas in {listing(empty)} have no stored result. "
            "Open the workbook and save it."
        )


def read(path: PathLike, sheet: str | int | None, decimal: str) -> pd.DataFrame:
    """Stored numbers are written with `decimal`, to agree with those that were typed as text."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.FILE_BYTES:
            raise DataError("The workbook unpacks to over the size limit. Save the sheet as CSV.")
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        title = _choose(book, sheet, path)
        rows = _rows(book[title], decimal)
        if any("" in row for row in rows):
            _refuse_uncalculated(openpyxl.load_workbook(file, read_only=True)[title], rows)
    return grids.from_rows(rows, list(range(1, len(rows) + 1)), ragged=True)
