"""Who descends from whom, and the covariance that relatives share.

The relationship matrix is A = 2 x kinship = T D T', where T is the inverse of I - P, P averages
an animal's parents, and D holds the Mendelian variances. Only P and D are ever stored.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy  # Its `sparse` loads on first use, which keeps start-up light.

from bayeshet.errors import DataError, choose, listing, unknown
from bayeshet.kernels import pedigree as passes
from bayeshet.kernels.jit import Array

_UNKNOWN = ("0", "0.0", "", "NA")
_STAND_IN = re.compile(
    r"unk(nown)?\.?|n/?a|nan|none|null|missing|unb(anded)?|unringed|[ux]|\W+|0+|-1|-9+|9{3,}", re.I
)


def _texts(values: Any) -> Array:
    """Ids as text, with 4, 4.0 and "4" alike; every spelling of unknown becomes "0"."""
    codes, found = pd.factorize(pd.Series(values))
    texts = [
        str(int(v)) if isinstance(v, float | np.floating) and v.is_integer() else str(v).strip()
        for v in found.tolist()
    ]
    return np.array([*("0" if text in _UNKNOWN else text for text in texts), "0"], object)[codes]


def _read(table: Any, names: Sequence[str]) -> list[Array]:
    """The id, father and mother columns as text, checked."""
    if isinstance(table, dict):
        table = pd.DataFrame(table)
    if not isinstance(table, pd.DataFrame):
        raise DataError(
            f"A pedigree needs a table, not {type(table).__name__}. Read a file with read_table()."
        )
    for name in names:
        if not isinstance(name, str) or name not in table.columns:
            raise DataError(unknown("column", name, table.columns))
        if (table.columns == name).sum() > 1:
            raise DataError(f"Column {name} appears twice. Rename one.")
    if len(set(names)) < 3:
        raise DataError("id, father and mother must name three different columns.")
    if len(table) == 0:
        raise DataError("The pedigree has no rows.")
    own, fathers, mothers = (_texts(table[name]) for name in names)
    if (blank := own == "0").any():
        raise DataError(
            f"Column {names[0]!r} is 0, empty or NA, which mean unknown, in "
            f"{'line' if table.index.name == 'line' else 'row'} {listing(table.index[blank])}. "
            "Give every animal an id."
        )
    if (twice := pd.Index(own, dtype=object).duplicated()).any():
        raise DataError(
            f"The pedigree has more than one row for {listing(pd.unique(own[twice]))}. "
            "Keep one row per animal."
        )
    named = (set(fathers) | set(mothers)) - set(own) - {"0"}
    named -= {name for name in named if name.isdigit() and str(int(name) - 1) in named}
    if stand_ins := sorted(filter(_STAND_IN.fullmatch, named)):
        raise DataError(
            f"The parent {listing(map(repr, stand_ins))} would count as one real animal. Write 0 "
            "or NA for an unknown parent; if it is an id, give it a row of its own."
        )
    if both := sorted(set(fathers) & set(mothers) - {"0"}):
        raise DataError(
            f"The pedigree has {listing(both)} as both a father and a mother. "
            "Check for swapped columns or a reused id."
        )
    return [own, fathers, mothers]


def _renumber(parents: Array, kept: Array) -> Array:
    """The parents of the kept animals, as positions among them."""
    position = np.full(len(parents) + 1, -1)
    position[kept] = np.arange(len(kept))
    return position[parents[kept]]


def _parent_means(father: Array, mother: Array) -> Any:
    """P: a half at each known parent."""
    n, parents = len(father), np.concatenate([father, mother])
    known = np.flatnonzero(parents >= 0)
    return scipy.sparse.csr_array(
        (np.full(len(known), 0.5), (known % n, parents[known])), shape=(n, n)
    )


def _inverse(father: Array, mother: Array, variance: Array) -> Any:
    own = scipy.sparse.eye_array(len(father)) - _parent_means(father, mother)
    return scipy.sparse.csc_array(own.T @ scipy.sparse.diags_array(1 / variance) @ own)


class Pedigree:
    """Animals and their parents, for effects with covariance SD**2 * 2 * kinship.

    Parameters
    ----------
    table
        A row per animal, in any order. A parent needs no row of its own.
    id, father, mother
        Column names. Ids compare as text; a parent of 0, NA or empty is unknown.
    absent
        What a model does with an animal that is in its data but not here: ``"error"``, or
        ``"founder"`` to treat it as related to nobody.

    Attributes
    ----------
    ids
        Every animal as text, parents before their offspring.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        id: str = "id",
        father: str = "father",
        mother: str = "mother",
        *,
        absent: str = "error",
    ) -> None:
        choose("value of absent", absent, ("error", "founder"))
        texts = _read(table, (id, father, mother))
        self._table = pd.DataFrame(dict(zip((id, father, mother), texts, strict=True)))
        self._absent = absent
        # With "0" first, an unknown parent gets position -1.
        codes, names = pd.factorize(np.concatenate([np.array(["0"], object), *texts]))
        names, parents = names[1:], np.full((2, len(names) - 1), -1)
        parents[:, : len(texts[0])] = codes[1:].reshape(3, -1)[1:] - 1
        depth, loop = passes.depths(parents[0], parents[1])
        if len(loop):
            raise DataError(
                f"The pedigree has a loop: {names[loop[0]]} is its own ancestor (from offspring "
                f"to parent: {listing(names[np.append(loop, loop[0])], 12)}). "
                "Correct one of those parents."
            )
        order = np.lexsort((parents[1], parents[0], depth))
        self.ids: list[str] = names[order].tolist()
        self._index, self._depth = pd.Index(names[order], dtype=object), depth[order]
        self._father, self._mother = (_renumber(side, order) for side in parents)
        self._inbred, self._variance = passes.inbreeding(self._father, self._mother, self._depth)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return (
            f"Pedigree of {len(self):,} animals in {self._depth[-1] + 1} generations "
            f"({(self._depth == 0).sum():,} founders, {(self._inbred > 0).sum():,} inbred)"
        )

    def kinship(self, a: Any, b: Any) -> Any:
        """The chance that a gene drawn from `a` and one from `b` are identical by descent.

        Two ids give a number. Arrays of ids are paired as NumPy broadcasts them.
        """
        sides = []
        for given in (np.asarray(a, dtype=object), np.asarray(b, dtype=object)):
            at = self._index.get_indexer(_texts(given.ravel()))
            if (at < 0).any():
                lost = listing(dict.fromkeys(given.ravel()[at < 0]))
                raise DataError(f"The pedigree lacks {lost}. Its animals are in .ids.")
            sides.append(at.reshape(given.shape))
        try:
            shape = np.broadcast_shapes(sides[0].shape, sides[1].shape)
        except ValueError:
            raise DataError(
                f"Cannot pair {sides[0].size} ids with {sides[1].size}. Give as many of each, "
                "or a single id on one side."
            ) from None
        pairs = [np.broadcast_to(side, shape).flatten() for side in sides]
        found = passes.kinships(*pairs, self._father, self._mother, self._depth, self._variance)
        return found.reshape(shape) if shape else float(found[0])

    def inbreeding(self) -> pd.Series:
        """Each animal's inbreeding coefficient, which is the kinship of its parents."""
        return pd.Series(self._inbred.copy(), pd.Index(self.ids, name="id"), name="inbreeding")

    def inverse_relationship(self) -> Any:
        """The inverse of 2 x kinship, as a SciPy sparse array in the order of `ids`."""
        return _inverse(self._father, self._mother, self._variance)

    def _find(self, levels: Sequence[str], column: str) -> Array:
        """Positions; -1 for an animal that counts as a founder because it is absent."""
        at = self._index.get_indexer(_texts(levels))
        if self._absent == "error" and (at < 0).any():
            raise DataError(
                f"Column {column!r} has animals that the pedigree lacks: "
                f"{listing(np.array(levels)[at < 0])}. Add their rows, or build "
                'the Pedigree with absent="founder" to treat them as unrelated.'
            )
        return at

    def _for(self, levels: list[str], column: str) -> tuple["Kinship", Array]:
        """These animals and their ancestors, and the position of each level among them."""
        at = self._find(levels, column)
        chosen, added = np.zeros(len(self), bool), np.flatnonzero(at < 0)
        chosen[at[at >= 0]] = True
        kept = np.flatnonzero(passes.with_ancestors(chosen, self._father, self._mother))
        members = np.searchsorted(kept, at)
        members[added] = len(kept) + np.arange(len(added))
        none = np.full(len(added), -1)
        kinship = Kinship(
            self._index[kept].tolist() + [levels[k] for k in added],
            np.append(_renumber(self._father, kept), none),
            np.append(_renumber(self._mother, kept), none),
            np.append(np.sqrt(self._variance[kept]), np.ones(len(added))),
            self,
            kept,
        )
        return kinship, members


