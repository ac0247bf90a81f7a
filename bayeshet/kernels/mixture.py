"""Summing out: a unit's likelihood is the sum over nodes of weight times likelihood at the node.

A *table* [unit, node] holds likelihoods divided by the unit's largest. A *posterior* has the same
shape and holds each node's share of the unit's likelihood, times the unit's count.
"""

import math

import numpy as np

from bayeshet.kernels.jit import Array, kernel

# Units per pass of the contraction: enough to fill vector registers, few enough for the L1 cache.
_LANES = 64


@kernel
def rescale(log_table: Array) -> tuple[Array, Array]:
    """Turn log likelihoods [unit, node] into a table, in place, and its log scale [unit]."""
    scale = np.empty(log_table.shape[0])
    for unit in range(log_table.shape[0]):
        top = -np.inf
        for node in range(log_table.shape[1]):
            top = max(top, log_table[unit, node])
        scale[unit] = top
        for node in range(log_table.shape[1]):
            gap = log_table[unit, node] - top
            log_table[unit, node] = 1.0 if gap == 0.0 else 0.0 if gap < -600.0 else math.exp(gap)
    return log_table, scale


@kernel
def mix(table: Array, weights: Array, counts: Array) -> tuple[Array, Array, Array]:
    """One axis. Returns log sums [unit], the posterior, and its total per node."""
    units, nodes = table.shape
    log_sums, posterior, mass = np.empty(units), np.empty((units, nodes)), np.zeros(nodes)
    for unit in range(units):
        total = 0.0
        for node in range(nodes):
            total += weights[node] * table[unit, node]
        log_sums[unit] = 0.0 if total == 1.0 else math.log(total)
        factor = counts[unit] / total
        for node in range(nodes):
            posterior[unit, node] = factor * weights[node] * table[unit, node]
            mass[node] += posterior[unit, node]
    return log_sums, posterior, mass


@kernel
def _runs(cells: Array) -> Array:
    """Where each run of cells that share their first two nodes starts, and the end."""
    starts = np.empty(cells.shape[0] + 1, np.int64)
    count = 0
    for i in range(cells.shape[0]):
        if i == 0 or cells[i, 0] != cells[i - 1, 0] or cells[i, 1] != cells[i - 1, 1]:
            starts[count] = i
            count += 1
    starts[count] = cells.shape[0]
    return starts[: count + 1]


@kernel
def _load(table: Array, first: int, lanes: Array) -> None:
    for lane in range(_LANES):
        unit = min(first + lane, table.shape[0] - 1)
        for node in range(table.shape[1]):
            lanes[node, lane] = table[unit, node]


@kernel
def _store(lanes: Array, slopes: Array, first: int, posterior: Array) -> None:
    for lane in range(min(_LANES, posterior.shape[0] - first)):
        for node in range(posterior.shape[1]):
            posterior[first + lane, node] = lanes[node, lane] * slopes[node, lane]


