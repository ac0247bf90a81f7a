import numpy as np
import pandas as pd
import pytest

import bayeshet as bh


@pytest.fixture(scope="package")
def table():
    rng, n = np.random.default_rng(1), 240
    table = pd.DataFrame(
        {
            "site": rng.choice(["<script>alert(1)</script>", r"_$\nonsense{$"], n),
            "closed": rng.integers(0, 2, n),
            "mass": rng.normal(size=n),
            "year": rng.integers(2000, 2012, n),
        }
    )
    years = rng.normal(size=12)[table["year"] - 2000]
    table["y"] = table["closed"] + 0.5 * table["mass"] + years + rng.normal(size=n)
    table.attrs["simulated"] = True
    return table


@pytest.fixture(scope="package")
def model(table):
    return bh.LinearMixed(table, "y ~ closed * site + mass + (1 | year)")


@pytest.fixture(scope="package")
def maximum(model):
    return model.maximize(progress=False)


@pytest.fixture(scope="package")
def short_run(model):
    with pytest.warns(bh.ConvergenceWarning):
        return model.sample(60, chains=2, cores=1, seed=4711, progress=False)


@pytest.fixture
def ranking():
    columns = {"rank": [1, 2], "AIC": [10.0, 13.0], "difference": [0, 3.0], "weight": [0.8, 0.2]}
    table = pd.DataFrame(columns, ["<b>full</b>", r"$\x{$"]).assign(se_difference=[np.nan, 1])
    table.attrs = {"criterion": "AIC", "notes": ["A note."], "warnings": ["A close call."]}
    return table
