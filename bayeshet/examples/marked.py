"""Capture histories: wolves with hidden classes (Cubaynes et al. 2012), and dippers."""

import numpy as np
import pandas as pd

from bayeshet.examples.marking import simulated


def _histories(
    first: np.ndarray, survival: np.ndarray, detection: np.ndarray, rng: np.random.Generator
) -> list[str]:
    """survival [interval] is shared; detection [animal] is each animal's own."""
    step, shape = np.arange(len(survival)), (len(first), len(survival))
    marked = step >= first[:, None]
    alive = np.cumprod((rng.random(shape) < survival) | ~marked, axis=1) * marked
    seen = np.pad(alive * (rng.random(shape) < detection[:, None]), ((0, 0), (1, 0)))
    seen[np.arange(len(first)), first] = 1
    return ["".join(map(str, row)) for row in seen]


def wolves(seed: int = 1, animals: int = 160, occasions: int = 35) -> pd.DataFrame:
    """Simulated wolves: survival 0.954; detection 0.07 for 73 % of them and 0.5 for the rest."""
    rng = np.random.default_rng(seed)
    first = (occasions * np.sqrt(rng.random(animals))).astype(int)
    detection = np.where(rng.random(animals) < 0.73, 0.07, 0.5)
    return simulated(
        {"ch": _histories(first, np.full(occasions - 1, 0.954), detection, rng), "freq": 1}
    )


def dippers(seed: int = 1, animals: int = 294) -> pd.DataFrame:
    """Simulated dippers over 7 years: survival 0.6, or 0.47 in two flood years; detection 0.9."""
    rng = np.random.default_rng(seed)
    survival = np.array([0.6, 0.47, 0.47, 0.6, 0.6, 0.6])
    ch = _histories(rng.integers(7, size=animals), survival, np.full(animals, 0.9), rng)
    return simulated({"ch": ch, "freq": 1, "group": rng.choice(["male", "female"], animals)})
