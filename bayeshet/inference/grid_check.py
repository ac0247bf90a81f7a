"""Choosing how fine a grid must be, by comparing it with a finer one."""

import numpy as np

from bayeshet.errors import GridWarning
from bayeshet.inference.protocol import Model, Problem
from bayeshet.inference.quantity import Array

FINEST = 9
# The largest error allowed in the log likelihood. For MCMC, one that varied by this much between
# draws would shift a posterior mean by at most the same fraction of its SD.
MCMC_TOLERANCE, MAXIMUM_TOLERANCE = 0.05, 2e-4


def grid_error(model: Model, draws: Array) -> float:
    """The root mean square change in the log likelihood at these draws, two levels finer."""
    if model.axes == 0:
        return 0.0
    finer, counts = model.at_level(model.level + 2), model.units.counts
    with np.errstate(all="ignore"):
        gaps = np.array([finer.pointwise(theta) - model.pointwise(theta) for theta in draws])
    # Errors of single units could cancel in the total by luck.
    squares = np.maximum((gaps @ counts) ** 2, gaps**2 @ counts)
    return float(np.sqrt(np.nan_to_num(squares.mean(), nan=np.inf)))


def coarsest(model: Model, draws: Array, tolerance: float, lowest: int) -> Model:
    """The model on the coarsest grid, from level `lowest`, that is accurate at these draws."""
    for level in range(lowest, FINEST):
        if grid_error(model.at_level(level), draws) <= tolerance:
            return model.at_level(level)
    return model.at_level(FINEST)


def too_coarse(error: float) -> Problem:
    return Problem(
        GridWarning,
        f"The grid over individual effects is too coarse: a finer one changes the log likelihood "
        f"by {error:.2g}. An SD is probably huge or a correlation near 1. Try a more informative "
        "prior, fewer correlated rates, or sample(literal=True).",
    )
