"""What a projection matrix, or a stack of them, says about a population in the long run."""

import html
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import EstimationWarning, ModelError, warn
from bayeshet.population import matrix_input

type Array = np.ndarray

_ROUNDING = 1e-12
# A double root is only computed to about the square root of the machine's precision.
_TIED = 1e-7
# Closer to a growth rate of 1, log R0 / log lambda is mostly rounding error.
_STATIONARY = 1e-8
_SPLIT = "Give MatrixModel(transitions=U, fecundity=F)."


def _radius(matrices: Array) -> Array:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)


def _dominant_vector(matrices: Array) -> Array:
    roots, vectors = np.linalg.eig(matrices)
    # By real part, since a periodic matrix has other roots of the same modulus.
    first = roots.real.argmax(axis=-1)[..., None, None]
    vector = np.abs(np.take_along_axis(vectors, first, axis=-1)[..., 0])
    return vector / vector.sum(axis=-1, keepdims=True)


def _leads_to(moves: Array, goal: Array) -> Array:
    """Which stages are a goal or have a path to one."""
    arrows = moves > 0
    for _ in range(moves.shape[-1] - 1):
        goal = goal | (arrows & goal[..., :, None]).any(axis=-2)
    return goal


def _column_sums(moves: Array, weights: Array) -> Array:
    """``weights @ inverse(I - moves)``: a weight summed over the stages an animal will visit."""
    system = np.eye(moves.shape[-1]) - moves.swapaxes(-1, -2)
    return np.linalg.solve(system, weights[..., None])[..., 0]


