"""Information criteria, all on the deviance scale."""

import math

import numpy as np

from bayeshet.inference.estimates import Draws, Optimum
from bayeshet.inference.protocol import Model
from bayeshet.inference.quantity import Array

# Pointwise log likelihoods are thinned to about this many values.
_STORED = 20_000_000
PARETO_LIMIT = 0.7


def corrected(deviance: float, k: int, n: float) -> float:
    """AICc; undefined when there are too few observations for the parameters."""
    return deviance + 2 * k + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan


def of_maximum(model: Model, optimum: Optimum) -> dict[str, float]:
    deviance, k, n = -2 * optimum.log_likelihood, optimum.k, model.sample_size
    found = {"deviance": deviance, "k": k, "n": n, "AIC": deviance + 2 * k}
    found["AICc"] = corrected(deviance, k, n)
    found["BIC"] = deviance + k * math.log(model.individuals)
    if model.classes:
        shares = model.class_probabilities(optimum.theta)
        entropy = -model.units.counts @ (shares * np.log(np.maximum(shares, 1e-300))).sum(axis=1)
        found.update(entropy=abs(entropy), ICL=found["BIC"] + 2 * entropy)
    if "c_hat" in optimum.details:
        c_hat = optimum.details["c_hat"]
        found.update(c_hat=c_hat, QAIC=deviance / c_hat + 2 * k)
        found["QAICc"] = corrected(deviance / c_hat, k, n)
    return found


def pointwise(model: Model, draws: Draws) -> tuple[Array, int]:
    """Log likelihoods [chain, draw, pooled unit] at every `step`-th draw, and that step."""
    from concurrent.futures import ThreadPoolExecutor

    chains, length = draws.theta.shape[:2]
    step = max(1, math.ceil(chains * length * model.units.counts.sum() / _STORED))
    step = min(step, max(1, length // 25))
    found = np.empty((chains, len(range(0, length, step)), len(model.units.counts)))

    def fill(chain: int) -> None:
        with np.errstate(all="ignore"):
            for draw, theta in enumerate(draws.theta[chain, ::step]):
                found[chain, draw] = model.pointwise(theta)

    with ThreadPoolExecutor(chains if model.axes > 1 else 1) as pool:
        list(pool.map(fill, range(chains)))
    return found, step


def predictive(log_likelihood: Array) -> dict[str, Array]:
    """Per unit, from values [chain, draw, unit]: WAIC, LOO, their penalties and Pareto k."""
    from arviz_stats.base import array_stats
    from scipy.special import logsumexp

    values = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    found = np.zeros((4, values.shape[1]))
    for start in range(0, values.shape[1], 256):
        block = np.ascontiguousarray(values[:, start : start + 256].T)
        part = found[:, start : start + 256]
        part[0], part[1] = logsumexp(block, axis=1) - math.log(len(values)), block.var(1, ddof=1)
        part[2] = part[0]
        # A unit whose likelihood is constant, such as one first seen last, has no tail to fit.
        varies = part[1] > 1e-20
        if varies.any():
            with np.errstate(all="ignore"):
                weights, part[3, varies] = array_stats.psislw(block[varies])
            weights = weights - logsumexp(weights, axis=1, keepdims=True)
            part[2, varies] = logsumexp(block[varies] + weights, axis=1)
    fitted, variance, left_out, pareto = found
    return {
        "WAIC": -2 * (fitted - variance),
        "p_WAIC": variance,
        "LOO": -2 * left_out,
        "p_LOO": fitted - left_out,
        "pareto_k": pareto,
    }


def _centre(model: Model, draws: Draws) -> Array:
    """Where DIC plugs in: means of coefficients and effects, medians of the rest.

    The mean of a log SD would be dragged far down by draws near zero.
    """
    centre, layout = draws.flat.mean(axis=0), model.layout
    spreads = slice(layout.coefficients, layout.outer)
    centre[spreads] = np.median(draws.flat[:, spreads], axis=0)
    return centre


def marginal_dic(model: Model, draws: Draws, log_likelihood: Array) -> dict[str, float]:
    mean = -2 * log_likelihood.mean(axis=(0, 1)) @ model.units.counts
    penalty = mean + 2 * model.pointwise(_centre(model, draws)) @ model.units.counts
    return {"DIC": mean + penalty, "pD": penalty}


def conditional_dic(model: Model, draws: Draws) -> dict[str, float]:
    """DIC as BUGS has it: the deviance given every random effect, plugged in at their means."""
    rng, chosen = np.random.default_rng(draws.details["seed"]), draws.spread(1000)
    counts, total, deviances = model.units.counts, np.zeros(1), []
    with np.errstate(all="ignore"):
        for theta in chosen:
            effects = model.draw_effects(theta, rng)
            total = total + effects
            deviances.append(-2 * model.conditional(theta, effects) @ counts)
    centre = _centre(model, Draws(chosen[None], {}))
    penalty = np.mean(deviances) + 2 * model.conditional(centre, total / len(chosen)) @ counts
    return {"DIC_conditional": float(np.mean(deviances) + penalty), "pD_conditional": penalty}
