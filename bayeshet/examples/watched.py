"""Animals and nests with known fates: mule deer fawns (Bishop et al. 2008), and duck nests."""

import numpy as np
import pandas as pd

from bayeshet.examples.marking import simulated
from bayeshet.inference.quantity import expit


def fawns(seed: int = 1, litters: int = 170, shared_fate: float = 0.3) -> pd.DataFrame:
    """Simulated fawns in 2 treatments by 3 years, each watched daily for 182 days from birth.

    In a share `shared_fate` of the litters, siblings share their luck; with 0, fates are
    independent.
    """
    rng = np.random.default_rng(seed)
    litter = np.repeat(np.arange(litters), rng.choice([1, 2, 3], litters, p=[0.3, 0.6, 0.1]))
    n, treated, year = len(litter), litter % 2, litter // 2 % 3
    birth_date = rng.integers(0, 27, litters)[litter]
    weight = (rng.normal(3.6, 0.4, litters)[litter] + rng.normal(0, 0.3, n)).round(2)
    own = 0.35 * treated - 0.2 * year - 0.02 * (birth_date - 13) + 0.4 * (weight - 3.6)
    week = np.arange(182) // 7
    alive = expit(6.3 + own[:, None] - 1.7 * (1 - week / 25) ** 3).cumprod(axis=1)
    linked = (rng.random(litters) < shared_fate)[litter]
    luck = np.where(linked, rng.random(litters)[litter], rng.random(n))
    lived = (alive > luck[:, None]).sum(axis=1)
    watched = np.where(rng.random(n) < 0.08, rng.integers(30, 182, n), 182)
    ch = [
        ("10" * min(a, b) + "11" * int(a < b)).ljust(364, "0")
        for a, b in zip(lived, watched, strict=True)
    ]
    treatment = np.array(["control", "fed"])[treated]
    years = np.array(["year 1", "year 2", "year 3"])[year]
    return simulated(
        {
            "ch": ch,
            "group": np.char.add(np.char.add(treatment, ", "), years),
            "treatment": treatment,
            "year": years,
            "litter": litter + 1,
            "birth_date": birth_date,
            "weight": weight,
        }
    )


def nests(seed: int = 1, count: int = 400) -> pd.DataFrame:
    """Simulated nests, checked every 5 days to age 35: logit S = 2.6 + 0.1 cover + 0.02 age."""
    rng = np.random.default_rng(seed)
    found, age = rng.integers(1, 60, count), rng.integers(0, 20, count)
    cover = rng.uniform(0, 6, count).round(1)
    daily = expit(2.6 + 0.1 * cover[:, None] + 0.02 * (age[:, None] + np.arange(35)))
    lived = (rng.random(daily.shape) < daily).cumprod(axis=1).sum(axis=1)
    failed, end = lived < 35 - age, found + 35 - age
    alive = np.where(failed, found + lived // 5 * 5, end)
    checked = np.minimum(alive + 5, end)
    return simulated(
        {
            "found": found,
            "last_alive": alive,
            "last_checked": checked,
            "fate": 1 * failed,
            "age_found": age,
            "cover": cover,
        }
    )