@kernel
def contract(
    table_a: Array,
    table_b: Array,
    table_c: Array,
    cells: Array,
    weights: Array,
    counts: Array,
    backward: bool,
) -> tuple[Array, Array, Array, Array, Array]:
    """Three axes. cells [cell, axis] are in lexical order, with consecutive last nodes.

    Returns log sums [unit], each axis's posterior, and the total posterior per cell. Units are
    in the inner loop so that it vectorises, and cells are taken four at a time so that it
    stores less.
    """
    units, runs = table_a.shape[0], _runs(cells)
    log_sums, mass = np.empty(units), np.zeros(weights.size)
    post_a, post_b, post_c = np.empty_like(table_a), np.empty_like(table_b), np.empty_like(table_c)
    a, b = np.empty((table_a.shape[1], _LANES)), np.empty((table_b.shape[1], _LANES))
    c = np.zeros((table_c.shape[1] + 3, _LANES))
    d_a, d_b, d_c = np.empty_like(a), np.empty_like(b), np.empty_like(c)
    inner, total, pair = np.empty((runs.size - 1, _LANES)), np.empty(_LANES), np.empty(_LANES)
    padded = np.zeros((weights.size, 4))
    for run in range(runs.size - 1):
        for cell in range(runs[run], runs[run + 1]):
            padded[cell - (cell - runs[run]) % 4, (cell - runs[run]) % 4] = weights[cell]
    sums = np.zeros((weights.size, 4))
    for first in range(0, units, _LANES):
        _load(table_a, first, a)
        _load(table_b, first, b)
        _load(table_c, first, c)
        total[:] = 0.0
        inner[:] = 0.0
        for run in range(runs.size - 1):
            i, j = np.uint64(cells[runs[run], 0]), np.uint64(cells[runs[run], 1])
            for cell in range(runs[run], runs[run + 1], 4):
                k = np.int64(np.uint32(cells[cell, 2]))
                w0, w1, w2, w3 = padded[cell, 0], padded[cell, 1], padded[cell, 2], padded[cell, 3]
                for u in range(_LANES):
                    inner[run, u] += (
                        w0 * c[k, u] + w1 * c[k + 1, u] + w2 * c[k + 2, u] + w3 * c[k + 3, u]
                    )
            for u in range(_LANES):
                total[u] += a[i, u] * b[j, u] * inner[run, u]
        for u in range(_LANES):
            if first + u < units:
                log_sums[first + u] = math.log(total[u])
                total[u] = counts[first + u] / total[u]
            else:
                total[u] = 0.0
        if not backward:
            continue
        d_a[:] = 0.0
        d_b[:] = 0.0
        d_c[:] = 0.0
        for run in range(runs.size - 1):
            i, j = np.uint64(cells[runs[run], 0]), np.uint64(cells[runs[run], 1])
            for u in range(_LANES):
                share = total[u] * inner[run, u]
                d_a[i, u] += share * b[j, u]
                d_b[j, u] += share * a[i, u]
                pair[u] = total[u] * a[i, u] * b[j, u]
            for cell in range(runs[run], runs[run + 1], 4):
                k = np.int64(np.uint32(cells[cell, 2]))
                w0, w1, w2, w3 = padded[cell, 0], padded[cell, 1], padded[cell, 2], padded[cell, 3]
                s0 = s1 = s2 = s3 = 0.0
                for u in range(_LANES):
                    x = pair[u]
                    s0 += x * c[k, u]
                    s1 += x * c[k + 1, u]
                    s2 += x * c[k + 2, u]
                    s3 += x * c[k + 3, u]
                    d_c[k, u] += w0 * x
                    d_c[k + 1, u] += w1 * x
                    d_c[k + 2, u] += w2 * x
                    d_c[k + 3, u] += w3 * x
                sums[cell, 0] += s0
                sums[cell, 1] += s1
                sums[cell, 2] += s2
                sums[cell, 3] += s3
        _store(a, d_a, first, post_a)
        _store(b, d_b, first, post_b)
        _store(c, d_c, first, post_c)
    for run in range(runs.size - 1):
        for cell in range(runs[run], runs[run + 1]):
            offset = (cell - runs[run]) % 4
            mass[cell] = weights[cell] * sums[cell - offset, offset]
    return log_sums, post_a, post_b, post_c, mass


@kernel
def draw_cells(
    table_a: Array, table_b: Array, table_c: Array, cells: Array, weights: Array, uniform: Array
) -> Array:
    """One cell per unit from its posterior, by inverting uniform [unit]."""
    runs, chosen = _runs(cells), np.empty(uniform.size, np.int64)
    shares = np.empty(runs.size - 1)
    for unit in range(uniform.size):
        total = 0.0
        for run in range(runs.size - 1):
            start = runs[run]
            last, run_weights = table_c[unit, cells[start, 2] :], weights[start : runs[run + 1]]
            inner = 0.0
            for k in range(run_weights.size):
                inner += run_weights[k] * last[k]
            shares[run] = inner * table_a[unit, cells[start, 0]] * table_b[unit, cells[start, 1]]
            total += shares[run]
        left, run = uniform[unit] * total, 0
        while run < shares.size - 1 and left >= shares[run]:
            left -= shares[run]
            run += 1
        cell = runs[run]
        pair = table_a[unit, cells[cell, 0]] * table_b[unit, cells[cell, 1]]
        while cell < runs[run + 1] - 1:
            left -= pair * weights[cell] * table_c[unit, cells[cell, 2]]
            if left < 0.0:
                break
            cell += 1
        chosen[unit] = cell
    return chosen


@kernel
def expect(scores: Array, unit_of_row: Array, posterior: Array) -> tuple[Array, Array]:
    """Average scores [row, node] over the posterior: the gradient per row, and per node."""
    rows, nodes = scores.shape
    d_eta, d_nodes = np.empty(rows), np.zeros(nodes)
    for row in range(rows):
        unit, total = np.uint64(unit_of_row[row]), 0.0
        for node in range(nodes):
            part = posterior[unit, node] * scores[row, node]
            total += part
            d_nodes[node] += part
        d_eta[row] = total
    return d_eta, d_nodes
