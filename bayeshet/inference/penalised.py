"""The mode of many random effects, and the log determinant there, by sparse algebra."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from bayeshet.inference.quantity import Array

# With no more effects than this, the log determinant of coupled rows is exact.
EXACT_EFFECTS = 400


class RowTerms(NamedTuple):
    """A log likelihood's value, gradient [row] and curvature [row] in the linear predictor.

    Where rows are coupled, as in Cox's likelihood, `times` multiplies by minus the whole
    Hessian, which is close to diag(weights) - C C' for C = `coupling()` [row, k].
    """

    value: float
    gradient: Array
    weights: Array
    times: Callable[[Array], Array] | None = None
    coupling: Callable[[], Array] | None = None


class Group(NamedTuple):
    """Effects N(0, SD^2 A). `where` is their place in the model's vector, if they have one."""

    codes: Array
    size: int
    sd_at: int
    where: slice | None
    kinship: Any = None


@dataclass
class SparseForm:
    """One linear predictor with every grouping explicit.

    `rows` takes the predictor and the family's own parameters, found at `extras_at`. With
    `joint`, coefficients sit at the joint mode: exact for a Gaussian, and usual for Cox models.
    """

    design: Array
    groups: list[Group]
    rows: Callable[[Array, Array], RowTerms]
    extras_at: slice
    joint: bool
    scale: float
    caveat: str = ""


