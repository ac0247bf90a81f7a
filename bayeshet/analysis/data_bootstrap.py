"""The data bootstrap: how much too small are the standard errors when fates are linked?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis import jobs
from bayeshet.analysis.comparison import require_alike
from bayeshet.analysis.resampling import Resampler
from bayeshet.data.columns import Array
from bayeshet.errors import (
    BayeshetError,
    EstimationWarning,
    ModelError,
    positive,
    warn,
    whole_number,
)
from bayeshet.inference import criteria
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.fit import Conditions, Fit, as_rows
from bayeshet.inference.nuts import seed_or_fresh
from bayeshet.inference.protocol import parameters
from bayeshet.inference.refit import Refitter
from bayeshet.results import Results, results

STATUSES = ("ok", "boundary", "confounded", "failed")


class _Candidate:
    """One model's part in a batch of resamples."""

    def __init__(
        self, fit: Fit, resampler: Resampler, request: tuple[Any, str, dict[str, Any]]
    ) -> None:
        self.fit, self.resampler, self.request = fit, resampler, request
        self.refitter = Refitter(fit._engine, fit._optimum("bootstrap"))
        self.by_weights = resampler.can_reweight(fit._engine)
        self.renamed = [] if self.by_weights else resampler.renamed_columns(fit.model)
        self.quantities = self._quantities(fit._engine)
        self.width = sum(len(quantity.labels) for quantity in self.quantities)

    def _quantities(self, engine: Any) -> list[Any]:
        new, effects, options = self.request
        return [parameters(engine), engine.prediction(new, effects, **options)]

    def refit(self, drawn: Array) -> tuple[int, float, Array]:
        """The status, the AICc, and estimates and standard errors [2, quantity]."""
        try:
            if self.by_weights:
                engine = self.fit._engine.reweighted(self.resampler.weights(drawn))
                optimum, quantities = self.refitter.reweighted(engine), self.quantities
            else:
                table = self.resampler.table(self.fit.model, drawn, self.renamed)
                engine = self.fit.model._rebuilt(table, keep=True)._engine
                if engine.layout.names != self.fit._engine.layout.names:
                    raise ModelError("The resample has other parameters.")
                optimum, quantities = self.refitter(engine), self._quantities(engine)
            found = np.hstack([optimum.estimate(quantity) for quantity in quantities])
        except (BayeshetError, ArithmeticError, np.linalg.LinAlgError):
            return 3, np.nan, np.full((2, self.width), np.nan)
        if found.shape[1] != self.width:
            return 3, np.nan, np.full((2, self.width), np.nan)
        return (
            _status(optimum),
            criteria.corrected(-2 * optimum.log_likelihood, optimum.k, engine.sample_size),
            found,
        )


def _status(optimum: Optimum) -> int:
    details = optimum.details
    return (
        3
        if not details.get("converged", True)
        else 2
        if "confounded" in details
        else int("boundary" in details)
    )


def _batch(
    fits: list[Fit], resampler: Resampler, requests: list[Any], seed: int, numbers: range
) -> list[list[Any]]:
    candidates = [
        _Candidate(fit, resampler, request) for fit, request in zip(fits, requests, strict=True)
    ]
    draws = [resampler.draw(np.random.default_rng([seed, number])) for number in numbers]
    return [[candidate.refit(drawn) for drawn in draws] for candidate in candidates]


def _names(quantity: Any) -> list[str]:
    """A name for each predicted row, from the labels that tell the rows apart."""
    labels = quantity.labels.loc[:, quantity.labels.nunique(dropna=False) > 1]
    rows = [
        ", ".join(
            f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}"
            for k, v in row.items()
            if pd.notna(v)
        )
        for _, row in labels.iterrows()
    ]
    rows = (
        rows if len(set(rows)) == len(rows) else [f"{k + 1}: {row}" for k, row in enumerate(rows)]
    )
    return [f"derived[{row}]" if row else "derived" for row in rows]


