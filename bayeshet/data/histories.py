"""Encounter histories as arrays, from a table with the columns `ch` and, optionally, `freq`."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeshet import limits
from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import DataError

NOT_SAMPLED = 2


@dataclass
class Histories:
    """seen is [record, occasion]: 0, 1 or NOT_SAMPLED. `released` is about the last capture."""

    seen: Array
    counts: Array
    released: Array
    first: Array
    last: Array


def frequencies(table: pd.DataFrame) -> Array:
    """The signed count of each record; 1 where there is no `freq` column."""
    if "freq" not in table.columns:
        for name in table.columns:
            if str(name).casefold() in ("freq", "frequency"):
                raise DataError(
                    f"Column {name!r} would be ignored. If it counts animals, call it 'freq'."
                )
        return np.ones(len(table))
    counts = columns.numbers(table["freq"])
    bad = ~np.isfinite(counts) | (counts != np.round(counts))
    columns.refuse(table, bad, "Column 'freq' is not a whole number", "It counts animals.")
    if np.abs(counts).sum() > limits.ANIMALS:
        raise DataError(f"Column 'freq' adds up to over {limits.ANIMALS} animals. Check it.")
    return counts


def digits(table: pd.DataFrame) -> Array:
    """Column `ch` as an array [record, character] of 0, 1 and NOT_SAMPLED."""
    if "ch" not in table.columns:
        raise DataError(
            "The table needs a column 'ch' of histories, such as \"01101\". Use read_mark(), or "
            "capture_histories() for a column per occasion or raw sightings."
        )
    remedy = "Format the column as Text in the spreadsheet, and read it with read_table()."
    column = table["ch"]
    if columns.is_number(column):
        columns.refuse(
            table,
            np.ones(len(table)),
            "Column 'ch' holds numbers, which have lost their leading zeros,",
            remedy,
        )
    codes, found = pd.factorize(column.array)
    columns.refuse(table, codes < 0, "Column 'ch' is empty", "Fill it in.")
    texts = [str(text).strip() for text in np.asarray(found, object)]
    strange = np.array([bool(text.strip("01.")) for text in texts])[codes]
    if strange.any():
        example = texts[codes[strange][0]]
        hint = remedy if "E+" in example.upper() else "Multistate histories are not supported."
        columns.refuse(
            table,
            strange,
            f"Column 'ch' has signs other than 0, 1 and '.', as in {example[:40]!r},",
            hint,
        )
    lengths = np.array([len(text) for text in texts])[codes]
    length = int(lengths.max())
    columns.refuse(
        table,
        lengths != length,
        f"A history in 'ch' is shorter than {length} occasions",
        f"Were leading zeros lost? {remedy}",
    )
    if not 2 <= length <= 2 * limits.OCCASIONS:
        raise DataError(f"Histories in 'ch' need 2 to {limits.OCCASIONS} occasions, not {length}.")
    signs = np.frombuffer("".join(texts).replace(".", "2").encode(), np.uint8) - np.uint8(48)
    return signs.reshape(len(texts), length)[codes]


def read(table: pd.DataFrame) -> Histories:
    seen, counts = digits(table), frequencies(table)
    caught = seen == 1
    never = ~caught.any(axis=1) & (counts != 0)
    columns.refuse(
        table,
        never,
        "A history in 'ch' has no capture",
        "Remove it: the model starts at first capture.",
    )
    last = seen.shape[1] - 1 - caught[:, ::-1].argmax(axis=1)
    return Histories(seen, np.abs(counts), counts >= 0, caught.argmax(axis=1), last)


def look_like_fates(data: Histories) -> bool:
    """Whether so many histories are all valid live-dead pairs that chance is unlikely."""
    if data.seen.shape[1] % 2 or data.seen.shape[1] < 4 or data.counts.sum() < 20:
        return False
    watched, dead = data.seen[:, 0::2] == 1, data.seen[:, 1::2] == 1
    return not ((dead & ~watched) | (watched & (dead.cumsum(axis=1) > dead))).any()
