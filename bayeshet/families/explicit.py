"""A one-formula model with every grouping explicit, as the sparse Laplace approximation needs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayeshet.data.columns import Array
from bayeshet.errors import ModelError
from bayeshet.families.regression import Regression

PEDIGREE_CAVEAT = (
    "With one effect per animal, Laplace's approximation is biased, usually towards too small a "
    "pedigree SD. Confirm it by MCMC, with sample()."
)


def form(engine: Regression, rows: Callable[..., Any], joint: bool, caveat: str = "") -> Any:
    from bayeshet.inference.penalised import Group, SparseForm

    if engine.mixing.classes:
        raise ModelError("Classes beside so many random effects need MCMC. Use sample().")
    predictor, parameters = engine.predictors[0], engine.parameters
    groups = [Group(e.codes, len(e.levels), e.sd_at, e.where, e.kinship) for e in predictor.crossed]
    if engine.mixing.on:
        groups.append(
            Group(predictor.unit_of_row, len(engine.units.counts), parameters.mixing_at.start, None)
        )
    design = predictor.rows.dense()
    if predictor.design.absorbed:
        design -= predictor.means
    return SparseForm(design, groups, rows, parameters.extras_at, joint, predictor.scale, caveat)


def independent_rows(
    terms: Callable[[Array, Array], tuple[float, Array]], step: float
) -> Callable[..., Any]:
    """Add curvatures to a likelihood's value and gradient; one difference serves every row."""
    from bayeshet.inference.penalised import RowTerms

    def rows(eta: Array, extras: Array) -> RowTerms:
        bend = (terms(eta - step, extras)[1] - terms(eta + step, extras)[1]) / (2 * step)
        return RowTerms(*terms(eta, extras), np.maximum(bend, 0.0))

    return rows
