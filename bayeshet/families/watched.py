"""What `KnownFate` and `NestSurvival` share: from fates and a formula to a likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import clock, columns, histories
from bayeshet.data.clock import Clock
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.fates import Fates
from bayeshet.effects.heterogeneity import Independent
from bayeshet.errors import DataError, whole_number
from bayeshet.families import timed
from bayeshet.families.family import Family
from bayeshet.families.fate_likelihood import FateLikelihood
from bayeshet.families.logistic import Exposure
from bayeshet.families.predictor import Predictor, crossed_effects
from bayeshet.families.regression import absorbs_intercept, mixing_for
from bayeshet.inference.protocol import Units


class _BlockClock(Clock):
    """A clock that stands still within each block of occasions."""

    width = 1

    def _derived(self, name: str, occasion: Array, first: Array, age: Any, offset: int) -> Any:
        snap = self.width
        return super()._derived(name, occasion // snap * snap, first // snap * snap, age, offset)

    def as_fitted(self, rows: pd.DataFrame) -> pd.DataFrame:
        words = [word for word in ("time", "cohort") if word in self.words and word in rows]
        steps = {word: self.occasion_numbers(rows[word], word) for word in words}
        return rows.assign(**{w: t // self.width * self.width + 1 for w, t in steps.items()})


class Watched(Family):
    """A family with one survival rate `S`, over intervals in which fates are known."""

    _engine: FateLikelihood

    def _build(
        self, read: Callable[[pd.DataFrame], Fates], individual: str, age: str | None = None
    ) -> None:
        given = self._arguments
        self._records = table = timed.counted(self._records, histories.frequencies(self._records))
        fates = read(table)
        watch = self._watch(table, fates, None)
        formula = watch.formula(given["S"], "S")
        needed = watch.needed(formula.columns, fates.last) | ({age: True} if age else {})
        table = self._complete(needed)
        fates = fates if len(table) == len(fates.counts) else read(table)
        watch = self._watch(table, fates, age)
        lengths = clock.lengths(given.get("intervals"), fates.fatal.shape[1])
        self._clock = tuple(watch.words)
        if not fates.at_risk.any():
            raise DataError(
                "No record was at risk for a whole interval, so there is nothing to fit."
            )

        lasting = [names for names in formula.groupings if not any(map(watch.varies, names))]
        sizes = {effect.names: len(effect.levels) for effect in crossed_effects(table, lasting)}
        summed = max(sizes, key=lambda names: sizes[names], default=None)
        heterogeneity = given["heterogeneity"]
        if summed is None:
            units = Units(
                individual, fates.counts, np.arange(len(table), dtype=np.int32), fates.counts
            )
            within = np.ones(len(table))
        else:
            codes, labels = columns.grouping(table, summed)
            units = Units(":".join(summed), np.ones(len(labels)), codes, fates.counts, labels)
            within, heterogeneity = fates.counts, heterogeneity or Independent()
        mixing = mixing_for(heterogeneity, ["S"], units.name)

        record, step = np.nonzero(fates.at_risk)
        frame = watch.frame(formula.columns, record, step)
        watch.learn(formula, self._state("S"), fates.counts)
        design = Design(
            formula,
            frame,
            self._state("S"),
            fates.counts[record],
            absorbs_intercept(mixing, 0, formula),
        )
        crossed = crossed_effects(frame, [names for names in formula.groupings if names != summed])
        # An animal's consecutive intervals with the same predictor collapse into one row.
        keys = [
            record[:, None],
            design.rows.columns,
            design.rows.values,
            *(e.codes[:, None] for e in crossed),
        ]
        fresh = np.append(True, np.any([(key[1:] != key[:-1]).any(axis=1) for key in keys], axis=0))
        row, kept, died = fresh.cumsum() - 1, np.flatnonzero(fresh), fates.died
        design.rows, owner = design.rows.take(kept), record[kept]
        for effect in crossed:
            effect.codes = effect.codes[kept]
        fatal = np.bincount(row, lengths[step] * fates.fatal[record, step])
        found = Exposure(
            np.bincount(row, lengths[step] * fates.survived[record, step]) * within[owner],
            fatal,
            np.where(fatal > 0, (died.cumsum() - 1)[owner], -1).astype(np.int32),
            units.of_record[died],
            within[died],
        )
        unit = units.of_record[owner]
        survived, deaths = found.survived @ units.counts[unit], fates.counts[died].sum()
        crude = (survived + 0.5) / (survived + deaths + 1)
        predictor = Predictor(
            "S", design, design.rows, found.steps * units.counts[unit], frame.iloc[kept], crossed,
            unit, start=float(np.log(crude / (1 - crude))), curvature=crude * (1 - crude),
        )  # fmt: skip
        # Daily survival lies far from 1/2, so the default prior is centred on the crude rate.
        predictor.location = predictor.start
        engine = FateLikelihood([predictor], [found], mixing, given["priors"], units)
        engine.fates, engine.clock, engine.lengths = fates, watch, lengths
        engine.age_column = age
        engine.record_sizes = (fates.survived.sum(axis=1) + died) * fates.counts
        engine.sample_size = float(engine.record_sizes.sum())
        engine.individuals = float(fates.counts.sum())
        engine.notes.append("Coefficients are logits of survival per unit of time.")
        self._adopt(engine)

    def _watch(self, table: pd.DataFrame, fates: Fates, age: str | None) -> Clock:
        given = self._arguments
        lengths = clock.lengths(given.get("intervals"), fates.fatal.shape[1])
        ages = None if age is None else columns.numbers(table[age])
        watch = _BlockClock(
            table, lengths.cumsum() - lengths, fates.first, given["occasions"], ages
        )
        watch.width = whole_number("block", given["block"], 1)
        return watch

    def _facts(self) -> list[tuple[str, str]]:
        fates, width = self._engine.fates, self._arguments["block"]
        text = f"{fates.counts[fates.died].sum():,.0f} deaths in {fates.fatal.shape[1]} intervals"
        blocks = f", with rates constant in blocks of {width}" * (width > 1)
        return [*super()._facts(), ("fates", text + blocks)]

    def _tables(self, fit: Any) -> list[Any]:
        return timed.rate_table(fit) + super()._tables(fit)

    def _sections(self, fit: Any) -> list[Any]:
        engine = self._engine
        return timed.over_time(
            fit, engine.clock, engine.usual_occasions(), "survival per unit of time"
        ) + self._tables(fit)
