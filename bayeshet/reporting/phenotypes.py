"""Plots of a sweep over growth phenotypes, numbered as in Feichtinger (2017)."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayeshet.errors import ModelError, choose, listing
from bayeshet.population.phenotypes import MEANINGS, QUANTITIES
from bayeshet.reporting.figures import DASHES, Plot, colour, label, panel_grid

_AGE = "age_at_first_reproduction"
# Number -> the variable, the title, and the name of the y axis.
FIGURES = {
    "1.2": ("monotypic", "A population of one phenotype", ""),
    "1.3": ("growth_rate", "Population growth rate", "λ"),
    "1.4": ("net_reproductive_rate", "Net reproductive rate", "R₀"),
    "1.5": ("generation_time", "Generation time", "T"),
    "1.6": (_AGE, "Mean age at first reproduction", "age (time steps)"),
    "1.7": ("damping_ratio", "Damping ratio", "λ₁ / |λ₂|"),
}
_SIGMA = f"{MEANINGS['sigma']}, σ"  # noqa: RUF001
_GAMMA = "γ"  # noqa: RUF001
_SHORT_LINES = f"A line ends before the spread reaches min({_GAMMA}, 1 - {_GAMMA})."


def _levels(dataset: Any, name: str, asked: Any, usual: list[float]) -> list[float]:
    """The values asked for, which must be on the grid, or else those nearest the usual ones."""
    grid = dataset[name].values
    if asked is None and 1 < len(grid) <= len(usual):
        return sorted(grid)
    try:
        wanted = np.array(usual if asked is None else asked, dtype=float).ravel()
    except (TypeError, ValueError):
        wanted = np.array([np.nan])
    nearest = grid[np.abs(grid - wanted[:, None]).argmin(axis=1)]
    if asked is not None and not (wanted.size and np.allclose(nearest, wanted, rtol=0)):
        raise ModelError(f"The sweep lacks {name} = {asked!r}. Choose from: {listing(grid, 12)}.")
    return list(dict.fromkeys(nearest))


def _line(axes: Axes, curve: Any, index: int, name: str, dashes: str = "") -> None:
    curve = curve.sortby(curve.dims[0])
    axes.plot(
        curve[curve.dims[0]].values, curve.values, color=colour(index), label=name, linewidth=1.6,
        linestyle=dashes or DASHES[index % len(DASHES)], marker="o" if curve.count() < 4 else "",
    )  # fmt: skip


def _finish(figure: Plot, panels: list[Axes], shared: bool) -> Plot:
    if shared:
        ends = [end for axes in panels for end in axes.get_ylim()]
        for axes in panels:
            axes.set_ylim(min(ends), max(ends))
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside right center", fontsize=8, frameon=False)
    return figure


def _monotypic(dataset: Any, survivals: list[float]) -> Plot:
    if 0 not in dataset["sigma"].values:
        raise ModelError("A population of one phenotype needs sigma = 0. Add it to the sweep.")
    # Without spread the two types are alike, and phi changes none of the three quantities.
    alike = dataset.sel(sigma=0).isel(phi=-1)
    figure, panels = panel_grid(3)
    for axes, number in zip(panels, ("1.3", "1.4", "1.5"), strict=True):
        variable, title, symbol = FIGURES[number]
        for index, survival in enumerate(survivals):
            _line(axes, alike[variable].sel(S=survival), index, f"S = {survival:g}")
        label(axes, f"maturation rate, {_GAMMA}", symbol, title)
    return _finish(figure, panels, shared=False)


def _ages(dataset: Any, survivals: list[float], gammas: list[float]) -> Plot:
    figure, panels = panel_grid(len(survivals), height=3.2)
    for axes, survival in zip(panels, survivals, strict=True):
        for index, gamma in enumerate(gammas):
            ages = dataset[_AGE].sel(S=survival, gamma=gamma)
            _line(axes, ages.sel(phenotype="slow"), index, f"{_GAMMA} = {gamma:g}", "-")
            _line(axes, ages.sel(phenotype="fast"), index, "", "--")
        label(axes, _SIGMA, FIGURES["1.6"][2], f"S = {survival:g}")
    return _finish(figure, panels, shared=False)


def _by_correlation(values: Any, phis: list[float], gammas: list[float], symbol: str) -> Plot:
    figure, panels = panel_grid(len(phis), height=2.6)
    for axes, phi in zip(panels, phis, strict=True):
        for index, gamma in enumerate(gammas):
            _line(axes, values.sel(phi=phi, gamma=gamma), index, f"{_GAMMA} = {gamma:g}")
        label(axes, _SIGMA, symbol, f"φ = {phi:g}")
    return _finish(figure, panels, shared=True)


def growth_phenotypes(
    dataset: Any, figure: str | float = "1.3", S: Any = None, gamma: Any = None, phi: Any = None
) -> Plot:
    """One view of the Dataset from `bayeshet.growth_phenotypes`.

    Parameters
    ----------
    figure
        1.2 or "monotypic", 1.3 or "growth_rate", 1.4 or "net_reproductive_rate", 1.5 or
        "generation_time", 1.6 or "age_at_first_reproduction", 1.7 or "damping_ratio".
    S, gamma, phi
        The values to show, where the figure has a line or a panel for each. By default a few
        across the grid; figures with a panel for each phi take one S, by default nearest 0.5.
    """
    names = {entry[0]: number for number, entry in FIGURES.items()}
    choose("figure", str(figure), [*FIGURES, *names])
    variable, title, symbol = FIGURES[names.get(str(figure), str(figure))]
    whole = {*QUANTITIES, _AGE} <= set(getattr(dataset, "data_vars", ()))
    if not whole or not {"S", "gamma", "sigma", "phi", "phenotype"} <= set(dataset.dims):
        raise ModelError(
            "Give the whole Dataset from growth_phenotypes(), and select with S=, gamma= and phi=."
        )
    gammas = _levels(dataset, "gamma", gamma, [0.1, 0.3, 0.5, 0.7, 0.9])
    survivals = _levels(dataset, "S", S, [0.5] if variable in QUANTITIES else [0.1, 0.5, 0.9])
    if variable == "monotypic":
        plot, caption = _monotypic(dataset, survivals), "S is juvenile survival."
    elif variable == _AGE:
        plot = _ages(dataset, survivals, gammas)
        caption = (
            "Solid: slow phenotype. Dashed: fast. Among those that live to breed; each panel has "
            f"its own scale. S is juvenile survival, and {_GAMMA} the mean maturation rate. "
            f"{_SHORT_LINES}"
        )
    else:
        if len(survivals) > 1:
            raise ModelError("This figure shows one S. Draw it once for each.")
        phis = _levels(dataset, "phi", phi, [-1, -0.5, 0, 0.3, 0.5, 1])
        plot = _by_correlation(dataset[variable].sel(S=survivals[0]), phis, gammas, symbol)
        caption = (
            f"Juvenile survival is {survivals[0]:g}; φ is the {MEANINGS['phi']}, and {_GAMMA} the "
            f"mean maturation rate. {_SHORT_LINES}"
        )
    return plot.explain(title, caption)
