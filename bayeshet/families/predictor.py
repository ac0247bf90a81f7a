"""One linear predictor: its design, its crossed effects, and the priors of its coefficients."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.design import Design, Rows
from bayeshet.data.formula import Formula
from bayeshet.effects.priors import Normal, Prior, PriorChoices
from bayeshet.errors import DataError, ModelError, unknown


@dataclass
class Crossed:
    """A random intercept that stays in the parameter vector.

    With `kinship`, the parameters are Mendelian terms of everyone in it, and the levels are its
    members. `first` and `sd_at` are positions in the vector, set by the model that holds it.
    """

    names: tuple[str, ...]
    codes: Array
    levels: list[str]
    kinship: Any = None
    first: int = 0
    sd_at: int = 0
    # Tells a pedigree effect from a summed-out effect of the same individuals.
    suffix: str = ""

    @property
    def name(self) -> str:
        return ":".join(self.names) + self.suffix

    @property
    def where(self) -> slice:
        return slice(self.first, self.first + len(self.levels))

    def expected(self, table: pd.DataFrame) -> tuple[Any, Array]:
        """For a pedigree: each new row as weights on the members, and its leftover variance."""
        codes, levels = columns.grouping(table, self.names)
        weights, share = self.kinship.expected(levels, self.names[0])
        return weights.tocsr()[codes], share[codes]

    def lookup(self, table: pd.DataFrame) -> Array:
        """The level of each new row."""
        codes, levels = columns.grouping(table, self.names)
        position = {level: code for code, level in enumerate(self.levels)}
        for level in levels:
            if level not in position:
                raise DataError(unknown(f"level of {self.name}", level, self.levels))
        return np.array([position[level] for level in levels])[codes]


def crossed_effects(
    table: pd.DataFrame, groupings: Any, pedigrees: dict[str, Any] | None = None
) -> list[Crossed]:
    found = []
    for names in groupings:
        codes, levels = columns.grouping(table, names)
        pedigree = (pedigrees or {}).get(":".join(names))
        if pedigree is not None:
            kinship, members = pedigree._for(levels, names[0])
            found.append(Crossed(names, members[codes].astype(np.int32), kinship.ids, kinship))
        elif len(levels) < 2:
            raise DataError(f"(1 | {':'.join(names)}) has a single level. Remove that term.")
        else:
            found.append(Crossed(names, codes, levels))
    return found


def finest(table: pd.DataFrame, formula: Formula, pedigrees: Any) -> tuple[str, ...] | None:
    """The grouping with the most levels that is not a pedigree: the one to sum out."""
    candidates = [names for names in formula.groupings if ":".join(names) not in (pedigrees or {})]
    sizes = {effect.names: len(effect.levels) for effect in crossed_effects(table, candidates)}
    return max(sizes, key=lambda names: sizes[names], default=None)


def _principal(products: Array) -> tuple[Array, Array, Array]:
    """The columns' sizes, and the eigenvalues and vectors of their correlations."""
    size = np.sqrt(np.diag(products))
    size[size == 0] = 1.0
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    values[values < 1e-13] = 1.0
    return size, values, vectors


def _inflation(products: Array) -> Array:
    """The root of each column's variance inflation factor."""
    _, values, vectors = _principal(products)
    return np.sqrt((vectors**2 / values).sum(axis=1))


