"""Passes over a pedigree. Parents are positions, -1 if unknown.

Except in `depths`, parents come before their offspring.
"""

import numpy as np

from bayeshet.kernels.jit import Array, kernel, small_kernel


@kernel
def depths(father: Array, mother: Array) -> tuple[Array, Array]:
    """Generations since the furthest founder; also the animals of one loop, if there is any."""
    n = father.size
    # -1 is unvisited, and -2 is on the current path of descent.
    depth, path = np.full(n, -1), np.empty(n, np.int64)
    for root in range(n):
        if depth[root] >= 0:
            continue
        top, path[0], depth[root] = 0, root, -2
        while top >= 0:
            animal, deepest, waiting = path[top], -1, -1
            for parent in (father[animal], mother[animal]):
                if parent >= 0:
                    deepest = max(deepest, depth[parent])
                    if depth[parent] < 0:
                        waiting = parent
            if waiting < 0:
                depth[animal] = deepest + 1
                top -= 1
            elif depth[waiting] == -2:
                first = top
                while path[first] != waiting:
                    first -= 1
                return depth, path[first : top + 1]
            else:
                top += 1
                path[top], depth[waiting] = waiting, -2
    return depth, path[:0]


@kernel
def _kinship(
    a: int, b: int, father: Array, mother: Array, depth: Array, variance: Array,
    shares: Array, heads: Array, links: Array,
) -> float:  # fmt: skip
    """Trace the genes of a and b back, youngest ancestors first (Meuwissen and Luo 1992).

    `shares` [n, 2] is the part of each one's genes that came from an ancestor. Ancestors wait in
    a linked list per generation, where a link of -2 means not waiting. All is left as found.
    """
    for side, animal in enumerate((a, b)):
        shares[animal, side] = 1.0
        if links[animal] == -2:
            links[animal], heads[depth[animal]] = heads[depth[animal]], animal
    total = 0.0
    for level in range(max(depth[a], depth[b]), -1, -1):
        while heads[level] >= 0:
            animal = heads[level]
            heads[level], links[animal] = links[animal], -2
            total += shares[animal, 0] * shares[animal, 1] * variance[animal]
            for parent in (father[animal], mother[animal]):
                if parent >= 0:
                    shares[parent, 0] += 0.5 * shares[animal, 0]
                    shares[parent, 1] += 0.5 * shares[animal, 1]
                    if links[parent] == -2:
                        links[parent], heads[depth[parent]] = heads[depth[parent]], parent
            shares[animal, 0] = shares[animal, 1] = 0.0
    return 0.5 * total


@kernel
def inbreeding(father: Array, mother: Array, depth: Array) -> tuple[Array, Array]:
    """Inbreeding coefficients and Mendelian variances. Adjacent full sibs share the work."""
    n = father.size
    shares, heads, links = np.zeros((n, 2)), np.full(depth.max() + 1, -1), np.full(n, -2)
    inbred, variance = np.zeros(n), np.ones(n)
    for i in range(n):
        sire, dam = father[i], mother[i]
        for parent in (sire, dam):
            if parent >= 0:
                variance[i] -= 0.25 * (1 + inbred[parent])
        if sire >= 0 and dam >= 0:
            if sire == father[i - 1] and dam == mother[i - 1]:
                inbred[i] = inbred[i - 1]
            else:
                inbred[i] = _kinship(
                    sire, dam, father, mother, depth, variance, shares, heads, links
                )
    return inbred, variance


@kernel
def kinships(
    a: Array, b: Array, father: Array, mother: Array, depth: Array, variance: Array
) -> Array:
    n = father.size
    shares, heads, links = np.zeros((n, 2)), np.full(depth.max() + 1, -1), np.full(n, -2)
    found = np.empty(a.size)
    for k in range(a.size):
        found[k] = _kinship(a[k], b[k], father, mother, depth, variance, shares, heads, links)
    return found


@kernel
def with_ancestors(chosen: Array, father: Array, mother: Array) -> Array:
    kept = chosen.copy()
    for i in range(kept.size - 1, -1, -1):
        for parent in (father[i], mother[i]):
            if kept[i] and parent >= 0:
                kept[parent] = True
    return kept


@small_kernel
def inherit(terms: Array, father: Array, mother: Array, spread: Array) -> Array:
    """Effects from Mendelian terms, both [draw, animal]."""
    effects = np.empty(terms.shape)
    for draw in range(terms.shape[0]):
        for i in range(father.size):
            value = spread[i] * terms[draw, i]
            for parent in (father[i], mother[i]):
                if parent >= 0:
                    value += 0.5 * effects[draw, parent]
            effects[draw, i] = value
    return effects


@small_kernel
def pull_back(gradient: Array, father: Array, mother: Array, spread: Array) -> Array:
    """The transpose of `inherit`, for one draw."""
    pulled = gradient.copy()
    for i in range(father.size - 1, -1, -1):
        for parent in (father[i], mother[i]):
            if parent >= 0:
                pulled[parent] += 0.5 * pulled[i]
        pulled[i] *= spread[i]
    return pulled
