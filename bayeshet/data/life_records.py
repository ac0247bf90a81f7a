"""Checks that yearly records of individuals are biologically possible."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import ModelError, choose

_SURVIVAL_NAMES = ("survived", "survival", "survives", "surv", "alive")


def survival_rate(survival: str | None, rates: list[str]) -> str | None:
    """The rate whose "no" ends a life; "auto" goes by its name."""
    if survival == "auto":
        return next((name for name in rates if name.casefold() in _SURVIVAL_NAMES), None)
    if survival is not None:
        choose("rate", survival, rates)
    return survival


def time_column(time: str | None, table: pd.DataFrame, survival: str | None) -> str | None:
    """The column that orders a life; "auto" is `year`, where there is a survival rate."""
    if time == "auto":
        named = [name for name in table.columns if str(name).casefold() == "year"]
        return named[0] if named and survival else None
    columns.require(table, [time] if time else [])
    return time


def order_in_life(table: pd.DataFrame, time: str | None) -> Array:
    """A number that rises through each life; NaN where it is unknown."""
    if time is None:
        return np.arange(len(table), dtype=float)
    codes = columns.factorize(table[time])[0]
    return np.where(codes < 0, np.nan, codes)


def check(
    table: pd.DataFrame,
    outcomes: Mapping[str, Array],
    individual: Array,
    survival: str | None,
    time: str | None,
    conditional: Mapping[str, str],
) -> None:
    if not isinstance(conditional, Mapping):
        raise ModelError('conditional maps a rate to the one it needs: {"fledged": "bred"}.')
    for rate, needs in conditional.items():
        choose("rate", rate, outcomes)
        choose("rate", needs, [name for name in outcomes if name != rate])
        bad = ~np.isnan(outcomes[rate]) & (outcomes[needs] == 0)
        remedy = f"Correct one of them; leave {rate!r} empty where an animal was not at risk."
        columns.refuse(table, bad, f"Column {rate!r} has a value although {needs!r} is 0", remedy)
    if time is None:
        return
    used = ~np.all([np.isnan(values) for values in outcomes.values()], axis=0)
    when = np.where(used, order_in_life(table, time), np.nan)
    for name, values in outcomes.items():
        known = ~np.isnan(values) & ~np.isnan(when)
        twice = pd.DataFrame({"who": individual, "when": when, "known": known}).duplicated(
            keep=False
        )
        remedy = f"Keep one record of {name!r}, or pass time=None if repeats are intended."
        columns.refuse(table, twice & known, f"An animal appears twice in one {time}", remedy)
    if survival is not None:
        deaths = pd.Series(np.where(outcomes[survival] == 0, when, np.nan))
        late = when > deaths.groupby(individual).transform("min").to_numpy()
        remedy = f"Correct its id or {survival!r}; pass survival=None if that is not death."
        columns.refuse(
            table, late, f"An animal has a record after its death ({survival} = 0)", remedy
        )
