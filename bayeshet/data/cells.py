"""Deciding what a column of text holds. Where two readings differ, it asks rather than guesses."""

import contextlib
import functools
import os
import re
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, dates, grids
from bayeshet.data.columns import Array
from bayeshet.errors import DataError, DataWarning, warn

TYPES = ("number", "text", "category", "event", "date", "dmy", "mdy")
MISSING = ("", "NA", "N/A", "n/a", "#N/A", ".", "NaN", "nan", "NULL", "<NA>", "#NV", "#N/D", "#N/B")
# Words under this share of a column of numbers or dates are mistakes, not levels.
STRAY = 0.05
_EVENTS = {
    **dict.fromkeys(
        ("yes", "true", "ja", "wahr", "oui", "vrai", "sí", "verdadero", "waar", "1", "1.0"), 1
    ),
    **dict.fromkeys(
        ("no", "false", "nein", "falsch", "non", "faux", "falso", "nee", "onwaar", "0", "0.0"), 0
    ),
}
_HISTORIES = ("ch", "history")
_FREE_TEXT = re.compile(r"note|comment|remark|bemerk|observa", re.IGNORECASE)
_ID_NAME = re.compile(
    r"(?i:^(ring|band|tag|chick|nest(box)?|bird|animal|individual|father|mother|sire|dam)$"
    r"|(^|[\W_])id$)|[a-z]I[Dd]$"
)
_DATE_NAME = re.compile(r"date|datum|fecha", re.IGNORECASE)
# A number whose point cannot be a thousands mark.
_POINTED = r"-?(0\.\d+|\d+\.(\d\d?|\d{4,}))"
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
        self.name, self.index, self.habits = str(cells.name), cells.index, habits
        self.mostly_distinct = cells.iloc[:10_000].nunique() >= 8000
        if not self.mostly_distinct:
            codes, given = _distinct(cells)
        else:
            codes, given = np.arange(len(cells)), cells.reset_index(drop=True).fillna("")
        values = given.str.strip()
        odd = ~values.str.isascii() | values.str.startswith("'") | values.str.startswith("=")
        if odd.any():
            values = values.mask(odd, values[odd].map(_unwrapped)).astype("str")
        present = ~values.isin(MISSING).to_numpy()
        self._full, self._text = bool(present.all()), None
        if self._full:
            self.values, self.codes = values, codes
            # Cells that needed no tidying are their own text.
            self._text = cells.array if not self.mostly_distinct and values.equals(given) else None
            return
        self.values = values[present].reset_index(drop=True)
        # For each row, its place among the values, or -1.
        self.codes = np.append(np.where(present, present.cumsum() - 1, -1), -1)[codes]

    def _matches(self, pattern: str) -> Array:
        return self.values.str.fullmatch(f"(?:{pattern})").to_numpy(bool)

    def _share(self, chosen: Array) -> float:
        return float(self._counts[chosen].sum() / self._counts.sum()) if chosen.any() else 0.0

    @functools.cached_property
    def _counts(self) -> Array:
        return np.bincount(self.codes + 1, minlength=len(self.values) + 1)[1:]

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
        if self._full:
            return values.take(self.codes)
        blank = np.datetime64("NaT") if values.dtype.kind == "M" else np.nan
        return np.append(values, blank)[self.codes]

    def read(self, kind: str | None) -> Any:
        if kind in ("text", "category"):
            text = self.values.array
            if self._text is not None:
                text = self._text
            elif not self.mostly_distinct or len(text) < len(self.codes):
                text = text.take(self.codes, allow_fill=True)
            return text if kind == "text" else pd.Categorical.from_codes(*columns.factorize(text))
        if not len(self.values):
            return np.full(len(self.codes), np.nan)
        if kind in ("date", "dmy", "mdy"):
            return self._dates(True, kind)
        if kind is not None:
            return self._numbers(True) if kind == "number" else self._events(True)
        if self._is_history() or self._is_dotted_id():
            return self.read("text")
        if _DATE_NAME.search(self.name) and self._matches(r"[2-5]\d{4}").all():
            warn(
                f"Column {self.name!r} was read as numbers, but looks like a spreadsheet's day "
                f'counts. Pass {self._declare("date")}, or "number".',
                DataWarning,
            )
        for attempt in (self._numbers, self._events, self._dates):
            if (found := attempt(False)) is not None:
                return found
        self._check_levels()
        return self.read("text")

    def _is_history(self) -> bool:
        if self.name.casefold() not in _HISTORIES:
            return False
        mangled = self._matches(rf"1([.,]\d*)?[eE]\+?\d+|[01]+,0|[01]+((,|{_GAP})[01]{{3}})+")
        whole, lengths = self._matches(r"[01.]+"), self.values.str.len().to_numpy()
        if not (mangled | whole).all() or lengths.max() < 2:
            return False
        # A point marks an occasion without sampling, but not when every history ends in ".0".
        mangled = (mangled & ~whole) | self._matches(r"[01]+\.0").all()
        remedy = "Format the column as Text, and enter or import the histories again."
        self._refuse(mangled, "has histories that a spreadsheet turned into numbers", remedy)
        problem = (
            "has histories that are too short, as when a spreadsheet takes them for numbers and "
            "drops their leading zeros"
        )
        self._refuse(lengths < lengths.max(), problem, remedy)
        return True

    def _is_dotted_id(self) -> bool:
        """Chicks 12.1 and 12.10 would be one number; 12.0 is only a whole one written out."""
        if not _ID_NAME.search(self.name) or not self._matches(r"\d+(\.\d+)?").all():
            return False
        return not self._matches(r"\d+(\.0+)?").all()

    def _cast(self, values: pd.Series) -> Array:
        import pyarrow as pa

        text = pa.array(values.array)
        # A cast that fails is slow, so look for fractions first.
        if not values.iloc[:500].str.contains(".", regex=False).any():
            with contextlib.suppress(pa.ArrowInvalid):
                return self._spread(np.asarray(text.cast(pa.int64())))
        return self._spread(np.asarray(text.cast(pa.float64())))

    def _numbers(self, declared: bool) -> Array | None:
        if not declared and self.mostly_distinct:
            sample = self.values.iloc[:: len(self.values) // 1000 + 1]
            if not sample.str.contains(r"^[^A-Za-z]*\d").any():
                return None
        # The usual case: plain numbers, of which at least one shows that the point is decimal.
        plain = self._matches(r"-?(0|[1-9]\d{0,14})(\.\d+)?([eE][-+]\d+)?")
        if plain.all() and self.habits.decimal != ",":
            pointed = self.values.iloc[:500].str.fullmatch(_POINTED).any()
            if pointed:
                self.habits.marks.add(".")
            if pointed or not self.values.str.contains(".", regex=False).any():
                return self._cast(self.values)
        if not declared and self._share(plain) < 0.5:
            begins_as_number = self.values.str.contains(r"^[^A-Za-z]*\d|^[-+]?[Ii]nf").to_numpy()
            if self._share(begins_as_number) < 0.5:
                return None
        original = self.values
        self.values = original.str.replace("\u2212", "-")
        try:
            return self._any_numbers(declared)
        finally:
            self.values = original

    def _any_numbers(self, declared: bool) -> Array | None:
        fits = {mark: self._matches(_number_pattern(mark)) for mark in ".,"}
        words, marked = ~(fits["."] | fits[","]), self.values.str.contains("[.,]").to_numpy()
        fractions = int((marked & ~words).sum())
        if not declared and not fractions and self._matches(r"0\d+|\d+[eE]\d+|\d{16,}").any():
            return None  # Ring numbers and other ids
        if words.any():
            factor = f"for a factor or an id, pass {self._declare('category')}."
            owed = self._matches(r"\(\d[\d.,]*\)|\d[\d.,]*-")
            if (owed == words).all() and not words.all():
                self._refuse(owed, "has an accountant's negative number", f"Write -1; {factor}")
            measured = fractions >= 5 and self._share(words) < 0.3
            if not (declared or measured or self._share(words) < STRAY):
                failed = self._matches(r"#[A-Z/0]+[!?]|#{3,}")
                self._refuse(failed, "has a spreadsheet's error", "Mend its formula.")
                return None
            remedy = f"Correct it or leave it empty; {factor}"
            self._refuse(words, "is numeric except for a stray word", remedy)
        grouping = "[.]" if self._decimal_mark(fits, marked) == "," else ","
        digits = self.values.str.replace(f"{_GAP}|^[+]|{grouping}", "", regex=True)
        return self._cast(digits.str.replace(",", "."))

    def _decimal_mark(self, fits: dict[str, Array], marked: Array) -> str:
        habits, remedy = self.habits, 'Write them alike, or pass decimal="." or decimal=",".'
        if habits.decimal is not None:
            self._refuse(
                ~fits[habits.decimal], f"does not use the decimal mark {habits.decimal!r}", remedy
            )
            return habits.decimal
        either = fits["."] & fits[","] & marked
        possible = [mark for mark in fits if fits[mark].all()]
        if not possible:
            usual = max(fits, key=lambda mark: self._share(fits[mark]))
            self._refuse(~fits[usual], "mixes decimal points and commas", remedy)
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
        # Where semicolons part the cells, 1.234 is often over a thousand.
        doubtful = "," in habits.marks or (habits.separator == ";" and not habits.marks)
        self._refuse(points & doubtful, problem, remedy, Undecided)
        return "."

    def _events(self, declared: bool) -> Array | None:
        if len(self.values) > 200 and not declared:
            return None
        words, known = self.values.str.lower(), dict(_EVENTS)
        # A column of F alone is more likely females than falsehoods.
        for yes, no in (("y", "n"), ("t", "f")):
            if declared or {yes, no} <= set(words):
                known |= {yes: 1, no: 0}
        found = words.map(known).to_numpy(float, na_value=np.nan)
        strange = np.isnan(found)
        only_digits = words[~strange].isin(["0", "1", "0.0", "1.0"]).all()
        if not declared and (only_digits or self._share(strange) >= STRAY):
            return None
        self._refuse(
            strange,
            "is yes or no except for a stray word",
            f"Correct it; for a factor, pass {self._declare('category')}.",
        )
        return self._spread(found.astype(np.int64))

    def _dates(self, declared: bool, order: str = "date") -> Array | None:
        if not declared and self.values.iloc[:200].str.contains(dates.MAYBE).mean() < 0.5:
            return None
        read, ordered = dates.readings(self.values, declared), order != "date"
        failures = {order: self._share(np.isnat(found)) for order, found in read.items()}
        neither = np.isnat(read["dmy"]) & np.isnat(read["mdy"])
        if not declared and self._share(neither) > 0.3:
            return None
        self._refuse(
            neither,
            "has a date that cannot be read",
            f"Write it as 2024-03-31; if these are not dates, pass {self._declare('text')}.",
        )
        if not ordered:
            self._question_dates()
        order = order if ordered else min(failures, key=lambda name: failures[name])
        self._refuse(
            np.isnat(read[order]),
            "mixes day-first and month-first dates",
            "Write them all as 2024-03-31.",
        )
        differ = read["dmy"] != read["mdy"]
        if ordered or max(failures.values()) > 0:
            self.habits.orders |= {order} if differ.any() else set()
        elif len(self.habits.orders) == 1:
            (order,) = self.habits.orders
        else:
            remedy = f'Pass {self._declare("dmy")}, or "mdy"; or "text" if they are ids.'
            self._refuse(
                differ, "has dates that could be day-first or month-first", remedy, Undecided
            )
        return self._spread(read[order])

    def _question_dates(self) -> None:
        """Two ways in which dates that read cleanly may still be wrong."""
        short = self._matches(r"\d\d?[-/.]\d\d?[-/.]\d{2,4}.*")
        if not short.any():
            return
        parts = self.values.str.extract(r"^(\d+)[-/.](\d+)[-/.](\d+)").astype(float).to_numpy()
        remedy = (
            f"Write them all as 2024-03-31, or if the year is last, pass {self._declare('dmy')}."
        )
        stored, typed = parts[:, 0] > 999, parts[short]
        if stored.sum() > 1 and (parts[stored, 2] <= 12).all() and (typed[:, :2].max(1) > 12).all():
            problem = "has dates whose day and month a spreadsheet may have swapped"
            self._refuse(stored & (parts[:, 1] != parts[:, 2]), problem, remedy)
        # Years usually span less than days do.
        if (
            self._matches(r"\d\d-\d\d-\d\d\b.*").all()
            and (typed[:, 2] <= 31).all()
            and (typed[:, 1] <= 12).all()
        ):
            if 3 * np.ptp(typed[:, 0]) < np.ptp(typed[:, 2]):
                self._refuse(short, "has dates that may begin with the year", remedy)

    def _check_levels(self) -> None:
        if len(self.values) <= 5000:
            codes, levels = pd.factorize(self.values)
            check_levels(self.name, levels.tolist(), np.append(codes, -1)[self.codes], self.index)


def check_levels(name: str, levels: list[str], codes: Array, index: pd.Index) -> None:
    """Refuse levels that are one typed in two ways, except in ids and free text."""
    if not _FREE_TEXT.search(name) and len(levels) <= max(50, len(codes) // 2):
        columns.refuse_case_twins(name, levels, codes, index)


def _distinct(cells: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's place among the distinct cells, and those cells."""
    import pyarrow as pa

    coded = pa.chunked_array(pa.array(cells.fillna("").array)).dictionary_encode()
    codes = np.concatenate([chunk.indices for chunk in coded.chunks], dtype=np.intp)
    return codes, pd.Series(coded.chunks[-1].dictionary, dtype="str")


def _unwrapped(cell: str) -> str:
    """Without the marks that keep a cell text in a spreadsheet, and with plain digits."""
    cell = re.sub("[\u00a0\u202f]", " ", grids.clean(cell))
    cell = re.sub(r"""^="([^"]*)"$|^'(?=[=+@-]|0[0-9.]+$)""", lambda match: match[1] or "", cell)
    if re.fullmatch(r"[\d．，－+.,-]+", cell):
        signs = unicodedata.normalize("NFKC", cell)
        return "".join(str(unicodedata.decimal(sign, sign)) for sign in signs)
    return cell


def _measurements(cells: pd.Series, habits: Habits) -> Array | None:
    """A long column of plain decimals, in one pass. None leaves it to `Column`."""
    import pyarrow as pa

    if len(cells) < 10_000 or habits.decimal == "," or str(cells.name).casefold() in _HISTORIES:
        return None
    if _ID_NAME.search(str(cells.name)) or not cells.iloc[:100].str.fullmatch(_POINTED).any():
        return None
    gaps = cells.isin(MISSING).to_numpy()
    values = np.full(len(cells), np.nan)
    try:
        values[~gaps] = pa.array((cells[~gaps] if gaps.any() else cells).array).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    return values


def typed(table: pd.DataFrame, types: dict[str, str], habits: Habits) -> pd.DataFrame:
    """Every column converted. Those that others may settle are read again at the end."""
    found: dict[Any, Any] = {}
    later = []

    def prepared(cells: pd.Series) -> Array | Column:
        plain = None if cells.name in types else _measurements(cells, habits)
        return Column(cells, habits) if plain is None else plain

    # The passes over whole columns are Arrow's, which run side by side.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8) if len(table) > 50_000 else 1) as pool:
        ready = list(pool.map(prepared, [table[name] for name in table.columns]))
    for name, column in zip(table.columns, ready, strict=True):
        if not isinstance(column, Column):
            found[name] = column
            habits.marks.add(".")
            continue
        try:
            found[name] = column.read(types.get(name))
            # A decimal comma further right would put this column's points in doubt.
            if habits.separator != "," and not habits.marks and found[name].dtype.kind == "f":
                later.append(column)
        except Undecided:
            later.append(column)
    for column in later:
        found[column.name] = column.read(types.get(column.name))
    return pd.DataFrame(found, index=table.index, copy=False)
