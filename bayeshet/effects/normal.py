"""Normal effects: equally spaced nodes, scaled by the SDs and weighted by the normal density.

The trapezoid rule's error falls as exp(-2 pi^2 (s / step)^2), where s is the narrowest SD of an
individual's posterior. So the step follows s at every evaluation: it shrinks with large SDs,
long lives and strong correlations. `level` sets the proportion, and is checked against finer ones.
"""

import functools
import math
from typing import Any

import numpy as np

from bayeshet import limits
from bayeshet.effects.covariance import ChenDunsonCovariance, Covariance
from bayeshet.effects.nodes import ZERO, Block, Mixing, Nodes
from bayeshet.kernels import grid
from bayeshet.kernels.jit import Array

# The log SD that stands for "switched off".
OFF = -700.0
# A singular correlation would need infinitely many nodes, so its eigenvalues stay above this.
_FLOOR = 0.004


def _floored(correlation: Array) -> tuple[Array, Any]:
    """Lift tiny eigenvalues smoothly. Also returns the map that carries a gradient back."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] > 0.1:
        return correlation, None
    lifted = (values**4 + _FLOOR**4) ** 0.25
    gaps = values[:, None] - values
    close = np.abs(gaps) < 1e-9
    slopes = np.where(close, (values / lifted) ** 3, (lifted[:, None] - lifted) / (gaps + close))

    def back(gradient: Array) -> Array:
        return vectors @ ((vectors.T @ gradient @ vectors) * slopes) @ vectors.T

    return (vectors * lifted) @ vectors.T, back


@functools.cache
def _scattered(d: int, level: int) -> Array:
    """Quasi-random standard normal points, for more dimensions than a grid can fill."""
    from scipy.stats import qmc

    half = qmc.MultivariateNormalQMC(np.zeros(d), rng=0).random(2 ** min(7 + level, 12))
    points = np.vstack([half, -half])
    return points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / len(points))).T


class NormalMixing(Mixing):
    """Parameters: see `Covariance`."""

    def __init__(self, rates: list[str], on: list[int], grouping: str, prior: Covariance) -> None:
        super().__init__(rates, on, grouping)
        self.prior, self.size = prior, prior.size
        self.light_tails = isinstance(prior, ChenDunsonCovariance)
        self.scales = len(on) * prior.free_scales
        self.axes = len(on) if prior.correlated else 1

    def nodes(
        self, x: Array, information: Array, level: int, joint: bool = False, rng: Any = None
    ) -> Nodes:
        active = [k for k in range(len(self.on)) if x[k] > OFF / 2]
        rates, sd = [self.on[k] for k in active], np.exp(np.minimum(x[active], 50.0))
        spacing, radius = 1.9 * 0.85**level, 4.2 + 0.4 * level
        values, context = [ZERO] * len(self.rates), None
        if len(active) < 2 or not (joint or self.prior.correlated):
            blocks = []
            for rate, scale in zip(rates, sd.tolist(), strict=True):
                step = spacing / math.sqrt(1 + scale**2 * information[rate])
                half = min(int((radius + 1.5) / step), limits.GRID_NODES // 2)
                step = max(step, (radius + 1.5) / (half + 1))
                z = step * (np.arange(-half, half + 1) + (rng.random() - 0.5 if rng else 0.0))
                weights = np.exp(-0.5 * z * z)
                values[rate] = scale * z
                blocks.append(Block([[rate]], weights / weights.sum()))
        else:
            factor = self.prior.factor(x)[0][active]
            correlation, back = _floored(factor @ factor.T)
            if len(active) > 3:
                z = _scattered(len(active), level) @ np.linalg.cholesky(correlation).T
                block, axes = Block([rates], np.full(len(z), 1 / len(z))), list(z.T)
            else:
                curvature = sd**2 * information[rates]
                block, axes, lattice = _lattice(rates, correlation, curvature, spacing, radius, rng)
                context = (x, active, back, block, *lattice)
            blocks = [block]
            for rate, scale, axis in zip(rates, sd, axes, strict=True):
                values[rate] = scale * axis
        off = [Block([[rate]], np.ones(1)) for rate in self.on if rate not in rates]
        return Nodes(values, [*blocks, *off, *self._plain], context)

    def gradient(self, nodes: Nodes, d_values: list[Array], masses: list[Array]) -> Array:
        gradient, d = np.zeros(self.size), len(self.on)
        gradient[:d] = [nodes.values[rate] @ d_values[rate] for rate in self.on]
        if self.size > d and nodes.context is not None:
            x, active, back, block, steps, origin, precision = nodes.context
            excess = grid.excess_moments(block.cells, steps, origin, block.weights, masses[0])
            d_correlation = 0.5 * precision @ excess[-len(active) :, -len(active) :] @ precision
            if back is not None:
                d_correlation = back(d_correlation)
            d_factor = np.zeros((d, d))
            d_factor[active] = 2 * d_correlation @ self.prior.factor(x)[0][active]
            gradient[d:] = self.prior.pull_back(x, d_factor, np.zeros(d))
        return gradient

    def log_prior(self, x: Array) -> tuple[float, Array]:
        return self.prior.log_prior(x)

    def draw_prior(self, x: Array, rng: np.random.Generator) -> Array:
        full = self.prior
        if not isinstance(full, ChenDunsonCovariance) or full.prior.inclusion == 1:
            return full.draw(x, rng)
        # A rate that is switched off takes its loadings with it, as it does in the posterior.
        on = rng.random(full.d) < full.prior.inclusion
        kept = np.concatenate([on, on[full.lower[0]] & on[full.lower[1]]])
        drawn = np.where(np.arange(full.size) < full.d, OFF, 0.0)
        drawn[kept] = ChenDunsonCovariance(int(on.sum()), full.prior).draw(x[kept], rng)
        return drawn

    def describe(self) -> list[tuple[str, str]]:
        text = self.prior.describe()
        return [(f"{self.grouping} effects", text)] if text else []

    def variables(self, x: Array) -> list[tuple[str, str, list[str], Array, str]]:
        d, names = len(self.on), [self.rates[rate] for rate in self.on]
        sd = np.where(x[:, :d] > OFF / 2, np.exp(x[:, :d]), 0.0)
        if len(self.rates) == 1:
            return [(f"sd_{self.grouping}", "", [], sd, "log")]
        found = [
            (f"sd_{self.grouping}", f"{self.grouping}_rate", names, sd, "log"),
            ("variance", f"{self.grouping}_rate", names, sd**2, "log"),
        ]
        if self.size > d:
            factor, (i, j) = self.prior.factor(x)[0], np.triu_indices(d, 1)
            correlation = (factor[:, i] * factor[:, j]).sum(axis=-1)
            pairs = [f"{names[a]}, {names[b]}" for a, b in zip(i, j, strict=True)]
            found.append(("correlation", "pair", pairs, correlation, "atanh"))
            found.append(
                ("covariance", "pair", pairs, correlation * sd[:, i] * sd[:, j], "identity")
            )
        return found

    def margin(self, x: Array, rate: int) -> tuple[Array, Array, Array]:
        centres, shares, sd = super().margin(x, rate)
        return centres, shares, np.exp(x[:, self.on.index(rate)]) if rate in self.on else sd

    def simulate(self, x: Array, units: int, rng: np.random.Generator) -> Array:
        effects, d = np.zeros((units, len(self.rates))), len(self.on)
        effects[:, self.on] = (
            rng.normal(size=(units, d)) @ self.prior.factor(x)[0].T * np.exp(x[:d])
        )
        return effects

    def degenerate(self, x: Array) -> bool:
        factor = self.prior.factor(x)[0]
        return bool(np.linalg.eigvalsh(factor @ factor.T)[0] < 5 * _FLOOR)


def _lattice(
    rates: list[int], correlation: Array, curvature: Array, spacing: float, radius: float, rng: Any
) -> tuple[Block, list[Array], tuple[Array, Array, Array]]:
    """A grid for two or three effects, on the last axes of three."""
    d, precision, root = len(rates), np.linalg.inv(correlation), np.eye(3)
    root[-d:, -d:] = np.linalg.cholesky(correlation)
    steps, origin = np.full(3, 100.0), np.zeros(3)
    steps[-d:] = np.maximum(spacing / np.sqrt(np.diag(precision) + curvature), radius / 200)
    cells_needed = 4.2 * (radius * np.diag(root)[-d:] / steps[-d:]).prod()
    steps *= max(1.0, cells_needed / limits.GRID_CELLS) ** (1 / d)
    half = (1.01 * radius / steps[-d:]).astype(int) + (1 if rng else 0)
    origin[-d:] = -steps[-d:] * (half + (rng.random(d) - 0.5 if rng else 0.0))
    cells, weights = grid.ellipsoid(root, steps, origin, radius)
    axes = [origin[k - d] + steps[k - d] * np.arange(2 * half[k] + 1) for k in range(d)]
    block = Block([[] for _ in range(3 - d)] + [[rate] for rate in rates], weights, cells)
    return block, axes, (steps, origin, precision)
