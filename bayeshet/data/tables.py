"""One reader for field tables, in every format we take."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import bugs, cells, columns, delimited, grids, mark, r_files, text, workbooks
from bayeshet.errors import BayeshetError, DataError, choose
from bayeshet.files import PathLike

_OTHER_BOOKS = (".xls", ".xlsb", ".ods", ".numbers")
_ALIASES: dict[Any, str] = {
    str: "text", "str": "text", "string": "text", "factor": "category", float: "number",
    int: "number", "float": "number", "int": "number", "numeric": "number", "bool": "event",
}  # fmt: skip


def _parquet(path: PathLike) -> pd.DataFrame:
    from pyarrow import parquet

    about = parquet.read_metadata(path)
    if about.num_rows * about.num_columns > limits.STORED_VALUES:
        raise DataError(f"It holds over {limits.STORED_VALUES:,} cells. Save a smaller table.")
    table = parquet.read_table(path).to_pandas()
    return table.reset_index() if any(table.index.names) else table


def _retyped(column: pd.Series, kind: str | None, habits: cells.Habits) -> Any:
    labels = column.astype(object).map(columns.label, na_action="ignore").astype("str").fillna("")
    if columns.is_number(column):
        habits = cells.Habits(decimal=".")
    # Digits that were stored as text stay text, unless they spell dates.
    digits = labels.str.fullmatch(r"[-+.\deE]*").all()
    dated = labels.str.contains(r"\d-\d|\d\.\d+\.\d").any()
    if kind is None and digits and not dated:
        kind = "text"
    return cells.Column(labels, habits).read(kind)


def _tidy_factor(column: pd.Series, check: bool) -> pd.Categorical:
    """With its levels in their order, but trimmed and checked as the cells of a text file are."""
    given = [grids.clean(x) if isinstance(x, str) else x for x in column.cat.categories]
    levels = [level for level in dict.fromkeys(given) if level not in cells.MISSING]
    codes = np.append(pd.Index(levels).get_indexer(given), -1)[column.cat.codes]
    found = pd.Categorical.from_codes(codes, levels, column.cat.ordered)
    if check:
        codes, used = columns.factorize(found)
        cells.check_levels(str(column.name), used, codes, column.index)
    return found


def _stored(table: pd.DataFrame, types: dict[str, str], habits: cells.Habits) -> pd.DataFrame:
    """A table whose columns already have types, brought to the ones that text files get."""
    table = columns.as_table(table.rename(columns=lambda name: grids.column_name(str(name))))
    columns.require(table, types)
    if pd.Series(table.index.astype(str)).str.fullmatch(r"\d+").all():
        table = table.reset_index(drop=True)
    for name, column in table.items():
        kind = types.get(str(name))
        if column.dtype == object and pd.api.types.infer_dtype(column) == "decimal":
            column = column.astype(float)
        if kind is None and columns.is_number(column):
            whole = column.dtype.kind in "biu" and not column.isna().any()
            table[name] = column.to_numpy(np.int64) if whole else columns.numbers(column)
        elif kind in (None, "category") and isinstance(column.dtype, pd.CategoricalDtype):
            table[name] = _tidy_factor(column, check=kind is None)
        elif kind is not None or column.dtype.kind not in "mM":
            table[name] = _retyped(column, kind, habits)
    return table


def _typed(table: pd.DataFrame, types: dict[str, str], habits: cells.Habits) -> pd.DataFrame:
    """A table of text. R's row names become the index, unless they only count the rows."""
    columns.require(table, types)
    names = table.pop(grids.ROW_NAMES).str.strip() if grids.ROW_NAMES in table.columns else None
    table = cells.typed(table, types, habits)
    if names is not None and not names.is_unique:
        table.insert(0, "column 1", cells.Column(names, habits).read(None))
    elif names is not None and not names.str.fullmatch(r"0|[1-9]\d*").all():
        table.index = pd.Index(names.to_numpy())
    return table


def _read(
    path: PathLike, types: dict[str, str], habits: cells.Habits, given: dict[str, Any]
) -> pd.DataFrame:
    suffix = Path(path).suffix.casefold()
    if suffix in _OTHER_BOOKS:
        raise DataError(f"We do not read {suffix} workbooks. Save it as .xlsx or CSV.")
    if suffix == ".inp":
        table = mark.read_mark(path, given["groups"], given["covariates"])
        return _stored(table, types, cells.Habits()) if types else table
    if suffix in (".rds", ".rda", ".rdata"):
        return _stored(r_files.read(text.read_bytes(path), given["name"]), types, habits)
    if suffix in (".parquet", ".pq"):
        return _stored(_parquet(path), types, habits)
    if suffix in (".xlsx", ".xlsm"):
        return _typed(workbooks.read(path, given["sheet"], habits.decimal or "."), types, habits)
    raw = text.read_utf8(path, given["encoding"])
    if bugs.LOOKS_LIKE.match(raw):
        return _stored(bugs.as_table(bugs.parse(raw.decode()), given["name"]), types, habits)
    table, habits.separator = delimited.parse(raw)
    return _typed(table, types, habits)


def _declared(types: Mapping[str, str] | None) -> dict[str, str]:
    if types is not None and not isinstance(types, Mapping):
        raise DataError('types maps columns to types, as in types={"afr": "category"}.')
    declared = {}
    for column, kind in (types or {}).items():
        kind = _ALIASES.get(kind, kind) if isinstance(kind, str | type) else kind
        choose("type", kind, cells.TYPES)
        declared[grids.column_name(str(column))] = kind
    return declared


def read_lines(
    path: PathLike,
    types: Mapping[str, str] | None = None,
    *,
    sheet: str | int | None = None,
    name: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    groups: Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
) -> pd.DataFrame:
    """`read_table`, with the file's own line numbers as the index where it has any."""
    declared = _declared(types)
    choose("decimal mark", decimal, (None, ".", ","))
    text.check_file(path)
    given = dict(sheet=sheet, name=name, encoding=encoding, groups=groups, covariates=covariates)
    try:
        return _read(path, declared, cells.Habits(decimal=decimal), given)
    except BayeshetError as error:
        raise DataError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    except Warning:
        raise
    except Exception as error:  # Other people's parsers fail in their own ways.
        raise DataError(
            f"{path} is damaged, or is not what its name says. Save it again, or as CSV."
        ) from error


def read_table(
    path: PathLike,
    types: Mapping[str, str] | None = None,
    *,
    sheet: str | int | None = None,
    name: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    groups: Sequence[str] | None = None,
    covariates: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read CSV and other text tables, xlsx, R, Parquet, MARK, BUGS or JAGS data.

    Separators, encodings, titles and spellings of missing values, events and dates are found out.
    Anything that could be read in two ways is an error that says which argument settles it.

    Parameters
    ----------
    types
        By column: ``"number"``, ``"text"``, ``"category"``, ``"event"`` (yes/no as 1/0),
        ``"date"``, or ``"dmy"`` or ``"mdy"`` for day-first or month-first dates.
    sheet
        A workbook's sheet, by name or by position from 0.
    name
        One object of an R, BUGS or JAGS file.
    decimal
        ``"."`` or ``","``.
    encoding
        A code page such as ``"cp1250"``, for text without a byte-order mark.
    groups, covariates
        For a MARK file, as in `read_mark`.
    """
    table = read_lines(
        path, types, sheet=sheet, name=name, decimal=decimal, encoding=encoding, groups=groups,
        covariates=covariates,
    )  # fmt: skip
    return table.reset_index(drop=True) if table.index.name == "line" else table
