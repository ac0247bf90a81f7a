"""Known fates and nests, against MARK and against likelihoods written from the definition."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_gradient, assert_same_posterior
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm

import bayeshet as bh
from bayeshet.errors import DataError, ModelError

pytestmark = pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
QUIET = {"seed": 1, "cores": 1, "progress": False}
LENGTHS = [1, 2, 0.5, 1, 1.5, 1]
Z, W = np.polynomial.hermite_e.hermegauss(80)
W = W / W.sum()


def maximize(model):
    return model.maximize(progress=False)


@pytest.fixture(scope="module")
def collars():
    """Simulated, with staggered entry, gaps and counts; litters and occasions both matter."""
    rng, rows = np.random.default_rng(0), []
    occasion = np.array([0.9, -0.8, 0.3, -0.9, 0.8, 0])
    for litter in range(70):
        effect, first = rng.normal(0, 1.2), rng.integers(3)
        for x in rng.normal(size=3):
            ch = "00" * first
            for t in range(first, 6):
                if t > first and (rng.random() < 0.15 or "11" in pairs(ch)):
                    ch += "00"
                else:
                    ch += "10" if rng.random() < expit(1.8 + x / 2 + effect + occasion[t]) else "11"
            rows.append((ch, rng.choice([1, 1, 1, 2]), x, litter))
    return pd.DataFrame(rows, columns=["ch", "freq", "x", "litter"])


def pairs(ch):
    return [ch[k : k + 2] for k in range(0, len(ch), 2)]


def chances(table, logit, lengths=(1,) * 6):
    """Each history's probability; logit(row, interval, first interval) may be an array of nodes."""
    found = []
    for row in table.itertuples():
        watched = [(t, pair) for t, pair in enumerate(pairs(row.ch)) if pair != "00"]
        rates = [(expit(logit(row, t, watched[0][0])) ** lengths[t], p) for t, p in watched]
        found.append(np.prod([s if pair == "10" else 1 - s for s, pair in rates], axis=0))
    return np.array(found)


def assert_deviance(fit, log_likelihood, atol=1e-6):
    assert_allclose(fit.criteria()["deviance"], -2 * log_likelihood, rtol=0, atol=atol)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("file", "formula", "deviance", "more"),
    [
        ("blckduck", "~ 1", 134.1439, {"S": 0.936620, "se": 0.014458, "n": 284}),
        (
            "blckduck", "~ condition", 132.5408,
            {"AICc": 136.5835, "beta": [-1.46137, 0.97462], "beta_se": [3.31874, 0.78431]},
        ),
        ("killdeer", "~ 1", 42.5103, {"AICc": 44.5295, "n": 210, "S": 0.972267, "se": 0.011168}),
        ("killdeer", "~ Time", 40.9785, {"beta": [4.93730, -0.06229]}),
        ("mallardnestexample", "~ 1", 1567.116, {"S": 0.952829}),
        ("mallardnestexample", "~ robel", 1566.773, {"beta": [2.90884, 0.02727]}),
    ],
)  # fmt: skip
def test_agrees_with_mark(shared, file, formula, deviance, more):
    covariates = {
        "blckduck": ["adult", "weight", "wing", "condition"],
        "killdeer": [],
        "mallardnestexample": ["robel", *"abcde"],
    }[file]
    table = bh.read_mark(shared / "mark" / f"{file}.inp", covariates=covariates)
    fit = maximize((bh.KnownFate if "ch" in table else bh.NestSurvival)(table, formula))
    criteria, rate, summary = fit.criteria(), fit.predict().iloc[0], fit.summary()
    assert_allclose(criteria["deviance"], deviance, rtol=0, atol=0.01)
    ours = {
        "S": (rate["estimate"], 0, 1e-5),
        "se": (rate["sd"], 0.02, 0),
        "n": (criteria["n"], 0, 0),
        "AICc": (criteria["AICc"], 0, 0.01),
        "beta": (summary["estimate"], 0, 0.001),
        "beta_se": (summary["sd"], 0.02, 0),
    }
    for key, expected in more.items():
        assert_allclose(ours[key][0], expected, *ours[key][1:], err_msg=key)


