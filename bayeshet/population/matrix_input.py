"""Reading matrices from arrays, tables and DataArrays, and giving results their labels back."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import ModelError, listing


@dataclass(frozen=True)
class Labels:
    """The stages' names, if any, and for a DataArray a template of its leading dimensions."""

    stages: tuple[Any, ...] | None = None
    template: Any = None

    def stage(self, index: int) -> str:
        return f"stage {index}" if self.stages is None else f"stage {self.stages[index]!r}"

    def matrix(self, at: Sequence[int]) -> str:
        """Which matrix of a stack, as words to follow a clause; nothing if there is only one."""
        if not len(at):
            return ""
        if self.template is None:
            return f" in matrix {[int(i) for i in at]}"
        pairs = zip(self.template.dims, at, strict=True)
        return " at " + ", ".join(f"{d}={self.template[d].values[i]}" for d, i in pairs)

    def wrap(self, values: np.ndarray, name: str, axes: int = 0) -> Any:
        """A result whose last `axes` axes run over stages, labelled as the input was."""
        values = np.array(values)
        if values.ndim == 0:
            return float(values)
        if self.template is not None:
            import xarray as xr

            dims = ((), ("stage",), ("to", "from"))[axes]
            coords = dict(self.template.coords)
            coords.update({dim: list(self.stages) for dim in dims} if self.stages else {})
            return xr.DataArray(values, coords, (*self.template.dims, *dims), name)
        if self.stages is None or values.ndim > axes:
            return values
        if axes == 1:
            return pd.Series(values, pd.Index(self.stages, name="stage"), name=name)
        return pd.DataFrame(values, *(pd.Index(self.stages, name=n) for n in ("to", "from")))


def _names(index: pd.Index | None) -> tuple[Any, ...] | None:
    return None if index is None or list(index) == list(range(len(index))) else tuple(index)


def _parts(given: Any, name: str) -> tuple[Any, Any, Any, Any]:
    """The entries, the names of the rows and of the columns, and a DataArray's template."""
    if isinstance(given, pd.DataFrame):
        if given.shape[1] == len(given) + 1:
            first = given.iloc[:, 0]
            if not pd.api.types.is_float_dtype(first):
                given = given.iloc[:, 1:].set_axis(list(first))
        return given, _names(given.index), _names(given.columns), None
    # Nobody can hold a DataArray without having imported xarray.
    xr = sys.modules.get("xarray")
    if xr is None or not isinstance(given, xr.DataArray) or given.ndim < 2:
        return given, None, None, None
    if {"to", "from"} <= set(given.dims):
        given = given.transpose(..., "to", "from")
    last = given.dims[-2:]
    if taken := {"stage", "to", "from"} & set(given.dims[:-2]):
        raise ModelError(
            f"{name} has a leading dimension {listing(taken)}. Rename it, or transpose so that "
            "the stages are the last two dimensions."
        )
    rows, columns = (_names(given.indexes.get(dim)) for dim in last)
    template = given.isel(dict.fromkeys(last, 0), drop=True) if given.size else None
    return given, rows, columns, template


def read(given: Any, name: str, stages: Sequence[Any] | None) -> tuple[np.ndarray, Labels]:
    """A checked copy of shape [..., n, n], and its labels."""
    entries, rows, columns, template = _parts(given, name)
    try:
        if np.iscomplexobj(entries):
            raise TypeError("it holds complex numbers")
        values = np.array(entries, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must be a square table of numbers ({error}). Stage names may stand in a "
            "DataFrame's index or first column."
        ) from None
    if values.ndim < 2 or values.shape[-1] != values.shape[-2] or not values.size:
        raise ModelError(
            f"{name} has shape {values.shape}. Give a square matrix, or a stack [..., n, n]."
        )
    if rows and columns:
        down, across = ([str(n).strip().casefold() for n in part] for part in (rows, columns))
        if len(set(down)) < len(down):
            down, across = [str(n) for n in rows], [str(n) for n in columns]
        if down != across and sorted(down) == sorted(across):
            values = values[..., [across.index(n) for n in down]]
    names = (rows or columns) if stages is None else tuple(stages)
    if names is not None and not len(names) == len(set(names)) == values.shape[-1]:
        raise ModelError(
            f"{name} has {values.shape[-1]} stages, named {listing(names) or 'nothing'}. "
            "Give each stage one name of its own."
        )
    own = rows or columns
    if stages is not None and own and set(own) == set(stages):
        # The same names in another order choose the order; they do not relabel.
        order = [own.index(stage) for stage in stages]
        values = values[..., order, :][..., order]
    labels = Labels(names, template)
    for bad, what in ((~np.isfinite(values), "missing or infinite"), (values < 0, "negative")):
        if bad.any():
            *at, row, column = spot = np.argwhere(bad)[0]
            raise ModelError(
                f"{name} has a {what} entry, {values[tuple(spot)]:g}, from {labels.stage(column)} "
                f"to {labels.stage(row)}{labels.matrix(at)}. Rates are numbers of at least 0: "
                "write 0 where there is no flow."
            )
    return values, labels


def read_pair(
    transitions: Any, fecundity: Any, stages: Sequence[Any] | None
) -> tuple[np.ndarray, np.ndarray, Labels]:
    """Transitions and fecundity, brought to one shape."""
    xr = sys.modules.get("xarray")
    pair = (transitions, fecundity)
    if xr is not None and all(isinstance(part, xr.DataArray) and part.ndim > 1 for part in pair):
        named = [
            p.transpose(..., "to", "from") if {"to", "from"} <= set(p.dims) else p for p in pair
        ]
        last = named[0].dims[-2:]
        try:
            if set(named[1].dims[-2:]) != set(last):
                raise ValueError(f"the stages run along {last} and {named[1].dims[-2:]}")
            both = xr.broadcast(*xr.align(*named, join="exact"))
        except ValueError as error:
            raise ModelError(
                f"transitions and fecundity differ in their labels ({error}). Make them the same."
            ) from None
        transitions, fecundity = (part.transpose(..., *last) for part in both)
    moves, first = read(transitions, "transitions", stages)
    births, second = read(fecundity, "fecundity", stages)
    one, two = (
        rows or across for _, rows, across, _ in (_parts(transitions, ""), _parts(fecundity, ""))
    )
    # `stages` reorders a table with just those names, and leaves any other as it is.
    named_by = [bool(own) and set(own) == set(stages or ()) for own in (one, two)]
    moved = any(
        by and own != tuple(stages or ()) for by, own in zip(named_by, (one, two), strict=True)
    )
    if not all(named_by) and (moved or (one and two and one != two)):
        raise ModelError(
            f"transitions has the stages {listing(one or ['unnamed'])}, and fecundity has "
            f"{listing(two or ['unnamed'])}. Give the same stages in the same order."
        )
    template = second.template if first.template is None else first.template
    shapes = moves.shape, births.shape
    try:
        moves, births = np.broadcast_arrays(moves, births)
        fits = shapes[0][-1] == shapes[1][-1]
    except ValueError:
        fits = False
    if not fits or (template is not None and template.shape != moves.shape[:-2]):
        raise ModelError(
            f"transitions has shape {shapes[0]} and fecundity {shapes[1]}. Give both one shape."
        )
    return moves, births, Labels(first.stages or second.stages, template)
