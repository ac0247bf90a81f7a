"""Proportional hazards with a free baseline, and Gaussian frailties."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, lifetimes
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.formula import Formula, parse
from bayeshet.effects.priors import Prior
from bayeshet.errors import DataError, FormulaError, ModelError, choose
from bayeshet.families.cox_likelihood import CoxLikelihood, RiskSets
from bayeshet.families.family import Family
from bayeshet.families.grouped import group
from bayeshet.families.predictor import Predictor
from bayeshet.families.schoenfeld import Residuals, binned
from bayeshet.families.sections import Curves, Listing
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.fit import Conditions, Fit, as_rows
from bayeshet.inference.protocol import parameters
from bayeshet.inference.quantity import Quantity
from bayeshet.results import Results, results


class CoxFit(Fit):
    """A `Fit` with relative risks and checks of proportional hazards."""

    _engine: Any

    def _quantity(self, new: Conditions, effects: str, options: dict[str, Any]) -> Quantity:
        engine, found = self._engine, self._estimates
        if (
            isinstance(found, Optimum)
            and "sparse" in found.details
            and options.get("times") is not None
        ):
            own = self._with_effects.directions[:, len(found.variances) :]
            engine = engine.at_modes(own, found.theta)
        return engine.prediction(as_rows(new), effects, **options)

    def contrast(
        self, new: Conditions, against: Conditions, effects: str = "average", **options: Any
    ) -> Results:
        found, strata = (
            super().contrast(new, against, effects, **options),
            self._engine.strata_names,
        )
        given = [name for name in strata if name in self._quantity(new, effects, options).labels]
        if options.get("times") is None and not set(given) <= set(found.columns):
            raise ModelError("Strata have no relative risk. Contrast their survival, with times=.")
        return found

    contrast.__doc__ = Fit.contrast.__doc__

    def relative_risks(self) -> Results:
        """exp(coefficient), and for each frailty exp(SD): the risk of an animal one SD frailer."""
        logs = parameters(self._engine)
        names = [
            f"exp({name.removeprefix('log_hazard[').removesuffix(']')})"
            if name.startswith("log_hazard[")
            else f"exp({name})"
            for name in logs.labels.index
        ]
        table = self._estimates.summarise(
            Quantity(logs.labels, lambda theta: np.exp(logs(theta)))
        ).iloc[:, :4]
        table[["lower", "upper"]] = np.exp(self._estimates.summarise(logs)[["lower", "upper"]])
        note = "exp(SD) - 1 is the share by which one SD of frailty raises the risk."
        return results(
            table.set_axis(names), [note] * bool(self._engine.parameters.crossed), self.warnings
        )

    def _residuals(self) -> Residuals:
        return Residuals(self._engine, self._estimates.spread(200).mean(axis=0))

    def schoenfeld(self) -> Results:
        """Scaled Schoenfeld residuals: each estimates its term's coefficient at a death time."""
        return results(self._residuals().scaled(), warnings=self.warnings)

    def proportional_hazards(self) -> Results:
        """Tests each term for a trend over Kaplan-Meier time, as R's ``cox.zph`` does."""
        note = "A small p_value means that the effect changes with time: stratify, or split time."
        return results(self._residuals().test(), [note], self.warnings)


