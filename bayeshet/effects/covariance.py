"""Priors on the covariance of normal effects, in one shared parameterisation.

The parameters are log SDs and asinh(loadings). The loadings fill a unit lower triangle Gamma,
whose rows, scaled to length 1, are the Cholesky factor of the correlation matrix.
"""

import math

import numpy as np

from bayeshet.effects.heterogeneity import LKJ, ChenDunson, Heterogeneity, Wishart
from bayeshet.errors import ModelError
from bayeshet.kernels import grid
from bayeshet.kernels.jit import Array

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


class Covariance:
    """Independent effects, and the algebra that the correlated priors share."""

    correlated = False
    # Whether the SDs take their own, ordinary prior.
    free_scales = True

    def __init__(self, d: int) -> None:
        self.d = d
        self.lower = np.tril_indices(d if self.correlated else 0, -1)
        self.size = d + len(self.lower[0])

    def factor(self, x: Array) -> tuple[Array, Array]:
        """The correlation's Cholesky factor [..., d, d], and the lengths of Gamma's rows."""
        if x.ndim == 1:
            return grid.correlation_factor(x[self.d :], self.d)
        factors, lengths = zip(*map(self.factor, np.ascontiguousarray(x)), strict=True)
        return np.array(factors), np.array(lengths)

    def pull_back(self, x: Array, d_factor: Array, d_log_lengths: Array) -> Array:
        """The gradient in asinh(loadings)."""
        return grid.angle_gradient(x[self.d :], d_factor, d_log_lengths)

    def from_root(self, root: Array) -> Array:
        """The parameters of the covariance root @ root.T, for a lower triangular root."""
        loadings = (root / np.diag(root)[:, None])[self.lower]
        return np.concatenate([0.5 * np.log((root**2).sum(axis=1)), np.arcsinh(loadings)])

    def log_prior(self, x: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(self.size)

    def _finish(
        self, x: Array, value: float, d_log_sd: Array, d_factor: Array, d_log_lengths: Array
    ) -> tuple[float, Array]:
        """Add the Jacobian of sinh, and assemble the gradient."""
        angles = x[self.d :]
        d_angles = self.pull_back(x, d_factor, d_log_lengths) + np.tanh(angles)
        return value + np.log(np.cosh(angles)).sum(), np.concatenate([d_log_sd, d_angles])

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        return x

    def describe(self) -> str:
        return ""


class WishartCovariance(Covariance):
    correlated, free_scales = True, False

    def __init__(self, d: int, prior: Wishart) -> None:
        super().__init__(d)
        self.df = float(d + 1 if prior.df is None else prior.df)
        scale = np.array(prior.scale, dtype=float)
        self.scale = scale if scale.ndim else np.eye(d) * scale
        if self.df <= d - 1:
            raise ModelError(f"Wishart on {d} rates needs df above {d - 1}, not {self.df:g}.")
        if self.scale.shape != (d, d):
            raise ModelError(f"Wishart on {d} rates needs a {d} x {d} scale, or one number.")

    def log_prior(self, x: Array) -> tuple[float, Array]:
        factor, lengths = self.factor(x)
        sd = np.exp(x[: self.d])
        root = sd[:, None] * factor
        inverse = np.linalg.inv(factor) / sd
        whitened = inverse @ self.scale @ inverse.T
        d_root = inverse.T @ whitened
        value = -self.df * (x[: self.d] - np.log(lengths)).sum() - 0.5 * np.trace(whitened)
        d_log_sd = (d_root * root).sum(axis=1) - self.df
        return self._finish(x, value, d_log_sd, sd[:, None] * d_root, np.full(self.d, self.df))

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        from scipy.stats import invwishart

        sigma = np.atleast_2d(invwishart.rvs(self.df, self.scale, random_state=rng))
        return self.from_root(np.linalg.cholesky(sigma))

    def describe(self) -> str:
        plain = np.allclose(self.scale, self.scale[0, 0] * np.eye(self.d))
        scale = f"{self.scale[0, 0]:g} I" if plain else str(self.scale.tolist())
        return f"dwish(R = {scale}, df = {self.df:g}) on the precision matrix"


class LKJCovariance(Covariance):
    correlated = True

    def __init__(self, d: int, prior: LKJ) -> None:
        super().__init__(d)
        self.eta = prior.eta

    def log_prior(self, x: Array) -> tuple[float, Array]:
        power, d = self.d + 2 * self.eta - 1, self.d
        value = -power * np.log(self.factor(x)[1]).sum()
        return self._finish(x, value, np.zeros(d), np.zeros((d, d)), np.full(d, -power))

    def degrees(self, row: int) -> float:
        """Under LKJ, a row of loadings is standard normal over the root of this chi-square."""
        return self.d + 2 * self.eta - 1 - row

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        spread = np.sqrt([rng.chisquare(self.degrees(row)) for row in range(self.d)])
        loadings = rng.normal(size=len(self.lower[0])) / spread[self.lower[0]]
        return np.concatenate([x[: self.d], np.arcsinh(loadings)])

    def describe(self) -> str:
        return f"LKJ(eta = {self.eta:g}) on the correlations"


class ChenDunsonCovariance(Covariance):
    """Normalised, since marginal likelihoods compare it across numbers of rates."""

    free_scales = False

    def __init__(self, d: int, prior: ChenDunson) -> None:
        self.correlated, self.prior = prior.correlated, prior
        super().__init__(d)

    def log_prior(self, x: Array) -> tuple[float, Array]:
        scale_sd, loading_sd, angles = self.prior.scale_sd, self.prior.loading_sd, x[self.d :]
        log_scales = x[: self.d] - np.log(self.factor(x)[1])
        z2, loadings = np.exp(2 * log_scales) / scale_sd**2, np.sinh(angles) / loading_sd
        value = (log_scales - 0.5 * z2 + math.log(2 / scale_sd) - _HALF_LOG_2PI).sum()
        value -= (0.5 * loadings**2 + math.log(loading_sd) + _HALF_LOG_2PI).sum()
        value, gradient = self._finish(x, value, 1 - z2, np.zeros((self.d, self.d)), z2 - 1)
        gradient[self.d :] -= loadings * np.cosh(angles) / loading_sd
        return value, gradient

    def draw(self, x: Array, rng: np.random.Generator) -> Array:
        gamma = np.eye(self.d)
        gamma[self.lower] = rng.normal(0, self.prior.loading_sd, len(self.lower[0]))
        return self.from_root(np.abs(rng.normal(0, self.prior.scale_sd, (self.d, 1))) * gamma)

    def describe(self) -> str:
        prior = self.prior
        loadings = f"Normal(0, sd={prior.loading_sd:g})" if prior.correlated else "fixed at 0"
        switches = f", inclusion probability {prior.inclusion:g}" * (prior.inclusion < 1)
        return (
            f"Chen-Dunson: scales HalfNormal(sd={prior.scale_sd:g}), loadings {loadings}{switches}"
        )


def covariance(d: int, heterogeneity: Heterogeneity) -> Covariance:
    if isinstance(heterogeneity, Wishart):
        return WishartCovariance(d, heterogeneity)
    if isinstance(heterogeneity, LKJ):
        return LKJCovariance(d, heterogeneity)
    if isinstance(heterogeneity, ChenDunson):
        return ChenDunsonCovariance(d, heterogeneity)
    return Covariance(d)
