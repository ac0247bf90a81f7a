"""Marginal likelihoods by bridge sampling (Meng and Wong 1996), with their Monte Carlo error."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from bayeshet.inference.quantity import Array
from bayeshet.inference.transport import Transport


class Evidence(NamedTuple):
    """A log marginal likelihood, its standard error, and an upper bound that needs no overlap."""

    value: float
    error: float
    at_most: float


def evidence(
    transport: Transport, z: Array, log_density: Array, rng: np.random.Generator
) -> Evidence:
    """From draws z [chain, draw, coordinate] and their log densities [chain, draw].

    The first half of each chain shapes a normal proposal, and only the second half is compared
    with it: using the same draws for both would bias the estimate.
    """
    from arviz_stats.base import array_stats

    half, size = z.shape[1] // 2, z.shape[2]
    shaping, kept = z[:, :half].reshape(-1, size), z[:, half:].reshape(-1, size)
    covariance, weight = np.atleast_2d(np.cov(shaping.T)), 1 / (1 + size**2 / len(shaping))
    root = np.linalg.cholesky(weight * covariance + (1 - weight) * np.diag(np.diag(covariance)))
    mean, standard = shaping.mean(axis=0), rng.normal(size=kept.shape)
    constant = (
        np.log(np.diag(root)).sum() + 0.5 * size * math.log(2 * math.pi) + transport.log_volume()
    )
    with np.errstate(all="ignore"):
        proposed = np.array([transport(point)[0] for point in mean + standard @ root.T])
    ours = np.nan_to_num(proposed, nan=-np.inf) + 0.5 * (standard**2).sum(axis=1) + constant
    distances = (np.linalg.solve(root, (kept - mean).T) ** 2).sum(axis=0)
    theirs = log_density[:, half:].ravel() + 0.5 * distances + constant
    value = float(np.median(theirs))
    for _ in range(200):
        value += logsumexp(-np.logaddexp(0, value - ours)) - logsumexp(
            -np.logaddexp(0, theirs - value)
        )
    above, below = expit(ours - value), expit(value - theirs)
    effective = float(array_stats.ess(below.reshape(len(z), -1), method="mean"))
    error = (
        above.var() / above.mean() ** 2 / len(above) + below.var() / below.mean() ** 2 / effective
    )
    bound = theirs.mean() + 3 * theirs.std() / math.sqrt(effective)
    return Evidence(float(value), math.sqrt(error), float(bound))
