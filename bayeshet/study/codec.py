"""Model arguments and tables as JSON. Decoding builds only the types listed here."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.effects import heterogeneity, priors
from bayeshet.effects.pedigree import Pedigree
from bayeshet.errors import StorageError

SPECIFICATIONS = {kind.__name__: kind for kind in (*priors.KINDS, *heterogeneity.KINDS)}


def _column(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = _column(pd.Series(dtype.categories))
        return {
            "levels": levels,
            "ordered": bool(dtype.ordered),
            "codes": column.cat.codes.tolist(),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        values = column.to_numpy()
        return {
            "numpy": str(dtype),
            "values": (values.view("i8") if dtype.kind in "mM" else values).tolist(),
        }
    cells = [
        None if gap else cell if isinstance(cell, str | int | float) else _cell(cell)
        for cell, gap in zip(column.tolist(), column.isna(), strict=True)
    ]
    # Other widths and back ends of numbers come back as the usual nullable ones.
    like = {"i": "Int64", "u": "Int64", "f": "Float64", "b": "boolean"}.get(dtype.kind, "object")
    return {"pandas": str(dtype) if str(dtype) in _NULLABLE else like, "values": cells}


def _cell(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.number | np.bool_) else str(cell)


_NULLABLE = ("str", "string", "boolean", "Int32", "Int64", "Float32", "Float64", "object")


def _series(stored: dict[str, Any]) -> pd.Series:
    if "levels" in stored:
        levels = pd.Index(_series(stored["levels"]))
        return pd.Series(pd.Categorical.from_codes(stored["codes"], levels, stored["ordered"]))
    if "numpy" in stored:
        dtype = np.dtype(stored["numpy"])
        if dtype.kind not in "biufmM":
            raise ValueError(f"unsupported column type {dtype}")
        return pd.Series(
            np.array(stored["values"], "i8" if dtype.kind in "mM" else dtype).view(dtype)
        )
    return pd.Series(stored["values"], dtype=_NULLABLE[_NULLABLE.index(stored["pandas"])])


def encode(value: Any) -> Any:
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray) and value.dtype.kind not in "mM":
        return {"type": "array", "values": value.tolist()}
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) or getattr(dtype, "kind", "") in ("m", "M"):
        return {"type": "column", "column": _column(pd.Series(value))}
    if isinstance(value, list | tuple | range | pd.Series | pd.Index):
        return [encode(item) for item in value]
    if isinstance(value, pd.DataFrame):
        return {
            "type": "table",
            "index": [encode(value.index.name), _column(pd.Series(value.index.to_flat_index()))],
            "columns": [[encode(name), _column(column)] for name, column in value.items()],
        }
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[encode(k), encode(v)] for k, v in value.items()]}
    if type(value) in SPECIFICATIONS.values():
        fields = {f.name: encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, Pedigree):
        return {"type": "pedigree", "table": encode(value._table), "absent": value._absent}
    raise StorageError(f"A {type(value).__name__} cannot be saved. Use numbers, text and tables.")


def _key(stored: Any) -> Any:
    return tuple(stored) if isinstance(stored, list) else stored


def decode(stored: Any) -> Any:
    if isinstance(stored, list):
        return [decode(item) for item in stored]
    if not isinstance(stored, dict):
        return stored
    kind = stored["type"]
    if kind == "array":
        return np.array(stored["values"])
    if kind == "column":
        return _series(stored["column"])
    if kind == "table":
        name, index = stored["index"]
        table = pd.DataFrame({_key(key): _series(column) for key, column in stored["columns"]})
        return table.set_axis(pd.Index(_series(index), name=_key(name)))
    if kind == "pedigree":
        table = decode(stored["table"])
        return Pedigree(table, *table.columns, absent=stored["absent"])
    if kind == "dict":
        return {_key(decode(key)): decode(value) for key, value in stored["items"]}
    return SPECIFICATIONS[kind](**{key: decode(value) for key, value in stored["fields"].items()})
