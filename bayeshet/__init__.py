"""How individuals differ in survival and breeding, and what that does to a population.

Names load on first use, so that ``import bayeshet`` is instant.
"""

import importlib
from typing import Any

from bayeshet.families import FAMILIES

__version__ = "0.1.0"

_MODULES = {
    "errors": [
        "BayeshetError", "DataError", "FormulaError", "ModelError", "StorageError",
        "BayeshetWarning", "ConvergenceWarning", "DataWarning", "EstimationWarning", "GridWarning",
    ],
    "data.tables": ["read_table"],
    "data.mark": ["read_mark", "write_mark"],
    "data.sightings": ["capture_histories", "m_array"],
    "analysis.goodness_of_fit": ["goodness_of_fit"],
    "data.bugs": ["read_bugs"],
    "data.exposure": ["nest_exposure"],
    "effects.heterogeneity": ["ChenDunson", "Classes", "Independent", "LKJ", "Wishart"],
    "inference.fit": ["Fit"],
    "analysis.comparison": ["compare"],
    "analysis.averaging": ["model_average"],
    "analysis.data_bootstrap": ["bootstrap"],
    "analysis.kaplan_meier": ["kaplan_meier"],
    "analysis.monitoring": ["monitoring_forecast"],
    "analysis.simulation": ["load_study", "simulation_study"],
    "analysis.class_selection": ["class_selection_study"],
    "analysis.nested": ["likelihood_ratio"],
    "data.yearly_rows": ["split_lives"],
    "effects.pedigree": ["Pedigree"],
    "analysis.sensitivity": ["prior_sensitivity"],
    "population.life_cycle": ["LifeCycle"],
    "population.matrix": ["MatrixModel"],
    "population.phenotypes": ["growth_phenotypes", "phenotype_model"],
    "population.rates": ["Beta"],
    "reporting.report": ["write_report"],
    "study.storage": ["load", "save"],
    **{f"families.{module}": [name] for name, module in FAMILIES.items()},
}  # fmt: skip
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
_SUBMODULES = ("examples", "plot", "prior")

__all__ = sorted([*_HOMES, *_SUBMODULES])


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