class MatrixModel:
    """A stage-structured population, ``n[t + 1] = A @ n[t]``.

    Parameters
    ----------
    A
        Entry ``[i, j]`` is what one animal in stage j adds to stage i in a time step. An array, a
        DataFrame (stage names in its index or first column), a stack ``[..., n, n]``, or a
        DataArray whose stages are its last two dimensions, or those named "to" and "from".
        Its first row is taken as fecundity.
    transitions, fecundity
        Instead of `A`, its two parts: survivors, and their young.
    stages
        Names for the stages.

    Notes
    -----
    Results carry the labels of the input. A quantity that does not exist raises a `ModelError`
    for one matrix; in a stack it is NaN there, with a warning. Both name the cause.
    """

    def __init__(
        self,
        A: Any = None,
        *,
        transitions: Any = None,
        fecundity: Any = None,
        stages: Sequence[Any] | None = None,
    ) -> None:
        self._given: tuple[Array, Array] | None = None
        if A is not None and transitions is None and fecundity is None:
            self._A, self._labels = matrix_input.read(A, "A", stages)
        elif A is None and transitions is not None and fecundity is not None:
            moves, births, self._labels = matrix_input.read_pair(transitions, fecundity, stages)
            self._check_survival(moves, "Check the rates, and that columns are the stages left.")
            self._A, self._given = moves + births, (moves, births)
        else:
            raise ModelError("Give either A, or both transitions and fecundity.")

    def _check_survival(self, moves: Array, remedy: str) -> None:
        survival = moves.sum(axis=-2)
        if (bad := survival > 1 + 1e-9).any():
            *at, stage = spot = np.argwhere(bad)[0]
            raise ModelError(
                f"Survival from {self._labels.stage(stage)} is {survival[tuple(spot)]:.10g}"
                f"{self._labels.matrix(at)}, which is above 1. {remedy}"
            )

    def _where(self, found: Array) -> str:
        if not found.ndim:
            return ""
        first = self._labels.matrix(np.argwhere(found)[0])
        return f" for {found.sum():,} of {found.size:,} matrices (first{first})"

    def _unless(self, bad: Array, values: Array, name: str, cause: str) -> Array:
        """`values`, which do not exist for the matrices marked `bad`."""
        if not bad.any():
            return values
        message = f"{name} is undefined{self._where(bad)}: {cause}"
        if not bad.ndim:
            raise ModelError(message)
        warn(f"{message} Those results are NaN.", EstimationWarning)
        return np.where(bad.reshape(bad.shape + (1,) * (values.ndim - bad.ndim)), np.nan, values)

    @cached_property
    def _split(self) -> tuple[Array, Array]:
        if self._given is not None:
            return self._given
        if (unclear := self._A[..., 0, 0] > 0).any():
            raise ModelError(
                f"A[0, 0] is above 0{self._where(unclear)}, which is ambiguous: it may be stasis "
                f"or births, and this quantity depends on which. {_SPLIT}"
            )
        births = np.zeros_like(self._A)
        births[..., 0, :] = self._A[..., 0, :]
        moves = self._A - births
        self._check_survival(moves, f"Check the rates. Are there births below row 0? {_SPLIT}")
        return moves, births

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.eigvals(self._A)

    @cached_property
    def _growth(self) -> Array:
        return np.abs(self._roots).max(axis=-1)

    @cached_property
    def _second(self) -> Array:
        moduli = np.sort(np.abs(self._roots), axis=-1)
        return moduli[..., -2] if moduli.shape[-1] > 1 else np.zeros_like(self._growth)

    @cached_property
    def _right(self) -> Array:
        return _dominant_vector(self._A)

    @cached_property
    def _left(self) -> Array:
        return _dominant_vector(self._A.swapaxes(-1, -2))

    def _if_persisting(self, values: Array, name: str) -> Array:
        cause = "the growth rate is 0, as no stage leads back to itself. Check the fecundity."
        return self._unless(self._growth == 0, values, name, cause)

    def _if_unique(self, values: Array, name: str) -> Array:
        """Results that rest on the dominant eigenvectors need the dominant root to be simple."""
        growth = self._growth[..., None]
        gaps = np.abs(self._roots - growth)
        # A root repeated more often is rounded more coarsely, but its two vectors do not overlap.
        apart = (self._left * self._right).sum(axis=-1) < _TIED
        tied = (gaps < np.where(apart, 0.02, _TIED)[..., None] * growth).sum(axis=-1) > 1
        cause = (
            "the matrix is reducible, and two of its parts share the highest growth rate (a "
            "repeated eigenvalue). Model the parts separately."
        )
        return self._unless(tied, self._if_persisting(values, name), name, cause)

    @cached_property
    def _immortal(self) -> Array:
        moves = self._split[0]
        return ~_leads_to(moves, moves.sum(axis=-2) < 1 - _ROUNDING)

    @cached_property
    def _mortal_moves(self) -> Array:
        """The transitions, zeroed in a matrix where they would make a whole stack singular."""
        return np.where(self._immortal.any(axis=-1)[..., None, None], 0.0, self._split[0])

    def _if_mortal(self, values: Array, name: str) -> Array:
        if not self._immortal.any():
            return values
        stage = self._labels.stage(np.argwhere(self._immortal)[0][-1])
        cause = f"{stage} is immortal, so a lifetime has no end. Give it a survival below 1."
        return self._unless(self._immortal.any(axis=-1), values, name, cause)

    def _lifetime_young(self, discount: float = 0.0) -> Array:
        """R0, with young born at age x counted as exp(-discount * x)."""
        system = np.exp(discount) * np.eye(self._A.shape[-1]) - self._mortal_moves
        return _radius(np.linalg.solve(system, self._split[1]))

    @cached_property
    def _sensitivities(self) -> Array:
        overlap = (self._left * self._right).sum(axis=-1)[..., None, None]
        with np.errstate(all="ignore"):
            return self._left[..., :, None] * self._right[..., None, :] / overlap

    @property
    def stages(self) -> list[Any]:
        """The stages' names, or their positions."""
        return list(self._labels.stages or range(self._A.shape[-1]))

    @property
    def matrix(self) -> Any:
        """The projection matrix A."""
        return self._labels.wrap(self._A, "matrix", 2)

    @property
    def growth_rate(self) -> Any:
        """Lambda, the dominant eigenvalue: the long-run factor of change in a time step."""
        return self._labels.wrap(self._growth, "growth_rate")

    @property
    def damping_ratio(self) -> Any:
        """Lambda over the next largest modulus of an eigenvalue; 1 for a periodic matrix."""
        with np.errstate(all="ignore"):
            ratio = self._growth / self._second
        return self._labels.wrap(self._if_persisting(ratio, "damping_ratio"), "damping_ratio")

    @property
    def stable_stages(self) -> Any:
        """The share of each stage in the long run: the right eigenvector, summing to 1."""
        shares = self._if_unique(self._right, "stable_stages")
        cycling = (self._second > (1 - _ROUNDING) * self._growth) & np.isfinite(shares[..., 0])
        if cycling.any():
            warn(
                f"The life cycle is periodic{self._where(cycling)}: the shares of the stages cycle "
                "for ever. Read stable_stages as the one start that does not cycle.",
                EstimationWarning,
            )
        return self._labels.wrap(shares, "stable_stages", 1)

    @property
    def reproductive_values(self) -> Any:
        """The left eigenvector, scaled to 1 in the first stage that has any value."""
        first = (self._left > 1e-14).argmax(axis=-1)[..., None]
        values = self._left / np.take_along_axis(self._left, first, axis=-1)
        name = "reproductive_values"
        return self._labels.wrap(self._if_unique(values, name), name, 1)

    @property
    def sensitivities(self) -> Any:
        """The derivative of lambda by each entry of A, the zeros included."""
        name = "sensitivities"
        return self._labels.wrap(self._if_unique(self._sensitivities, name), name, 2)

    @property
    def elasticities(self) -> Any:
        """The derivative of log lambda by the log of each entry. They sum to 1."""
        values = self._if_unique(self._sensitivities, "elasticities")
        return self._labels.wrap(
            values * self._A / self._growth[..., None, None], "elasticities", 2
        )

    @property
    def net_reproductive_rate(self) -> Any:
        """R0, the factor of change in a generation: the dominant root of F (I - U)^-1."""
        name = "net_reproductive_rate"
        return self._labels.wrap(self._if_mortal(self._lifetime_young(), name), name)

    @property
    def generation_time(self) -> Any:
        """log R0 / log lambda. At lambda = 1 it is the limit, the mean age of parents."""
        name, young = "generation_time", self._lifetime_young()
        with np.errstate(all="ignore"):
            rate, logged = np.log(self._growth), np.log(young)
            time = logged / rate
            if (still := np.abs(rate) < _STATIONARY).any():
                # The limit is the slope of discounted R0, which exists at a repeated root too.
                step = 1e-6
                one, two = (np.log(self._lifetime_young(k * step)) for k in (1, 2))
                time = np.where(still, (3 * logged - 4 * one + two) / (2 * step), time)
        time = self._if_mortal(time, name)
        cause = "R0 is 0, as no newborn ever has young. Check the fecundity."
        time = self._unless((young == 0) & ~self._immortal.any(axis=-1), time, name, cause)
        lingering = _radius(self._mortal_moves) > (1 - _ROUNDING) * self._growth
        if (lingering := lingering & np.isfinite(time)).any():
            warn(
                f"The matrix is reducible{self._where(lingering)}, and its growth rate is only the "
                "survival of stages that leave no descendants. Drop those stages for a "
                "generation time that describes the breeders.",
                EstimationWarning,
            )
        return self._labels.wrap(time, name)

    @property
    def life_expectancy(self) -> Any:
        """From each stage, the mean number of censuses alive, the present one included."""
        steps = _column_sums(self._mortal_moves, np.ones(self._A.shape[:-1]))
        return self._labels.wrap(self._if_mortal(steps, "life_expectancy"), "life_expectancy", 1)

    @property
    def age_at_first_reproduction(self) -> Any:
        """From each stage, the mean time until the first young are counted, given that they are.

        A stage with fecundity gives 1, and one that never leads to breeding gives NaN.
        """
        moves, births = self._split
        breeds = births.sum(axis=-2) > 0
        reaches = _leads_to(moves, breeds)
        # Stop the chain at the first breeding stage, and where breeding is out of reach.
        waiting = moves * (reaches & ~breeds)[..., None, :]
        chance = _column_sums(waiting, breeds.astype(float))
        with np.errstate(all="ignore"):
            ages = np.where(reaches, _column_sums(waiting, chance) / chance, np.nan)
        name, cause = "age_at_first_reproduction", "no stage has young. Check the fecundity."
        return self._labels.wrap(self._unless(~breeds.any(axis=-1), ages, name, cause), name, 1)

    def __repr__(self) -> str:
        size, stack = self._A.shape[-1], self._A.shape[:-2]
        head = f"MatrixModel: {size} stage{'s' * (size > 1)}"
        if not stack:
            table = pd.DataFrame(self._A, self.stages, self.stages)
            with pd.option_context("display.precision", 4):
                return f"{head}, growth rate {self._growth:.6g}\n{table!r}"
        dims = getattr(self._labels.template, "dims", [""] * len(stack))
        shape = " x ".join(f"{n:,} {dim}".strip() for n, dim in zip(stack, dims, strict=True))
        low, middle, high = np.quantile(self._growth, [0, 0.5, 1])
        return (
            f"{head}, a stack of {shape}\n"
            f"growth rate: median {middle:.4g}, from {low:.4g} to {high:.4g}"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
