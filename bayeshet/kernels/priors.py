"""Log densities of coefficients, SDs and random effects. Each adds to a gradient in place."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel

HALF_NORMAL, UNIFORM, GAMMA_PRECISION, LOG_NORMAL = 0, 1, 2, 3
WITHIN, SOFT, LOADING = 0, 1, 2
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
def unbound(x: Array, warps: Array) -> tuple[Array, Array, Array, float]:
    """Map free values to parameters; rows of warps are (position, kind, a, b).

    WITHIN keeps a log SD between the SDs a and b. SOFT makes an SD linear in x above about a, and
    LOADING makes a loading linear: under their light-tailed priors, the plain log and asinh have
    a cliff on which NUTS diverges. Each is the identity for small values.

    Returns theta, its slope in x, the slope of the log Jacobian, and the log Jacobian.
    """
    theta, slope, d_jacobian, jacobian = x.copy(), np.ones(x.size), np.zeros(x.size), 0.0
    for row in range(warps.shape[0]):
        at, kind, a, b = int(warps[row, 0]), warps[row, 1], warps[row, 2], warps[row, 3]
        if kind == LOADING:
            theta[at], slope[at] = math.asinh(x[at]), 1.0 / math.sqrt(1.0 + x[at] ** 2)
            d_jacobian[at] = -x[at] * slope[at] ** 2
        else:
            width = b - a if kind == WITHIN else a
            y = x[at] - math.log(width)
            share, rest = 1.0 / (1.0 + math.exp(-y)), 1.0 / (1.0 + math.exp(y))
            if kind == WITHIN:
                sd, rise, turn = a + width * share, width * share * rest, rest - share
            else:
                sd, rise, turn = a * (max(y, 0.0) + math.log1p(math.exp(-abs(y)))), a * share, rest
            theta[at], slope[at] = math.log(sd), rise / sd
            d_jacobian[at] = turn - slope[at]
        jacobian += math.log(slope[at])
    return theta, slope, d_jacobian, jacobian
