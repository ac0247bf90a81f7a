"""Cox's partial likelihood as a `Regression`, with Breslow's baseline for predictions."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.lifetimes import Lifetimes
from bayeshet.errors import DataError, ModelError, unknown
from bayeshet.families import explicit, prediction
from bayeshet.families.prediction import Linear
from bayeshet.families.regression import Evaluation, Regression
from bayeshet.inference.quantity import Quantity
from bayeshet.kernels import cox


@dataclass
class RiskSets:
    """`kernels.cox` explains spans and opens. `times`, `strata` and `deaths` are per death time."""

    spans: Array
    opens: Array
    times: Array
    strata: Array
    deaths: Array

    @classmethod
    def of(cls, entry: Array, leave: Array, died: Array, stratum: Array) -> "RiskSets":
        distinct = np.unique(leave[died])
        width = len(distinct) + 1
        enters, leaves = (
            stratum.astype(np.int64) * width + np.searchsorted(distinct, t, "right")
            for t in (entry, leave)
        )
        keys, deaths = np.unique(leaves[died], return_counts=True)
        spans = np.column_stack(
            [*(np.searchsorted(keys, k, "right") for k in (enters, leaves)), died]
        )
        strata = keys // width
        return cls(
            spans,
            np.append(True, np.diff(strata) > 0),
            distinct[keys % width - 1],
            strata,
            1.0 * deaths,
        )


class CoxLikelihood(Regression):
    times: Lifetimes
    sets: RiskSets
    efron: bool
    stratum: Array
    strata_names: list[str]
    strata_levels: list[str]
    # The design row of the animal whose relative risk is 1.
    reference: Array
    # log E[exp(frailty)] less the frailty's mode, per row; zero for posterior draws.
    frailty_excess: Any = 0.0

    def terms(self, eta: Array) -> tuple[float, Array, Array, Array]:
        sets = self.sets
        return cox.partial(eta, self.units.counts, sets.deaths, sets.spans, sets.opens, self.efron)

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        value, _, expected, _ = self.terms(etas[0])
        return Evaluation(
            np.array([value]), [self.units.counts * self.times.died - expected], None, None
        )

    def total(self, pointwise: Array) -> float:
        return pointwise[0]

    def conditional(self, theta: Array, effects: Array) -> Array:
        """The likelihood has no term per row, so each gets an equal share of the total."""
        return np.full(len(self.stratum), self.pointwise(theta)[0] / len(self.stratum))

    def reweighted(self, weights: Array) -> Self:
        changed, died = super().reweighted(weights), self.times.died
        deaths = np.bincount(self.sets.spans[died, 1] - 1, weights[died], len(self.sets.deaths))
        changed.sets = replace(self.sets, deaths=deaths)
        return changed

    def rows(self, eta: Array, extras: Array) -> Any:
        from bayeshet.inference.penalised import RowTerms

        (value, risk, expected, terms), sets = self.terms(eta), self.sets

        def coupling() -> Array:
            # Neighbouring death times have nearly the same risk set, so a few dozen bins of
            # them carry the part of the Hessian that estimating the baseline removes.
            count = min(24 + 4 * int(sets.opens.sum()), 300)
            bins = (sets.deaths.cumsum() - sets.deaths) * count // sets.deaths.sum()
            if sets.opens.sum() <= 100:
                bins = bins + sets.opens.cumsum()
            found = [
                risk
                * cox.over_spans(terms[0] * inside, terms[1] * inside, sets.spans, sets.opens)
                / np.sqrt(sets.deaths @ inside)
                for inside in (bins == b for b in np.unique(bins))
            ]
            return np.array(found).T

        def times(vector: Array) -> Array:
            return cox.curvature(vector, risk, expected, terms, sets.spans, sets.opens)

        return RowTerms(value, self.times.died - expected, expected, times, coupling)

    def sparse_form(self) -> Any:
        if not self.parameters.crossed:
            return None
        caveat = explicit.PEDIGREE_CAVEAT if self._related else ""
        return explicit.form(self, self.rows, True, caveat)

    def saturated(self, theta: Array) -> Array:
        """A monotone direction has curvature where all risks are equal; a confounded one none."""
        form, predictor = super().saturated(theta), self.predictors[0]
        x, bend = predictor.rows.dense() - predictor.means, self.rows(0.0 * self.stratum, theta)
        for at, column in enumerate(np.ascontiguousarray(x.T), predictor.where.start):
            form[at, predictor.where] = bend.times(column) @ x
        return form

    def observed(self) -> pd.DataFrame:
        died = 1.0 * self.times.died
        return pd.DataFrame({"response": "died", "record": np.arange(len(died)), "value": died})

    def fingerprint(self) -> list[Array]:
        return [self.times.entry, self.times.lower, self.times.upper, pd.factorize(self.stratum)[0]]

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        raise ModelError(
            "A Cox baseline reproduces the deaths by design. Check proportional_hazards() instead."
        )

    def literal(self, pymc: Any, form: Any) -> None:
        import pytensor.tensor as pt

        sets, eta, died = self.sets, form.etas[0] - form.etas[0].max(), self.times.died
        risk, blank, (enter, leave, _) = pt.exp(eta), pt.zeros(len(sets.times) + 1), sets.spans.T
        at_risk = pt.cumsum(pt.inc_subtensor(pt.inc_subtensor(blank[enter], risk)[leave], -risk))
        dying = pt.inc_subtensor(blank[leave[died] - 1], risk[died])
        time = np.sort(leave[died] - 1)
        fraction = (
            (np.arange(len(time)) - np.searchsorted(time, time)) / sets.deaths[time] * self.efron
        )
        pymc.Potential(
            "partial_likelihood",
            eta[died].sum() - pt.log(at_risk[time] - fraction * dying[time]).sum(),
        )

    def at_modes(self, directions: Array, theta: Array) -> Self:
        """For an ML fit, whose frailties are modes: the baseline needs their expected risk."""
        changed, moves = copy.copy(self), np.zeros((len(directions.T), len(self.stratum)))
        for effect in self.predictors[0].crossed:
            moves += self.parameters.effects(directions.T, effect)[:, effect.codes]
        variance = (moves**2).sum(axis=0)
        changed.frailty_excess = (
            variance * np.maximum(1 - self.terms(self.etas(theta)[0])[2] * variance, 0) / 2
        )
        return changed

    def baseline(self, theta: Array) -> tuple[Array, Array]:
        """Steps in the baseline hazard at mean covariates, and their variances [time]."""
        predictor = self.predictors[0]
        eta = self.etas(theta)[0] + self.frailty_excess - predictor.means @ theta[predictor.where]
        terms, scale = self.terms(eta)[3], np.exp(-eta.max())
        return terms[0] * scale, terms[2] * scale**2

    def _strata_of(self, new: pd.DataFrame) -> Array:
        if not self.strata_names:
            return np.zeros(len(new), int)
        codes, levels = columns.grouping(new, self.strata_names)
        for level in set(levels) - set(self.strata_levels):
            raise DataError(unknown("stratum", level, self.strata_levels))
        return np.array([self.strata_levels.index(level) for level in levels])[codes]

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        prediction.refuse_options(options, ("times",))
        new, predictor = prediction.new_rows(self, new), self.predictors[0]
        if options.get("times") is None:
            linear = Linear(self, 0, new, effects)
            linear.design -= self.reference

            def risk(theta: Array) -> Array:
                return np.exp(linear.eta(theta) + 0.5 * linear.variance(theta))

            labels = prediction.expand(new, "quantity", ["relative risk"])
            found = prediction.quantity(self, labels, effects, risk, "log", "Relative risk")
            note = "An animal with mean covariates and zero frailty has a risk of 1."
            return replace(found, notes=[*found.notes, note])
        if absent := [name for name in self.strata_names if name not in new.columns]:
            new = new.merge(predictor.frame[absent].drop_duplicates(), how="cross")
        asked, sets = prediction.as_times(options["times"]), self.sets
        if asked.max() > self.times.lower.max():
            raise ModelError(
                f"A Cox baseline ends with the data, at time {self.times.lower.max():g}. "
                "Use SurvivalTime to go further."
            )
        labels = prediction.expand(new, "time", asked)
        rows = new.iloc[np.repeat(np.arange(len(new)), len(asked))]
        linear, stratum = Linear(self, 0, rows, effects), self._strata_of(rows)
        linear.design -= predictor.means
        opening = np.searchsorted(sets.strata, stratum)
        passed = [
            np.searchsorted(sets.times[sets.strata == s], t, "right")
            for s, t in zip(stratum, labels["time"], strict=True)
        ]
        ends = pd.Series(self.times.lower).groupby(self.stratum).max().to_numpy()
        beyond = labels["time"].to_numpy() > ends[stratum]

        def surviving(theta: Array, noise: Array | None = None) -> Array:
            sums = (
                np.pad(np.cumsum(self.baseline(point), axis=1), ((0, 0), (1, 0))) for point in theta
            )
            hazard, variance = np.stack([s[:, opening + passed] - s[:, opening] for s in sums], 1)
            if noise is not None:  # Each stratum's baseline has an error of its own.
                hazard *= np.exp(noise[:, stratum] * np.sqrt(variance) / np.maximum(hazard, 1e-300))
            mean = linear.average(theta, lambda eta: np.exp(-hazard * np.exp(eta)), None, 1.5)
            return np.where(beyond, np.nan, mean[..., 0])

        what = "Survival from time 0, at constant covariates"
        found = prediction.quantity(self, labels, effects, surviving, "logit", what)
        found.notes += ["A stratum has no estimate past its last record."] * bool(beyond.any())
        return replace(found, noisy=surviving, reads_effects=True, sources=len(ends))
