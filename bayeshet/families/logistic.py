"""The machinery that vital rates, known fates and nests share: logistic rates over exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshet.data.columns import Array
from bayeshet.effects.nodes import Mixing
from bayeshet.families.predictor import Predictor
from bayeshet.families.regression import Evaluation, Regression, Table
from bayeshet.inference.protocol import Units
from bayeshet.kernels import logistic, mixture

# Many units are summed out this many at a time, so that their tables stay in the cache.
_PART = 1024


@dataclass
class Exposure:
    """What happened on each row of a rate; `kernels.logistic.exposure` explains the fields."""

    survived: Array
    fatal: Array
    run_of_row: Array
    run_units: Array
    run_counts: Array

    @classmethod
    def of_outcomes(cls, outcome: Array, unit_of_row: Array) -> "Exposure":
        """Yes/no rows: each no is a run of one step."""
        failed = outcome == 0
        runs = np.where(failed, failed.cumsum() - 1, -1).astype(np.int32)
        return cls(1.0 - failed, 1.0 * failed, runs, unit_of_row[failed], np.ones(failed.sum()))

    @property
    def steps(self) -> Array:
        """Animal-steps at risk on each row."""
        return self.survived + self.fatal * np.append(self.run_counts, 0.0)[self.run_of_row]

    def start(self) -> tuple[float, float]:
        """A first guess at the logit, and the information in one step."""
        failures = self.run_counts.sum()
        rate = (self.survived.sum() + 0.5) / (self.survived.sum() + failures + 1)
        return float(np.log(rate / (1 - rate))), float(rate * (1 - rate))


class Logistic(Regression):
    """Given an individual's effects, its rates are independent and logistic."""

    def __init__(
        self,
        predictors: list[Predictor],
        exposures: list[Exposure],
        mixing: Mixing,
        priors: Any,
        units: Units,
    ) -> None:
        super().__init__(predictors, [], mixing, priors, units)
        self.exposures, self._outcomes, bounds = exposures, list[Array | None](), []
        for predictor, found in zip(predictors, exposures, strict=True):
            n = len(units.counts)
            steps = np.bincount(predictor.unit_of_row, found.steps, n)
            failures = np.bincount(found.run_units, found.run_counts, n)
            # A unit's curvature is at most a quarter per step, and about its rarer outcome's count.
            bounds.append(np.minimum(steps / 4, 1 + np.minimum(failures, steps - failures)).max())
            single = (found.steps == 1).all() and len(found.run_counts) == found.fatal.sum()
            short = steps.max() <= logistic.LONGEST_PRODUCT
            binary = single and short and np.isin(found.fatal, (0, 1)).all()
            self._outcomes.append(found.survived.astype(np.uint8) if binary else None)
        # The constant allows for the logistic's own roughness.
        self._information = np.array(bounds) + 0.7
        binary = all(outcome is not None for outcome in self._outcomes)
        self._parts = self._split() if binary and mixing.axes and n > 2 * _PART else []

    def _split(self) -> list[tuple[slice, list[Any]]]:
        """For each run of units, and each rate: its rows, their outcomes and their units."""
        parts = []
        for first in range(0, len(self.units.counts), _PART):
            rates = []
            for p, outcome in zip(self.predictors, self._outcomes, strict=True):
                assert outcome is not None
                rows = np.flatnonzero(p.unit_of_row // _PART == first // _PART)
                rates.append((rows, outcome[rows], p.unit_of_row[rows] - np.int32(first)))
            parts.append((slice(first, first + _PART), rates))
        return parts

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        if not self._parts:
            return super().evaluate(etas, theta, backward)
        nodes, pointwise = self.nodes(theta), np.empty(len(self.units.counts))
        d_etas, d_mixing = [np.empty(len(eta)) for eta in etas], np.zeros(self.mixing.size)
        for units, rates in self._parts:
            counts = self.units.counts[units]
            tables = [
                Table(*logistic.bernoulli(eta[rows], values, outcome, unit, len(counts)))
                for eta, values, (rows, outcome, unit) in zip(
                    etas, nodes.values, rates, strict=True
                )
            ]
            sums, posteriors, masses = nodes.sum_out([t.values for t in tables], counts, backward)
            pointwise[units] = sums + sum(t.log_scale for t in tables)
            if backward:
                d_values = []
                for d_eta, t, share, (rows, _, unit) in zip(
                    d_etas, tables, posteriors, rates, strict=True
                ):
                    d_eta[rows], d_nodes = mixture.expect(t.scores, unit, share)
                    d_values.append(d_nodes)
                d_mixing += self.mixing.gradient(nodes, d_values, masses)
        return Evaluation(pointwise, d_etas, None, d_mixing)

    def table(self, rate: int, eta: Array, extras: Array, nodes: Array) -> Table:
        unit, units, found = (
            self.predictors[rate].unit_of_row,
            len(self.units.counts),
            self.exposures[rate],
        )
        if self._outcomes[rate] is not None:
            return Table(*logistic.bernoulli(eta, nodes, self._outcomes[rate], unit, units))
        logs, scores = logistic.exposure(
            eta, nodes, found.survived, found.fatal, found.run_of_row, found.run_units,
            found.run_counts, unit, units,
        )  # fmt: skip
        values, log_scale = mixture.rescale(logs)
        return Table(values, log_scale, scores)
