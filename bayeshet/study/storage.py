"""Saved fits: netCDF that ArviZ opens without us, with no pickle; see docs/formats.md."""

import functools
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from bayeshet import errors, limits
from bayeshet.errors import BayeshetError, ModelError, StorageError
from bayeshet.families import family_named
from bayeshet.files import PathLike, atomic
from bayeshet.inference.estimates import Draws, Optimum
from bayeshet.inference.fit import Fit
from bayeshet.inference.protocol import Problem
from bayeshet.study import codec

FORMAT_VERSION = 1
_PACKAGES = ("bayeshet", "numpy", "pandas", "scipy", "numba", "nutpie", "pymc", "arviz", "xarray")
_WARNINGS = {kind.__name__: kind for kind in errors.BayeshetWarning.__subclasses__()}
_OPTIMUM = {
    "theta": ("parameter",),
    "directions": ("parameter", "direction"),
    "variances": ("direction",),
}


def _manifest(fit: Fit) -> dict[str, Any]:
    model, found = fit.model, fit._estimates
    manifest = {
        "family": type(model).__name__,
        "arguments": codec.encode(model._arguments),
        "data": codec.encode(model._records),
        "learned": codec.encode(model._learned),
        "simulated": model._simulated,
        "dropped": model._dropped,
        "parameters": fit._engine.layout.names,
        "grid_level": fit._engine.level,
        "problems": [[problem.category.__name__, problem.message] for problem in found.problems],
        "notes": found.notes,
        "details": codec.encode(found.details),
    }
    if isinstance(found, Optimum):
        manifest.update(log_likelihood=float(found.log_likelihood), k=int(found.k))
    return manifest


@functools.cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in _PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "unknown"
    return found


def _write(group: Any, name: str, dimensions: tuple[str, ...], values: np.ndarray) -> None:
    import h5py

    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    packed = {"compression": "gzip"} if values.dtype == np.uint8 else {}
    group.create_variable(
        name,
        dimensions,
        h5py.string_dtype() if values.dtype == object else values.dtype,
        values,
        **packed,
    )


def save(fit: Fit, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write a fit with its model, data, priors, seed and package versions, all or nothing."""
    # Our own groups skip xarray, whose import would outlast a maximum-likelihood run.
    import h5netcdf

    if not isinstance(fit, Fit):
        raise ModelError(f"save takes a fit first, not a {type(fit).__name__}.")
    found = fit._estimates
    with atomic(path, overwrite) as temporary:
        if isinstance(found, Draws):
            fit.idata.to_netcdf(temporary, engine="h5netcdf")
        with h5netcdf.File(temporary, "a" if isinstance(found, Draws) else "w") as file:
            own = file.create_group("bayeshet")
            text = json.dumps(_manifest(fit)).encode()
            _write(own, "manifest", ("byte",), np.frombuffer(text, np.uint8))
            if isinstance(found, Draws):
                _write(own, "theta", ("chain", "draw", "parameter"), found.theta)
            else:
                for name, dimensions in _OPTIMUM.items():
                    _write(own, name, dimensions, getattr(found, name))
                summary, estimates = fit.summary().iloc[:, :4], file.create_group("estimates")
                _write(estimates, "row", ("row",), np.array(summary.index, dtype=object))
                for name, column in summary.items():
                    _write(estimates, name, ("row",), column.to_numpy())
            file.attrs.update(
                bayeshet_format_version=FORMAT_VERSION,
                method=fit.method,
                model=repr(fit.model),
                seed=str(found.details["seed"]),
                warnings=json.dumps(fit.warnings),
                package_versions=json.dumps(found.details.get("versions") or _versions()),
            )
    return Path(path)


def load(path: PathLike) -> Fit:
    """Open a saved fit. Nothing in the file is run as code."""
    import xarray as xr

    if not Path(path).is_file():
        raise StorageError(f"There is no file {path}. Check the name and the folder.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            version = tree.attrs.get("bayeshet_format_version")
            if version is None:
                raise StorageError("it is netCDF, but bayeshet did not write it. Try ArviZ")
            if version > FORMAT_VERSION:
                raise StorageError(
                    f"it has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}. Upgrade bayeshet"
                )
            if tree.nbytes > 16 * limits.STORED_VALUES:
                raise StorageError(
                    "it declares more values than a fit may hold. Ask for a new copy"
                )
            tree.load()
        return _restore(tree)
    except BayeshetError as error:
        raise StorageError(f"Cannot open {path}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # A damaged file can fail in any layer below us.
        raise StorageError(
            f"Cannot open {path}: it is truncated, damaged or not a saved fit. "
            "Copy it again, or refit the model."
        ) from error


def _restore(tree: Any) -> Fit:
    own = tree["bayeshet"]
    manifest = json.loads(own["manifest"].to_numpy().tobytes())
    kind, data = family_named(manifest["family"]), codec.decode(manifest["data"])
    data.attrs["simulated"] = manifest["simulated"]
    model = kind.__new__(kind)
    model._learned, model._dropped = codec.decode(manifest["learned"]), manifest["dropped"]
    model.__init__(data, **codec.decode(manifest["arguments"]))
    engine, theta = model._engine.at_level(int(manifest["grid_level"])), own["theta"].to_numpy()
    if manifest["parameters"] != engine.layout.names or theta.shape[-1] != engine.layout.size:
        raise StorageError("its estimates do not match its model. Refit the model")
    details = {
        **codec.decode(manifest["details"]),
        "versions": json.loads(tree.attrs["package_versions"]),
    }
    problems = [Problem(_WARNINGS[name], message) for name, message in manifest["problems"]]
    shared = {"problems": problems, "notes": manifest["notes"], "details": details}
    if "posterior" not in tree.children:
        arrays = {name: own[name].to_numpy() for name in _OPTIMUM}
        optimum = Optimum(
            log_likelihood=manifest["log_likelihood"], k=manifest["k"], **arrays, **shared
        )
        fit = model._fit_type(model, engine, optimum)
    else:
        statistics = {
            name: value.to_numpy() for name, value in tree["sample_stats"].data_vars.items()
        }
        fit = model._fit_type(model, engine, Draws(theta, statistics, **shared))
        fit.idata = tree.drop_nodes("bayeshet")
        if "log_likelihood" in tree.children:
            stored = tree["log_likelihood"]["marginal"]
            first = np.unique(engine.units.of_animal()[1], return_index=True)[1]
            fit._pointwise = stored.to_numpy()[..., first], int(stored["draw"][1])
    fit._warn()
    return fit
