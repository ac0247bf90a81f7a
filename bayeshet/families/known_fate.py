"""Survival of animals whose fate is known in every interval watched, as with radio collars."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import fates
from bayeshet.data.columns import Array
from bayeshet.effects.heterogeneity import Heterogeneity
from bayeshet.effects.priors import Prior
from bayeshet.errors import DataWarning, ModelError, warn
from bayeshet.families.watched import Watched


class KnownFate(Watched):
    """Survival `S` per interval, logistic in the covariates.

    The formula has the vocabulary of `Recapture`. A grouping such as ``(1 | litter)`` is summed
    out. ``predict(new)`` gives the rate, and ``predict(new, times=26, start=1)`` survival through
    26 intervals from the first.

    Parameters
    ----------
    table
        Live-dead pairs in `ch` (10 survived, 11 died, 00 not watched) with an optional `freq`;
        or a row per occasion and group, with `at_risk` and `dead`.
    block
        Holds time, age and occasion covariates constant over this many occasions, at their value
        on the block's first: ``block=7`` gives daily survival that changes weekly.
    heterogeneity
        Applies to the summed-out grouping, or to individuals if there is none.
    intervals, occasions, priors, missing
        As in `Recapture`, with one length and one row per interval.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        S: str = "~ 1",
        *,
        block: int = 1,
        heterogeneity: Heterogeneity | None = None,
        intervals: Sequence[float] | None = None,
        occasions: pd.DataFrame | Mapping[str, Sequence[Any]] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, S=S, block=block, heterogeneity=heterogeneity, intervals=intervals,
            occasions=occasions, priors=priors, missing=missing,
        )  # fmt: skip
        counted = fates.is_summary(table) and "ch" not in table.columns
        if counted:
            self._records = fates.from_summary(table)
        self._build(fates.from_pairs, "individual")
        used = set(self._engine.predictors[0].design.formula.columns) & set(self._clock)
        if counted and used and (doubt := fates.doubtful_order(table)):
            warn(doubt, DataWarning)
            self._dropped.append(doubt)
        personal = self._engine.mixing.on and not self._engine.units.labels
        if fates.is_summary(table) and (personal or used - {"time", "Time"}):
            raise ModelError(
                "Counts do not follow individuals. "
                "For age, cohort or heterogeneity, give histories."
            )

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        watched, death, record = self._engine.lives(theta, rng)
        step = np.arange(watched.shape[1])
        ends = np.where(death < 0, len(step), death)[:, None]
        pairs = np.stack([watched & (step <= ends), step == ends], axis=-1).reshape(len(record), -1)
        texts = [row.tobytes().decode() for row in pairs.astype(np.uint8) + np.uint8(48)]
        return self._records.iloc[record].reset_index(drop=True).assign(ch=texts, freq=1)
