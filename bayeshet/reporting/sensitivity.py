"""The same parameters under several priors, side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshet.errors import DataError, ModelError, choose
from bayeshet.reporting import figures
from bayeshet.reporting.figures import Plot

_MOST_PANELS = 24


def _chosen(known: list[str], names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        spreads = [name for name in known if name.startswith(("sd_", "correlation["))]
        return spreads or known
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise ModelError("Name at least one parameter, or leave names out.")
    for name in names:
        choose("parameter", name, known)
    return names


def sensitivity(table: pd.DataFrame, names: str | Sequence[str] | None = None) -> Plot:
    """Plot a table from `prior_sensitivity`: a panel per parameter, and a row per prior.

    Parameters
    ----------
    names
        The parameters to show. By default the SDs and correlations or, failing those, all.
    """
    if not isinstance(table, pd.DataFrame) or list(table.index.names) != ["prior", "parameter"]:
        raise DataError("Give the table that prior_sensitivity() returns.")
    priors, known = (list(table.index.unique(level)) for level in table.index.names)
    chosen = _chosen(known, names)
    caption = "Posterior means and 95 % intervals. An empty row is a model without that parameter."
    if len(chosen) > _MOST_PANELS:
        caption += f" Only the first {_MOST_PANELS} of {len(chosen)} parameters are shown."
        chosen = chosen[:_MOST_PANELS]
    flagged = table["warning"].fillna("") != "" if "warning" in table else False
    table = table.assign(flagged=flagged)
    if table["flagged"].any():
        caption += " Warning: open orange points come from fits that failed a check; see the table."
    figure, grid = figures.panel_grid(len(chosen), 0.8 + 0.19 * len(priors))
    for axes, name in zip(grid, chosen, strict=True):
        for doubtful, rows in table.xs(name, level="parameter").groupby("flagged"):
            at, colour = pd.Index(priors).get_indexer(rows.index), figures.colour(int(doubtful))
            values = rows[["estimate", "lower", "upper"]].replace([np.inf, -np.inf], np.nan)
            axes.hlines(at, values["lower"], values["upper"], color=colour)
            face = "white" if doubtful else colour
            axes.plot(values["estimate"], at, "o", ms=4, color=colour, mfc=face)
        axes.axvline(0, color=figures.GREY, lw=0.7, ls=":")
        figures.row_names(axes, priors)
        place = axes.get_subplotspec()
        axes.tick_params(labelleft=place is None or place.is_first_col())
        figures.label(axes, title=name)
    return figure.explain("Prior sensitivity", caption)
