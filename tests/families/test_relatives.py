"""Pedigree effects in each family, on simulated data whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose
from scipy import stats

import bayeshet as bh
from bayeshet.errors import DataError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore:With one effect per animal")
FORMULA, SD, SLOPE = "Surv(time, died) ~ x + (1 | id)", 0.7, 0.5


def broods(pairs, young, seed):
    """Unrelated pairs and their young, whose hazard is exp(SLOPE * x + frailty)."""
    rng, pair = np.random.default_rng(seed), np.repeat(np.arange(pairs), young)
    n, parents = len(pair), rng.normal(0, SD, (2, pairs)).mean(axis=0)
    frailty, x = parents[pair] + rng.normal(0, SD * 0.5**0.5, n), rng.normal(size=n)
    time = rng.exponential(np.exp(-SLOPE * x - frailty))
    return pd.DataFrame({
        "id": [f"c{k}" for k in range(n)], "father": [f"f{k}" for k in pair],
        "mother": [f"m{k}" for k in pair], "x": x, "time": np.minimum(time, 2),
        "died": 1 * (time < 2), "frailty": frailty, "y": frailty + rng.normal(0, 0.5, n),
    })  # fmt: skip


def with_unborn(table):
    unborn = pd.DataFrame({"id": ["egg", "half"], "father": "f0", "mother": ["m0", None]})
    return {"id": bh.Pedigree(pd.concat([table, unborn]), absent="founder")}


def yearly(table, years, seed=0):
    rows = table.loc[table.index.repeat(years)].reset_index(drop=True)
    noise = np.random.default_rng(seed).logistic(size=len(rows))
    return rows.assign(bred=1 * (rows["frailty"] + noise > 0))


def mean_survival(times, mean, sd):
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    return np.exp(-np.outer(times, np.exp(mean + sd * nodes))) @ weights / weights.sum()


def assert_truth(row, truth):
    assert np.all(abs(row["estimate"] - truth) < 3 * row["sd"]), f"{row}\nis not {truth}"


@pytest.fixture(scope="module")
def large():
    return broods(300, 10, 0)


@pytest.fixture(scope="module")
def fit(large):
    return bh.Cox(large, FORMULA, pedigree=with_unborn(large)).maximize(progress=False)


@pytest.fixture(scope="module")
def small():
    return broods(12, 5, 0)


def test_maximum_likelihood_recovers_the_kinship_sd_and_owns_its_bias(fit):
    assert_truth(fit.summary(), [SLOPE, SD])
    assert fit.summary().loc["sd_id", "sd"] < 0.07
    assert len(fit.warnings) == 1
    assert "biased" in fit.warnings[0]
    assert "sample()" in fit.warnings[0]


@pytest.mark.parametrize(("effects", "sd"), [("average", SD), ("zero", 0)])
def test_curves_cover_the_truth(fit, effects, sd):
    times = [0.1, 0.5, 1, 1.9]
    found = fit.predict({"x": 0}, effects, times=times)
    assert_truth(found, mean_survival(times, 0, sd))
    assert (found["sd"] < 0.02).all()


def test_frailties_are_calibrated(fit, large):
    found = fit.random_effects().droplevel("rate").loc[large["id"]]
    z = (large["frailty"].to_numpy() - found["estimate"]) / found["sd"]
    assert 0.9 < z.std() < 1.1
    assert found["estimate"].std() > 0.5 * SD


def test_new_animals_take_after_their_known_parents(fit, large):
    new = {"x": large["x"].mean(), "id": ["egg", "half", "stranger"]}
    effects = fit.random_effects().droplevel("rate")["estimate"]
    sd = fit.summary().loc["sd_id", "estimate"]
    means = np.array([effects["f0"] + effects["m0"], effects["f0"], 0]) / 2
    expected = np.exp(means + sd**2 * np.array([0.5, 0.75, 1]) / 2)
    assert_allclose(fit.predict(new, "estimated")["estimate"], expected)
    curves = fit.predict(new, "estimated", times=[1])
    average = fit.predict({"x": new["x"]}, times=[1])
    assert_allclose(curves["estimate"].iloc[2], average["estimate"].item(), atol=1e-6)
    assert_allclose(curves["sd"].iloc[2], average["sd"].item(), rtol=0.25)
    assert curves["sd"].iloc[0] > 3 * curves["sd"].iloc[2]


def test_simulated_relatives_resemble_each_other(fit, large):
    table = fit.model.simulate(fit, seed=1)
    again = bh.Cox(table, FORMULA, pedigree=with_unborn(large)).maximize(progress=False)
    assert_truth(again.summary(), fit.summary()["estimate"])


def test_a_saved_fit_keeps_its_pedigree(fit, tmp_path):
    loaded = bh.load(bh.save(fit, tmp_path / "fit.nc"))
    new = {"x": 1.0, "id": ["egg", "c7", "stranger"]}
    assert_allclose(*(f.predict(new, "estimated", times=[1]).iloc[:, :4] for f in (fit, loaded)))
    assert loaded.warnings == fit.warnings


def test_what_a_pedigree_rules_out(fit, small):
    with pytest.raises(ModelError, match="pedigree links every block"):
        bh.bootstrap(fit)
    with pytest.raises(DataError, match="pedigree lacks: c0"):
        bh.Cox(small, FORMULA, pedigree={"id": bh.Pedigree(small.iloc[1:])})
    with pytest.raises(ModelError, match=r"Use sample\(\)"):
        MODELS["rates"](small, pedigree=with_unborn(small)).maximize()


MODELS = {
    "cox": lambda t, **options: bh.Cox(t.assign(time=t["time"].round(1)), FORMULA, **options),
    "late": lambda t, **options: bh.Cox(
        t.assign(found=t["time"] * (t.index % 3) / 3, sex=t.index % 2),
        FORMULA, entry="found", strata="sex", ties="breslow", **options,
    ),
    "weibull": lambda t, **options: bh.SurvivalTime(t, FORMULA, baseline="weibull", **options),
    "animal": lambda t, **options: bh.LinearMixed(t, "y ~ x + (1 | id)", **options),
    "rates": lambda t, **options: bh.VitalRates(
        yearly(t, 8), "bred ~ x + (1 | id)", individual="id", **options
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", MODELS)
def test_gradient_and_literal_density(small, kind):
    from pytensor import config
    from pytensor.compile import Mode

    from bayeshet.families import pymc_form

    engine, rng = MODELS[kind](small, pedigree=with_unborn(small))._engine, np.random.default_rng(1)
    stored = pymc_form.build(engine, True, for_sampling=True)
    sizes = {"whitened": engine.layout.coefficients}
    point = {
        v.name: rng.normal(0, 0.3, sizes.get(v.name, 84 if v.ndim else ()))
        for v in stored.value_vars
    }
    outputs = [stored.logp(), *stored.replace_rvs_by_values([stored["theta"]])]
    # Interpreted, since compiling would take far longer than the test.
    with config.change_flags(cxx="", mode="FAST_COMPILE"):
        mode = Mode("py", "fast_compile")
        value, theta = stored.compile_fn(outputs, inputs=stored.value_vars, mode=mode)(point)
    standard = sum(stats.norm.logpdf(z).sum() for z in point.values() if np.size(z) == 84)
    assert_allclose(value, engine.log_likelihood(theta)[0] + engine.log_prior(theta)[0] + standard)
    assert_slope(engine.log_likelihood, theta)


@pytest.mark.filterwarnings("ignore::bayeshet.errors.ConvergenceWarning")
def test_criteria_after_mcmc_say_what_is_absent(small, tmp_path):
    model = bh.Cox(small, FORMULA, pedigree=with_unborn(small))
    fit = model.sample(100, tune=100, chains=2, seed=1, cores=1, progress=False)
    criteria = fit.criteria()
    assert list(criteria.index) == ["DIC_conditional", "pD_conditional"]
    assert "WAIC and LOO are absent: a partial likelihood" in criteria.attrs["notes"][0]
    assert not any("Laplace" in message for message in fit.warnings)
    loaded = bh.load(bh.save(fit, tmp_path / "fit.nc"))
    new = {"x": 1.0, "id": ["egg"]}
    assert_allclose(*(f.predict(new, "estimated", times=[1]).iloc[:, :4] for f in (fit, loaded)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["cox", "weibull", "animal", "rates"])
def test_mcmc_recovers_the_kinship_sd(kind):
    table = broods(60, 8, 0)
    build = MODELS[kind] if kind != "cox" else lambda t, **options: bh.Cox(t, FORMULA, **options)
    model = build(table, pedigree=with_unborn(table))
    fit = model.sample(500, tune=400, chains=2, seed=1, cores=1, progress=False)
    row = fit.summary().filter(like="sd_id", axis=0).iloc[0]
    assert_truth(row, SD)
    assert row["sd"] < 0.2
    if kind == "cox":
        assert_truth(fit.predict({"x": 0}, times=[0.5, 1.5]), mean_survival([0.5, 1.5], 0, SD))
