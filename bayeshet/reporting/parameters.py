"""Plots of the parameters: their intervals and, after MCMC, their chains."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayeshet.errors import ModelError, choose
from bayeshet.inference import diagnostics
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import parameters
from bayeshet.inference.quantity import Array
from bayeshet.reporting import figures
from bayeshet.reporting.figures import Plot

type Names = str | Sequence[str] | None

_MOST_ROWS, _MOST_TRACED, _LAGS = 60, 1000, 40


def _is_spread(fit: Fit) -> Array:
    """Which rows of the summary are SDs, correlations or shares: all that are bounded."""
    quantity = parameters(fit._engine)
    return np.broadcast_to(np.array(quantity.link), len(quantity.labels)) != "identity"


def _chosen(fit: Fit, table: pd.DataFrame, names: Names, most: int) -> tuple[Array, str]:
    """The rows of the summary to show, and a sentence if some are left out."""
    if names is not None:
        names = [names] if isinstance(names, str) else list(names)
        if not names:
            raise ModelError("Name at least one parameter, or leave names out.")
        for name in names:
            choose("parameter", name, table.index)
        return table.index.get_indexer(names), ""
    if len(table) <= most:
        return np.arange(len(table)), ""
    spread, first = _is_spread(fit), "spreads and correlations first"
    ess, urgent = np.zeros(len(table)), np.zeros(len(table), dtype=bool)
    if "ess_bulk" in table:
        ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(np.inf).to_numpy()
        urgent = (table["r_hat"] > diagnostics.R_HAT_LIMIT).to_numpy() | (
            ess < diagnostics.ESS_LIMIT
        )
        urgent[np.argsort(ess)[:3]] = True
        first = "the worst-mixing, spreads and correlations first"
    rows = np.sort(np.lexsort((ess, ~spread, ~urgent))[:most])
    return rows, f" Only {most} of {len(table)} parameters are shown: {first}."


def estimates(fit: Fit, names: Names = None) -> Plot:
    """Plot each parameter with its 95 % interval; `names` picks rows of ``fit.summary()``."""
    table = fit.summary()
    rows, note = _chosen(fit, table, names, _MOST_ROWS)
    kinds = np.where(
        _is_spread(fit) | table.index.str.startswith("covariance["),
        "spreads and other parameters",
        [f"{str(name).split('[')[0]}: coefficients, on the link scale" for name in table.index],
    )
    groups = list(table.iloc[rows].groupby(kinds[rows], sort=False))
    heights = [len(part) + 0.5 for _, part in groups]
    figure = figures.new_figure(height=0.22 * sum(heights) + 0.55 * len(groups))
    grid = figure.subplots(len(groups), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (kind, part) in zip(grid, groups, strict=True):
        values = part[["estimate", "lower", "upper"]].replace([np.inf, -np.inf], np.nan)
        at = np.arange(len(part))
        figures.tidy(axes).axvline(0, color=figures.GREY, lw=0.7, ls=":")
        axes.hlines(at, values["lower"], values["upper"], color=figures.colour(0))
        axes.plot(values["estimate"], at, "o", ms=4, color=figures.colour(0))
        figures.row_names(axes, list(part.index))
        figures.label(axes, x=str(kind))
    if not np.isfinite(table.iloc[rows][["lower", "upper"]].to_numpy()).all():
        note += " A point without a bar has no finite interval."
    return figure.explain("Estimates", "Estimates with 95 % intervals." + note)


def _chains(fit: Fit, names: Names, what: str) -> tuple[Plot, list[tuple[Axes, str, Array]], str]:
    """A figure, each panel with its parameter's name and draws [chain, draw], and a note."""
    found, table = fit._draws(what), fit.summary()
    rows, note = _chosen(fit, table, names, figures.MOST_PANELS)
    values = parameters(fit._engine)(found.flat).reshape(*found.theta.shape[:2], -1)
    figure, grid = figures.panel_grid(len(rows), 1.8)
    panels = [(a, str(table.index[r]), values[..., r]) for a, r in zip(grid, rows, strict=True)]
    return figure, panels, note


def _density(draws: Array, low: float, high: float) -> tuple[Array, Array]:
    """A binned kernel estimate, reflected at the ends so that no mass crosses a boundary."""
    from scipy.ndimage import gaussian_filter1d

    counts, edges = np.histogram(draws, 160, (low, high))
    step, quartiles = edges[1] - edges[0], np.quantile(draws, [0.25, 0.75])
    width = 1.06 * min(draws.std(), np.ptp(quartiles) / 1.34) * len(draws) ** -0.2
    smooth = gaussian_filter1d(counts / (len(draws) * step), np.clip(width / step, 1, 40))
    return edges[:-1] + step / 2, smooth


def densities(fit: Fit, names: Names = None) -> Plot:
    """Plot posterior densities, a line per chain; `names` picks rows of ``fit.summary()``."""
    figure, panels, note = _chains(fit, names, "A plot of densities")
    for axes, name, chains in panels:
        low, lower, upper, high = np.quantile(chains, [0.0005, 0.025, 0.975, 0.9995])
        if np.isfinite(high - low) and high - low > 1e-12 * abs(high):
            x, y = _density(chains.ravel(), low, high)
            inside = (x >= lower) & (x <= upper)
            axes.fill_between(x, y, where=inside, color=figures.GREY, alpha=0.2, lw=0)
            for index, draws in enumerate(chains):
                axes.plot(*_density(draws, low, high), color=figures.colour(index), lw=0.9)
        else:
            axes.axvline(np.median(chains), color=figures.colour(0))
        axes.set_ylim(bottom=0)
        figures.label(axes, "value", "density", name)
    caption = "A line per chain; they should nearly coincide. The shaded part holds 95 %."
    return figure.explain("Posterior densities", caption + note)


def traces(fit: Fit, names: Names = None) -> Plot:
    """Plot each chain's draws in order; `names` picks rows of ``fit.summary()``."""
    figure, panels, note = _chains(fit, names, "A trace plot")
    length = panels[0][2].shape[1]
    at = np.arange(0, length, step := -(-length // _MOST_TRACED))
    for axes, name, chains in panels:
        for index, draws in enumerate(chains):
            axes.plot(at + 1, draws[at], color=figures.colour(index), lw=0.4, alpha=0.7)
        figures.label(axes, "draw", "value", name)
    note += f" One draw in {step} is plotted." * (step > 1)
    caption = "A colour per chain, after warm-up. They should overlap in a level band."
    return figure.explain("Traces", caption + note)


def autocorrelation(fit: Fit, names: Names = None) -> Plot:
    """Plot each chain's autocorrelation; `names` picks rows of ``fit.summary()``."""
    figure, panels, note = _chains(fit, names, "A plot of autocorrelation")
    for axes, name, chains in panels:
        length = chains.shape[1]
        spectrum = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), 2 * length)
        sums = np.fft.irfft(np.abs(spectrum) ** 2)[:, : min(_LAGS + 1, length)]
        with np.errstate(invalid="ignore"):
            correlations = sums / sums[:, :1]
        axes.axhline(0, color=figures.GREY, lw=0.7)
        for index, values in enumerate(correlations):
            axes.plot(values, color=figures.colour(index), lw=0.9)
        axes.set_ylim(min(-0.25, axes.get_ylim()[0]), 1.05)
        figures.label(axes, "lag", "autocorrelation", name)
    caption = "A line per chain. The sooner it reaches zero, the more each draw is worth."
    return figure.explain("Autocorrelation", caption + note)
