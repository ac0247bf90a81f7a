"""The DataFrame that our results come in: it prints its caveats and writes safe CSV."""

import html
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def as_text(cell: Any) -> Any:
    """Keep a spreadsheet from running a label such as ``=SUM(A1)``."""
    risky = isinstance(cell, str) and (
        cell[:1] in ("\t", "\r") or cell.lstrip()[:1] in ("=", "+", "-", "@")
    )
    return "'" + cell if risky and not _NUMBER.fullmatch(cell) else cell


class Results(pd.DataFrame):
    """A DataFrame that shows ``attrs["warnings"]`` and ``attrs["notes"]`` under its rows."""

    @property
    def _constructor(self) -> type["Results"]:
        return Results

    def _footer(self) -> list[str]:
        warnings = [f"Warning: {text}" for text in self.attrs.get("warnings", [])]
        return warnings + list(self.attrs.get("notes", []))

    def __repr__(self) -> str:
        # Wrap a wide table rather than hide its middle, where the ranking or the interval is.
        with pd.option_context("display.max_columns", 40):
            return "\n".join([super().__repr__(), *self._footer()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><small>{html.escape(line)}</small></p>" for line in self._footer())
        return (super()._repr_html_() or "") + notes

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """As pandas, with an apostrophe before text that a spreadsheet would run."""
        plain = pd.DataFrame(self).copy()
        for position, dtype in enumerate(plain.dtypes):
            if not pd.api.types.is_numeric_dtype(dtype):
                plain.isetitem(position, plain.iloc[:, position].astype(object).map(as_text))
        plain = plain.rename(index=as_text, columns=as_text).rename_axis(
            index=[as_text(name) for name in plain.index.names],
            columns=[as_text(name) for name in plain.columns.names],
        )
        return plain.to_csv(*args, **options)


def results(frame: Any, notes: Iterable[str] = (), warnings: Iterable[str] = ()) -> Results:
    """Wrap a table with the lines that a reader needs beside it."""
    table = Results(frame)
    table.attrs = {"notes": list(notes), "warnings": list(warnings)}
    return table
