"""Newton's method for a plain binomial regression: the inner loop of a known-fate bootstrap."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel


@kernel
def newton(
    design: Array, successes: Array, trials: Array, start: Array
) -> tuple[Array, float, Array, bool]:
    """design [row, coefficient] should be whitened, so that its Hessian is near the identity.

    Returns the estimate, the log likelihood, minus the Hessian, and whether it converged to a
    well-curved maximum. Rows without trials cost nothing.
    """
    width, kept = start.size, np.flatnonzero(trials > 0)
    x, y, n = np.empty((width, kept.size)), successes[kept], trials[kept]
    for i in range(kept.size):
        for j in range(width):
            x[j, i] = design[kept[i], j]
    beta, hessian, gradient = start.copy(), np.empty((width, width)), np.empty(width)
    eta, residual = np.empty(kept.size), np.empty(kept.size)
    weight, scaled, root = np.empty(kept.size), np.empty(kept.size), np.zeros((width, width))
    gain = np.inf
    for _ in range(15):
        eta[:] = 0.0
        for j in range(width):
            for i in range(kept.size):
                eta[i] += x[j, i] * beta[j]
        for i in range(kept.size):
            scaled[i] = math.exp(min(-eta[i], 300.0))
        for i in range(kept.size):
            p = 1.0 / (1.0 + scaled[i])
            residual[i], weight[i] = y[i] - n[i] * p, n[i] * p * p * scaled[i]
        for j in range(width):
            total = 0.0
            for i in range(kept.size):
                total += x[j, i] * residual[i]
                scaled[i] = x[j, i] * weight[i]
            gradient[j] = total
            for k in range(j + 1):
                total = 0.0
                for i in range(kept.size):
                    total += scaled[i] * x[k, i]
                hessian[j, k] = hessian[k, j] = total
        gain = 0.0
        for j in range(width):
            for k in range(j + 1):
                total = hessian[j, k]
                for m in range(k):
                    total -= root[j, m] * root[k, m]
                if j == k and not total > 1e-4:
                    return beta, 0.0, hessian, False
                root[j, k] = math.sqrt(total) if j == k else total / root[k, k]
            for m in range(j):
                gradient[j] -= root[j, m] * gradient[m]
            gradient[j] /= root[j, j]
            gain += 0.5 * gradient[j] ** 2
        for j in range(width - 1, -1, -1):
            for m in range(j + 1, width):
                gradient[j] -= root[m, j] * gradient[m]
            gradient[j] /= root[j, j]
            beta[j] += gradient[j]
        if gain < 1e-7:
            break
    value = gain
    for i in range(kept.size):
        value += (y[i] - n[i]) * eta[i] - n[i] * math.log(1.0 + math.exp(min(-eta[i], 300.0)))
    return beta, value, hessian, gain < 1e-7