@dataclass
class Predictor:
    """A rate's linear predictor on the rows that the likelihood reads.

    Attributes
    ----------
    weights
        How many observations each row stands for.
    frame
        The rows' covariates, from which conditions for predictions are drawn.
    location, scale
        Where the predictor is expected and how widely it may vary; default priors follow them.
    start
        A first guess at the intercept.
    leeway
        How much further from `location` the intercept may lie.
    curvature
        Roughly how much information one observation carries.
    """

    name: str
    design: Design
    rows: Rows
    weights: Array
    frame: pd.DataFrame
    crossed: list[Crossed] = field(default_factory=list)
    unit_of_row: Array = field(default_factory=lambda: np.zeros(0, np.int32))
    location: float = 0.0
    scale: float = 1.0
    start: float = 0.0
    curvature: float = 0.2
    first: int = 0
    leeway: float = 0.0

    def __post_init__(self) -> None:
        centred = self.design.formula.intercept or self.design.absorbed
        self.means, self.products = self.rows.moments(self.weights, centred)

    @property
    def where(self) -> slice:
        return slice(self.first, self.first + self.rows.width)

    def entries(self) -> tuple[Array, Array]:
        """(column, value) entries per row, pointing into the whole parameter vector."""
        if not self.crossed:
            return self.rows.columns + np.int32(self.first), self.rows.values
        levels = [effect.codes + effect.first for effect in self.crossed]
        at = np.column_stack([self.rows.columns + self.first, *levels]).astype(np.int32)
        return at, np.column_stack([self.rows.values, np.ones((len(at), len(levels)))])

    @property
    def _centred(self) -> Array:
        products = self.products.copy()
        if self.design.intercept:
            products[0], products[:, 0], products[0, 0] = 0.0, 0.0, 1.0
        return products

    def whitening(self) -> Array:
        """Steps in the centred coefficients that each move the predictor equally and apart."""
        size, values, vectors = _principal(self._centred)
        root = (vectors / np.sqrt(values)) @ vectors.T / size[:, None]
        return root * self.step()

    def step(self) -> float:
        """About one standard error of the intercept."""
        return float(max(self.weights.sum(), 1.0) * self.curvature) ** -0.5

    def _given(self, choices: PriorChoices, term: str, column: str) -> Normal | None:
        keys = [f"{self.name}[{column}]", f"{self.name}[{term}]", column, term, "coefficients"]
        if term in choices.groupings:
            if isinstance(choices.find(term), Normal):
                raise ModelError(
                    f"The prior key {term!r} names both a term and a grouping. Write "
                    f'"{self.name}[{term}]" for the coefficient, or '
                    f'"{term}[{self.name}]" for an SD.'
                )
            keys = [key for key in keys if key != term]
        prior: Prior | None = choices.find(*keys)
        if prior is not None and not isinstance(prior, Normal):
            raise ModelError(f"The prior on {column} must be Normal; {prior} is for an SD.")
        return prior

    def intercept_prior(self, choices: PriorChoices) -> tuple[Normal, bool]:
        """The prior, and whether it applies at the mean of the covariates."""
        given = self._given(choices, "Intercept", "Intercept")
        sd = float(np.hypot(2.5 * self.scale, self.leeway))
        return given or Normal(self.location, sd=sd), given is None

    def slope_prior(self, choices: PriorChoices, k: int) -> Normal:
        given = self._given(choices, self.design.terms[k], self.design.names[k])
        if given is not None:
            return given
        # Without an intercept, the coefficients must be able to carry the location too.
        alone = not (self.design.formula.intercept or self.design.absorbed)
        scale = float(np.hypot(self.scale, (abs(self.location) + self.leeway) * alone))
        return Normal(0.0, sd=2.5 * scale / (self._spread[k] or 1.0))

    @functools.cached_property
    def _spread(self) -> Array:
        """The step in each column that may matter: its SD, or 1 for an indicator.

        A column that others nearly reproduce, as in sex * year, needs a far larger coefficient
        for the same effect. Its step shrinks by the root of its variance inflation, past 2.
        """
        graded = self.rows.columns[(self.rows.values != 0) & (self.rows.values != 1)]
        indicator = np.bincount(graded, minlength=self.rows.width) == 0
        inflation = np.ones(len(indicator))
        if not indicator.all():
            inflation = _inflation(self._centred)
            # Indicators overlap each other by design, which asks for no larger coefficients.
            inflation[indicator] /= _inflation(self._centred[np.ix_(indicator, indicator)])
        steps = np.where(indicator, 1.0, np.sqrt(np.diag(self.products)))
        return steps / np.maximum(inflation / 2, 1.0)