@pytest.mark.parametrize(
    ("formula", "options", "term"),
    [
        ("Time", {}, lambda t, first: t),
        ("Age", {}, lambda t, first: t - first),
        ("Cohort", {}, lambda t, first: first),
        ("I(Age ** 2)", {}, lambda t, first: (t - first) ** 2),
        ("Time", {"block": 2}, lambda t, first: t - t % 2),
        ("Age", {"intervals": LENGTHS}, lambda t, first: sum(LENGTHS[first:t])),
        ("rain", {"occasions": {"rain": [3, 1, 1, 4, 0, 2]}}, lambda t, _: [3, 1, 1, 4, 0, 2][t]),
    ],
)
def test_likelihood_from_the_definition(collars, formula, options, term):
    fit = maximize(bh.KnownFate(collars, f"~ x + {formula}", **options))
    a, b, c = fit.summary()["estimate"]
    lengths = options.get("intervals", [1] * 6)
    found = chances(collars, lambda row, t, first: a + b * row.x + c * term(t, first), lengths)
    assert_deviance(fit, np.log(found) @ collars["freq"])
    at_risk = collars["ch"].str[::2].str.count("1")
    assert fit.criteria()["n"] == at_risk @ collars["freq"]
    assert_gradient(fit._engine, fit._estimates.theta + 0.2)


def test_summary_form_is_binomial():
    counts = pd.DataFrame(
        {"group": [*"aaabbb"], "at_risk": [20, 25, 18, 30, 22, 40], "dead": [2, 5, 1, 8, 2, 9]}
    )
    fit = maximize(bh.KnownFate(counts, "~ group * time"))
    s, n = 1 - counts["dead"] / counts["at_risk"], counts["at_risk"]
    assert_allclose(fit.predict()[["estimate", "sd"]].T, [s, np.sqrt(s * (1 - s) / n)], rtol=1e-4)
    # Kaplan and Meier's product, with Greenwood's variance.
    span, product = fit.predict(times=3), s.groupby(counts["group"]).prod()
    assert_allclose(span["estimate"], product, rtol=1e-5)
    greenwood = ((1 - s) / (s * n)).groupby(counts["group"]).sum()
    assert_allclose(span["sd"], product * np.sqrt(greenwood), rtol=1e-4)
    assert_allclose(fit.predict({"group": "b"}, times=2, start=2)["estimate"], s[4] * s[5], 1e-5)
    assert len(fit.model.simulate(fit, seed=1)) == n.sum()
    with pytest.raises(ModelError, match="give histories"):
        bh.KnownFate(counts, "~ Age")


def test_litter_effect_is_integrated_out(collars):
    fit = maximize(bh.KnownFate(collars, "~ x + (1 | litter)"))
    a, b, sd = fit.summary()["estimate"]
    each = chances(collars, lambda row, *_: a + b * row.x + sd * Z) ** collars[["freq"]].to_numpy()
    litters = pd.DataFrame(each).groupby(collars["litter"]).prod()
    assert_deviance(fit, np.log(litters @ W).sum(), 0.01)
    assert_gradient(fit._engine, fit._estimates.theta + 0.1)
    # A litter keeps its effect, so the span is not the average rate raised to a power.
    assert_allclose(fit.predict({"x": 0}, times=4)["estimate"], expit(a + sd * Z) ** 4 @ W, 1e-4)
    assert_allclose(fit.predict({"x": 0}, "zero", times=4)["estimate"], expit(a) ** 4)


def test_classes_are_summed_out(collars):
    fit = maximize(bh.KnownFate(collars, "~ x", heterogeneity=bh.Classes(2)))
    found = fit.summary()["estimate"]
    levels, shares = found.filter(regex=r"^S.*class").to_numpy(), found.filter(like="share")
    each = chances(collars, lambda row, *_: levels + found["S[x]"] * row.x)
    assert_deviance(fit, np.log(each @ shares.to_numpy()) @ collars["freq"])
    assert_allclose(fit.predict({"x": 0}, "classes", times=3)["estimate"], expit(levels) ** 3)
    assert_gradient(fit._engine, np.array([0.3, 0.5, 2.0, 0.2]))


