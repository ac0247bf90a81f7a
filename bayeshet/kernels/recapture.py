"""The Cormack-Jolly-Seber likelihood on a set of cells (classes, or nodes of normal effects).

Animals with the same covariates form a *profile*. Rates, and the chance of never being seen
again, are worked out once per profile; a history then costs one addition per occasion.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel

# Planes of the work array [plane, interval, cell].
_LOG_PHI, _PHI, _DEATH, _D_LOG_PHI, _LOG_P, _LOG_Q, _P, _Q = 0, 1, 2, 3, 4, 5, 6, 7
_CHI, _SHIFT, _STAY, _ALIVE, _SEEN, _LEFT = 8, 9, 10, 11, 12, 13


@kernel
def _logistic(x: float) -> tuple[float, float, float, float]:
    """p, 1 - p, and their logs."""
    small = math.exp(-abs(x))
    soft, large = math.log1p(small), 1.0 / (1.0 + small)
    if x > 0.0:
        return large, small * large, -soft, -x - soft
    return small * large, large, x - soft, -soft


@kernel
def _rates(
    work: Array,
    begin: int,
    eta_phi: Array,
    eta_p: Array,
    rows: Array,
    fixed: Array,
    intervals: Array,
    nodes: Array,
) -> None:
    steps, cells = rows.shape[1], nodes.shape[1]
    for t in range(begin, steps):
        row = rows[0, t]
        again = t > begin and row == rows[0, t - 1] and intervals[t] == intervals[t - 1]
        for c in range(cells):
            if again:
                for plane in range(_LOG_PHI, _LOG_P):
                    work[plane, t, c] = work[plane, t - 1, c]
                continue
            if row < 0:
                phi = fixed[-row - 1]
                death, log_phi, slope = 1.0 - phi, math.log(phi), 0.0
            else:
                phi, death, log_phi, _ = _logistic(eta_phi[row] + nodes[0, c])
                slope = death * intervals[t]
            if intervals[t] != 1.0:
                log_phi *= intervals[t]
                phi, death = math.exp(log_phi), -math.expm1(log_phi)
            work[_LOG_PHI, t, c], work[_PHI, t, c] = log_phi, phi
            work[_DEATH, t, c], work[_D_LOG_PHI, t, c] = death, slope
        row = rows[1, t]
        for c in range(cells):
            if t > begin and row == rows[1, t - 1]:
                for plane in range(_LOG_P, _CHI):
                    work[plane, t, c] = work[plane, t - 1, c]
                continue
            if row < 0:
                p = fixed[-row - 1]
                q, log_p, log_q = 1.0 - p, math.log(p), math.log1p(-p)
            else:
                p, q, log_p, log_q = _logistic(eta_p[row] + nodes[1, c])
            work[_P, t, c], work[_Q, t, c] = p, q
            work[_LOG_P, t, c], work[_LOG_Q, t, c] = log_p, log_q
    for c in range(cells):
        work[_CHI, steps, c], work[_SHIFT, steps, c], work[_LEFT, steps, c] = 1.0, 0.0, 0.0
    # Never seen again: chi * exp(shift). The shift grows only while death is impossible, which is
    # the one case in which chi could underflow.
    for t in range(steps - 1, begin - 1, -1):
        for c in range(cells):
            chi, shift = work[_CHI, t + 1, c], work[_SHIFT, t + 1, c]
            if work[_DEATH, t, c] == 0.0:
                stay, shift = 1.0, shift + work[_LOG_Q, t, c]
            else:
                missed = work[_PHI, t, c] * work[_Q, t, c] * chi
                if shift != 0.0:
                    missed, shift = missed * math.exp(shift), 0.0
                chi = work[_DEATH, t, c] + missed
                stay = missed / chi
            work[_CHI, t, c], work[_SHIFT, t, c], work[_STAY, t, c] = chi, shift, stay
            work[_ALIVE, t, c] = work[_SEEN, t, c] = work[_LEFT, t, c] = 0.0


@kernel
def histories(
    eta_phi: Array,
    eta_p: Array,
    nodes: Array,
    weights: Array,
    counts: Array,
    rows: Array,
    fixed: Array,
    intervals: Array,
    starts: Array,
    seen: Array,
    spans: Array,
    posterior: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Log likelihoods [unit], and their counted gradient.

    nodes [rate, cell] and weights [cell] describe the effects. rows [profile, rate, interval]
    point into the etas, or at -1 - k for the value fixed[k]; detection is that at the interval's
    end. Profile j owns units starts[j] to starts[j + 1], in order of first capture. spans [unit]
    holds first, last and released. posterior [unit, cell] is filled in, unless it is empty.

    The gradients are in each eta, in the nodes, and in the log weights.
    """
    steps, cells = rows.shape[2], weights.size
    work, share = np.empty((14, steps + 1, cells)), np.empty(cells)
    pointwise, d_phi, d_p = np.empty(counts.size), np.zeros(eta_phi.size), np.zeros(eta_p.size)
    d_nodes, mass = np.zeros((2, cells)), np.zeros(cells)
    for profile in range(rows.shape[0]):
        begin = spans[starts[profile], 0]
        _rates(work, begin, eta_phi, eta_p, rows[profile], fixed, intervals, nodes)
        for unit in range(starts[profile], starts[profile + 1]):
            first, last, released = spans[unit, 0], spans[unit, 1], spans[unit, 2]
            for c in range(cells):
                share[c] = (
                    math.log(work[_CHI, last, c]) + work[_SHIFT, last, c] if released else 0.0
                )
            for t in range(first, last):
                plane = _LOG_P if seen[unit, t + 1] == 1 else _LOG_Q
                for c in range(cells):
                    share[c] += work[_LOG_PHI, t, c] + work[plane, t, c]
            top, total = share[0], 1.0
            if cells == 1:
                pointwise[unit], share[0] = top, 1.0
            else:
                for c in range(cells):
                    top = max(top, share[c])
                total = 0.0
                for c in range(cells):
                    share[c] = weights[c] * (1.0 if share[c] == top else math.exp(share[c] - top))
                    total += share[c]
                pointwise[unit] = top + math.log(total)
            for c in range(cells):
                if posterior.size:
                    posterior[unit, c] = share[c] / total
                share[c] *= counts[unit] / total
                mass[c] += share[c]
                work[_LEFT, last, c] += share[c] * released
            for t in range(first, last):
                caught = 1.0 if seen[unit, t + 1] == 1 else 0.0
                for c in range(cells):
                    work[_ALIVE, t, c] += share[c]
                    work[_SEEN, t, c] += share[c] * caught
        # The gradient is that of the complete data, with expected numbers alive and dying.
        for t in range(begin, steps):
            row_phi, row_p = rows[profile, 0, t], rows[profile, 1, t]
            for c in range(cells):
                stayed = work[_LEFT, t, c] * work[_STAY, t, c]
                died, alive = work[_LEFT, t, c] - stayed, work[_ALIVE, t, c] + stayed
                work[_LEFT, t + 1, c] += stayed
                if row_phi >= 0:
                    lost = died * work[_PHI, t, c] / work[_DEATH, t, c] if died > 0.0 else 0.0
                    slope = (alive - lost) * work[_D_LOG_PHI, t, c]
                    d_phi[row_phi] += slope
                    d_nodes[0, c] += slope
                if row_p >= 0:
                    slope = work[_SEEN, t, c] - alive * work[_P, t, c]
                    d_p[row_p] += slope
                    d_nodes[1, c] += slope
    return pointwise, d_phi, d_p, d_nodes, mass
