"""Coordinates in which a posterior is close to standard normal, so that NUTS takes few steps.

Ordinary parameters are whitened by the Hessian at the mode, which does the work of a QR
decomposition and a dense metric. Each crossed effect is measured from its approximate
conditional mean, in its conditional SD, at the current value of its group's SD. That is the
centred form where the data are strong and the non-centred form where they are weak. The map only
affects speed: with its Jacobian, the sampled density is exact.
"""

import numpy as np

from bayeshet.inference.approximation import Approximation, sd_positions, with_effects
from bayeshet.inference.bends import Bend, Shear
from bayeshet.inference.optimize import Objective, block_diagonal, inverse_root
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import Array
from bayeshet.kernels import priors, transport


class Posterior:
    """A model's log posterior over the free values that its layout's warps map to parameters."""

    def __init__(self, model: Model) -> None:
        self.model, self.warps = model, model.layout.warps
        self._joint = with_effects(self._outer, model.layout)

    def _outer(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.model.log_likelihood(theta)
        if not value > -np.inf:
            return -np.inf, gradient
        try:
            prior, d_prior = self.model.log_prior(theta)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, gradient
        gradient += d_prior
        return value + prior, gradient

    def _free(self, density: Objective, x: Array) -> tuple[float, Array]:
        if not len(self.warps):
            return density(x)
        theta, slope, d_jacobian, jacobian = priors.unbound(x, self.warps)
        value, gradient = density(theta)
        return value + jacobian, gradient * slope + d_jacobian

    def __call__(self, x: Array) -> tuple[float, Array]:
        return self._free(self._joint if len(self.model.layout.groups) else self._outer, x)

    def without_effects(self, x: Array) -> tuple[float, Array]:
        return self._free(self._outer, x)

    def prior(self, x: Array) -> tuple[float, Array]:
        return self._free(self.model.log_prior, x)

    def theta(self, x: Array) -> Array:
        return priors.unbound(x, self.warps)[0] if len(self.warps) else x


class Transport:
    """The log posterior in the sampler's coordinates z."""

    def __init__(self, posterior: Posterior, found: Approximation) -> None:
        layout, dense = posterior.model.layout, len(found.curvature)
        self.posterior, self.centre, self.size = posterior, found.point.copy(), layout.size
        self.coupling = np.ascontiguousarray(found.coupling)
        # Maps that z passes through first.
        self.layers: list[Bend | Shear] = []
        where = sd_positions(layout)
        precision = np.exp(-2 * found.point[where])
        covariance = np.linalg.inv(found.curvature + np.diag(precision[:dense]))
        mean = covariance @ found.pull[:dense]
        self.rotation = np.zeros((dense, dense))
        information = np.concatenate([np.zeros(dense), found.diagonal])
        for first, stop in layout.groups[:, :2] - layout.outer:
            if stop <= dense:
                variances, self.rotation[first:stop, first:stop] = np.linalg.eigh(
                    covariance[first:stop, first:stop]
                )
                information[first:stop] = np.maximum(1 / variances - precision[first:stop], 0)
        total = information + precision
        pull = np.concatenate([self.rotation.T @ mean * total[:dense], found.pull[dense:]])
        self.sites = np.column_stack([where, information, pull * (information > 0.01 * precision)])
        standard = self.rotation * np.sqrt(total[:dense])
        effects_root = inverse_root(np.linalg.inv(standard.T @ covariance @ standard), 1e-8)
        self.root = block_diagonal(found.root, found.sd_root, effects_root)

    def _forward(self, z: Array) -> tuple[Array, Array, float]:
        return transport.forward(
            z, self.centre, self.root, self.rotation, self.coupling, self.sites
        )

    def __call__(self, z: Array) -> tuple[float, Array]:
        total, path = 0.0, []
        for layer in self.layers:
            z, jacobian, kept = layer.forward(z)
            total += jacobian
            path.append((layer, kept))
        x, standard, jacobian = self._forward(z)
        value, gradient = self.posterior(x)
        gradient = transport.backward(
            gradient, x, standard, self.root, self.rotation, self.coupling, self.sites
        )
        for layer, kept in reversed(path):
            gradient = layer.backward(gradient, kept)
        return value + jacobian + total, gradient

    def theta(self, z: Array) -> Array:
        for layer in self.layers:
            z = layer.forward(z)[0]
        return self.posterior.theta(self._forward(z)[0])

    def straighten(self, positions: list[int]) -> None:
        """Add a `Bend` along whichever of these log SDs gains most from one, if any does.

        With few coefficients the curve is mild, and several bends together cause divergences.
        """
        if len(self.root) < self.size or self.posterior.model.layout.coefficients < 12:
            return
        theta, slopes = priors.unbound(self.centre, self.posterior.warps)[:2]
        choices: list[list[Bend | Shear]] = [[]]
        with np.errstate(all="ignore"):
            for at in positions:
                length = float(np.linalg.norm(self.root[at]))
                # A small SD matters only if it is so unsure that it may be large.
                width = length * slopes[at]
                if (0.11 if theta[at] > -0.7 else 0.45) < width < 1.2:
                    choices.append([Bend(self, self.root[at] / length, theta[at], width)])
            if len(choices) == 1:
                return
            # The mean log density of normal points is highest for the map nearest to normal.
            probes, means = np.random.default_rng(0).normal(size=(60, self.size)), []
            for layers in choices:
                self.layers = layers
                means.append(np.mean([self(z)[0] for z in (*probes, *-probes)]))
        self.layers = choices[int(np.nan_to_num(means, nan=-np.inf).argmax())]

    def log_volume(self) -> float:
        """The constant part of the log Jacobian."""
        return float(np.linalg.slogdet(self.root)[1])

    def locate(self, x: Array) -> Array:
        """A z with x's outer parameters, and effects near their conditional means."""
        z, outer = np.zeros(self.size), self.posterior.model.layout.outer
        z[:outer] = np.linalg.solve(self.root[:outer, :outer], (x - self.centre)[:outer])
        return z

    def rewhiten(self, z: Array) -> Array:
        """Learn a better linear map from draws z [draw, coordinate]; returns them in it."""
        n = len(self.root)
        covariance = np.atleast_2d(np.cov(z[:, :n].T))
        weight = len(z) / (len(z) + 10 * n)
        root = np.linalg.cholesky(
            weight * covariance + (1 - weight) * np.diag(np.diag(covariance) + 1e-8)
        )
        self.layers.insert(0, Shear(root))
        return np.hstack([np.linalg.solve(root, z[:, :n].T).T, z[:, n:]])
