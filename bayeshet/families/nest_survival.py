"""Daily survival of nests, whose failure is only known to lie between two checks."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import fates
from bayeshet.data.columns import Array
from bayeshet.effects.heterogeneity import Heterogeneity
from bayeshet.effects.priors import Prior
from bayeshet.families.watched import Watched


class NestSurvival(Watched):
    """Daily survival `S`, logistic in the covariates.

    A nest contributes the product of S from `found` to `last_alive` and, if it failed, one minus
    the product from then to `last_checked`. In the formula, ``Time`` is the day of the season
    from 0, and ``Age`` the nest's age. ``predict(new, times=35, start=10)`` gives the success of a
    nest begun on day 10.

    Parameters
    ----------
    table
        A row per nest, as `read_mark` gives for MARK's nest format.
    found, last_alive, last_checked, fate
        Columns: three days of the season, counted from 1, and 1 for failure or 0 otherwise.
    age
        The column with each nest's age when found. Without it, ``Age`` is days since found.
    block, heterogeneity, occasions, priors, missing
        As in `KnownFate`.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        S: str = "~ 1",
        *,
        found: str = "found",
        last_alive: str = "last_alive",
        last_checked: str = "last_checked",
        fate: str = "fate",
        age: str | None = None,
        block: int = 1,
        heterogeneity: Heterogeneity | None = None,
        occasions: pd.DataFrame | Mapping[str, Sequence[Any]] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        self._columns = {
            "found": found,
            "last_alive": last_alive,
            "last_checked": last_checked,
            "fate": fate,
        }
        self._remember(
            table, S=S, **self._columns, age=age, block=block, heterogeneity=heterogeneity,
            occasions=occasions, priors=priors, missing=missing,
        )  # fmt: skip
        self._complete(dict.fromkeys(self._columns.values(), True))
        self._build(functools.partial(fates.from_nests, **self._columns), "nest", age)
        self._engine.begins_with_span = True

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        """Checks are taken to recur at the median gap in which real nests failed."""
        watched, death, record = self._engine.lives(theta, rng)
        known, names = self._engine.fates, self._columns
        gap = int(np.median(known.fatal.sum(axis=1)[known.died])) if known.died.any() else 1
        table = self._records.iloc[record].reset_index(drop=True)
        found = table[names["found"]].to_numpy(int)
        end, alive = found + watched.sum(axis=1), found + (death + 1 - found) // gap * gap
        outcome = {
            names["last_alive"]: np.where(death < 0, end, alive),
            names["last_checked"]: np.where(death < 0, end, np.minimum(alive + gap, end)),
            names["fate"]: 1 * (death >= 0),
        }
        return table.assign(**outcome, freq=1)
