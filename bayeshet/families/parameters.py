"""The parameter vector of a regression: where everything sits, its priors, and its names."""

import math
from dataclasses import dataclass

import numpy as np

from bayeshet.data.columns import Array
from bayeshet.effects import priors as prior_kinds
from bayeshet.effects.nodes import Mixing
from bayeshet.effects.priors import GammaPrecision, HalfNormal, Normal, Prior, PriorChoices, Uniform
from bayeshet.errors import ModelError
from bayeshet.families.predictor import Crossed, Predictor
from bayeshet.inference.protocol import Layout
from bayeshet.inference.quantity import Variable
from bayeshet.kernels import priors as kernels


@dataclass
class Extra:
    """A family's own positive parameter, such as a residual SD; the vector holds its log."""

    name: str
    key: str
    default: Prior
    start: float


class Parameters:
    """Order: coefficients by predictor, extras, heterogeneity, log SDs, crossed effects."""

    def __init__(
        self, predictors: list[Predictor], extras: list[Extra], mixing: Mixing, given: PriorChoices
    ) -> None:
        self.predictors, self.extras, self.mixing = predictors, extras, mixing
        names: list[str] = []
        for predictor in predictors:
            predictor.first = len(names)
            names += [f"{predictor.name}[{column}]" for column in predictor.design.names]
        coefficients = len(names)
        names += [f"log {extra.name}" for extra in extras]
        self.extras_at = slice(coefficients, len(names))
        names += [f"heterogeneity {k}" for k in range(mixing.size)]
        self.mixing_at, others = slice(self.extras_at.stop, len(names)), len(names)
        # Small groupings come first, since the sampler treats a leading run of effects densely.
        self.crossed = sorted(
            ((p, effect) for p in predictors for effect in p.crossed),
            key=lambda pair: (pair[1].kinship is not None, len(pair[1].levels)),
        )
        size, information = others + len(self.crossed), [np.zeros(0)]
        for predictor, effect in self.crossed:
            effect.sd_at, effect.first, size = len(names), size, size + len(effect.levels)
            names.append(f"log {self._sd_name(predictor, effect.name)}")
            information.append(
                predictor.curvature
                * np.bincount(effect.codes, predictor.weights, len(effect.levels))
            )
        # With no parameters, a Cox model still has its baseline, and is the null of a test.
        if not names and not predictors[0].design.absorbed:
            raise ModelError("The model has no parameters. Add a term to the formula.")
        self._choose_priors(given, len(names))
        groups = [(e.first, e.where.stop, e.sd_at) for _, e in self.crossed]
        widths = np.where(np.arange(len(names)) < coefficients, 0.0, 1.0)
        for predictor, where in self.class_intercepts():
            widths[where] = 3 * predictor.scale
        self.layout = Layout(
            names,
            coefficients,
            others,
            np.array(groups, np.int64).reshape(-1, 3),
            [effect.kinship is not None for _, effect in self.crossed],
            self._scaling(len(names)),
            widths,
            np.concatenate(information),
            self._warps(),
            names[self.mixing_at][: 0 if mixing.classes else len(mixing.on)],
        )

    def _warps(self) -> Array:
        priors = {at: prior for at, _, prior in self.scales}
        rows = [
            (at, kernels.WITHIN, p.lower, p.upper)
            for at, p in priors.items()
            if isinstance(p, Uniform)
        ]
        for k in range(0 if self.mixing.classes else self.mixing.size):
            at, light = self.mixing_at.start + k, self.mixing.light_tails
            if k < len(self.mixing.on) and (
                light or isinstance(priors.get(at), HalfNormal | GammaPrecision)
            ):
                rows.append((at, kernels.SOFT, 0.3 * self.predictors[self.mixing.on[k]].scale, 0.0))
            elif light:
                rows.append((at, kernels.LOADING, 0.0, 0.0))
        return np.array(rows, float).reshape(-1, 4)

    def _sd_name(self, predictor: Predictor, grouping: str) -> str:
        return f"sd_{grouping}" + f"[{predictor.name}]" * (len(self.predictors) > 1)

    def class_intercepts(self) -> list[tuple[Predictor, slice]]:
        k, at = self.mixing.classes, self.mixing_at.start
        on = enumerate(self.mixing.on if k else [])
        return [(self.predictors[rate], slice(at + i * k, at + (i + 1) * k)) for i, rate in on]

    def intercepts(self) -> list[tuple[Predictor, int, str]]:
        """Every intercept, a class's included: its predictor, position and name."""
        found = [
            (p, p.first, f"{p.name}[Intercept]") for p in self.predictors if p.design.intercept
        ]
        for p, where in self.class_intercepts():
            span = range(where.start, where.stop)
            found += [(p, at, f"{p.name}[class {at - where.start + 1}]") for at in span]
        return found

    def _centring(self, outer: int, chosen: list[tuple[Predictor, int]]) -> Array:
        """The matrix that moves the chosen intercepts to the mean of their covariates."""
        matrix = np.eye(outer)
        for predictor, at in chosen:
            matrix[at, predictor.where] = predictor.means
            matrix[at, at] = 1.0
        return matrix

    def _choose_priors(self, given: PriorChoices, outer: int) -> None:
        self.normals: list[tuple[int, str, Normal, bool]] = []
        given.groupings = {effect.name for _, effect in self.crossed}
        given.groupings |= {self.mixing.grouping} if self.mixing.scales else set()
        centred = []
        for predictor, at, name in self.intercepts():
            prior, at_means = predictor.intercept_prior(given)
            at_means = at_means and predictor.rows.width > predictor.design.intercept
            self.normals.append((at, name, prior, at_means))
            centred += [(predictor, at)] * at_means
        for p in self.predictors:
            for k in range(p.design.intercept, p.rows.width):
                name = f"{p.name}[{p.design.names[k]}]"
                self.normals.append((p.first + k, name, p.slope_prior(given, k), False))
        self.normals.sort(key=lambda entry: entry[0])
        self.centring = self._centring(outer, centred)
        self._normal = (
            np.ascontiguousarray(self.centring[[entry[0] for entry in self.normals]]),
            np.array([entry[2].mean for entry in self.normals], float),
            np.array([entry[2].sd for entry in self.normals], float),
        )
        self.scales: list[tuple[int, str, Prior]] = [
            (self.extras_at.start + k, extra.name, given.find(extra.key) or extra.default)
            for k, extra in enumerate(self.extras)
        ]
        own = enumerate(self.mixing.on[: self.mixing.scales], self.mixing_at.start)
        spreads = [(at, self.predictors[rate], self.mixing.grouping) for at, rate in own]
        for at, p, grouping in spreads + [(e.sd_at, p, e.name) for p, e in self.crossed]:
            chosen = given.find(f"{grouping}[{p.name}]", grouping) or HalfNormal(1.5 * p.scale)
            self.scales.append((at, self._sd_name(p, grouping), chosen))
        given.refuse_unused()
        rows = [(at, *prior_kinds.scale_row(prior)) for at, _, prior in self.scales]
        self._scale_table = np.array(rows, float).reshape(-1, 4)
        self._mixing_prior = self.mixing.size > self.mixing.scales

    def _scaling(self, outer: int) -> Array:
        fewest = min(predictor.weights.sum() for predictor in self.predictors)
        steps = np.eye(outer) * min(0.3, max(4 / math.sqrt(max(fewest, 1.0)), 0.05))
        for predictor in self.predictors:
            steps[predictor.where, predictor.where] = predictor.whitening()
        for predictor, where in self.class_intercepts():
            steps[where, where] = np.eye(self.mixing.classes) * 2 * predictor.step()
        for _, effect in self.crossed:
            steps[effect.sd_at, effect.sd_at] = max(len(effect.levels) ** -0.5, 0.1)
        # The centring matrix is I + N with N @ N = 0, so its inverse is I - N.
        centring = self._centring(outer, [(p, at) for p, at, _ in self.intercepts()])
        return (2 * np.eye(outer) - centring) @ steps

    def log_prior(self, theta: Array, mixing: bool = True) -> tuple[float, Array]:
        gradient = np.zeros(len(theta))
        value = kernels.normal(theta, *self._normal, gradient)
        value += kernels.scales(theta, self._scale_table, gradient)
        if mixing and self._mixing_prior:
            own, slope = self.mixing.log_prior(theta[self.mixing_at])
            value += own
            gradient[self.mixing_at] += slope
        return value, gradient

    def draw_prior(self, rng: np.random.Generator) -> Array:
        theta, outer = np.zeros(self.layout.size), self.layout.outer
        for at, _, normal, _ in self.normals:
            theta[at] = rng.normal(normal.mean, normal.sd)
        theta[:outer] = np.linalg.solve(self.centring, theta[:outer])
        for at, _, prior in self.scales:
            theta[at] = math.log(prior_kinds.draw_scale(prior, rng))
        theta[self.mixing_at] = self.mixing.draw_prior(theta[self.mixing_at], rng)
        return self.with_new_effects(theta, rng)

    def with_new_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        theta = theta.copy()
        for _, effect in self.crossed:
            theta[effect.where] = rng.normal(0, math.exp(theta[effect.sd_at]), len(effect.levels))
        return theta

    def start(self, rng: np.random.Generator | None) -> Array:
        """A first guess or, with `rng`, a scattered one."""
        theta = np.zeros(self.layout.size)
        for p in self.predictors:
            if p.design.intercept:
                theta[p.first] = p.start
            elif not (p.design.absorbed or p.start == 0):
                mean = p.rows.moments(p.weights, True)[0]
                theta[p.where] = p.start * np.linalg.lstsq(p.products, mean, rcond=None)[0]
        theta[self.extras_at] = [math.log(extra.start) for extra in self.extras]
        if not self.mixing.classes:
            for at, rate in enumerate(self.mixing.on, self.mixing_at.start):
                theta[at] = math.log(0.6 * self.predictors[rate].scale)
        for p, effect in self.crossed:
            theta[effect.sd_at] = math.log(0.4 * p.scale)
        if rng is not None:
            rest = slice(self.extras_at.stop, self.layout.outer)
            theta[rest] += rng.normal(0, 0.7, rest.stop - rest.start)
        for p, where in self.class_intercepts():
            k = self.mixing.classes
            offsets = np.linspace(-1, 1, k) if rng is None else rng.normal(0, 1.7, k)
            theta[where] = p.start + p.scale * offsets
        return theta

    def describe(self) -> list[tuple[str, str]]:
        """Each parameter's prior, in words."""
        lines = [
            (name, f"{prior}{', at the mean of the covariates' * at_means}")
            for _, name, prior, at_means in self.normals
        ]
        lines += [(name, prior_kinds.describe_scale(prior)) for _, name, prior in self.scales]
        return lines + self.mixing.describe()

    def variables(self, theta: Array) -> list[Variable]:
        found, classes = [], {id(p): where for p, where in self.class_intercepts()}
        for p in self.predictors:
            labels, values = p.design.names, theta[:, p.where]
            if id(p) in classes:
                labels = [f"class {k + 1}" for k in range(self.mixing.classes)] + labels
                values = np.hstack([theta[:, classes[id(p)]], values])
            if labels:
                found.append(Variable(p.name, f"{p.name}_term", labels, values, "identity"))
        for at, extra in enumerate(self.extras, self.extras_at.start):
            found.append(Variable(extra.name, "", [], np.exp(theta[:, [at]]), "log"))
        found += [Variable(*entry) for entry in self.mixing.variables(theta[:, self.mixing_at])]
        groupings: dict[str, dict[str, int]] = {}
        for p in self.predictors:
            for effect in p.crossed:
                groupings.setdefault(effect.name, {})[p.name] = effect.sd_at
        for name, rates in groupings.items():
            dimension = f"{name}_rate" if len(self.predictors) > 1 else ""
            sd = np.exp(theta[:, list(rates.values())])
            found.append(Variable(f"sd_{name}", dimension, list(rates), sd, "log"))
        return found

    def effect_variables(self, theta: Array) -> list[Variable]:
        return [
            Variable(
                f"{p.name}_effect_{e.name}", e.name, e.levels, self.effects(theta, e), "identity"
            )
            for p, e in self.crossed
        ]

    @staticmethod
    def effects(theta: Array, effect: Crossed) -> Array:
        """A grouping's effects [..., level]."""
        terms = theta[..., effect.where]
        return terms if effect.kinship is None else effect.kinship.inherit(terms)
