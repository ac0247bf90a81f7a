"""Plots of how well models fit: predictive checks, and comparison."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeshet.errors import DataError
from bayeshet.inference.fit import Fit
from bayeshet.reporting import figures
from bayeshet.reporting.figures import Plot


def draw_checks(table: pd.DataFrame) -> Plot:
    """Draw the result of ``fit.check``."""
    by = list(table.columns[1 : list(table.columns).index("statistic")])
    groups = list(table.groupby(["response", "statistic"], sort=False, observed=True))
    most = figures.MOST_PANELS
    figure, grid = figures.panel_grid(min(len(groups), most), across=2 if by else 3)
    blue, red = figures.colour(0), figures.colour(1)
    for axes, ((response, statistic), rows) in zip(grid, groups, strict=False):
        at = np.arange(len(rows))
        axes.vlines(at, rows["lower"], rows["upper"], color=blue, alpha=0.35, lw=5)
        handles = axes.plot(at, rows["replicated"], "_", color=blue, ms=9)
        handles += axes.plot(at, rows["observed"], "o", color=red, ms=4)
        names = [", ".join(map(figures.short, key)) for key in rows[by].to_numpy(object)]
        figures.categories(axes, names if by else ["all data"])
        what = "SD" if statistic == "sd" else statistic
        figures.label(axes, ", ".join(map(str, by)), f"{what} of {response}")
        if axes is grid[0]:
            figures.legend(axes, handles, ["replicated", "observed"])
    outside = ((table["observed"] < table["lower"]) | (table["observed"] > table["upper"])).sum()
    caption = (
        "Bars hold 95 % of data sets simulated from the fit. "
        f"Observed values outside their bar: {outside} of {len(table)}; "
        "about one in twenty may be so by chance."
    )
    caption += f" Only the first {most} of {len(groups)} panels are shown." * (len(groups) > most)
    return figure.explain("Predictive checks", caption)


def checks(fit: Fit, by: str | Sequence[str] | None = None) -> Plot:
    """Plot the data's means and SDs against replicates, within groups of the columns `by`."""
    return draw_checks(fit.check(by))


def comparison(table: pd.DataFrame) -> Plot:
    """Plot the result of ``compare``: each model's distance from the best, and its weight."""
    if not isinstance(table, pd.DataFrame) or not {"difference", "weight"} <= set(table.columns):
        raise DataError("Give the table that compare() returns.")
    figure = figures.new_figure(height=0.8 + 0.3 * len(table))
    left, right = map(figures.tidy, figure.subplots(1, 2, width_ratios=[2, 1]))
    at, blue, caption = np.arange(len(table)), figures.colour(0), "The best model is at the top."
    left.axvline(0, color=figures.GREY, lw=0.7, ls=":")
    left.plot(table["difference"], at, "o", color=blue)
    if "se_difference" in table and table["se_difference"].notna().any():
        difference, se = table["difference"], table["se_difference"]
        left.hlines(at, difference - se, difference + se, color=blue)
        caption += " Bars reach one standard error of the difference each way."
    figures.row_names(left, list(table.index))
    figures.label(left, f"difference in {table.attrs.get('criterion', 'the criterion')}")
    right.barh(at, table["weight"], height=0.5, color=blue)
    figures.row_names(right, [""] * len(table))
    right.set_xlim(0, 1)
    figures.label(right, "weight")
    return figure.explain("Model comparison", caption)
