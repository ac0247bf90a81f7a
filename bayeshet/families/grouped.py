"""Shared by the families with one formula: which grouping is summed out, and which are crossed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.formula import Formula
from bayeshet.effects.heterogeneity import Heterogeneity, Independent
from bayeshet.effects.nodes import Mixing
from bayeshet.errors import ModelError, unknown
from bayeshet.families.predictor import Crossed, crossed_effects, finest
from bayeshet.families.regression import mixing_for
from bayeshet.inference.protocol import Units


@dataclass
class Grouped:
    mixing: Mixing
    units: Units
    crossed: list[Crossed]


def check_pedigrees(pedigrees: Any, formulas: list[Formula]) -> None:
    if pedigrees is None:
        return
    if not isinstance(pedigrees, dict) or not all(hasattr(p, "_for") for p in pedigrees.values()):
        raise ModelError('pedigree maps a grouping to a Pedigree, as in {"id": pedigree}.')
    groupings = [names[0] for f in formulas for names in f.groupings if len(names) == 1]
    for name in pedigrees:
        if name not in groupings:
            raise ModelError(
                f"pedigree= needs a term (1 | {name}). " + unknown("grouping", name, groupings)
            )


def group(
    table: pd.DataFrame,
    formula: Formula,
    rate: str,
    heterogeneity: Heterogeneity | None,
    pedigrees: dict[str, Any] | None,
    sum_out: bool = True,
) -> Grouped:
    """Sum out the finest grouping, or give each row its own effect if asked and there is none."""
    check_pedigrees(pedigrees, [formula])
    summed, ones = finest(table, formula, pedigrees) if sum_out else None, np.ones(len(table))
    if summed is None:
        units = Units("row", ones, np.arange(len(table), dtype=np.int32), ones)
    else:
        codes, labels = columns.grouping(table, summed)
        units = Units(":".join(summed), np.ones(len(labels)), codes, ones, labels)
        heterogeneity = heterogeneity or Independent()
    others = [names for names in formula.groupings if names != summed]
    mixing = mixing_for(heterogeneity, [rate], units.name)
    return Grouped(mixing, units, crossed_effects(table, others, pedigrees))
