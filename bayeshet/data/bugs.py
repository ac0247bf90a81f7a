"""The data blocks of BUGS, ``list(...)``, and the R dumps of JAGS. Parsed, never evaluated."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data.text import read_text
from bayeshet.errors import DataError, listing, unknown
from bayeshet.files import PathLike

LOOKS_LIKE = re.compile(rb"""(?:\s|#[^\n]*\n)*+(?:list\s*\(|["`']?[\w.]+["`']?\s*<-)""")
_TOKEN = re.compile(
    r"""(?:\s|\#[^\n]*)*+(?:
      (?P<number>[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][-+]?[0-9]+)?L?|Inf)(?![\w.]))
    | (?P<name>[^\W\d][\w.]*|\.[\w.]+) | (?P<text>"[^"\n]*"|'[^'\n]*'|`[^`\n]*`)
    | (?P<sign><-|[(),=:;]) | (?P<end>\Z) | (?P<other>.))""",
    re.VERBOSE,
)
_GAPS = ("NA", "NA_real_", "NA_integer_", "NA_character_", "NaN")
_WORDS = {"TRUE": 1.0, "FALSE": 0.0} | dict.fromkeys(_GAPS, math.nan)
_VALUES = limits.STORED_VALUES // 10


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.values = text, _TOKEN.finditer(text), 0
        self.token = next(self.tokens)
        self.ahead = next(self.tokens, self.token)
        # BUGS fills an array along its last index; R along its first.
        self.order = "C" if self.word == "list" else "F"

    @property
    def kind(self) -> str:
        return str(self.token.lastgroup)

    @property
    def word(self) -> str:
        return self.token[self.kind]

    def advance(self) -> str:
        word = self.word
        self.token, self.ahead = self.ahead, next(self.tokens, self.ahead)
        return word

    def error(self, problem: str) -> DataError:
        line = self.text.count("\n", 0, self.token.start(self.kind)) + 1
        return DataError(
            f"Line {line}: {problem}. Only numbers, c(), a:b, structure() and list() are read."
        )

    def expect(self, *signs: str) -> str:
        if self.word not in signs:
            wanted = " or ".join(map(repr, signs))
            raise self.error(f"expected {wanted}, but found {self.word[:30] or 'the end'!r}")
        return self.advance()

    def name(self) -> str:
        if self.kind not in ("name", "text"):
            raise self.error(f"expected a name, but found {self.word[:30] or 'the end'!r}")
        return self.advance().strip("\"'`")

    def value(self, depth: int = 0) -> Any:
        if depth > limits.FORMULA_NESTING:
            raise self.error("the brackets nest too deeply")
        if self.kind == "number":
            first = float(re.sub("[dD]", "e", self.advance().rstrip("L")))
            if self.word != ":":
                return first
            self.advance()
            last = self.value(depth + 1)
            if not isinstance(last, float) or not self.values + abs(last - first) < _VALUES:
                raise self.error("the range is not two numbers, or is too long")
            self.values += int(abs(last - first))
            return first + math.copysign(1, last - first) * np.arange(int(abs(last - first)) + 1)
        if self.kind == "text":
            return self.advance()[1:-1]
        if self.word in _WORDS:
            return _WORDS[self.advance()]
        if self.word not in ("c", "list", "structure", "as.integer", "as.numeric"):
            raise self.error(f"{self.word[:30] or 'the end'!r} is not data")
        function, entries = self.advance(), list[tuple[str | None, Any]]()
        self.expect("(")
        while self.word != ")":
            key = self.name() if self.ahead["sign"] == "=" else None
            if key is not None:
                self.advance()
            entries.append((key, self.value(depth + 1)))
            if self.word != ")":
                self.expect(",")
        found = self.call(function, entries)
        self.advance()
        return found

    def call(self, function: str, entries: list[tuple[str | None, Any]]) -> Any:
        named = {key: value for key, value in entries if key is not None}
        if function == "list":
            if len(named) < sum(key is not None for key, _ in entries):
                raise self.error("a name is used twice in one list")
            return named
        if function != "structure":
            parts = [value for _, value in entries]
            if any(isinstance(part, dict) for part in parts):
                raise self.error("a list cannot be inside a vector")
            words = (np.asarray(p).dtype != float for p in parts if not isinstance(p, float))
            kind = object if any(words) else float
            if not any(isinstance(part, np.ndarray) for part in parts):
                return np.array(parts, kind)
            return np.concatenate([np.asarray(part, kind).ravel() for part in parts])
        try:
            return self.structure(named.get(".Data", entries[0][1]), named)
        except (ValueError, TypeError, IndexError, OverflowError):
            problem = "the values of a structure() do not fit its dimensions or levels"
            raise self.error(problem) from None

    def structure(self, data: Any, named: dict[str, Any]) -> Any:
        if isinstance(data, dict):
            return data
        values = np.atleast_1d(np.asarray(data, float))
        shape, levels = named.get(".Dim", named.get("dim")), named.get("levels")
        if (levels := named.get(".Label", levels)) is not None:
            labels = np.append(np.array(levels, object), np.nan)
            if not (np.isin(values, np.arange(1, len(labels))) | np.isnan(values)).all():
                raise ValueError
            return labels[np.nan_to_num(values).astype(int) - 1]
        if shape is None:
            return values
        sizes = np.atleast_1d(np.asarray(shape, float))
        if not ((sizes >= 1) & (sizes <= values.size) & (sizes == sizes.round())).all():
            raise ValueError
        # Only R writes `dim`, even inside a list().
        order: Any = "F" if "dim" in named else self.order
        return values.reshape(sizes.astype(int).tolist(), order=order)

    def everything(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        while self.kind != "end":
            if self.word == "list" and self.ahead["sign"] == "(":
                entries = self.value()
            else:
                name = self.name()
                self.expect("<-", "=")
                value = self.value()
                entries = value if isinstance(value, dict) else {name: value}
            if twice := set(entries) & set(found):
                raise self.error(f"{listing(sorted(twice))} is given twice")
            found |= entries
            if self.word == ";":
                self.advance()
        if not found:
            raise self.error("there are no data")
        return found


def parse(text: str) -> dict[str, Any]:
    return _Parser(text).everything()


def read_bugs(path: PathLike) -> dict[str, Any]:
    """Read a BUGS data block or a JAGS dump into numbers and NumPy arrays, by name.

    A file that starts with ``list(`` is BUGS's, and fills arrays by row. One of ``name <- value``
    lines is R's, and fills them by column. NA becomes NaN.
    """
    text = read_text(path)
    try:
        return parse(text)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def as_table(data: dict[str, Any], name: str | None) -> pd.DataFrame:
    """Vectors become columns, and a matrix y the columns y1, y2, ...; numbers go into attrs."""
    arrays = {key: value for key, value in data.items() if isinstance(value, np.ndarray)}
    if name is not None and name not in arrays:
        raise DataError(unknown("array", name, arrays))
    arrays = arrays if name is None else {name: arrays[name]}
    flat = all(array.ndim in (1, 2) for array in arrays.values())
    if not flat or len({len(array) for array in arrays.values()}) != 1:
        shapes = listing(f"{key} {array.shape}" for key, array in arrays.items())
        raise DataError(
            f"Its arrays do not make one table ({shapes or 'it has none'}). "
            "Use read_bugs(), or name=."
        )
    parts = []
    for key, array in arrays.items():
        names = [key] if array.ndim == 1 else [f"{key}{j + 1}" for j in range(array.shape[1])]
        small = array.dtype == float and (np.abs(array) < 1e15).all()
        whole = small and (array % 1 == 0).all()
        parts.append(pd.DataFrame(array.astype(int) if whole else array, columns=names))
    table = pd.concat(parts, axis=1)
    table.attrs = {key: value for key, value in data.items() if isinstance(value, float)}
    return table
