import numpy as np
import pandas as pd
import pytest
from checks import assert_gradient, assert_posterior
from numpy.testing import assert_allclose
from scipy import integrate, stats

import bayeshet as bh

FORMS = [
    ("exponential", "hazard"), ("exponential", "time"), ("weibull", "hazard"),
    ("weibull", "time"), ("lognormal", "time"),
]  # fmt: skip
CHICKS = (
    "Surv(I(days + 1 - died), died) ~ island * closed + center(sardine) + center(anchovy)"
    " + (1 | year:island:nest)"
)
# Exact, censored, between visits, and dead before the first visit; some entered late.
ROWS = pd.DataFrame(
    {
        "alive": [1.2, 2.5, 0.8, 0.0, 3.0, 0.4, 1.5],
        "dead": [1.2, np.nan, 1.7, 0.6, np.nan, 0.4, 2.9],
        "found": [0.0, 1.0, 0.5, 0.0, 0.0, 0.1, 1.5],
        "x": [0.3, -1.0, 0.5, 1.2, -0.4, 0.0, 0.9],
        "nest": [0, 0, 0, 1, 1, 2, 2],
    }
)
SLOPE, EXTRA, SD = 0.4, 1.3, 0.9


def lifetime(baseline, form, eta, extra=EXTRA):
    """A SciPy distribution, and its arguments."""
    extra = 1.0 if baseline == "exponential" else extra
    if baseline == "lognormal":
        return stats.lognorm, (extra, 0, np.exp(eta))
    if form == "time":
        return stats.weibull_min, (1 / extra, 0, np.exp(eta))
    return stats.weibull_min, (extra, 0, np.exp(-eta / extra))


