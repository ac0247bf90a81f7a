"""How a family describes its own tables and plots, without importing a plotting library."""

from dataclasses import dataclass

import pandas as pd


@dataclass
class Listing:
    """A titled table."""

    title: str
    table: pd.DataFrame
    # False for a table too long to read, which only goes into the results folder.
    in_report: bool = True


@dataclass
class Curves:
    """`estimate` against `x`, with `lower` and `upper` as a band, split into lines and panels.

    Columns `inner_lower` and `inner_upper` add a darker band. `style` is "line", "step" or
    "points".
    """

    title: str
    table: pd.DataFrame
    x: str
    y_label: str
    lines: str | None = None
    panels: tuple[str, ...] = ()
    style: str = "line"
    caption: str = ""
