"""R's .rds and .rdata files. They are parsed, never evaluated."""

import bz2
import gzip
import io
import lzma
import warnings
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.errors import DataError, listing, unknown

_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _unpacked(raw: bytes) -> bytes:
    for mark, opener in _PACKED.items():
        if raw.startswith(mark):
            with opener(io.BytesIO(raw)) as file:
                parts, size = [], 0
                while part := file.read(1 << 24):
                    if (size := size + len(part)) > limits.FILE_BYTES:
                        raise DataError(
                            "The file unpacks to over the size limit. Save a smaller table."
                        )
                    parts.append(part)
            return b"".join(parts)
    return raw


def _dates(unit: str) -> Any:
    def convert(values: Any, attributes: Any) -> Any:
        numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        stamps = pd.to_datetime(numbers, unit=unit).as_unit("us")
        zone = str(np.ravel(attributes.get("tzone", [""]))[0])
        return stamps.tz_localize("UTC").tz_convert(zone).tz_localize(None) if zone else stamps

    return convert


def _flat(parts: dict[str, Any]) -> dict[str, Any]:
    """R's scale() leaves a one-column matrix in a data frame."""
    for name, part in parts.items():
        if np.ndim(part) > 1 and np.shape(part)[1:] != (1,):
            raise DataError(f"Column {name!r} is a matrix. Split it into columns in R.")
    return {name: np.ravel(part) if np.ndim(part) > 1 else part for name, part in parts.items()}


def _table(found: Any) -> pd.DataFrame | None:
    if getattr(found, "ndim", 0) != 2:
        return None
    table = found.to_pandas() if hasattr(found, "to_pandas") else pd.DataFrame(found)
    names = [str(name) if isinstance(name, str) else f"V{name + 1}" for name in table.columns]
    return table.set_axis(names, axis=1)


def read(raw: bytes, name: str | None) -> pd.DataFrame:
    import rdata

    data = _unpacked(raw)
    several = data[:2] == b"RD"
    makers = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates("D"), "POSIXct": _dates("s")}
    frame = makers["data.frame"]
    makers["data.frame"] = lambda parts, attributes: frame(_flat(parts), attributes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(data, extension=".rda" if several else ".rds")
        found = rdata.conversion.convert(parsed, constructor_dict=makers, default_encoding="utf-8")
    objects = found if isinstance(found, dict) else {name or "": found}
    tables = {
        str(key): table for key, value in objects.items() if (table := _table(value)) is not None
    }
    if name is not None and name not in tables:
        raise DataError(unknown("table", name, tables))
    if not tables:
        raise DataError("It holds no data frame or matrix. Save one with saveRDS().")
    if name is None and len(tables) > 1:
        raise DataError(f"It holds several tables: {listing(tables)}. Choose one with name=.")
    return tables[name] if name else next(iter(tables.values()))
