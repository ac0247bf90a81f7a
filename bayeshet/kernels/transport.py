"""The map from the sampler's coordinates to a model's; see `inference.transport`.

Parameters are ordered: others, log SDs of crossed effects, then the effects. `root` and
`rotation` cover the leading parameters and the leading effects; the rest pass unchanged.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel


@small_kernel
def _times(matrix: Array, vector: Array) -> Array:
    product = vector.copy()
    for i in range(matrix.shape[0]):
        total = 0.0
        for j in range(matrix.shape[1]):
            total += matrix[i, j] * vector[j]
        product[i] = total
    return product


@small_kernel
def _transposed_times(matrix: Array, vector: Array) -> Array:
    product = vector.copy()
    product[: matrix.shape[1]] = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            product[j] += matrix[i, j] * vector[i]
    return product


@small_kernel
def forward(
    z: Array, centre: Array, root: Array, rotation: Array, coupling: Array, sites: Array
) -> tuple[Array, Array, float]:
    """sites rows are (position of the log SD, information, pull), one per effect.

    Returns the parameters, the standardised values that `backward` needs, and the part of the
    log Jacobian that varies.
    """
    standard = _times(root, z)
    outer = z.size - sites.shape[0]
    theta, rotated, jacobian = np.empty(z.size), np.empty(sites.shape[0]), 0.0
    for i in range(outer):
        theta[i] = centre[i] + standard[i]
    for i in range(sites.shape[0]):
        variance = 1.0 / (sites[i, 1] + math.exp(-2.0 * theta[int(sites[i, 0])]))
        rotated[i] = variance * sites[i, 2] + math.sqrt(variance) * standard[outer + i]
        jacobian += 0.5 * math.log(variance)
    effects = _times(rotation, rotated)
    for i in range(effects.size):
        theta[outer + i] = effects[i]
        for j in range(coupling.shape[1]):
            theta[j] += coupling[i, j] * (effects[i] - centre[outer + i])
    return theta, standard, jacobian


@small_kernel
def backward(
    gradient: Array,
    theta: Array,
    standard: Array,
    root: Array,
    rotation: Array,
    coupling: Array,
    sites: Array,
) -> Array:
    """The gradient in the sampler's coordinates, log Jacobian included."""
    outer = theta.size - sites.shape[0]
    d_standard, d_effects = gradient.copy(), gradient[outer:].copy()
    for i in range(d_effects.size):
        for j in range(coupling.shape[1]):
            d_effects[i] += coupling[i, j] * gradient[j]
    d_rotated = _transposed_times(rotation, d_effects)
    for i in range(sites.shape[0]):
        at = int(sites[i, 0])
        precision = math.exp(-2.0 * theta[at])
        variance = 1.0 / (sites[i, 1] + precision)
        sd = math.sqrt(variance)
        d_standard[outer + i] = d_rotated[i] * sd
        moved = 2.0 * variance * sites[i, 2] + sd * standard[outer + i]
        d_standard[at] += variance * precision * (1.0 + d_rotated[i] * moved)
    return _transposed_times(root, d_standard)
