"""Straightening the curve that an individual SD puts into a posterior.

When individuals differ more, the same data need larger coefficients, known less well: by roughly
sqrt(1 + 0.35 SD^2) on a logit scale. No linear map removes that, and chains are slow to climb
it. A `Bend` follows the mode of everything else along the SD with a spline, and interpolates its
Hessian in that factor. As a change of variables it affects only speed.
"""

import math
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from bayeshet.inference.optimize import Objective, bend, climb
from bayeshet.inference.quantity import Array


class Bend:
    """Along the unit vector `axis`, the log SD is log_sd + width * t."""

    def __init__(self, density: Objective, axis: Array, log_sd: float, width: float) -> None:
        self.axis, self.log_sd, self.width = axis, log_sd, width
        self._origin = math.sqrt(1 + 0.35 * math.exp(2 * log_sd))
        across = np.linalg.svd(axis[None])[2][1:].T
        step = min(1.5, 0.3 / width) if width < 0.45 else 1.3
        self.knots, self.step = step * np.arange(-3.0, 5.0), step
        modes, logs = np.zeros((len(self.knots), len(axis))), {}
        for k in (3, 4, 5, 6, 7, 2, 1, 0):
            near, far = (k - 1, k - 2) if k > 3 else (k + 1, k + 2)
            guess = modes[k] if k == 3 else 2 * modes[near] - modes[3 if k == 4 else far]
            point = climb(density, self.knots[k] * axis + guess, across, 1e-2, 60).point
            modes[k] = point - self.knots[k] * axis
            if k in (2, 5):
                hessian = across.T @ bend(density, point, across, 1e-2, density(point)[1])
                values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
                logs[k] = (vectors * np.log(np.maximum(values, 0.02))) @ vectors.T
        self.pieces = np.moveaxis(CubicSpline(self.knots, modes).c[::-1], 0, 1).copy()
        span = math.log(self._factor(self.knots[5])[0] / self._factor(self.knots[2])[0])
        powers, vectors = np.linalg.eigh((logs[2] - logs[5]) / (2 * span))
        self.powers, self.vectors = np.clip(powers, -2.0, 2.0), across @ vectors

    def _ridge(self, t: float) -> Array:
        """The mode of everything else, and its slope; straight beyond the last knots."""
        piece = min(max(int((t - self.knots[0]) // self.step), 0), len(self.pieces) - 1)
        beyond = t - self.knots[piece]
        h = min(max(beyond, 0.0), self.step)
        slope = np.array([0.0, 1.0, 2 * h, 3 * h * h])
        value = np.array([1.0, h, h * h, h**3]) + (beyond - h) * slope
        return np.array([value, slope]).dot(self.pieces[piece])

    def _factor(self, t: float) -> tuple[float, float]:
        """The factor relative to the mode's, and the slope of its log."""
        spread = 0.35 * math.exp(min(2 * (self.log_sd + self.width * t), 20.0))
        return math.sqrt(1 + spread) / self._origin, self.width * spread / (1 + spread)

    def forward(self, y: Array) -> tuple[Array, float, Any]:
        t = self.axis.dot(y)
        factor, slope = self._factor(t)
        stretch = factor**self.powers
        scaled = stretch * y.dot(self.vectors)
        ridge, turn = self._ridge(t)
        z = t * self.axis + ridge + self.vectors.dot(scaled)
        return z, math.log(factor) * self.powers.sum(), (turn, slope, stretch, scaled)

    def backward(self, gradient: Array, kept: Any) -> Array:
        turn, slope, stretch, scaled = kept
        across = gradient.dot(self.vectors)
        along = gradient.dot(self.axis + turn)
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
