"""Cox models against paper, R's survival 3.5 and coxme 2.2, and differences."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_slope
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.errors import DataError, EstimationWarning, FormulaError, ModelError

TIES = ["efron", "breslow"]
SEVEN = pd.DataFrame(
    {"time": [1, 2, 2, 2, 3, 4, 5], "died": [1, 1, 1, 0, 0, 1, 1], "x": [1, 1, 1, 0, 0, 0, 1]}
)
PLAIN = "Surv(stop, died) ~ x + z"
LAYERED = "Surv(start, stop, died) ~ x + z + strata(g)"
AT_ZERO = "Surv(t0, died) ~ x * z"
# From coxph on `table`: coefficients, errors, log likelihood, and cox.zph's global statistic.
COXPH = [
    ("efron", PLAIN, [0.530065, -0.232736], [0.225914, 0.299107], -147.50016, 0.183943),
    ("breslow", PLAIN, [0.486825, -0.229180], [0.226239, 0.299757], -151.69603, 0.267279),
    ("efron", LAYERED, [0.530568, -0.226246], [0.232453, 0.309305], -116.91970, 0.006663),
    ("breslow", LAYERED, [0.486418, -0.215729], [0.232133, 0.310750], -121.34965, 0.058881),
    ("efron", AT_ZERO, [0.637179, 0.177412, 0.060086], [0.348569, 0.291635, 0.443346],
     -145.70482, 0.497642),
]  # fmt: skip
# From survfit(conf.type="logit") at x = 0.5, z = 1: strata a and b, at times 4 and 8.
SURVFIT = {
    "efron": [
        [0.563804, 0.172763, 0.245966, 0.836644],
        [0.293867, 0.133409, 0.105576, 0.594692],
        [0.915320, 0.049282, 0.756614, 0.974083],
        [0.446668, 0.111528, 0.250008, 0.661566],
    ],
    "breslow": [
        [0.570070, 0.172730, 0.249895, 0.840700],
        [0.320763, 0.134554, 0.123392, 0.613052],
        [0.918057, 0.047879, 0.762930, 0.975003],
        [0.472380, 0.109676, 0.274270, 0.679589],
    ],
}


@pytest.fixture
def table():
    """Made-up rows with many ties, from arithmetic that R can repeat."""
    i = np.arange(60)
    x, start = i * 7 % 11 / 5 - 1, i * 5 % 4
    lived = i * 13 % 9 + 2 * (x < 0)
    return pd.DataFrame({
        "x": x, "z": i % 2, "g": np.where(i % 3 == 0, "a", "b"), "start": start, "t0": lived,
        "stop": start + 1 + lived, "died": 1 * (i % 5 != 0), "nest": i % 9,
    })  # fmt: skip


def fitted(*arguments, **options):
    return bh.Cox(*arguments, **options).maximize(progress=False)


def log_likelihood(fit):
    return -fit.criteria()["deviance"] / 2


@pytest.mark.parametrize("ties", TIES)
@pytest.mark.parametrize("r", [0.3, 1.0, 4.0])
def test_seven_rows_worked_on_paper(ties, r):
    # With r = exp(beta), the risk sets at times 1, 2 and 4 are 4r + 3, 3r + 3 and r + 1. For the
    # second death at time 2, Efron takes away half of the 2r that die then.
    second = 2 * r + 3 if ties == "efron" else 3 * r + 3
    expected = r / (4 * r + 3) * r**2 / ((3 * r + 3) * second) / (r + 1)
    engine = bh.Cox(SEVEN, "Surv(time, died) ~ x", ties=ties)._engine
    assert_allclose(engine.log_likelihood(np.log([r]))[0], np.log(expected))


def test_seven_rows_have_the_maximum_worked_on_paper():
    # Breslow's score, 3 / (r + 1) - 4r / (4r + 3), is zero where 4r^2 - 8r - 9 = 0.
    r, fit = 1 + 13**0.5 / 2, fitted(SEVEN, "Surv(time, died) ~ x", ties="breslow")
    information = 3 * r / (r + 1) ** 2 + 12 * r / (4 * r + 3) ** 2
    assert_allclose(fit.summary().iloc[0, :2], [np.log(r), information**-0.5], rtol=1e-4)
    assert_allclose(fit.relative_risks().loc["exp(x)", "estimate"], r, rtol=1e-4)
    survival = fit.predict({"x": 0}, times=[0.5, 1, 2.5])["estimate"]
    assert_allclose(survival, np.exp(-np.cumsum([0, 1 / (4 * r + 3), 2 / (3 * r + 3)])), rtol=1e-4)


@pytest.mark.parametrize(("ties", "formula", "beta", "errors", "value", "zph"), COXPH)
def test_fits_match_coxph(table, ties, formula, beta, errors, value, zph):
    fit = fitted(table, formula, ties=ties)
    assert_allclose(fit.summary()[["estimate", "sd"]].T, [beta, errors], atol=1e-5)
    assert_allclose(log_likelihood(fit), value, atol=1e-4)
    assert_allclose(fit.proportional_hazards().loc["GLOBAL", "statistic"], zph, atol=1e-4)
    assert ("deaths at time 0" in repr(fit)) == (formula == AT_ZERO)


@pytest.mark.parametrize("ties", TIES)
def test_curves_and_bands_match_survfit(table, ties):
    found = fitted(table, LAYERED, ties=ties).predict({"x": 0.5, "z": 1}, times=[4, 8])
    assert_allclose(found.sort_values(["g", "time"]).iloc[:, :4], SURVFIT[ties], atol=1e-4)


def test_scaled_schoenfeld_residuals_match_r(table):
    sums = fitted(table, PLAIN).schoenfeld().groupby(["term", "time"])["residual"].sum()
    assert_allclose(sums["x"].iloc[:4], [2.486448, 1.499814, 0.125458, -0.351619], atol=1e-3)
    assert_allclose(sums["z"].iloc[:4], [-2.184397, 2.076677, -2.087520, -10.771456], atol=1e-3)


def test_keywords_and_split_rows_say_the_same_as_the_formula(table):
    cut = table["start"] + 0.5 * (table["stop"] - table["start"])
    split = pd.concat([table.assign(stop=cut, died=0), table.assign(start=cut)], ignore_index=True)
    expected = fitted(table, LAYERED).summary()
    for fit in (fitted(table, PLAIN, entry="start", strata="g"), fitted(split, LAYERED)):
        assert_allclose(fit.summary(), expected, atol=1e-5)


@pytest.mark.parametrize("ties", TIES)
def test_gradient_and_curvature(table, ties):
    engine = bh.Cox(table, LAYERED + " + (1 | nest)", ties=ties)._engine
    rng = np.random.default_rng(0)
    assert_slope(engine.log_likelihood, rng.normal(0, 0.5, engine.layout.size))
    eta, vector = rng.normal(size=(2, len(table)))
    ahead, behind = (engine.rows(eta + h * vector, None).gradient for h in (1e-5, -1e-5))
    assert_allclose(engine.rows(eta, None).times(vector), (behind - ahead) / 2e-5, atol=1e-7)


@pytest.mark.parametrize("frailty", ["", " + (1 | nest)"])
def test_a_monotone_likelihood_is_named(table, frailty):
    table["safe"] = 1 - table["died"]
    with pytest.warns(EstimationWarning, match=r"log_hazard\[safe\].*monotone"):
        summary = fitted(table, PLAIN + " + safe" + frailty).summary()
    assert np.isnan(summary.loc["log_hazard[safe]", "sd"])
    expected = fitted(table[table["died"] == 1], PLAIN).summary()
    if not frailty:
        assert_allclose(summary.iloc[:2, :2], expected.iloc[:, :2], atol=1e-3)


def test_a_covariate_that_is_constant_within_strata_is_named(table):
    with pytest.warns(EstimationWarning, match=r"Confounded.*log_hazard\[z\]"):
        fitted(table, PLAIN, strata="z")


def test_models_without_covariates(table):
    with pytest.raises(ModelError, match="no parameters to sample"):
        bh.Cox(SEVEN, "Surv(time, died) ~ 1").sample()
    frail = fitted(table.assign(stop=table["stop"] + table["nest"]), "Surv(stop, died) ~ (1|nest)")
    assert list(frail.summary().index) == ["sd_nest"]
    assert 0 < frail.predict(times=[8])["estimate"].item() < 1


def test_bad_input_is_refused(table):
    with pytest.raises(ModelError, match="efron"):
        bh.Cox(table, PLAIN, ties="exact")
    with pytest.raises(DataError, match="no deaths"):
        bh.Cox(table.assign(died=0), PLAIN)
    with pytest.raises(DataError, match="very start"):
        bh.Cox(table.assign(start=table["stop"]), LAYERED)
    with pytest.raises(FormulaError, match="SurvivalTime"):
        bh.Cox(table, "Interval(start, stop) ~ x")
    fit = fitted(table, LAYERED)
    with pytest.raises(ModelError, match="ends with the data"):
        fit.predict(times=[100])
    with pytest.raises(DataError, match="stratum"):
        fit.predict({"x": 0, "z": 0, "g": "c"}, times=[1])


def test_likelihood_ratio_of_coefficients(table):
    from scipy.stats import chi2

    small, large = fitted(table, "Surv(stop, died) ~ z"), fitted(table, PLAIN)
    statistic = 2 * (log_likelihood(large) - log_likelihood(small))
    found = bh.likelihood_ratio(large, small).iloc[0]
    assert_allclose(found, [statistic, 1, chi2.sf(statistic, 1)])
    with pytest.raises(ModelError, match="contain"):
        bh.likelihood_ratio(small, fitted(table, "Surv(stop, died) ~ x"))
    for other in ({"ties": "breslow"}, {"strata": "g"}):
        with pytest.raises(bh.errors.BayeshetError):
            bh.likelihood_ratio(small, fitted(table, PLAIN, **other))


@pytest.mark.parametrize("ties", TIES)
def test_a_resample_equals_a_fit_to_the_repeated_rows(table, ties):
    from bayeshet.analysis.data_bootstrap import _Candidate
    from bayeshet.analysis.resampling import Resampler

    fit = fitted(table, LAYERED, ties=ties)
    resampler = Resampler([fit.model], "nest", None, 1)
    candidate = _Candidate(fit, resampler, (fit.model._default_rows(), "average", {"times": [6]}))
    drawn = resampler.draw(np.random.default_rng(0))
    repeated = fitted(resampler.table(fit.model, drawn, []), LAYERED, ties=ties)
    curves = repeated.predict(fit.model._default_rows(), times=[6]).sort_values(["z", "g"])
    expected = pd.concat([repeated.summary(), curves])[["estimate", "sd"]]
    assert_allclose(candidate.refit(drawn).values, expected.T, atol=1e-3)
    rebuilt = fit.model._rebuilt(repeated.model._records, keep=True)._engine
    assert_allclose(rebuilt.reference, table[["x", "z"]].mean())
    if ties == "breslow":
        weighted, theta = fit._engine.reweighted(resampler.weights(drawn)), np.array([0.4, -0.3])
        assert_allclose(*(np.hstack(e.log_likelihood(theta)) for e in (weighted, rebuilt)))


@pytest.mark.parametrize("ties", TIES)
def test_the_bootstrap_runs(table, ties):
    model = bh.Cox(table, LAYERED, ties=ties)
    result = bh.bootstrap(model, replicates=20, seed=1, workers=1, progress=False)
    assert np.isfinite(result.summary().select_dtypes("number").iloc[:2]).all(axis=None)


def test_simulated_data_give_back_the_fit():
    rng = np.random.default_rng(0)
    x, g = rng.normal(2, 1, 4000), rng.integers(2, size=4000)
    time = rng.weibull(1 + g) * np.exp(-0.5 * (x - 2) / (1 + g))
    table = pd.DataFrame({"x": x, "g": g, "time": np.minimum(time, 1.5), "died": 1 * (time < 1.5)})
    fit = fitted(table, "Surv(time, died) ~ x + strata(g)")
    again = fitted(fit.model.simulate(fit, seed=1), "Surv(time, died) ~ x + strata(g)")
    assert "simulated" in repr(again)
    for read in (lambda f: f.summary(), lambda f: f.predict({"x": 2, "g": [0, 1]}, times=[0.5, 1])):
        assert (abs(read(fit)["estimate"] - read(again)["estimate"]) < 4 * read(fit)["sd"]).all()


@pytest.mark.reference
def test_heart_matches_coxph(shared):
    heart = pd.read_csv(shared / "heart.csv")
    formula = "Surv(start, stop, event) ~ age + surgery + transplant"
    efron, breslow = (fitted(heart, formula, ties=ties) for ties in TIES)
    assert_allclose(efron.summary()["estimate"], [0.030536, -0.773328, 0.016096], atol=1e-5)
    assert_allclose(efron.summary()["sd"], [0.013893, 0.359668, 0.308586], rtol=1e-3)
    assert_allclose(breslow.summary()["estimate"], [0.030532, -0.771610, 0.014420], atol=1e-5)
    assert_allclose([log_likelihood(f) for f in (efron, breslow)], [-292.762, -292.984], atol=1e-3)
    found = efron.proportional_hazards()["statistic"]
    assert_allclose(found, [0.8954, 0.0968, 0.1283, 1.3793], atol=1e-4)


def assert_like_coxme(fit, beta, error, sd, value):
    """coxme drops some terms of its Laplace step, hence the allowances."""
    summary = fit.summary()
    assert_allclose(summary["estimate"].iloc[0], beta, atol=0.02)
    assert_allclose(summary["sd"].iloc[0], error, rtol=0.02)
    assert_allclose(summary["estimate"].iloc[1], sd, rtol=0.05)
    assert_allclose(log_likelihood(fit), value, atol=0.5)


@pytest.mark.reference
def test_shared_frailties_match_coxme(shared):
    rats = fitted(pd.read_csv(shared / "rats.csv"), "Surv(time, status) ~ rx + (1 | litter)")
    assert_like_coxme(rats, 0.7301, 0.3178, 1.148, -218.49)
    eortc = fitted(pd.read_csv(shared / "eortc.csv"), "Surv(y, uncens) ~ trt + (1 | center)")
    assert_like_coxme(eortc, 0.7086, 0.0642, 0.3292, -10520.65)
    assert not rats.warnings + eortc.warnings


@pytest.mark.reference
def test_minnbreast_matches_coxme(shared):
    women = pd.read_csv(shared / "minnbreast_women.csv")
    pedigree = bh.Pedigree(pd.read_csv(shared / "minnbreast_pedigree.csv"))
    with pytest.warns(EstimationWarning, match="Laplace's approximation is biased"):
        fit = fitted(women, "Surv(age, cancer) ~ parous + (1 | id)", pedigree={"id": pedigree})
    assert_like_coxme(fit, -0.3602, 0.1098, 0.8995, -6671.39)
    assert "2 x kinship" in repr(fit)


def test_the_report_shows_curves_and_the_check_of_hazards(table, tmp_path):
    page = bh.write_report(fitted(table, LAYERED), tmp_path / "report.html").read_text()
    for title in ("Relative risks", "Proportional hazards", "Effects over time", "Survival"):
        assert f">{title}</h2>" in page


def test_strata_have_independent_baselines_that_end_with_their_data(table):
    fit = fitted(table, "Surv(stop, died) ~ strata(g)")
    sides = fit.predict({"g": ["a", "b"]}, times=6)
    gap = fit.contrast({"g": "a"}, {"g": "b"}, times=6)
    assert_allclose(gap["sd"].iloc[0], np.hypot(*sides["sd"]), rtol=1e-4)
    with pytest.raises(ModelError, match="baseline's error"):
        fit.profile(new={"g": "a"}, times=6)
    short = fitted(table[(table["g"] != "a") | (table["stop"] < 6)], "Surv(stop, died) ~ strata(g)")
    assert short.predict({"g": ["a", "b"]}, times=7)["estimate"].isna().tolist() == [True, False]


def test_a_percent_change_has_the_interval_of_the_ratio(table):
    fit = fitted(table, "Surv(stop, died) ~ z")
    found, ratio = fit.contrast({"z": 1}, {"z": 0}), fit.relative_risks().iloc[0]
    limits = ["estimate", "lower", "upper"]
    assert_allclose(found[limits].iloc[1], 100 * (ratio[limits] - 1), rtol=1e-5)
    assert found["p_positive"].nunique() == 1


def test_strata_have_no_relative_risk(table):
    fit = fitted(table, "Surv(stop, died) ~ x + strata(g)")
    with pytest.raises(ModelError, match="times="):
        fit.contrast({"x": 0, "g": "a"}, {"x": 0, "g": "b"})
    assert fit.contrast({"x": 1, "g": "a"}, {"x": 0, "g": "a"})["sd"].iloc[0] > 0


def test_rounding_error_does_not_split_ties(table):
    began = 7.7 * table.index
    noisy = table.assign(stop=(began + 0.1 * table["stop"]) - began)
    assert noisy["stop"].nunique() > table["stop"].nunique()
    first, second = (fitted(t, "Surv(stop, died) ~ x").summary() for t in (table, noisy))
    assert_allclose(first, second)
