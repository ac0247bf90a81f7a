"""Simulate, fit the candidates, score: for any family, over a grid of scenarios."""

import hashlib
import inspect
import itertools
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis import batches
from bayeshet.analysis.batches import Scores
from bayeshet.analysis.comparison import compare
from bayeshet.errors import (
    BayeshetError,
    BayeshetWarning,
    EstimationWarning,
    ModelError,
    choose,
    listing,
    warn,
    whole_number,
)
from bayeshet.files import PathLike
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import parameters
from bayeshet.results import Results, results

_CRITERIA = {"maximize": ("AIC", "AICc", "BIC", "ICL"), "sample": ("DIC", "WAIC", "LOO")}
_STATES = ("failed", "warned")


def accuracy(who: str, name: str, truth: float, estimate: float, limits: Any = None) -> Scores:
    found = {(who, name, "bias"): estimate - truth, (who, name, "mse"): (estimate - truth) ** 2}
    if limits is not None:
        known = not np.isnan(limits).any()
        found[who, name, "coverage"] = float(limits[0] <= truth <= limits[1]) if known else np.nan
    return found


def choice(criterion: str, chosen: int, true: int) -> Scores:
    outcomes = {"too few": chosen < true, "right": chosen == true, "too many": chosen > true}
    return {(criterion, "classes", name): float(value) for name, value in outcomes.items()}


@dataclass
class _Job:
    simulate: Any
    candidates: dict[str, Any]
    truth: Any
    estimates: Callable[[Fit], pd.DataFrame] | None
    method: str
    settings: dict[str, Any]

    def data(
        self, scenario: dict[str, Any], rng: np.random.Generator
    ) -> tuple[pd.DataFrame, dict[str, float]]:
        if isinstance(self.simulate, Fit):
            fit, engine = self.simulate, self.simulate.model._engine
            draws = fit._estimates.spread(4000)
            theta = engine.parameters.with_new_effects(draws[rng.integers(len(draws))], rng)
            reported = parameters(engine)
            truth = dict(zip(reported.labels.index, reported(theta[None])[0], strict=True))
            table, truth["classes"] = fit.model._simulate(theta, rng), max(engine.classes, 1)
        else:
            table, truth = self.simulate(seed=int(rng.integers(2**32)), **scenario), {}
        if not isinstance(table, pd.DataFrame):
            raise ModelError(f"simulate must return a DataFrame, not {type(table).__name__}.")
        table.attrs["simulated"] = True
        given = self.truth(**scenario) if callable(self.truth) else self.truth
        return table, truth if given is None else dict(given)

    def model(self, name: str, table: pd.DataFrame) -> Any:
        candidate = self.candidates[name]
        if callable(candidate):
            return candidate(table)
        return getattr(candidate, "model", candidate)._rebuilt(
            table, keep=isinstance(self.simulate, Fit)
        )

    def _accuracy(self, who: str, table: pd.DataFrame, truth: dict[str, float]) -> Scores:
        found: Scores = {}
        for name in (name for name in truth if name in table.index):
            row = table.loc[name]
            found |= accuracy(
                who, name, truth[name], row["estimate"], row[["lower", "upper"]].to_numpy(float)
            )
        return found

    def __call__(self, scenario: dict[str, Any], rng: np.random.Generator) -> Scores:
        table, truth = self.data(scenario, rng)
        scores: Scores = {}
        options = {**self.settings, "seed": int(rng.integers(2**32)), "progress": False}
        fits, tables = {}, {}
        for name in self.candidates:
            try:
                fit = getattr(self.model(name, table), self.method)(**options)
            except BayeshetError:
                fit = None
            failed = fit is None or not fit._estimates.details.get("converged", True)
            scores[name, "fit", "failed"] = failed
            scores[name, "fit", "warned"] = fit is None or failed or bool(fit.warnings)
            if fit is not None and not failed:
                fits[name], tables[name] = fit, (self.estimates or Fit.summary)(fit)
                scores |= self._accuracy(name, tables[name], truth)
        if len(self.candidates) < 2 or len(fits) < len(self.candidates):
            return scores
        ranking = compare(fits).reindex(list(fits))
        for criterion in _CRITERIA[self.method]:
            if criterion in ranking and ranking[criterion].notna().all():
                best = ranking[criterion].idxmin()
                scores |= {(criterion, name, "chosen"): float(name == best) for name in fits}
                scores |= self._accuracy(criterion, tables[best], truth)
                if "classes" in truth:
                    scores |= choice(
                        criterion, max(fits[best]._engine.classes, 1), int(truth["classes"])
                    )
        return scores

    def _trial(self, model: Any) -> Fit:
        return getattr(model, self.method)(**{**self.settings, "seed": 0, "progress": False})

    def specification(self, scenarios: list[dict[str, Any]]) -> dict[str, Any]:
        """Functions are judged by their source and by what they do, since either may change."""
        digest, models = hashlib.sha256(), {}
        for number, scenario in enumerate(scenarios):
            table, truth = self.data(dict(scenario), batches.generator(0, number, 0))
            digest.update(table.to_csv(float_format="%.9g").encode())
            digest.update(pd.Series(truth, dtype=float).to_csv(float_format="%.9g").encode())
            if number == 0:
                built = {name: self.model(name, table) for name in self.candidates}
                models = {name: [type(m).__name__, repr(m._arguments)] for name, m in built.items()}
                named = {row for m in built.values() for row in parameters(m._engine).labels.index}
                for key in {"starts", "draws", "tune", "chains"} & set(self.settings):
                    if self.settings[key] is not None:
                        whole_number(key, self.settings[key], 1)
                if self.estimates is not None:
                    trials = [self.estimates(self._trial(model)) for model in built.values()]
                    named = {row for trial in trials for row in trial.index}
                    # Its exact digits would differ between machines.
                    digest.update("".join(t.to_csv(float_format="%.3g") for t in trials).encode())
                if self.truth is not None:
                    for name in truth:
                        choose("name in truth", name, [*sorted(map(str, named)), "classes"])
        sources = [
            _source(part) for part in (self.simulate, self.estimates, *self.candidates.values())
        ]
        return {
            "data": digest.hexdigest(),
            "models": models,
            "code": sources,
            "method": [self.method, self.settings],
        }


