"""A fitted model, by either method."""

import copy
import functools
import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeshet.errors import (
    DataError,
    EstimationWarning,
    ModelError,
    choose,
    listing,
    positive,
    unknown,
    warn,
)
from bayeshet.inference import criteria, diagnostics, idata, individuals, predictive
from bayeshet.inference.estimates import Draws, Optimum
from bayeshet.inference.inclusion import Switches
from bayeshet.inference.protocol import Model, parameters
from bayeshet.inference.quantity import Array, Quantity, contrast
from bayeshet.results import Results, results

type Conditions = pd.DataFrame | Mapping[str, Any] | None


def as_rows(new: Conditions) -> pd.DataFrame | None:
    """Conditions given as a table, or as a dict of values or of equally long lists."""
    if new is None or isinstance(new, pd.DataFrame):
        return new
    if not isinstance(new, Mapping):
        raise DataError(f"Give the conditions as a DataFrame or a dict, not {type(new).__name__}.")
    lengths = {len(value) for value in new.values() if np.ndim(value)}
    if len(lengths) > 1:
        raise DataError(
            "The lists of conditions differ in length. To cross them, use conditions()."
        )
    columns = {name: list(value) if np.ndim(value) else value for name, value in new.items()}
    return pd.DataFrame(columns, index=range(max(lengths, default=1)))


