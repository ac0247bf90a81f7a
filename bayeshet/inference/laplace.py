"""The Laplace approximation over a few hundred crossed effects, individuals still summed out.

It needs only the likelihood's gradient. With V V' the inverse Hessian of the effects, first
differences of the gradient along V's columns give the Hessian, and second differences sum to
the gradient of its log determinant.
"""

import math

import numpy as np

from bayeshet.inference.approximation import sd_positions, with_effects
from bayeshet.inference.optimize import bend, climb, inverse_root
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import Array

_STEP = 0.02


class Laplace:
    """The marginal log likelihood of the outer parameters. It remembers the effects' mode."""

    def __init__(self, model: Model, theta: Array) -> None:
        self.model, self.layout, self.theta = model, model.layout, theta.copy()
        self._joint = with_effects(model.log_likelihood, model.layout)
        self._where = sd_positions(model.layout)
        self._curvature = np.diag(self.layout.information)
        # How the effects' mode moves with the outer parameters, and its covariance root.
        self.drift = np.zeros((len(self._where), self.layout.outer))
        self.root = self._whiten(theta)
        self._measure(theta, model.log_likelihood(theta)[1], central=False)

    def _whiten(self, theta: Array) -> Array:
        hessian = self._curvature + np.diag(np.exp(-2 * theta[self._where]))
        size = np.abs(np.diag(hessian)) ** -0.5
        return size[:, None] * inverse_root(hessian * np.outer(size, size), 1e-12)

    def _moves(self) -> Array:
        return np.pad(self.root, ((self.layout.outer, 0), (0, 0)))

    def _measure(self, theta: Array, gradient: Array, central: bool) -> tuple[Array, Array, float]:
        """Hessian columns [parameter, effect], summed second differences, and how far V was off."""
        density, outer, second = self.model.log_likelihood, self.layout.outer, np.zeros(len(theta))
        if central:
            columns = np.empty((len(theta), len(self.root)))
            for k, move in enumerate(_STEP * self._moves().T):
                ahead, behind = density(theta + move)[1], density(theta - move)[1]
                columns[:, k] = (behind - ahead) / (2 * _STEP)
                second += (ahead + behind - 2 * gradient) / _STEP**2
        else:
            columns = bend(density, theta, self._moves(), 1e-4, gradient)
        precision = np.exp(-2 * theta[self._where])
        whitened = self.root.T @ (columns[outer:] + precision[:, None] * self.root)
        columns = np.linalg.solve(self.root.T, columns.T).T
        self._curvature = (columns[outer:] + columns[outer:].T) / 2
        self.root = self._whiten(theta)
        return columns, second, float(np.abs(whitened - np.eye(len(whitened))).max())

    def _mode(self, x: Array) -> tuple[Array, float]:
        outer = self.layout.outer
        shift = self.drift @ (x - self.theta[:outer])
        trusted = np.abs(x - self.theta[:outer])[self.layout.others :].max() < 0.5
        theta = np.concatenate([x, self.theta[outer:] + shift * trusted])
        self.root = self._whiten(theta)
        peak = climb(self._joint, theta, self._moves(), 1e-18, 200)
        return peak.point, peak.value

    def profile(self, x: Array) -> tuple[float, Array]:
        """The joint density at the effects' mode: the marginal less its log determinant."""
        theta, value = self._mode(x)
        return value, self._joint(theta)[1][: len(x)]

    def __call__(self, x: Array) -> tuple[float, Array]:
        if np.abs(x[self.layout.others :]).max() > 100:
            return -np.inf, np.zeros(len(x))
        theta, value = self._mode(x)
        if not np.isfinite(value):
            return -np.inf, np.zeros(len(x))
        outer, gradient = self.layout.outer, self.model.log_likelihood(theta)[1]
        if np.abs(np.linalg.solve(self.layout.scaling, x - self.theta[:outer])).max() > 0.05:
            self._measure(theta, gradient, central=False)
        for _ in range(4):
            columns, second, mismatch = self._measure(theta, gradient, central=True)
            if mismatch < 2e-3:
                break
        covariance, precision = self.root @ self.root.T, np.exp(-2 * theta[self._where])
        cross = columns[:outer].T.copy()
        cross[np.arange(len(cross)), self._where] -= 2 * precision * theta[outer:]
        self.theta, self.drift = theta, -covariance @ cross
        slope = self._joint(theta)[1][:outer] + 0.5 * (second[:outer] + second[outer:] @ self.drift)
        slope += np.bincount(self._where, precision * np.diag(covariance), outer)
        value += np.linalg.slogdet(self.root)[1] + 0.5 * len(self.root) * math.log(2 * math.pi)
        return value, slope

    def hessian(self, x: Array, scaling: Array, exact: bool) -> Array:
        """Minus the Hessian along `scaling`.

        Unless `exact`, the log determinant's curvature is kept only for the SDs of the crossed
        effects. Elsewhere it is smaller than the likelihood's by about the rows per effect.
        """
        gradient, r = self(x)[1], self.layout.others
        if exact:
            columns = scaling.T @ bend(self, x, scaling, 0.01)
        else:
            columns = np.empty((len(x), len(x)))
            columns[:, :r] = scaling.T @ bend(self.profile, x, scaling[:, :r], 0.01)
            columns[:, r:] = scaling.T @ bend(self, x, scaling[:, r:], 0.01, gradient)
            columns[r:, :r] = columns[:r, r:].T
        self(x)
        return columns
