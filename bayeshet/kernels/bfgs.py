"""BFGS as a state machine, so that Python and compiled loops can drive the same optimiser.

SciPy's costs more per step than a pooled capture-recapture likelihood does.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, small_kernel

RUNNING, CONVERGED, STALLED = 0, 1, 2
# Rows of the state; the inverse Hessian follows them.
TRIAL, POINT, GRADIENT, DIRECTION, SCALARS, INVERSE = 0, 1, 2, 3, 4, 5
# Entries of the SCALARS row.
VALUE, _STEP, _SLOPE, _TRIES, _LOW, _HIGH, _STARTED = 0, 1, 2, 3, 4, 5, 6


@small_kernel
def begin(start: Array) -> Array:
    """A fresh state. Evaluate the function at its TRIAL row, then call `advance`."""
    state = np.zeros((INVERSE + start.size, max(start.size, 7)))
    for i in range(start.size):
        state[TRIAL, i] = state[POINT, i] = start[i]
        state[INVERSE + i, i] = 1.0
    state[SCALARS, VALUE] = -np.inf
    return state


@small_kernel
def _update(state: Array, gradient: Array, step: float) -> None:
    n = gradient.size
    curvature = stretch = 0.0
    pulled = np.zeros(n)
    for i in range(n):
        for j in range(n):
            pulled[i] += state[INVERSE + i, j] * (state[GRADIENT, j] - gradient[j])
        curvature += step * state[DIRECTION, i] * (state[GRADIENT, i] - gradient[i])
        stretch += pulled[i] * (state[GRADIENT, i] - gradient[i])
    if curvature > 1e-300:
        for i in range(n):
            move = step * state[DIRECTION, i]
            for j in range(n):
                other = step * state[DIRECTION, j]
                state[INVERSE + i, j] += (
                    (1.0 + stretch / curvature) * move * other
                    - pulled[i] * other
                    - move * pulled[j]
                ) / curvature


@small_kernel
def advance(state: Array, value: float, gradient: Array, tolerance: float, reach: float) -> int:
    """Take the value and gradient at TRIAL and propose the next point, towards a maximum.

    It converges when the squared gradient and the predicted gain are both under `tolerance`.
    No step is longer than `reach`.
    """
    n, scalars = gradient.size, state[SCALARS]
    slope = norm = length = 0.0
    for i in range(n):
        slope += gradient[i] * state[DIRECTION, i]
        norm += gradient[i] ** 2
        length += state[DIRECTION, i] ** 2
    finite = math.isfinite(value) and math.isfinite(norm)
    if scalars[_STARTED] == 0.0:
        if not finite:
            return STALLED
        scalars[_STARTED] = 1.0
    else:
        step, expected, gain = scalars[_STEP], scalars[_SLOPE], value - scalars[VALUE]
        # Near the top, gains drown in rounding, and the slope is the better guide.
        level = gain > -1e-9 - 1e-13 * abs(value) and abs(slope) < 0.9 * expected
        better = finite and (gain >= 1e-4 * step * expected or level)
        longest = reach / math.sqrt(length)
        steep = slope > 0.9 * expected and step < longest and scalars[_TRIES] < 8
        if not better or steep:
            scalars[_TRIES] += 1.0
            if scalars[_TRIES] > 30:
                return STALLED
            scalars[_LOW if better else _HIGH] = step
            if scalars[_HIGH] == np.inf:
                step = min(4.0 * step, longest)
            elif scalars[_LOW] == 0.0 and finite:
                step *= min(max(0.5 * step * expected / (step * expected - gain), 0.1), 0.5)
            else:
                step = 0.5 * (scalars[_LOW] + scalars[_HIGH])
            scalars[_STEP] = step
            for i in range(n):
                state[TRIAL, i] = state[POINT, i] + step * state[DIRECTION, i]
            return RUNNING
        _update(state, gradient, step)
    scalars[VALUE] = value
    slope = length = 0.0
    for i in range(n):
        state[POINT, i], state[GRADIENT, i] = state[TRIAL, i], gradient[i]
        move = 0.0
        for j in range(n):
            move += state[INVERSE + i, j] * gradient[j]
        state[DIRECTION, i] = move
        slope += move * gradient[i]
        length += move * move
    if norm < tolerance and slope < tolerance:
        return CONVERGED
    if not slope > 0.0:
        return STALLED
    step = min(1.0, reach / math.sqrt(length))
    scalars[_STEP], scalars[_SLOPE], scalars[_TRIES] = step, slope, 0.0
    scalars[_LOW], scalars[_HIGH] = 0.0, np.inf
    for i in range(n):
        state[TRIAL, i] = state[POINT, i] + step * state[DIRECTION, i]
    return RUNNING
