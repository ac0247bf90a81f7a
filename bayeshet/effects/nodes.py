"""Nodes and weights: the one form that every kind of heterogeneity takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayeshet.kernels import mixture
from bayeshet.kernels.jit import Array

ZERO, ONE = np.zeros(1), np.ones(1)


class Block(NamedTuple):
    """Rates whose effects are drawn together; blocks are independent of each other.

    Each axis lists the rates that share its node. With one axis there is a weight per node and
    no cells. With three, of which leading ones may be empty, there is a weight per cell.
    """

    axes: list[list[int]]
    weights: Array
    cells: Array | None = None


@dataclass
class Nodes:
    """values[rate] holds that rate's effect at each node of its axis."""

    values: list[Array]
    blocks: list[Block]
    context: Any = None

    def _axes(self, block: Block, tables: list[Array]) -> list[Array]:
        merged = []
        for rates in block.axes:
            table = tables[rates[0]] if rates else np.ones((len(tables[0]), 1))
            for rate in rates[1:]:
                table = table * tables[rate]
            merged.append(table)
        return merged

    def sum_out(
        self, tables: list[Array], counts: Array, backward: bool = True
    ) -> tuple[Array, list[Array], list[Array]]:
        """Sum over nodes, for likelihoods that are a product of one table [unit, node] per rate.

        Returns the log sums [unit], each rate's posterior, and each block's mass per weight.
        """
        total: Any = 0.0
        posteriors, masses = list(tables), []
        for block in self.blocks:
            axes = self._axes(block, tables)
            if block.cells is None:
                log_sums, *shares, mass = mixture.mix(axes[0], block.weights, counts)
            else:
                log_sums, *shares, mass = mixture.contract(
                    *axes, block.cells, block.weights, counts, backward
                )
            for rates, share in zip(block.axes, shares, strict=True):
                for rate in rates:
                    posteriors[rate] = share
            total = total + log_sums
            masses.append(mass)
        return total, posteriors, masses

    def draw(self, tables: list[Array], rng: np.random.Generator) -> Array:
        """Effects [unit, rate], one joint draw from each unit's posterior."""
        units = len(tables[0])
        effects = np.zeros((units, len(tables)))
        for block in self.blocks:
            axes = self._axes(block, tables)
            if block.cells is None:
                chosen = pick(axes[0] * block.weights, rng)[:, None]
            else:
                uniform = rng.random(units)
                chosen = block.cells[mixture.draw_cells(*axes, block.cells, block.weights, uniform)]
            for axis, rates in enumerate(block.axes):
                for rate in rates:
                    effects[:, rate] = self.values[rate][chosen[:, axis]]
        return effects

    def node_of_cell(self, rate: int) -> Array:
        """For a single block: the rate's node in each cell."""
        block = self.blocks[0]
        for axis, rates in enumerate(block.axes):
            if rate in rates:
                return (
                    np.arange(len(block.weights)) if block.cells is None else block.cells[:, axis]
                )
        return np.zeros(len(block.weights), np.intp)


def pick(shares: Array, rng: np.random.Generator) -> Array:
    """One column per row, with probability in proportion to shares [row, column]."""
    running = shares.cumsum(axis=1)
    return (running < rng.random((len(shares), 1)) * running[:, -1:]).sum(axis=1)


def normal_nodes(widest: float) -> tuple[Array, Array]:
    """Standard normal nodes, fine enough to average a rate over SDs up to `widest`."""
    if widest == 0:
        return ZERO, ONE
    step = max(min(0.7, 0.5 / widest), 0.02)
    half = int(7 / step)
    nodes = step * np.arange(-half, half + 1)
    weights = np.exp(-0.5 * nodes**2)
    return nodes, weights / weights.sum()


class Mixing:
    """How individuals differ, as a function of a parameter vector. This one: they do not.

    Attributes
    ----------
    on
        Positions of the rates with an effect.
    scales
        How many leading parameters are log SDs that take an ordinary SD prior.
    classes
        The number of classes; the leading parameters are then intercepts [rate, class].
    axes
        The dimension of the grid: 0 where sums are exact.
    """

    size = scales = classes = axes = 0
    # Whether the prior is normal in the SDs and loadings themselves.
    light_tails = False

    def __init__(self, rates: list[str], on: list[int], grouping: str) -> None:
        self.rates, self.on, self.grouping = rates, on, grouping
        self._plain = [Block([[rate]], ONE) for rate in range(len(rates)) if rate not in on]

    def nodes(
        self, x: Array, information: Array, level: int, joint: bool = False, rng: Any = None
    ) -> Nodes:
        """The nodes at parameters x.

        `information` [rate] bounds the curvature of one unit's log likelihood, and `level` says
        how fine a grid to use. With `joint`, the first block holds all effects. With `rng`,
        grids are shifted at random, so that draws from them are continuous.
        """
        return Nodes([ZERO] * len(self.rates), self._plain)

    def gradient(self, nodes: Nodes, d_values: list[Array], masses: list[Array]) -> Array:
        """The gradient in x, from those in each rate's node values and each block's log weights."""
        return np.zeros(0)

    def log_prior(self, x: Array) -> tuple[float, Array]:
        """The part of the prior that is not on `scales` or on class intercepts."""
        return 0.0, np.zeros(self.size)

    def draw_prior(self, x: Array, rng: np.random.Generator) -> Array:
        """x, with the part that `log_prior` covers drawn from it."""
        return x

    def describe(self) -> list[tuple[str, str]]:
        """That part of the prior, in words."""
        return []

    def variables(self, x: Array) -> list[tuple[str, str, list[str], Array, str]]:
        """Name, dimension, labels, values [draw, label] and link of what is reported."""
        return []

    def margin(self, x: Array, rate: int) -> tuple[Array, Array, Array]:
        """A rate's effect as a normal mixture: centres and shares [draw, k], and SD [draw]."""
        return np.zeros((len(x), 1)), np.ones((len(x), 1)), np.zeros(len(x))

    def simulate(self, x: Array, units: int, rng: np.random.Generator) -> Array:
        """Effects [unit, rate] of new individuals."""
        return np.zeros((units, len(self.rates)))

    def relabel(self, x: Array) -> Array:
        """Equivalent parameters [draw, parameter] in the order that is reported."""
        return x

    def degenerate(self, x: Array) -> bool:
        """Whether x lies where a simpler description would do the same."""
        return False
