"""The values that a life cycle's rates can take, and how each varies between trajectories."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from bayeshet.errors import ModelError, positive
from bayeshet.population import chance
from bayeshet.population.chance import Array


def numbers(what: str, value: Any) -> Array:
    """A number (no axes) or posterior draws (one axis), finite and not negative."""
    try:
        if value is None or isinstance(value, str | bool):
            raise TypeError
        found = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"{what} must be a number, a Beta or an array of draws, not {str(value)[:60]!r}."
        ) from None
    if found.ndim == 2 and found.shape[1] == 1:
        found = found[:, 0]
    if found.ndim > 1 or found.size == 0:
        raise ModelError(
            f"{what} has shape {found.shape}, but needs one value for each draw. Take one column "
            "of fit.draws(), or pool them with .mean(axis=1)."
        )
    if (wrong := ~(np.isfinite(found) & (found >= 0))).any():
        raise ModelError(
            f"{what} holds {found[wrong][0]:g}. Rates are finite and not negative: give them on "
            "the natural scale."
        )
    return found


class Beta:
    """A probability that varies, given by its mean and SD.

    Parameters
    ----------
    mean
        Between 0 and 1: a number, or posterior draws if the mean is itself uncertain.
    sd
        Below ``sqrt(mean * (1 - mean))``, which no probability can exceed.
    yearly
        False: the SD is our uncertainty, and each trajectory keeps one value throughout.
        True: the SD is variation between years, and each year has a new value.
    """

    def __init__(self, mean: Any, sd: float, yearly: bool = False) -> None:
        self.mean, self.sd = numbers("A Beta's mean", mean), positive("A Beta's sd", sd)
        if not isinstance(yearly, bool | np.bool_):
            raise ModelError(f"yearly must be true or false, not {yearly!r}.")
        self.yearly = bool(yearly)
        worst = self.mean.flat[np.argmin(self.mean * (1 - self.mean))]
        if not 0 < worst < 1:
            raise ModelError(f"A Beta's mean must lie between 0 and 1, not at {worst:g}.")
        if self.sd**2 >= worst * (1 - worst):
            raise ModelError(
                f"No probability with mean {worst:g} has an SD of {self.sd:g}. "
                f"Give an SD below {np.sqrt(worst * (1 - worst)):.4g}."
            )

    def shapes(self, mean: Any) -> tuple[Any, Any]:
        """The usual two parameters, at a given mean."""
        size = mean * (1 - mean) / self.sd**2 - 1
        return mean * size, (1 - mean) * size

    def __repr__(self) -> str:
        mean = f"<{self.mean.size} draws>" if self.mean.ndim else f"{self.mean:g}"
        return f"Beta({mean}, {self.sd:g}, yearly={self.yearly})"


@dataclass(frozen=True)
class Rate:
    """A rate once the switches are applied: a number or draws, and perhaps a beta about it."""

    centre: Array
    spread: Beta | None = None

    @classmethod
    def of(cls, name: str, value: Any, uncertainty: bool, yearly: bool) -> "Rate":
        spread = value if isinstance(value, Beta) else None
        centre = spread.mean if spread else numbers(f"The rate {name!r}", value)
        varies = spread is not None and (yearly if spread.yearly else uncertainty)
        return cls(centre if uncertainty else np.asarray(centre.mean()), spread if varies else None)


class Sampler:
    """The rates of one block of trajectories."""

    def __init__(self, rates: Mapping[str, Rate], seed: int, block: int, size: int) -> None:
        self._seed, self._block, self._size = seed, block, size
        self.lasting: dict[str, Array] = {}
        self.yearly: dict[str, tuple[Array, Array]] = {}
        for name, rate in rates.items():
            value = rate.centre
            if value.ndim:
                # Arrays of one length are read at the same row, which keeps a fit's draws paired.
                rng = chance.stream(seed, "draws", len(value), block)
                value = value[rng.integers(len(value), size=size)]
            if rate.spread is None:
                self.lasting[name] = value
            elif rate.spread.yearly:
                self.yearly[name] = rate.spread.shapes(value)
            else:
                self.lasting[name] = self._beta(name, rate.spread.shapes(value), None)

    def _beta(self, name: str, shapes: tuple[Array, Array], year: int | None) -> Array:
        rng = chance.stream(self._seed, "beta", name, self._block, year)
        return chance.beta(rng, *shapes, self._size)

    def in_year(self, year: int) -> dict[str, Array]:
        drawn = {name: self._beta(name, shapes, year) for name, shapes in self.yearly.items()}
        return {**self.lasting, **drawn}


def in_proportion(rate: Any, before: Array, after: Array) -> Array:
    """A rate that changes by the same percentage as something else, draw by draw."""
    if (np.minimum(before, after) <= 0).any():
        raise ModelError(
            "A change in proportion needs values above 0 on both sides, but some draws are not. "
            "Link the rate through regressions instead."
        )
    return rate * after / before


def through_regressions(
    rate: Any, before: Array, after: Array, lines: list[tuple[Array, Array]]
) -> Array:
    """A probability that follows something else through a chain of straight lines.

    Each line is (intercept, slope), and feeds the next; the last gives a logit. The curve is
    shifted so that `before` gives `rate`, in every draw.
    """
    for intercept, slope in lines:
        before, after = intercept + slope * before, intercept + slope * after
    return rate + expit(after) - expit(before)
