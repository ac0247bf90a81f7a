"""What inference needs from a model. Families implement it; inference knows nothing else."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from bayeshet.errors import BayeshetWarning
from bayeshet.inference.quantity import Array, Quantity, Variable


class Problem(NamedTuple):
    """Something a user must know before using a fit."""

    category: type[BayeshetWarning]
    message: str


@dataclass
class Layout:
    """The parameter vector: `others`, then the log SDs of crossed effects, then those effects.

    Attributes
    ----------
    names
        A name for each parameter before the effects.
    coefficients
        How many leading parameters are coefficients.
    groups
        A row per set of effects, each independent N(0, SD): first, stop, position of the log SD.
    related
        For each set, whether its effects are Mendelian terms of a pedigree.
    scaling
        [parameter, direction] over `names`: steps that each move the likelihood about equally.
    widths
        For each parameter past the coefficients, a change that would matter; 0 for the rest.
    information
        A rough curvature of the log likelihood in each effect.
    warps
        How the sampler reaches some parameters; see `kernels.priors.unbound`.
    spreads
        The names of the log SDs of individual effects.
    """

    names: list[str]
    coefficients: int
    others: int
    groups: Array
    related: list[bool]
    scaling: Array
    widths: Array
    information: Array
    warps: Array
    spreads: list[str]

    @property
    def outer(self) -> int:
        return len(self.names)

    @property
    def size(self) -> int:
        return self.outer + len(self.information)


@dataclass
class Units:
    """The independent units of a likelihood, and the records of the data that make them up.

    A unit with count c stands for c identical ones; `of_record` then maps each record to its
    pooled unit, and `record_counts` says how many animals the record holds.
    """

    name: str
    counts: Array
    of_record: Array
    record_counts: Array
    labels: list[str] = field(default_factory=list)

    def of_animal(self) -> tuple[Array, Array]:
        """For every animal-record: its own unit, and for each such unit the pooled one."""
        pooled = np.repeat(self.of_record, self.record_counts.astype(int))
        if self.labels:
            return pooled, np.arange(len(self.counts))
        return np.arange(len(pooled)), pooled


class Model(Protocol):
    """A likelihood with individual effects summed out, and its prior."""

    layout: Layout
    units: Units
    notes: list[str]
    # The dimension of the grid (0: sums are exact), and how fine it is.
    axes: int
    level: int
    classes: int
    # n for AICc, and for BIC.
    sample_size: float
    individuals: float
    # What kind of likelihood this is; only fits of one kind can be compared.
    kind: str
    # Why there is no marginal likelihood per unit, or "".
    no_pointwise: str

    def at_level(self, level: int) -> Self: ...

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        """The value and gradient, given the crossed effects."""

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        """The value and gradient, without the density of the crossed effects."""

    def pointwise(self, theta: Array) -> Array:
        """The log likelihood of each unit."""

    def starts(self, count: int, rng: np.random.Generator) -> list[Array]: ...

    def relabel(self, theta: Array) -> Array: ...

    def saturated(self, theta: Array) -> Array:
        """A quadratic form that is about 1 on unit steps of `scaling` along a boundary."""

    def variables(self, theta: Array, effects: bool = False) -> list[Variable]:
        """The reported parameters, or the crossed effects, of theta [draw, parameter]."""

    def draw_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        """Individual effects [unit, rate], from their posterior given theta."""

    def conditional(self, theta: Array, effects: Array) -> Array:
        """The log likelihood of each unit, given its effects."""

    def class_probabilities(self, theta: Array) -> Array: ...

    def individual_rates(self) -> dict[str, int]:
        """The rates in which individuals differ, with their columns in `draw_effects`."""

    def observed(self) -> pd.DataFrame:
        """The outcomes: columns `response`, `record` and `value`."""

    def fingerprint(self) -> list[Array]:
        """Arrays that are equal when two models explain the same data."""

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        """Simulated values for the rows of `observed`."""

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity: ...

    def sparse_form(self) -> Any:
        """The model as `sparse_laplace` needs it, or None where the dense method is to be used."""


def parameters(model: Model, effects: bool = False) -> Quantity:
    """The rows of a summary, or the crossed effects."""
    found = model.variables(np.zeros((1, model.layout.size)), effects)
    return Quantity(
        pd.DataFrame(index=[row for variable in found for row in variable.rows]),
        lambda theta: np.hstack(
            [theta[:, :0], *(v.values for v in model.variables(theta, effects))]
        ),
        [variable.link for variable in found for _ in variable.rows],
    )
