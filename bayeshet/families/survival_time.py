"""Parametric time to death, with frailties."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, lifetimes
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.formula import parse
from bayeshet.data.lifetimes import Lifetimes
from bayeshet.effects.heterogeneity import Heterogeneity
from bayeshet.effects.priors import Prior
from bayeshet.errors import DataError, DataWarning, ModelError, choose, warn
from bayeshet.families.family import Family
from bayeshet.families.grouped import Grouped, group
from bayeshet.families.regression import absorbs_intercept
from bayeshet.families.sections import Curves
from bayeshet.families.survival_likelihood import SurvivalLikelihood


class SurvivalTime(Family):
    """Time to death: exponential, Weibull or log-normal, with normal frailties.

    With log hazards, the cumulative hazard is t**shape * exp(X beta + frailties). With log times,
    log t = X beta + frailties + scale * error, as R's ``survreg`` has it. The finest grouping is
    summed out. With late entry, each of its groups is conditioned on surviving to entry.

    ``predict(new)`` gives mean time to death, and ``predict(new, times=...)`` survival.

    Parameters
    ----------
    table
        A row per animal.
    formula
        ``Surv(time, died) ~ ...``, or ``Interval(last_alive, first_dead) ~ ...`` for deaths
        between visits, where an empty `first_dead` means censored.
    baseline
        ``"exponential"``, ``"weibull"`` or ``"lognormal"``.
    form
        Whether coefficients are log ``"hazard"`` (the exponential's default) or log ``"time"``
        (the others').
    entry
        The column with the age at which watching began.
    heterogeneity, pedigree, priors, missing
        As in `LinearMixed`. The Weibull and log-normal add the key ``"shape"`` or ``"scale"``.
    """

    _engine: SurvivalLikelihood

    def __init__(
        self,
        table: pd.DataFrame,
        formula: str,
        *,
        baseline: str = "exponential",
        form: str | None = None,
        entry: str | None = None,
        heterogeneity: Heterogeneity | None = None,
        pedigree: dict[str, Any] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, formula=formula, baseline=baseline, form=form, entry=entry,
            heterogeneity=heterogeneity, pedigree=pedigree, priors=priors, missing=missing,
        )  # fmt: skip
        baseline = str(baseline).casefold().replace("-", "").replace("_", "")
        choose("baseline", baseline, ("exponential", "weibull", "lognormal"))
        form = form or ("hazard" if baseline == "exponential" else "time")
        choose(
            f"form of the {baseline}",
            form,
            ("time",) if baseline == "lognormal" else ("hazard", "time"),
        )
        self._formula = parsed = parse(formula, table.columns)
        table = self._complete(
            dict.fromkeys(lifetimes.needed(parsed, entry) + parsed.columns, True)
        )
        times = lifetimes.read(table, parsed, entry)
        if (
            not times.died.any()
            or not (np.minimum(times.upper, times.lower + times.died) > times.entry).any()
        ):
            raise DataError(
                "The data hold no deaths, or no time at risk, so there is nothing to fit."
            )
        if baseline != "exponential":
            remedy = (
                f"The {baseline} cannot hold that: use Interval(0, first visit) for such deaths."
            )
            columns.refuse(table, times.upper == 0, "There is a death at time 0", remedy)
        grouped = group(table, parsed, "log_" + form, heterogeneity, pedigree)
        notes = []
        if grouped.mixing.on and (times.entry > 0).any():
            notes = _check_split_lives(table, times, grouped, strict=entry is None)
        absorbed = absorbs_intercept(grouped.mixing, 0, parsed)
        design = Design(parsed, table, self._state("time"), absorbed=absorbed)
        self._adopt(
            SurvivalLikelihood(times, table, design, grouped, priors, baseline, form == "time")
        )
        self._engine.notes += notes
        if grouped.mixing.on:
            self._engine.cautions += _staggered(times, grouped)

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        engine, outcome = self._engine, lifetimes.outcome(self._formula)
        time, fate = outcome.parts[-2:]
        if fate.kind != "name" or (time.kind != "name" and outcome.value != "Surv"):
            raise ModelError(f"To simulate, give {outcome} plain columns.")
        deaths = engine.deaths(theta, engine.new_effects(theta, rng), rng)
        times, ends = engine.times, lifetimes.censoring_times(engine.times, rng)
        died = deaths <= ends
        if outcome.value == "Surv":
            table = self._records.assign(**{fate.value: 1 * died})
            return lifetimes.with_times(table, time, fate, np.minimum(deaths, ends))
        # Visits are taken to recur at the median gap seen in the data.
        gap = max(float(np.median((times.upper - times.lower)[times.died])), 1e-9)
        last = times.entry + gap * np.floor((np.minimum(deaths, ends) - times.entry) / gap)
        found = np.where(died, np.minimum(last + gap, ends), np.nan)
        return self._records.assign(**{time.value: np.where(died, last, ends), fate.value: found})

    def _wald_cautions(self) -> list[str]:
        note = "With late entry and a frailty, the intercept's interval is skewed. Use profile()."
        return super()._wald_cautions() + [note] * bool(self._engine._late and self._engine.axes)

    def _effect_options(self) -> dict[str, Any]:
        return {"times": [float(f"{np.quantile(self._engine.times.lower, 0.75):.2g}")]}

    def _sections(self, fit: Any) -> list[Any]:
        times = np.linspace(0, self._engine.times.lower.max(), 30)
        kinds = ["average", "zero"][
            : 1 + bool(self._engine.mixing.on or self._engine.parameters.crossed)
        ]
        rows = self.conditions()
        table = pd.concat([fit.predict(rows, effects, times=times) for effects in kinds])
        table["frailty"] = table["effects"].map({"average": "averaged", "zero": "zero"})
        held = ", ".join(
            f"{name} = {value:.3g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in rows.iloc[0].items()
        )
        return self._tables(fit) + [
            Curves(
                "Survival",
                table,
                "time",
                "survival",
                lines="frailty" if len(kinds) > 1 else None,
                caption=held and f"At {held}.",
            )
        ]


def _staggered(times: Lifetimes, grouped: Grouped) -> list[str]:
    """A brood may be found only if all survived; the animals of a site come one by one."""
    entries = pd.Series(times.entry).groupby(grouped.units.of_record)
    message = (
        f"Each {grouped.units.name} is taken to be in the data only if all its animals survived to "
        "entry, yet they enter at different ages. If they were found one by one, the hazard is "
        "badly overstated: use Cox, or make the grouping a fixed factor."
    )
    return [message] * bool(((entries.nunique() > 1) & (entries.size() > 4)).mean() > 0.25)


def _check_split_lives(
    table: pd.DataFrame, times: Lifetimes, grouped: Grouped, strict: bool
) -> list[str]:
    """Each row's start counts as a late entry, which is wrong for a life's later rows.

    Unless `strict`, it may be chance: one chick is found on the day that another is last seen.
    """
    unit, alive = grouped.units.of_record, ~times.died
    ends = pd.MultiIndex.from_arrays([unit[alive], times.lower[alive]])
    continues = pd.MultiIndex.from_arrays([unit, times.entry]).isin(ends) & (
        times.lower > times.entry
    )
    remedy = (
        "With a frailty, SurvivalTime needs one row per animal: join the rows of each life. "
        "For covariates that change over a life, use Cox."
    )
    later = np.bincount(unit) - 1
    single_lives = (np.bincount(unit, continues) >= later)[later > 0]
    if strict or single_lives.sum() > 0.2 * len(single_lives):
        remedy += " If these are different animals, write Surv(stop, died) with entry=." * strict
        columns.refuse(table, continues, "A life seems to continue from an earlier row", remedy)
    note = (
        f"Entry follows another record of its group in {columns.rows(table.index, continues)}; "
        "they are taken to be different animals."
    )
    if continues.sum() > 0.2 * later.sum():
        warn(f"{note} If they are parts of one life, the fit is wrong. {remedy}", DataWarning)
    return [note] * bool(continues.any())
