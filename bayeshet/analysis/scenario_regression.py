"""Regressions that sum up a simulation study: a row is a scenario, and `x` is [row, term]."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from bayeshet.data.columns import Array


def least_squares(x: Array, y: Array) -> tuple[Array, Array]:
    """Coefficients and their standard errors."""
    beta = np.linalg.lstsq(x, y)[0]
    variance = ((y - x @ beta) ** 2).sum() / (len(x) - x.shape[1])
    return beta, np.sqrt(variance * np.diag(np.linalg.inv(x.T @ x)))


class Choices(NamedTuple):
    """A multinomial logit. Arrays are [outcome, term], and NaN where no estimate exists."""

    coefficients: Array
    errors: Array
    # Outcomes that occurred at all, and their coefficients against the first of them. Under
    # separation these run off, but the probabilities that they give still settle.
    occurred: Array
    fitted: Array
    separated: bool

    def probabilities(self, x: Array) -> Array:
        found = np.zeros((len(x), len(self.occurred)))
        found[:, self.occurred] = special.softmax(x @ self.fitted.T, axis=1)
        return found


def _separated(x: Array, counts: Array) -> bool:
    """Is there a direction that harms no observed choice, and helps some? Then no maximum is."""
    k, unit = counts.shape[1], np.eye(counts.shape[1])[:, 1:]
    cells = zip(*np.nonzero(counts), strict=True)
    gains = np.array([np.kron(unit[c] - unit[o], x[i]) for i, c in cells for o in range(k)])
    found = optimize.linprog(-gains.sum(axis=0), -gains, np.zeros(len(gains)), bounds=(-1, 1))
    return bool(found.fun < -1e-6)


def multinomial(x: Array, counts: Array, reference: int) -> Choices:
    """Fit counts [row, outcome]. Errors grow with any scatter beyond the multinomial's own."""
    coefficients, errors = np.full((2, counts.shape[1], x.shape[1]), np.nan)
    occurred = counts.sum(axis=0) > 0
    y, totals = counts[:, occurred], counts.sum(axis=1, keepdims=True)
    k, terms = y.shape[1], x.shape[1]
    if k == 1:
        return Choices(coefficients, errors, occurred, np.zeros((1, terms)), False)

    def full(beta: Array) -> Array:
        return np.vstack([np.zeros(terms), beta.reshape(-1, terms)])

    def loss(beta: Array) -> tuple[float, Array]:
        logs = special.log_softmax(x @ full(beta).T, axis=1)
        return -(y * logs).sum(), ((totals * np.exp(logs) - y).T @ x)[1:].ravel()

    def information(beta: Array) -> Array:
        p = special.softmax(x @ full(beta).T, axis=1)[:, 1:]
        spread = totals[:, :, None] * p[:, :, None] * (np.eye(k - 1) - p[:, None, :])
        return np.einsum("iab,is,it->asbt", spread, x, x).reshape(beta.size, -1)

    start = np.zeros((k - 1) * terms)
    beta = optimize.minimize(loss, start, jac=True, hess=information, method="trust-exact").x
    separated = _separated(x, y)
    if occurred[reference] and not separated:
        expected = totals * special.softmax(x @ full(beta).T, axis=1)
        # The deviance, since a single choice in a nearly empty cell swamps Pearson's statistic.
        scatter = 2 * special.rel_entr(y, expected).sum() / ((len(x) - terms) * (k - 1))
        against = np.eye(k) - np.eye(k)[occurred[:reference].sum()]
        change = np.kron(against[:, 1:], np.eye(terms))
        covariance = max(scatter, 1) * change @ np.linalg.inv(information(beta)) @ change.T
        coefficients[occurred] = (change @ beta).reshape(k, terms)
        errors[occurred] = np.sqrt(np.diag(covariance)).reshape(k, terms)
    return Choices(coefficients, errors, occurred, full(beta), separated)
