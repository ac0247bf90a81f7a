"""A projection as a PyMC model, for users who want to extend it."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from bayeshet.population.chance import Array
from bayeshet.population.projection import Flows
from bayeshet.population.rates import Rate


def _variables(rates: Mapping[str, Rate]) -> dict[str, Any]:
    lengths = sorted({len(rate.centre) for rate in rates.values() if rate.centre.ndim})
    rows = {n: pm.DiscreteUniform(f"row_of_{n}", 0, n - 1) for n in lengths}
    values = {}
    for name, rate in rates.items():
        value = pt.as_tensor(rate.centre)
        if rate.centre.ndim:
            value = value[rows[len(rate.centre)]]
        if rate.spread is not None:
            dims = "step" if rate.spread.yearly else None
            value = pm.Beta(f"rate_{name}", *rate.spread.shapes(value), dims=dims)
        values[name] = value
    return values


def build(
    stages: Sequence[str],
    products: Flows,
    rates: Mapping[str, Rate],
    start: Array,
    years: range,
    demographic: bool,
) -> pm.Model:
    """A multinomial of fates and a Poisson of births for each year."""
    size = len(stages)
    with pm.Model(coords={"year": years, "step": years[:-1], "stage": stages}) as model:
        values, parts = _variables(rates), []
        for arrows in products:
            part = pt.zeros((len(years) - 1, size, size))
            for (source, target), product in arrows.items():
                part = part[:, source, target].set(product(values))
            parts.append(part)
        moves, births = parts
        deaths = pt.maximum(1 - moves.sum(axis=2, keepdims=True), 0)
        fates = pt.concatenate([moves, deaths], axis=2)
        counts = [pt.as_tensor(start.astype("int64") if demographic else start)]
        for step, year in enumerate(years[1:]):
            now = counts[-1]
            if demographic:
                moved = pm.Multinomial(f"fates_{year}", now, fates[step], shape=(size, size + 1))
                young = pm.Poisson(f"births_{year}", now @ births[step], shape=size)
                counts.append(moved[:, :-1].sum(axis=0) + young)
            else:
                counts.append(now @ (moves[step] + births[step]))
        pm.Deterministic("counts", pt.stack(counts), dims=("year", "stage"))
    return model
