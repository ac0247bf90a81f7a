"""Profile-likelihood intervals for any quantity.

Maximising the likelihood less a penalty on the distance from a target lands on the profile curve
whatever the penalty's weight, so no constrained optimiser is needed.
"""

import math
from collections.abc import Callable

import numpy as np

from bayeshet.inference.estimates import Optimum
from bayeshet.inference.laplace import Laplace
from bayeshet.inference.optimize import Objective, climb
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import LINKS, Z95, Array, Quantity

# A limit this far out on a log or logit scale is the edge of the range.
_FAR = 12.0


def _objective(model: Model, optimum: Optimum) -> Objective:
    return Laplace(model, optimum.theta) if len(model.layout.groups) else model.log_likelihood


def crossing(drop: Callable[[float], float], start: float, step: float, edge: float) -> float:
    """Where `drop`, a signed-root deviance, reaches 1.96 on the way from `start` to `edge`."""
    from scipy.optimize import brentq

    inside = start
    for _ in range(30):
        if (edge - inside) * step <= 0:
            break
        outside = min(inside + step, edge) if step > 0 else max(inside + step, edge)
        if drop(outside) >= Z95:
            return brentq(lambda x: drop(x) - Z95, inside, outside, xtol=2e-4 * abs(step))
        inside, step = outside, 1.6 * step
    return math.copysign(math.inf, step)


def intervals(model: Model, optimum: Optimum, quantity: Quantity, rows: Array) -> Array:
    """95 % limits [row, 2]."""
    objective, outer, scaling = _objective(model, optimum), model.layout.outer, model.layout.scaling
    values, sds = optimum.estimate(quantity)
    links, c_hat = np.broadcast_to(quantity.link, values.shape), optimum.details.get("c_hat", 1.0)
    probes = 1e-4 * np.vstack([np.zeros(outer), scaling.T, -scaling.T])
    to_gradient, found = np.linalg.inv(scaling) / 2e-4, []
    # A boundary estimate sits on a plateau, from which the search could not return.
    inward = model.starts(1, np.random.default_rng(0))[0][:outer] - optimum.theta[:outer]
    loose = np.linalg.solve(optimum.directions[:outer, :outer], inward)
    inward = optimum.directions[:outer, :outer] @ (loose * np.isinf(optimum.variances[:outer]))
    origins = [optimum.theta[:outer]] + [optimum.theta[:outer] + 0.9 * inward] * bool(inward.any())
    for row in rows:
        forward, inverse, slope = LINKS[str(links[row])]
        with np.errstate(all="ignore"):
            centre, width = forward(values[row]), sds[row] * slope(values[row])
        bounded = links[row] in ("logit", "atanh")
        centre = float(np.clip(centre, -_FAR, _FAR)) if bounded else float(centre)
        width = float(width) if 0 < width < np.inf else 1.0

        def drop(
            target: float, row: int = row, width: float = width, forward: Callable = forward
        ) -> float:
            def penalised(x: Array) -> tuple[float, Array]:
                value, gradient = objective(x)
                theta = np.hstack([x + probes, np.tile(optimum.theta[outer:], (len(probes), 1))])
                at = forward(quantity(model.relabel(theta))[:, row])
                gap = 100 * (at[0] - target) / width
                pull = (at[1 : outer + 1] - at[outer + 1 :]) @ to_gradient
                return value - 0.5 * gap**2, gradient - 100 * gap / width * pull

            best = max(climb(penalised, x, scaling, 1e-7, 400).value for x in origins)
            return math.sqrt(max(2 * (optimum.log_likelihood - best) / c_hat, 0.0))

        reach = 2 * _FAR if links[row] == "log" else 60 * max(width, 1.0)
        low, high = (-_FAR, _FAR) if bounded else (centre - reach, centre + max(reach, 60))
        limits = crossing(drop, centre, -2 * width, low), crossing(drop, centre, 2 * width, high)
        found.append(inverse(np.array(limits)))
    return np.array(found).reshape(-1, 2)
