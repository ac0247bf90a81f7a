"""The statements of a MARK input file: its comments, headings and records."""

import math
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

import numpy as np

from bayeshet import limits
from bayeshet.data.columns import Array
from bayeshet.errors import DataError

_COMMENT = re.compile(r"/\*.*?(?:\*/|\Z)|//[^\n]*", re.DOTALL)
_LABEL = re.compile(r"glabel\s*\(\s*([0-9]{1,6})\s*\)\s*=(.*)", re.IGNORECASE | re.DOTALL)
_HEADING = re.compile(r"(nest ?survival|known ?fate)(?: group ?= ?([0-9]{1,6}))?")
_NUMBER = re.compile(r"[-+]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?")
_RECOVERIES = "is a dead-recovery file, a kind that is not supported. Fit it in MARK or RMark."


class Record(NamedTuple):
    line: int
    words: list[str]
    group: int  # From the heading above it, counted from 0.


@dataclass
class Source:
    """A parsed file. `kind` is "histories", "nestsurvival" or "knownfate"."""

    name: str
    kind: str = "histories"
    records: list[Record] = field(default_factory=list)
    labels: dict[int, str] = field(default_factory=dict)
    # The groups as `write_mark` lists them in its comment.
    listed: list[str] = field(default_factory=list)

    def fail(self, line: int, message: str) -> NoReturn:
        raise DataError(f"{self.name}, line {line}: {message}")

    def refuse(self, bad: Array, message: str) -> None:
        """Raise at the first bad record."""
        if bad.any():
            self.fail(self.records[int(bad.argmax())].line, message)

    def numbers(self, skip: int) -> Array:
        """[record, column] of the words after the first `skip`."""
        usual = Counter(len(record.words) for record in self.records).most_common(1)[0][0]
        for line, words, _ in self.records:
            if len(words) != usual:
                self.fail(
                    line,
                    f"this record has {len(words)} entries, where others have {usual}. Look for "
                    "a missing value or semicolon.",
                )
            for word in words[skip:]:
                if not (_NUMBER.fullmatch(word) and math.isfinite(float(word))):
                    self.fail(
                        line,
                        f"{word[:40]!r} is not a number. Use a decimal point, fill in missing "
                        "values, and put notes between /* and */.",
                    )
        return np.array([record.words[skip:] for record in self.records], dtype=float)

    def histories(self) -> list[str]:
        """The first word of each record, once it is known to be of a kind that we fit."""
        found = [record.words[0] for record in self.records]
        usual = Counter(map(len, found)).most_common(1)[0][0]
        for record, history in zip(self.records, found, strict=True):
            strange = history.strip("01.")
            if strange and len(history) == usual and history.replace(".", "").isalnum():
                self.fail(
                    record.line,
                    f"history {history[:40]!r} has the state {strange[0]!r}, as in a multistate "
                    "file, a kind that is not supported. If it is a slip, write 0, 1 or a dot.",
                )
            if strange:
                self.fail(
                    record.line,
                    f"{history[:40]!r} is not a history of 0, 1 and dots. Put notes between /* "
                    "and */.",
                )
            if len(history) != usual:
                self.fail(
                    record.line,
                    f"this history has {len(history)} characters, where others have {usual}. "
                    "Were leading zeros lost?",
                )
        if usual > 2 * limits.OCCASIONS:
            self.fail(
                self.records[0].line,
                f"histories have over {limits.OCCASIONS} occasions. Check the file.",
            )
        if _are_recoveries(set(found)):
            self.fail(
                self.records[0].line,
                "animals are found dead after the interval of their last release (live-dead "
                f"pairs 01), so this {_RECOVERIES}",
            )
        return found


def _are_recoveries(histories: set[str]) -> bool:
    """Whether all histories are live-dead pairs, with too many 01 to be slips in known fates."""
    dead = late = 0
    resighted = False
    for history in histories:
        live, death = history[0::2], history[1::2].find("1")
        if len(history) % 2:
            return False
        resighted |= live.count("1") > 1
        if death >= 0:
            if "1" not in live or "1" in history[2 * death + 2 :]:
                return False
            dead += 1
            late += live[death] != "1"
    return late >= 8 and late > dead / 2 if resighted else late >= 3 and late >= dead / 2


def _without_comments(source: Source, text: str) -> str:
    def blank(match: re.Match[str]) -> str:
        if match[0].startswith("/*") and not match[0][2:].endswith("*/"):
            source.fail(
                text.count("\n", 0, match.start()) + 1, "a comment is never closed. End it with */."
            )
        if match[0].startswith("/*") and re.search(r"[0-9]\s*;\s*/\*", match[0]):
            source.fail(
                text.count("\n", 0, match.start()) + 1,
                "a comment runs over a record into the next comment. End it with */.",
            )
        return " " + "\n" * match[0].count("\n")  # Line numbers stay true.

    return _COMMENT.sub(blank, text)


def _refuse_table(source: Source, text: str) -> None:
    """RMark's text tables are also called .inp; name their kind before their layout."""
    lines = [
        Record(n, line.split(), 0) for n, line in enumerate(text.split("\n"), 1) if line.strip()
    ]
    if len(lines) > 1 and lines[0].words[0].strip('"') == "ch":
        source.records = lines[1:]
        source.histories()
        source.fail(lines[0].line, "this is a table with a heading. Read it with read_table().")


def parse(name: str, text: str) -> Source:
    """Split a file at its semicolons."""
    source = Source(name)
    if ours := re.match(r"/\* Groups: (.*?)\. Covariates: ", text):
        source.listed = ours[1].split(", ")
    text = _without_comments(source, text)
    *statements, rest = text.split(";")
    if not statements:
        _refuse_table(source, text)
    end, group = 1, 0
    for position, statement in enumerate([*statements, rest]):
        body = statement.lstrip()
        line = end + statement.count("\n", 0, len(statement) - len(body))
        end += statement.count("\n")
        if not (words := body.split()):
            continue
        if position == len(statements):
            source.fail(
                line,
                "this record does not end with a semicolon. Add one to each record, and check "
                "that the file is complete.",
            )
        plain = " ".join(words).lower() if body[0].isalpha() else ""
        if plain.startswith("recovery matrix"):
            source.fail(line, f"this {_RECOVERIES}")
        elif label := _LABEL.fullmatch(body):
            source.labels[int(label[1]) - 1] = " ".join(label[2].split())
        elif heading := _HEADING.fullmatch(plain):
            kind, group = heading[1].replace(" ", ""), int(heading[2] or 1) - 1
            if source.records and kind != source.kind:
                source.fail(
                    line,
                    "records of another format come before this heading. Keep one format to a "
                    "file.",
                )
            if group < 0:
                source.fail(line, "groups are numbered from 1.")
            source.kind = kind
        elif not plain.startswith("proc "):  # Titles and sizes, for Program RELEASE.
            source.records.append(Record(line, words, group))
    if not source.records:
        raise DataError(f"{name} has no records. Each looks like: 01101 1;")
    return source
