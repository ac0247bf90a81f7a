"""What a table holds, for a person to check before fitting."""

import pandas as pd

from bayeshet.data import columns
from bayeshet.errors import listing


def describe(table: pd.DataFrame) -> str:
    lines = [f"{len(table):,} rows" + " of simulated data" * bool(table.attrs.get("simulated"))]
    width = max(len(str(name)) for name in table.columns)
    for name, column in table.items():
        known = column.dropna()
        if not len(known):
            held = "nothing"
        elif columns.is_number(column):
            held = f"numbers from {known.min():g} to {known.max():g}, mean {known.mean():.4g}"
        elif column.dtype.kind == "M":
            held = f"dates from {known.min():%Y-%m-%d} to {known.max():%Y-%m-%d}"
        else:
            levels = columns.factorize(known)[1]
            held = f"{len(levels):,} levels: {listing(levels, 6 if len(levels) < 20 else 2)}"
        gaps = f"; {len(column) - len(known):,} empty" * (len(known) < len(column))
        lines.append(f"  {name!s:<{width}}  {held}{gaps}")
    return "\n".join(lines)
