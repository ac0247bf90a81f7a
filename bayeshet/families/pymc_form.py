"""Every model as a PyMC model: the only place that imports PyMC.

Priors are ordinary PyMC variables in both forms. The literal form adds an effect per individual
and the family's own observations; the summed-out form calls our likelihood through an Op.
"""

import itertools
import logging
import warnings
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_funcify

from bayeshet.data.columns import Array
from bayeshet.effects import covariance as covariances
from bayeshet.effects.nodes import normal_nodes
from bayeshet.effects.normal import OFF, NormalMixing
from bayeshet.effects.priors import GammaPrecision, HalfNormal, Prior, Uniform
from bayeshet.families.regression import Regression
from bayeshet.inference.idata import storable


@dataclass
class Literal:
    """What a family needs to write its observations.

    etas hold no individual effects; effects is [individual, rate], a row per animal where units
    are pooled. For the first rate, `nodes` and `weights` describe the effect's distribution.
    """

    etas: list[Any]
    effects: Any
    extras: list[Any]
    nodes: Any
    weights: Any


class _Likelihood(Op):
    """The summed-out log likelihood, and its gradient as a second output."""

    def __init__(self, engine: Regression) -> None:
        self.engine = engine

    def make_node(self, theta: Any) -> Apply:
        return Apply(self, [pt.as_tensor(theta)], [pt.dscalar(), pt.dvector()])

    def evaluate(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            value, gradient = self.engine.log_likelihood(np.array(theta, dtype=float))
        return float(value), gradient

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        value, outputs[1][0] = self.evaluate(inputs[0])
        outputs[0][0] = np.asarray(value)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * outputs[1]]


@numba_funcify.register(_Likelihood)
def _(op: _Likelihood, **_: Any) -> Any:
    # No cache key is given, so PyTensor never serves a stale kernel from disk.
    evaluate = op.evaluate

    def call(theta: Array) -> tuple[float, Array]:
        return evaluate(theta)

    @numba.njit
    def likelihood(theta: Array) -> tuple[Array, Array]:
        with numba.objmode(value="float64", gradient="float64[::1]"):
            value, gradient = call(theta)
        return np.asarray(value), gradient

    return likelihood


def _scale(name: str, prior: Prior, start: float) -> Any:
    name = storable(name)
    if isinstance(prior, HalfNormal):
        return pm.HalfNormal(name, prior.sd)
    if isinstance(prior, Uniform):
        inside = prior.lower < start < prior.upper
        return pm.Uniform(name, prior.lower, prior.upper, initval=start if inside else None)
    if isinstance(prior, GammaPrecision):
        precision = pm.Gamma(f"{name}_precision", prior.shape, prior.rate, initval=start**-2)
        return pm.Deterministic(name, precision**-0.5)
    return pm.LogNormal(name, prior.mean, prior.sd)


def _coefficients(engine: Regression, theta: Any, start: Array, whitened: bool) -> Any:
    """Coefficients and class intercepts. `whitened` is the QR form, with the same prior."""
    parameters, model = engine.parameters, pm.modelcontext(None)
    at = [entry[0] for entry in parameters.normals]
    if not at:
        return theta
    mean, sd = (np.array([getattr(e[2], k) for e in parameters.normals]) for k in ("mean", "sd"))
    centring = parameters.centring[np.ix_(at, at)]
    model.add_coord("coefficient", [entry[1] for entry in parameters.normals])
    if whitened:
        steps = 10 * engine.layout.scaling[np.ix_(at, at)]
        values = start[at] + pt.dot(steps, pm.Flat("whitened", dims="coefficient"))
        pm.Potential(
            "coefficient_prior", pm.logp(pm.Normal.dist(mean, sd), pt.dot(centring, values))
        )
    else:
        drawn = pm.Normal(
            "coefficients", mean, sd, dims="coefficient", initval=centring @ start[at]
        )
        values = pt.dot(np.linalg.inv(centring), drawn)
    return pt.set_subtensor(theta[at], values)


