"""Design matrices with treatment contrasts, stored as a few (column, value) entries per row."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data.columns import Array
from bayeshet.data.expressions import Evaluator, Factor
from bayeshet.data.formula import Expression, Formula, Term
from bayeshet.errors import DataError, DataWarning, FormulaError, warn


@dataclass
class Rows:
    """A sparse matrix: columns and values are [row, entry]."""

    columns: Array
    values: Array
    width: int

    def __len__(self) -> int:
        return len(self.columns)

    def take(self, rows: Any) -> "Rows":
        return Rows(self.columns[rows], self.values[rows], self.width)

    def dense(self) -> Array:
        matrix, every = np.zeros((len(self), self.width)), np.arange(len(self))
        for entry in range(self.columns.shape[1]):
            matrix[every, self.columns[:, entry]] += self.values[:, entry]
        return matrix

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """The dense matrix, a few megabytes at a time."""
        step = max(1, 500_000 // max(self.width, 1))
        for start in range(0, len(self), step):
            yield slice(start, start + step), self.take(slice(start, start + step)).dense()

    def moments(self, weights: Array, centred: bool) -> tuple[Array, Array]:
        """Column means (zero unless centred), and mean cross-products about them."""
        share, mean = weights / max(weights.sum(), 1e-300), np.zeros(self.width)
        for entry in range(self.columns.shape[1] * centred):
            mean += np.bincount(self.columns[:, entry], self.values[:, entry] * share, self.width)
        products = np.zeros((self.width, self.width))
        for where, block in self.chunks():
            block -= mean
            products += (block.T * share[where]) @ block
        # Rounding in the mean must not make a constant column look as if it varied.
        varies = np.diag(products) > 1e-22 * mean**2
        return mean, products * np.outer(varies, varies)


# A block crosses factors, each with all its levels (True) or without its reference (False).
type _Block = dict[Expression, bool]


def _blocks(terms: tuple[Term, ...], factors: set[Expression], intercept: bool) -> list[Any]:
    """Code each term with just the columns that earlier terms do not already span."""
    spanned = {(frozenset[Expression](), frozenset[Expression]())} if intercept else set()
    coded = []
    for term in terms:
        numeric = frozenset(part for part in term if part not in factors)
        crossed = [part for part in term if part in factors]
        if len(crossed) > 8:
            raise FormulaError("An interaction of over 8 factors is not supported; cross fewer.")
        blocks: list[_Block] = []
        for size in range(len(crossed) + 1):
            for subset in itertools.combinations(crossed, size):
                if (numeric, frozenset(subset)) not in spanned:
                    spanned.add((numeric, frozenset(subset)))
                    blocks.append(dict.fromkeys(subset, False))
        while pair := next(_absorbable(blocks), None):
            short, long = pair
            long.update({part: True for part in long if part not in short})
            blocks.remove(short)
        coded += [(term, block) for block in blocks]
    return coded


def _absorbable(blocks: list[_Block]) -> Iterator[tuple[_Block, _Block]]:
    for short, long in itertools.permutations(blocks, 2):
        extra = [part for part in long if part not in short]
        if len(extra) == 1 and not long[extra[0]] and short.items() <= long.items():
            yield short, long


class Design:
    """The fixed terms of a formula, learned from a table and reusable on new rows.

    Parameters
    ----------
    learned
        Means, knots and levels to use instead of learning them; it is filled in.
    absorbed
        Leave out the intercept's column: a baseline hazard or the classes stand in for it.
    """

    def __init__(
        self,
        formula: Formula,
        table: pd.DataFrame,
        learned: dict[str, Any],
        weights: Array | None = None,
        absorbed: bool = False,
    ) -> None:
        self.formula, self.learned, self.absorbed = formula, learned, absorbed
        self.intercept = formula.intercept and not absorbed
        values = self._values(table, weights)
        factors = {part for part, value in values.items() if isinstance(value, Factor)}
        self._coded = _blocks(formula.terms, factors, formula.intercept or absorbed)
        labels = [self._labels(term, block, values) for term, block in self._coded]
        self._refuse_oversized(labels, values, len(table))
        self._question_switches(values, factors)
        self.names = ["Intercept"] * self.intercept
        self.terms = list(self.names)
        for (term, _), parts in zip(self._coded, labels, strict=True):
            names = [":".join(combination) for combination in itertools.product(*parts)]
            self.names += names
            self.terms += [":".join(map(str, term))] * len(names)
        if len(set(self.names)) < len(self.names):
            raise FormulaError(
                f"Two coefficients of {formula.text!r} share a name; rename a column."
            )
        self.rows = self._assemble(values, len(table))

    def on(self, table: pd.DataFrame) -> Rows:
        """The design of new rows."""
        return self._assemble(self._values(table, None), len(table))

    def _values(self, table: pd.DataFrame, weights: Array | None) -> dict[Expression, Any]:
        evaluator = Evaluator(table, self.learned, weights)
        parts = dict.fromkeys(part for term in self.formula.terms for part in term)
        return {part: evaluator.term(part) for part in parts}

    def _question_switches(self, values: dict[Expression, Any], factors: set[Expression]) -> None:
        """A yes/no column is a number, so without its margin the "no" rows get no effect at all."""
        terms = {frozenset(term) for term in self.formula.terms}
        if self.formula.intercept or self.absorbed or any(term <= factors for term in terms):
            terms.add(frozenset())
        for term in self.formula.terms:
            for part in term:
                bare = part.kind == "name" and part not in factors
                if (
                    bare
                    and frozenset(term) - {part} not in terms
                    and np.isin(values[part], (0, 1)).all()
                ):
                    warn(
                        f"In {self.formula.text!r}, {part} counts as a number, so "
                        f"{':'.join(map(str, term))} is 0 where it is 0 or no. Write C({part}) to "
                        f"estimate both levels, or I({part}) if you mean that.",
                        DataWarning,
                    )

    def _labels(self, term: Term, block: _Block, values: dict[Expression, Any]) -> list[list[str]]:
        labels = []
        for part in term:
            value = values[part]
            if not isinstance(value, Factor):
                numbered = [f"{part}[{k + 1}]" for k in range(value.shape[1])]
                labels.append(numbered if len(numbered) > 1 else [str(part)])
            elif len(value.levels) < 2 and block.get(part) is False:
                raise DataError(
                    f"{part} has the one level {value.levels[0]!r} in the rows that "
                    f"{self.formula.text!r} uses. Remove the term."
                )
            elif part in block:
                levels = value.levels if block[part] else [f"T.{v}" for v in value.levels[1:]]
                labels.append([f"{part}[{level}]" for level in levels])
        return labels

    def _refuse_oversized(self, labels: list[Any], values: dict[Expression, Any], n: int) -> None:
        width = sum(math.prod(len(part) for part in parts) for parts in labels)
        if width > limits.DESIGN_COLUMNS:
            sizes = {
                part: len(value.levels) if isinstance(value, Factor) else value.shape[1]
                for part, value in values.items()
            }
            largest = max(sizes, key=lambda part: sizes[part])
            raise DataError(
                f"{self.formula.text!r} needs {width} coefficients; the limit is "
                f"{limits.DESIGN_COLUMNS}. {largest} has {sizes[largest]} levels: if it is an "
                f"id, make it a random effect, (1 | {largest.columns[0]})."
            )
        if n * self._entries(values) > limits.DESIGN_ENTRIES:
            raise DataError(
                f"The design of {self.formula.text!r} on {n} rows is over the limit of "
                f"{limits.DESIGN_ENTRIES} entries. Use fewer terms or rows."
            )

    def _entries(self, values: dict[Expression, Any]) -> int:
        return self.intercept + sum(
            math.prod(values[p].shape[1] for p in term if not isinstance(values[p], Factor))
            for term, _ in self._coded
        )

    def _assemble(self, values: dict[Expression, Any], n: int) -> Rows:
        shape = (n, self._entries(values))
        rows = Rows(np.zeros(shape, np.int32), np.ones(shape), len(self.names))
        entry = offset = int(self.intercept)
        for term, block in self._coded:
            entries: list[tuple[Any, Any]] = [(0, 1.0)]
            width = 1
            for part in term:
                value = values[part]
                if not isinstance(value, Factor):
                    size = value.shape[1]
                    choices = [(k, value[:, k]) for k in range(size)]
                elif part in block:
                    codes = value.codes - (not block[part])
                    size = len(value.levels) - (not block[part])
                    choices = [(np.maximum(codes, 0), codes >= 0)]
                else:
                    continue
                entries = [(c * size + k, v * x) for c, v in entries for k, x in choices]
                width *= size
            for column, product in entries:
                rows.columns[:, entry], rows.values[:, entry] = offset + column, product
                entry += 1
            offset += width
        return rows