def _source(function: Any) -> str:
    try:
        return hashlib.sha256(inspect.getsource(function).encode()).hexdigest()
    except (OSError, TypeError):
        return ""


def _several(levels: Any) -> bool:
    return pd.api.types.is_list_like(levels) and not isinstance(levels, Mapping)


def grid(scenarios: Any) -> list[dict[str, Any]]:
    """Scenarios from a dict of levels to cross, a table, or a list of dicts."""
    if isinstance(scenarios, pd.DataFrame):
        found = scenarios.to_dict("records")
    elif isinstance(scenarios, Mapping):
        levels = [list(v) if _several(v) else [v] for v in scenarios.values()]
        found = [dict(zip(scenarios, values, strict=True)) for values in itertools.product(*levels)]
    else:
        found = [{}] if scenarios is None else list(scenarios)
    if not found or not all(isinstance(scenario, Mapping) for scenario in found):
        raise ModelError(
            'scenarios is a dict of levels, such as {"animals": [100, 300]}, or a table.'
        )
    return found


def annotated(table: pd.DataFrame, replicates: int, seed: int) -> Results:
    troubled = table[
        table["measure"].isin(_STATES) & (table["quantity"] == "fit") & (table["value"] > 0)
    ]
    failed = troubled[troubled["measure"] == "failed"]["model"].unique()
    messages = [
        f"Some fits of {listing(failed)} failed. Their share is in the rows with measure 'failed'; "
        "n says how many replicates each figure rests on."
    ] * bool(len(failed))
    # A fit on a boundary has an estimate but no interval.
    keys = [name for name in table.columns if name not in ("measure", "value", "mcse", "n")]
    rows = table[table["measure"].isin(["bias", "coverage"])]
    counts = rows.groupby([rows[name].astype(str) for name in keys])["n"]
    if len(short := rows[counts.transform("min") < 0.95 * counts.transform("max")]):
        messages.append(
            f"Over 5 % of fits gave no interval for {listing(short['quantity'].unique())}. "
            "Coverage leaves those out; its n says how many remain."
        )
    return results(
        table,
        [f"All data are simulated: {replicates} replicates per scenario, seed {seed}."],
        messages,
    )


