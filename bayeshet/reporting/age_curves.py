"""Rates against age, for the mean individual and for those still alive."""

import pandas as pd

from bayeshet.errors import DataError
from bayeshet.reporting.curves import curves
from bayeshet.reporting.figures import Plot


def age_curves(table: pd.DataFrame, age: str = "age", by: str | None = None) -> Plot:
    """Plot a table from ``fit.age_curves``, given the same `age` and `by`."""
    if not isinstance(table, pd.DataFrame) or not {"rate", "curve"} <= set(table.columns):
        raise DataError("Give the table that fit.age_curves() returns.")
    if by is None and age in table and table.duplicated([age, "rate", "curve"]).any():
        raise DataError(f"Several curves share a value of {age!r}. Pass by=, as in age_curves().")
    if by is not None and by in table:
        # A row of panels per level, with the rates across.
        table = table.iloc[pd.factorize(table[by])[0].argsort(kind="stable")]
    panels = ("rate", by) if by else ("rate",)
    return curves(table, age, "probability", "curve", panels, title="Age curves")
