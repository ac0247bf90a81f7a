"""Forward simulation of a life cycle, many trajectories at a time."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayeshet.errors import ModelError
from bayeshet.population import chance
from bayeshet.population.chance import Array
from bayeshet.population.rates import Rate, Sampler
from bayeshet.population.trajectories import Design

# Small enough for a year's work to stay in the processor's cache. Changing it changes the draws.
_BLOCK = 8192
_LARGEST = 1e290


class Flows(NamedTuple):
    """Transitions and births, each keyed by the positions of (from, to)."""

    moves: Mapping[tuple[int, int], Any]
    births: Mapping[tuple[int, int], Any]


def _in_turn(flows: Flows) -> Flows:
    """Each fate's chance given none of the earlier ones: a multinomial as a run of binomials."""
    moves, left = {}, dict[int, Any]()
    for (source, target), share in flows.moves.items():
        rest = left.get(source, 1.0)
        moves[source, target] = np.minimum(share / np.maximum(rest, 1e-300), 1)
        left[source] = rest - share
    return Flows(moves, flows.births)


def _expected(flows: Flows, now: Array, following: Array) -> None:
    for arrows in flows:
        for (source, target), rate in arrows.items():
            following[target] += rate * now[source]


def _whole(rng: np.random.Generator, flows: Flows, now: Array, following: Array) -> None:
    left, young = list(now), dict[int, Any]()
    for (source, target), share in flows.moves.items():
        moved = chance.binomial(rng, left[source], share)
        following[target] += moved
        left[source] = left[source] - moved
    for (source, target), rate in flows.births.items():
        young[target] = young.get(target, 0) + rate * now[source]
    for target, mean in young.items():
        following[target] += chance.poisson(rng, mean)


def simulate(
    flows_at: Callable[[Mapping[str, Array]], Flows],
    rates: Mapping[str, Rate],
    start: Array,
    design: Design,
) -> Array:
    """Counts [year, stage, trajectory]. They are floats, so that they can pass 2**63."""
    counts = np.zeros((design.years, len(start), design.trajectories))
    counts[0] = start[:, None]
    for block, first in enumerate(range(0, design.trajectories, _BLOCK)):
        part = counts[:, :, first : first + _BLOCK]
        sampler = Sampler(rates, design.seed, block, part.shape[2])
        rng = chance.stream(design.seed, "animals", block)
        for year in range(design.years - 1):
            if year == 0 or sampler.yearly:
                flows = flows_at(sampler.in_year(year))
                flows = _in_turn(flows) if design.demographic else flows
            if design.demographic:
                _whole(rng, flows, part[year], part[year + 1])
            else:
                _expected(flows, part[year], part[year + 1])
            if not part[year + 1].max() < _LARGEST:
                raise ModelError(
                    f"The population passes {_LARGEST:g} in year {design.first_year + year + 1}: "
                    "nothing in the model limits growth. Check the rates, or project fewer years."
                )
    return counts