def test_occasion_effects_are_integrated_out(collars):
    fit = maximize(bh.KnownFate(collars, "~ 1 + (1 | time)"))
    a, sd = fit.summary()["estimate"]
    fates, grid = np.array(collars["ch"].map(pairs).tolist()), np.linspace(-8, 8, 4001)
    alive, dead = (collars["freq"].to_numpy() @ (fates == pair) for pair in ("10", "11"))
    s = expit(a + sd * grid)[:, None]
    exact = np.log(norm.pdf(grid) * 0.004 @ (s**alive * (1 - s) ** dead)).sum()
    # Laplace's error is of order 1 / deaths for each occasion.
    assert_deviance(fit, exact, 0.05)
    # Each occasion draws its own effect, so here the span is the average rate to a power.
    assert_allclose(fit.predict(times=3)["estimate"], (expit(a + sd * Z) @ W) ** 3, 1e-4)
    yearly = fit.predict({"time": [2, 3]}, "estimated")["estimate"].prod()
    assert_allclose(fit.predict(None, "estimated", times=2, start=2)["estimate"], yearly)
    assert_gradient(fit._engine, fit._estimates.theta + 0.1)


def test_blocks_of_days_are_a_binomial_regression_on_weeks():
    import statsmodels.api as sm

    fawns = bh.examples.fawns()
    fit = maximize(bh.KnownFate(fawns, "~ weight + Age", block=7))
    fates = np.array(fawns["ch"].map(pairs).tolist()).reshape(-1, 26, 7)
    y = np.column_stack([(fates == pair).sum(axis=2).ravel() for pair in ("10", "11")])
    x = np.column_stack(
        [np.ones(len(y)), fawns["weight"].repeat(26), np.tile(7 * np.arange(26), len(fawns))]
    )
    glm = sm.GLM(y[y.any(axis=1)], x[y.any(axis=1)], sm.families.Binomial()).fit(tol=1e-12)
    assert_allclose(fit.summary()[["estimate", "sd"]].T, [glm.params, glm.bse], rtol=1e-4)
    weeks = np.column_stack([np.ones(26), np.full(26, 3.5), 7 * np.arange(26)])
    s = expit(weeks @ glm.params)
    slope = np.prod(s**7) * 7 * (1 - s) @ weeks
    expected = [np.prod(s**7), np.sqrt(slope @ glm.cov_params() @ slope)]
    span = fit.predict({"weight": 3.5}, times=182)
    assert_allclose(span[["estimate", "sd"]].iloc[0], expected, rtol=1e-4)


def test_nest_likelihood_and_success():
    nests = bh.examples.nests()
    fit = maximize(bh.NestSurvival(nests, "~ cover + Age + Time", age="age_found"))
    beta, total = fit.summary()["estimate"].to_numpy(), 0.0
    for nest in nests.itertuples():
        day = np.arange(nest.found, nest.last_checked)
        age = nest.age_found + day - nest.found
        s = expit(beta[0] + beta[1] * nest.cover + beta[2] * age + beta[3] * (day - 1))
        total += np.log(s[day < nest.last_alive]).sum()
        total += np.log(1 - s[day >= nest.last_alive].prod()) if nest.fate else 0
    assert_deviance(fit, total)
    assert (abs(beta - [2.6, 0.1, 0.02, 0]) < 3 * fit.summary()["sd"]).all()
    assert_gradient(fit._engine, beta * 0.9)
    age = np.arange(35)
    success = expit(beta[0] + 2 * beta[1] + beta[2] * age + beta[3] * (9 + age)).prod()
    assert_allclose(fit.predict({"cover": 2}, times=35, start=10)["estimate"], success)


