"""Straightening the curve that an individual SD puts into a posterior.

When individuals differ more, the same data need larger coefficients, known less well: by roughly
sqrt(1 + 0.35 SD^2) on a logit scale. No linear map removes that, and chains are slow to climb
it. A `Bend` measures the mode and Hessian of everything else at a low and a high SD, and
interpolates in that factor. As a change of variables it affects only speed.
"""

import math
from typing import Any

import numpy as np

from bayeshet.inference.optimize import Objective, bend, climb
from bayeshet.inference.quantity import Array


class Bend:
    """Along the unit vector `axis`, the log SD is log_sd + width * t."""

    def __init__(self, density: Objective, axis: Array, log_sd: float, width: float) -> None:
        self.axis, self.log_sd, self.width = axis, log_sd, width
        self._origin = math.sqrt(1 + 0.35 * math.exp(2 * log_sd))
        across = np.linalg.svd(axis[None])[2][1:].T
        reach = min(2.5, 0.7 / width)
        modes, logs = [], []
        for t in (-0.6 * reach, reach):
            point = climb(density, t * axis, across, 1e-2, 100).point
            hessian = across.T @ bend(density, point, across, 1e-2, density(point)[1])
            values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
            modes.append(point - t * axis)
            logs.append((vectors * np.log(np.maximum(values, 0.02))) @ vectors.T)
        low, high = self._factor(-0.6 * reach)[0], self._factor(reach)[0]
        basis = np.array([[-0.6 * reach, low - 1], [reach, high - 1]])
        self.linear, self.curved = np.linalg.solve(basis, np.array(modes))
        powers, vectors = np.linalg.eigh((logs[0] - logs[1]) / (2 * math.log(high / low)))
        self.powers, self.vectors = np.clip(powers, -2.0, 2.0), across @ vectors

    def _factor(self, t: float) -> tuple[float, float]:
        """The factor relative to the mode's, and the slope of its log."""
        spread = 0.35 * math.exp(min(2 * (self.log_sd + self.width * t), 20.0))
        return math.sqrt(1 + spread) / self._origin, self.width * spread / (1 + spread)

    def forward(self, y: Array) -> tuple[Array, float, Any]:
        t = self.axis.dot(y)
        factor, slope = self._factor(t)
        stretch = factor**self.powers
        scaled = stretch * y.dot(self.vectors)
        z = t * (self.axis + self.linear) + (factor - 1) * self.curved + self.vectors.dot(scaled)
        return z, math.log(factor) * self.powers.sum(), (factor, slope, stretch, scaled)

    def backward(self, gradient: Array, kept: Any) -> Array:
        factor, slope, stretch, scaled = kept
        across = gradient.dot(self.vectors)
        along = gradient.dot(self.axis + self.linear + factor * slope * self.curved)
        along += slope * self.powers.dot(1 + scaled * across)
        return along * self.axis + self.vectors.dot(stretch * across)


class Shear:
    """A linear map of the leading coordinates, learned from draws."""

    def __init__(self, root: Array) -> None:
        self.root, self.log_volume = root, float(np.log(np.diag(root)).sum())

    def forward(self, y: Array) -> tuple[Array, float, Any]:
        n = len(self.root)
        return np.concatenate([self.root.dot(y[:n]), y[n:]]), self.log_volume, None

    def backward(self, gradient: Array, kept: Any) -> Array:
        n = len(self.root)
        return np.concatenate([gradient[:n].dot(self.root), gradient[n:]])
