"""A quick Gaussian picture of a posterior, to start and to precondition the exact methods.

Crossed effects are integrated out when their SDs are chosen: the joint mode would put the SDs
at zero.
"""

from dataclasses import dataclass

import numpy as np

from bayeshet.inference.optimize import Objective, bend, block_diagonal, climb, inverse_root
from bayeshet.inference.protocol import Layout
from bayeshet.inference.quantity import Array
from bayeshet.kernels import priors

# Leading effects, up to this many, get a full Hessian; the rest only its diagonal.
DENSE_EFFECTS = 400


@dataclass
class Approximation:
    """Near `point`, the effects u have log likelihood pull @ u - u @ curvature @ u / 2.

    `curvature` covers the leading effects and `diagonal` the rest. Given u, the other
    parameters are normal with covariance root @ root.T, and move by (u - point) @ coupling.
    `sd_root` is the same for the log SDs.
    """

    point: Array
    value: float
    root: Array
    sd_root: Array
    coupling: Array
    curvature: Array
    diagonal: Array
    pull: Array


def sd_positions(layout: Layout) -> Array:
    """For each effect, where its log SD is."""
    return np.repeat(layout.groups[:, 2], layout.groups[:, 1] - layout.groups[:, 0])


def _dense_count(layout: Layout) -> int:
    count = 0
    for (_, stop, _), related in zip(layout.groups, layout.related, strict=True):
        if related or stop - layout.outer > DENSE_EFFECTS:
            break
        count = stop - layout.outer
    return count


def with_effects(density: Objective, layout: Layout) -> Objective:
    """`density` plus the normal density of the crossed effects."""

    def joint(theta: Array) -> tuple[float, Array]:
        value, gradient = density(theta)
        return value + priors.random_effects(theta, layout.groups, gradient), gradient

    return joint


def _joint_mode(density: Objective, layout: Layout, point: Array, root: Array) -> Array:
    """The mode with the SDs held where they are."""
    joint, r, outer = with_effects(density, layout), layout.others, layout.outer
    spread = (layout.information + np.exp(-2 * point[sd_positions(layout)])) ** -0.5
    if len(spread) <= DENSE_EFFECTS:
        scaling = block_diagonal(root, np.zeros((outer - r,) * 2), np.diag(spread))
        return climb(joint, point, scaling, 1e-4).point

    from scipy.optimize import minimize

    def place(z: Array) -> Array:
        return point + np.concatenate([root @ z[:r], np.zeros(outer - r), spread * z[r:]])

    def loss(z: Array) -> tuple[float, Array]:
        value, gradient = joint(place(z))
        return -value, -np.concatenate([gradient[:r] @ root, gradient[outer:] * spread])

    with np.errstate(all="ignore"):
        found = minimize(loss, np.zeros(r + len(spread)), jac=True, method="L-BFGS-B")
    return place(found.x)


def _expand(density: Objective, layout: Layout, point: Array) -> Approximation:
    r, outer, dense = layout.others, layout.outer, _dense_count(layout)
    value, gradient = density(point)
    scaling, effects = layout.scaling[:r, :r], point[outer:]
    columns = bend(density, point, np.pad(scaling, ((0, layout.size - r), (0, 0))), 1e-3, gradient)
    # A weakly known SD or correlation must not get steps much wider than its natural range.
    guard = (
        scaling.T
        @ np.diag(
            np.divide(0.5, layout.widths[:r] ** 2, out=np.zeros(r), where=layout.widths[:r] > 0)
        )
        @ scaling
    )
    whiten = inverse_root(scaling.T @ columns[:r] + guard, 1e-8)
    root, cross = scaling @ whiten, columns[outer:] @ whiten
    spread = (layout.information + np.exp(-2 * point[sd_positions(layout)])) ** -0.5
    moves = np.zeros((layout.size, dense))
    moves[outer : outer + dense] = np.diag(spread[:dense])
    curvature = bend(density, point, moves, 1e-3, gradient)[outer : outer + dense] / spread[:dense]
    values, vectors = np.linalg.eigh(
        (curvature + curvature.T) / 2 - cross[:dense] @ cross[:dense].T
    )
    curvature = (vectors * np.maximum(values, 0)) @ vectors.T
    diagonal = np.zeros(len(effects) - dense)
    if len(diagonal):
        unrelated = ~np.repeat(layout.related, layout.groups[:, 1] - layout.groups[:, 0])[dense:]
        probes = np.zeros((layout.size, 24))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(diagonal), 24))
        probes[outer + dense :] = signs * (spread[dense:] * unrelated)[:, None]
        estimate = (bend(density, point, probes, 1e-3, gradient)[outer + dense :] * signs).mean(1)
        diagonal = np.maximum(estimate / spread[dense:], 0) * unrelated
    pull = gradient[outer:] + np.concatenate(
        [curvature @ effects[:dense], diagonal * effects[dense:]]
    )
    # A pull with no curvature to stop it would send the SD to infinity.
    flat = vectors[:, values <= 0]
    pull[:dense] -= flat @ (flat.T @ pull[:dense])
    pull[dense:] *= diagonal > 0
    return Approximation(
        point, value, root, np.zeros((0, 0)), -cross @ root.T, curvature, diagonal, pull
    )


def _refit_sds(found: Approximation, layout: Layout, sd_prior: Objective) -> float:
    """Move the log SDs to the top of their approximate marginal density; returns the change."""
    r, outer, dense = layout.others, layout.outer, len(found.curvature)
    owner, start = sd_positions(layout) - r, found.point[r:outer].copy()
    free = ~np.array(layout.related)

    def marginal(log_sd: Array) -> tuple[float, Array]:
        point = found.point.copy()
        point[r:outer] = log_sd
        value, gradient = sd_prior(point)
        precision = np.exp(-2 * np.clip(log_sd[owner], -100, 100))
        full = found.curvature + np.diag(precision[:dense])
        covariance, rest = np.linalg.inv(full), 1 / (found.diagonal + precision[dense:])
        mean = np.concatenate([covariance @ found.pull[:dense], rest * found.pull[dense:]])
        variance = np.concatenate([np.diag(covariance), rest])
        value += 0.5 * (mean @ found.pull - np.linalg.slogdet(full)[1] + np.log(rest).sum())
        slope = np.bincount(owner, (mean**2 + variance) * precision - 1)
        # The tether keeps an SD that the data would set to zero within reach.
        tether = (log_sd - start) / 2
        return value - log_sd[owner].sum() - tether @ tether / 2, gradient[
            r:outer
        ] + slope - tether / 2

    moved = climb(marginal, start, 0.3 * np.diag(free.astype(float)), 1e-6, reach=3.0).point
    identity = np.eye(outer - r)
    curvature = bend(marginal, moved, identity, 1e-3) * np.outer(free, free)
    found.sd_root = inverse_root(curvature + np.diag(np.where(free, 0.5, 25.0)), 0.5)
    found.point[r:outer] = moved
    return float(np.abs(np.linalg.solve(found.sd_root, moved - start)).max())


def approximate(
    density: Objective, sd_prior: Objective, layout: Layout, start: Array
) -> Approximation:
    """`density` leaves out the normal density of the crossed effects; `sd_prior` is its prior."""
    point, root = start, layout.scaling[: layout.others, : layout.others]
    for _ in range(4):
        found = _expand(density, layout, _joint_mode(density, layout, point, root))
        found.value = with_effects(density, layout)(found.point)[0]
        if not len(layout.groups) or _refit_sds(found, layout, sd_prior) < 0.7:
            break
        point, root = found.point, found.root
    return found
