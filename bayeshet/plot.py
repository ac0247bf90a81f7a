"""Plots for notebooks and papers.

Each function returns a Matplotlib figure. End a notebook cell with it to see it, or call its
``savefig``. None needs a display or touches pyplot.
"""

from bayeshet.reporting.adequacy import checks, comparison
from bayeshet.reporting.age_curves import age_curves
from bayeshet.reporting.curves import curves
from bayeshet.reporting.effects import effects
from bayeshet.reporting.parameters import autocorrelation, densities, estimates, traces
from bayeshet.reporting.phenotypes import growth_phenotypes
from bayeshet.reporting.projection import projection
from bayeshet.reporting.sensitivity import sensitivity
from bayeshet.reporting.survival import kaplan_meier, schoenfeld

__all__ = [
    "age_curves",
    "autocorrelation",
    "checks",
    "comparison",
    "curves",
    "densities",
    "effects",
    "estimates",
    "growth_phenotypes",
    "kaplan_meier",
    "projection",
    "schoenfeld",
    "sensitivity",
    "traces",
]
