"""Gaussian responses with random intercepts."""

import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.expressions import Evaluator
from bayeshet.data.formula import OUTCOMES, parse
from bayeshet.effects.heterogeneity import ChenDunson, Heterogeneity, Wishart
from bayeshet.effects.priors import HalfNormal, Prior
from bayeshet.errors import DataError, EstimationWarning, FormulaError, ModelError, warn
from bayeshet.families import explicit, prediction
from bayeshet.families.family import Family
from bayeshet.families.grouped import Grouped, group
from bayeshet.families.parameters import Extra
from bayeshet.families.predictor import Predictor
from bayeshet.families.regression import Evaluation, Regression, Table, absorbs_intercept
from bayeshet.inference.idata import storable
from bayeshet.inference.quantity import Quantity
from bayeshet.kernels import gaussian, mixture


class _Gaussian(Regression):
    """Rows with the same covariates and groups form a cell, and only its sums are kept."""

    kind = "Gaussian"

    def __init__(
        self,
        name: str,
        y: Array,
        table: pd.DataFrame,
        design: Design,
        grouped: Grouped,
        priors: Any,
    ) -> None:
        units = grouped.units
        keys = [pd.factorize(table[column])[0] for column in design.formula.columns]
        # With no grouping, rows share one bin for the gradient, though not in `pointwise`.
        self._pooled = not units.labels and not grouped.mixing.on
        bins = np.zeros(len(y), np.int32) if self._pooled else units.of_record
        self.cell_of_row, first = columns.combine([bins, *keys])
        self.y, self._first = y, first
        self._sum(np.ones(len(y)))
        for effect in grouped.crossed:
            effect.codes = effect.codes[first]
        mean, sd = float(y.mean()), float(y.std())
        predictor = Predictor(
            name, design, design.rows.take(first), self._size, table.iloc[first], grouped.crossed,
            bins[first], location=mean, scale=sd, start=mean, curvature=sd**-2,
        )  # fmt: skip
        residual = Extra("sd_residual", "residual", HalfNormal(1.5 * sd), 0.8 * sd)
        super().__init__([predictor], [residual], grouped.mixing, priors, units)
        self.axes, self.sample_size, self.individuals = 0, float(len(y)), float(len(y))
        self._bin_counts = np.ones(1) if self._pooled else units.counts

    def _sum(self, weights: Array) -> None:
        cell, y = self.cell_of_row, self.y
        self._size = np.bincount(cell, weights)
        self._mean = np.bincount(cell, weights * y) / np.maximum(self._size, 1e-300)
        self._squares = np.bincount(cell, weights * (y - self._mean[cell]) ** 2)

    def reweighted(self, weights: Array) -> Self:
        changed = super().reweighted(weights)
        if self._pooled:
            changed._sum(weights)
        else:
            changed._bin_counts = changed.units.counts
        return changed

    def _sds(self, theta: Array) -> tuple[float, float]:
        at = self.parameters.extras_at.start
        return math.exp(theta[at]), math.exp(theta[at + 1]) if self.mixing.axes else 0.0

    def table(self, rate: int, eta: Array, extras: Array, nodes: Array) -> Table:
        precision, unit = math.exp(-2 * extras[0]), self.predictors[0].unit_of_row
        gaps, size = (self._mean - eta)[:, None] - nodes, self._size[:, None]
        squares = (self._squares[:, None] + size * gaps**2) * precision
        logs, d_residual = np.zeros((2, len(self.units.counts), len(nodes)))
        np.add.at(logs, unit, -0.5 * squares - size * (extras[0] + 0.5 * math.log(2 * math.pi)))
        np.add.at(d_residual, unit, squares - size)
        values, log_scale = mixture.rescale(logs)
        return Table(values, log_scale, size * gaps * precision, (d_residual,))

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        if self.mixing.classes:
            return super().evaluate(etas, theta, backward)
        pointwise, d_eta, d_residual, d_unit = gaussian.summed_out(
            etas[0], self._size, self._mean, self._squares, self.predictors[0].unit_of_row,
            self._bin_counts, *self._sds(theta),
        )  # fmt: skip
        return Evaluation(pointwise, [d_eta], d_residual, d_unit)

    def _row_terms(self, eta: Array, extras: Array) -> tuple[float, Array]:
        sd, bins = math.exp(extras[0]), np.zeros(len(eta), np.int32)
        sums = self._size, self._mean, self._squares
        value, gradient, *_ = gaussian.summed_out(eta, *sums, bins, np.ones(1), sd, 0.0)
        return value[0], gradient

    def sparse_form(self) -> Any:
        # Either Laplace method is exact here; the sparse one is faster with many effects.
        if not self._related and (self.layout.size - self.layout.outer <= 100 or self.classes):
            return None
        return explicit.form(
            self, explicit.independent_rows(self._row_terms, self.predictors[0].scale), True
        )

    def total(self, pointwise: Array) -> float:
        return pointwise.dot(self._bin_counts)

    def _rows(self, theta: Array, effects: Array) -> Array:
        return self.etas(theta)[0][self.cell_of_row] + effects[self.units.of_record, 0]

    def pointwise(self, theta: Array) -> Array:
        if self._pooled:
            return self.conditional(theta, np.zeros((len(self.y), 1)))
        return super().pointwise(theta)

    def conditional(self, theta: Array, effects: Array) -> Array:
        sd = self._sds(theta)[0]
        logs = -0.5 * ((self.y - self._rows(theta, effects)) / sd) ** 2
        return np.bincount(self.units.of_record, logs - math.log(sd * math.sqrt(2 * math.pi)))

    def draw_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        if not self.mixing.axes:
            return super().draw_effects(theta, rng)
        (residual, between), unit = self._sds(theta), self.predictors[0].unit_of_row
        total = np.bincount(unit, self._size * (self._mean - self.etas(theta)[0]))
        variance = between**2 / (1 + np.bincount(unit, self._size) * (between / residual) ** 2)
        return rng.normal(variance * total / residual**2, np.sqrt(variance))[:, None]

    def outcomes(self, theta: Array, effects: Array, rng: np.random.Generator) -> Array:
        return rng.normal(self._rows(theta, effects), self._sds(theta)[0])

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        return self.outcomes(theta, self.draw_effects(theta, rng), rng)

    def observed(self) -> pd.DataFrame:
        name = self.predictors[0].name
        return pd.DataFrame({"response": name, "record": np.arange(len(self.y)), "value": self.y})

    def literal(self, pymc: Any, form: Any) -> None:
        mean = form.etas[0][self.cell_of_row] + form.effects[self.units.of_record, 0]
        name = storable(f"{self.predictors[0].name}_observed")
        pymc.Normal(name, mean, form.extras[0], observed=self.y)

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        prediction.refuse_options(options)
        new = prediction.new_rows(self, new)
        linear = prediction.Linear(self, 0, new, effects)

        def mean(theta: Array) -> Array:
            eta, (centres, shares, _) = linear.eta(theta), linear.spread(theta)
            return linear.combine([eta + centre[:, None] for centre in centres.T], shares)

        what = f"Mean {self.predictors[0].name}"
        return prediction.quantity(self, new, effects, mean, "identity", what)


