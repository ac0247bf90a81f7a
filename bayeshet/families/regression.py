"""What all families share: linear predictors, heterogeneity and priors around a likelihood.

A family subclasses `Regression` and gives `table`, its likelihood on a set of nodes. Summing out,
gradients, individual effects and everything inference needs follow from that.
"""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data.columns import Array
from bayeshet.effects.classes import ClassMixing
from bayeshet.effects.covariance import covariance
from bayeshet.effects.heterogeneity import Classes, Heterogeneity, Wishart, affected
from bayeshet.effects.nodes import ZERO, Mixing, Nodes
from bayeshet.effects.normal import NormalMixing
from bayeshet.effects.priors import Prior, PriorChoices
from bayeshet.errors import ModelError
from bayeshet.families.parameters import Extra, Parameters
from bayeshet.families.predictor import Predictor
from bayeshet.inference.protocol import Units
from bayeshet.inference.quantity import Quantity, Variable
from bayeshet.kernels import linear, mixture


class Table(NamedTuple):
    """One rate's likelihood on its nodes.

    values [unit, node] are likelihoods divided by exp(log_scale [unit]). scores [row, node] are
    derivatives of the log likelihood in the predictor, and extras [extra][unit, node] in the
    family's own parameters.
    """

    values: Array
    log_scale: Array
    scores: Array
    extras: tuple[Array, ...] = ()


class Evaluation(NamedTuple):
    """Log likelihoods [unit], and the gradient of their counted sum."""

    pointwise: Array
    d_etas: list[Array]
    d_extras: Any
    d_mixing: Any


def mixing_for(heterogeneity: Heterogeneity | None, rates: list[str], grouping: str) -> Mixing:
    on = affected(heterogeneity, rates)
    if heterogeneity is None or not on:
        return Mixing(rates, [], grouping)
    if isinstance(heterogeneity, Classes):
        return ClassMixing(rates, on, grouping, heterogeneity.n)
    if isinstance(heterogeneity, Wishart) and isinstance(heterogeneity.on, list | tuple):
        scale = np.array(heterogeneity.scale)
        if scale.shape == (len(on), len(on)):  # Its rows follow on=, and ours the formulas.
            order = [heterogeneity.on.index(rates[rate]) for rate in on]
            heterogeneity = Wishart(heterogeneity.df, scale[np.ix_(order, order)].tolist())
    return NormalMixing(rates, on, grouping, covariance(len(on), heterogeneity))


def absorbs_intercept(mixing: Mixing, rate: int, formula: Any) -> bool:
    """Whether the classes stand in for this rate's intercept."""
    absorbed = bool(mixing.classes) and rate in mixing.on
    if absorbed and not formula.intercept:
        raise ModelError(f"Classes differ in their intercept, so {formula.text!r} needs one.")
    return absorbed


