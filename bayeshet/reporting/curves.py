"""Estimates against a covariate or time, with their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayeshet.errors import DataError, choose, unknown
from bayeshet.families.sections import Curves
from bayeshet.reporting import figures
from bayeshet.reporting.figures import Plot

_MOST_NAMED_LINES = 14


def _levels(column: pd.Series) -> list[Any]:
    ordered = pd.api.types.is_numeric_dtype(column) or column.dtype == "category"
    return (column.sort_values() if ordered else column).drop_duplicates().tolist()


def _numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats; what is absent or infinite becomes NaN, which is not drawn."""
    if name not in table.columns:
        return np.full(len(table), np.nan)
    values = table[name].to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _series(axes: Axes, x: np.ndarray, rows: pd.DataFrame, style: str, index: int) -> Any:
    colour, estimate = figures.colour(index), _numbers(rows, "estimate")
    for prefix, alpha, width in (("", 0.16, 1.3), ("inner_", 0.28, 3.5)):
        lower, upper = _numbers(rows, prefix + "lower"), _numbers(rows, prefix + "upper")
        if np.isnan(lower + upper).all():
            continue
        if style == "points":
            axes.vlines(x, lower, upper, color=colour, lw=width)
        else:
            step: Any = "post" if style == "step" else None
            axes.fill_between(x, lower, upper, color=colour, alpha=alpha, lw=0, step=step)
    if style == "points":
        marker = figures.MARKERS[index % len(figures.MARKERS)]
        return axes.plot(x, estimate, ls="", marker=marker, ms=5, color=colour)[0]
    dashes = figures.DASHES[index % len(figures.DASHES)]
    drawstyle = "steps-post" if style == "step" else "default"
    return axes.plot(x, estimate, ls=dashes, color=colour, drawstyle=drawstyle)[0]


def _panel(axes: Axes, spec: Curves, rows: pd.DataFrame, title: str) -> None:
    column, style = rows[spec.x], spec.style
    levels = _levels(column)
    numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    if numeric:
        x = _numbers(rows, spec.x)
        gap = float(np.diff(np.unique(x[np.isfinite(x)])).min(initial=np.inf))
        gap = gap if np.isfinite(gap) else 1.0
        if (x % 1 == 0).all():
            axes.locator_params(axis="x", integer=True)
    else:
        x, gap = pd.Index(levels).get_indexer(column).astype(float), 1.0
        figures.categories(axes, levels)
    # Colours come from the whole table, so that a line keeps its colour in every panel.
    names = [None] if spec.lines is None else _levels(spec.table[spec.lines])
    codes = np.zeros(len(rows))
    if spec.lines is not None:
        codes = pd.Index(names).get_indexer(rows[spec.lines])
    shown, handles = np.unique(codes).astype(int), []
    for place, index in enumerate(shown):
        at = np.flatnonzero(codes == index)
        at = at[np.argsort(x[at], kind="stable")]
        kind = "points" if len(at) == 1 else style
        dodge = (place - (len(shown) - 1) / 2) * 0.5 * gap / len(shown) * (style == "points")
        handles.append(_series(axes, x[at] + dodge, rows.iloc[at], kind, index))
    if spec.lines is not None and 0 < len(shown) <= _MOST_NAMED_LINES:
        figures.legend(axes, handles, [names[i] for i in shown], str(spec.lines))
    figures.label(axes, str(spec.x), spec.y_label, title)


def _split(spec: Curves) -> list[tuple[Curves, pd.DataFrame, str]]:
    choose("style", spec.style, ("line", "step", "points"))
    for name in ("estimate", spec.x, *spec.panels, *[spec.lines] * (spec.lines is not None)):
        if name not in spec.table.columns:
            raise DataError(unknown("column", name, spec.table.columns))
    if not spec.panels or spec.table.empty:
        return [(spec, spec.table, "")]
    found = []
    for key, rows in spec.table.groupby(list(spec.panels), sort=False, dropna=False):
        parts = [f"{n} = {figures.short(v)}" for n, v in zip(spec.panels, key, strict=True)]
        found.append((spec, rows, ", ".join(parts)))
    return found


def together(
    specs: Sequence[Curves], title: str, caption: str = "", most: int = 24, same_scale: bool = False
) -> Plot:
    """Draw the panels of several `Curves` in one figure, on one y scale if `same_scale`."""
    panels = [panel for spec in specs for panel in _split(spec)]
    if len(panels) > most:
        caption += f" Only the first {most} of {len(panels)} panels are shown."
    for spec in specs:
        if spec.lines is not None and spec.table[spec.lines].nunique() > _MOST_NAMED_LINES:
            caption += f" There is a line for each {spec.lines}, too many to name."
    figure, grid = figures.panel_grid(min(len(panels), most), 3.4 if len(panels) == 1 else 2.7)
    for axes, panel in zip(grid, panels, strict=False):
        if same_scale:
            y = np.hstack([_numbers(panel[0].table, n) for n in ("estimate", "lower", "upper")])
            axes.update_datalim(np.column_stack([np.zeros(len(y)), y]), updatex=False)
        _panel(axes, *panel)
    return figure.explain(title, caption.strip())


def draw(spec: Curves) -> Plot:
    """Draw a family's description of a plot."""
    return together([spec], spec.title, spec.caption)


def curves(
    table: pd.DataFrame,
    x: str,
    y_label: str = "estimate",
    lines: str | None = None,
    panels: str | Sequence[str] = (),
    *,
    style: str | None = None,
    title: str = "",
) -> Plot:
    """Plot a table from ``fit.predict``: `estimate` against `x`, from `lower` to `upper`.

    Parameters
    ----------
    table
        With a column `estimate`, and one row per value of `x` in each line and panel.
    x, lines, panels
        The columns for the horizontal axis, for the colours, and for separate panels.
    y_label, title
        Shown as typed.
    style
        ``"line"``, ``"step"`` or ``"points"``. By default a line if `x` has three or more numbers.
    """
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"Give a table such as fit.predict() returns, not {type(table).__name__}.")
    panels = (panels,) if isinstance(panels, str) else tuple(panels)
    keys = list(dict.fromkeys([x, *panels, *([] if lines is None else [lines])]))
    for name in keys:
        if name not in table.columns:
            raise DataError(unknown("column", name, table.columns))
    if style is None:
        smooth = pd.api.types.is_numeric_dtype(table[x]) and table[x].nunique() > 2
        style = "line" if smooth else "points"
    if table.duplicated(keys).any():
        raise DataError(
            f"Several rows share a value of {x!r}. "
            "Name the columns that tell them apart in lines= or panels=."
        )
    warnings = [f"Warning: {text}" for text in table.attrs.get("warnings", [])]
    caption = " ".join([*warnings, *table.attrs.get("notes", [])])
    spec = Curves(title, table, x, y_label, lines, panels, style, caption)
    # Panels of one quantity are there to be compared, which separate scales would defeat.
    alike = not {"rate", "term", "contrast"} & set(panels)
    return together([spec], title, caption, same_scale=alike)
