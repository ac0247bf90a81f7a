"""One file per model: its data checks, likelihood, literal PyMC form and simulator."""

import importlib
from typing import Any

from bayeshet.errors import choose

# Registering a family here makes it known to the package, to model files and to saved fits.
FAMILIES = {
    "Cox": "cox",
    "KnownFate": "known_fate",
    "LinearMixed": "linear_mixed",
    "NestSurvival": "nest_survival",
    "Recapture": "recapture",
    "SurvivalTime": "survival_time",
    "VitalRates": "vital_rates",
}


def family_named(name: str) -> Any:
    choose("family", name, FAMILIES)
    return getattr(importlib.import_module(f"{__name__}.{FAMILIES[name]}"), name)
