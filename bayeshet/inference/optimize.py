"""Maximising a smooth function, and its curvature from differences of the gradient."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayeshet.inference.quantity import Array
from bayeshet.kernels import bfgs

type Objective = Callable[[Array], tuple[float, Array]]


class Peak(NamedTuple):
    point: Array
    value: float
    converged: bool


def climb(
    objective: Objective,
    start: Array,
    scaling: Array,
    tolerance: float = 1e-12,
    steps: int = 2000,
    reach: float = 40.0,
) -> Peak:
    """BFGS over start + scaling @ z; `scaling` should roughly whiten the objective."""
    n = scaling.shape[1]
    state, status = bfgs.begin(np.zeros(n)), bfgs.RUNNING
    trial = state[bfgs.TRIAL, :n]
    with np.errstate(all="ignore"):
        for _ in range(steps):
            value, gradient = objective(start + scaling.dot(trial))
            status = bfgs.advance(state, value, gradient.dot(scaling), tolerance, reach)
            if status != bfgs.RUNNING:
                break
    point = start + scaling @ state[bfgs.POINT, :n]
    return Peak(point, float(state[bfgs.SCALARS, bfgs.VALUE]), status == bfgs.CONVERGED)


def bend(
    objective: Objective,
    point: Array,
    directions: Array,
    step: float = 1e-4,
    gradient: Array | None = None,
) -> Array:
    """Minus the Hessian times each direction. Given the gradient, it uses forward differences."""
    columns = np.empty((len(point), directions.shape[1]))
    for k, move in enumerate(step * directions.T):
        ahead = objective(point + move)[1]
        behind = objective(point - move)[1] if gradient is None else gradient
        columns[:, k] = behind - ahead
    return columns / (step * (2 if gradient is None else 1))


def inverse_root(matrix: Array, floor: float) -> Array:
    """R with R @ R.T the inverse of a symmetric matrix, its eigenvalues made at least `floor`."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix + matrix.T) / 2)
    return vectors / np.sqrt(np.maximum(np.abs(values), floor))


def block_diagonal(*blocks: Array) -> Array:
    matrix = np.zeros((sum(len(block) for block in blocks),) * 2)
    at = 0
    for block in blocks:
        matrix[at : at + len(block), at : at + len(block)] = block
        at += len(block)
    return matrix
