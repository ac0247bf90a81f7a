"""Newton's method for a plain binomial regression: the inner loop of a known-fate bootstrap."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel


@kernel
def newton(
    design: Array, successes: Array, trials: Array, start: Array
) -> tuple[Array, float, Array, bool]:
    """design [coefficient, row] should be whitened, so that its Hessian is near the identity.

    Returns the estimate, the log likelihood, minus the Hessian, and whether it converged to a
    well-curved maximum. Rows without trials cost nothing.
    """
    width, kept = start.size, np.nonzero(trials > 0)[0]
    x, y, n = np.empty((width, kept.size)), successes[kept], trials[kept]
    for j in range(width):
        column, into = design[j], x[j]
        for i in range(kept.size):
            into[i] = column[np.uint64(kept[i])]
    beta, hessian, gradient = start.copy(), np.empty((width, width)), np.empty(width)
    eta, odds, residual = np.empty(kept.size), np.empty(kept.size), np.empty(kept.size)
    weight, scaled, root = np.empty(kept.size), np.empty(kept.size), np.zeros((width, width))
    gain, converged = np.inf, False
    for _ in range(15):
        eta[:] = 0.0
        for j in range(width):
            for i in range(kept.size):
                eta[i] += x[j, i] * beta[j]
        for i in range(kept.size):
            odds[i] = math.exp(min(-eta[i], 300.0))
        for i in range(kept.size):
            p = 1.0 / (1.0 + odds[i])
            residual[i], weight[i] = y[i] - n[i] * p, n[i] * p * p * odds[i]
        for j in range(width):
            total = 0.0
            for i in range(kept.size):
                total += x[j, i] * residual[i]
                scaled[i] = x[j, i] * weight[i]
            gradient[j] = total
            # Four sums at a time share each load of `scaled`; past j they repeat the last one.
            for k in range(0, j + 1, 4):
                at = (k, min(k + 1, j), min(k + 2, j), min(k + 3, j))
                x0, x1, x2, x3 = x[at[0]], x[at[1]], x[at[2]], x[at[3]]
                a = b = c = d = 0.0
                for i in range(kept.size):
                    a += scaled[i] * x0[i]
                    b += scaled[i] * x1[i]
                    c += scaled[i] * x2[i]
                    d += scaled[i] * x3[i]
                for m, total in enumerate((a, b, c, d)):
                    hessian[j, at[m]] = hessian[at[m], j] = total
        before, gain = gain, 0.0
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
        # The step just taken leaves an error of about gain**2 in the likelihood, provided that
        # gains fall fast. On the way to a boundary they fall only by a factor of e a step.
        converged = gain < 1e-7 or (gain < 1e-4 and gain < 0.01 * before and before < np.inf)
        if converged:
            break
    value = gain
    for i in range(kept.size):
        value += (y[i] - n[i]) * eta[i] - n[i] * math.log(1.0 + odds[i])
    return beta, value, hessian, converged
