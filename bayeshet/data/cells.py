"""Deciding what a column of text holds. Where two readings differ, it asks rather than guesses."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, dates, grids
from bayeshet.data.columns import Array
from bayeshet.errors import DataError

TYPES = ("number", "text", "category", "event", "date", "dmy", "mdy")
MISSING = ("", "NA", "N/A", "n/a", "#N/A", ".", "NaN", "nan", "NULL", "<NA>", "#NV", "#N/D", "#N/B")
# Words under this share of a column of numbers or dates are mistakes, not levels.
STRAY = 0.05
_EVENTS = {
    **dict.fromkeys(
        ("yes", "true", "ja", "wahr", "oui", "vrai", "sí", "verdadero", "waar", "1"), 1
    ),
    **dict.fromkeys(
        ("no", "false", "nein", "falsch", "non", "faux", "falso", "nee", "onwaar", "0"), 0
    ),
}
_LETTERS = {"y": 1, "n": 0, "t": 1, "f": 0}
_FREE_TEXT = re.compile(r"note|comment|remark|bemerk|observa", re.IGNORECASE)
_GAP = "[ '\u00a0\u202f\u2019]"


def _number_pattern(mark: str) -> str:
    point, group = re.escape(mark), "[.]" if mark == "," else ","
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d{{0,2}}({_GAP}\d{{3}})+)"
    return rf"[-+]?({whole}({point}\d*)?|{point}\d+)([eE][-+]?\d+)?|[-+]?(Inf|inf|Infinity)"


class Undecided(DataError):
    """Two readings fit; another column of the file may yet settle which."""


@dataclass
class Habits:
    """What the file has shown so far, or the user has said: decimal marks, and date orders."""

    separator: str = ","
    decimal: str | None = None
    marks: set[str] = field(default_factory=set)
    orders: set[str] = field(default_factory=set)


class Column:
    """Works on the distinct cells where there are few, which makes long files quick."""

    def __init__(self, cells: pd.Series, habits: Habits) -> None:
        self.name, self.index, self.habits = cells.name, cells.index, habits
        if cells.iloc[:: max(1, len(cells) // 2000)].nunique() < 1200:
            codes, found = pd.factorize(cells)
            values = pd.Series(found, dtype="str")
        else:
            codes, values = np.arange(len(cells)), cells.reset_index(drop=True).fillna("")
        values = values.str.strip()
        odd = ~values.str.isascii() | values.str.startswith("'") | values.str.startswith("=")
        if odd.any():
            values = values.mask(odd, values[odd].map(_unwrapped))
        present = ~values.isin(MISSING).to_numpy()
        self.values = values if present.all() else values[present].reset_index(drop=True)
        # For each row, its place among the values, or -1.
        self.codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]

    def _matches(self, pattern: str) -> Array:
        return self.values.str.fullmatch(f"(?:{pattern})").to_numpy(bool)

    def _share(self, chosen: Array) -> float:
        return float(chosen[self.codes[self.codes >= 0]].mean()) if chosen.any() else 0.0

    def _refuse(
        self, bad: Array, problem: str, remedy: str, kind: type[DataError] = DataError
    ) -> None:
        if bad.any():
            rows = np.append(bad, False)[self.codes]
            example = self.values.iloc[self.codes[rows][0]][:40]
            where = columns.rows(self.index, rows)
            raise kind(f"Column {self.name!r} {problem}: {example!r}, in {where}. {remedy}")

    def _declare(self, kind: str) -> str:
        return f'types={{"{self.name}": "{kind}"}}'

    def _spread(self, values: Array) -> Array:
        if (self.codes >= 0).all():
            return values[self.codes]
        blank = np.datetime64("NaT") if values.dtype.kind == "M" else np.nan
        return np.append(values, blank)[self.codes]

    def read(self, kind: str | None) -> Any:
        if kind in ("text", "category"):
            text = self.values.array.take(self.codes, allow_fill=True)
            return text if kind == "text" else pd.Categorical.from_codes(*columns.factorize(text))
        if not len(self.values):
            return np.full(len(self.codes), np.nan)
        if kind in ("date", "dmy", "mdy"):
            return self._dates(kind)
        if kind is not None:
            return self._numbers(True) if kind == "number" else self._events(True)
        if self._is_history():
            return self.read("text")
        for attempt in (self._numbers, self._events, self._dates):
            if (found := attempt(None)) is not None:  # type: ignore[operator]
                return found
        self._check_levels()
        return self.read("text")

    def _is_history(self) -> bool:
        if str(self.name).casefold() not in ("ch", "history"):
            return False
        mangled = self._matches(r"1([.,]\d*)?[eE]\+?\d+|[01]+[.,]0")
        whole, lengths = self._matches(r"[01.]+"), self.values.str.len().to_numpy()
        if not (mangled | whole).all() or lengths.max() < 2:
            return False
        remedy = "Format the column as Text, and enter or import the histories again."
        self._refuse(
            mangled & ~whole, "has histories that a spreadsheet turned into numbers", remedy
        )
        self._refuse(
            lengths < lengths.max(),
            "has histories that are too short, as when a spreadsheet takes them for numbers and drops their leading zeros",
            remedy,
        )
        return True

    def _cast(self, values: pd.Series) -> Array:
        import pyarrow as pa

        text = pa.array(values.array)
        try:
            return self._spread(np.asarray(text.cast(pa.int64())))
        except pa.ArrowInvalid:
            return self._spread(np.asarray(text.cast(pa.float64())))

    def _numbers(self, declared: bool | None) -> Array | None:
        # The usual case: plain numbers, of which at least one shows that the point is decimal.
        plain = self._matches(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?")
        if plain.all() and self.habits.decimal != ",":
            pointed = self.values.iloc[:500].str.fullmatch(r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))").any()
            if pointed or not self.values.str.contains(".", regex=False).any():
                self.habits.marks |= {"."} if pointed else set()
                return self._cast(self.values)
        if (
            self._share(plain) < 0.5
            and not declared
            and self._share(self.values.str.contains(r"^[^A-Za-z]*\d|^[-+]?[Ii]nf").to_numpy())
            < 0.5
        ):
            return None
        original = self.values
        self.values = original.str.replace("\u2212", "-")
        try:
            return self._any_numbers(bool(declared))
        finally:
            self.values = original

    def _any_numbers(self, declared: bool) -> Array | None:
        fits = {mark: self._matches(_number_pattern(mark)) for mark in ".,"}
        words, marked = ~(fits["."] | fits[","]), self.values.str.contains("[.,]").to_numpy()
        if (
            not declared
            and not (marked & ~words).any()
            and self._matches(r"0\d+|\d+[eE]\d+|\d{16,}").any()
        ):
            return None
        measured = (marked & ~words).sum() >= 5 and self._share(words) < 0.3
        if words.any() and not (declared or measured or self._share(words) < STRAY):
            self._refuse(
                self._matches(r"#[A-Z/0]+[!?]|#{3,}"),
                "has a spreadsheet's error",
                "Mend its formula.",
            )
            return None
        self._refuse(
            words,
            "is numeric except for a stray word",
            f"Correct it or leave it empty; for a factor or an id, pass {self._declare('category')}.",
        )
        mark = self._decimal_mark(fits, marked)
        digits = self.values.str.replace(
            f"{_GAP}|^[+]|{'[.]' if mark == ',' else ','}", "", regex=True
        )
        return self._cast(digits.str.replace(",", "."))

    def _decimal_mark(self, fits: dict[str, Array], marked: Array) -> str:
        habits, remedy = self.habits, 'Write them alike, or pass decimal="." or decimal=",".'
        if habits.decimal is not None:
            self._refuse(
                ~fits[habits.decimal], f"does not use the decimal mark {habits.decimal!r}", remedy
            )
            return habits.decimal
        either, possible = (
            fits["."] & fits[","] & marked,
            [mark for mark in fits if fits[mark].all()],
        )
        if not possible:
            self._refuse(
                ~fits[max(fits, key=lambda mark: self._share(fits[mark]))],
                "mixes decimal points and commas",
                remedy,
            )
        commas = either & self.values.str.contains(",").to_numpy()
        points, problem = either & ~commas, "has a number that could be a decimal or thousands"
        if len(possible) == 1:
            # 1,234 among plain decimal points may as well be a slip as a thousand.
            grouped = self._matches(r".*\d[.,]\d{3}[.,].*").any()
            self._refuse((commas if possible == ["."] else points) & ~grouped, problem, remedy)
            habits.marks.add(possible[0])
            return possible[0]
        if commas.any():
            self._refuse(
                either & (points.any() or habits.marks != {","}), problem, remedy, Undecided
            )
            return ","
        doubtful = "," in habits.marks or (
            habits.separator == ";" and not habits.marks and not marked.all()
        )
        self._refuse(points & doubtful, problem, remedy, Undecided)
        return "."

    def _events(self, declared: bool | None) -> Array | None:
        if len(self.values) > 200 and not declared:
            return None
        words = self.values.str.lower()
        # A column of F alone is more likely females than falsehoods.
        pairs = {
            letter
            for pair in ("yn", "tf")
            if set(pair) <= set(words) or declared
            for letter in pair
        }
        found = words.map(_EVENTS | {letter: _LETTERS[letter] for letter in pairs}).to_numpy(
            float, na_value=np.nan
        )
        strange = np.isnan(found)
        if not declared and (
            self._share(strange) >= STRAY or words[~strange].isin(["0", "1"]).all()
        ):
            return None
        self._refuse(
            strange,
            "is yes or no except for a stray word",
            f"Correct it; for a factor, pass {self._declare('category')}.",
        )
        return self._spread(found.astype(np.int64))

    def _dates(self, declared: str | None) -> Array | None:
        if (
            not declared
            and self.values.iloc[:200].str.contains(re.sub(r"\((?!\?)", "(?:", dates.MAYBE)).mean()
            < 0.5
        ):
            return None
        read = dates.readings(self.values, bool(declared))
        failures = {order: self._share(np.isnat(found)) for order, found in read.items()}
        neither = np.isnat(read["dmy"]) & np.isnat(read["mdy"])
        if not declared and self._share(neither) > 0.3:
            return None
        self._refuse(
            neither,
            "has a date that cannot be read",
            f"Write it as 2024-03-31; if these are not dates, pass {self._declare('text')}.",
        )
        order = declared if declared in read else min(failures, key=lambda name: failures[name])
        self._refuse(
            np.isnat(read[order]),
            "mixes day-first and month-first dates",
            "Write them all as 2024-03-31.",
        )
        differ = read["dmy"] != read["mdy"]
        if declared in read or max(failures.values()) > 0:
            self.habits.orders |= {order} if differ.any() else set()
        elif len(self.habits.orders) == 1:
            (order,) = self.habits.orders
        else:
            remedy = f'Pass {self._declare("dmy")}, or "mdy".'
            self._refuse(
                differ, "has dates that could be day-first or month-first", remedy, Undecided
            )
        return self._spread(read[order])

    def _check_levels(self) -> None:
        if len(self.values) > 5000 or _FREE_TEXT.search(str(self.name)):
            return
        codes, levels = pd.factorize(self.values)
        if len(levels) <= max(50, len(self.codes) // 2):
            rows = np.append(codes, -1)[self.codes]
            columns.refuse_case_twins(str(self.name), levels.tolist(), rows, self.index)


def _unwrapped(cell: str) -> str:
    """Without the marks that keep a cell text in a spreadsheet, and with plain digits."""
    cell = re.sub(
        r"""^="([^"]*)"$|^'(?=[=+@-]|0[0-9.]+$)""", lambda match: match[1] or "", grids.clean(cell)
    )
    return unicodedata.normalize("NFKC", cell) if re.fullmatch(r"[\d．，－+.,-]+", cell) else cell


def typed(table: pd.DataFrame, types: dict[str, str], habits: Habits) -> pd.DataFrame:
    """Every column converted. Those that others may settle are read again at the end."""
    found, later = {}, []
    for name in table.columns:
        column = Column(table[name], habits)
        try:
            before = set(habits.marks)
            found[name] = column.read(types.get(name))
            if (
                habits.separator != ","
                and not before
                and not habits.marks
                and found[name].dtype.kind == "f"
            ):
                later.append(column)
        except Undecided:
            found[name] = None
            later.append(column)
    for column in later:
        found[column.name] = column.read(types.get(column.name))
    return pd.DataFrame(found, index=table.index, copy=False)