def over_normal(function, sd):
    def weighted(z):
        return function(sd * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return integrate.quad_vec(weighted, -9, 9, epsabs=1e-11, epsrel=1e-9)[0]


@pytest.mark.parametrize("entry", [None, "found"])
@pytest.mark.parametrize("kind", ["none", "frailty", "classes"])
@pytest.mark.parametrize(("baseline", "form"), FORMS)
def test_likelihood_matches_scipy(baseline, form, kind, entry):
    unit = ROWS.index.to_numpy() if kind == "none" else ROWS.nest.to_numpy()
    alive, dead, found, x, _ = ROWS.to_numpy().T

    def given(effect):
        law, shape = lifetime(baseline, form, -0.2 + SLOPE * x + effect)
        between = law.sf(alive, *shape) - law.sf(np.nan_to_num(dead, nan=1e30), *shape)
        rows = np.where(alive == dead, law.pdf(alive + 1e-300, *shape), between)
        both = (rows, law.sf(found * bool(entry), *shape))
        return np.array([[part[unit == u].prod() for u in np.unique(unit)] for part in both])

    extras = [np.log(EXTRA)] * (baseline != "exponential")
    if kind == "classes":
        theta, expected = [SLOPE, *extras, -1.2, 0.3, np.log(3)], given(-1) / 4 + given(0.5) * 3 / 4
    elif kind == "frailty":
        theta, expected = [-0.2, SLOPE, *extras, np.log(SD)], over_normal(given, SD)
    else:
        theta, expected = [-0.2, SLOPE, *extras], given(0.0)
    engine = bh.SurvivalTime(
        ROWS, "Interval(alive, dead) ~ x" + " + (1 | nest)" * (kind != "none"), baseline=baseline,
        form=form, entry=entry, heterogeneity=bh.Classes(2) if kind == "classes" else None,
    )._engine  # fmt: skip
    found = engine.at_level(8).pointwise(np.array(theta))
    assert_allclose(found, np.log(expected[0] / expected[1]), atol=1e-7)
    assert_gradient(engine, theta)


def test_gradient_with_crossed_effects():
    formula = "Interval(alive, dead) ~ x + (1 | nest) + (1 | year)"
    table = ROWS.assign(year=np.arange(7) % 2)
    engine = bh.SurvivalTime(table, formula, baseline="weibull", entry="found")._engine
    assert_gradient(engine, np.random.default_rng(1).normal(0, 0.4, engine.layout.size))


def test_exponential_rate_is_deaths_over_exposure():
    table = ROWS.assign(died=ROWS.dead.notna())
    for formula, entry in [
        ("Surv(found, alive, died) ~ 1", None),
        ("Surv(alive, died) ~ 1", "found"),
    ]:
        row = (
            bh.SurvivalTime(table, formula, entry=entry).maximize(progress=False).summary().iloc[0]
        )
        assert_allclose(row["estimate"], np.log(5 / (ROWS.alive - ROWS.found).sum()), atol=1e-5)
        assert_allclose(row["sd"], 5**-0.5, rtol=1e-4)


@pytest.mark.parametrize(("baseline", "form"), FORMS)
def test_predictions_match_quadrature(baseline, form):
    formula = "Interval(alive, dead) ~ x + (1 | nest) + (1 | year)"
    table, new = ROWS.assign(year=np.arange(7) % 2), pd.DataFrame({"x": [0.0, 1.0]})
    engine = bh.SurvivalTime(table, formula, baseline=baseline, form=form)._engine
    extras = [EXTRA] * (baseline != "exponential")
    theta, times = np.array([[-0.2, SLOPE, *np.log([*extras, 0.8, 0.6]), 0.3, -0.3]]), [0, 0.5, 4]

    def given(effect):
        law, shape = lifetime(baseline, form, -0.2 + SLOPE * new.to_numpy() + effect)
        return np.concatenate([law.sf(times, *shape).ravel(), law.mean(*shape).ravel()])

    for effects, expected in [("zero", given(0.0)), ("average", over_normal(given, 1.0))]:
        assert_allclose(engine.prediction(new, effects, times=times)(theta)[0], expected[:6], 1e-5)
        assert_allclose(engine.prediction(new, effects)(theta)[0], expected[6:], 1e-6)


@pytest.mark.parametrize("outcome", ["Surv(alive, died)", "Interval(alive, dead)"])
@pytest.mark.parametrize(("baseline", "form"), FORMS[::2])
def test_simulated_data_give_back_their_parameters(baseline, form, outcome):
    rng, n = np.random.default_rng(1), 900
    died = np.arange(n) % 3 > 0
    table = pd.DataFrame(
        {"alive": np.where(died, 1.0, 4.0), "dead": np.where(died, 1.3, np.nan), "died": died}
    ).assign(found=rng.uniform(0, 0.5, n), x=rng.normal(size=n), nest=np.arange(n) // 3)
    options = {"baseline": baseline, "form": form, "entry": "found"}
    model = bh.SurvivalTime(table, f"{outcome} ~ x + (1 | nest)", **options)
    spreads = [EXTRA] * (baseline != "exponential") + [SD]
    simulated = model._simulate(np.array([-0.2, SLOPE, *np.log(spreads)]), rng)
    fit = bh.SurvivalTime(simulated, f"{outcome} ~ x + (1 | nest)", **options).maximize(
        progress=False
    )
    summary = fit.summary()
    assert fit.warnings == []
    assert (abs(summary["estimate"] - [-0.2, SLOPE, *spreads]) < 4 * summary["sd"]).all()
    assert fit.check(replicates=100)["p_value"].between(0.01, 0.99).all()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"alive": -ROWS.alive}, {}, "negative"),
        ({"dead": ROWS.alive - 0.1}, {}, "comes before"),
        ({"found": 2.0}, {"entry": "found"}, "comes before"),
        ({"dead": np.nan}, {}, "no deaths"),
        ({"dead": ROWS.alive}, {"baseline": "weibull"}, "time 0"),
        ({}, {"baseline": "weibul"}, "weibull"),
        ({}, {"baseline": "lognormal", "form": "hazard"}, "time"),
    ],
)
def test_impossible_input_is_refused(changes, options, message):
    with pytest.raises(bh.BayeshetError, match=message):
        bh.SurvivalTime(ROWS.assign(**changes), "Interval(alive, dead) ~ x", **options)


def test_split_lives_are_refused_with_a_frailty():
    table = pd.DataFrame({"a": [0, 2, 0], "b": [2, 5, 3], "d": [0, 1, 1], "id": [1, 1, 2]})
    with pytest.raises(bh.DataError, match="one row per animal"):
        bh.SurvivalTime(table, "Surv(a, b, d) ~ (1 | id)")


