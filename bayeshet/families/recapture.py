"""Capture-recapture of marked animals in an open population (Cormack-Jolly-Seber)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import clock, columns, histories
from bayeshet.data.clock import Clock
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.formula import Formula, parse
from bayeshet.data.histories import NOT_SAMPLED, Histories
from bayeshet.effects.heterogeneity import Classes, Heterogeneity
from bayeshet.effects.nodes import Mixing
from bayeshet.effects.priors import Prior
from bayeshet.errors import DataError, DataWarning, EstimationWarning, ModelError, choose, warn
from bayeshet.families import abundance, timed
from bayeshet.families.family import Family
from bayeshet.families.predictor import Predictor, crossed_effects
from bayeshet.families.recapture_likelihood import RATES, Pooled, RecaptureLikelihood
from bayeshet.families.regression import absorbs_intercept, mixing_for
from bayeshet.families.sections import Curves
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import Units
from bayeshet.results import Results


class RecaptureFit(Fit):
    """A `Fit` with abundance."""

    def criteria(self) -> pd.Series:
        """As `Fit.criteria`. ``Classes(1)`` has an ICL too, to head a series of class counts."""
        found = super().criteria()
        if "BIC" in found and isinstance(self.model._arguments["heterogeneity"], Classes):
            found["entropy"] = found.get("entropy", 0.0)
            found["ICL"] = found.get("ICL", found["BIC"])
        return found

    def abundance(self) -> Results:
        """The number of animals present on each occasion after the first, with a 95 % interval."""
        table = abundance.table(self)
        for message in table.attrs["warnings"][len(self.warnings) :]:
            warn(message, EstimationWarning)
        return table


class Recapture(Family):
    """Survival `phi` and detection `p` from capture histories, given each first capture.

    Both are logistic. Formulas may use ``time``, ``Time``, ``age``, ``Age``, ``cohort``,
    ``Cohort``, any column such as ``group``, the columns of `occasions`, the stem of columns such
    as mass1, mass2, ..., and random effects such as ``(1 | time)``.

    Parameters
    ----------
    table
        Histories in `ch`, where a dot means not sampled, and counts in `freq`, where a negative
        one means not released after the last capture.
    heterogeneity
        `Classes` or normal effects, on ``"phi"``, ``"p"`` or both. The grouping's name, for
        priors, is ``"individual"``.
    intervals
        The time between occasions; `phi` is then per unit of time.
    occasions
        Covariates with a row per occasion. Survival uses the row at the start of its interval.
    fixed
        ``{"p": {4: 0}}`` fixes detection on occasion 4 at 0; ``{"phi": 1}`` fixes a whole rate.
    priors, missing
        As in `LinearMixed`.
    """

    _fit_type = RecaptureFit
    _engine: RecaptureLikelihood

    def __init__(
        self,
        table: pd.DataFrame,
        phi: str = "~ 1",
        p: str = "~ 1",
        *,
        heterogeneity: Heterogeneity | None = None,
        intervals: Sequence[float] | None = None,
        occasions: pd.DataFrame | Mapping[str, Sequence[Any]] | None = None,
        fixed: Mapping[str, Any] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, phi=phi, p=p, heterogeneity=heterogeneity, intervals=intervals,
            occasions=occasions, fixed=fixed, priors=priors, missing=missing,
        )  # fmt: skip
        data = histories.read(table)
        if not data.counts.all():
            self._records = table = timed.counted(table, data.counts)
            data = histories.read(table)
        if histories.look_like_fates(data):
            warn(
                "Every history reads as live-dead pairs (10, 11 or 00, with nothing after 11). "
                "If these are known fates, use KnownFate.",
                DataWarning,
            )
        steps = data.seen.shape[1] - 1
        lengths = clock.lengths(intervals, steps)
        elapsed = np.concatenate([[0], lengths.cumsum()])
        watch = Clock(table, elapsed, data.first, occasions)
        formulas = [watch.formula(text, name) for text, name in zip((phi, p), RATES, strict=True)]
        needed: dict[str, Any] = {}
        for rate, formula in enumerate(formulas):
            until = np.where(data.released, steps, data.last) - 1 + rate
            for column, where in watch.needed(formula.columns, until, rate).items():
                needed[column] = needed.get(column, False) | where
        if len(self._complete(needed)) < len(table):
            table, data = self._records, histories.read(self._records)
            watch = Clock(table, elapsed, data.first, occasions)
        self._clock = tuple(watch.words)
        fixed_at = _fixed(fixed, watch)
        if any(map(watch.varies, formulas[1].columns)):
            # Such an occasion has no level or covariate of its own to predict from.
            fixed_at[1, _unsampled(data)] = 0.0
        mixing = mixing_for(heterogeneity, list(RATES), "individual")
        values = np.unique(np.append(fixed_at[~np.isnan(fixed_at)], 0.0))
        unit, record, starts = _pool(data, watch, formulas)
        rows = np.empty((len(starts) - 1, 2, steps), np.int32)
        predictors = []
        for rate, formula in enumerate(formulas):
            predictor, index, profile = self._predictor(
                rate, formula, data, watch, fixed_at[rate], mixing
            )
            codes = -1 - np.searchsorted(values, np.nan_to_num(fixed_at[rate]))
            rows[:, rate] = np.where(index < 0, codes, index)[profile[record[starts[:-1]]]]
            predictors.append(predictor)
        rows[:, 1][data.seen[record[starts[:-1]], 1:] == NOT_SAMPLED] = -1
        units = Units("individual", np.bincount(unit, data.counts), unit, data.counts)
        engine = RecaptureLikelihood(predictors, [], mixing, priors, units)
        spans = np.column_stack([data.first, data.last, data.released]).astype(np.int64)
        engine.pooled = Pooled(rows, values, lengths, starts, data.seen[record], spans[record])
        engine.clock, engine.fixed_at = watch, fixed_at
        releases = (data.seen[:, :-1] == 1).sum(axis=1) - (~data.released & (data.last < steps))
        engine.sample_size = float(releases @ data.counts)
        engine.record_sizes = releases * data.counts
        engine._information = np.array([2.5, 0.7 + min(steps / 4, releases.max() + 1.0)])
        engine.notes.append("Coefficients are on the logit scale.")
        self._adopt(engine)
        if fixed:
            impossible = ~np.isfinite(engine.pointwise(engine.parameters.start(None)))[unit]
            columns.refuse(
                table, impossible, "The values in fixed= make a history impossible", "Check both."
            )

    def _predictor(
        self,
        rate: int,
        formula: Formula,
        data: Histories,
        watch: Clock,
        fixed: Array,
        mixing: Mixing,
    ) -> tuple[Predictor, Array, Array]:
        """The predictor; each profile's row on each interval, or -1; and each record's profile."""
        name = RATES[rate]
        profile, example = watch.profiles(formula.columns)
        until = np.where(data.released, len(fixed), data.last)
        # Animals join at marking and leave at a loss, so the numbers at risk are a running sum.
        flow = np.zeros((len(example), len(fixed) + 1))
        np.add.at(flow, (profile, data.first), data.counts)
        np.subtract.at(flow, (profile, until), data.counts)
        at_risk = flow.cumsum(axis=1)[:, :-1]
        if rate:
            who, when = np.nonzero(data.seen[:, 1:] == NOT_SAMPLED)
            marked = (data.first[who] <= when) & (when < until[who])
            np.subtract.at(at_risk, (profile[who], when), data.counts[who] * marked)
        at_risk *= np.isnan(fixed)
        used = at_risk > 0
        if not used.any():
            if np.isnan(fixed).any():
                raise DataError(
                    "No animal is released before the last occasion, so there is nothing to fit."
                )
            if rate in mixing.on or formula.columns:
                raise ModelError(
                    f"{name} is fixed throughout, so it can have no covariates or heterogeneity."
                )
            formula = parse("~ 0")
        if any(watch.varies(column) for column in formula.columns):
            (which, step), weights = np.nonzero(used), at_risk[used]
            index = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)
        else:
            which = np.flatnonzero(used.any(axis=1))
            step, weights = 0 * which, at_risk.sum(axis=1)[which]
            index = np.where(used, used.any(axis=1).cumsum()[:, None] - 1, -1)
        frame = watch.frame(formula.columns, example[which], step + rate, rate)
        watch.learn(formula, self._state(name), data.counts)
        design = Design(
            formula, frame, self._state(name), weights, absorbs_intercept(mixing, rate, formula)
        )
        # Most animal-occasions come after the animal was last seen, and say little.
        known = data.counts @ (data.last - data.first + 0.5) / max(at_risk.sum(), 1)
        crossed = crossed_effects(frame, formula.groupings)
        predictor = Predictor(
            name,
            design,
            design.rows,
            weights,
            frame,
            crossed,
            start=0.5 * (1 - rate),
            curvature=0.15 * min(known, 1),
        )
        return predictor, index, profile

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        seen, released = self._engine.histories(theta, rng)
        texts = [row.tobytes().decode() for row in np.frombuffer(b"01.", np.uint8)[seen]]
        table = self._records.iloc[self._engine.observed()["record"]].reset_index(drop=True)
        return table.assign(ch=texts, freq=np.where(released, 1, -1))

    def _tables(self, fit: Any) -> list[Any]:
        found = timed.rate_table(fit) + super()._tables(fit)
        if abundance.available(self._engine) and len(self._engine.units.counts) < 20_000:
            table = abundance.table(fit)
            said = table.attrs["warnings"][len(fit.warnings) :] + table.attrs["notes"]
            found.append(
                Curves(
                    "Abundance",
                    table,
                    "time",
                    "animals",
                    style="points",
                    caption=" ".join(said),
                )
            )
        return found

    def _sections(self, fit: Any) -> list[Any]:
        watch = self._engine.clock
        return timed.over_time(
            fit, watch, np.arange(len(watch.elapsed)), "probability"
        ) + self._tables(fit)


def _fixed(fixed: Mapping[str, Any] | None, watch: Clock) -> Array:
    """[rate, interval], with NaN where the rate is estimated."""
    found = np.full((2, len(watch.elapsed)), np.nan)
    if not isinstance(fixed or {}, Mapping):
        raise ModelError('fixed maps a rate to its value, or to values by occasion: {"p": {4: 0}}.')
    for name, given in (fixed or {}).items():
        choose("rate", name, RATES)
        rate = RATES.index(name)
        for occasion, value in given.items() if isinstance(given, Mapping) else [(None, given)]:
            if not isinstance(value, int | float | np.number) or not 0 <= value <= 1:
                raise ModelError(f"{name} is a probability, so it cannot be fixed at {value!r}.")
            where: Any = (
                slice(None)
                if occasion is None
                else watch.occasion_numbers([occasion], "occasion")[0]
            )
            if where == (0 if rate else found.shape[1] - 1):
                raise ModelError(
                    f"There is no {name} on occasion {occasion}: phi starts at 1 and p at 2."
                )
            found[rate, where] = value
    return np.stack([found[0, :-1], found[1, 1:]])


def _unsampled(data: Histories) -> Array:
    """The intervals that end in a dot for every animal marked by then."""
    dots = data.seen[:, 1:] == NOT_SAMPLED
    unmarked = data.first[:, None] > np.arange(dots.shape[1])
    return dots.any(axis=0) & (dots | unmarked).all(axis=0)


def _pool(data: Histories, watch: Clock, formulas: list[Formula]) -> tuple[Array, Array, Array]:
    """Each record's unit, a record of each unit, and where each profile's units start."""
    profile = watch.profiles([name for formula in formulas for name in formula.columns])[0]
    if (dots := data.seen == NOT_SAMPLED).any():
        profile = columns.combine([profile, *np.packbits(dots, axis=1).T.astype(np.int32)])[0]
    captures = np.packbits(data.seen == 1, axis=1).T.astype(np.int32)
    unit, record = columns.combine([profile, data.first, *captures, 1 * data.released])
    return unit, record, np.searchsorted(profile[record], np.arange(profile.max() + 2))
