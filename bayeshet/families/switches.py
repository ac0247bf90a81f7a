"""Chen-Dunson switches: sample each configuration apart, and weigh it by its marginal likelihood.

A switch that is sampled stops mixing once the data are strong. Each configuration alone has one
mode, and nothing has to jump between them.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from bayeshet import progress
from bayeshet.data.columns import Array
from bayeshet.effects.covariance import ChenDunsonCovariance
from bayeshet.effects.normal import OFF
from bayeshet.errors import ConvergenceWarning, GridWarning
from bayeshet.inference import bridge, mcmc, nuts
from bayeshet.inference.estimates import Draws
from bayeshet.inference.inclusion import Switches
from bayeshet.inference.protocol import Problem

MCSE_LIMIT = 0.02
# A configuration less probable than this, at every usual prior, keeps only its short first run.
_NEGLIGIBLE = 2e-3


def has_switches(engine: Any) -> bool:
    prior = getattr(engine.mixing, "prior", None)
    return isinstance(prior, ChenDunsonCovariance) and prior.prior.inclusion < 1


class Configuration:
    """A model with some rates' effects switched off, and their parameters taken out."""

    def __init__(self, engine: Any, on: Array) -> None:
        self.engine, self.on, full = engine, on, engine.mixing.prior
        self.prior = ChenDunsonCovariance(int(on.sum()), full.prior)
        where, layout = engine.parameters.mixing_at, engine.layout
        keep = np.ones(layout.size, bool)
        keep[where] = np.concatenate([on, on[full.lower[0]] & on[full.lower[1]]])
        self.keep, self.blank = np.flatnonzero(keep), np.zeros(layout.size)
        self.blank[where.start : where.start + len(on)] = OFF
        self.own, self.where = slice(where.start, where.start + self.prior.size), where
        gone, outer = int((~keep).sum()), self.keep[self.keep < layout.outer]
        warps = layout.warps[keep[layout.warps[:, 0].astype(int)]]
        warps[:, 0] = np.searchsorted(self.keep, warps[:, 0])
        self.layout = replace(
            layout,
            names=[layout.names[at] for at in outer],
            others=layout.others - gone,
            groups=layout.groups - gone,
            scaling=layout.scaling[np.ix_(outer, outer)],
            widths=layout.widths[outer],
            warps=warps,
        )
        self.units, self.level, self.classes = engine.units, engine.level, 0
        self.axes = min(engine.axes, int(on.sum()))

    def embed(self, theta: Array) -> Array:
        full = np.empty((*theta.shape[:-1], len(self.blank)))
        full[:] = self.blank
        full[..., self.keep] = theta
        return full

    def at_level(self, level: int) -> "Configuration":
        return Configuration(self.engine.at_level(level), self.on)

    def log_likelihood(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.engine.log_likelihood(self.embed(theta))
        return value, gradient[self.keep]

    def log_prior(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.engine.parameters.log_prior(self.embed(theta), mixing=False)
        gradient = gradient[self.keep]
        if self.prior.size:
            own, gradient[self.own] = self.prior.log_prior(theta[self.own])
            value += own
        return value, gradient

    def pointwise(self, theta: Array) -> Array:
        return self.engine.pointwise(self.embed(theta))

    def starts(self, count: int, rng: np.random.Generator) -> list[Array]:
        return [start[self.keep] for start in self.engine.starts(count, rng)]

    def relabel(self, theta: Array) -> Array:
        return theta

    def variables(self, theta: Array, effects: bool = False) -> Any:
        return self.engine.variables(self.embed(theta), effects)


def _run(model: Any, settings: nuts.Settings) -> tuple[Any, Draws, list[float]]:
    rng = np.random.default_rng(settings.seed)
    transport, modes = mcmc.prepare(model, rng)
    draws, z, used = mcmc.explore(transport, modes, settings)
    found = bridge.evidence(transport, z, draws.statistics["lp"], rng)
    draws.theta = model.embed(draws.theta)
    error = float(np.hypot(found.error, draws.details["grid_error"]))
    return used, draws, [found.value, error, found.at_most]


def sample(engine: Any, settings: nuts.Settings) -> tuple[Any, Draws]:
    """Draws from the posterior averaged over configurations."""
    rates, first = list(engine.individual_rates()), engine.parameters.mixing_at.start
    switches = [np.array(on) for on in itertools.product((False, True), repeat=len(rates))]
    models = [Configuration(engine, on) for on in switches]
    # Scales that may lie near zero have a steep side, which needs smaller steps.
    settings = replace(settings, target_accept=max(settings.target_accept, 0.9))

    def plan(k: int, pilot: bool) -> nuts.Settings:
        seed = int(np.random.SeedSequence([settings.seed, k, pilot]).generate_state(1)[0])
        label = f"{'weighing' if pilot else 'sampling'} configuration {k + 1} of {len(models)}"
        short: dict[str, Any] = {
            "draws": min(settings.draws, 150),
            "tune": min(settings.tune, 80),
            "persist": False,
        }
        return replace(settings, seed=seed, label=label, **(short if pilot else {}))

    def stored() -> dict[str, Any]:
        sds = [np.exp(draws.flat[:, first : first + len(rates)]) for _, draws, _ in runs]
        return {
            "rates": rates,
            "on": [on.tolist() for on in switches],
            "prior": engine.mixing.prior.prior.inclusion,
            "evidence": [evidence for _, _, evidence in runs],
            "sd_means": [sd.mean(axis=0).tolist() for sd in sds],
            "sd_squares": [(sd**2).mean(axis=0).tolist() for sd in sds],
        }

    runs = [_run(model, plan(k, True)) for k, model in enumerate(models)]
    for attempt in range(3 if settings.persist else 1):
        # A configuration needs only about the draws that the average will take from it.
        need = np.max([Switches(stored(), prior).probability for prior in (None, 0.2, 0.8)], axis=0)
        weighty = np.flatnonzero(need > _NEGLIGIBLE)
        for k in weighty:
            length = max(int(settings.draws * min(1.0, 1.3 * need[k])), min(settings.draws, 200))
            runs[k] = _run(models[k], replace(plan(int(k), False), draws=length, persist=False))
        weighed = Switches(stored())
        engine = engine.at_level(max(runs[k][0].level for k in weighty))
        draws = _mixed(engine, [found for _, found, _ in runs], weighed.probability, settings)
        if not draws.problems or not settings.persist or attempt == 2:
            break
        progress.say("sampling again: the first run failed its checks", settings.progress)
        settings = mcmc.more_careful(settings, bool(draws.statistics["diverging"].any()), draws)
    for k in np.flatnonzero(weighed.probability > 0.05):
        draws.problems += [p for p in runs[k][1].problems if p.category is GridWarning][:1]
    if (worst := weighed.by_rate([])["mcse"].max()) > MCSE_LIMIT:
        message = (
            f"An inclusion probability has a Monte Carlo error of {worst:.3f}. Use more draws=."
        )
        draws.problems.append(Problem(ConvergenceWarning, message))
    draws.details["switches"] = stored()
    draws.notes.append(
        "Estimates are averaged over the switches: an SD or correlation counts as 0 where its "
        "effect is off. inclusion() gives the SDs if included."
    )
    return engine, draws


def _mixed(engine: Any, runs: list[Draws], probability: Array, settings: nuts.Settings) -> Draws:
    """Fill each place in each chain from a configuration drawn by its probability."""
    rng, likeliest = np.random.default_rng(settings.seed), runs[int(np.argmax(probability))]
    chosen = rng.choice(len(runs), (settings.chains, settings.draws), p=probability)
    theta = np.empty((*chosen.shape, engine.layout.size))
    statistics = {name: np.empty(chosen.shape, v.dtype) for name, v in likeliest.statistics.items()}
    for k, run in enumerate(runs):
        chain, place = np.nonzero(chosen == k)
        source = place * run.theta.shape[1] // settings.draws
        theta[chain, place] = run.theta[chain, source]
        for name, values in statistics.items():
            values[chain, place] = run.statistics[name][chain, source]
    draws = mcmc.checked(engine, theta, statistics)
    seconds = sum(run.details["sampling_seconds"] for run in runs)
    draws.details = {
        **likeliest.details,
        **draws.details,
        "seed": settings.seed,
        "draws": settings.draws,
        "sampling_seconds": seconds,
    }
    return draws
