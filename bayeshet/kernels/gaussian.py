"""The Gaussian likelihood from sums per cell, with one normal effect per unit summed out."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel


@small_kernel
def summed_out(
    eta: Array,
    size: Array,
    mean: Array,
    squares: Array,
    unit_of_cell: Array,
    counts: Array,
    residual_sd: float,
    unit_sd: float,
) -> tuple[Array, Array, float, float]:
    """size, mean and squares (about the mean) are per cell; counts are per unit.

    Returns log likelihoods [unit], and the gradient of their counted sum in eta, in the log
    residual SD and in the log unit SD.
    """
    units = counts.size
    n, total, spread = np.zeros(units), np.zeros(units), np.zeros(units)
    for cell in range(eta.size):
        n[unit_of_cell[cell]] += size[cell]
        total[unit_of_cell[cell]] += size[cell] * (mean[cell] - eta[cell])
    for cell in range(eta.size):
        unit = unit_of_cell[cell]
        gap = mean[cell] - eta[cell] - total[unit] / max(n[unit], 1e-300)
        spread[unit] += squares[cell] + size[cell] * gap * gap
    within, between = residual_sd * residual_sd, unit_sd * unit_sd
    log_within = math.log(2.0 * math.pi * within)
    pointwise, effect = np.empty(units), np.empty(units)
    d_residual = d_unit = 0.0
    for unit in range(units):
        pooled = within + n[unit] * between
        z2 = total[unit] ** 2 / (max(n[unit], 1e-300) * pooled)
        pointwise[unit] = -0.5 * (
            n[unit] * log_within + math.log(pooled / within) + spread[unit] / within + z2
        )
        effect[unit] = total[unit] * between / pooled
        d_residual += counts[unit] * (
            spread[unit] / within - (n[unit] - 1.0) + (z2 - 1.0) * within / pooled
        )
        d_unit += counts[unit] * (z2 - 1.0) * n[unit] * between / pooled
    d_eta = np.empty(eta.size)
    for cell in range(eta.size):
        unit = unit_of_cell[cell]
        d_eta[cell] = counts[unit] * size[cell] * (mean[cell] - eta[cell] - effect[unit]) / within
    return pointwise, d_eta, d_residual, d_unit
