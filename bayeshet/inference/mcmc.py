"""Sampling a model: find the mode, choose the grid, run NUTS, check, and try again if needed."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeshet import limits, progress
from bayeshet.errors import ModelError
from bayeshet.inference import grid_check, nuts
from bayeshet.inference.approximation import approximate
from bayeshet.inference.diagnostics import convergence, diagnose
from bayeshet.inference.estimates import Draws
from bayeshet.inference.protocol import Model, parameters
from bayeshet.inference.quantity import Array
from bayeshet.inference.transport import Posterior, Transport

_ROUNDS = 3


def checked(model: Model, theta: Array, statistics: dict[str, Array]) -> Draws:
    """Draws with stable class labels, their diagnostics and the verdict on them."""
    flat = model.relabel(theta.reshape(-1, theta.shape[-1]))
    reported, draws = parameters(model), Draws(flat.reshape(theta.shape), statistics)
    values, names = reported(flat), list(reported.labels.index)
    if 0 < model.layout.size - model.layout.outer <= 200:
        effects = parameters(model, effects=True)
        values, names = np.hstack([values, effects(flat)]), names + list(effects.labels.index)
    table = pd.DataFrame(diagnose(values.reshape(*theta.shape[:2], -1)), names)
    draws.problems = convergence(table, int(statistics["diverging"].sum()), len(flat))
    draws.details = {"diagnostics": table.iloc[: len(reported.labels)].to_dict("list")}
    return draws


def prepare(model: Model, rng: np.random.Generator) -> tuple[Transport, Array]:
    """The sampler's coordinates on a calibrated grid, and the modes that chains start around."""
    posterior = Posterior(model.at_level(1))
    count = 1 if model.classes < 2 else 3 * model.classes
    found = [
        approximate(posterior.without_effects, posterior.prior, model.layout, start)
        for start in model.starts(count, rng)
    ]
    best = max(found, key=lambda mode: np.nan_to_num(mode.value, nan=-np.inf))
    if not np.isfinite(best.value):
        raise ModelError("The posterior is zero where the search starts. Check data and priors.")
    transport = Transport(posterior, best)
    # Chains start at rival modes too, so that R-hat can notice them.
    rivals = np.array([mode.point for mode in found if mode.value > best.value - 4])
    modes = np.array([transport.locate(point) for point in _aligned(model, rivals, best.point)])
    if model.axes:
        transport.straighten(
            [k for k, name in enumerate(model.layout.names) if name in model.layout.spreads]
        )
        probes = np.array([transport.theta(rng.normal(size=transport.size)) for _ in range(6)])
        tolerance = 0.7 * grid_check.MCMC_TOLERANCE
        transport.posterior = Posterior(grid_check.coarsest(model, probes, tolerance, 0))
    return transport, modes


def _aligned(model: Model, points: Array, best: Array) -> list[Array]:
    """The best mode, and those that are not merely it with the classes renamed."""
    gaps = np.abs(model.relabel(points) - model.relabel(best[None]))[:, : model.layout.others]
    return [best, *points[gaps.max(axis=1, initial=0) > 0.3]]


def explore(
    transport: Transport, modes: Array, settings: nuts.Settings
) -> tuple[Draws, Array, Model]:
    """Run chains until they pass or the rounds are used up. Also returns the draws in z."""
    jitter, seconds = 1.0, 0.0
    for attempt in range(_ROUNDS):
        model = transport.posterior.model
        if settings.chains * settings.draws * transport.size > limits.STORED_VALUES:
            raise ModelError(
                f"{settings.draws} draws of {transport.size} parameters would not fit in memory. "
                "Ask for fewer draws or chains."
            )

        def start(seed: int, modes: Array = modes, jitter: float = jitter) -> Array:
            rng = np.random.default_rng(seed)
            return modes[rng.integers(len(modes))] + jitter * rng.normal(size=transport.size)

        compiled, began = nuts.from_density(transport, transport.size, start), time.perf_counter()
        z, statistics = nuts.run(compiled, _threaded(transport, settings))
        seconds += time.perf_counter() - began
        flat = z.reshape(-1, transport.size)
        theta = np.array([transport.theta(point) for point in flat]).reshape(z.shape)
        draws = checked(model, theta, statistics)
        error = grid_check.grid_error(model, draws.spread(20))
        coarse = error > grid_check.MCMC_TOLERANCE
        refine = coarse and model.level < grid_check.FINEST
        retry = settings.persist and bool(draws.problems)
        if attempt == _ROUNDS - 1 or not (refine or retry):
            break
        reason = "the grid was too coarse" if refine else draws.problems[0].message.split(".")[0]
        progress.say(f"{settings.label} again: {reason.split(':')[0].lower()}", settings.progress)
        if refine:
            tolerance = 0.5 * grid_check.MCMC_TOLERANCE
            finer = grid_check.coarsest(model, draws.spread(20), tolerance, model.level + 1)
            transport.posterior = Posterior(finer)
        if retry:
            settings = more_careful(settings, bool(statistics["diverging"].any()), draws)
        modes, jitter = transport.rewhiten(flat)[:: max(1, len(flat) // 200)], 0.0
    draws.problems += [grid_check.too_coarse(error)] * coarse
    draws.details.update(
        {name: getattr(settings, name) for name in ("draws", "tune", "chains", "target_accept")},
        seed=settings.seed,
        rounds=attempt + 1,
        grid_error=error,
        sampling_seconds=seconds,
    )
    return draws, z, model


def _threaded(transport: Transport, settings: nuts.Settings) -> nuts.Settings:
    """Chains with a very cheap gradient run in turn: threads would only fight over the GIL."""
    costs = []
    for _ in range(3):
        began = time.perf_counter()
        transport(np.zeros(transport.size))
        costs.append(time.perf_counter() - began)
    return settings if min(costs) > 2e-4 else replace(settings, cores=1)


def more_careful(settings: nuts.Settings, diverged: bool, draws: Draws) -> nuts.Settings:
    accept = 1 - (1 - settings.target_accept) / 4.5 if diverged else settings.target_accept
    longer = len(draws.problems) > diverged
    roomy = 2 * draws.theta.size <= limits.STORED_VALUES // 8
    return replace(
        settings,
        draws=settings.draws * (2 if longer and roomy else 1),
        tune=int(settings.tune * 1.5),
        target_accept=accept,
    )


def sample(model: Model, settings: nuts.Settings) -> tuple[Model, Draws]:
    """The model on the grid that was used, and the draws."""
    began = time.perf_counter()
    transport, modes = prepare(model, np.random.default_rng(settings.seed))
    preparing = time.perf_counter() - began
    draws, _, model = explore(transport, modes, settings)
    draws.details["sampling_seconds"] += preparing
    return model, draws
