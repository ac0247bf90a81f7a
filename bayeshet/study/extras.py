"""Optional tables of a model file that add an analysis to a fit.

Each takes the table's keys, checks them at once, and returns the work to do after fitting.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayeshet.analysis.data_bootstrap import bootstrap
from bayeshet.analysis.goodness_of_fit import goodness_of_fit
from bayeshet.analysis.sensitivity import prior_sensitivity
from bayeshet.data import columns
from bayeshet.errors import ModelError
from bayeshet.families import age_curves
from bayeshet.families.sections import Listing
from bayeshet.study import model_file

# From the fits by name (the main one first), an executor and whether to show progress, to sections.
type Work = Callable[[dict[str, Any], Any, bool], list[Any]]


def _age_curves(keys: Any, study: Any) -> Work:
    method = getattr(study.model._fit_type, "age_curves", None)
    if method is None:
        raise ModelError("[age_curves] needs the family VitalRates. Remove that table.")
    given = model_file.arguments(keys, method, "in [age_curves]")
    axes = {key: given[key] for key in ("age", "by") if key in given}
    columns.require(study.model._records, axes.values())
    return lambda fits, *_: [age_curves.section(fits[study.name].age_curves(**given), **axes)]


def _sensitivity(keys: Any, study: Any) -> Work:
    model_file.check_keys(keys, ["variants"], "in [sensitivity]")
    variants = None
    if "variants" in keys:
        variants = {name: model_file.with_specifications(v) for name, v in keys["variants"].items()}

    def work(fits: dict[str, Any], executor: Any, show: bool) -> list[Any]:
        from bayeshet.reporting.sensitivity import sensitivity

        settings = study.keys.get("sample", {})
        table = prior_sensitivity(
            study.model, variants, executor=executor, progress=show, **settings
        )
        return [
            ("Prior sensitivity of the spreads", sensitivity(table)),
            Listing("Prior sensitivity", table),
        ]

    return work


def _goodness_of_fit(keys: Any, study: Any) -> Work:
    model_file.check_keys(keys, ["by"], "in [goodness_of_fit]")
    found = goodness_of_fit(study.model, **keys)  # It needs no fit.
    return lambda *_: [Listing("Goodness of fit", found)]


def _bootstrap(keys: Any, study: Any) -> Work:
    known = model_file.parameters(bootstrap, ["model", "new", "executor", "progress"])
    model_file.check_keys(keys, [*known, "at", "times", "start", "rate"], "in [bootstrap]")
    given = {key: value for key, value in keys.items() if key != "at"}
    model_file.arguments(
        {k: v for k, v in given.items() if k in known}, bootstrap, "in [bootstrap]", ["model"]
    )
    columns.require(study.model._records, np.atleast_1d(keys.get("block", [])).tolist())
    new = study.model.conditions(keys["at"]) if "at" in keys else None

    def work(fits: dict[str, Any], executor: Any, show: bool) -> list[Any]:
        found = bootstrap(fits, new=new, executor=executor, progress=show, **given)
        sections = [
            Listing("Bootstrap", found.summary()),
            Listing("Bootstrap status", found.status),
        ]
        sections += [Listing("Bootstrap selection", found.selection())] * (len(fits) > 1)
        return [*sections, Listing("Bootstrap replicates", found.replicates, in_report=False)]

    return work


EXTRAS: dict[str, Callable[[Any, Any], Work]] = {
    "age_curves": _age_curves,
    "bootstrap": _bootstrap,
    "goodness_of_fit": _goodness_of_fit,
    "sensitivity": _sensitivity,
}
