"""Dates in their usual spellings."""

import re

import numpy as np
import pandas as pd

_CLOCK = (
    r"(?:[ T](?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)?(?:z| utc)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_SPELLINGS = [
    re.compile(pattern + _CLOCK, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})(?P<gap>[-/.])(?P<month>\d\d?)(?P=gap)(?P<day>\d\d?)",
        r"(?P<year>\d{4})年(?P<month>\d\d?)月(?P<day>\d\d?)日",
        r"(?P<first>\d\d?)(?P<gap>[-/.]) ?(?P<then>\d\d?)(?P=gap) ?(?P<year>\d{4}|\d\d)",
        rf"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?:de )?{_NAME}[-/, ]*(?:de )?{_YEAR}",
        rf"{_NAME}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
    )
]
_COMPACT = re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)")
# English, German, French, Spanish, Italian, Dutch, Portuguese and Scandinavian beginnings.
_MONTHS = (
    "jan ene gen", "feb fév fev", "mar mär maa mrt mrz", "apr avr abr", "may mai mag mei maj",
    "jun juin giu", "jul juil lug", "aug aoû aou ago", "sep set", "oct okt ott out", "nov",
    "dec dez déc dic des",
)  # fmt: skip
_MONTH_OF = {start: number for number, starts in enumerate(_MONTHS, 1) for start in starts.split()}
# A quick test that spares most text the patterns above.
MAYBE = r"^(?:\d{1,4}(?:[-/. 年]|st|nd|rd|th|[A-Za-z]{3})|[^\d ]{3,10}[-/ ]\d).*\d\d"
# Spreadsheets count days from here.
_SERIAL_ZERO = pd.Timestamp(1899, 12, 30)


def _read(text: str, declared: bool) -> tuple[object, object]:
    """The date if day-first, and if month-first; NaT where that is impossible."""
    if declared and re.fullmatch(r"[1-7]\d{4}", text):
        return (_SERIAL_ZERO + pd.Timedelta(days=int(text)),) * 2
    spellings = [*_SPELLINGS, _COMPACT] if declared else _SPELLINGS
    match = next(filter(None, (pattern.fullmatch(text) for pattern in spellings)), None)
    if match is None:
        return pd.NaT, pd.NaT
    parts = match.groupdict()
    year = int(parts["year"])
    if len(parts["year"]) == 2:  # The spreadsheets' rule
        year += 2000 if year < 50 else 1900
    if "first" in parts:
        readings = [(parts["then"], parts["first"]), (parts["first"], parts["then"])]
    else:
        name = parts.get("name", "").casefold()
        month = parts.get("month") or _MONTH_OF.get(name[:4], _MONTH_OF.get(name[:3], 0))
        readings = [(month, parts["day"])] * 2
    hour, half = int(parts.get("hour") or 0), (parts.get("half") or "").casefold()
    if half:
        hour = hour % 12 + 12 * (half == "pm")
    found: list[object] = []
    for month, day in readings:
        try:
            stamp = pd.Timestamp(year, int(month), int(day), hour, int(parts.get("minute") or 0))
            found.append(stamp + pd.Timedelta(seconds=float(parts.get("second") or 0)))
        except ValueError:
            found.append(pd.NaT)
    return found[0], found[1]


def readings(values: pd.Series, declared: bool) -> dict[str, np.ndarray]:
    """The values as dates under each order, "dmy" and "mdy"."""
    if values.str.fullmatch(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?").all():
        found = pd.to_datetime(values, format="ISO8601", errors="coerce").to_numpy("datetime64[us]")
        return {"dmy": found, "mdy": found}
    codes, distinct = pd.factorize(values)
    both = zip(*(_read(text, declared) for text in distinct.tolist()), strict=True)
    return {
        order: pd.DatetimeIndex(list(found)).to_numpy("datetime64[us]")[codes]
        for order, found in zip(("dmy", "mdy"), both, strict=True)
    }
