import numpy as np
import pandas as pd
import pytest
from checks import assert_posterior, assert_same_posterior
from numpy.testing import assert_allclose
from scipy.special import expit

import bayeshet as bh
from bayeshet import limits
from bayeshet.inference import grid_check

RATES = ["survived", "bred", "fledged"]
QUIET = {"seed": 1, "cores": 1, "progress": False}


def build(table, heterogeneity=None, right="center(age)", rates=RATES, **options):
    formulas = [f"{rate} ~ {right}" for rate in rates]
    return bh.VitalRates(table, formulas, individual="bird", heterogeneity=heterogeneity, **options)


def fit_at(model, theta):
    """A fit whose posterior is one known point."""
    from bayeshet.inference.estimates import Draws

    return model._fit_type(model, model._engine, Draws(np.tile(theta, (1, 2, 1)), {}))


@pytest.fixture(scope="module")
def birds():
    return bh.examples.kittiwakes(birds=300, years=12)


@pytest.fixture(scope="module")
def toenail(shared):
    table = bh.read_table(shared / "toenail.csv")
    formula = "severe ~ terbinafine * month"
    priors = {"coefficients": bh.prior.Normal(0, sd=30), "patient": bh.prior.HalfNormal(30)}
    return bh.VitalRates(
        table, formula, individual="patient", heterogeneity=bh.Independent(), priors=priors
    )


@pytest.mark.reference
def test_toenail_maximum_is_that_of_lme4_with_100_nodes(toenail):
    fit = toenail.maximize(progress=False)
    summary = fit.summary()
    assert fit.criteria()["deviance"] == pytest.approx(1250.795, abs=0.01)
    assert summary.loc["sd_patient", "estimate"] == pytest.approx(4.0066, abs=1e-3)
    assert summary.loc["severe[Intercept]", "estimate"] == pytest.approx(-1.6183, abs=1e-3)
    assert summary.loc["severe[Intercept]", "sd"] == pytest.approx(0.4343, rel=0.02)
    assert not fit.warnings


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore::bayeshet.errors.ConvergenceWarning")
def test_toenail_posterior_is_sampled_on_a_fine_enough_grid(toenail):
    fit = toenail.sample(300, tune=100, chains=2, **QUIET)
    used, exact = fit._engine, fit._engine.at_level(12)
    gaps = [(used.pointwise(t) - exact.pointwise(t)).sum() for t in fit._estimates.spread(50)]
    assert np.sqrt(np.mean(np.square(gaps))) < grid_check.MCMC_TOLERANCE
    row = fit.summary().loc["sd_patient"]
    assert abs(row["median"] - 4.0066) < 0.5 * row["sd"]


@pytest.mark.parametrize("method", ["maximize", "sample"])
def test_a_grid_that_cannot_be_refined_warns(monkeypatch, method):
    rng = np.random.default_rng(1)
    chances = expit(rng.normal(0, 3, 40)).repeat(30)
    table = pd.DataFrame({"bird": np.arange(40).repeat(30), "bred": rng.random(1200) < chances})
    monkeypatch.setattr(limits, "GRID_NODES", 15)
    model = build(table, bh.Independent(), "1", ["bred"])
    options = {**QUIET, "draws": 50, "tune": 50, "chains": 2} if method == "sample" else {}
    with pytest.warns(bh.BayeshetWarning) as caught:
        fit = getattr(model, method)(**{**options, "progress": False})
    assert bh.GridWarning in [warning.category for warning in caught]
    assert any("too coarse" in text for text in fit.warnings)


def test_maximum_with_year_effects_recovers_simulated_truth():
    right = "I(age - 8) + I((age - 8)**2) + afr + previous + (1 | year)"
    table = bh.examples.kittiwakes(birds=700)
    fit = build(table, bh.LKJ(), right, ["bred", "fledged"]).maximize(progress=False)
    truth = {"sd_bird[bred]": 1.3, "sd_bird[fledged]": 0.7, "correlation[bred, fledged]": 0.7}
    truth |= {"sd_year[bred]": 0.4, "sd_year[fledged]": 0.4}
    rows = fit.summary().loc[list(truth)]
    assert (np.abs(rows["estimate"] - pd.Series(truth)) < 3 * rows["sd"]).all()
    assert (rows["sd"] < 0.25).all() and not fit.warnings
    assert len(fit.random_effects("year")) == 2 * 22