@dataclass(eq=False, repr=False)
class Kinship:
    """The part of a pedigree that a model needs, parents before offspring.

    An effect is its parents' mean plus `spread` times an independent Mendelian term. The first
    members are the animals at `kept` in `pedigree`; any others are absent from it.
    """

    ids: list[str]
    father: Array
    mother: Array
    spread: Array
    pedigree: Pedigree
    kept: Array

    @property
    def log_det(self) -> float:
        """Of the relationship matrix."""
        return 2 * float(np.log(self.spread).sum())

    def precision(self) -> Any:
        """The sparse inverse of the relationship matrix."""
        return _inverse(self.father, self.mother, self.spread**2)

    def inherit(self, terms: Array) -> Array:
        """Effects from Mendelian terms, both [..., member]."""
        flat = np.ascontiguousarray(terms, dtype=float).reshape(-1, len(self.ids))
        return passes.inherit(flat, self.father, self.mother, self.spread).reshape(terms.shape)

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in the effects as a gradient in the terms."""
        flat = np.ascontiguousarray(gradient, dtype=float)
        return passes.pull_back(flat, self.father, self.mother, self.spread)

    def terms(self, effects: Array) -> Array:
        """The inverse of `inherit`."""
        parents = sum(np.where(p >= 0, effects[..., p], 0.0) for p in (self.father, self.mother))
        return (effects - 0.5 * parents) / self.spread

    def generations(self) -> list[Array]:
        """Founders first; everyone's parents are in earlier entries."""
        depth = passes.depths(self.father, self.mother)[0]
        return np.split(np.argsort(depth, kind="stable"), np.bincount(depth).cumsum()[:-1])

    def expected(self, levels: list[str], column: str) -> tuple[Any, Array]:
        """Any animal's expected effect as weights on the members', and the share of SD**2 left.

        Members include all their ancestors, so the Mendelian terms of the rest are independent
        of them: trace each animal's genes back until they reach a member.
        """
        full, at = self.pedigree, self.pedigree._find(levels, column)
        outside, rows = np.ones(len(full)), np.flatnonzero(at >= 0)
        outside[self.kept] = 0
        back = scipy.sparse.diags_array(outside) @ _parent_means(full._father, full._mother)
        genes = step = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, at[rows])), shape=(len(at), len(full))
        )
        while step.count_nonzero():
            step = step @ back
            genes = genes + step
        share = genes.power(2) @ (outside * full._variance)
        added = pd.Index(self.ids[len(self.kept) :], dtype=object)
        place = added.get_indexer(pd.Index(levels, dtype=object))
        rows = np.flatnonzero(place >= 0)
        own = scipy.sparse.csr_array(
            (np.ones(len(rows)), (rows, place[rows])), shape=(len(at), len(added))
        )
        share[(at < 0) & (place < 0)] = 1.0
        return scipy.sparse.hstack([genes[:, self.kept], own], format="csr"), share
