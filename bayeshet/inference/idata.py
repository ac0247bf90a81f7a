"""A posterior as the xarray.DataTree that ArviZ works on."""

from typing import Any

import numpy as np

from bayeshet.inference.estimates import Draws
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import Array


def storable(name: str) -> str:
    """netCDF reads a slash as a folder, and ArviZ has its own chain and draw."""
    return name.replace("/", "\u2215") + "_" * (name in ("chain", "draw"))


def build(model: Model, draws: Draws, pointwise: tuple[Array, int] | None) -> Any:
    import xarray as xr

    chains, length = draws.theta.shape[:2]
    sample = {"chain": np.arange(chains), "draw": np.arange(length)}
    attrs = {"inference_library": "bayeshet", "sample_dims": ["chain", "draw"]}
    posterior = xr.Dataset(coords=sample, attrs=attrs)
    for variable in model.variables(draws.flat) + model.variables(draws.flat, effects=True):
        name, dimension = storable(variable.name), storable(variable.dimension)
        values = variable.values.reshape(chains, length, -1)
        if dimension:
            posterior.coords[dimension] = np.array(variable.labels, dtype=object)
            posterior[name] = (("chain", "draw", dimension), values)
        else:
            posterior[name] = (("chain", "draw"), values[..., 0])
    statistics = {name: (("chain", "draw"), value) for name, value in draws.statistics.items()}
    observed = xr.Dataset()
    for response, rows in model.observed().groupby("response", sort=False):
        name = storable(str(response))
        observed[name] = (f"{name}_record", rows["value"].to_numpy())
        observed.coords[f"{name}_record"] = np.arange(len(rows))
    groups = {
        "posterior": posterior,
        "sample_stats": xr.Dataset(statistics, sample, attrs),
        "observed_data": observed,
    }
    if pointwise is not None:
        (values, step), units = pointwise, model.units
        # ArviZ cannot fit a tail to a unit that says nothing, such as an animal first seen on the
        # last occasion. A spread far below any printed digit lets its LOO run.
        if (constant := np.ptp(values, axis=(0, 1)) < 1e-12).any():
            ramp = np.linspace(-1e-9, 1e-9, len(values) * values.shape[1])
            values = values + ramp.reshape(len(values), -1, 1) * constant
        pooled, dimension = units.of_animal()[1], storable(units.name)
        labels = np.array(units.labels, dtype=object) if units.labels else np.arange(len(pooled))
        groups["log_likelihood"] = xr.Dataset(
            {
                "marginal": (
                    ("chain", "draw", dimension),
                    values if units.labels else values[..., pooled],
                )
            },
            {"chain": sample["chain"], "draw": sample["draw"][::step], dimension: labels},
            attrs,
        )
    return xr.DataTree.from_dict(groups)
