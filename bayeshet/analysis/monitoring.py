"""How many more years must we monitor? Simulate them, refit, and see."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis import jobs
from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import (
    BayeshetError,
    DataError,
    EstimationWarning,
    ModelError,
    listing,
    unknown,
    warn,
    whole_number,
)
from bayeshet.families import prediction
from bayeshet.inference.fit import Conditions, Fit, as_rows
from bayeshet.inference.nuts import seed_or_fresh
from bayeshet.results import Results, results

_LIMITS = ["estimate", "sd", "lower", "upper"]


@dataclass
class _Future:
    """Each future year copies the sampling of a past year, under the scheduled conditions."""

    fit: Fit
    schedule: pd.DataFrame
    time: str
    by: list[str]

    def __post_init__(self) -> None:
        model, past = self.fit.model, self.fit.model._records
        columns.require(past, self.schedule.columns)
        columns.require(self.schedule, [self.time, *self.by])
        for name in self.by:
            known = columns.factorize(past[name])[1]
            for level in set(columns.factorize(self.schedule[name])[1]) - set(known):
                raise DataError(unknown(f"level of {name}", level, known))
        twice = self.schedule.duplicated([self.time, *self.by])
        columns.refuse(
            self.schedule,
            twice,
            "The schedule repeats itself",
            "Name what tells its rows apart, as by=.",
        )
        early = columns.numbers(self.schedule[self.time]) <= columns.numbers(past[self.time]).max()
        columns.refuse(
            self.schedule, early, "The schedule has a year that is not in the future", "Remove it."
        )
        self.years = np.sort(self.schedule[self.time].unique())
        seasons = [rows for _, rows in past.groupby(self.time)]
        self.copied = [
            name
            for name in prediction.covariates(model._engine)
            if name in past.columns and name not in self.schedule.columns
        ]
        for name in self.copied:
            yearly = (
                past.groupby(self.time)[name].agg(["min", "max"])
                if columns.is_number(past[name])
                else None
            )
            if yearly is not None and len(yearly) > 3 and yearly["min"].equals(yearly["max"]):
                # A few years may rise by chance, but not evenly.
                slopes = np.diff(yearly["min"]) / np.diff(yearly.index)
                if (slopes > 0).all() and (len(slopes) > 5 or np.allclose(slopes, slopes[0])):
                    raise DataError(
                        f"{name!r} rises with {self.time}, so past values would not do for future "
                        "years. Add it to the schedule."
                    )
        # A future year can copy only a past one in which all its sites were sampled.
        self.templates = {}
        for year, planned in self.schedule.groupby(self.time):
            self.templates[year] = [
                rows
                for rows in seasons
                if not self.by
                or len(rows[self.by].drop_duplicates().merge(planned)) == len(planned)
            ]
            if not self.templates[year]:
                raise DataError(
                    f"No past {self.time} has every {':'.join(self.by)} that is scheduled for "
                    f"{year}, so there is no sampling to copy. by= should name the sites alone."
                )
        groupings = {
            names for p in model._engine.predictors for names in p.design.formula.groupings
        }
        self.renamed = []
        for names in sorted((groupings | {model._unit_columns()}) - {()}):
            yearly = (past.groupby(list(names), observed=True)[self.time].nunique() == 1).all()
            if not yearly and names == model._unit_columns():
                raise ModelError(
                    f"Levels of {':'.join(names)} last over years, and the forecast cannot carry "
                    f"them on. It needs a finest grouping that is new each year, such as "
                    f"{self.time}:nest."
                )
            self.renamed += [names[-1]] * bool(yearly and self.time not in names)

    def _design(self, rng: np.random.Generator) -> pd.DataFrame:
        parts = []
        for year, planned in self.schedule.groupby(self.time):
            rows = self.templates[year][rng.integers(len(self.templates[year]))]
            rows = rows.drop(columns=planned.columns.difference(self.by))
            rows = rows.merge(planned, on=self.by) if self.by else rows.merge(planned, how="cross")
            parts.append(
                rows.assign(**{name: rows[name].astype(str) + f"#{year}" for name in self.renamed})
            )
        return pd.concat(parts, ignore_index=True)

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """All scheduled years, from one posterior draw or from the maximum."""
        known, draws = self.fit.model._engine, self.fit._estimates.spread(4000)
        model, drawn = (
            self.fit.model._rebuilt(self._design(rng), keep=True),
            draws[rng.integers(len(draws))],
        )
        engine, position = model._engine, {name: at for at, name in enumerate(known.layout.names)}
        if (
            set(engine.layout.names) != set(position)
            or model._unit_columns() != self.fit.model._unit_columns()
        ):
            raise ModelError(
                "The schedule is too short to tell the groupings apart. Add years to it."
            )
        theta = np.zeros(engine.layout.size)
        theta[: engine.layout.outer] = drawn[[position[name] for name in engine.layout.names]]
        theta = engine.parameters.with_new_effects(theta, rng)
        # Levels that last, such as sites, keep the effects they had.
        earlier = {
            (p.name, e.name): dict(zip(e.levels, drawn[e.where], strict=True))
            for p, e in known.parameters.crossed
        }
        for p, e in engine.parameters.crossed:
            theta[e.where] = [
                earlier[p.name, e.name].get(*pair)
                for pair in zip(e.levels, theta[e.where], strict=True)
            ]
        return model._simulate(theta, rng)

    def model(self, future: pd.DataFrame, years: int) -> Any:
        added = future[future[self.time] <= self.years[years - 1]]
        table = pd.concat([self.fit.model._records, added], ignore_index=True)
        if "freq" in added.columns:  # Simulated animals come one to a row.
            table["freq"] = table["freq"].fillna(1)
        table.attrs["simulated"] = True
        return self.fit.model._rebuilt(table, keep=True)


def _sites(fit: Fit, schedule: pd.DataFrame, time: str, contrasted: set[str]) -> list[str]:
    """Columns of text, and of numbers that name things: ids, or levels of a factor."""
    engine, past = fit.model._engine, fit.model._records
    known = prediction.covariates(engine)

    def names_things(name: str) -> bool:
        if name not in known:
            return (
                name in past.columns
                and bool(schedule[name].isin(past[name]).all())
                and (past[name] % 1 == 0).all()
            )
        switch = known[name][0].isin([0, 1]).all()
        return (
            prediction.is_factor(engine, name, known[name][0])
            and not switch
            and name not in contrasted
        )

    others = schedule.columns.drop(time, errors="ignore")
    return [name for name in others if not columns.is_number(schedule[name]) or names_things(name)]


def _difference(fit: Fit, request: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(fit.contrast(**request))
    return table[table["contrast"] == "difference"].drop(columns=["contrast", "p_positive"])


def _batch(
    future: _Future, horizons: list[int], request: dict[str, Any], seed: int, numbers: range
) -> Array:
    """[replicate, horizon, row, limit], with NaN for a refit that failed."""
    found = np.full((len(numbers), len(horizons), len(_difference(future.fit, request)), 4), np.nan)
    for k, number in enumerate(numbers):
        table = future.simulate(np.random.default_rng([seed, number]))
        for h, years in enumerate(horizons):
            try:
                fit = future.model(table, years).maximize(progress=False)
            except BayeshetError:
                continue
            if fit._estimates.details.get("converged", True):
                found[k, h] = _difference(fit, request)[_LIMITS]
    return found


def monitoring_forecast(
    fit: Fit,
    schedule: pd.DataFrame,
    new: Conditions,
    against: Conditions,
    *,
    years: Sequence[int] = (4, 7, 10),
    time: str = "year",
    by: str | Sequence[str] | None = None,
    replicates: int = 1000,
    mcmc: bool = False,
    seed: int | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Results:
    """How an effect, its interval and the chance of detecting it change with more years.

    Simulated years, with new random effects, are added to the real ones, and the model is refitted
    by maximum likelihood. After MCMC each future comes from its own posterior draw, so the chance
    of detection allows for doubt about the effect; after maximum likelihood, from the estimate.

    Parameters
    ----------
    schedule
        A row per future year and site, with the planned conditions: say year, island and closed.
    new, against, options
        The effect, as in ``fit.contrast``.
    by
        The schedule's columns that name a site; by default those with text, ids or levels.
    mcmc
        Adds one MCMC refit of the first simulated future at each horizon.
    executor, workers
        As in `simulation_study`.

    Returns
    -------
    DataFrame
        A row per horizon and effect. For the refits, `estimate` is their mean, `sd` their mean
        standard error, `lower` and `upper` the 2.5 and 97.5 % points of their estimates, `width`
        their mean 95 % interval, and `detected` the share of those that exclude zero.
    """
    if not isinstance(fit, Fit):
        raise ModelError(
            "monitoring_forecast starts from a fit. Call sample() or maximize() first."
        )
    if any(fit._engine.layout.related):
        raise ModelError("The forecast cannot extend a pedigree. Refit without it.")
    if fit._estimates.details.get("c_hat", 1) > 1:
        raise ModelError("Simulated years have no overdispersion. Model it with a random effect.")
    schedule = columns.as_table(schedule)
    first, second = (pd.DataFrame(as_rows(side)).reset_index(drop=True) for side in (new, against))
    contrasted = {name for name in first if name in second and not first[name].equals(second[name])}
    sites = _sites(fit, schedule, time, contrasted) if by is None else np.atleast_1d(by).tolist()
    future, seed = _Future(fit, schedule, time, sites), seed_or_fresh(seed)
    horizons = [whole_number("years", count, 1) for count in np.atleast_1d(years).tolist()]
    if max(horizons) > len(future.years):
        raise ModelError(
            f"The schedule covers {len(future.years)} years, not {max(horizons)}. Extend it."
        )
    request, replicates = (
        {"new": new, "against": against, **options},
        whole_number("replicates", replicates, 2),
    )
    now = _difference(fit, request)
    # A future that cannot be built would otherwise pass for failed refits.
    future.model(future.simulate(np.random.default_rng([seed, 0])), max(horizons))
    tasks = [
        (future, horizons, request, seed, range(at, min(at + 20, replicates)))
        for at in range(0, replicates, 20)
    ]
    found = np.concatenate(
        jobs.in_order(
            _batch, tasks, executor=executor, workers=workers, label="refitting", show=progress
        )
    )
    parts, warnings = [now.assign(years=0, method="the fit so far")], list(fit.warnings)
    for h, count in enumerate(horizons):
        estimate, sd, lower, upper = (
            pd.DataFrame(found[:, h, :, k]).where(np.isfinite(found[:, h, :, 1])) for k in range(4)
        )
        used = estimate.count()
        detected = ((lower > 0) | (upper < 0)).sum() / used
        parts.append(
            now.assign(
                estimate=estimate.mean(),
                sd=sd.mean(),
                lower=estimate.quantile(0.025),
                upper=estimate.quantile(0.975),
                years=count,
                method="refits",
                width=(upper - lower).mean(),
                detected=detected,
                detected_mcse=np.sqrt(detected * (1 - detected) / used),
                used=used,
            )
        )
        if used.min() < replicates:
            warnings.append(
                f"With {count} more years, {replicates - used.min()} refits failed or had no "
                "standard error."
            )
        if mcmc:
            one = future.model(future.simulate(np.random.default_rng([seed, 0])), count).sample(
                seed=seed, progress=progress
            )
            parts.append(_difference(one, request).assign(years=count, method="one MCMC refit"))
            warnings += one.warnings
    table = pd.concat(parts, ignore_index=True)
    table["width"] = table["width"].fillna(table["upper"] - table["lower"])
    for message in warnings[len(fit.warnings) :]:
        warn(message, EstimationWarning)
    note = (
        f"Future years are simulated, {replicates} times (seed {seed}). "
        "For refits, lower and upper span 95 % of their estimates."
    )
    copied = f"Future values of {listing(future.copied, 12)} are copied from past years."
    return results(table, [note] + [copied] * bool(future.copied), warnings)
