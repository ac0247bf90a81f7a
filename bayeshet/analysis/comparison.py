"""Ranking models, and refusing to when their likelihoods are not alike."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import EstimationWarning, ModelError, choose, listing, warn
from bayeshet.inference import criteria
from bayeshet.inference.fit import Fit
from bayeshet.inference.quantity import Array
from bayeshet.results import Results, results

_RANKED = {
    "maximize": ("QAICc", "QAIC", "AICc", "AIC", "BIC", "ICL"),
    "sample": ("LOO", "WAIC", "DIC", "DIC_conditional"),
}


def usable_criteria(models: Iterable[Any], method: str, c_hat: Any, chosen: Any) -> list[str]:
    """The criteria that all these models have after `method`; refuses a `chosen` one they lack."""
    engines, names = [model._engine for model in models], _RANKED[method]
    for other, own in _RANKED.items():
        if other != method and chosen in own:
            raise ModelError(f"{chosen} needs fits by {other}(). Choose from: {listing(names, 6)}.")
    if c_hat is not None and method == "sample":
        raise ModelError("c-hat needs maximum likelihood. Fit with model.maximize().")
    absent = ["QAICc", "QAIC"] * (c_hat is None)
    absent += ["LOO", "WAIC", "DIC"] * any(engine.no_pointwise for engine in engines)
    absent += ["ICL"] * (not any(engine.classes for engine in engines))
    found = [name for name in names if name not in absent]
    choose("criterion for these fits", chosen or found[0], found)
    return found


def require_alike(models: Mapping[str, Any]) -> None:
    """Refuse likelihoods of different kinds, or of different data."""
    (first_name, first), *others = models.items()
    ours = first.fingerprint()
    for name, other in others:
        if other.kind != first.kind:
            raise ModelError(
                f"{first_name!r} and {name!r} have different kinds of likelihood "
                f"({first.kind}; {other.kind}), so no criterion compares them."
            )
        theirs = other.fingerprint()
        if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
            raise ModelError(
                f"{first_name!r} and {name!r} do not explain the same outcomes in the same row "
                "order. Fit both to one table; if rows were dropped, drop them for both."
            )


def coarsest_unit(models: Mapping[str, Any]) -> str:
    """The model whose unit all can be brought to; refuses where sums would not do that."""
    units = {name: model._engine.units.of_animal() for name, model in models.items()}
    coarsest = min(units, key=lambda name: len(units[name][1]))
    target, (_, common) = models[coarsest]._engine.units, units[coarsest]
    remedy = 'Compare them by maximum likelihood, or with criterion="DIC_conditional".'
    for name, (own, pooled) in units.items():
        engine, table = models[name]._engine, models[name]._records
        if not columns.nested(own, units[coarsest][0]):
            raise ModelError(
                f"{name!r} predicts one {engine.units.name} at a time and {coarsest!r} "
                f"one {target.name}, and neither unit is made of the other. {remedy}"
            )
        for _, effect in engine.parameters.crossed if len(pooled) > len(common) else []:
            if set(effect.names) <= set(table.columns):
                levels = columns.combine([columns.factorize(table[n])[0] for n in effect.names])[0]
                if columns.nested(levels, target.of_record):
                    raise ModelError(
                        f"{coarsest!r} predicts a new {target.name}, while {name!r} is given the "
                        f"effects of {effect.name}, which would favour it unfairly. {remedy}"
                    )
    return coarsest


def _common_unit(fits: Mapping[str, Fit]) -> tuple[str, dict[str, dict[str, Array]]]:
    """The coarsest unit, and each fit's WAIC and LOO terms for it."""
    units = {name: fit._engine.units.of_animal() for name, fit in fits.items()}
    coarsest = coarsest_unit({name: fit.model for name, fit in fits.items()})
    target, size, terms = units[coarsest][0], len(units[coarsest][1]), {}
    unit_name = fits[coarsest]._engine.units.name
    for name, (own, pooled) in units.items():
        parent = np.zeros(len(pooled), int)
        parent[own] = target
        order = np.argsort(parent, kind="stable")
        if len(pooled) == size:
            terms[name] = {key: v[pooled[order]] for key, v in fits[name]._predictive.items()}
        else:
            edges = np.searchsorted(parent[order], np.arange(size))
            summed = [
                np.add.reduceat(c[:, pooled[order]], edges, 1) for c in fits[name]._pointwise[0]
            ]
            terms[name] = criteria.predictive(np.array(summed))
    return unit_name, terms


