"""Running nutpie's NUTS: progress, and no partial result on Ctrl-C."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshet import progress
from bayeshet.errors import ModelError, whole_number
from bayeshet.inference.optimize import Objective
from bayeshet.inference.quantity import Array

_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
}


def available_cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def seed_or_fresh(seed: int | None) -> int:
    """The user's seed, or a new one that is recorded so that the run can be repeated."""
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    return whole_number("seed", seed, 0)


@dataclass(frozen=True)
class Settings:
    """With `persist`, a run that fails its checks is repeated, longer and more carefully."""

    draws: int
    tune: int
    chains: int
    target_accept: float
    seed: int
    cores: int
    persist: bool
    progress: bool
    label: str = "sampling"

    def __post_init__(self) -> None:
        for name, least in (("draws", 10), ("tune", 10), ("chains", 1), ("cores", 1)):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if not isinstance(self.target_accept, float) or not 0 < self.target_accept < 1:
            raise ModelError(f"target_accept lies between 0 and 1, not {self.target_accept!r}.")


def from_density(density: Objective, size: int, start: Callable[[int], Array]) -> Any:
    """A nutpie model of a Python function, which needs no compilation."""
    from nutpie.compiled_pyfunc import from_pyfunc

    def guarded(z: Array) -> tuple[float, Array]:
        # Far out on a diverging path, arithmetic may fail; that point is simply rejected.
        try:
            return density(z)
        except (ArithmeticError, np.linalg.LinAlgError):
            return -np.inf, np.zeros(size)

    def in_chain() -> Objective:
        # NumPy's error state is per thread.
        return np.errstate(all="ignore")(guarded)

    return from_pyfunc(
        size,
        in_chain,
        lambda *_: lambda z: {"theta": z},
        [np.dtype("float64")],
        [(size,)],
        ["theta"],
        make_initial_point_fn=start,
    )


def run(compiled: Any, settings: Settings) -> tuple[Array, dict[str, Array]]:
    """The variable `theta` [chain, draw, coordinate], and the sampler's statistics."""
    import nutpie
    from threadpoolctl import threadpool_limits

    done = [0]
    total = settings.chains * (settings.tune + settings.draws)

    def record(chains: Any) -> None:
        done[0] = sum(chain.finished_draws for chain in chains)

    with (
        threadpool_limits(1),
        progress.bar(settings.label, total, settings.progress, "draw") as bar,
    ):
        sampler = nutpie.sample(
            compiled,
            draws=settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=min(settings.cores, settings.chains),
            seed=int(np.random.SeedSequence(settings.seed).generate_state(1)[0]),
            target_accept=settings.target_accept,
            save_warmup=False,
            progress_bar=False,
            progress_callback=record,
            blocking=False,
        )
        try:
            while True:
                try:
                    trace = sampler.wait(timeout=0.25)
                    break
                except TimeoutError:
                    bar.update(done[0] - bar.n)
        except RuntimeError as error:
            raise ModelError(
                f"The sampler could not run ({str(error).splitlines()[0]}). "
                "Check the scale of the covariates and the priors."
            ) from error
        except BaseException:
            sampler.cancel()
            raise
    draws, found = trace.posterior["theta"].to_numpy(), trace.sample_stats
    if draws.shape[:2] != (settings.chains, settings.draws) or np.isnan(draws).any():
        raise KeyboardInterrupt("Sampling stopped early; nothing was kept.")
    return draws, {ours: found[theirs].to_numpy() for ours, theirs in _STATISTICS.items()}
