"""Likelihoods of logistic rates on a set of nodes."""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel

# Products over more rows than this could underflow at the very nodes that matter.
LONGEST_PRODUCT = 150


@kernel
def bernoulli(
    eta: Array, nodes: Array, outcome: Array, unit_of_row: Array, units: int
) -> tuple[Array, Array, Array]:
    """Yes/no outcomes [row], as running products: no exp or log per node.

    Returns the table [unit, node], its log scale [unit], and scores [row, node].
    """
    count = nodes.size
    table, log_scale, floor = np.ones((units, count)), np.zeros(units), np.ones(units)
    scores, odds, widest = np.empty((eta.size, count)), np.empty((2, count)), 1.0
    for node in range(count):
        odds[0, node] = math.exp(min(max(nodes[node], -150.0), 150.0))
        odds[1, node] = 1.0 / odds[0, node]
        widest = max(widest, odds[0, node], odds[1, node])
    for row in range(eta.size + units):
        last = row >= eta.size
        unit = np.uint64(row - eta.size if last else unit_of_row[row])
        if not last:
            yes = np.uint64(outcome[row])
            sign = 1.0 if yes else -1.0
            exponent = -sign * eta[row]
            if exponent > 150.0:
                log_scale[unit] -= exponent - 150.0
                exponent = 150.0
            against = math.exp(exponent)
            for node in range(count):
                ratio = against * odds[yes, node]
                chance = 1.0 / (1.0 + ratio)
                table[unit, node] *= chance
                scores[row, node] = sign * ratio * chance
            floor[unit] /= 1.0 + against * widest
        if last or floor[unit] < 1e-150:
            top = 1e-300
            for node in range(count):
                top = max(top, table[unit, node])
            for node in range(count):
                table[unit, node] /= top
            log_scale[unit] += math.log(top)
            floor[unit] = 1.0
    return table, log_scale, scores


@kernel
def exposure(
    eta: Array,
    nodes: Array,
    survived: Array,
    fatal: Array,
    run_of_row: Array,
    run_units: Array,
    run_counts: Array,
    unit_of_row: Array,
    units: int,
) -> tuple[Array, Array]:
    """Survival over stretches of time, at a rate per step of expit(eta + node).

    A row was survived for `survived` steps. It also gives `fatal` steps to the run
    run_of_row (-1 for none): a stretch within which `run_counts` animals of a unit died.

    Returns log likelihoods [unit, node] and scores [row, node].
    """
    count = nodes.size
    table, runs = np.zeros((units, count)), np.zeros((run_counts.size, count))
    scores = np.empty((eta.size, count))
    for row in range(eta.size):
        for node in range(count):
            x = eta[row] + nodes[node]
            small = math.exp(-abs(x))
            log_survival = min(x, 0.0) - math.log1p(small)
            scores[row, node] = (small if x > 0.0 else 1.0) / (1.0 + small)
            table[unit_of_row[row], node] += survived[row] * log_survival
            if run_of_row[row] >= 0:
                runs[run_of_row[row], node] += fatal[row] * log_survival
    for run in range(run_counts.size):
        for node in range(count):
            hazard = max(-runs[run, node], 1e-300)
            table[run_units[run], node] += run_counts[run] * math.log(-math.expm1(-hazard))
            runs[run, node] = run_counts[run] / math.expm1(min(hazard, 700.0))
    for row in range(eta.size):
        for node in range(count):
            against = fatal[row] * runs[run_of_row[row], node] if run_of_row[row] >= 0 else 0.0
            scores[row, node] *= survived[row] - against
    return table, scores
