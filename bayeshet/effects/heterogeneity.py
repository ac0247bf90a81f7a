"""Descriptions of how individuals differ. Each takes ``on=``: the rates it applies to."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayeshet import limits
from bayeshet.errors import ModelError, choose, positive, whole_number

type Rates = str | Sequence[str] | None


@dataclass(frozen=True)
class Classes:
    """Individuals belong to `n` hidden classes, each with its own intercept.

    Classes are numbered by rising intercept of the first rate they apply to. A priori, all
    splits between the classes are equally likely.
    """

    n: int = 2
    on: Rates = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", whole_number("The number of classes", self.n, 1))
        if self.n > limits.CLASSES:
            raise ModelError(f"At most {limits.CLASSES} classes are supported; use normal effects.")


@dataclass(frozen=True)
class Independent:
    """Uncorrelated normal effects. The SDs take their prior from ``priors={grouping: ...}``."""

    on: Rates = None


@dataclass(frozen=True)
class Wishart:
    """Correlated normal effects whose precision matrix is BUGS's ``dwish(R, df)``.

    `scale` is R, or a number s for R = s * I, so that E[Sigma] = R / (df - d - 1). The default
    `df`, d + 1, makes each correlation uniform.
    """

    df: float | None = None
    scale: Any = 1.0
    on: Rates = None

    def __post_init__(self) -> None:
        if self.df is not None:
            positive("Wishart's df", self.df)
        if np.isscalar(self.scale):
            positive("Wishart's scale", self.scale)
            return
        try:
            matrix = np.array(self.scale, dtype=float)
            valid = np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0
        except (TypeError, ValueError):
            valid = False
        if not valid or matrix.ndim != 2:
            raise ModelError("Wishart's scale must be a number or a positive definite matrix.")
        object.__setattr__(self, "scale", tuple(map(tuple, matrix.tolist())))


@dataclass(frozen=True)
class LKJ:
    """Correlated normal effects: an LKJ prior on the correlations, and SDs as in `Independent`.

    `eta` = 1 is uniform over correlation matrices; larger values favour weak correlations.
    """

    eta: float = 2.0
    on: Rates = None

    def __post_init__(self) -> None:
        positive("LKJ's eta", self.eta)


@dataclass(frozen=True)
class ChenDunson:
    """Normal effects with Sigma = Lambda Gamma Gamma' Lambda, and a switch for each rate.

    Parameters
    ----------
    scale_sd
        SD of the half-normal prior on the diagonal of Lambda.
    loading_sd
        SD of the normal prior on the loadings below the unit diagonal of Gamma.
    inclusion
        Prior probability that individuals differ in a rate; 1 removes the switches.
    correlated
        False fixes the loadings at zero.
    """

    scale_sd: float = 0.5
    loading_sd: float = 1.5
    inclusion: float = 0.5
    correlated: bool = True
    _: KW_ONLY
    on: Rates = None

    def __post_init__(self) -> None:
        positive("scale_sd", self.scale_sd)
        positive("loading_sd", self.loading_sd)
        choose("value of correlated", self.correlated, (True, False))
        if positive("inclusion", self.inclusion) > 1:
            raise ModelError(f"inclusion is a probability, so it cannot be {self.inclusion}.")


type Heterogeneity = Classes | Independent | Wishart | LKJ | ChenDunson
KINDS = (Classes, Independent, Wishart, LKJ, ChenDunson)


def affected(heterogeneity: Heterogeneity | None, rates: Sequence[str]) -> list[int]:
    """Positions of the rates in which individuals differ."""
    if heterogeneity is None:
        return []
    if not isinstance(heterogeneity, KINDS):
        names = ", ".join(f"{kind.__name__}()" for kind in KINDS)
        raise ModelError(f"heterogeneity must be one of {names} or None, not {heterogeneity!r}.")
    on = heterogeneity.on
    chosen = list(rates) if on in (None, "both") else on if isinstance(on, list | tuple) else [on]
    if not chosen:
        raise ModelError("on= names no rate. For no heterogeneity, pass heterogeneity=None.")
    for name in chosen:
        choose("rate", name, rates)
    if isinstance(heterogeneity, Classes) and heterogeneity.n == 1:
        return []
    return [position for position, name in enumerate(rates) if name in chosen]