class Regression:
    """Implements `inference.protocol.Model`, given a family's likelihood."""

    kind = ""
    no_pointwise = ""
    level = 3
    # Whether counting a unit twice is the same as having it twice.
    takes_weights = True
    # What each record adds to the sample size, where records differ in that.
    record_sizes: Array | None = None
    # Where on the link scale a rate counts as having reached 0 or 1; 0 if any flat rate does.
    saturation = 0.0

    def __init__(
        self,
        predictors: list[Predictor],
        extras: list[Extra],
        mixing: Mixing,
        priors: Mapping[str, Prior] | None,
        units: Units,
    ) -> None:
        self.predictors, self.mixing, self.units = predictors, mixing, units
        self.parameters = Parameters(predictors, extras, mixing, PriorChoices(priors))
        self.layout, self.log_prior = self.parameters.layout, self.parameters.log_prior
        self.axes, self.classes = mixing.axes, mixing.classes
        self.individuals = self.sample_size = float(units.counts.sum())
        self.notes: list[str] = []
        # Doubts about the model itself, which every fit of it carries as warnings.
        self.cautions: list[str] = []
        self._entries = [predictor.entries() for predictor in predictors]
        self._related = [e for _, e in self.parameters.crossed if e.kinship is not None]
        self._information = np.ones(len(predictors))
        if self._related:
            self.no_pointwise = "relatives are not independent, so only a conditional unit exists."
            self.notes.append("The covariance of pedigree effects is SD^2 times 2 x kinship.")

    def table(self, rate: int, eta: Array, extras: Array, nodes: Array) -> Table:
        raise NotImplementedError

    def information(self, extras: Array) -> Array:
        """For each rate, a bound on the curvature of one unit's log likelihood."""
        return self._information

    def literal(self, pymc: Any, form: Any) -> None:
        """Add the observations to a PyMC model, given a `pymc_form.Literal`."""
        raise NotImplementedError

    def observed(self) -> pd.DataFrame:
        raise NotImplementedError

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        raise NotImplementedError

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        raise NotImplementedError

    def fingerprint(self) -> list[Array]:
        return [self.observed()["value"].to_numpy(float)]

    def sparse_form(self) -> Any:
        return None

    def at_level(self, level: int) -> Self:
        changed = copy.copy(self)
        changed.level = level
        return changed

    def reweighted(self, weights: Array) -> Self:
        """With each record's count multiplied by a weight that is constant within a named unit."""
        changed, units = copy.copy(self), self.units
        animals = units.record_counts * weights
        if units.labels:
            counts = np.zeros(len(units.counts))
            counts[units.of_record] = weights
        else:
            counts = np.bincount(units.of_record, animals, len(units.counts))
        changed.units = Units(units.name, counts, units.of_record, animals, units.labels)
        sizes = units.record_counts if self.record_sizes is None else self.record_sizes
        changed.sample_size = self.sample_size * float(sizes @ weights / sizes.sum())
        return changed

    def newton_from(self, theta: Array, root: Array) -> Any:
        """A faster maximiser for other unit counts, in the coordinates of `root`; or None."""
        return None

    def etas(self, theta: Array) -> list[Array]:
        """Each rate's linear predictor, without the summed-out effects."""
        if self._related:
            theta = theta.copy()
            for effect in self._related:
                theta[effect.where] = self.parameters.effects(theta, effect)
        return [linear.predict(at, values, theta) for at, values in self._entries]

    def shifted(self, theta: Array, effects: Array) -> list[Array]:
        """The linear predictors with individual effects [unit, rate] added."""
        pairs = enumerate(zip(self.etas(theta), self.predictors, strict=True))
        return [eta + effects[p.unit_of_row, rate] for rate, (eta, p) in pairs]

    def nodes(self, theta: Array, joint: bool = False, rng: Any = None) -> Nodes:
        information = self.information(theta[self.parameters.extras_at])
        return self.mixing.nodes(
            theta[self.parameters.mixing_at], information, self.level, joint, rng
        )

    def tables(
        self, etas: list[Array], extras: Array, nodes: Nodes, table: Callable[..., Table]
    ) -> list[Table]:
        if self.axes and any(
            len(eta) * len(values) > limits.NODE_TABLE_ENTRIES
            for eta, values in zip(etas, nodes.values, strict=True)
        ):
            raise OverflowError("The grid is too large.")
        return [table(rate, eta, extras, nodes.values[rate]) for rate, eta in enumerate(etas)]

    def sum_out(
        self,
        etas: list[Array],
        theta: Array,
        nodes: Nodes,
        table: Callable[..., Table],
        backward: bool,
    ) -> Evaluation:
        tables = self.tables(etas, theta[self.parameters.extras_at], nodes, table)
        pointwise, posteriors, masses = nodes.sum_out(
            [found.values for found in tables], self.units.counts, backward
        )
        for found in tables:
            pointwise += found.log_scale
        if not backward:
            return Evaluation(pointwise, [], None, None)
        d_etas, d_values, d_extras = [], [], np.zeros(len(self.parameters.extras))
        for found, posterior, predictor in zip(tables, posteriors, self.predictors, strict=True):
            d_eta, d_nodes = mixture.expect(found.scores, predictor.unit_of_row, posterior)
            d_etas.append(d_eta)
            d_values.append(d_nodes)
            for k in range(len(d_extras)):
                d_extras[k] += np.vdot(posterior, found.extras[k])
        return Evaluation(
            pointwise, d_etas, d_extras, self.mixing.gradient(nodes, d_values, masses)
        )

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        """Override this where the likelihood is not a product over rates, or has a closed form."""
        return self.sum_out(etas, theta, self.nodes(theta), self.table, backward)

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        gradient, parameters = np.zeros(len(theta)), self.parameters
        try:
            found = self.evaluate(self.etas(theta), theta, True)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, gradient
        for (at, values), d_eta in zip(self._entries, found.d_etas, strict=True):
            linear.pull_back(at, values, d_eta, gradient)
        for effect in self._related:
            gradient[effect.where] = effect.kinship.pull_back(gradient[effect.where])
        if parameters.extras:
            gradient[parameters.extras_at] = found.d_extras
        if self.mixing.size:
            gradient[parameters.mixing_at] = found.d_mixing
        return self.total(found.pointwise), gradient

    def total(self, pointwise: Array) -> float:
        return pointwise.dot(self.units.counts)

    def pointwise(self, theta: Array) -> Array:
        try:
            return self.evaluate(self.etas(theta), theta, False).pointwise
        except OverflowError:
            raise ModelError(
                f"The grid over individual effects would pass {limits.NODE_TABLE_ENTRIES} entries. "
                "Use sample(literal=True), or fewer rows."
            ) from None

    def _values(self, theta: Array, nodes: Nodes) -> list[Array]:
        tables = self.tables(self.etas(theta), theta[self.parameters.extras_at], nodes, self.table)
        return [found.values for found in tables]

    def draw_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        if not self.mixing.on:
            return np.zeros((len(self.units.counts), len(self.predictors)))
        nodes = self.nodes(theta, rng=rng)
        return nodes.draw(self._values(theta, nodes), rng)

    def new_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        """Effects [unit, rate] of new individuals."""
        return self.mixing.simulate(theta[self.parameters.mixing_at], len(self.units.counts), rng)

    def conditional(self, theta: Array, effects: Array) -> Array:
        extras, etas = theta[self.parameters.extras_at], self.shifted(theta, effects)
        return np.sum([self.table(r, eta, extras, ZERO).log_scale for r, eta in enumerate(etas)], 0)

    def class_probabilities(self, theta: Array) -> Array:
        nodes, ones = self.nodes(theta), np.ones(len(self.units.counts))
        return nodes.sum_out(self._values(theta, nodes), ones)[1][(self.mixing.on or [0])[0]]

    def individual_rates(self) -> dict[str, int]:
        return {self.predictors[rate].name: rate for rate in self.mixing.on}

    def starts(self, count: int, rng: np.random.Generator) -> list[Array]:
        return [self.parameters.start(rng if k else None) for k in range(count)]

    def relabel(self, theta: Array) -> Array:
        if self.mixing.classes:
            theta = theta.copy()
            where = self.parameters.mixing_at
            theta[:, where] = self.mixing.relabel(theta[:, where])
        return theta

    def variables(self, theta: Array, effects: bool = False) -> list[Variable]:
        return (self.parameters.effect_variables if effects else self.parameters.variables)(theta)

    def saturated(self, theta: Array) -> Array:
        layout, parameters = self.layout, self.parameters
        x, form = theta[parameters.mixing_at], np.zeros((layout.outer, layout.outer))
        edge = np.zeros(layout.outer, bool)
        edge[parameters.extras_at] = (
            np.abs(theta - parameters.start(None))[parameters.extras_at] > 6
        )
        for rate, (p, eta) in enumerate(zip(self.predictors, self.etas(theta), strict=True)):
            centres, _, sd = self.mixing.margin(x[None], rate)
            extreme = np.abs(eta[:, None] + centres) >= self.saturation
            weights = p.weights * extreme.all(axis=1)
            form[p.where, p.where] = p.rows.moments(weights, False)[1] * weights.sum() * p.curvature
            for effect in p.crossed:
                edge[effect.sd_at] = theta[effect.sd_at] < np.log(0.02 * p.scale)
            if rate in self.mixing.on:
                vanished = not self.mixing.classes and not 0.02 < sd[0] / p.scale < 30
                edge[parameters.mixing_at] |= vanished or extreme.any() or self.mixing.degenerate(x)
        return form + np.diag(edge / np.maximum(np.diag(layout.scaling) ** 2, 1e-300))
