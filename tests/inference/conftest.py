import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def chicks():
    """Simulated: a measurement and a time of death, with crossed nest and year effects."""
    rng, n = np.random.default_rng(1), 120
    nest, year, x = np.arange(n) % 30, rng.integers(6, size=n), rng.normal(1, 1, n)
    eta = 0.5 * x + rng.normal(0, 0.8, 30)[nest] + rng.normal(0, 0.7, 6)[year]
    death = 0.1 + rng.exponential(np.exp(-eta))
    return pd.DataFrame(
        {"y": eta + rng.normal(0, 0.5, n), "x": x, "nest": nest, "year": year}
        | {"days": np.minimum(death, 2), "died": death < 2, "found": 0.1 * (np.arange(n) % 2)}
        | {"dead": np.where(death < 2, death + 0.2 * (np.arange(n) % 3 == 0), np.nan)}
    )
