"""Constant-rate capture-recapture with classes, search included, for studies of many data sets.

With constant rates a history matters only through its *pattern*: the intervals between first and
last capture, the recaptures, and the intervals left. Parameters are logits: each class's rate, the
shared rate, then each later class's odds against the first.

`search` inlines `kernels.bfgs`. Numba's cache would miss a change there, so a test compares the
hash below with that file's.
"""

import math

import numpy as np

from bayeshet.kernels.bfgs import POINT, RUNNING, SCALARS, STALLED, TRIAL, VALUE, advance, begin
from bayeshet.kernels.jit import Array, kernel

BFGS_HASH = "a0565e96e38e"


@kernel
def likelihood(
    x: Array,
    patterns: Array,
    counts: Array,
    steps: int,
    on_survival: bool,
    gradient: Array,
    posterior: Array,
) -> float:
    """Fills in the gradient and each pattern's class probabilities [pattern, class]."""
    k = x.size // 2
    # Per class: powers of phi, p and 1 - p; chi; and the slopes of log chi in logit phi and p.
    tables, rates, shares = np.empty((k, 6, steps + 1)), np.empty((k, 2)), np.empty(k)
    total = 0.0
    for c in range(k):
        shares[c] = math.exp(min(x[k + c], 200.0)) if c else 1.0
        total += shares[c]
        odds_own, odds_shared = math.exp(min(-x[c], 200.0)), math.exp(min(-x[k], 200.0))
        against_phi, against_p = (odds_own, odds_shared) if on_survival else (odds_shared, odds_own)
        phi, p = 1.0 / (1.0 + against_phi), 1.0 / (1.0 + against_p)
        death, q = against_phi * phi, against_p * p
        rates[c, 0], rates[c, 1] = phi, p
        tables[c, 0, 0] = tables[c, 1, 0] = tables[c, 2, 0] = tables[c, 3, 0] = chi = 1.0
        tables[c, 4, 0] = tables[c, 5, 0] = d_phi = d_p = 0.0
        for t in range(1, steps + 1):
            tables[c, 0, t] = tables[c, 0, t - 1] * phi
            tables[c, 1, t] = tables[c, 1, t - 1] * p
            tables[c, 2, t] = tables[c, 2, t - 1] * q
            d_phi = phi * (death * (q * chi - 1.0) + q * d_phi)
            d_p = phi * q * (d_p - p * chi)
            chi = death + phi * q * chi + 1e-300
            tables[c, 3, t], tables[c, 4, t], tables[c, 5, t] = chi, d_phi / chi, d_p / chi
    for c in range(k):
        shares[c] /= total
    gradient[:] = 0.0
    value = 0.0
    for i in range(counts.size):
        span, caught, left = patterns[i, 0], patterns[i, 1], patterns[i, 2]
        total = 0.0
        for c in range(k):
            lived = tables[c, 0, span] * tables[c, 3, left]
            posterior[i, c] = shares[c] * lived * tables[c, 1, caught] * tables[c, 2, span - caught]
            total += posterior[i, c]
        value += counts[i] * math.log(total)
        for c in range(k):
            posterior[i, c] /= total
            mass = counts[i] * posterior[i, c]
            gradient[c if on_survival else k] += mass * (
                span * (1.0 - rates[c, 0]) + tables[c, 4, left]
            )
            gradient[k if on_survival else c] += mass * (
                caught - span * rates[c, 1] + tables[c, 5, left]
            )
            if c:
                gradient[k + c] += mass - counts[i] * shares[c]
    return value


@kernel
def search(
    starts: Array, patterns: Array, counts: Array, steps: int, on_survival: bool
) -> tuple[Array, float, Array, bool]:
    """The best maximum from starts [start, parameter]: point, value, class probabilities, and
    whether it converged. Every start is climbed roughly, and the best of them to the top."""
    n = starts.shape[1]
    gradient, posterior, x = np.empty(n), np.empty((counts.size, n // 2)), np.empty(n)
    best, top, scale, status = starts[0].copy(), -np.inf, 3.0 / math.sqrt(counts.sum()), STALLED
    for attempt in range(starts.shape[0] + 1):
        final = attempt == starts.shape[0]
        state = begin((best if final else starts[attempt]) / scale)
        for _ in range(400):
            for j in range(n):
                x[j] = scale * state[TRIAL, j]
            value = likelihood(x, patterns, counts, steps, on_survival, gradient, posterior)
            for j in range(n):
                gradient[j] *= scale
            status = advance(state, value, gradient, 1e-12 if final else 1e-4, 2.5 / scale)
            if status != RUNNING:
                break
        if state[SCALARS, VALUE] > top:
            best, top = scale * state[POINT, :n], state[SCALARS, VALUE]
    likelihood(best, patterns, counts, steps, on_survival, gradient, posterior)
    return best, top, posterior, np.abs(gradient).max() < 0.02
