"""Hidden classes: the nodes and the weights are free parameters."""

import math
from typing import Any

import numpy as np

from bayeshet.effects.nodes import ZERO, Block, Mixing, Nodes
from bayeshet.kernels.jit import Array


class ClassMixing(Mixing):
    """Parameters: intercepts [rate, class], then each later class's log odds against the first.

    The prior treats all classes alike, so they are left unordered while fitting and are sorted
    afterwards. That keeps an ordering constraint from looking like a boundary.
    """

    def __init__(self, rates: list[str], on: list[int], grouping: str, classes: int) -> None:
        super().__init__(rates, on, grouping)
        self.classes, self._split = classes, len(on) * classes
        self.size = self._split + classes - 1
        self.labels = [f"class {k + 1}" for k in range(classes)]

    def shares(self, x: Array) -> Array:
        logs = np.concatenate([np.zeros((*x.shape[:-1], 1)), x[..., self._split :]], axis=-1)
        odds = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def _shares(self, x: Array) -> list[float]:
        """`shares` for one point, in plain floats: NumPy's overhead would dominate a gradient."""
        logs = [0.0, *x[self._split :].tolist()]
        top = max(logs)
        odds = [math.exp(max(value - top, -600.0)) for value in logs]
        total = sum(odds)
        return [value / total for value in odds]

    def _intercepts(self, x: Array) -> Array:
        return x[..., : self._split].reshape(*x.shape[:-1], len(self.on), self.classes)

    def nodes(
        self, x: Array, information: Array, level: int, joint: bool = False, rng: Any = None
    ) -> Nodes:
        values, shares = [ZERO] * len(self.rates), self._shares(x)
        for position, rate in enumerate(self.on):
            values[rate] = x[position * self.classes : (position + 1) * self.classes]
        return Nodes(values, [Block([self.on], np.array(shares)), *self._plain], shares)

    def gradient(self, nodes: Nodes, d_values: list[Array], masses: list[Array]) -> Array:
        mass = masses[0].tolist()
        total = sum(mass)
        slopes = [slope for rate in self.on for slope in d_values[rate].tolist()]
        excess = [found - total * share for found, share in zip(mass, nodes.context, strict=True)]
        return np.array(slopes + excess[1:])

    def log_prior(self, x: Array) -> tuple[float, Array]:
        shares = self._shares(x)
        slopes = [0.0] * self._split + [1 - self.classes * share for share in shares[1:]]
        return sum(map(math.log, shares)) + math.lgamma(self.classes), np.array(slopes)

    def draw_prior(self, x: Array, rng: np.random.Generator) -> Array:
        logs = np.log(rng.dirichlet(np.ones(self.classes)))
        return np.concatenate([x[: self._split], logs[1:] - logs[0]])

    def describe(self) -> list[tuple[str, str]]:
        return [("share", "Dirichlet(1): every split between the classes is equally likely")]

    def variables(self, x: Array) -> list[tuple[str, str, list[str], Array, str]]:
        return [("share", "class", self.labels, self.shares(x), "logit")]

    def margin(self, x: Array, rate: int) -> tuple[Array, Array, Array]:
        if rate not in self.on:
            return super().margin(x, rate)
        return self._intercepts(x)[:, self.on.index(rate)], self.shares(x), np.zeros(len(x))

    def simulate(self, x: Array, units: int, rng: np.random.Generator) -> Array:
        effects = np.zeros((units, len(self.rates)))
        chosen = rng.choice(self.classes, units, p=self.shares(x))
        effects[:, self.on] = self._intercepts(x).T[chosen]
        return effects

    def relabel(self, x: Array) -> Array:
        """Draws are matched on the rate that parts them best, then numbered by the first."""
        intercepts = self._intercepts(x)
        orders = [np.argsort(intercepts[:, rate], axis=-1) for rate in range(len(self.on))]
        matched = [np.take_along_axis(intercepts, order[:, None], axis=-1) for order in orders]
        best = int(np.argmin([np.log(each.var(axis=0) + 1e-12).sum() for each in matched]))
        order = orders[best][:, np.argsort(matched[best][:, 0].mean(axis=0))]
        logs = np.take_along_axis(np.pad(x[:, self._split :], ((0, 0), (1, 0))), order, axis=-1)
        ordered = np.take_along_axis(intercepts, order[:, None, :], axis=-1)
        return np.hstack([ordered.reshape(len(x), -1), logs[:, 1:] - logs[:, :1]])

    def degenerate(self, x: Array) -> bool:
        intercepts = self._intercepts(x)
        gaps = np.abs(intercepts[:, :, None] - intercepts[:, None, :]).max(axis=0)
        return bool(self.shares(x).min() < 1e-4 or (gaps + np.eye(self.classes)).min() < 0.02)
