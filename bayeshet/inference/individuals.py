"""Each individual's own effect or class, from the same nodes that summed it out."""

import numpy as np
import pandas as pd

from bayeshet.inference.protocol import Model, Units
from bayeshet.inference.quantity import Array


def _index(units: Units, records: pd.Index) -> tuple[pd.Index, Array]:
    """A row per named unit, or else per record of the data; and each row's pooled unit."""
    if units.labels:
        return pd.Index(units.labels, name=units.name), np.arange(len(units.labels))
    return records, units.of_record


def effect_draws(
    model: Model, draws: Array, records: pd.Index, seed: int
) -> tuple[pd.MultiIndex, Array]:
    """Labels (individual, rate), and effects [draw, label]."""
    rng, rates = np.random.default_rng(seed), model.individual_rates()
    index, pooled = _index(model.units, records)
    with np.errstate(all="ignore"):
        values = np.array(
            [model.draw_effects(t, rng)[pooled][:, list(rates.values())] for t in draws]
        )
    # Animals with one history share a unit, but must not share each draw.
    for record in np.flatnonzero(pd.Index(pooled).duplicated()):
        values[:, record] = rng.permutation(values[:, record])
    labels = pd.MultiIndex.from_product([index, list(rates)], names=[index.name, "rate"])
    return labels, values.reshape(len(draws), -1)


def class_table(model: Model, draws: Array, records: pd.Index) -> pd.DataFrame:
    index, pooled = _index(model.units, records)
    shares = np.divide(sum(map(model.class_probabilities, draws)), len(draws))[pooled]
    table = pd.DataFrame(shares, index, [f"class {k + 1}" for k in range(shares.shape[1])])
    return table.assign(assigned=shares.argmax(axis=1) + 1)
