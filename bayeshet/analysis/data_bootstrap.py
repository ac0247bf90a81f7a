"""The data bootstrap: how much too small are the standard errors when fates are linked?"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayeshet.analysis import jobs
from bayeshet.analysis.bootstrap_result import Bootstrap, Replicate, Run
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
from bayeshet.inference.fit import Conditions, Fit, as_rows
from bayeshet.inference.nuts import seed_or_fresh
from bayeshet.inference.protocol import parameters
from bayeshet.inference.quantity import Quantity
from bayeshet.inference.refit import Refitter

# The rows, effects and options of a prediction.
type Request = tuple[Any, str, dict[str, Any]]


class _Candidate:
    """One model's part in a batch of resamples."""

    def __init__(self, fit: Fit, resampler: Resampler, request: Request) -> None:
        self.model, self.resampler, self.request = fit.model, resampler, request
        self.engine: Any = fit._engine
        self.refitter = Refitter(self.engine, fit._optimum("bootstrap"))
        self.by_weights = resampler.can_reweight(self.engine)
        self.renamed = [] if self.by_weights else resampler.renamed_columns(self.model)
        self.fit, self.quantities = fit, self._quantities(fit)
        self.width = sum(len(quantity.labels) for quantity in self.quantities)

    def _quantities(self, fit: Fit) -> tuple[Quantity, Quantity]:
        return parameters(fit._engine), fit._quantity(*self.request)

    def original(self) -> Array:
        """Estimates and standard errors on the data, with any added overdispersion."""
        if self.resampler.repeats != 1:
            return self.refit(self.resampler.sizes).values
        return np.hstack([self.fit._for(q).estimate(q) for q in self.quantities])

    def refit(self, drawn: Array) -> Replicate:
        try:
            return self._refit(drawn)
        except (BayeshetError, ArithmeticError, np.linalg.LinAlgError) as error:
            return Replicate("failed", np.nan, np.full((2, self.width), np.nan), str(error))

    def _refit(self, drawn: Array) -> Replicate:
        if self.by_weights:
            engine = self.engine.reweighted(self.resampler.weights(drawn))
            optimum, quantities = self.refitter.reweighted(engine), self.quantities
            fit = type(self.fit)(self.model, engine, optimum)
            if any(quantity.noisy for quantity in quantities):
                # It rests on more than the parameters, as a Cox baseline does.
                quantities = self._quantities(fit)
        else:
            table = self.resampler.table(self.model, drawn, self.renamed)
            model = self.model._rebuilt(table, keep=True)
            engine, lacking = (
                model._engine,
                "The resample lacks a level or an occasion of the model.",
            )
            if engine.layout.names != self.engine.layout.names:
                raise ModelError(lacking)
            optimum = self.refitter(engine)
            fit = type(self.fit)(model, engine, optimum)
            quantities = self._quantities(fit)
            if sum(len(quantity.labels) for quantity in quantities) != self.width:
                raise ModelError(lacking)
        values = np.hstack([fit._for(q).estimate(q) for q in quantities])
        aicc = criteria.corrected(-2 * optimum.log_likelihood, optimum.k, engine.sample_size)
        if not optimum.details.get("converged", True):
            return Replicate("failed", aicc, values, "The search stopped short of a maximum.")
        status = next((s for s in ("confounded", "boundary") if s in optimum.details), "ok")
        return Replicate(status, aicc, values)


def _batch(
    fits: list[Fit], resampler: Resampler, requests: list[Request], seed: int, numbers: range
) -> list[list[Replicate]]:
    candidates = [
        _Candidate(fit, resampler, request) for fit, request in zip(fits, requests, strict=True)
    ]
    draws = [resampler.draw(np.random.default_rng([seed, number])) for number in numbers]
    return [[candidate.refit(drawn) for drawn in draws] for candidate in candidates]


def _plain_fit(given: Any, progress: bool) -> Fit:
    """A maximum-likelihood fit whose errors are the model's own, not yet inflated."""
    if isinstance(given, Fit) and given.method != "MCMC":
        if "c_hat" not in given._estimates.details:
            return given
    return getattr(given, "model", given).maximize(progress=progress)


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
        proportion to their counts, or the model's own finest grouping.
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
    models: list[Any] = [getattr(each, "model", each) for each in given.values()]
    if not models or not all(hasattr(each, "_engine") for each in models):
        raise ModelError("bootstrap takes a model, a fit, or a dict of them.")
    engines = [each._engine for each in models]
    if any(any(engine.layout.related) for engine in engines):
        raise ModelError(
            "A pedigree links every block, so resampling would break it. Use profile() or MCMC."
        )
    require_alike(dict(zip(given, engines, strict=True)))
    replicates, seed = whole_number("replicates", replicates, 2), seed_or_fresh(seed)
    resampler = Resampler(models, block, group, positive("overdispersion", overdispersion))
    by_weights = all(map(resampler.can_reweight, engines))
    if overdispersion < 1 or (overdispersion % 1 and not by_weights):
        whole = "" if by_weights else ", and a whole number for this model"
        raise ModelError(f"overdispersion must be at least 1{whole}.")
    fits = [_plain_fit(each, progress) for each in given.values()]
    # Rebuilt resamples must be predicted at the same covariates as the original.
    requests: list[Request] = [
        (each._default_rows() if new is None else as_rows(new), effects, options) for each in models
    ]
    candidates = [_Candidate(f, resampler, r) for f, r in zip(fits, requests, strict=True)]
    # Each batch sets up its predictions anew, which would rival the cost of a few quick refits.
    quick = by_weights and not any(engine.mixing.on for engine in engines)
    size = min(max(200, replicates // 10), 1000) if quick else 20
    tasks = [
        (fits, resampler, requests, seed, range(at, min(at + size, replicates)))
        for at in range(0, replicates, size)
    ]
    batches = jobs.in_order(
        _batch, tasks, executor=executor, workers=workers, label="resampling", show=progress
    )
    runs = {
        name: Run(*each.quantities, each.original(), [r for batch in batches for r in batch[k]])
        for k, (name, each) in enumerate(zip(given, candidates, strict=True))
    }
    note = f"{resampler.description}, {replicates} times; seed {seed}."
    result = Bootstrap(runs, note, resampler.warnings)
    for message in result.warnings:
        warn(message, EstimationWarning)
    return result
