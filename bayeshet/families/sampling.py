"""Choosing how a model is sampled: summed out, weighed over switches, or literal."""

import time
from typing import Any

import numpy as np

from bayeshet import progress
from bayeshet.effects.priors import HalfNormal, Uniform
from bayeshet.errors import EstimationWarning, listing
from bayeshet.families import switches
from bayeshet.families.regression import Regression
from bayeshet.inference import grid_check, maximum, mcmc, nuts
from bayeshet.inference.estimates import Draws
from bayeshet.inference.protocol import Problem


def sample(model: Any, settings: nuts.Settings, literal: bool) -> tuple[Any, Draws]:
    if literal:
        return _sample_literal(model._engine, settings)
    if switches.has_switches(model._engine):
        return switches.sample(model._engine, settings)
    return mcmc.sample(model._engine, settings)


def _sample_literal(engine: Regression, settings: nuts.Settings) -> tuple[Any, Draws]:
    from bayeshet.families import pymc_form

    progress.say("compiling the literal PyMC model ...", settings.progress)
    compiled = pymc_form.compile_literal(engine)
    began = time.perf_counter()
    theta, statistics = nuts.run(compiled, settings)
    seconds = time.perf_counter() - began
    draws = mcmc.checked(engine, theta, statistics)
    draws.details.update(
        {name: getattr(settings, name) for name in ("draws", "tune", "chains", "target_accept")},
        seed=settings.seed,
        sampling_seconds=seconds,
    )
    draws.notes.append("Sampled in its literal form, with explicit random effects.")
    if engine.axes > 3:
        draws.notes.append(
            "Marginal criteria average over 1,024 quasi-random effects, so they are approximate."
        )
        return engine.at_level(2), draws
    return grid_check.coarsest(engine, draws.spread(6), grid_check.MCMC_TOLERANCE, 1), draws


def unidentified(engine: Regression, draws: Draws) -> dict[str, list[str]]:
    """Coefficients that the likelihood leaves confounded or unbounded.

    It maximises over the coefficients alone, with everything else held at a posterior draw.
    """
    theta, n = np.median(draws.spread(200), axis=0), engine.layout.coefficients
    if n == 0 or engine.axes > 3:
        return {}
    optimum = maximum.over_coefficients(engine.at_level(1), theta)
    return {
        kind: optimum.details[kind]
        for kind in ("confounded", "boundary")
        if optimum.details.get(kind)
    }


def overruled(engine: Regression, draws: Draws) -> list[Problem]:
    """Priors that hold the posterior away from where the data would take it."""
    parameters, theta = engine.parameters, draws.flat[:, : engine.layout.outer]
    centred = parameters.centring @ theta.mean(axis=0)
    names = [
        name
        for at, name, prior, _ in parameters.normals
        if abs(centred[at] - prior.mean) > 4 * prior.sd
    ]
    for at, name, prior in parameters.scales:
        sd = np.exp(theta[:, at])
        if isinstance(prior, Uniform) and sd.std() < 0.1 * (prior.upper - prior.lower):
            low, high = np.quantile(sd, [0.05, 0.95])
            gaps = prior.upper - high, low - prior.lower if prior.lower else np.inf
            names += [name] * bool(min(gaps) < 0.2 * sd.std())
        names += [name] * bool(isinstance(prior, HalfNormal) and sd.mean() > 4 * prior.sd)
    message = (
        f"The data pull {listing(names, 8)} to the edge of the prior, which then distorts the "
        "estimates. Widen that prior or rescale the data, and compare with maximize()."
    )
    return [Problem(EstimationWarning, message)] * bool(names)
