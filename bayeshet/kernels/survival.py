"""Parametric survival times on a set of frailty nodes.

With z = shape * log(t) + slope * (eta + node), survival is exp(-exp(z)) for the Weibull and
1 - Phi(z) for the log-normal. The slope is 1 for log hazards and -shape for log times.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel

_HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)


@kernel
def _normal_tail(z: float) -> tuple[float, float]:
    """Cumulative hazard of a standard normal, and its slope."""
    if z > 30.0:
        q = 1.0 / (z * z)
        series = 1.0 - q * (1.0 - 3.0 * q * (1.0 - 5.0 * q))
        return 0.5 * z * z + math.log(z / series) + _HALF_LOG_2PI, z / series
    if z < 0.0:
        cumulative = -math.log1p(-0.5 * math.erfc(-z / math.sqrt(2.0)))
    else:
        cumulative = -math.log(0.5 * math.erfc(z / math.sqrt(2.0)))
    return cumulative, math.exp(cumulative - 0.5 * z * z - _HALF_LOG_2PI)


@kernel
def log_table(
    eta: Array,
    nodes: Array,
    shape: float,
    lower: Array,
    upper: Array,
    unit_of_row: Array,
    units: int,
    log_normal: bool,
    log_times: bool,
) -> tuple[Array, Array, Array]:
    """Death lies in (lower, upper]: equal for an exact time, upper infinite if censored.

    Returns log likelihoods [unit, node], scores in eta [row, node], and scores in
    log(shape) [unit, node].
    """
    table, d_shape = np.zeros((units, nodes.size)), np.zeros((units, nodes.size))
    scores = np.empty((eta.size, nodes.size))
    slope = -shape if log_times else 1.0
    factors = np.empty(nodes.size)
    for node in range(nodes.size):
        factors[node] = math.exp(min(slope * nodes[node], 300.0))
    for row in range(eta.size):
        unit, begun = np.uint64(unit_of_row[row]), lower[row] > 0.0
        exact, between = upper[row] == lower[row], lower[row] < upper[row] < np.inf
        log_lower = math.log(lower[row]) if begun else 0.0
        log_upper = math.log(upper[row]) if between else 0.0
        z_lower = shape * log_lower + slope * eta[row]
        z_upper = shape * log_upper + slope * eta[row]
        h_lower = math.exp(min(z_lower, 300.0)) if begun else 0.0
        h_upper = math.exp(min(z_upper, 300.0)) if between else 0.0
        jacobian = math.log(shape) - log_lower
        for node in range(nodes.size):
            shift = slope * nodes[node]
            z = z_lower + shift
            if log_normal and exact:
                value, d_lower = jacobian - 0.5 * z * z - _HALF_LOG_2PI, -z
            else:
                cumulative = rate = h_lower * factors[node]
                if log_normal and begun:
                    cumulative, rate = _normal_tail(z)
                value, d_lower = -cumulative, -rate
                if exact:
                    value, d_lower = value + jacobian + z, d_lower + 1.0
            d_upper = 0.0
            if between:
                later = later_rate = h_upper * factors[node]
                if log_normal:
                    later, later_rate = _normal_tail(z_upper + shift)
                gap = max(later + value, 1e-300)
                odds = 1.0 / math.expm1(min(gap, 690.0))
                value += math.log(-math.expm1(-gap))
                d_lower, d_upper = d_lower * (1.0 + odds), later_rate * odds
            table[unit, node] += value
            scores[row, node] = slope * (d_lower + d_upper)
            if log_times:
                stretch = d_lower * z + d_upper * (z_upper + shift)
            else:
                stretch = shape * (d_lower * log_lower + d_upper * log_upper)
            d_shape[unit, node] += stretch + (1.0 if exact else 0.0)
    return table, scores, d_shape
