"""Yes/no rates per individual and year, with correlated individual effects."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, life_records
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.formula import Formula, parse
from bayeshet.effects.heterogeneity import Heterogeneity, Independent
from bayeshet.effects.priors import Prior
from bayeshet.errors import DataError, FormulaError, ModelError
from bayeshet.families import age_curves, prediction
from bayeshet.families.family import Family
from bayeshet.families.grouped import check_pedigrees
from bayeshet.families.logistic import Exposure, Logistic
from bayeshet.families.predictor import Predictor, crossed_effects
from bayeshet.families.regression import absorbs_intercept, mixing_for
from bayeshet.inference.fit import Fit
from bayeshet.inference.idata import storable
from bayeshet.inference.protocol import Units
from bayeshet.inference.quantity import Quantity, expit
from bayeshet.results import Results


class _Rates(Logistic):
    kind = "yes/no rates"
    # For each rate, the rows of the table at risk.
    records: list[Array]

    def observed(self) -> pd.DataFrame:
        parts = zip(self.predictors, self.records, self.exposures, strict=True)
        return pd.concat(
            [
                pd.DataFrame({"response": p.name, "record": r, "value": e.survived})
                for p, r, e in parts
            ],
            ignore_index=True,
        )

    def fingerprint(self) -> list[Array]:
        order = np.argsort([predictor.name for predictor in self.predictors])
        return [part for k in order for part in (self.records[k], self.exposures[k].survived)]

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        chances = expit(np.concatenate(self.shifted(theta, self.draw_effects(theta, rng))))
        return 1.0 * (rng.random(len(chances)) < chances)

    def literal(self, pymc: Any, form: Any) -> None:
        for rate, (p, found) in enumerate(zip(self.predictors, self.exposures, strict=True)):
            eta = form.etas[rate] + form.effects[p.unit_of_row, rate]
            pymc.Bernoulli(storable(f"{p.name}_observed"), logit_p=eta, observed=found.survived)

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        names = [predictor.name for predictor in self.predictors]
        chosen = prediction.chosen_rates(options, names)
        new = prediction.new_rows(self, new, rates=chosen)
        parts = [prediction.Linear(self, rate, new, effects) for rate in chosen]
        return prediction.quantity(
            self,
            prediction.expand(new, "rate", [names[rate] for rate in chosen]),
            effects,
            lambda theta: np.stack([part.average(theta, expit) for part in parts], axis=2),
            "logit",
            "Probabilities",
        )


class VitalRatesFit(Fit):
    """A `Fit` with age curves."""

    def age_curves(
        self, age: str = "age", by: str | None = None, at: Mapping[str, Any] | None = None
    ) -> Results:
        """Each rate against age: for the mean individual, and averaged over those still alive.

        The frail die first, so the two part ways with age. Year effects are zero in both. `lower`
        and `upper` are 5 % and 95 % points, and `inner_lower` and `inner_upper` the quartiles.

        Parameters
        ----------
        by
            A factor, such as the age of first breeding. Each of its levels starts at the youngest
            age recorded for it.
        at
            Values of other covariates; by default their mean or commonest level.
        """
        return age_curves.table(self, age, by, at or {})


class VitalRates(Family):
    """Yes/no rates per individual and year, such as survival, breeding and success.

    For rate r of individual i: logit P(yes) = X_r beta_r + year effect + a_ir. The effects a_i
    are summed out. An empty response means that the animal was not at risk of that rate, and
    functions such as ``center`` use only the rows at risk.

    Parameters
    ----------
    table
        A row per individual and year. Gaps in a history are fine.
    formulas
        One per rate, such as ``"survived ~ center(age) + (1 | year)"``.
    individual
        The column of ids.
    heterogeneity
        None, `Independent`, `Wishart`, `LKJ`, `ChenDunson` or `Classes`.
    survival, time
        The rate whose 0 is death, and the column that orders a life. With both, records after
        death and repeated years are errors. "auto" finds a rate called survived, survival or
        alive, and a column called year.
    conditional
        Rates that need another, such as ``{"fledged": "bred"}``; breaches are errors.
    pedigree, priors, missing
        As in `LinearMixed`. A prior key such as ``"year[bred]"`` applies to one rate.
    """

    _fit_type = VitalRatesFit
    _engine: _Rates

    def __init__(
        self,
        table: pd.DataFrame,
        formulas: str | Sequence[str],
        *,
        individual: str,
        heterogeneity: Heterogeneity | None = None,
        survival: str | None = "auto",
        time: str | None = "auto",
        conditional: Mapping[str, str] | None = None,
        pedigree: dict[str, Any] | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "error",
    ) -> None:
        table = self._remember(
            table, formulas=formulas, individual=individual, heterogeneity=heterogeneity,
            survival=survival, time=time, conditional=conditional, pedigree=pedigree, priors=priors,
            missing=missing,
        )  # fmt: skip
        parsed = _parse(formulas, table)
        check_pedigrees(pedigree, list(parsed.values()))
        columns.require(table, [individual, *parsed])
        needed: dict[str, Any] = {individual: True}
        for name, formula in parsed.items():
            for column in formula.columns:
                needed[column] = needed.get(column, False) | table[name].notna().to_numpy()
        table = self._complete(needed)
        self._outcomes = {name: columns.events(table[name]) for name in parsed}
        codes, labels = columns.grouping(table, [individual])
        self._survival = life_records.survival_rate(survival, list(parsed))
        self._time = life_records.time_column(time, table, self._survival)
        life_records.check(
            table, self._outcomes, codes, self._survival, self._time, conditional or {}
        )
        own = () if individual in (pedigree or {}) else (individual,)
        if written := [name for name, formula in parsed.items() if own in formula.groupings]:
            if heterogeneity is not None:
                raise ModelError(
                    f"heterogeneity= already gives each {individual} an effect. "
                    f"Remove (1 | {individual})."
                )
            heterogeneity = Independent(on=written)
        mixing = mixing_for(heterogeneity, list(parsed), individual)
        predictors, exposures, records = [], [], []
        for rate, (name, formula) in enumerate(parsed.items()):
            rows = np.flatnonzero(~np.isnan(self._outcomes[name]))
            if not len(rows):
                raise DataError(f"Column {name!r} is empty in every row. Remove its formula.")
            frame, found = (
                table.iloc[rows],
                Exposure.of_outcomes(self._outcomes[name][rows], codes[rows]),
            )
            design = Design(
                formula, frame, self._state(name), absorbed=absorbs_intercept(mixing, rate, formula)
            )
            crossed = crossed_effects(frame, [g for g in formula.groupings if g != own], pedigree)
            for effect in crossed:
                effect.suffix = "_pedigree" * (effect.names == (individual,) and bool(mixing.on))
            start, curvature = found.start()
            predictors.append(
                Predictor(
                    name,
                    design,
                    design.rows,
                    np.ones(len(rows)),
                    frame,
                    crossed,
                    codes[rows],
                    start=start,
                    curvature=curvature,
                )
            )
            exposures.append(found)
            records.append(rows)
        units = Units(individual, np.ones(len(labels)), codes, np.ones(len(table)), labels)
        engine = _Rates(predictors, exposures, mixing, priors, units)
        engine.records, engine.sample_size = records, float(sum(map(len, records)))
        engine.record_sizes = 1.0 * np.bincount(np.concatenate(records), minlength=len(table))
        engine.notes.append("Coefficients and SDs are on the logit scale.")
        self._adopt(engine)

    def maximize(self, *, starts: int | None = None, seed: int = 0, progress: bool = True) -> Any:
        if self._arguments["pedigree"]:
            raise ModelError("Laplace's method fails on yes/no data with a pedigree. Use sample().")
        return super().maximize(starts=starts, seed=seed, progress=progress)

    maximize.__doc__ = Family.maximize.__doc__

    def _needs(self) -> dict[str, str]:
        """Which rate each one is conditional on: as declared, or as the empty cells show."""
        found, names = {}, list(self._outcomes)
        for k, name in enumerate(names):
            recorded = ~np.isnan(self._outcomes[name])
            for earlier in names[:k]:
                values = self._outcomes[earlier]
                if (values[recorded] == 1).all() and (values == 0).any():
                    found[name] = earlier
        return {**found, **(self._arguments["conditional"] or {})}

    def _simulate(
        self,
        theta: Array,
        rng: np.random.Generator,
        carry: Callable[..., pd.DataFrame] | None = None,
    ) -> pd.DataFrame:
        """Live each history forward, to death or to its last row.

        `carry(rows, previous rows)` may rewrite covariates that depend on earlier outcomes.
        """
        engine, table, needs = self._engine, self._records.reset_index(drop=True), self._needs()
        who, effects = engine.units.of_record, engine.new_effects(theta, rng)
        order = pd.Series(life_records.order_in_life(table, self._time))
        position = order.groupby(who).rank(method="first", na_option="bottom").to_numpy()
        offsets = [
            effects[who, rate] + self._crossed(theta, p, rng)
            for rate, p in enumerate(engine.predictors)
        ]
        alive, lived = np.ones(len(effects), bool), list[pd.DataFrame]()
        for step in range(1, int(position.max()) + 1):
            at = np.flatnonzero((position == step) & alive[who])
            at = at[np.argsort(who[at])]
            rows = table.iloc[at].copy()
            if carry is not None and lived:
                rows = carry(rows, lived[-1][np.isin(who[lived[-1].index], who[at])])
            for rate, p in enumerate(engine.predictors):
                risk = ~np.isnan(self._outcomes[p.name][at])
                if p.name in needs:
                    risk = (risk | (self._outcomes[needs[p.name]][at] != 1)) & (
                        columns.events(rows[needs[p.name]]) == 1
                    )
                risk &= rows[p.design.formula.columns].notna().all(axis=1).to_numpy()
                values = np.full(len(rows), np.nan)
                if risk.any():
                    eta = p.design.on(rows[risk]).dense() @ theta[p.where] + offsets[rate][at[risk]]
                    values[risk] = rng.random(risk.sum()) < expit(eta)
                rows[p.name] = values
            if self._survival is not None:
                alive[who[at]] = rows[self._survival] != 0
            lived.append(rows)
        return pd.concat(lived).sort_index().reset_index(drop=True)

    def _crossed(self, theta: Array, predictor: Predictor, rng: np.random.Generator) -> Array:
        """Crossed effects on every row; levels where the rate was never at risk get new ones."""
        total = np.zeros(len(self._records))
        for effect in predictor.crossed:
            known = dict(
                zip(effect.levels, self._engine.parameters.effects(theta, effect), strict=True)
            )
            filled = self._records[list(effect.names)].notna().all(axis=1).to_numpy()
            codes, levels = columns.grouping(self._records[filled], effect.names)
            fresh = rng.normal(0, np.exp(theta[effect.sd_at]), len(levels))
            total[filled] += np.array(
                [known.get(*pair) for pair in zip(levels, fresh, strict=True)]
            )[codes]
        return total


def _parse(formulas: str | Sequence[str], table: pd.DataFrame) -> dict[str, Formula]:
    parsed: dict[str, Formula] = {}
    for text in formulas if isinstance(formulas, list | tuple) else [formulas]:
        formula = parse(text, table.columns)  # type: ignore[arg-type]
        if formula.response is None or formula.response.kind != "name":
            raise FormulaError(f'{text!r} needs a yes/no column on its left, as in "bred ~ age".')
        if formula.response.value in parsed:
            raise FormulaError(f"{formula.response} has two formulas. Keep one.")
        parsed[formula.response.value] = formula
    if not parsed:
        raise FormulaError('Give at least one formula, such as "survived ~ age".')
    return parsed
