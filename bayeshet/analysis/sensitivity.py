"""How much the answer depends on the prior."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayeshet.analysis import jobs
from bayeshet.effects.heterogeneity import Independent, Wishart
from bayeshet.effects.priors import GammaPrecision
from bayeshet.errors import ConvergenceWarning, ModelError, choose, warn
from bayeshet.inference.nuts import seed_or_fresh
from bayeshet.results import Results, results


def _usual(model: Any) -> dict[str, dict[str, Any]]:
    """The alternatives of Cam et al. (2013), for as many rates as the model has."""
    engine = model._engine
    on, grouping = list(engine.individual_rates()), engine.mixing.grouping
    if not on or engine.classes:
        raise ModelError("The default priors are for normal individual effects. Pass variants=.")
    if model._arguments.get("heterogeneity") is None:
        raise ModelError(
            f"The default priors replace heterogeneity=, not (1 | {grouping}). Pass variants=."
        )
    given = model._arguments["priors"] or {}
    others = {key: prior for key, prior in given.items() if key.split("[")[0] != grouping}
    variants: dict[str, dict[str, Any]] = {
        f"Wishart(df={df}, scale={scale})": {
            "heterogeneity": Wishart(df, scale, on),
            "priors": others,
        }
        for df in (len(on) + 1, len(on) + 2)
        for scale in (0.05, 0.5, 5)
    }
    for size in (0.001, 1, 10):
        priors = {**others, grouping: GammaPrecision(size, size)}
        variants[f"Gamma({size}, {size})"] = {"heterogeneity": Independent(on), "priors": priors}
    return variants


def prior_sensitivity(
    model: Any,
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    seed: int | None = None,
    executor: Any = None,
    progress: bool = True,
    **sample: Any,
) -> Results:
    """Refit under other priors; a row per prior and parameter. `plot.sensitivity` draws it.

    Parameters
    ----------
    variants
        A name for each refit, with the arguments that it replaces: ``{"wide": {"priors": ...}}``.
        By default, for d rates: Wishart with df d + 1 and d + 2 and scales 0.05, 0.5 and 5; and
        independent effects with Gamma(0.001, 0.001), (1, 1) and (10, 10) on the precision.
    executor
        As in `simulation_study`.
    sample
        Passed to ``model.sample``.
    """
    model = getattr(model, "model", model)
    variants, models = _usual(model) if variants is None else variants, {}
    each = variants.values() if isinstance(variants, Mapping) else []
    if not each or not all(isinstance(changes, Mapping) for changes in each):
        raise ModelError('variants maps names to arguments: {"LKJ": {"heterogeneity": LKJ()}}.')
    for name, changes in variants.items():
        for key in changes:
            choose("argument", key, model._arguments)
        models[name] = model._rebuilt(**changes)
    fits = jobs.fit_each(
        models, "sample", {**sample, "seed": seed_or_fresh(seed)}, executor, progress
    )
    tables = {name: pd.DataFrame(fit.summary()) for name, fit in fits.items()}
    warnings = [f"{name}: {text}" for name, fit in fits.items() for text in fit.warnings]
    for message in warnings:
        warn(message, ConvergenceWarning)
    table = pd.concat(tables, names=["prior", "parameter"])
    return results(table.fillna({"warning": ""}), warnings=warnings)
