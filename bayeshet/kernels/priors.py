"""Log densities of coefficients, SDs and random effects. Each adds to a gradient in place."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel

HALF_NORMAL, UNIFORM, GAMMA_PRECISION, LOG_NORMAL = 0, 1, 2, 3
_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@small_kernel
def normal(theta: Array, matrix: Array, mean: Array, sd: Array, gradient: Array) -> float:
    """Independent normals on the combinations matrix [combination, parameter] @ theta."""
    total = 0.0
    for i in range(matrix.shape[0]):
        value = 0.0
        for j in range(matrix.shape[1]):
            value += matrix[i, j] * theta[j]
        z = (value - mean[i]) / sd[i]
        total -= 0.5 * z * z + math.log(sd[i]) + _HALF_LOG_2PI
        for j in range(matrix.shape[1]):
            gradient[j] -= matrix[i, j] * z / sd[i]
    return total


@small_kernel
def scales(theta: Array, table: Array, gradient: Array) -> float:
    """Density of log SDs; table rows are (position, kind, a, b).

    A uniform prior's limits are not applied here: `unbound` keeps the sampler inside them.
    """
    total = 0.0
    for row in range(table.shape[0]):
        at, kind, a, b = int(table[row, 0]), table[row, 1], table[row, 2], table[row, 3]
        x = theta[at]
        if kind == HALF_NORMAL:
            z = math.exp(x) / a
            total += x - 0.5 * z * z + math.log(2.0 / a) - _HALF_LOG_2PI
            gradient[at] += 1.0 - z * z
        elif kind == UNIFORM:
            total += x - math.log(b - a)
            gradient[at] += 1.0
        elif kind == GAMMA_PRECISION:
            precision = math.exp(-2.0 * x)
            total += a * (math.log(b) - 2.0 * x) - b * precision - math.lgamma(a) + math.log(2.0)
            gradient[at] += 2.0 * (b * precision - a)
        else:
            z = (x - a) / b
            total -= 0.5 * z * z + math.log(b) + _HALF_LOG_2PI
            gradient[at] -= z / b
    return total


@small_kernel
def random_effects(theta: Array, groups: Array, gradient: Array) -> float:
    """Normal density of effects; groups rows are (first, stop, position of the log SD)."""
    total = 0.0
    for g in range(groups.shape[0]):
        first, stop, at = groups[g, 0], groups[g, 1], groups[g, 2]
        precision = math.exp(-2.0 * theta[at])
        squares = 0.0
        for i in range(first, stop):
            squares += theta[i] * theta[i]
            gradient[i] -= theta[i] * precision
        total -= 0.5 * squares * precision + (stop - first) * (theta[at] + _HALF_LOG_2PI)
        gradient[at] += squares * precision - (stop - first)
    return total


@small_kernel
def unbound(x: Array, bounds: Array) -> tuple[Array, Array, Array, float]:
    """Map free values to log SDs within bounds, whose rows are (position, lower, upper).

    Far from both limits the map is the identity. Returns theta, its slope in x, the slope of
    the log Jacobian, and the log Jacobian.
    """
    theta, slope, d_jacobian, jacobian = x.copy(), np.ones(x.size), np.zeros(x.size), 0.0
    for row in range(bounds.shape[0]):
        at, lower, width = int(bounds[row, 0]), bounds[row, 1], bounds[row, 2] - bounds[row, 1]
        share = 1.0 / (1.0 + width * math.exp(-x[at]))
        rest = 1.0 / (1.0 + math.exp(x[at]) / width)
        sd = lower + width * share
        theta[at] = math.log(sd)
        slope[at] = width * share * rest / sd
        jacobian += math.log(slope[at])
        d_jacobian[at] = rest - share - slope[at]
    return theta, slope, d_jacobian, jacobian
