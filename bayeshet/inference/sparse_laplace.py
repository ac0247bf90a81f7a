"""Maximum likelihood with thousands of random effects, through a sparse Laplace approximation.

The few parameters outside the inner problem are found by Newton's method on differences of the
value. SDs are searched as signed numbers: the likelihood is even and smooth in them, so zero is
an ordinary maximum rather than the end of an infinite slope.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayeshet import progress
from bayeshet.errors import EstimationWarning
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.identifiability import assess
from bayeshet.inference.penalised import EXACT_EFFECTS, Penalised, SparseForm
from bayeshet.inference.profile import crossing
from bayeshet.inference.protocol import Model, Problem
from bayeshet.inference.quantity import Array, Quantity

_DRAWS = 400


class _Marginal:
    """The marginal log likelihood of x: the outer parameters, with plain SDs for their logs."""

    def __init__(self, model: Model, form: SparseForm) -> None:
        layout, self.form, self.bar = model.layout, form, None
        self.p, self.sds = layout.coefficients, [group.sd_at for group in form.groups]
        self.scaling = layout.scaling[: self.p, : self.p]
        self.inner = Penalised(form, self.scaling)
        self.steps = layout.scaling.copy()
        self.steps[self.sds, self.sds] = 0.1 * form.scale
        self.free = np.arange(self.p * form.joint, layout.outer)

    def theta(self, x: Array) -> Array:
        theta = x.copy()
        theta[self.sds] = np.log(np.maximum(np.abs(x[self.sds]), 1e-5 * self.form.scale))
        return theta

    def __call__(self, x: Array) -> float:
        getattr(self.bar, "update", int)()
        with np.errstate(all="ignore"):
            offset, theta = self.form.design @ x[: self.p], self.theta(x)
            return self.inner(theta[self.sds], offset, theta[self.form.extras_at])

    def at(self, theta: Array) -> Array:
        x = theta[: len(self.steps)].copy()
        x[self.sds] = np.exp(x[self.sds])
        return x

    def place(self, effects: Array, size: int) -> Array:
        """Inner effects [effect, ...] in the rows of the model's vector."""
        placed = np.zeros((size, *effects.shape[1:]))
        for group, first in zip(self.form.groups, self.inner.edges, strict=False):
            if group.where is not None:
                own = effects[first : first + group.size]
                placed[group.where] = own if group.kinship is None else group.kinship.terms(own.T).T
        return placed


def _newton(
    value_at: Callable[[Array], float], x: Array, steps: Array
) -> tuple[Array, float, Array, Array]:
    """Returns the maximum, its value, and the gradient and minus the Hessian along `steps`."""
    n, h, value = steps.shape[1], 0.05, value_at(x)
    for _ in range(40):
        ahead, behind = (
            np.array([value_at(x + sign * h * step) for step in steps.T]) for sign in (1, -1)
        )
        gradient, hessian = (ahead - behind) / (2 * h), np.diag(2 * value - ahead - behind)
        for i, j in zip(*np.triu_indices(n, 1), strict=True):
            both = sum(value_at(x + sign * h * (steps[:, i] + steps[:, j])) for sign in (1, -1))
            hessian[i, j] = hessian[j, i] = (2 * value - both - hessian[i, i] - hessian[j, j]) / 2
        hessian /= h**2
        if not (n and np.isfinite(hessian).all()):
            break
        curvatures, vectors = np.linalg.eigh(hessian)
        move = vectors @ (gradient @ vectors / np.maximum(np.abs(curvatures), 0.01))
        if curvatures[0] < -0.01:
            move += vectors[:, 0] * math.copysign(0.5, gradient @ vectors[:, 0])
        gain = gradient @ move
        move *= min(1.0, 4 / max(np.abs(move).max(), 1e-300))
        for _ in range(10):
            if (found := value_at(x + steps @ move)) > value - 1e-7:
                break
            move /= 2
        else:
            break
        x, value = x + steps @ move, found
        if gain < 1e-4 and curvatures[0] >= -0.01:
            gradient = gradient - hessian @ move
            break
    return x, value, gradient, hessian