def _on_common_unit(
    fits: Mapping[str, Fit], table: pd.DataFrame, criterion: str
) -> tuple[str, list[str]]:
    """Rewrite the table's WAIC and LOO; returns a note and warnings."""
    unit, terms = _common_unit(fits)
    for key in ("WAIC", "p_WAIC", "LOO", "p_LOO"):
        table[key] = [found[key].sum() for found in terms.values()]
    if criterion in ("WAIC", "LOO"):
        best = terms[table[criterion].idxmin()][criterion]
        table["se_difference"] = [
            np.sqrt(len(best)) * np.std(t[criterion] - best) for t in terms.values()
        ]
    doubtful = [
        n for n, found in terms.items() if (found["pareto_k"] > criteria.PARETO_LIMIT).any()
    ]
    warnings = [
        f"LOO and WAIC are unreliable for {listing(doubtful)}: some units ({unit}) have a Pareto k "
        f"above {criteria.PARETO_LIMIT}. Do not lean on small differences."
    ] * (bool(doubtful) and criterion in ("WAIC", "LOO"))
    return f"DIC, WAIC and LOO are marginal; the last two leave out one {unit} at a time.", warnings


def compare(
    fits: Mapping[str, Fit], criterion: str | None = None, c_hat: float | None = None
) -> Results:
    """Rank fits of the same data, best first, with differences and weights.

    Parameters
    ----------
    criterion
        A name from ``fit.criteria()``. By default AICc after maximum likelihood (AIC for Cox
        models), QAICc given `c_hat`, and marginal LOO after MCMC. A weight is proportional to
        exp(-difference / 2).
    c_hat
        Overdispersion, applied to every fit.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit) for f in fits.values())
    ):
        raise ModelError('compare takes a dict of fits, as in compare({"a": fit_a, "b": fit_b}).')
    if len({fit.method for fit in fits.values()}) > 1:
        raise ModelError("Some fits are by MCMC and some by maximum likelihood. Use one method.")
    require_alike({name: fit._engine for name, fit in fits.items()})
    if c_hat is not None:
        fits = {name: fit.with_c_hat(c_hat) for name, fit in fits.items()}
    if len({fit._estimates.details.get("c_hat") for fit in fits.values()}) > 1:
        raise ModelError("The fits carry different values of c-hat. Pass one, as c_hat=.")
    table = pd.DataFrame(
        [fit._criteria for fit in fits.values()], pd.Index(list(fits), name="model")
    )
    if "ICL" in table:
        table = table.fillna({"ICL": table["BIC"], "entropy": 0.0})
    first = next(iter(fits.values()))
    method, models = (
        "sample" if first.method == "MCMC" else "maximize",
        [f.model for f in fits.values()],
    )
    usable = usable_criteria(models, method, first._estimates.details.get("c_hat"), criterion)
    available = [name for name in usable if table[name].notna().all()]
    if first._engine.kind.startswith("partial"):
        available.sort(key=lambda name: name.endswith("AICc"))
    criterion = criterion or available[0]
    choose("criterion for these fits", criterion, available)
    notes = [f"Ranked by {criterion}; lower is better."]
    warnings = [
        f"{listing(name for name, fit in fits.items() if text in fit.warnings)}: {text}"
        for text in dict.fromkeys(text for fit in fits.values() for text in fit.warnings)
    ]
    if "LOO" in available:
        try:
            note, doubts = _on_common_unit(fits, table, criterion)
            notes.append(note)
            warnings += doubts
        except ModelError:
            if criterion != "DIC_conditional":
                raise
            table = table[["DIC_conditional", "pD_conditional"]]
    elif "DIC_conditional" in table:
        table = table[["DIC_conditional", "pD_conditional"]]
        reason = next(fit._engine.no_pointwise for fit in fits.values() if fit._engine.no_pointwise)
        notes.append(f"Marginal criteria are absent: {reason}")
    if "DIC_conditional" in table:
        notes.append(
            "DIC_conditional is given the random effects, as in BUGS; it favours having them."
        )
    table = table.sort_values(criterion, kind="stable")
    difference = table[criterion] - table[criterion].iloc[0]
    weight = np.exp(-difference / 2) / np.exp(-difference / 2).sum()
    front = {
        "rank": np.arange(1, len(table) + 1),
        criterion: table[criterion],
        "difference": difference,
        "weight": weight,
    }
    for message in warnings:
        warn(message, EstimationWarning)
    ranked = results(pd.DataFrame(front).join(table.drop(columns=criterion)), notes, warnings)
    ranked.attrs["criterion"] = criterion
    return ranked