class Penalised:
    """Keeps the last mode and the sparse factor's pattern, so that the next call is cheap."""

    def __init__(self, form: SparseForm, scaling: Array) -> None:
        self.form, n = form, len(form.design)
        self.x = form.design @ scaling if form.joint else np.zeros((n, 0))
        ones, rows = np.ones(n), np.arange(n)
        blocks = [sparse.csr_array((ones, (rows, g.codes)), (n, g.size)) for g in form.groups]
        self.z = sparse.hstack(blocks, format="csr")
        self.zt, sizes = self.z.T.tocsr(), [g.size for g in form.groups]
        self.edges, self.owner = np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)
        precisions = [
            sparse.eye_array(g.size) if g.kinship is None else g.kinship.precision()
            for g in form.groups
        ]
        self.prior = sparse.block_diag(precisions, format="csr")
        self.log_det = sum(g.kinship.log_det for g in form.groups if g.kinship is not None)
        self._lay_out()
        self.p, self._solver = self.x.shape[1], None
        self._factored_at = np.full(len(sizes), np.inf)
        self.point = np.zeros(self.p + len(self.owner))

    def _lay_out(self) -> None:
        """Fix the upper triangle's pattern, and where each row and prior entry adds to it."""
        codes = [
            g.codes.astype(np.int64) + first
            for g, first in zip(self.form.groups, self.edges, strict=False)
        ]
        q, upper = len(self.owner), sparse.triu(self.prior, format="coo")
        keys = [codes[j] * q + codes[i] for j in range(len(codes)) for i in range(j + 1)]
        unique, slots = np.unique(
            np.concatenate([upper.col.astype(np.int64) * q + upper.row, *keys]), return_inverse=True
        )
        self._slots, self._pairs, self._upper = slots, len(keys), upper
        self._matrix = sparse.csc_matrix(
            (np.ones(len(unique)), unique % q, np.searchsorted(unique // q, np.arange(q + 1))),
            (q, q),
        )

    def _factor(self) -> None:
        parts = [
            self._upper.data * self.precision[self._upper.row],
            np.tile(self.terms.weights, self._pairs),
        ]
        self._matrix.data = np.bincount(self._slots, np.concatenate(parts))
        if self._solver is None:
            self._solver = qdldl.Solver(self._matrix, upper=True)
        else:
            self._solver.update(self._matrix, upper=True)

    def _solve(self, vector: Array) -> Array:
        return self._solver.solve(vector)  # type: ignore[attr-defined]

    def _bend(self, eta: Array) -> Array:
        return self.terms.weights * eta if self.terms.times is None else self.terms.times(eta)

    def _effects_times(self, effects: Array) -> Array:
        return self.zt @ self._bend(self.z @ effects) + self.precision * (self.prior @ effects)

    def _times(self, vector: Array) -> Array:
        beta, effects = vector[: self.p], vector[self.p :]
        bent = self._bend(self.x @ beta + self.z @ effects)
        return np.concatenate(
            [bent @ self.x + 1e-10 * beta, self.zt @ bent + self.precision * (self.prior @ effects)]
        )

    def _evaluate(self, point: Array, offset: Array, extras: Array) -> tuple[float, Array]:
        effects = point[self.p :]
        self.terms = self.form.rows(offset + self.x @ point[: self.p] + self.z @ effects, extras)
        pull = self.precision * (self.prior @ effects)
        gradient = np.concatenate(
            [self.terms.gradient @ self.x, self.zt @ self.terms.gradient - pull]
        )
        return self.terms.value - 0.5 * effects @ pull, gradient

    def _step(self, gradient: Array) -> Array:
        own = self.x.T @ (self.terms.weights[:, None] * self.x) + 1e-10 * np.eye(self.p)
        inverse = np.linalg.inv(own)

        def precondition(residual: Array) -> Array:
            return np.concatenate([inverse @ residual[: self.p], self._solve(residual[self.p :])])

        return _conjugate_gradients(self._times, precondition, gradient, 1e-6)

    def __call__(self, log_sds: Array, offset: Array, extras: Array) -> float:
        """The Laplace approximation to the marginal log likelihood."""
        self.precision = np.exp(-2 * log_sds)[self.owner]
        value, gradient = self._evaluate(self.point, offset, extras)
        self.converged = False
        if not np.isfinite(value):
            return -np.inf
        # The factor only preconditions the steps, so one from a nearby call serves at first.
        near = np.abs(log_sds - self._factored_at).max() < 0.5
        self._factored_at = np.full(len(log_sds), np.inf)
        for count in range(80):
            if count >= 5 or not (near or count % 2):
                self._factor()
            step = self._step(gradient)
            gain = gradient @ step
            for _ in range(30):
                found, slope = self._evaluate(self.point + step, offset, extras)
                if found >= value - 1e-10 * abs(value):
                    break
                step /= 2
            else:
                return -np.inf
            self.point, value, gradient = self.point + step, found, slope
            # Newton's error is the square of the last step, so this leaves about 1e-14.
            if gain < 1e-8:
                self.converged = True
                break
        self._factor()
        self._factored_at = log_sds.copy()
        return value + 0.5 * (np.log(self.precision).sum() - self.log_det - self._log_det())

    def _dense(self) -> Array:
        return np.array([self._effects_times(column) for column in np.eye(len(self.owner))])

    def _lost(self) -> tuple[Array, Array]:
        """For the coupling C: H^-1 C, and I - C' H^-1 C, where H leaves it out."""
        assert self.terms.coupling is not None
        coupling = np.ascontiguousarray((self.zt @ self.terms.coupling()).T)
        solved = np.array([self._solve(column) for column in coupling])
        return solved.T, np.eye(len(coupling)) - solved @ coupling.T

    def _log_det(self) -> float:
        if self.terms.times is not None and len(self.owner) <= EXACT_EFFECTS:
            return np.linalg.slogdet(self._dense())[1]
        plain = np.log(self._solver.factors()[1]).sum()  # type: ignore[attr-defined]
        return plain if self.terms.times is None else plain + np.linalg.slogdet(self._lost()[1])[1]

    def follow(self, design: Array) -> tuple[Array, Array]:
        """How the effects' mode moves with each column's coefficient, and the curvature left."""
        bent = np.array([self._bend(column) for column in np.ascontiguousarray(design.T)]).reshape(
            -1, len(design)
        )
        cross = (self.zt @ bent.T).T
        drift = -np.array(
            [_conjugate_gradients(self._effects_times, self._solve, c, 1e-20) for c in cross]
        ).reshape(cross.shape)
        return drift.T, bent @ design + cross @ drift.T

    def root(self, count: int, rng: np.random.Generator) -> Array:
        """R [effect, direction] with R R' the effects' covariance: exact, or from `count` draws."""
        if len(self.owner) <= EXACT_EFFECTS:
            return np.linalg.inv(np.linalg.cholesky(self._dense())).T
        lower, diagonal, order = self._solver.factors()  # type: ignore[attr-defined]
        noise = rng.choice([-1.0, 1.0], (len(diagonal), count)) * np.sqrt(diagonal / count)[:, None]
        noise[order] = noise + lower @ noise
        root = np.array([self._solve(column) for column in np.ascontiguousarray(noise.T)]).T
        if self.terms.times is None:
            return root
        solved, left = self._lost()
        return np.hstack([root, solved @ np.linalg.inv(np.linalg.cholesky((left + left.T) / 2)).T])


def _conjugate_gradients(
    times: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
) -> Array:
    solution, residual = np.zeros(len(target)), target.copy()
    direction = precondition(residual)
    size = first = residual @ direction
    for _ in range(300):
        if not size > tolerance * first:
            break
        bent = times(direction)
        length = size / (direction @ bent)
        solution += length * direction
        residual -= length * bent
        better = precondition(residual)
        previous, size = size, residual @ better
        direction = better + size / previous * direction
    return solution
