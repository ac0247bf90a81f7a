"""One outside value beside ours, and the rules by which the two agree.

Outside values are strings, so that they keep the digits their source printed.
"""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import pandas as pd

DEVIANCE, ESTIMATE, STANDARD_ERROR = 0.01, 0.001, 0.02
POSTERIOR_MEAN, POSTERIOR_SD = 0.25, 0.15
QUIET: dict[str, Any] = {"seed": 1, "cores": 1, "progress": False}


class Row(NamedTuple):
    """A comparison; a `tolerance` of None marks one that is only for information."""

    model: str
    quantity: str
    ours: float
    theirs: str
    source: str
    tolerance: float | None

    @property
    def agrees(self) -> bool:
        return self.tolerance is not None and abs(self.ours - float(self.theirs)) <= self.tolerance


type Rows = Iterator[Row]


def decimals(printed: str) -> int:
    return len(printed.partition(".")[2])


def rounding(printed: str) -> float:
    """Half a unit of the last digit. Whole numbers are counts, and exact."""
    return 0.5 * 10.0 ** -decimals(printed) if "." in printed else 0.0


class Against(NamedTuple):
    """Makes the rows of one model and one source."""

    model: str
    source: str

    def row(self, quantity: str, ours: Any, theirs: str, tolerance: float | None) -> Row:
        """No tolerance is finer than the digits that the source printed."""
        allowed = None if tolerance is None else max(tolerance, rounding(theirs))
        return Row(self.model, quantity, float(ours), theirs, self.source, allowed)

    def each(self, names: str, ours: Iterable[Any], theirs: str, tolerance: float | None) -> Rows:
        """A row for each of `names`, which semicolons separate; spaces separate `theirs`."""
        for name, value, other in zip(names.split("; "), ours, theirs.split(), strict=True):
            yield self.row(name, value, other, tolerance)

    def criteria(self, fit: Any, tolerance: float | None = DEVIANCE, **theirs: str) -> Rows:
        found = fit.criteria()
        for name, other in theirs.items():
            yield self.row(name, found[name], other, 0 if name in ("k", "n") else tolerance)

    def estimates(
        self, names: str, table: pd.DataFrame, theirs: str, tolerance: float = ESTIMATE
    ) -> Rows:
        """Maximum-likelihood values, each written ``estimate`` or ``estimate/SE``."""
        for name, row, other, se in _aligned(names, table, theirs):
            yield self.row(name, row["estimate"], other, tolerance)
            if se:
                yield self.row(f"{name}, SE", row["sd"], se, STANDARD_ERROR * float(se))

    def posterior(self, names: str, table: pd.DataFrame, theirs: str) -> Rows:
        """Posteriors, each written ``mean/SD``; for a bare ``mean`` our SD sets the tolerance."""
        for name, row, mean, sd in _aligned(names, table, theirs):
            yield self.row(name, row["estimate"], mean, POSTERIOR_MEAN * float(sd or row["sd"]))
            if sd:
                yield self.row(f"{name}, posterior SD", row["sd"], sd, POSTERIOR_SD * float(sd))


def _aligned(names: str, table: pd.DataFrame, theirs: str) -> Iterator[tuple[str, Any, str, str]]:
    every = zip(names.split("; "), table.iterrows(), theirs.split(), strict=True)
    for name, (_, row), pair in every:
        value, _, spread = pair.partition("/")
        yield name, row, value, spread