@pytest.mark.reference
def test_rats_match_survreg(shared):
    table = pd.read_csv(shared / "rats.csv")
    model = bh.SurvivalTime(table, "Surv(time, status) ~ rx + sex", baseline="weibull")
    fit = model.maximize(progress=False)
    assert_allclose(fit.summary()["estimate"], [4.97143, -0.21171, 0.81965, 0.26563], atol=0.001)
    assert_allclose(fit.summary()["sd"][:3], [0.08002, 0.08623, 0.22327], rtol=0.02)
    assert_allclose(fit.criteria()["deviance"], 2 * 261.5650, atol=0.01)


@pytest.mark.reference
def test_penguin_chicks_match_the_direct_maximum(shared):
    model = bh.SurvivalTime(pd.read_csv(shared / "penguin_chicks.csv"), CHICKS)
    fit = model.maximize(progress=False)
    assert_allclose(fit.criteria()["deviance"], 13702.68, atol=0.01)
    assert_allclose(fit.summary()["estimate"].iloc[-1], 1.7231, atol=0.001)


@pytest.mark.reference
@pytest.mark.slow
def test_penguin_chicks_match_the_direct_posterior(shared):
    priors = {"coefficients": bh.prior.Normal(0, precision=0.001)}
    model = bh.SurvivalTime(pd.read_csv(shared / "penguin_chicks.csv"), CHICKS, priors=priors)
    fit = model.sample(seed=1, progress=False)
    assert fit.warnings == []
    assert_posterior(fit.summary().loc["log_hazard[Intercept]"], -5.736, 0.148)
    assert_posterior(fit.summary().loc["log_hazard[closed]"], -0.403, 0.205)
    assert_posterior(fit.summary().iloc[-1], 1.741, 0.072)
    found = fit.predict(effects="zero", times=74)
    assert (abs(found["estimate"] - [0.786, 0.851, 0.785, 0.862]) < 0.25 * found["sd"]).all()


def test_split_lives_are_refused_with_entry_too():
    halves = pd.DataFrame(
        {"id": np.repeat(range(9), 2), "from": [0, 1] * 9, "to": [1, 2] * 9, "died": [0, 1] * 9}
    )
    with pytest.raises(bh.DataError, match="continue from an earlier row"):
        bh.SurvivalTime(halves, "Surv(to, died) ~ (1 | id)", entry="from")
    chance = halves.assign(to=np.where(halves.index == 0, 1, 2))
    model = bh.SurvivalTime(chance, "Surv(to, died) ~ (1 | id)", entry="from")
    assert "taken to be different animals" in repr(model)


def test_a_time_written_as_an_expression_is_simulated():
    chicks = bh.examples.penguin_chicks(nests=80)
    plain = bh.SurvivalTime(chicks.assign(t=chicks.eval("days + 1 - died")), "Surv(t, died) ~ 1")
    written = bh.SurvivalTime(chicks, "Surv(I(days + 1 - died), died) ~ 1")
    first, second = (model.simulate(model.maximize(), seed=1) for model in (plain, written))
    np.testing.assert_allclose(second.eval("days + 1 - died"), first["t"])


def test_late_entry_in_whole_years_is_not_taken_for_split_lives():
    rng = np.random.default_rng(0)
    entry = rng.integers(0, 4, 200)
    table = pd.DataFrame({"entry": entry, "age": entry + rng.integers(1, 5, 200)})
    table = table.assign(died=rng.integers(0, 2, 200), site=np.arange(200) % 8)
    with pytest.warns(bh.DataWarning, match="taken to be different animals"):
        bh.SurvivalTime(table, "Surv(age, died) ~ (1 | site)", entry="entry")


def test_animals_that_join_a_site_one_by_one_are_questioned():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"entry": rng.random(120), "site": np.arange(120) % 20, "died": 1})
    table["t"] = table["entry"] + rng.exponential(20, 120)
    with pytest.warns(bh.EstimationWarning) as caught:
        bh.SurvivalTime(table, "Surv(t, died) ~ (1 | site)", entry="entry").maximize()
    assert any("found one by one" in str(warning.message) for warning in caught)


def test_a_lognormal_does_not_contain_an_exponential():
    table = pd.DataFrame({"t": np.random.default_rng(0).lognormal(0, 0.3, 50), "died": 1})
    fits = [
        bh.SurvivalTime(table, "Surv(t, died) ~ 1", baseline=baseline, form="time").maximize()
        for baseline in ("exponential", "lognormal")
    ]
    with pytest.raises(bh.ModelError, match="contain the other"):
        bh.likelihood_ratio(*fits)
