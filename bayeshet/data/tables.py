"""Reading a field table."""

from collections.abc import Mapping

import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import DataError, choose
from bayeshet.files import PathLike


def read_table(path: PathLike, types: Mapping[str, str] | None = None) -> pd.DataFrame:
    """Read a CSV file. `types` maps columns to ``"category"``, ``"text"`` or ``"number"``."""
    types = dict(types or {})
    try:
        table = pd.read_csv(path, dtype=dict.fromkeys(types, str))
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot read {path}: {error}. Check the name and the format.") from None
    columns.require(table, types)
    for name, kind in types.items():
        choose("type", kind, ("category", "text", "number"))
        if kind == "number":
            table[name] = columns.numbers(table[name])
        elif kind == "category":
            table[name] = pd.Categorical.from_codes(*columns.factorize(table[name]))
    return table
