"""A cooperative breeder with a pedigree, in the shape of Feichtinger's (2017) scrub-jays.

The three tables describe one population when they are given the same `seed` and `scale`.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data.columns import Array
from bayeshet.effects.pedigree import Pedigree
from bayeshet.errors import ModelError, positive
from bayeshet.examples.marking import simulated

_FIRST_YEAR, _YEARS, _FLEDGLINGS, _BREEDERS = 1981, 34, 2492, 994
# Two unrelated inherited frailties: as a juvenile, and as a breeder.
_KINSHIP_SDS, _YEAR_SD = np.array([0.64, 0.27]), 0.25


class _Population:
    """Birds by number; 0 stands for an unknown parent or no mate."""

    def __init__(self, seed: int, scale: float) -> None:
        self.rng = rng = np.random.default_rng(seed)
        fledglings, breeders = round(_FLEDGLINGS * scale), round(_BREEDERS * scale)
        size, self.count = fledglings + breeders + 1, 0
        self.father, self.mother, self.mate, self.born, self.began = np.zeros((5, size), int)
        self.male, self.waiting, self.breeding = np.zeros((3, size), bool)
        self.frailty, self.habitat = np.zeros((size, 2)), rng.normal(size=(size, 2))
        self.juveniles: list[pd.DataFrame] = []
        self.breeders: list[pd.DataFrame] = []
        # Yearly quotas fix the totals. The first year's recruits are the founding breeders.
        recruits = _quotas(breeders, np.append(4.5, np.ones(_YEARS - 1)))
        young = _quotas(fledglings, rng.lognormal(0, 0.25, _YEARS))
        for k in range(_YEARS):
            self._recruit(_FIRST_YEAR + k, recruits[k])
            self._season(_FIRST_YEAR + k, young[k])

    def _new(self, count: int) -> Array:
        self.count += count
        return np.arange(self.count - count, self.count) + 1

    def _recruit(self, year: int, count: int) -> None:
        """Fill vacancies with local survivors and immigrants, and pair up the single birds."""
        rng, age = self.rng, year - self.born
        surplus = 2 * self.male[self.breeding].sum() - self.breeding.sum()
        males = int(np.clip((count - surplus) // 2, 0, count))
        for male, wanted in ((True, males), (False, count - males)):
            ready = np.flatnonzero(self.waiting & (self.male == male) & (age >= 2) & (age <= 4))
            local = rng.permutation(ready)[: rng.binomial(wanted, 0.7)]
            arrived = self._new(wanted - len(local))
            self.male[arrived], self.born[arrived] = male, year - 2
            self.frailty[arrived] = rng.normal(size=(len(arrived), 2)) * _KINSHIP_SDS
            new = np.append(local, arrived)
            self.waiting[new], self.breeding[new], self.began[new] = False, True, year
        self.mate[~self.breeding[self.mate]] = 0
        single = self.breeding & (self.mate == 0)
        he, she = (rng.permutation(np.flatnonzero(single & s)) for s in (self.male, ~self.male))
        he, she = he[: len(she)], she[: len(he)]
        self.mate[he], self.mate[she] = she, he

    def _season(self, year: int, count: int) -> None:
        """Helpers settle, young fledge, and some breeders die."""
        rng, who = self.rng, np.flatnonzero(self.breeding)
        hens = who[~self.male[who] & (self.mate[who] > 0)]
        helpers, brood = np.zeros((2, len(self.mate)), int)
        helpers[hens] = rng.poisson(0.8 * rng.lognormal(0, 0.3), len(hens))
        # Many nests fail outright, and none fledges more than five.
        places = np.repeat(rng.permutation(hens), 5)[: max(count, int(3.25 * len(hens)))]
        mothers = np.sort(rng.choice(places, count, replace=len(places) < count))
        np.add.at(brood, mothers, 1)
        self._fledge(year, mothers, helpers[mothers], brood[mothers], 2 + helpers[hens].mean())
        hen = np.where(self.male[who], self.mate[who], who)
        group = 1 + (self.mate[who] > 0) + helpers[hen]
        first, start = self.began[who] - self.born[who], year - self.began[who]
        eta = 0.08 * (first - 2) - 0.1 * (group - 3) + self.frailty[who, 1]
        hazard = 0.2 * np.exp(eta + 0.02 * start + rng.normal(0, _YEAR_SD))
        lived = np.ceil(1000 * rng.exponential(1 / hazard)) / 1000
        rows = {
            "id": who, "start": start, "stop": np.round(start + np.minimum(lived, 1), 3),
            "died": 1 * (lived <= 1), "nest_year": year, "sex": self.sex(who),
            "first_age": first, "age": first + start, "group_size": group, "fledglings": brood[hen],
        }  # fmt: skip
        self.breeders.append(pd.DataFrame(rows))
        self.breeding[who] = lived > 1

    def _fledge(
        self, year: int, mothers: Array, helpers: Array, brood: Array, density: float
    ) -> None:
        rng, n, fathers = self.rng, len(mothers), self.mate[mothers]
        parents = Pedigree(self.pedigree(np.flatnonzero(self.began)))
        # The mean of the parents' kinships with themselves is (1 + their mean inbreeding) / 2.
        variance = 1 - (parents.kinship(fathers, fathers) + parents.kinship(mothers, mothers)) / 2
        who = self._new(n)
        self.father[who], self.mother[who], self.born[who] = fathers, mothers, year
        self.male[who] = rng.random(n) < 0.5
        own = np.sqrt(variance)[:, None] * rng.normal(size=(n, 2)) * _KINSHIP_SDS
        self.frailty[who] = (self.frailty[fathers] + self.frailty[mothers]) / 2 + own
        # A male keeps his territory, which has an extent and a kind of scrub.
        extent, scrub = self.habitat[fathers].T
        mass = np.round(45.2 - 0.6 * (brood - 3) + rng.normal(0, 4.5, n), 1)
        experience, density = year - self.began[mothers], round(density, 2)
        eta = -0.03 * (mass - 45) - 0.16 * (helpers > 0) + 0.3 * (density - 2.8)
        eta += -0.02 * (experience - 3) + self.frailty[who, 0] + rng.normal(0, _YEAR_SD)
        # A Weibull hazard that is highest just after fledging.
        days = np.ceil(365 * (rng.exponential(size=n) / (1.1 * np.exp(eta))) ** (1 / 0.7))
        self.waiting[who] = days > 365
        noise = rng.normal(size=(4, len(self.mate)))[:, fathers]
        rows = {
            "id": who, "birth_year": year, "days": np.minimum(days, 365).astype(int),
            "died": 1 * (days <= 365), "sex": self.sex(who), "mass": mass,
            "helper": 1 * (helpers > 0), "density": density, "mother_experience": experience,
            "brood_size": brood,
            "territory_size": np.round(13 * np.exp(0.35 * extent + 0.1 * noise[0]), 1),
            "oak_area": np.round(5 * np.exp(0.35 * extent + 0.3 * scrub + 0.1 * noise[1]), 1),
            "open_sand": np.round(1.2 * np.exp(0.3 * extent - 0.25 * scrub + 0.2 * noise[2]), 2),
            "years_since_fire": np.round(8 * np.exp(0.45 * scrub + 0.2 * noise[3]), 1),
        }  # fmt: skip
        self.juveniles.append(pd.DataFrame(rows))

    def sex(self, who: Array) -> Array:
        return np.where(self.male[who], "male", "female")

    def pedigree(self, who: Array) -> Any:
        return {"id": who, "father": self.father[who], "mother": self.mother[who]}


def _quotas(total: int, weights: Array) -> Array:
    """Whole numbers in proportion to the weights, with an exact total."""
    return np.diff(np.round(total * weights.cumsum() / weights.sum()), prepend=0).astype(int)


@lru_cache(maxsize=2)
def _population(seed: int, scale: float) -> _Population:
    if positive("scale", scale) < 0.2:
        raise ModelError("scale must be at least 0.2: a smaller population can run out of pairs.")
    return _Population(seed, scale)


def scrub_jay_juveniles(seed: int = 1, scale: float = 1) -> pd.DataFrame:
    """Simulated first-year survival of 2,492 x `scale` fledglings in 34 cohorts.

    The kinship SD is 0.64 and the birth-year SD 0.25. Log hazard ratios are -0.03 for `mass`,
    -0.16 for `helper`, 0.3 for `density` and -0.02 for `mother_experience`. Brood size, sex and
    the four correlated measurements of the territory have no effect of their own.
    """
    return simulated(pd.concat(_population(seed, scale).juveniles))


def scrub_jay_breeders(seed: int = 1, scale: float = 1) -> pd.DataFrame:
    """Simulated survival of 994 x `scale` breeders, a row per year since first breeding.

    The kinship SD is 0.27 and the nest-year SD 0.25. Log hazard ratios are 0.08 for `first_age`
    and -0.1 for `group_size`. Sex and `fledglings` have no effect.
    """
    return simulated(pd.concat(_population(seed, scale).breeders).sort_values(["id", "start"]))


def scrub_jay_pedigree(seed: int = 1, scale: float = 1) -> pd.DataFrame:
    """The simulated pedigree of those juveniles and breeders; immigrants have parents of 0."""
    population = _population(seed, scale)
    who = np.arange(population.count) + 1
    return simulated({**population.pedigree(who), "sex": population.sex(who)})
