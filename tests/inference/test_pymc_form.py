import numpy as np
import pytest
from checks import assert_same_posterior
from numpy.testing import assert_allclose
from scipy import stats

import bayeshet as bh

RIGHT = "x + (1 | nest) + (1 | year)"
KINDS = ["gaussian", "exponential hazard", "weibull hazard", "weibull time", "lognormal time"]


def build(table, kind, right=RIGHT, **options):
    if kind == "gaussian":
        return bh.LinearMixed(table, f"y ~ {right}", **options)
    baseline, form = kind.split()
    formula = f"Interval(days, dead) ~ {right}"
    return bh.SurvivalTime(table, formula, baseline=baseline, form=form, entry="found", **options)


def evaluate(model, literal):
    """The PyMC log density at a random point, with that point and our own vector for it."""
    from pytensor import config
    from pytensor.compile import Mode

    from bayeshet.families import pymc_form

    stored = pymc_form.build(model._engine, literal, for_sampling=True)
    rng = np.random.default_rng(1)
    point = {v.name: rng.normal(0, 0.3, shape) for v, shape in shapes(stored)}
    outputs = [stored.logp(), *stored.replace_rvs_by_values([stored["theta"]])]
    # Interpreted, since compiling would take far longer than the test.
    mode = Mode("py", "fast_compile")
    with config.change_flags(cxx="", mode="FAST_COMPILE"):
        value, theta = stored.compile_fn(outputs, inputs=stored.value_vars, mode=mode)(point)
    return value, theta, point


def shapes(model):
    sizes = {"whitened": 2, "nest_standard": (30, 1)}
    return [(v, sizes.get(v.name, 6 if v.ndim else ())) for v in model.value_vars]


def prior(engine, theta, point):
    standard = [values for name, values in point.items() if name.endswith("_standard")]
    return engine.log_prior(theta)[0] + sum(stats.norm.logpdf(z).sum() for z in standard)


@pytest.mark.parametrize("kind", ["gaussian", "weibull time"])
def test_summed_out_density_is_ours(chicks, kind):
    priors = {"year": bh.prior.HalfNormal(2)}
    model = build(chicks, kind, priors=priors)
    value, theta, point = evaluate(model, literal=False)
    engine = model._engine.at_level(4)
    assert_allclose(value, engine.log_likelihood(theta)[0] + prior(engine, theta, point))


@pytest.mark.parametrize("kind", KINDS)
def test_literal_density_is_ours_given_the_effects(chicks, kind):
    model = build(chicks, kind)
    value, theta, point = evaluate(model, literal=True)
    engine = model._engine.at_level(8)
    effects = point["nest_standard"] * np.exp(theta[engine.parameters.mixing_at])
    if kind == "gaussian":
        expected = engine.conditional(theta, effects).sum()
    else:
        # Late entry divides by the marginal chance of entering, not by that given the effect.
        formula = f"Interval(days, dead) ~ {RIGHT}"
        baseline, form = kind.split()
        early = bh.SurvivalTime(chicks, formula, baseline=baseline, form=form)._engine.at_level(8)
        entering = early.pointwise(theta) - engine.pointwise(theta)
        expected = (early.conditional(theta, effects) - entering).sum()
    assert_allclose(value, expected + prior(engine, theta, point), atol=1e-5)


@pytest.mark.slow
def test_literal_and_summed_out_samplers_agree(chicks):
    model = build(chicks, "weibull time")
    options = {"seed": 1, "target_accept": 0.95, "progress": False}
    assert_same_posterior(
        model.sample(**options).summary(), model.sample(literal=True, **options).summary()
    )


@pytest.mark.slow
def test_pymc_samples_the_exported_model(chicks):
    import arviz
    import pymc

    model = build(chicks, "gaussian", "x + (1 | nest)")
    ours = model.sample(seed=1, progress=False).summary()
    trace = pymc.sample(model=model.to_pymc(), chains=2, random_seed=1, progressbar=False)
    theirs = arviz.summary(trace, round_to="none").rename(columns={"mean": "estimate"})
    assert_same_posterior(ours, theirs.loc[ours.index])