class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    replicates
        A row per resample and model: its status, AICc, and each estimate and standard error.
    status
        Per model, how many resamples were ok, on a boundary, confounded or failed.
    c_hat, c_hat_mcse
        The first model's c-hat, averaged over its derived quantities, and its Monte Carlo error.
    """

    def __init__(
        self,
        candidates: dict[str, _Candidate],
        runs: dict[str, list[Any]],
        originals: dict[str, Array],
        note: str,
    ) -> None:
        tables, self._summaries, self._averages = {}, {}, {}
        for name, candidate in candidates.items():
            status, aicc, found = (np.array(part) for part in zip(*runs[name], strict=True))
            own, derived = candidate.quantities
            names = [*own.labels.index, *_names(derived)]
            values = pd.DataFrame(
                found.reshape(len(found), -1), columns=names + [f"se({n})" for n in names]
            )
            values.insert(0, "status", np.array(STATUSES)[status])
            values.insert(1, "AICc", aicc)
            tables[name] = values.rename_axis("replicate")
            self._summarise(name, names, len(own.labels), status, found, originals[name])
        self.replicates = results(pd.concat(tables, names=["model"]).reset_index())
        counts = pd.crosstab(self.replicates["model"], self.replicates["status"])
        self.status = results(
            counts.reindex(index=list(tables), columns=list(STATUSES), fill_value=0)
        )
        self.c_hat, self.c_hat_mcse = next(iter(self._averages.values()))
        self._note = note
        self.warnings = [
            f"{name}: of {row.sum()} resamples, {row['boundary']} hit a boundary, {row['confounded']} were "
            f"confounded and {row['failed']} failed. `used` says how many count for each quantity."
            for name, row in self.status.iterrows()
            if row["ok"] < row.sum()
        ]

    def _summarise(
        self, model: str, names: list[str], own: int, status: Array, found: Array, original: Array
    ) -> None:
        # A rate of exactly 0 or 1 is a fair estimate; the infinite coefficient behind it is not.
        loose = np.isnan(found[:, 1]) & ((status[:, None] == 2) | (np.arange(len(names)) < own))
        at_zero = np.array([n.startswith(("sd_", "variance")) for n in names]) & (
            status[:, None] == 1
        )
        values = pd.DataFrame(
            np.where((loose & ~at_zero) | (status[:, None] == 3), np.nan, found[:, 0]),
            columns=names,
        )
        used, sd = values.count(), values.std()
        ratios = (values - values.mean()) ** 2 / np.where(original[1] > 0, original[1] ** 2, np.nan)
        ratios *= used / (used - 1)
        self._summaries[model] = pd.DataFrame(
            {
                "estimate": original[0], "se": original[1], "mean": values.mean(), "sd": sd,
                "lower": values.quantile(0.025), "upper": values.quantile(0.975),
                "mcse": sd / np.sqrt(used), "c_hat": ratios.mean(), "c_hat_mcse": ratios.sem(), "used": used,
            }
        ).rename_axis("quantity")  # fmt: skip
        derived = ratios.iloc[:, own:].dropna(axis=1, how="all")
        derived = derived if derived.shape[1] else ratios
        self._averages[model] = float(derived.mean().mean()), float(derived.mean(axis=1).sem())

    def summary(self, model: str | None = None) -> Results:
        """Per quantity: the fit's estimate and `se`; the bootstrap's mean, `sd` (its standard
        error), percentile interval and Monte Carlo error; and c-hat = sd**2 / se**2."""
        model = next(iter(self._summaries)) if model is None else model
        if model not in self._summaries:
            raise ModelError(f"Unknown model {model!r}. Choose from: {', '.join(self._summaries)}.")
        average = "Average c-hat of the derived quantities: {:.3f} (Monte Carlo error {:.3f})."
        return results(
            self._summaries[model],
            [self._note, average.format(*self._averages[model])],
            self.warnings,
        )

    def selection(self) -> Results:
        """How often each model has the lowest AICc, among resamples that every model could fit."""
        fitted = self.replicates["AICc"].where(self.replicates["status"] != "failed")
        scores = (
            self.replicates.assign(AICc=fitted)
            .pivot(index="replicate", columns="model", values="AICc")
            .dropna()
        )
        wins = scores.idxmin(axis=1).value_counts().reindex(list(self._summaries), fill_value=0)
        share = wins / max(len(scores), 1)
        table = {
            "lowest_AICc": wins,
            "share": share,
            "mcse": np.sqrt(share * (1 - share) / max(len(scores), 1)),
        }
        return results(
            pd.DataFrame(table).rename_axis("model"),
            [f"From {len(scores)} resamples."],
            self.warnings,
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def bootstrap(
    model: Any,
    block: str | Sequence[str] | None = None,
    *,
    replicates: int = 1000,
    seed: int | None = None,
    group: str | Sequence[str] | None = "auto",
    new: Conditions = None,
    effects: str = "average",
    overdispersion: float = 1,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Bootstrap:
    """Refit by maximum likelihood to resamples of the data.

    Parameters
    ----------
    model
        A model or its fit, or a dict of candidates, all of which are fitted to each resample.
    block
        The column whose levels are resampled whole, such as a litter. By default individuals, in
        proportion to their counts, or the model's own summed-out grouping.
    group
        Blocks are drawn within the levels of this column: by default `group`, if there is one.
    new, effects, options
        The derived quantities, as in ``fit.predict``.
    overdispersion
        Repeats every history this many times, which adds a known c.
    executor, workers
        As in `simulation_study`.
    """
    given = model if isinstance(model, Mapping) else {"model": model}
    models = {name: getattr(each, "model", each) for name, each in given.items()}
    if not models or not all(hasattr(each, "_engine") for each in models.values()):
        raise ModelError("bootstrap takes a model, a fit, or a dict of them.")
    if any(any(each._engine.layout.related) for each in models.values()):
        raise ModelError(
            "A pedigree links every block, so resampling would break it. Use profile() or MCMC."
        )
    require_alike({name: each._engine for name, each in models.items()})
    replicates, seed = whole_number("replicates", replicates, 2), seed_or_fresh(seed)
    resampler = Resampler(
        list(models.values()), block, group, positive("overdispersion", overdispersion)
    )
    if overdispersion < 1 or (
        overdispersion % 1 and not all(resampler.can_reweight(m._engine) for m in models.values())
    ):
        raise ModelError("overdispersion is at least 1, and a whole number for this model.")
    fits, candidates, originals, requests = {}, {}, {}, []
    for name, each in given.items():
        plain = (
            isinstance(each, Fit)
            and each.method != "MCMC"
            and "c_hat" not in each._estimates.details
        )
        fits[name] = each if plain else models[name].maximize(progress=progress)
        # Rebuilt resamples must be predicted at the same covariates as the original.
        rows = models[name]._default_rows() if new is None else as_rows(new)
        requests.append((rows, effects, options))
        candidates[name] = candidate = _Candidate(fits[name], resampler, requests[-1])
        optimum = fits[name]._optimum("bootstrap")
        originals[name] = np.hstack([optimum.estimate(q) for q in candidate.quantities])
        if overdispersion != 1:
            originals[name] = candidate.refit(resampler.sizes)[2]
    size = (
        200
        if all(c.by_weights and not c.fit._engine.mixing.on for c in candidates.values())
        else 20
    )
    tasks = [
        (list(fits.values()), resampler, requests, seed, range(at, min(at + size, replicates)))
        for at in range(0, replicates, size)
    ]
    batches = jobs.in_order(
        _batch, tasks, executor=executor, workers=workers, label="resampling", show=progress
    )
    runs = {name: [run for batch in batches for run in batch[k]] for k, name in enumerate(fits)}
    result = Bootstrap(
        candidates, runs, originals, f"{resampler.description}, {replicates} times; seed {seed}."
    )
    for message in result.warnings:
        warn(message, EstimationWarning)
    return result
