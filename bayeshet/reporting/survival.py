"""Kaplan-Meier curves, and the Schoenfeld check of proportional hazards."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import ModelError
from bayeshet.reporting import figures
from bayeshet.reporting.curves import _series
from bayeshet.reporting.figures import Plot

_MOST_CURVES = 12


def _caption(table: pd.DataFrame, *more: str) -> str:
    warnings = [f"Warning: {text}" for text in table.attrs.get("warnings", [])]
    return " ".join([*warnings, *table.attrs.get("notes", []), *filter(None, more)])


def _left_out(count: int, most: int, what: str) -> str:
    return f"Only the first {most} of {count} {what} are shown." * (count > most)


def kaplan_meier(result: Any) -> Plot:
    """Plot what ``bh.kaplan_meier`` returns: a curve and a band per group."""
    if not hasattr(result, "log_rank"):
        raise ModelError("Give the result of bh.kaplan_meier().")
    groups = list(result.curves.groupby("group", sort=False))
    figure, (axes,) = figures.panel_grid(1, height=3.6)
    shown = groups[:_MOST_CURVES]
    lines = [
        _series(axes, rows["time"].to_numpy(), rows, "step", index)
        for index, (_, rows) in enumerate(shown)
    ]
    axes.set(xlim=(0, None), ylim=(0, 1.02))
    figures.label(axes, result.time, "survival")
    if result.by:
        figures.legend(axes, lines, [name for name, _ in shown], result.by)
    caption = _caption(result.curves, _left_out(len(groups), _MOST_CURVES, "groups"))
    return figure.explain("Kaplan-Meier survival", caption)


def _smooth(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Times, a running line through the values, and its standard error.

    The window runs over ranks of time, so that it always holds a like number of deaths.
    """
    ranks = pd.Series(times).rank(pct=True).to_numpy()
    at = np.unique(np.quantile(times, np.linspace(0, 1, 60), method="nearest"))
    gaps = ranks - np.interp(at, np.unique(times), np.unique(ranks))[:, None]
    weights = np.exp(-0.5 * (gaps / 0.15) ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    centre = (weights * gaps).sum(axis=1, keepdims=True)
    spread = (weights * (gaps - centre) ** 2).sum(axis=1, keepdims=True)
    weights *= 1 - centre * (gaps - centre) / np.maximum(spread, 1e-12)
    return at, weights @ values, values.std(ddof=1) * np.linalg.norm(weights, axis=1)


def schoenfeld(fit: Any) -> Plot:
    """Plot a Cox fit's scaled Schoenfeld residuals against time, a panel per coefficient."""
    if not hasattr(fit, "schoenfeld"):
        raise ModelError("Schoenfeld residuals need the fit of a Cox model.")
    table = fit.schoenfeld()
    terms = list(table.groupby("term", sort=False))
    figure, panels = figures.panel_grid(min(len(terms), figures.MOST_PANELS))
    for axes, (term, rows) in zip(panels, terms, strict=False):
        times, values = rows["time"].to_numpy(float), rows["residual"].to_numpy(float)
        faint = float(np.clip(100 / len(rows), 0.15, 0.6))
        axes.plot(times, values, ".", ms=3, color=figures.GREY, alpha=faint, rasterized=True)
        if len(np.unique(times)) > 2:
            at, line, error = _smooth(times, values)
            band = line - 1.96 * error, line + 1.96 * error
            axes.fill_between(at, *band, color=figures.colour(0), alpha=0.25, lw=0, zorder=3)
            axes.plot(at, line, color=figures.colour(0), zorder=4)
        axes.axhline(rows["coefficient"].iloc[0], color=figures.colour(1), ls="--", lw=1, zorder=5)
        figures.label(axes, "time", "log hazard ratio", str(term))
    reading = (
        "Under proportional hazards the running smooth, with its 95 % pointwise band, stays near "
        "the fitted coefficient (dashed)."
    )
    caption = _caption(table, reading, _left_out(len(terms), figures.MOST_PANELS, "terms"))
    return figure.explain("Scaled Schoenfeld residuals", caption)