class Cox(Family):
    """hazard(t) = baseline(t) * exp(X beta + frailties), fitted by the partial likelihood.

    ``predict(new)`` gives relative risk, and ``predict(new, times=...)`` survival.

    Parameters
    ----------
    table
        A row per animal, or per (start, stop] stretch of its life.
    formula
        ``Surv(time, died) ~ ...`` or ``Surv(start, stop, died) ~ ...``, with any number of
        frailties such as ``(1 | year)``.
    ties
        ``"efron"`` or ``"breslow"``.
    strata
        Columns whose levels have their own baselines; ``strata(sex)`` in the formula does the same.
    entry
        The column with the age at which watching began.
    pedigree
        Maps a grouping to a `Pedigree`; its frailties have covariance SD**2 * 2 * kinship.
    priors, missing
        As in `LinearMixed`.
    """

    _fit_type = CoxFit
    _engine: CoxLikelihood

    def __init__(
        self,
        table: pd.DataFrame,
        formula: str,
        *,
        ties: str = "efron",
        strata: str | Sequence[str] | None = None,
        entry: str | None = None,
        pedigree: dict[str, Any] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, formula=formula, ties=ties, strata=strata, entry=entry, pedigree=pedigree,
            priors=priors, missing=missing,
        )  # fmt: skip
        choose("way of handling ties", str(ties).casefold(), ("efron", "breslow"))
        parsed, names = _without_strata(parse(formula, table.columns))
        names = list(
            dict.fromkeys(names + np.atleast_1d([] if strata is None else strata).tolist())
        )
        self._outcome = lifetimes.outcome(parsed)
        if self._outcome.value != "Surv":
            raise FormulaError("Cox needs the order of deaths. For Interval(), use SurvivalTime.")
        table = self._complete(
            dict.fromkeys([*lifetimes.needed(parsed, entry), *parsed.columns, *names], True)
        )
        times = lifetimes.read(table, parsed, entry)
        if not times.died.any():
            raise DataError("The data hold no deaths, so there is nothing to fit.")
        if entry is None and len(self._outcome.parts) == 2:
            times.entry = np.full(len(table), -np.inf)
        remedy = (
            "A row covers (start, stop], so it was never at risk: move its start a little earlier."
        )
        columns.refuse(
            table, times.upper == times.entry, "A death falls at the very start of its row", remedy
        )
        stratum, levels = (
            columns.grouping(table, names) if names else (np.zeros(len(table), np.int32), [])
        )
        grouped = group(table, parsed, "log_hazard", None, pedigree, sum_out=False)
        design = Design(parsed, table, self._state("hazard"), absorbed=True)
        deaths = int(times.died.sum())
        predictor = Predictor(
            "log_hazard", design, design.rows, np.ones(len(table)), table, grouped.crossed,
            grouped.units.of_record, curvature=deaths / len(table),
        )  # fmt: skip
        engine = CoxLikelihood([predictor], [], grouped.mixing, priors, grouped.units)
        engine.times = times
        engine.sets = RiskSets.of(times.entry, times.lower, times.died, stratum)
        engine.stratum, engine.strata_names, engine.strata_levels = stratum, names, levels
        engine.efron, engine.kind = ties.casefold() == "efron", f"partial, {ties.casefold()} ties"
        engine.takes_weights, engine.record_sizes = not engine.efron, 1.0 * times.died
        # Resamples must state risk relative to the same animal as the original.
        kept = self._state("reference")
        means = zip(design.names, predictor.means.tolist(), strict=True)
        engine.reference = np.array([kept.setdefault(name, mean) for name, mean in means])
        engine.sample_size = engine.individuals = float(deaths)
        engine.no_pointwise = "a partial likelihood has no term of its own for each animal."
        engine.notes.append(
            f"Coefficients are log hazards (positive means dying sooner); {ties.title()}'s method "
            f"for ties; n for AICc and BIC is the {deaths} deaths."
        )
        if at_zero := int((times.upper == 0).sum()):
            engine.notes.append(
                f"{at_zero} deaths at time 0 count, with every animal at risk then."
            )
        self._adopt(engine)

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        """Each row lives under the data's own baseline, joined up between death times."""
        engine, (time, fate) = self._engine, self._outcome.parts[-2:]
        if time.kind != "name" or fate.kind != "name":
            raise FormulaError(f"To simulate, give {self._outcome} plain columns.")
        predictor, sets, steps = engine.predictors[0], engine.sets, engine.baseline(theta)[0]
        risk = np.exp(engine.etas(theta)[0] - predictor.means @ theta[predictor.where])
        needed, deaths = rng.exponential(size=len(risk)) / risk, np.full(len(risk), np.inf)
        for stratum in np.unique(sets.strata):
            rows, own = engine.stratum == stratum, sets.strata == stratum
            times, hazard = np.append(0.0, sets.times[own]), np.append(0.0, steps[own].cumsum())
            reached = np.interp(engine.times.entry[rows], times, hazard, left=0.0) + needed[rows]
            deaths[rows] = np.interp(reached, hazard, times, right=np.inf)
        ends = lifetimes.censoring_times(engine.times, rng)
        return self._records.assign(
            **{time.value: np.minimum(deaths, ends), fate.value: 1 * (deaths <= ends)}
        )

    def _tables(self, fit: Any) -> list[Any]:
        found = [Listing("Relative risks", fit.relative_risks())]
        if self._engine.predictors[0].rows.width:
            found.append(Listing("Proportional hazards", fit.proportional_hazards()))
        return found

    def _sections(self, fit: Any) -> list[Any]:
        engine, found = self._engine, self._tables(fit)
        if engine.predictors[0].rows.width:
            caption = (
                "Means of the scaled Schoenfeld residuals, with 95 % intervals, in spans of time "
                "with like numbers of deaths. Under proportional hazards they have no trend."
            )
            table = binned(fit.schoenfeld())
            found.append(
                Curves("Effects over time", table, "time", "log hazard ratio", None, ("term",),
                       "line", caption)
            )  # fmt: skip
        if len(engine.strata_levels) <= 8:
            times = np.linspace(0, engine.times.lower.max(), 60)
            table, names = fit.predict(self.conditions(), times=times), engine.strata_names
            caption = "At typical covariates, averaged over any frailties."
            lines, panels = next(iter(names), None), tuple(names[1:])
            found.append(
                Curves("Survival", table, "time", "survival", lines, panels, "line", caption)
            )
        return found


def _without_strata(formula: Formula) -> tuple[Formula, list[str]]:
    marked = [
        t for t in formula.terms if len(t) == 1 and (t[0].kind, t[0].value) == ("call", "strata")
    ]
    if any(part.kind != "name" for term in marked for part in term[0].parts):
        raise FormulaError("strata() takes column names, as in strata(sex).")
    kept = tuple(term for term in formula.terms if term not in marked)
    return replace(formula, terms=kept), [name for term in marked for name in term[0].columns]
