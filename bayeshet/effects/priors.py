"""Priors as printable data."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeshet.errors import ModelError, positive, unknown
from bayeshet.kernels import priors as kernels


@dataclass(frozen=True, init=False)
class Normal:
    """A normal prior on a coefficient, by its SD or, as in BUGS, its precision.

    The spread must be named, ``Normal(0, sd=2)`` or ``Normal(0, precision=0.001)``, because
    the two conventions differ by orders of magnitude. On an SD or a shape it is a prior on
    the logarithm.
    """

    mean: float
    sd: float

    def __init__(
        self, mean: float = 0.0, *unnamed: float, sd: float | None = None,
        precision: float | None = None,
    ) -> None:  # fmt: skip
        if unnamed or (sd is None) == (precision is None):
            raise ModelError(
                "Normal needs exactly one of sd= and precision=, by name. BUGS's dnorm(0, 0.001) "
                "is Normal(0, precision=0.001)."
            )
        if not isinstance(mean, int | float | np.number) or not math.isfinite(mean):
            raise ModelError(f"Normal's mean must be a finite number, not {mean!r}.")
        spread = (
            positive("sd", sd) if precision is None else positive("precision", precision) ** -0.5
        )
        object.__setattr__(self, "mean", float(mean))
        object.__setattr__(self, "sd", spread)

    def __str__(self) -> str:
        return f"Normal({self.mean:.4g}, sd={self.sd:.4g})"


@dataclass(frozen=True)
class HalfNormal:
    """A half-normal prior on an SD."""

    sd: float = 1.0

    def __post_init__(self) -> None:
        positive("HalfNormal's sd", self.sd)

    def __str__(self) -> str:
        return f"HalfNormal(sd={self.sd:.4g})"


@dataclass(frozen=True)
class Uniform:
    """A uniform prior on an SD."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        positive("Uniform's upper limit", self.upper)
        if not isinstance(self.lower, int | float) or not 0 <= self.lower < self.upper:
            raise ModelError(f"Uniform on an SD needs 0 <= lower < upper, not {self!r}.")

    def __str__(self) -> str:
        return f"Uniform({self.lower:g}, {self.upper:g})"


@dataclass(frozen=True)
class GammaPrecision:
    """BUGS's ``dgamma(shape, rate)`` on the precision 1 / SD**2."""

    shape: float
    rate: float

    def __post_init__(self) -> None:
        positive("GammaPrecision's shape", self.shape)
        positive("GammaPrecision's rate", self.rate)

    def __str__(self) -> str:
        return f"Gamma({self.shape:g}, {self.rate:g}) on the precision"


type Prior = Normal | HalfNormal | Uniform | GammaPrecision
KINDS = (Normal, HalfNormal, Uniform, GammaPrecision)


def scale_row(prior: Prior) -> tuple[int, float, float]:
    """The prior as `kernels.priors.scales` reads it."""
    if isinstance(prior, HalfNormal):
        return kernels.HALF_NORMAL, prior.sd, 0.0
    if isinstance(prior, Uniform):
        return kernels.UNIFORM, prior.lower, prior.upper
    if isinstance(prior, GammaPrecision):
        return kernels.GAMMA_PRECISION, prior.shape, prior.rate
    return kernels.LOG_NORMAL, prior.mean, prior.sd


def describe_scale(prior: Prior) -> str:
    return f"{prior} on the logarithm" if isinstance(prior, Normal) else str(prior)


def draw_scale(prior: Prior, rng: np.random.Generator) -> float:
    """One SD from its prior."""
    if isinstance(prior, HalfNormal):
        return abs(rng.normal(0, prior.sd))
    if isinstance(prior, Uniform):
        return rng.uniform(prior.lower, prior.upper)
    if isinstance(prior, GammaPrecision):
        return max(rng.gamma(prior.shape, 1 / prior.rate), 1e-300) ** -0.5
    return rng.lognormal(prior.mean, prior.sd)


@functools.lru_cache(maxsize=4096)
def _plain(key: Any) -> tuple[str, ...]:
    """Spacing, backticks and the order of an interaction do not matter in a key."""
    return tuple(sorted("".join(str(key).replace("`", "").replace("^", "**").split()).split(":")))


class PriorChoices:
    """The user's ``priors=``; remembers the keys that a model asked for, to refuse the rest."""

    def __init__(self, given: Mapping[str, Prior] | None) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise ModelError('priors must be a dict, such as {"coefficients": Normal(0, sd=2)}.')
        self._given = {_plain(key): (key, prior) for key, prior in (given or {}).items()}
        self._offered: dict[tuple[str, ...], str] = {}
        # The model's groupings, whose names may be terms as well.
        self.groupings: set[str] = set()
        for key, prior in self._given.values():
            if not isinstance(prior, KINDS):
                raise ModelError(f"The prior for {key!r} must come from bh.prior, not {prior!r}.")

    def find(self, *keys: str) -> Prior | None:
        """The prior under the first of these keys that the user gave."""
        self._offered.update({_plain(key): key for key in reversed(keys)})
        return next((self._given[_plain(k)][1] for k in keys if _plain(k) in self._given), None)

    def refuse_unused(self) -> None:
        for plain, (key, _) in self._given.items():
            if plain not in self._offered:
                raise ModelError(unknown("prior key", key, self._offered.values()))
