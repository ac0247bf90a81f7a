"""What fitting yields: posterior draws, or a maximum with its curvature.

Both summarise any quantity, so that nothing downstream asks which one it holds.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.inference.protocol import Problem
from bayeshet.inference.quantity import LINKS, Z95, Array, Quantity


@dataclass
class Draws:
    """theta is [chain, draw, parameter]; `details` holds settings and plain facts of the run."""

    theta: Array
    statistics: dict[str, Array]
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def flat(self) -> Array:
        return self.theta.reshape(-1, self.theta.shape[-1])

    def spread(self, count: int) -> Array:
        """Up to `count` draws, evenly spaced."""
        return self.flat[np.unique(np.linspace(0, len(self.flat) - 1, count).astype(int))]

    def values(self, quantity: Quantity) -> Array:
        noise = np.random.default_rng(0).normal(size=(len(self.flat), quantity.sources))
        return quantity(self.flat, noise)

    def summarise(self, quantity: Quantity) -> pd.DataFrame:
        values = self.values(quantity)
        with np.errstate(all="ignore"):
            lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
            mean, sd = values.mean(axis=0), values.std(axis=0, ddof=1)
        columns = {"estimate": mean, "sd": sd, "lower": lower, "upper": upper, "median": median}
        return pd.DataFrame(columns, quantity.labels.index)

    def quantiles(self, quantity: Quantity, levels: list[float]) -> Array:
        return np.quantile(self.values(quantity), levels, axis=0)

    def probability_positive(self, quantity: Quantity) -> Array:
        return (self.values(quantity) > 0).mean(axis=0)


@dataclass
class Optimum:
    """The estimate varies along each column of `directions`, with `variances`.

    An infinite variance marks a direction that the data do not pin down. `k` counts parameters.
    """

    theta: Array
    log_likelihood: float
    k: int
    directions: Array
    variances: Array
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)

    def spread(self, count: int) -> Array:
        return np.broadcast_to(self.theta, (count, len(self.theta)))

    def slopes(self, quantity: Quantity) -> tuple[Array, Array]:
        """The values [row], and their derivatives [direction, row]."""
        step, n = 1e-4, self.directions.shape[1]
        moves = step * self.directions.T
        values = quantity(self.theta + np.vstack([np.zeros(len(self.theta)), moves, -moves]))
        with np.errstate(invalid="ignore"):
            return values[0], (values[1 : n + 1] - values[n + 1 :]) / (2 * step)

    def estimate(self, quantity: Quantity) -> tuple[Array, Array]:
        """Values and delta-method standard errors; NaN where the data do not pin one down."""
        values, slopes = self.slopes(quantity)
        squares, known = slopes**2, np.isfinite(self.variances)
        sd = np.sqrt(self.variances[known] @ squares[known] * self.details.get("c_hat", 1.0))
        if quantity.noisy is not None:
            nudges = 1e-3 * np.eye(quantity.sources)
            up, down = (quantity(self.spread(len(nudges)), sign * nudges) for sign in (1, -1))
            own = (((up - down) / 2e-3) ** 2).sum(axis=0)
            sd = np.sqrt(sd**2 + own * self.details.get("c_hat", 1.0))
        if not known.all():
            loose = squares[~known].sum(axis=0) >= 1e-6 * squares.sum(axis=0)
            edge = np.isin(np.broadcast_to(quantity.link, sd.shape), ("logit", "atanh")) & (
                (np.abs(values) > 1 - 1e-7) | (np.abs(values) < 1e-7)
            )
            sd[(loose & (sd + squares.sum(axis=0) > 0)) | edge] = np.nan
        return values, sd

    def summarise(self, quantity: Quantity) -> pd.DataFrame:
        values, sd = self.estimate(quantity)
        lower, upper = quantity.interval(values, sd)
        columns = {"estimate": values, "sd": sd, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, quantity.labels.index)

    def quantiles(self, quantity: Quantity, levels: list[float]) -> Array:
        from scipy.special import ndtri

        values, sd = self.estimate(quantity)
        return np.array([quantity.interval(values, sd * ndtri(q) / Z95)[1] for q in levels])

    def probability_positive(self, quantity: Quantity) -> Array:
        from scipy.special import ndtr

        values, sd = self.estimate(quantity)
        ratios = np.broadcast_to(quantity.link, sd.shape) == "percent"
        forward, _, slope = LINKS["percent"]
        with np.errstate(all="ignore"):
            return ndtr(np.where(ratios, forward(values) / slope(values), values) / sd)
