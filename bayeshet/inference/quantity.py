"""Quantities: labelled functions of the parameters. Every estimate we report is one."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

type Array = np.ndarray

Z95 = 1.959963984540054


def expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-np.maximum(x, -700)))


def logit(p: Any) -> Any:
    return np.log(p) - np.log1p(-p)


# For each link: the transformation, its inverse and its slope.
LINKS: dict[str, tuple[Callable[..., Any], ...]] = {
    "identity": (np.positive, np.positive, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "logit": (logit, expit, lambda p: 1 / (p * (1 - p))),
    "percent": (lambda x: np.log1p(x / 100), lambda y: 100 * np.expm1(y), lambda x: 1 / (100 + x)),
    "atanh": (np.arctanh, np.tanh, lambda r: 1 / (1 - r * r)),
}


class Variable(NamedTuple):
    """A named array of parameters as ArviZ shows it; a scalar has no dimension and no labels."""

    name: str
    dimension: str
    labels: list[str]
    values: Array
    link: str

    @property
    def rows(self) -> list[str]:
        return [f"{self.name}[{label}]" for label in self.labels] if self.dimension else [self.name]


@dataclass
class Quantity:
    """`function` maps parameters [draw, parameter] to values [draw, row of `labels`].

    `link` (one, or one per row) is the scale on which a Wald interval is symmetric. `noisy` is
    the function with a second argument, standard normal noise [draw, `sources`], for uncertainty
    that the parameters do not carry. `reads_effects` says that crossed effects enter the values.
    """

    labels: pd.DataFrame
    function: Callable[[Array], Array]
    link: str | list[str] = "identity"
    notes: list[str] = field(default_factory=list)
    noisy: Callable[[Array, Array], Array] | None = None
    reads_effects: bool = False
    sources: int = 1

    def __call__(self, theta: Array, noise: Array | None = None) -> Array:
        step = max(1, 400_000 // max(len(self.labels), 1))
        with np.errstate(over="ignore", under="ignore", divide="ignore", invalid="ignore"):
            parts = [
                self.function(theta[part])
                if noise is None or self.noisy is None
                else self.noisy(theta[part], noise[part])
                for part in (slice(at, at + step) for at in range(0, len(theta), step))
            ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def interval(self, estimate: Array, sd: Array) -> tuple[Array, Array]:
        """The 95 % Wald interval on the link scale, transformed back."""
        links = np.broadcast_to(np.array(self.link), estimate.shape)
        lower, upper = estimate.copy(), estimate.copy()
        for name in set(links.tolist()):
            forward, inverse, slope = LINKS[name]
            where = (links == name) & (sd != 0)
            with np.errstate(all="ignore"):
                centre, half = forward(estimate[where]), Z95 * sd[where] * slope(estimate[where])
                lower[where], upper[where] = inverse(centre - half), inverse(centre + half)
        return lower, upper


def contrast(first: Quantity, second: Quantity, keep: list[str]) -> Quantity:
    """`first` against `second`: differences, then percent changes. `keep` names shared labels."""

    def function(theta: Array, noise: Array | None = None) -> Array:
        a, b = first(theta, noise), second(theta, noise)
        return np.hstack([a - b, 100 * (a - b) / np.abs(b)])

    kinds = ("difference", "percent change")
    labels = pd.concat([first.labels[keep].assign(contrast=kind) for kind in kinds])
    labels = labels[["contrast", *keep]].reset_index(drop=True)
    noisy = function if first.noisy else None
    # The ratio of positive quantities is more nearly normal on the log scale.
    ratio = "percent" if first.link in ("log", "logit") else "identity"
    links = ["identity"] * len(first.labels) + [ratio] * len(first.labels)
    return replace(first, labels=labels, function=function, link=links, noisy=noisy)
