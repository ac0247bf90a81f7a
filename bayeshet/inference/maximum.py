"""Maximum likelihood: search from one or many starts, refine the grid, and read the curvature."""

import numpy as np

from bayeshet import progress
from bayeshet.errors import ConvergenceWarning, ModelError
from bayeshet.inference import grid_check
from bayeshet.inference.approximation import approximate
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.identifiability import assess
from bayeshet.inference.laplace import Laplace
from bayeshet.inference.optimize import Peak, bend, climb, inverse_root
from bayeshet.inference.protocol import Model, Problem
from bayeshet.inference.quantity import Array

# Log likelihoods this close belong to the same optimum.
_SAME = 0.005


def _search(model: Model, starts: list[Array], bar: object) -> list[Peak]:
    """Rough maxima from each start."""
    layout, peaks = model.layout, []
    tolerance = 1e-12 if len(starts) == 1 and not model.axes else 1e-5
    for start in starts:
        if len(layout.groups):
            found = approximate(
                model.log_likelihood, lambda x: (0.0, np.zeros(len(x))), layout, start
            )
            value = found.value
            if len(starts) > 1:
                value = Laplace(model, found.point)(found.point[: layout.outer])[0]
            peaks.append(Peak(found.point, value, False))
        else:
            peak = climb(model.log_likelihood, start, layout.scaling, tolerance)
            peaks.append(peak._replace(converged=peak.converged and tolerance == 1e-12))
        getattr(bar, "update", int)()
    return sorted(peaks, key=lambda peak: -np.nan_to_num(peak.value, nan=-np.inf))


def _finish_plain(model: Model, peak: Peak) -> Optimum:
    scaling, density = model.layout.scaling, model.log_likelihood
    for attempt in range(3):
        if not peak.converged:
            peak = climb(density, peak.point, scaling)
        theta = model.relabel(peak.point[None])[0] if model.classes else peak.point
        value, gradient = density(theta)
        hessian = model.layout.scaling.T @ bend(density, theta, model.layout.scaling, 1e-3)
        optimum = assess(model, theta, value, gradient, hessian, 1e-6)
        if optimum.details.get("converged", True) or attempt == 2:
            break
        # Step off a saddle, and go on with the curvature known.
        scaling = model.layout.scaling @ inverse_root(hessian, 1e-3)
        peak = Peak(theta + 0.1 * scaling[:, 0], value, False)
    return optimum


def _finish_laplace(model: Model, peak: Peak, bar: object) -> Optimum:
    layout, theta = model.layout, model.relabel(peak.point[None])[0]
    marginal, x = Laplace(model, theta), theta[: layout.outer]

    def watched(point: Array) -> tuple[float, Array]:
        getattr(bar, "update", int)()
        return marginal(point)

    rough = inverse_root(marginal.hessian(x, layout.scaling, exact=False), 0.01)
    x = climb(watched, x, layout.scaling @ rough, 1e-8, 150, reach=8.0).point
    x = model.relabel(np.concatenate([x, marginal.theta[layout.outer :]])[None])[0, : layout.outer]
    exact = layout.outer * (layout.size - layout.outer) <= 1000
    hessian = marginal.hessian(x, layout.scaling, exact)
    value, gradient = marginal(x)
    optimum = assess(model, marginal.theta, value, gradient, hessian, 1e-5)
    optimum.directions[layout.outer :] = marginal.drift @ optimum.directions[: layout.outer]
    own = np.pad(marginal.root, ((layout.outer, 0), (0, 0)))
    optimum.directions = np.hstack([optimum.directions, own])
    optimum.variances = np.concatenate([optimum.variances, np.ones(len(marginal.root))])
    return optimum


def _finish(model: Model, peak: Peak, bar: object) -> Optimum:
    if len(model.layout.groups):
        return _finish_laplace(model, peak, bar)
    return _finish_plain(model, peak)


def maximize(model: Model, starts: list[Array], show: bool = False) -> tuple[Model, Optimum]:
    """The model on the grid that was used, and its maximum."""
    sparse = model.sparse_form()
    if sparse is not None:
        from bayeshet.inference import sparse_laplace

        return model, sparse_laplace.maximize(model, sparse, show)
    slow = show and bool(model.axes or len(model.layout.groups) or len(model.units.counts) > 2000)
    bar = progress.bar("maximising", None, True, "step") if slow else None
    try:
        model = model.at_level(3) if model.axes else model
        peaks = _search(model, starts, bar)
        if not np.isfinite(peaks[0].value):
            raise ModelError("The likelihood is zero where the search starts. Check the data.")
        peak, error, tolerance = peaks[0], 0.0, grid_check.MAXIMUM_TOLERANCE
        for _ in range(3):
            if model.axes:
                model = grid_check.coarsest(model, peak.point[None], tolerance, model.level)
            optimum = _finish(model, peak, bar)
            error = grid_check.grid_error(model, optimum.theta[None])
            if error <= 2 * tolerance or model.level == grid_check.FINEST:
                break
            peak = Peak(optimum.theta, optimum.log_likelihood, False)
    finally:
        if bar is not None:
            bar.close()
    if error > 25 * tolerance:
        optimum.problems.append(grid_check.too_coarse(error))
    if len(peaks) > 1:
        _report_starts(
            optimum, [peak.value for peak in peaks], 20 if len(model.layout.groups) else 1
        )
    return model, optimum


def _report_starts(optimum: Optimum, values: list[float], slack: float) -> None:
    reached = sum(value > values[0] - _SAME * slack for value in values)
    optimum.details.update(starts=len(values), starts_at_best=reached)
    optimum.notes.append(f"{reached} of {len(values)} starts reached the best optimum.")
    if reached == 1:
        message = (
            f"Only 1 of {len(values)} starts reached the best optimum, so a better one may exist. "
            f"Try maximize(starts={4 * len(values)})."
        )
        optimum.problems.append(Problem(ConvergenceWarning, message))


def over_coefficients(model: Model, theta: Array) -> Optimum:
    """The maximum over the coefficients alone; other directions are reported as known."""
    layout, n = model.layout, model.layout.coefficients
    scaling = np.zeros((layout.size, n))
    scaling[: layout.outer] = layout.scaling[:, :n]
    peak = climb(model.log_likelihood, theta, scaling, steps=400)
    hessian = np.eye(layout.outer)
    hessian[:n, :n] = scaling.T @ bend(model.log_likelihood, peak.point, scaling, 1e-3)
    return assess(model, peak.point, peak.value, np.zeros(layout.outer), hessian, 1e-6)
