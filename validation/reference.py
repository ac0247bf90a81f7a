"""Compute our value beside each outside value, and rewrite the tables of docs/validation.md.

    python validation/reference.py --data DIR
    python validation/reference.py --data DIR --cache CACHE wolves toenail

With a cache, named topics are computed afresh and the other tables are left as they are; with none
named, only the topics that the cache lacks are computed. The exit code is 1 if a value disagrees,
other than those that the page explains.
"""

import argparse
import json
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from outside import marked, populations, regressions
from outside.rows import Row, Rows, decimals

import bayeshet as bh
from bayeshet.files import atomic

ROOT = Path(__file__).resolve().parents[1]
PAGE = ROOT / "docs" / "validation.md"
TOPICS: dict[str, Callable[[Path], Rows]] = {
    topic.__name__: topic
    for topic in (
        regressions.penguin_condition,
        regressions.penguin_survival,
        regressions.kittiwake_posterior,
        regressions.kittiwake_inclusion,
        regressions.toenail,
        marked.recapture,
        marked.wolves,
        marked.goodness_of_fit,
        marked.known_fate,
        marked.bootstrap,
        regressions.time_to_event,
        regressions.frailty,
        populations.matrices,
        marked.class_selection,
    )
}
# These count as disagreeing, but do not fail the command: the page gives the reason.
EXPLAINED = {("random, normal effect on phi", "log SD")}


def compute(name: str, data: Path) -> dict[str, Any]:
    """A topic's rows, with the warnings that its fits gave and the CPU seconds they took."""
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bh.BayeshetWarning)
        rows = list(TOPICS[name](data))
    ours = [w for w in caught if issubclass(w.category, bh.BayeshetWarning)]
    said = [f"{w.category.__name__}: {w.message}" for w in ours]
    return {"rows": rows, "warnings": said, "seconds": time.process_time() - start}


def markdown(header: str, lines: list[list[Any]]) -> str:
    columns = header.split("; ")
    every = [columns, ["---"] * len(columns), *lines]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in every)


def table(rows: list[Row]) -> str:
    lines = []
    for before, row in zip([None, *rows], rows, strict=False):
        model = "" if before and before.model == row.model else row.model
        exact = row.tolerance == 0 and row.ours.is_integer()
        ours = f"{row.ours:.{0 if exact else decimals(row.theirs) + 1}f}"
        if row.tolerance is None:
            verdict = ["", "not judged"]
        else:
            verdict = [f"{row.tolerance:.2g}", "yes" if row.agrees else "**no**"]
        lines.append([model, row.quantity, ours, row.theirs, row.source, *verdict])
    return markdown("model; quantity; ours; theirs; source; tolerance; agrees", lines)


def tally(rows: list[Row]) -> list[int]:
    """How many agree, disagree and are not judged."""
    agree, unjudged = sum(r.agrees for r in rows), sum(r.tolerance is None for r in rows)
    return [agree, len(rows) - agree - unjudged, unjudged]


def rewrite(blocks: dict[str, str]) -> None:
    """Replace what stands between ``<!-- name -->`` and ``<!-- end -->`` on the page."""
    text = PAGE.read_text(encoding="utf-8")
    for name, block in blocks.items():
        place = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, flags=re.DOTALL)
        if place is None:
            sys.exit(f"{PAGE} has no place for {name}. Add <!-- {name} --> and <!-- end -->.")
        text = f"{text[: place.start(1)]}\n{block}\n\n{text[place.end(1) :]}"
    with atomic(PAGE) as temporary:
        temporary.write_text(text, encoding="utf-8")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    parser.add_argument("--cache", type=Path, help="a folder that keeps each topic's rows")
    given = parser.parse_args()
    if unknown := [name for name in given.topics if name not in TOPICS]:
        parser.error(f"there is no topic {unknown[0]!r}. Choose from {', '.join(TOPICS)}.")
    if not given.data.is_dir():
        parser.error(f"{given.data} is not a folder. Give --data the files that {PAGE.name} lists.")

    found: dict[str, list[Row]] = {}
    for name in TOPICS:
        kept = given.cache / f"{name}.json" if given.cache else None
        if kept and kept.exists() and name not in given.topics:
            result = json.loads(kept.read_text(encoding="utf-8"))
        elif name in given.topics or not given.topics:
            print(f"{name} ...", end=" ", flush=True)
            result = compute(name, given.data)
            print(f"{result['seconds']:.0f} CPU s", *result["warnings"], sep="\n  ", flush=True)
            if kept:
                with atomic(kept) as temporary:
                    temporary.write_text(json.dumps(result), encoding="utf-8")
        else:
            continue
        found[name] = [Row(*row) for row in result["rows"]]

    blocks = {name: table(rows) for name, rows in found.items()}
    every = [row for rows in found.values() for row in rows]
    total = tally(every)
    if len(found) == len(TOPICS):
        lines = [[f"`{name}`", *tally(rows)] for name, rows in found.items()]
        blocks["summary"] = markdown(
            "topic; agree; disagree; not judged", [*lines, ["all", *total]]
        )
    rewrite(blocks)
    print("{} agree, {} disagree, {} are not judged.".format(*total))
    apart = [row for row in every if row.tolerance is not None and not row.agrees]
    for row in apart:
        explained = " (explained)" * ((row.model, row.quantity) in EXPLAINED)
        print(f"  {row.model}, {row.quantity}: {row.ours:.6g}, not {row.theirs}{explained}")
    return int(any((row.model, row.quantity) not in EXPLAINED for row in apart))


if __name__ == "__main__":
    sys.exit(main())
