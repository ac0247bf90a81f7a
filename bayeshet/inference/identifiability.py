"""Reading the curvature at a maximum: which parameters are confounded, or on a boundary.

A flat direction that only moves rates already at 0 or 1, or a spread already at 0, is a
boundary, and still counts as a parameter. Any other flat direction is confounding, and does not.
"""

from dataclasses import replace

import numpy as np

from bayeshet.errors import ConvergenceWarning, EstimationWarning, listing
from bayeshet.inference.estimates import Optimum
from bayeshet.inference.protocol import Model, Problem, parameters
from bayeshet.inference.quantity import Array


def assess(
    model: Model, theta: Array, value: float, gradient: Array, hessian: Array, flat_below: float
) -> Optimum:
    """`hessian` is minus the Hessian along the layout's scaling; `gradient` is plain."""
    layout = model.layout
    curvatures, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    flat = curvatures < flat_below
    directions, variances = (
        layout.scaling @ vectors,
        np.where(flat, np.inf, 1 / (curvatures + flat)),
    )
    slopes = gradient @ directions
    gain = 0.5 * (slopes[~flat] ** 2 @ variances[~flat]) + np.abs(slopes[flat]).sum()
    boundary = np.zeros(len(flat), bool)
    if flat.any():
        loose = directions[:, flat]
        shares, rotation = np.linalg.eigh(loose.T @ model.saturated(theta) @ loose)
        directions[:, flat], boundary[flat] = loose @ rotation, shares > 0.01
    confounded = flat & ~boundary
    padded = np.zeros((layout.size, layout.outer))
    padded[: layout.outer] = directions
    optimum = Optimum(theta, value, layout.outer - int(confounded.sum()), padded, variances)

    def affected(which: Array) -> list[str]:
        reported = parameters(model)
        only = replace(optimum, variances=np.where(which, np.inf, 1.0))
        return list(reported.labels.index[np.isnan(only.estimate(reported)[1])])

    saddle = curvatures.min(initial=0) < -100 * flat_below
    if not gain < 1e-4 or saddle or not np.isfinite(hessian).all():
        optimum.details["converged"] = False
        message = (
            "The optimiser stopped before reaching a maximum, so estimates and errors are not "
            "reliable. Try more starts=, rescale covariates, or simplify the model."
        )
        optimum.problems.append(Problem(ConvergenceWarning, message))
    if confounded.any():
        optimum.details["confounded"] = names = affected(confounded)
        message = (
            f"Confounded: the data cannot separate {listing(names, 8)}, so their values are "
            f"arbitrary and k is {optimum.k}, not {layout.outer}. Drop a term or fix a parameter."
        )
        optimum.problems.append(Problem(EstimationWarning, message))
    if boundary.any():
        optimum.details["boundary"] = names = affected(boundary)
        message = (
            f"On a boundary: {listing(names, 8)} (a rate at 0 or 1, a monotone likelihood, or a "
            "spread or class that has vanished). They count in k but have no standard error. "
            "Use profile(), MCMC, or a simpler model."
        )
        optimum.problems.append(Problem(EstimationWarning, message))
    return optimum
