"""Maximising again on similar data, from a warm start."""

from typing import Any

import numpy as np

from bayeshet.inference import maximum
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.identifiability import assess
from bayeshet.inference.optimize import bend, climb
from bayeshet.inference.protocol import Model


class Refitter:
    """Starts from `optimum`, with its curvature as the first guess at the new one."""

    def __init__(self, model: Any, optimum: Optimum) -> None:
        outer = model.layout.outer
        self.start, self.root, self._newton = optimum.theta[:outer], model.layout.scaling, None
        self._regular = not optimum.problems
        if self._regular:
            self.root = optimum.directions[:outer, :outer] * np.sqrt(optimum.variances[:outer])
            self._newton = model.newton_from(self.start, self.root)

    def reweighted(self, model: Model) -> Optimum:
        """For the same model with other counts."""
        if self._newton is not None:
            point, value, hessian, converged = self._newton(model.units.counts)
            if converged:
                directions = self.root @ np.linalg.inv(np.linalg.cholesky(hessian)).T
                return Optimum(
                    self.root @ point, value, len(point), directions, np.ones(len(point))
                )
        return self(model)

    def __call__(self, model: Model) -> Optimum:
        layout, density = model.layout, model.log_likelihood
        start = np.concatenate([self.start, np.zeros(layout.size - layout.outer)])
        if self._regular and not (model.classes or len(layout.groups)):
            theta, value, converged = climb(density, start, self.root, reach=8.0)
            gradient = density(theta)[1]
            hessian = layout.scaling.T @ bend(density, theta, layout.scaling, 1e-5, gradient)
            optimum = assess(model, theta, value, gradient, hessian, 1e-6)
            if not optimum.problems:
                return optimum
        # From a boundary a search cannot return, and classes have several optima.
        fresh = model.starts(max(1, 4 * (model.classes - 1)), np.random.default_rng(0))
        starts = [start, *fresh[1:]] if self._regular else fresh
        return maximum.maximize(model, starts)[1]
