"""The machinery that vital rates, known fates and nests share: logistic rates over exposure."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshet.data.columns import Array
from bayeshet.effects.nodes import Mixing
from bayeshet.families.predictor import Predictor
from bayeshet.families.regression import Regression, Table
from bayeshet.inference.protocol import Units
from bayeshet.kernels import logistic, mixture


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
