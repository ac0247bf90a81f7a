"""Equally spaced nodes for a normal distribution in up to three dimensions."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel


@small_kernel
def ellipsoid(root: Array, steps: Array, origin: Array, radius: float) -> tuple[Array, Array]:
    """The cells within `radius` SDs of the centre, and their normalised normal weights.

    root is the 3 x 3 Cholesky factor of the covariance. Node k of an axis lies at
    origin + k * step. An unused axis has a step wider than the radius, and origin 0.
    """
    cells, weights = np.empty((0, 3), np.int32), np.empty(0)
    for filling in (False, True):
        count = 0
        for i in range(int((root[0, 0] * radius - origin[0]) / steps[0]) + 1):
            z0 = (origin[0] + i * steps[0]) / root[0, 0]
            room = radius * radius - z0 * z0
            if room <= 0.0:
                continue
            centre, reach = root[1, 0] * z0 - origin[1], root[1, 1] * math.sqrt(room)
            low = max(0, math.ceil((centre - reach) / steps[1]))
            for j in range(low, math.floor((centre + reach) / steps[1]) + 1):
                z1 = (j * steps[1] - centre) / root[1, 1]
                middle = root[2, 0] * z0 + root[2, 1] * z1 - origin[2]
                span = root[2, 2] * math.sqrt(max(room - z1 * z1, 0.0))
                start = max(0, math.ceil((middle - span) / steps[2]))
                for k in range(start, math.floor((middle + span) / steps[2]) + 1):
                    if filling:
                        z2 = (k * steps[2] - middle) / root[2, 2]
                        cells[count, 0], cells[count, 1], cells[count, 2] = i, j, k
                        weights[count] = math.exp(-0.5 * (z0 * z0 + z1 * z1 + z2 * z2))
                    count += 1
        if not filling:
            cells, weights = np.empty((count, 3), np.int32), np.empty(count)
    total = 0.0
    for cell in range(weights.size):
        total += weights[cell]
    for cell in range(weights.size):
        weights[cell] /= total
    return cells, weights


@small_kernel
def excess_moments(cells: Array, steps: Array, origin: Array, weights: Array, mass: Array) -> Array:
    """Second moments [3, 3] of the posterior mass, less those that the weights predict."""
    total, moments = 0.0, np.zeros((3, 3))
    for cell in range(mass.size):
        total += mass[cell]
    for cell in range(mass.size):
        excess = mass[cell] - total * weights[cell]
        for r in range(3):
            x = origin[r] + cells[cell, r] * steps[r]
            for s in range(3):
                moments[r, s] += excess * x * (origin[s] + cells[cell, s] * steps[s])
    return moments


@small_kernel
def correlation_factor(angles: Array, d: int) -> tuple[Array, Array]:
    """The Cholesky factor [d, d] from asinh(loadings), and the lengths of the unscaled rows."""
    factor, lengths, at = np.zeros((d, d)), np.empty(d), 0
    for row in range(d):
        factor[row, row] = total = 1.0
        for column in range(row if angles.size else 0):
            factor[row, column] = math.sinh(angles[at])
            total += factor[row, column] ** 2
            at += 1
        lengths[row] = math.sqrt(total)
        for column in range(row + 1):
            factor[row, column] /= lengths[row]
    return factor, lengths


@small_kernel
def angle_gradient(angles: Array, d_factor: Array, d_log_lengths: Array) -> Array:
    """Carry gradients in the two results of `correlation_factor` back to the angles."""
    d, gradient, at = d_log_lengths.size, np.empty(angles.size), 0
    factor, lengths = correlation_factor(angles, d)
    for row in range(d if angles.size else 0):
        along = d_log_lengths[row]
        for column in range(row + 1):
            along -= d_factor[row, column] * factor[row, column]
        for column in range(row):
            slope = (d_factor[row, column] + along * factor[row, column]) / lengths[row]
            gradient[at] = slope * math.cosh(angles[at])
            at += 1
    return gradient
