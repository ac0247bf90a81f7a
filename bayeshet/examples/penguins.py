"""African penguins on two islands with alternating fishing closures (Sherley et al. 2018)."""

import numpy as np
import pandas as pd

from bayeshet.examples.marking import simulated


def _seasons(rng: np.random.Generator) -> pd.DataFrame:
    """A row per year and island. The closure changes island every three years."""
    years = pd.DataFrame({"year": np.arange(2008, 2016)})
    years["sardine"] = rng.uniform(0.03, 0.4, len(years)).round(3)
    years["anchovy"] = rng.uniform(0.3, 1.6, len(years)).round(3)
    seasons = years.merge(pd.DataFrame({"island": ["Dassen", "Robben"]}), how="cross")
    robben_turn = (seasons["year"] - 2008) // 3 % 2 == 1
    seasons["closed"] = (robben_turn == (seasons["island"] == "Robben")).astype(int)
    return seasons


def penguin_condition(seed: int = 1, chicks: int = 9400) -> pd.DataFrame:
    """Simulated body condition: closure adds 0.12 at Robben; month SD 0.15, residual SD 0.395."""
    rng = np.random.default_rng(seed)
    seasons = _seasons(rng)
    table = seasons.iloc[np.sort(rng.integers(len(seasons), size=chicks))].copy()
    table["month"] = 3 + rng.binomial(9, 0.4, chicks)
    months = rng.normal(0, 0.15, (8, 13))[table["year"] - 2008, table["month"]]
    closure = np.where(table["island"] == "Robben", 0.12, -0.02) * table["closed"]
    table["condition"] = rng.normal(0.27 + closure + months, 0.395).round(4)
    return simulated(
        table[["year", "month", "island", "closed", "sardine", "anchovy", "condition"]]
    )


def penguin_chicks(seed: int = 1, nests: int = 2000) -> pd.DataFrame:
    """Simulated chick survival: log hazard -5.7, closure -0.45, nest frailty SD 1.7.

    A censored chick is known to live one day more than `days`.
    """
    rng = np.random.default_rng(seed)
    seasons = _seasons(rng)
    table = seasons.iloc[np.sort(rng.integers(len(seasons), size=nests))].copy()
    table["nest"] = table.groupby(["year", "island"]).cumcount() + 1
    food = -1.5 * (table["sardine"] - table["sardine"].mean())
    table["hazard"] = np.exp(rng.normal(-5.7 - 0.45 * table["closed"] + food, 1.7))
    table = table.iloc[np.repeat(np.arange(nests), 1 + (rng.random(nests) < 0.84))].copy()
    death, watched = rng.exponential(1 / table["hazard"]), rng.integers(45, 100, len(table))
    table["died"] = (death < watched + 1).astype(int)
    table["days"] = np.where(table["died"], np.maximum(death.round(1), 0.1), watched)
    return simulated(
        table[["year", "island", "nest", "closed", "sardine", "anchovy", "days", "died"]]
    )
