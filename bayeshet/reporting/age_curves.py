"""Rates against age, for the mean individual and for those still alive."""

import pandas as pd

from bayeshet.errors import DataError, unknown
from bayeshet.reporting import figures
from bayeshet.reporting.curves import _series
from bayeshet.reporting.figures import Plot

_MOST_LEVELS = 12


def age_curves(table: pd.DataFrame, age: str = "age", by: str | None = None) -> Plot:
    """Plot a table from ``fit.age_curves``: a column of panels per rate, a row per level of `by`.

    Pass the same `age` and `by` that made the table.
    """
    if not isinstance(table, pd.DataFrame) or not {"rate", "curve"} <= set(table.columns):
        raise DataError("Give the table that fit.age_curves() returns.")
    keys = [age, "rate", "curve", *([by] if by else [])]
    for name in keys:
        if name not in table.columns:
            raise DataError(unknown("column", name, table.columns))
    if table.duplicated(keys).any():
        raise DataError(f"Several curves share a value of {age!r}. Pass by=, as in age_curves().")
    notes = [f"Warning: {text}" for text in table.attrs.get("warnings", [])]
    notes += table.attrs.get("notes", [])
    levels = list(table.groupby(by, sort=False)) if by else [(None, table)]
    if len(levels) > _MOST_LEVELS:
        notes.append(f"Only the first {_MOST_LEVELS} of {len(levels)} levels are shown.")
        levels = levels[:_MOST_LEVELS]
    rates, curves = list(table["rate"].unique()), list(table["curve"].unique())
    figure = figures.new_figure(max(6.5, 3.0 * len(rates)), 1.0 + 1.9 * len(levels))
    grid = figure.subplots(len(levels), len(rates), sharex=True, sharey="col", squeeze=False)
    for row, (level, part) in enumerate(levels):
        for axes, rate in zip(grid[row], rates, strict=True):
            handles = []
            for index, curve in enumerate(curves):
                rows = part[(part["rate"] == rate) & (part["curve"] == curve)].sort_values(age)
                style = "line" if len(rows) > 1 else "points"
                handles.append(_series(axes, rows[age].to_numpy(float), rows, style, index))
            title = f"{rate}, {by} = {figures.short(level)}" if by else rate
            x, y = age * (row == len(levels) - 1), "probability" * (rate == rates[0])
            figures.label(figures.tidy(axes), x, y, title)
    grid[0, -1].legend(handles, curves, fontsize=8, framealpha=0.8)
    return figure.explain("Age curves", " ".join(notes))
