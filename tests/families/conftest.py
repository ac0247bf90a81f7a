import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def awkward():
    """Dots, losses, repeats, and a mass that is unknown before marking."""
    rng = np.random.default_rng(1)
    signs = rng.choice(list("01."), (80, 5), p=[0.5, 0.4, 0.1])
    signs[:, 2] = np.where(signs[:, 2] == "1", "0", signs[:, 2])
    ch = ["".join(row) for row in signs if "1" in row] + ["00001"]
    table = pd.DataFrame({"ch": ch, "freq": rng.choice([1, 3, -2], len(ch))})
    table["x"] = rng.integers(2, size=len(ch)) * 1.5
    for t in range(5):
        marked = table["ch"].str.index("1") <= t
        table[f"mass{t + 1}"] = np.where(marked, rng.normal(size=len(ch)), np.nan)
    return table