class Fit:
    """The result of ``model.sample()`` or ``model.maximize()``.

    Attributes
    ----------
    model
        The model that was fitted.
    """

    def __init__(self, model: Any, engine: Model, estimates: Draws | Optimum) -> None:
        self.model, self._engine, self._estimates = model, engine, estimates

    @property
    def method(self) -> str:
        """``"MCMC"`` or ``"maximum likelihood"``."""
        return "MCMC" if isinstance(self._estimates, Draws) else "maximum likelihood"

    @property
    def warnings(self) -> list[str]:
        """What must be read before the numbers are used; empty if every check passed."""
        return [problem.message for problem in self._estimates.problems]

    def _warn(self) -> None:
        for problem in self._estimates.problems:
            warn(problem.message, problem.category)

    def _draws(self, what: str) -> Draws:
        if not isinstance(self._estimates, Draws):
            raise ModelError(f"{what} needs a posterior. Fit with model.sample().")
        return self._estimates

    def _optimum(self, what: str) -> Optimum:
        if not isinstance(self._estimates, Optimum):
            raise ModelError(f"{what} needs maximum likelihood. Fit with model.maximize().")
        return self._estimates

    @functools.cached_property
    def _with_effects(self) -> Any:
        """The estimates, with the uncertainty of crossed effects where that is not stored."""
        if not isinstance(self._estimates, Optimum) or "sparse" not in self._estimates.details:
            return self._estimates
        from bayeshet.inference import sparse_laplace

        return sparse_laplace.with_effects(
            self._engine, self._engine.sparse_form(), self._estimates
        )

    def _for(self, quantity: Quantity) -> Any:
        return self._with_effects if quantity.reads_effects else self._estimates

    def _table(self, quantity: Quantity, **extra: Any) -> Results:
        table = self._for(quantity).summarise(quantity).iloc[:, :4].assign(**extra)
        labels = quantity.labels.rename(columns=lambda c: f"{c}_" if c in table.columns else c)
        return results(pd.concat([table, labels], axis=1), quantity.notes, self.warnings)

    def _quantity(self, new: Conditions, effects: str, options: dict[str, Any]) -> Quantity:
        return self._engine.prediction(as_rows(new), effects, **options)

    def summary(self, r_hat: str = "rank") -> Results:
        """A row per parameter, with 95 % intervals. Coefficients are on the link scale.

        Parameters
        ----------
        r_hat
            ``"rank"``, or ``"classic"`` for Gelman and Rubin's, as BUGS and coda give it.
        """
        choose("r_hat", r_hat, ("rank", "classic"))
        quantity, found = parameters(self._engine), self._estimates
        table, notes = found.summarise(quantity), [*self._engine.notes, *found.notes]
        if isinstance(found, Draws):
            table = table.assign(**found.details["diagnostics"])
            flags = {
                "R-hat": table["r_hat"] > diagnostics.R_HAT_LIMIT,
                "ESS": table[["ess_bulk", "ess_tail"]].min(axis=1) < diagnostics.ESS_LIMIT,
            }
            if r_hat == "classic":
                values = quantity(found.flat).reshape(*found.theta.shape[:2], -1)
                table["r_hat"] = diagnostics.diagnose(values, "identity")["r_hat"]
        else:
            flags = {}
            weak = table.index.str.startswith("sd_") & (table["sd"] > 0.5 * table["estimate"])
            if weak.any():
                notes.append(
                    f"The data say little about {listing(table.index[weak])}, so its interval is "
                    "poor and cannot reach zero. Use profile()."
                )
        if found.problems:
            flags |= {
                k: table.index.isin(found.details.get(k, [])) for k in ("confounded", "boundary")
            }
            # A CSV has no footer, so trouble with the whole fit must show in every row.
            located = "confounded" in found.details or "boundary" in found.details
            flags["see the fit's warnings"] = not located or any(
                p.category is not EstimationWarning for p in found.problems
            )
            marks = pd.DataFrame(flags, table.index)
            table["warning"] = [", ".join(marks.columns[row]) for row in marks.to_numpy()]
        return results(table, notes, self.warnings)

    def predict(self, new: Conditions = None, effects: str = "average", **options: Any) -> Results:
        """Rates or means on their natural scale, a row per row of `new` and rate or time.

        Parameters
        ----------
        new
            Covariates. By default, every combination of the factors, with numbers at their mean.
        effects
            ``"average"`` over the random effects, as a population would show; ``"zero"`` for the
            typical individual; ``"estimated"`` to use the fitted effects of the years (or other
            crossed groups) in `new`; ``"classes"`` for a row per hidden class.
        options
            The family's own, such as ``times=``.
        """
        return self._table(self._quantity(new, effects, options))

    def draws(self, new: Conditions = None, effects: str = "average", **options: Any) -> Array:
        """Posterior draws [draw, row] of what `predict` summarises, to carry into a projection."""
        found = self._draws("draws()")
        self._warn()
        return found.values(self._quantity(new, effects, options))

    def contrast(
        self, new: Conditions, against: Conditions, effects: str = "average", **options: Any
    ) -> Results:
        """How predictions at `new` differ from those at `against`, row by row.

        Gives the difference and the percent change, with the probability that they are positive.
        After maximum likelihood, that probability is a normal approximation; for rates, times and
        risks, it and the percent change are worked out on the log of the ratio.
        """
        first, second = (self._quantity(rows, effects, options) for rows in (new, against))
        if len(first.labels) != len(second.labels):
            raise DataError("A contrast needs the same number of rows on each side.")
        if "rate" in first.labels and not first.labels["rate"].equals(second.labels["rate"]):
            raise DataError(
                "The two sides would pair one rate with another, since not every rate exists on "
                "every occasion. Choose one with rate=, and occasions on which it exists."
            )
        shared = [
            name
            for name in first.labels
            if name in second.labels and first.labels[name].equals(second.labels[name])
        ]
        quantity = contrast(first, second, shared)
        # Both rows describe one event, which a log ratio approximates best where there is one.
        signs = self._for(quantity).probability_positive(quantity).reshape(2, -1)
        table = self._table(quantity, p_positive=np.tile(signs[int("percent" in quantity.link)], 2))
        if first.link == "identity":
            base = self._for(second).summarise(second)
            if (base["lower"] * base["upper"] <= 0).any():
                note = "A baseline's interval includes zero, so its percent change means little."
                table.attrs["notes"].append(note)
        return table

    def profile(
        self, names: str | Sequence[str] | None = None, new: Conditions = None, **options: Any
    ) -> Results:
        """Profile-likelihood intervals for rows of the summary or, given `new`, for predictions."""
        optimum = self._optimum("profile()")
        quantity, effects = parameters(self._engine), options.pop("effects", "average")
        if new is not None:
            if "sparse" in optimum.details:
                raise ModelError(
                    "With this many random effects, only SDs have a profile. Use predict()."
                )
            quantity = self._quantity(new, effects, options)
            if quantity.noisy is not None:
                raise ModelError("A profile would leave out the baseline's error. Use predict().")
        table, index = self._table(quantity), quantity.labels.index
        if "sparse" in optimum.details:
            index = index[index.astype(str).str.startswith("sd_")]
        chosen = list(index) if names is None else [names] if isinstance(names, str) else names
        for name in chosen:
            choose("parameter with a profile", name, index)
        rows = quantity.labels.index.get_indexer(chosen)
        table = table.iloc[rows].copy()
        if "sparse" in optimum.details:
            from bayeshet.inference.sparse_laplace import sd_intervals as intervals
        else:
            from bayeshet.inference.profile import intervals
        table[["lower", "upper"]] = intervals(self._engine, optimum, quantity, rows)
        return results(
            table, ["lower and upper are 95 % profile-likelihood limits."], self.warnings
        )

    def with_c_hat(self, c_hat: float) -> Self:
        """This fit with variances multiplied by the overdispersion `c_hat`, and with QAICc."""
        optimum = self._optimum("with_c_hat()")
        if positive("c_hat", c_hat) < 1:
            raise ModelError(f"c_hat = {c_hat:g} would shrink the errors. Below 1, use 1.")
        notes = [note for note in optimum.notes if not note.startswith("Variances are")]
        notes.append(f"Variances are multiplied by c-hat = {c_hat:.4g}.")
        details = {**optimum.details, "c_hat": float(c_hat)}
        return type(self)(self.model, self._engine, replace(optimum, notes=notes, details=details))

    @functools.cached_property
    def _pointwise(self) -> tuple[Array, int]:
        return criteria.pointwise(self._engine, self._draws("A pointwise likelihood"))

    @functools.cached_property
    def _predictive(self) -> dict[str, Array]:
        return criteria.predictive(self._pointwise[0])

    @functools.cached_property
    def _criteria(self) -> pd.Series:
        engine, found, notes, warnings = self._engine, self._estimates, [], []
        if isinstance(found, Optimum):
            values = criteria.of_maximum(engine, found)
        elif engine.no_pointwise:
            values = criteria.conditional_dic(engine, found)
            notes.append(f"Marginal DIC, WAIC and LOO are absent: {engine.no_pointwise}")
        else:
            values = criteria.marginal_dic(engine, found, self._pointwise[0])
            terms, counts = self._predictive, engine.units.counts
            values |= {name: terms[name] @ counts for name in ("WAIC", "p_WAIC", "LOO", "p_LOO")}
            values |= criteria.conditional_dic(engine, found)
            notes.append(
                f"DIC, WAIC and LOO are marginal, one {engine.units.name} at a time. "
                "DIC_conditional is given the random effects, as in BUGS."
            )
            if doubtful := int(counts[terms["pareto_k"] > criteria.PARETO_LIMIT].sum()):
                warnings.append(
                    f"LOO and WAIC are unreliable: Pareto k is above {criteria.PARETO_LIMIT} for "
                    f"{doubtful} of {counts.sum():.0f} units ({engine.units.name}), each of which "
                    "sways the fit. Do not lean on small differences; compare with DIC or AIC."
                )
        series = pd.Series(values, dtype=float)
        series.attrs = {"notes": notes, "warnings": warnings}
        return series

    def criteria(self) -> pd.Series:
        """Information criteria on the deviance scale; ``attrs["notes"]`` says what is absent."""
        for message in self._criteria.attrs["warnings"]:
            warn(message, EstimationWarning)
        return copy.deepcopy(self._criteria)

    def check(self, by: str | Sequence[str] | None = None, replicates: int = 500) -> Results:
        """Predictive p-values for the mean and SD of each response, within groups of `by`."""
        names, data = [by] if isinstance(by, str) else list(by or []), self.model._records
        for name in names:
            if name not in data.columns:
                raise DataError(unknown("column", name, data.columns))
        draws, seed = self._estimates.spread(replicates), self._estimates.details.get("seed", 0)
        table = predictive.check(self._engine, draws, data[names], seed)
        return results(table, table.attrs["notes"], self.warnings + table.attrs["warnings"])

    def random_effects(self, grouping: str | None = None, draws: int = 1000) -> Results:
        """The effect of each level of a grouping, on the link scale; by default, of individuals.

        Summed-out effects are drawn on request, `draws` times. After maximum likelihood they
        take the estimates as known.
        """
        engine, found = self._engine, self._estimates
        crossed = engine.variables(found.spread(1), effects=True)
        own = [engine.units.name] if engine.individual_rates() else []
        groupings = list(dict.fromkeys([*own, *(v.dimension for v in crossed)]))
        if not groupings:
            raise ModelError("This model has no random effects.")
        grouping = groupings[0] if grouping is None else grouping
        choose("grouping", grouping, groupings)
        if grouping in own:
            values = self.random_effect_draws(draws)
            lower, upper = values.quantile([0.025, 0.975]).to_numpy()
            columns = {
                "estimate": values.mean(),
                "sd": values.std(),
                "lower": lower,
                "upper": upper,
            }
            return results(pd.DataFrame(columns), warnings=self.warnings)
        table = self._with_effects.summarise(parameters(engine, effects=True)).iloc[:, :4]
        labels = [(v.dimension, x, v.name.split("_effect")[0]) for v in crossed for x in v.labels]
        table.index = pd.MultiIndex.from_tuples(labels, names=["grouping", grouping, "rate"])
        notes = [] if self._with_effects is found else self._with_effects.notes
        return results(table.xs(grouping, level=0), notes, self.warnings)

    def random_effect_draws(self, draws: int = 1000) -> pd.DataFrame:
        """Joint draws of individual effects: a row per draw, a column per individual and rate."""
        if not self._engine.individual_rates():
            raise ModelError("This model has no individual effects.")
        found, records = self._estimates, self.model._records.index
        seed = found.details.get("seed", 0)
        labels, values = individuals.effect_draws(self._engine, found.spread(draws), records, seed)
        return pd.DataFrame(values, columns=labels)

    def _switches(self, prior: float | None) -> Switches:
        if "switches" not in self._estimates.details:
            raise ModelError("Inclusion probabilities need ChenDunson(inclusion<1) and sample().")
        return Switches(self._estimates.details["switches"], prior)

    def inclusion(self, prior: float | None = None) -> Results:
        """Per rate: the probability that individuals differ, its Bayes factor, and the SD.

        `prior` gives the answer for another prior probability, without sampling again.
        """
        return self._switches(prior).by_rate(self.warnings)

    def configurations(self, prior: float | None = None) -> Results:
        """As `inclusion`, for each combination of rates."""
        return self._switches(prior).by_configuration(self.warnings)

    def classes(self) -> Results:
        """Each individual's probability of each hidden class, and the most probable class."""
        if not self._engine.classes:
            raise ModelError("This model has no classes. Use heterogeneity=Classes(2).")
        draws = self._estimates.spread(500 if isinstance(self._estimates, Draws) else 1)
        table = individuals.class_table(self._engine, draws, self.model._records.index)
        return results(table, warnings=self.warnings)

    @functools.cached_property
    def idata(self) -> Any:
        """The posterior, sampler statistics, data and pointwise log likelihood, for ArviZ."""
        found = self._draws("idata")
        return idata.build(
            self._engine, found, None if self._engine.no_pointwise else self._pointwise
        )

    def _title(self) -> str:
        return f"{type(self.model).__name__}, fitted by {self.method}"

    def __repr__(self) -> str:
        with pd.option_context(
            "display.width", 140, "display.max_columns", 12, "display.precision", 4
        ):
            return f"{self._title()}\n{self.summary()!r}"

    def _repr_html_(self) -> str:
        return f"<p><b>{html.escape(self._title())}</b></p>{self.summary().round(4)._repr_html_()}"
