"""Linear predictors from design rows that hold a fixed number of (column, value) entries."""

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel


@small_kernel
def predict(columns: Array, values: Array, effects: Array) -> Array:
    """columns, values: [row, entry]. Returns the linear predictor [row]."""
    eta = np.empty(columns.shape[0])
    for row in range(columns.shape[0]):
        total = 0.0
        for entry in range(columns.shape[1]):
            total += values[row, entry] * effects[np.uint32(columns[row, entry])]
        eta[row] = total
    return eta


@small_kernel
def pull_back(columns: Array, values: Array, d_eta: Array, gradient: Array) -> None:
    """Add the transposed design times d_eta [row] to gradient."""
    for row in range(columns.shape[0]):
        slope = d_eta[row]
        for entry in range(columns.shape[1]):
            gradient[np.uint32(columns[row, entry])] += values[row, entry] * slope
