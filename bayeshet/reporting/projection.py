"""Projected trajectories, against the counts that were observed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import DataError, ModelError
from bayeshet.population.trajectories import Projection, Stages
from bayeshet.reporting import figures


def observed_counts(observed: Any, years: pd.Index) -> pd.Series:
    """Counts by year, from a mapping, a Series, or a table with columns `year` and `count`."""
    remedy = "Give a table with the columns 'year' and 'count', or {year: count}."
    if isinstance(observed, pd.DataFrame) and {"year", "count"} <= set(observed):
        observed = observed.set_index("year")["count"]
    if not isinstance(observed, Mapping | pd.Series):
        raise DataError(f"Cannot read the observed counts. {remedy}")
    try:
        counts = pd.Series(observed).astype(float).dropna()
        counts.index = counts.index.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"Observed years and counts must be numbers. {remedy}") from None
    if (wrong := ~np.isfinite(counts) | (counts < 0)).any():
        raise DataError(f"The observed count for {counts.index[wrong][0]:g} is not a count.")
    if not counts.index.isin(years).any():
        raise DataError(
            f"No observed year is among those projected, {years[0]} to {years[-1]}. Set first_year."
        )
    return counts


def draw(bands: Mapping[str, pd.DataFrame], observed: Any, stages: Stages) -> figures.Plot:
    """Tables from `Projection.bands`, on a plain and on a logarithmic scale."""
    figure, panels = figures.panel_grid(2, height=3.6)
    names = list(bands)
    seen = None if observed is None else observed_counts(observed, bands[names[0]].index)
    counted = "all stages" if stages is None else " + ".join(np.atleast_1d(stages))
    for axes, title in zip(panels, ("Plain scale", "Logarithmic scale"), strict=True):
        handles = []
        for at, table in enumerate(bands.values()):
            colour, dash = figures.colour(at), figures.DASHES[at % len(figures.DASHES)]
            axes.fill_between(
                table.index, table["lower"], table["upper"], color=colour, alpha=0.13, lw=0
            )
            handles += axes.plot(table.index, table["estimate"], dash, color=colour)
        if seen is not None:
            handles += axes.plot(seen.index, seen, "o", color="black", markersize=4)
        figures.label(axes, "year", f"count: {counted}", title)
        axes.locator_params(axis="x", integer=True)
    panels[0].set_ylim(bottom=0)
    figures.legend(panels[0], handles, names + ["observed"] * (seen is not None))
    # Linear below one animal, so that extinction has a place on the axis.
    panels[1].set_yscale("symlog", linthresh=1)
    low, high = panels[1].dataLim.intervaly
    panels[1].set_ylim(0.7 * low, 1.4 * high + 1)
    return figure.explain(
        "Projected population", "Lines are means; bands hold 95 % of the trajectories."
    )


def projection(
    results: Projection | Mapping[str, Projection], observed: Any = None, stages: Stages = None
) -> figures.Plot:
    """Plot projected trajectories with their 95 % bands.

    Parameters
    ----------
    results
        From `LifeCycle.project`: one, or several by name.
    observed
        Counts to draw as points: ``{year: count}``, or a table with `year` and `count`.
    stages
        The stages to count; by default all.
    """
    named = results if isinstance(results, Mapping) else {"projected": results}
    if not named or not all(isinstance(found, Projection) for found in named.values()):
        raise ModelError("Pass the result of LifeCycle.project(), or a dictionary of them.")
    return draw({name: found.bands(stages) for name, found in named.items()}, observed, stages)
