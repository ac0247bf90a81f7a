"""Black-legged kittiwakes followed from first breeding to death (Cam et al. 2013)."""

import numpy as np
import pandas as pd

from bayeshet.examples.marking import simulated
from bayeshet.inference.quantity import expit

_SDS = np.array([0.9, 1.3, 0.7])
_CORRELATION = np.array([[1, 0.6, 0.5], [0.6, 1, 0.7], [0.5, 0.7, 1]])
# Per rate: intercept, age, age squared, each later year of first breeding, and last year's
# failure and non-breeding.
_COEFFICIENTS = np.array(
    [
        [1.2, -0.06, -0.002, 0.05, -0.2, -0.4],
        [2.6, 0.12, -0.018, -0.1, -0.4, -0.9],
        [0.3, 0.08, -0.006, -0.08, -0.3, -0.4],
    ]
)
_STATES = np.array(["success", "failure", "nonbreeder"])


def kittiwakes(seed: int = 1, birds: int = 1971, years: int = 22) -> pd.DataFrame:
    """Simulated survival, breeding and success; an empty response means not at risk.

    Individual SDs are 0.9, 1.3 and 0.7, with correlations 0.6, 0.5 and 0.7; year SDs are 0.4.
    """
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(birds, 3)) @ np.linalg.cholesky(_CORRELATION).T * _SDS
    seasons, recruited = rng.normal(0, 0.4, (years, 3)), rng.integers(years, size=birds)
    first = rng.choice(np.arange(3, 8), birds, p=[0.25, 0.4, 0.2, 0.1, 0.05])
    state, alive, parts = rng.integers(2, size=birds), np.ones(birds, bool), []
    for year in range(years):
        who = np.flatnonzero(alive & (recruited <= year))
        age = first[who] + 1 + year - recruited[who]
        terms = [age**0, age - 8, (age - 8) ** 2, first[who] - 3, state[who] == 1, state[who] == 2]
        chances = expit(np.column_stack(terms) @ _COEFFICIENTS.T + own[who] + seasons[year])
        survived, bred, fledged = (rng.random(chances.shape) < chances).T
        columns = {
            "bird": who + 1,
            "year": 1984 + year,
            "age": age,
            "afr": np.array(["<=3", "4", "5", "6", ">=7"])[first[who] - 3],
            "previous": _STATES[state[who]],
            "survived": 1 * survived,
            "bred": np.where(survived, bred, np.nan),
            "fledged": np.where(survived & bred, fledged, np.nan),
        }
        parts.append(pd.DataFrame(columns))
        alive[who], state[who] = survived, np.where(bred, 1 - fledged, 2)
    return simulated(pd.concat(parts).sort_values(["bird", "year"]))