def simulation_study(
    simulate: Callable[..., pd.DataFrame] | Fit,
    candidates: Mapping[str, Any],
    scenarios: Mapping[str, Sequence[Any]]
    | pd.DataFrame
    | Sequence[Mapping[str, Any]]
    | None = None,
    *,
    truth: Mapping[str, float] | Callable[..., Mapping[str, float]] | None = None,
    estimates: Callable[[Fit], pd.DataFrame] | None = None,
    replicates: int = 500,
    method: str = "maximize",
    settings: Mapping[str, Any] | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    executor: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> Results:
    """Bias, mean squared error, coverage and rates of model choice, with Monte Carlo errors.

    Parameters
    ----------
    simulate
        ``simulate(seed=..., **scenario)`` returning a table. Or a fit: its own design and
        estimates then make the data, and are the truth.
    candidates
        By name: functions from a table to a model, or models to rebuild on each table.
    scenarios
        A dict of levels to cross, or a row per scenario.
    truth
        True values by row of the summary, and under ``"classes"`` the true number of classes; or
        a function of the scenario that gives them.
    estimates
        Replaces ``fit.summary()``: any table with `estimate`, `lower` and `upper`, indexed by name.
    method, settings
        ``"maximize"`` or ``"sample"``, and its arguments.
    out
        A folder for finished batches. The same call resumes there; `load_study` reads it.
    executor
        A Dask client or its address, or any ``concurrent.futures`` executor. By default,
        `workers` local processes: one per core. Results are the same either way.

    Returns
    -------
    DataFrame
        A row per scenario, `model`, `quantity` and `measure`, with `value`, `mcse` and `n`. Where
        `model` is a criterion, the row is about whichever model it chose.
    """
    choose("method", method, _CRITERIA)
    if (
        not isinstance(candidates, Mapping)
        or not candidates
        or not (callable(simulate) or isinstance(simulate, Fit))
    ):
        raise ModelError("Give a simulating function or a fit, then a dict of candidate models.")
    if isinstance(simulate, Fit) and (scenarios is not None or (estimates and truth is None)):
        raise ModelError("A fit is its own single scenario, and estimates= needs truth= beside it.")
    if isinstance(simulate, Fit) and simulate._estimates.details.get("c_hat", 1) > 1:
        raise ModelError("Simulated data have no overdispersion. Use the fit without c-hat.")
    if clash := set(candidates) & set(_CRITERIA[method]):
        raise ModelError(f"A candidate may not be called {listing(clash)}. Rename it.")
    options = {**({"cores": 1} if method == "sample" else {}), **(settings or {})}
    job = _Job(simulate, dict(candidates), truth, estimates, method, options)
    every = grid(scenarios)
    if any("seed" in scenario for scenario in every):
        raise ModelError("A scenario may not set 'seed': each replicate gets its own. Use seed=.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeshetWarning)
        specification = job.specification(every)
    table, seed = batches.run(
        job, every, specification=specification, replicates=replicates,
        batch=10 if method == "maximize" else 2, seed=seed, out=out, executor=executor,
        workers=workers, progress=progress,
    )  # fmt: skip
    found = annotated(table, replicates, seed)
    for message in found.attrs["warnings"]:
        warn(message, EstimationWarning)
    return found


def load_study(folder: PathLike) -> Results:
    """The results of a finished study, from the folder that it was given as `out`."""
    store = batches.Store.open(folder)
    return annotated(store.summarise(), store.manifest["replicates"], store.seed)