def _roots(mixing: NormalMixing, log_sd: Any, literal: bool) -> list[tuple[float, Any, Any]]:
    """Each alternative covariance: its log prior probability, its switches, and its root."""
    prior, d = mixing.prior, len(mixing.on)
    loadings, pairs = pt.eye(d), len(prior.lower[0])
    if isinstance(prior, covariances.WishartCovariance):
        # Bartlett's construction, reversed so that the covariance's root is lower triangular.
        diagonal = pt.sqrt(pm.ChiSquared("wishart_diagonal", prior.df - d + 1 + np.arange(d)))
        bartlett = pt.diag(diagonal)
        if pairs:
            below = pm.Normal("wishart_below", shape=pairs)
            bartlett = pt.set_subtensor(bartlett[prior.lower], below)
        inverse = pt.linalg.solve_triangular(bartlett, np.eye(d), lower=True)
        return [(0.0, np.ones(d), pt.dot(np.linalg.cholesky(prior.scale), inverse))]
    if isinstance(prior, covariances.ChenDunsonCovariance):
        scales = pm.HalfNormal("scales", prior.prior.scale_sd, shape=d)
        if pairs:
            drawn = pm.Normal("loadings", 0, prior.prior.loading_sd, shape=pairs)
            loadings = pt.set_subtensor(loadings[prior.lower], drawn)
        chance, options = prior.prior.inclusion, [(0.0, np.ones(d))]
        if chance < 1 and literal:
            options = [(0.0, pm.Bernoulli("included", chance, shape=d))]
        elif chance < 1:
            every = map(np.array, itertools.product((0.0, 1.0), repeat=d))
            options = [(np.log(np.where(w, chance, 1 - chance)).sum(), w) for w in every]
        masked = lambda w: pt.eye(d) + pt.tril(loadings, -1) * w[:, None] * w  # noqa: E731
        return [(weight, w, scales[:, None] * masked(w)) for weight, w in options]
    if isinstance(prior, covariances.LKJCovariance) and pairs:
        degrees = np.array([prior.degrees(row) for row in range(1, d)], float)
        spread = pt.sqrt(pm.ChiSquared("lkj_spread", degrees))
        drawn = pm.Normal("lkj_loadings", shape=pairs) / spread[prior.lower[0] - 1]
        loadings = pt.set_subtensor(loadings[prior.lower], drawn)
    lengths = pt.sqrt((loadings**2).sum(axis=1))
    return [(0.0, np.ones(d), (pt.exp(log_sd) / lengths)[:, None] * loadings)]


def _heterogeneity(
    engine: Regression, theta: Any, literal: bool
) -> tuple[list[Any], Any, Any, Any]:
    """Alternatives (log weight, theta), explicit effects, and rate 0's nodes and weights."""
    mixing, where = engine.mixing, engine.parameters.mixing_at
    n, d = len(engine.units.of_animal()[1]), len(mixing.on)
    effects = pt.zeros((n, len(engine.predictors)))
    if not d:
        return [(0.0, theta)], effects, np.zeros(1), np.ones(1)
    if not isinstance(mixing, NormalMixing):
        k = mixing.classes
        shares = pm.Dirichlet("share", np.ones(k))
        theta = pt.set_subtensor(
            theta[where.start + d * k : where.stop], pt.log(shares[1:] / shares[0])
        )
        intercepts = theta[where.start : where.start + d * k].reshape((d, k))
        if literal:
            chosen = pm.Categorical("class_of_individual", shares, shape=n)
            effects = pt.set_subtensor(effects[:, mixing.on], intercepts.T[chosen])
        return [(0.0, theta)], effects, intercepts[0], shares
    alternatives, lower = [], mixing.prior.lower
    for weight, switches, root in _roots(mixing, theta[where.start : where.start + d], literal):
        sd = pt.sqrt((root**2).sum(axis=1))
        angles = pt.arcsinh((root / pt.diag(root)[:, None])[lower])
        x = pt.concatenate([pt.where(switches > 0, pt.log(sd), OFF), angles])
        alternatives.append((weight, pt.set_subtensor(theta[where], x)))
    if not mixing.scales:
        pm.Deterministic(storable(f"sd_{mixing.grouping}"), sd * switches)
    if mixing.size > d:
        pm.Deterministic(
            "correlation", (pt.dot(root, root.T) / pt.outer(sd, sd))[np.triu_indices(d, 1)]
        )
    if literal:
        standard = pm.Normal(storable(f"{mixing.grouping}_standard"), shape=(n, d))
        effects = pt.set_subtensor(effects[:, mixing.on], pt.dot(standard, root.T) * switches)
    nodes, weights = normal_nodes(3.0)
    return alternatives, effects, sd[0] * switches[0] * nodes, weights


