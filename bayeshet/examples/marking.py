"""Simulated tables carry a mark, which models, summaries and reports repeat."""

from typing import Any

import pandas as pd


def simulated(data: Any) -> pd.DataFrame:
    table = pd.DataFrame(data).reset_index(drop=True)
    table.attrs["simulated"] = True
    return table