def test_classes_and_random_effects_find_simulated_individuals():
    rng = np.random.default_rng(1)
    good = rng.random(300) < 0.3
    table = pd.DataFrame({"bird": np.char.add("b", np.arange(300).astype(str)).repeat(12)})
    for rate, (low, high) in {"bred": (-1, 2), "fledged": (0.5, -1.5)}.items():
        table[rate] = rng.random(len(table)) < expit(np.where(good, high, low)).repeat(12)
    names = table["bird"].unique()
    fit = build(table, bh.Classes(2), "1", RATES[1:]).maximize(progress=False)
    truth = {"bred[class 1]": -1, "bred[class 2]": 2, "fledged[class 2]": -1.5}
    rows = fit.summary().loc[[*truth, "share[class 2]"]]
    assert (np.abs(rows["estimate"] - [*truth.values(), 0.3]) < 3 * rows["sd"]).all()
    assert ((fit.classes()["assigned"][names] == 2) == good).mean() > 0.97
    normal = build(table, bh.Independent(), "1", RATES[1:]).maximize(progress=False)
    effects = normal.random_effects(draws=100)["estimate"].unstack().loc[names]
    assert np.corrcoef(effects["bred"], good)[0, 1] > 0.8
    assert np.corrcoef(effects["fledged"], good)[0, 1] < -0.6


@pytest.mark.parametrize(
    ("kind", "own"),
    [
        (bh.Wishart(), [0.2, 0.3, -0.2, 0.8, -0.6, 0.3]),
        (bh.Wishart(on=["bred", "fledged"]), [0.2, 0.3, 0.8]),
        (bh.Independent(), [0.2, 0.3, -0.2]),
        (bh.Independent(on="survived"), [0.4]),
        (bh.Independent(on="bred"), [0.4]),
        (None, []),
    ],
    ids=str,
)
def test_age_curves_match_simulated_lives(birds, kind, own):
    model, rng = build(birds, kind, "age"), np.random.default_rng(1)
    slopes = np.array([[2.0, -0.05], [0.0, 0.1], [0.5, -0.1]])
    theta = np.concatenate([slopes.ravel(), own])
    curves = fit_at(model, theta).age_curves().set_index(["curve", "age", "rate"])["estimate"]
    effects = model._engine.mixing.simulate(np.array(own), 100_000, rng)
    for age in range(birds["age"].min(), birds["age"].max() + 1):
        chances = expit(slopes @ [1, age] + effects)
        survives = rng.random(len(effects)) < chances[:, 0]
        # In these data only the survivors of a row can breed in it.
        for rate, seen in zip(RATES, [chances[:, 0], *chances[survives, 1:].T], strict=True):
            error = seen.std() / np.sqrt(len(seen))
            assert abs(curves["those still alive"][age][rate] - seen.mean()) < 4 * error + 1e-9
        assert_allclose(curves["mean individual"][age][RATES], expit(slopes @ [1, age]))
        effects = effects[survives]


@pytest.mark.parametrize("survives_first", [True, False])
def test_age_curves_with_classes_are_exact(birds, survives_first):
    birds = birds if survives_first else birds.fillna({"bred": 0})
    model = build(birds, bh.Classes(2), "1", RATES[:2])
    table = fit_at(model, np.array([0.0, 2.0, -1.0, 1.0, 0.0])).age_curves(by="afr")
    for level, rows in table.query("curve == 'those still alive' and rate == 'bred'").groupby(
        "afr"
    ):
        assert rows["age"].min() == birds["age"][birds["afr"] == level].min()
        alive = expit([0.0, 2.0]) ** (np.arange(len(rows))[:, None] + survives_first)
        assert_allclose(rows["estimate"], alive @ expit([-1.0, 1.0]) / alive.sum(axis=1))


def test_age_curves_plot(birds):
    fit = build(birds, bh.Independent()).maximize(progress=False)
    table = fit.age_curves(by="afr")
    assert len(bh.plot.age_curves(table, by="afr").axes) == 15
    assert (table["lower"] < table["inner_lower"]).all()
    assert (table["inner_upper"] < table["upper"]).all()
    with pytest.raises(bh.DataError, match="by="):
        bh.plot.age_curves(table)
    with pytest.raises(bh.ModelError, match="survival="):
        build(birds, rates=["bred"]).maximize(progress=False).age_curves()


def test_simulated_copies_are_possible_lives_with_the_models_rates():
    table = bh.examples.kittiwakes(birds=3000, years=10)
    model = build(table, bh.Wishart(), "1")
    fit = fit_at(model, np.array([1.5, 1.0, 0.0, 0.0, 0.3, -0.2, 0.8, 0.5, 0.3]))
    copy = model.simulate(fit, seed=1)
    pd.testing.assert_frame_equal(copy, model.simulate(fit, seed=1))
    assert (copy["bred"].notna() == (copy["survived"] == 1)).all()
    assert (copy["fledged"].notna() == (copy["bred"] == 1)).all()
    again = build(copy, bh.Wishart(), "1", conditional={"bred": "survived", "fledged": "bred"})
    engine, theta = again._engine, fit._estimates.flat[0]
    # At the true values each bird's score has mean zero.
    moves = 1e-4 * np.eye(len(theta))
    scores = np.array([engine.pointwise(theta + h) - engine.pointwise(theta - h) for h in moves])
    assert (np.abs(scores.sum(axis=1)) < 4 * np.sqrt((scores**2).sum(axis=1))).all()


