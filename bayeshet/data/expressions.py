"""Evaluating the short list of functions and operators that a formula may use."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.data.formula import Expression
from bayeshet.errors import DataError, DataWarning, FormulaError, unknown, warn

_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power,
    "==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal,
    ">": np.greater, ">=": np.greater_equal, "&": np.logical_and, "|": np.logical_or,
}  # fmt: skip
_PLAIN: dict[str, Callable[..., Any]] = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt}
_SETTINGS = {
    "C": ("reference",),
    "poly": ("degree", "raw"),
    "bs": ("df",),
    "ns": ("df",),
    "block": ("width",),
}


@dataclass
class Factor:
    """Codes [row] into levels; the first level is the reference."""

    codes: Array
    levels: list[str]


class Evaluator:
    """Evaluates expressions on a table.

    What a function learns from the data (a mean, knots, levels) goes into `learned` the first
    time, and is reused from there, so that predictions use the scale of the fit.
    """

    def __init__(
        self, table: pd.DataFrame, learned: dict[str, Any], weights: Array | None = None
    ) -> None:
        self.table, self.learned, self.weights = table, learned, weights

    def term(self, node: Expression) -> Array | Factor:
        """A covariate: a factor, or finite numbers [row, column]."""
        for name in node.columns:
            columns.require(self.table, [name])
            gaps = self.table[name].isna().to_numpy()
            columns.refuse(self.table, gaps, f"Column {name!r} is empty", "Fill it in.")
        if node.kind == "name" and self._is_factor(node):
            return self._factor(node, self.table[node.value], None)
        if node.kind == "call" and node.value in _SETTINGS:
            value = self._basis(node)
        else:
            value = self.number(node)[:, None]
        if not isinstance(value, Factor):
            self._finite(node, value)
        return value

    def number(self, node: Expression) -> Array:
        """Numbers [row]; NaN where a column is empty."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(np.asarray(self._number(node), dtype=float), len(self.table))

    def event(self, node: Expression) -> Array:
        """1, 0 or NaN [row]."""
        if node.kind == "name":
            columns.require(self.table, [node.value])
            return columns.events(self.table[node.value])
        return columns.events(pd.Series(self.number(node), self.table.index, name=str(node)))

    def _finite(self, node: Expression, value: Array) -> None:
        bad = ~np.isfinite(value.reshape(len(self.table), -1)).all(axis=1)
        remedy = "Check for infinite values, division by 0, or the log of a value not above 0."
        columns.refuse(self.table, bad, f"{node} is not a finite number", remedy)

    def _is_factor(self, node: Expression) -> bool:
        column = self.table[node.value]
        key = f"is factor: {node}"
        if key not in self.learned:
            textual = not columns.is_number(column) and column.dtype.kind not in "mM"
            if textual and not isinstance(column.dtype, pd.CategoricalDtype):
                textual = self._check_text(column)
            self.learned[key] = textual
        return self.learned[key]

    def _check_text(self, column: pd.Series) -> bool:
        """Whether a column that pandas holds as objects is a factor, not numbers."""
        if pd.api.types.infer_dtype(column) in ("integer", "floating", "mixed-integer-float"):
            return False
        codes, levels = columns.factorize(column)
        words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()[codes]
        if 0 < words.mean() < 0.05:
            problem = f"Column {column.name!r} is numeric except for {column[words].iloc[0]!r}"
            remedy = f"Correct it, or write C({column.name}) if the column is a factor."
            columns.refuse(column, words, problem, remedy)
        if not words.any() and sum("." in level for level in levels) > 10:
            warn(
                f"Column {column.name!r} holds numbers stored as text, and was taken as a factor. "
                f"Convert it with pandas.to_numeric, or write C({column.name}).",
                DataWarning,
            )
        columns.refuse_case_twins(str(column.name), levels, codes, column.index)
        return True

    def _number(self, node: Expression) -> Any:
        if node.kind == "number":
            return float(node.value)
        if node.kind == "name":
            columns.require(self.table, [node.value])
            return columns.numbers(self.table[node.value])
        if node.kind == "brackets":
            return self._number(node.parts[0])
        if node.kind == "operator" and node.value in _OPERATORS:
            return self._operate(node)
        if node.kind != "call" or node.value not in ("I", "center", "scale", *_PLAIN):
            raise FormulaError(f"{node} cannot be used in arithmetic.")
        inner = self._arguments(node)[0]
        x = self.number(inner)
        if node.value in _PLAIN:
            return _PLAIN[node.value](x)
        if node.value == "I":
            return x
        if str(node) not in self.learned:
            self._finite(inner, x)
            mean, sd = self._moments(x)
            if node.value == "scale" and not sd > 0:
                raise DataError(f"{node}: the values do not vary. Remove the term.")
            self.learned[str(node)] = {
                "mean": mean,
                **({"sd": sd} if node.value == "scale" else {}),
            }
        return (x - self.learned[str(node)]["mean"]) / self.learned[str(node)].get("sd", 1.0)

    def _operate(self, node: Expression) -> Any:
        if len(node.parts) == 1:
            return -self._number(node.parts[0])
        name, text = sorted(node.parts, key=lambda part: part.kind == "text")
        if text.kind == "text" and name.kind == "name" and node.value in ("==", "!="):
            columns.require(self.table, [name.value])
            codes, levels = columns.factorize(self.table[name.value])
            if text.value not in self.learned.setdefault(f"levels in {node}", levels):
                raise DataError(unknown(f"level of {name}", text.value, levels))
            same = np.array([level == text.value for level in levels] + [False])[codes]
            return np.where(codes < 0, np.nan, same == (node.value == "=="))
        left, right = (self._number(part) for part in node.parts)
        value = np.asarray(_OPERATORS[node.value](left, right), dtype=float)
        return np.where(np.isnan(left) | np.isnan(right), np.nan, value)

    def _moments(self, x: Array) -> tuple[float, float]:
        weights = np.ones(len(x)) if self.weights is None else self.weights
        mean = float(np.average(x, weights=weights))
        return mean, float(np.sqrt(weights @ (x - mean) ** 2 / max(weights.sum() - 1, 1)))

    def _arguments(self, node: Expression) -> tuple[Expression, dict[str, str]]:
        names, settings = _SETTINGS.get(node.value, ()), {}
        if len(node.parts) > 1 + len(names) or node.parts[0].kind == "keyword":
            raise FormulaError(f"{node}: write {node.value}({', '.join(['column', *names])}).")
        for name, part in zip(names, node.parts[1:], strict=False):
            if part.kind == "keyword":
                name, part = part.value, part.parts[0]
            if name not in names:
                raise FormulaError(f"{node}: " + unknown("argument", name, names))
            if part.kind not in ("number", "text"):
                raise FormulaError(f"{node}: {name} must be a number or quoted text.")
            settings[name] = part.value
        return node.parts[0], settings

    def _basis(self, node: Expression) -> Array | Factor:
        inner, settings = self._arguments(node)
        if node.value == "C":
            values = self.table[inner.value] if inner.kind == "name" else self.number(inner)
            return self._factor(node, values, settings.get("reference"))
        name = _SETTINGS[node.value][0]
        least = 3 if node.value == "bs" else 1
        most = limits.OCCASIONS if node.value == "block" else limits.BASIS_DEGREE
        size = settings.get(name, "")
        if not (size.isascii() and size.isdigit() and least <= int(size) <= most):
            raise FormulaError(f"{node}: give {name} as a whole number from {least} to {most}.")
        x = self.number(inner)
        self._finite(inner, x)
        if node.value == "block":
            return self._factor(node, np.floor(x / int(size)) + 1, None)
        if str(node) not in self.learned and len(np.unique(x)) <= int(size):
            raise DataError(f"{node} needs over {size} distinct values. Lower its {name}.")
        with np.errstate(all="ignore"):
            if node.value != "poly":
                return self._spline(node, x, int(size))
            if settings.get("raw", "").casefold() in columns.YES:
                self.learned[str(node)] = {}
                return x[:, None] ** np.arange(1, int(size) + 1)
            return self._polynomial(node, x, int(size))

    def _polynomial(self, node: Expression, x: Array, degree: int) -> Array:
        """Orthogonal polynomials with mean square 1, by their three-term recurrence."""
        learning = str(node) not in self.learned
        steps = [] if learning else self.learned[str(node)]
        basis = [np.zeros(len(x)), np.ones(len(x))]
        for order in range(degree):
            if learning:
                steps.append([np.average(x * basis[-1] ** 2, weights=self.weights), 1.0])
            value = (x - steps[order][0]) * basis[-1] - steps[order - 1][1] * basis[-2]
            if learning:
                steps[order][1] = np.sqrt(np.average(value**2, weights=self.weights))
            basis.append(value / steps[order][1])
        self.learned[str(node)] = steps
        return np.column_stack(basis[2:])

    def _spline(self, node: Expression, x: Array, df: int) -> Array:
        from scipy.interpolate import BSpline, CubicSpline

        if str(node) not in self.learned:
            probabilities = np.linspace(0, 1, df + 1 if node.value == "ns" else df - 1)
            knots = np.quantile(x, probabilities)
            if not (np.diff(knots) > 0).all():
                knots = np.quantile(np.unique(x), probabilities)
            self.learned[str(node)] = knots
        knots = self.learned[str(node)]
        if node.value == "bs":
            return BSpline(np.pad(knots, 3, mode="edge"), np.eye(df + 1), 3)(x)[:, 1:]
        natural = CubicSpline(knots, np.eye(df + 1), bc_type="natural")
        inside = np.clip(x, knots[0], knots[-1])
        return (natural(inside) + natural(inside, 1) * (x - inside)[:, None])[:, 1:]

    def _factor(self, node: Expression, values: Any, reference: str | None) -> Factor:
        codes, levels = columns.factorize(values)
        columns.refuse(self.table, codes < 0, f"{node} has no value", "Check its arithmetic.")
        if str(node) not in self.learned:
            if reference is not None and reference not in levels:
                raise DataError(unknown(f"level of {node}", reference, levels))
            self.learned[str(node)] = sorted(levels, key=lambda level: level != reference)
        known = self.learned[str(node)]
        position = {level: code for code, level in enumerate(known)}
        for level in levels:
            if level not in position:
                raise DataError(unknown(f"level of {node}", level, known))
        return Factor(np.array([position[level] for level in levels], np.int32)[codes], known)