def _inherit(kinship: Any, terms: Any) -> Any:
    """Pedigree effects from Mendelian terms, a generation at a time."""
    values = pt.concatenate([terms * kinship.spread, pt.zeros(1)])
    for members in kinship.generations()[1:]:
        parents = 0.5 * (values[kinship.father[members]] + values[kinship.mother[members]])
        values = pt.inc_subtensor(values[members], parents)
    return values[:-1]


def build(engine: Regression, literal: bool, for_sampling: bool = False) -> pm.Model:
    """With `for_sampling`, coefficients take the QR form and our vector is stored as `theta`."""
    parameters, start = engine.parameters, engine.parameters.start(None)
    with pm.Model() as model:
        theta = _coefficients(engine, pt.zeros(engine.layout.size), start, for_sampling)
        for at, name, prior in parameters.scales:
            theta = pt.set_subtensor(theta[at], pt.log(_scale(name, prior, np.exp(start[at]))))
        for p, effect in parameters.crossed:
            standard = pm.Normal(
                storable(f"{p.name}_{effect.name}_standard"), shape=len(effect.levels)
            )
            theta = pt.set_subtensor(theta[effect.where], standard * pt.exp(theta[effect.sd_at]))
        for p in engine.predictors:
            if p.rows.width:
                name = storable(p.name)
                model.add_coord(f"{name}_term", p.design.names)
                pm.Deterministic(name, theta[p.where], dims=f"{name}_term")
        alternatives, effects, nodes, weights = _heterogeneity(engine, theta, literal)
        theta = alternatives[-1][1]
        if for_sampling:
            pm.Deterministic("theta", theta)
        if not literal:
            op = _Likelihood(engine.at_level(max(engine.level, 4)))
            terms = pt.stack([weight + op(vector)[0] for weight, vector in alternatives])
            pm.Potential("likelihood", pt.logsumexp(terms) if len(alternatives) > 1 else terms[0])
            return model
        etas = []
        for p in engine.predictors:
            eta = pt.dot(p.rows.dense(), theta[p.where]) if p.rows.width else pt.zeros(len(p.rows))
            for effect in p.crossed:
                values = theta[effect.where]
                if effect.kinship is not None:
                    values = _inherit(effect.kinship, values)
                eta = eta + values[effect.codes]
            etas.append(eta)
        extras = [pt.exp(theta[parameters.extras_at][k]) for k in range(len(parameters.extras))]
        engine.literal(pm, Literal(etas, effects, extras, nodes, weights))
    return model


def compile_literal(engine: Regression) -> Any:
    import nutpie

    from bayeshet.errors import ModelError

    model = build(engine, literal=True, for_sampling=True)
    if model.discrete_value_vars:
        raise ModelError(
            "The literal form has discrete classes or switches, which NUTS cannot sample. Use "
            "the default sample(), or pymc.sample() on to_pymc(literal=True)."
        )
    logging.getLogger("pytensor").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return nutpie.compile_pymc_model(model, var_names=["theta"])