@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("survived", [0, 1, 1], "after its death"),
        ("year", [1, 1, 1], "twice in one year"),
        ("bred", [0, 1, 0], "'fledged' has a value although 'bred' is 0"),
        ("bred", [1, 2, 0], "bred"),
        ("fledged", [np.nan] * 3, "empty in every row"),
        ("bird", ["a", None, "b"], "bird"),
    ],
)
def test_impossible_records_are_refused(column, values, message):
    table = pd.DataFrame({"bird": list("aab"), "year": [1, 2, 1], "survived": 1, "bred": [1, 1, 0]})
    table["fledged"] = [0, 1, np.nan]
    build(table, right="1", conditional={"fledged": "bred"})
    with pytest.raises(bh.DataError, match=message):
        build(table.assign(**{column: values}), right="1", conditional={"fledged": "bred"})


def test_an_individual_term_is_independent_heterogeneity(birds):
    written, theta = build(birds, right="1 + (1 | bird)"), np.linspace(-1, 1, 6)
    expected = build(birds, bh.Independent(), "1")._engine.pointwise(theta)
    assert_allclose(written._engine.pointwise(theta), expected)
    with pytest.raises(bh.ModelError, match="Remove"):
        build(birds, bh.Wishart(), "1 + (1 | bird)")


@pytest.mark.slow
def test_literal_and_summed_out_posteriors_agree():
    model = build(bh.examples.kittiwakes(birds=120, years=12), bh.Wishart(6, 2))
    assert_same_posterior(
        model.sample(**QUIET).summary(), model.sample(literal=True, **QUIET).summary()
    )


@pytest.mark.slow
def test_four_correlated_rates_fall_back_to_the_literal_form():
    rng, rates = np.random.default_rng(1), ["survived", "a", "b", "c"]
    effects = (rng.normal(size=(100, 4)) + rng.normal(size=(100, 1))).repeat(10, axis=0) * 0.8
    table = pd.DataFrame(rng.random(effects.shape) < expit(effects), columns=rates)
    table = table.assign(bird=np.arange(100).repeat(10), age=np.arange(1000) % 10)
    model = build(table, bh.LKJ(), "1", rates)
    with pytest.raises(bh.ModelError, match="at most three"):
        model.maximize()
    fit = model.sample(400, tune=400, chains=2, **QUIET)
    rows = fit.summary().filter(like="correlation", axis=0)
    assert len(rows) == 6 and (np.abs(rows["estimate"] - 0.5) < 3.5 * rows["sd"]).all()
    assert (rows["sd"] < 0.2).all() and np.isfinite(fit.criteria()["WAIC"])
    assert len(fit.random_effects(draws=20)) == 400
    alive = fit.age_curves().query("curve == 'those still alive' and rate == 'a'")
    assert alive["estimate"].is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.reference
def test_kittiwake_posterior_is_that_of_pymc(shared):
    right = "center(age) + I(center(age)**2) + afr * center(age) + previous + (1 | year)"
    priors = {
        "coefficients": bh.prior.Normal(0, precision=0.001),
        "year": bh.prior.GammaPrecision(0.001, 0.001),
    }
    table = bh.read_table(shared / "kittiwake_simulated.csv")
    fit = build(table, bh.Wishart(4), right, priors=priors).sample(**QUIET)
    summary = fit.summary()
    assert not fit.warnings
    expected = {
        "sd_bird": [(0.97, 0.23), (1.095, 0.106), (0.740, 0.063)],
        "sd_year": [(0.443, 0.085), (0.498, 0.103), (0.421, 0.083)],
        "correlation": [(0.69, 0.10), (0.61, 0.11), (0.80, 0.07)],
    }
    for name, values in expected.items():
        rows = summary.filter(like=f"{name}[", axis=0)
        for (_, row), pair in zip(rows.iterrows(), values, strict=True):
            assert_posterior(row, *pair)
    squares = summary.filter(like="[I(", axis=0)
    # These are known to three decimals only.
    gaps = np.abs(squares["estimate"] - [-0.003, -0.020, -0.005])
    assert (gaps < 0.0005 + 0.25 * squares["sd"]).all()