def _question_scale(prior: Wishart | ChenDunson, sd: float) -> None:
    """These priors are in the response's own units, and their defaults are made for logits."""
    typical = prior.scale_sd if isinstance(prior, ChenDunson) else np.ravel(prior.scale)[0] ** 0.5
    if typical < 0.1 * sd or (isinstance(prior, Wishart) and typical > 4 * sd):
        warn(
            f"{type(prior).__name__} expects an SD near {typical:.2g}, but the response has an SD "
            f"of {sd:.2g}, so in MCMC the prior would decide. Give it a scale to suit the data.",
            EstimationWarning,
        )


class LinearMixed(Family):
    """A Gaussian response with nested or crossed random intercepts.

    y = X beta + (an effect for each grouping) + residual. The grouping with the most levels is
    integrated out exactly.

    Parameters
    ----------
    table
        A row per measurement.
    formula
        For example ``"condition ~ island * closed + (1 | year:month)"``.
    heterogeneity
        Replaces the normal effect of the finest grouping, by ``Classes(2)`` for example.
    pedigree
        Maps a grouping to a `Pedigree`, which makes this the animal model.
    priors
        Keyed by ``"coefficients"``, a term, a grouping or ``"residual"``.
    missing
        ``"drop"`` leaves out rows with gaps, and reports how many.
    """

    _engine: _Gaussian

    def __init__(
        self,
        table: pd.DataFrame,
        formula: str,
        *,
        heterogeneity: Heterogeneity | None = None,
        pedigree: dict[str, Any] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, formula=formula, heterogeneity=heterogeneity, pedigree=pedigree, priors=priors,
            missing=missing,
        )  # fmt: skip
        parsed = parse(formula, table.columns)
        response = parsed.response
        if response is None or (response.kind == "call" and response.value in OUTCOMES):
            raise FormulaError(f'{formula!r} needs a measurement on its left, as in "mass ~ sex".')
        table = self._complete(dict.fromkeys(response.columns + parsed.columns, True))
        name = str(response)
        y = np.array(Evaluator(table, self._state(name)).number(response))
        columns.refuse(table, ~np.isfinite(y), f"{name} is not a finite number", "Correct it.")
        if np.ptp(y) == 0:
            raise DataError(f"{name} has the same value in every row, so there is nothing to fit.")
        grouped = group(table, parsed, name, heterogeneity, pedigree)
        absorbed = absorbs_intercept(grouped.mixing, 0, parsed)
        design = Design(parsed, table, self._state(name), absorbed=absorbed)
        if isinstance(heterogeneity, Wishart | ChenDunson):
            _question_scale(heterogeneity, float(y.std()))
        self._response = response
        self._adopt(_Gaussian(name, y, table, design, grouped, priors))

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        if self._response.kind != "name":
            raise ModelError(f"To simulate, put {self._response} in a column of its own.")
        y = self._engine.outcomes(theta, self._engine.new_effects(theta, rng), rng)
        return self._records.assign(**{self._response.value: y})
