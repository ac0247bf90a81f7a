"""The public face that every model shares: describe, fit, simulate, export to PyMC."""

import html
import itertools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeshet import progress as progress_
from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import DataWarning, EstimationWarning, ModelError, listing, whole_number
from bayeshet.families import prediction
from bayeshet.families.regression import Regression
from bayeshet.families.sections import Listing
from bayeshet.inference import maximum, nuts
from bayeshet.inference.estimates import Draws, Optimum
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import Problem
from bayeshet.results import Results, results


class Family:
    """Base of all models. A subclass checks its data, then calls `_adopt` with its likelihood."""

    _fit_type: ClassVar[type[Fit]] = Fit
    _engine: Regression
    # The rows in use, and the constructor's other arguments: together they rebuild the model.
    _records: pd.DataFrame
    _arguments: dict[str, Any]

    def _remember(self, table: Any, **arguments: Any) -> pd.DataFrame:
        """Keep the arguments, and return a private copy of the table."""
        self._arguments = arguments
        # A model that is rebuilt or loaded arrives with these already set.
        vars(self).setdefault("_dropped", [])
        vars(self).setdefault("_learned", {})
        self._records = columns.as_table(table)
        self._simulated = bool(getattr(table, "attrs", {}).get("simulated", False))
        return self._records

    def _complete(self, needed: dict[str, Any]) -> pd.DataFrame:
        self._records, notes = columns.complete(self._records, needed, self._arguments["missing"])
        self._dropped += notes
        return self._records

    def _state(self, rate: str) -> dict[str, Any]:
        """What a rate's formula has learned from the data: means, knots and levels."""
        return self._learned.setdefault(rate, {})

    _learned: dict[str, dict[str, Any]]
    _dropped: list[str]

    def _adopt(self, engine: Regression) -> None:
        self._engine = engine
        engine.notes[:0] = ["The data are simulated."] * self._simulated + self._dropped

    def _rebuilt(
        self, table: pd.DataFrame | None = None, keep: bool = False, **changes: Any
    ) -> Self:
        """This model with other data or arguments; with `keep`, on the same scale and levels."""
        model = type(self).__new__(type(self))
        if keep:
            model._learned = {rate: dict(state) for rate, state in self._learned.items()}
        data = self._records if table is None else table
        data.attrs["simulated"] = self._simulated or data.attrs.get("simulated", False)
        model.__init__(data, **{**self._arguments, **changes})  # type: ignore[misc]
        return model

    def _facts(self) -> list[tuple[str, str]]:
        engine, mixing = self._engine, self._engine.mixing
        facts = [(p.name, p.design.formula.text) for p in engine.predictors]
        sizes = [f"{len(self._records):,} rows"]
        if engine.units.name != "row":
            sizes.append(f"{engine.units.counts.sum():,.0f} units ({engine.units.name})")
        sizes += {
            f"{len(e.levels):,} levels of {e.name}" + " (with ancestors)" * bool(e.kinship): 0
            for _, e in engine.parameters.crossed
        }
        facts.append(("data", ", ".join(sizes) + " (simulated)" * self._simulated))
        if mixing.on:
            kind = f"{mixing.classes} classes" if mixing.classes else "normal effects"
            rates = ", ".join(engine.individual_rates())
            facts.append(("heterogeneity", f"{kind} on {rates}, by {mixing.grouping}, summed out"))
        for p in engine.predictors:
            for key, value in p.design.learned.items():
                if isinstance(value, dict) and value:
                    used = ", ".join(f"{name} {number:.6g}" for name, number in value.items())
                    facts.append((f"{key} in {p.name}", used))
        return facts

    def describe(self) -> Results:
        """The formulas, the sizes and every prior, as a table."""
        priors = []
        for text, group in itertools.groupby(self._engine.parameters.describe(), lambda p: p[1]):
            names = [name for name, _ in group]
            alike = (
                len(names) > 8
                and names == self._engine.layout.names[: self._engine.layout.coefficients]
            )
            priors.append(("prior", "every coefficient" if alike else ", ".join(names), text))
        rows = [("model", *fact) for fact in self._facts()] + priors
        return results(pd.DataFrame(rows, columns=["part", "item", "value"]), self._engine.notes)

    def __repr__(self) -> str:
        lines, table = [type(self).__name__], self.describe()
        for part, rows in table.groupby("part", sort=False):
            lines += ["Priors (MCMC only)"] * (part == "prior")
            sign = " ~" if part == "prior" else ":"
            lines += [f"  {item}{sign} {value}" for _, item, value in rows.itertuples(index=False)]
        return "\n".join(lines + self._engine.notes)

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self._engine.notes)
        table = self.describe().to_html(index=False, justify="left")
        return f"<p><b>{type(self).__name__}</b></p>{table}{notes}"

    def conditions(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> pd.DataFrame:
        """Rows for `predict`: every combination of the given values.

        Other numbers are held at their mean, and other factors at their commonest level.
        """
        given, engine = {**(values or {}), **named}, self._engine
        known = [c for p in engine.predictors for c in p.design.formula.columns]
        columns.require(pd.DataFrame(columns=list({*known, *self._records, *self._clock})), given)
        return prediction.conditions(engine, given, cross=False, skip=self._clock)

    def _default_rows(self) -> pd.DataFrame:
        """The rows that `predict` uses when given none."""
        occasions = getattr(getattr(self._engine, "clock", None), "occasions", ())
        return prediction.conditions(self._engine, {}, cross=True, skip=(*self._clock, *occasions))

    def _unit_columns(self) -> tuple[str, ...]:
        """The columns that name the summed-out units, if they have names."""
        units = self._engine.units
        whole = (units.name,) if units.name in self._records.columns else units.name.split(":")
        return tuple(whole) if units.labels else ()

    # Columns that `predict` fills in by itself.
    _clock: tuple[str, ...] = ()

    def sample(
        self,
        draws: int | None = None,
        *,
        seed: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        target_accept: float | None = None,
        cores: int | None = None,
        literal: bool = False,
        progress: bool = True,
    ) -> Any:
        """Fit by MCMC.

        Parameters
        ----------
        draws
            Per chain. By default 1,000, and a run that fails its checks is repeated up to twice,
            longer or with smaller steps. A number given here is used as it is.
        seed
            The same seed gives the same draws on any number of `cores`.
        tune
            Warm-up draws per chain. Few are needed, since chains start near the mode.
        target_accept
            By default 0.8; or 0.9 for correlated effects of under 500 individuals, whose prior
            leaves steep walls.
        literal
            Sample the PyMC model with explicit random effects. It is slower, and is chosen
            for you when four or more rates are correlated.
        """
        from bayeshet.families import sampling

        if not self._engine.layout.size:
            raise ModelError("The model has no parameters to sample. Add a term to the formula.")
        literal = literal or self._engine.axes > 3
        slow_start = literal or any(self._engine.layout.related)
        if target_accept is None:
            target_accept = 0.9 if self._engine.axes > 1 and self._engine.individuals < 500 else 0.8
        settings = nuts.Settings(
            draws=1000 if draws is None else draws,
            tune=(800 if slow_start else 150) if tune is None else tune,
            chains=chains,
            target_accept=target_accept,
            seed=nuts.seed_or_fresh(seed),
            cores=nuts.available_cores() if cores is None else cores,
            persist=draws is None,
            progress=progress,
        )
        with progress_.announce_compiling(progress):
            engine, found = sampling.sample(self, settings, literal)
            found.problems += self._unidentified(found) + sampling.overruled(engine, found)
        return self._fit(engine, found)

    def _unidentified(self, found: Draws) -> list[Problem]:
        """Coefficients that only the prior pins down, which no MCMC diagnostic would reveal."""
        from bayeshet.families import sampling

        messages = []
        for kind, names in sampling.unidentified(self._engine, found).items():
            found.details[kind] = names
            cause = "cannot separate" if kind == "confounded" else "set no limit on one side of"
            messages.append(
                f"The data {cause} {listing(names, 8)}, so these estimates rest on the prior. "
                "Drop or merge terms, or choose that prior with care."
            )
        return [Problem(EstimationWarning, message) for message in messages]

    def maximize(self, *, starts: int | None = None, seed: int = 0, progress: bool = True) -> Any:
        """Fit by maximum likelihood. Priors play no part.

        Parameters
        ----------
        starts
            How many starting points to search from: by default 1, or 10 per extra class.
        seed
            Scatters the starting points after the first.
        """
        engine = self._engine
        if engine.axes > 3:
            raise ModelError(
                "Maximum likelihood sums out at most three correlated rates. "
                "Use sample(), Independent(), or on= to choose three."
            )
        if starts is None:
            starts = max(1, 10 * (engine.classes - 1))
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        with progress_.announce_compiling(progress), np.errstate(all="ignore"):
            points = engine.starts(whole_number("starts", starts, 1), rng)
            fitted, found = maximum.maximize(engine, points, progress)
        found.details["seed"] = int(seed)
        found.notes += self._wald_cautions()
        return self._fit(fitted, found)

    def _wald_cautions(self) -> list[str]:
        """Where the calibration found intervals too narrow: they take the SDs as known."""
        engine, sizes = self._engine, {}
        for _, effect in engine.parameters.crossed:
            if effect.kinship is None:
                sizes[f"levels of {effect.name}"] = len(effect.levels)
            else:
                sizes["founders"] = len(effect.kinship.generations()[0])
        if engine.units.labels and engine.mixing.axes:
            sizes[f"levels of {engine.units.name}"] = len(engine.units.labels)
        few = [f"{size} {what}" for what, size in sizes.items() if size < 20]
        note = (
            f"With only {' and '.join(few)}, maximum likelihood gives too narrow an interval for "
            "the intercept and whatever varies only between them (with 10, it covers under 90 %). "
            "sample() allows for that."
        )
        return [note] * bool(few)

    def _fit(self, engine: Any, found: Draws | Optimum) -> Fit:
        fit = self._fit_type(self, engine, found)
        found.problems += [Problem(EstimationWarning, text) for text in self._engine.cautions]
        fit._warn()
        found.problems += [Problem(DataWarning, note) for note in self._dropped]
        return fit

    def to_pymc(self, literal: bool = False) -> Any:
        """A plain ``pymc.Model``: with individuals summed out, or as BUGS code would have it."""
        from bayeshet.families import pymc_form

        return pymc_form.build(self._engine, literal or self._engine.axes > 3)

    def simulate(self, fit: Fit | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """A simulated copy of the data: the same design, with new random effects and outcomes.

        Parameters come from `fit` (its maximum, or one posterior draw), or else from the prior.
        """
        rng = np.random.default_rng(nuts.seed_or_fresh(seed))
        if fit is None:
            theta = self._engine.parameters.draw_prior(rng)
        elif fit._engine.layout.names != self._engine.layout.names:
            raise ModelError("That fit has other parameters than this model. Use fit.model.")
        else:
            draws, outer = fit._estimates.spread(4000), self._engine.layout.outer
            theta = np.zeros(self._engine.layout.size)
            theta[:outer] = draws[rng.integers(len(draws)), :outer]
            theta = self._engine.parameters.with_new_effects(theta, rng)
        table = self._simulate(theta, rng)
        table.attrs["simulated"] = True
        return table

    def _simulate(self, theta: Array, rng: np.random.Generator) -> pd.DataFrame:
        raise NotImplementedError

    def _effect_options(self) -> dict[str, Any]:
        """Options of `predict` for the report's effect plots."""
        return {}

    def _sections(self, fit: Any) -> list[Any]:
        """The family's own tables and curves for the report."""
        return self._tables(fit)

    def _tables(self, fit: Any) -> list[Any]:
        """The sections that a results folder holds as CSV too."""
        found = []
        if "switches" in fit._estimates.details:
            priors = sorted({0.2, 0.5, 0.8, fit._estimates.details["switches"]["prior"]})
            others = {prior: fit.inclusion(prior)["probability"] for prior in priors}
            table = pd.DataFrame(others).rename(columns="prior {:g}".format)
            found += [
                Listing("Inclusion", fit.inclusion()),
                Listing("Inclusion by prior", table),
                Listing("Configurations", fit.configurations()),
            ]
        if self._engine.classes:
            assigned = fit.classes()["assigned"].to_numpy()
            units = self._engine.units
            counts = np.bincount(
                assigned, None if units.labels else units.record_counts, self._engine.classes + 1
            )
            labels = pd.RangeIndex(1, len(counts), name="class")
            found.append(Listing("Class sizes", pd.DataFrame({"assigned": counts[1:]}, labels)))
        return found
