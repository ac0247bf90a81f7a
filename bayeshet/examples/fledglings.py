"""Stand-ins for the two regressions that link penguin chick condition to first-year survival.

Sherley et al. (2018) did not publish these data. The sample sizes are theirs; every coefficient
is our invention, so nothing about real penguins follows from them.
"""

import numpy as np
import pandas as pd

from bayeshet.examples.marking import simulated


def _standardised(mass: np.ndarray) -> np.ndarray:
    return (mass - mass.mean()) / mass.std(ddof=1)


def penguin_fledglings(seed: int = 1, chicks: int = 39) -> pd.DataFrame:
    """Simulated mass at fledging, in grams: 2,500 + 700 x condition, with residual SD 220.

    `standard_mass` is (mass - mean) / SD.
    """
    rng = np.random.default_rng(seed)
    condition = rng.normal(0.3, 0.4, chicks).round(3)
    mass = rng.normal(2500 + 700 * condition, 220).round()
    return simulated({"condition": condition, "mass": mass, "standard_mass": _standardised(mass)})


def penguin_first_year(seed: int = 1, masses: int = 101, years: int = 7) -> pd.DataFrame:
    """Simulated first-year survival, for each mass in each year.

    Its logit is -0.6 + 0.5 x `standard_mass`, with SD 0.1 between masses and residual SD 0.4.
    """
    rng = np.random.default_rng(seed)
    point = np.repeat(np.arange(masses), years)
    mass = np.linspace(2400, 4400, masses)
    standard = _standardised(mass)[point]
    logit = rng.normal(-0.6 + 0.5 * standard + rng.normal(0, 0.1, masses)[point], 0.4)
    return simulated({
        "point": point + 1, "year": 2003 + np.tile(np.arange(years), masses), "mass": mass[point],
        "standard_mass": standard, "logit_survival": logit.round(4),
    })  # fmt: skip