def nest_model(formula="~ cover + Age", count=400):
    nests = bh.examples.nests(count=count).assign(plot=np.arange(count) // 4)
    return bh.NestSurvival(nests, formula, age="age_found")


@pytest.mark.parametrize("kind", ["collars", "nests"])
def test_simulated_data_give_back_the_parameters(collars, kind):
    model = nest_model() if kind == "nests" else bh.KnownFate(collars, "~ x + Time")
    fit = maximize(model)
    table = pd.concat([model.simulate(fit, seed=seed) for seed in range(10)], ignore_index=True)
    again = maximize(model._rebuilt(table)).summary()
    assert (abs(again["estimate"] - fit.summary()["estimate"]) < 3.5 * again["sd"]).all()
    assert len(fit.check(replicates=20))


@pytest.mark.parametrize("kind", ["collars", "nests"])
def test_save_and_load(collars, tmp_path, kind):
    other = bh.KnownFate(collars, "~ poly(Age, 2) + (1 | litter)", block=2, intervals=LENGTHS)
    fit = maximize(nest_model() if kind == "nests" else other).with_c_hat(1.5)
    bh.save(fit, tmp_path / "fit.nc")
    again = bh.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(again.predict(times=4), fit.predict(times=4))
    pd.testing.assert_series_equal(again.criteria(), fit.criteria())


def test_mcmc_agrees_with_quadrature():
    counts = pd.DataFrame({"at_risk": [30], "dead": [3]})
    model = bh.KnownFate(counts, priors={"coefficients": bh.prior.Normal(0, sd=2)})
    row, grid = model.sample(**QUIET).summary().iloc[0], np.linspace(-5, 12, 4001)
    density = expit(grid) ** 27 * expit(-grid) ** 3 * norm.pdf(grid, 0, 2)
    mean = np.average(grid, weights=density)
    sd = np.average((grid - mean) ** 2, weights=density) ** 0.5
    assert abs(row["estimate"] - mean) < 4 * sd / row["ess_bulk"] ** 0.5
    assert abs(row["sd"] - sd) < 4 * sd / min(row["ess_bulk"], row["ess_tail"]) ** 0.5


@pytest.mark.parametrize("kind", ["plain", "litters", "nests"])
def test_literal_density_is_ours_given_the_effects(collars, kind):
    model = {
        "plain": lambda: bh.KnownFate(collars, "~ x + Time", intervals=LENGTHS),
        "litters": lambda: bh.KnownFate(collars, "~ x + Time + (1 | litter)"),
        "nests": lambda: nest_model("~ cover + Age + (1 | plot)", 60),
    }[kind]()
    form, engine, rng = model.to_pymc(literal=True), model._engine, np.random.default_rng(0)
    point = {k: v + rng.normal(0, 0.02, v.shape) for k, v in form.initial_point().items()}
    names = [name for name in form.named_vars if name.startswith("sd_")]
    outputs = form.replace_rvs_by_values([form["S"], *(form[name] for name in names)])
    value, beta, *sd = form.compile_fn(
        [form.potentiallogp, *outputs], inputs=form.value_vars, on_unused_input="ignore",
        mode="FAST_COMPILE",
    )(point)  # fmt: skip
    effects = np.zeros((len(engine.units.counts), 1))
    if sd:
        effects += sd[0] * point[f"{engine.units.name}_standard"].reshape(-1, 1)
    expected = engine.conditional(np.append(beta, np.log(sd)), effects) @ engine.units.counts
    assert_allclose(value, expected)


@pytest.mark.slow
def test_literal_and_summed_out_posteriors_agree(collars):
    model = bh.KnownFate(collars, "~ x + (1 | litter)")
    assert_same_posterior(
        model.sample(**QUIET).summary(), model.sample(literal=True, **QUIET).summary()
    )


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"ch": ["1010", "1001"]}, "'1001' has the pair 01 in interval 2.*row"),
        ({"ch": ["1010", "1110"]}, "after its death"),
        ({"ch": ["1010", "0000"]}, "never watched"),
        ({"ch": ["101", "110"]}, "pair per interval"),
        ({"ch": ["10", "11"], "freq": [1, -1]}, "negative"),
        ({"at_risk": [3, 4], "dead": [1, 5]}, "More are dead"),
        ({"at_risk": [3.5, 4], "dead": [1, 1]}, "'at_risk' is not a whole number"),
        ({"animal": [1, 2]}, "'ch'"),
    ],
)
def test_bad_fates(columns, message):
    with pytest.raises(DataError, match=message):
        bh.KnownFate(pd.DataFrame(columns))


@pytest.mark.parametrize(
    ("nest", "message"),
    [
        ([5, 4, 6, 1], "'last_alive' comes before"),
        ([1, 4, 3, 1], "'last_checked' comes before"),
        ([1, 4, 4, 1], "failed nest was alive"),
        ([1, 4, 6, 0], "surviving nest"),
        ([0, 4, 4, 0], "'found' is not a whole number"),
        ([1, 4, 6, 2], "fate"),
        ([1, np.nan, 6, 1], "last_alive"),
    ],
)
def test_bad_nests(nest, message):
    table = pd.DataFrame(
        [[1, 5, 5, 0], nest], None, ["found", "last_alive", "last_checked", "fate"]
    )
    with pytest.raises(DataError, match=message):
        bh.NestSurvival(table)


@pytest.mark.parametrize(
    "options", [{"times": 7}, {"times": 1.5}, {"start": 2}, {"times": 2, "start": 0}, {"rat": 1}]
)
def test_bad_spans(collars, options):
    with pytest.raises(ModelError):
        maximize(bh.KnownFate(collars, "~ Time")).predict(**options)