def maximize(model: Model, form: SparseForm, show: bool) -> Optimum:
    layout, marginal = model.layout, _Marginal(model, form)
    p, free, inner = marginal.p, marginal.free, marginal.inner
    start = marginal.at(model.starts(1, np.random.default_rng(0))[0])
    with progress.bar("maximising", None, show, "step") as marginal.bar:
        x, value, gradient, curvature = _newton(marginal, start, marginal.steps[:, free])
    vanished = [at for at in marginal.sds if abs(x[at]) < 2e-3 * form.scale]
    x[vanished] = 0.0
    value, theta = marginal(x), marginal.place(inner.point[inner.p :], layout.size)
    theta[: layout.outer] = marginal.theta(x)
    drift, left = inner.follow(form.design @ marginal.scaling)
    hessian, slopes = np.zeros((layout.outer, layout.outer)), np.zeros(layout.outer)
    if form.joint:
        theta[:p] += marginal.scaling @ inner.point[:p]
        hessian[:p, :p] = left
    # From steps in an SD to the layout's steps in its log.
    stretch = np.ones(layout.outer)
    stretch[marginal.sds] = (
        x[marginal.sds] * np.diag(layout.scaling)[marginal.sds] / (0.1 * form.scale)
    )
    hessian[np.ix_(free, free)] = curvature * np.outer(stretch[free], stretch[free])
    slopes[free] = gradient * stretch[free] + (0 if inner.converged else 1)
    optimum = assess(model, theta, value, np.linalg.solve(layout.scaling.T, slopes), hessian, 1e-6)
    moves = drift @ np.linalg.solve(marginal.scaling, optimum.directions[:p])
    optimum.directions += marginal.place(moves, layout.size)
    optimum.details["sparse"] = True
    if form.caveat:
        optimum.problems.append(Problem(EstimationWarning, form.caveat))
    return optimum


def with_effects(model: Model, form: SparseForm, optimum: Optimum) -> Optimum:
    """The optimum with directions for the effects' own uncertainty, which are not stored."""
    marginal = _Marginal(model, form)
    marginal(marginal.at(optimum.theta))
    root = marginal.place(marginal.inner.root(_DRAWS, np.random.default_rng(0)), model.layout.size)
    note = f"The random effects' SDs come from {_DRAWS} draws, so each is off by about 4 %."
    return replace(
        optimum,
        directions=np.hstack([optimum.directions, root]),
        variances=np.concatenate([optimum.variances, np.ones(root.shape[1])]),
        notes=[note] * (len(marginal.inner.owner) > EXACT_EFFECTS),
    )


def sd_intervals(model: Model, optimum: Optimum, quantity: Quantity, rows: Array) -> Array:
    """95 % profile-likelihood limits [row, 2] of rows that are SDs."""
    form = model.sparse_form()
    nudged = optimum.theta + np.eye(model.layout.outer, model.layout.size)
    positions = np.abs(quantity(nudged) - quantity(optimum.theta[None])).argmax(axis=0)
    return np.array([_sd_limits(model, form, optimum, int(positions[row])) for row in rows])


def _sd_limits(model: Model, form: SparseForm, optimum: Optimum, at: int) -> tuple[float, float]:
    """The 95 % profile-likelihood interval of the SD whose log is at this position."""
    marginal = _Marginal(model, form)
    best, steps = marginal.at(optimum.theta), marginal.steps[:, marginal.free[marginal.free != at]]
    plain = at in marginal.sds

    def drop(target: float) -> float:
        x = best.copy()
        x[at] = target if plain else math.log(max(target, 1e-300))
        lost = optimum.log_likelihood - _newton(marginal, x, steps)[1]
        return math.sqrt(max(2 * lost / optimum.details.get("c_hat", 1.0), 0.0))

    sd = math.exp(optimum.theta[at])
    step = 0.2 * max(sd, 0.5 * form.scale)
    lower = max(crossing(drop, sd, -step, 0.0 if plain else 0.01 * sd), 0.0)
    return lower, crossing(drop, sd, step, 50 * (sd + form.scale))
