"""Capture-recapture fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from recapture_cases import rich, texts
from scipy import optimize, stats
from scipy.special import expit, logit

import bayeshet as bh

QUIET = {"seed": 1, "cores": 1, "progress": False}
READING = {
    "dipper": {"groups": ["male", "female"]},
    "indcov1": {"covariates": ["x", "x2"]},
    "cjs3grp": {"groups": ["a", "b", "c"]},
}


@pytest.fixture(scope="module")
def real(shared):
    return lambda name: bh.read_mark(shared / "mark" / f"{name}.inp", **READING.get(name, {}))


@pytest.fixture(scope="module")
def dippers():
    return bh.examples.dippers()


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore::bayeshet.EstimationWarning")
@pytest.mark.parametrize(
    ("name", "phi", "p", "expected", "tolerance"),
    [
        ("dipper", "1", "1", {"deviance": 666.8377, "AICc": 670.8660, "n": 426}, 1e-4),
        ("dipper", "time", "1", {"deviance": 659.7301, "AICc": 673.9980}, 1e-4),
        ("dipper", "time", "time", {"deviance": 656.9502, "AICc": 679.5879, "k": 11}, 1e-4),
        ("dipper", "group", "time", {"deviance": 664.3043}, 1e-4),
        ("indcov1", "x + x2", "1", {"deviance": 10114.0}, 0.1),
        ("cjs3grp", "group + time", "time", {"deviance": 21169.11}, 0.01),
        ("capsid", "1", "time", {"deviance": 4765.199}, 1e-3),
    ],
)
def test_published_criteria(real, name, phi, p, expected, tolerance):
    found = bh.Recapture(real(name), f"~ {phi}", f"~ {p}").maximize().criteria()
    assert_allclose(found[list(expected)], list(expected.values()), rtol=0, atol=tolerance)


@pytest.mark.reference
def test_published_estimates(real):
    rates = bh.Recapture(real("dipper")).maximize().predict()
    expected = [[0.560243, 0.025133], [0.902584, 0.028586]]
    assert_allclose(rates[["estimate", "sd"]], expected, atol=2e-6)

    fit = bh.Recapture(real("mixture"), heterogeneity=bh.Classes(2, on="phi")).maximize()
    assert_allclose(fit.criteria()["AICc"], 5586.721, rtol=0, atol=1e-3)
    assert_allclose(fit.summary().loc["share[class 1]", "estimate"], 0.7485, atol=1e-4)
    rates = fit.predict(effects="classes")["estimate"]
    assert_allclose(rates, [0.5199, 0.8754, 0.5071, 0.5071], atol=1e-4)


@pytest.mark.reference
def test_published_random_effect_is_the_maximum_of_a_15_node_rule(real):
    """One direct likelihood gives MARK's estimates on 15 Gauss-Hermite nodes, and ours on 101."""
    counts = real("random").groupby("ch")["freq"].sum()
    seen = np.array([list(ch) for ch in counts.index], int)
    assert seen[:, 0].all()
    steps, caught = np.arange(seen.shape[1]), seen[:, 1:].sum(axis=1, keepdims=True)
    possible = steps >= (seen * steps).max(axis=1, keepdims=True)

    def deviance(x, z, w):
        """Summed over the last occasion alive; x is intercept, slope, logit p and log SD."""
        phi, p = expit(x[0] + x[1] * steps[:-1, None] + np.exp(x[3]) * z), expit(x[2])
        reached = np.append(1, phi.cumprod(axis=0) @ w / w.sum())
        sightings = possible * p**caught * (1 - p) ** (steps - caught)
        return -2 * counts @ np.log(sightings @ -np.diff(reached, append=0))

    rules = [np.polynomial.hermite_e.hermegauss(nodes) for nodes in (15, 101)]
    coarse, exact = (optimize.minimize(deviance, [1, 0, 0, 0], r, jac="3-point") for r in rules)
    assert_allclose(coarse.x[[1, 3]], [-0.0682, 0.1958], rtol=0, atol=1e-4)
    assert deviance(coarse.x, *rules[1]) > exact.fun

    fit = bh.Recapture(real("random"), "~ Age", heterogeneity=bh.Independent(on="phi")).maximize()
    found = fit.summary()["estimate"].to_numpy()
    assert_allclose([*found[:3], np.log(found[3])], exact.x, rtol=0, atol=1e-4)
    assert_allclose(fit.criteria()["deviance"], exact.fun, rtol=0, atol=1e-3)
    assert_allclose(fit.criteria()["AICc"], 3616.95, rtol=0, atol=0.02)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("n", "expected"),
    [
        (1, [1386.074, 1390.07, 1396.22, 1396.22]),
        (2, [1260.342, 1268.34, 1280.64, 1368.55]),
        (3, [1249.930, 1261.93, 1280.38, 1418.30]),
    ],
)
def test_wolves(real, n, expected):
    fit = bh.Recapture(real("wolf"), heterogeneity=bh.Classes(n, on="p")).maximize()
    assert_allclose(fit.criteria()[["deviance", "AIC", "BIC", "ICL"]], expected, rtol=0, atol=0.006)
    if n == 2:
        rates, shares = fit.predict(effects="classes"), fit.summary().filter(like="share", axis=0)
        assert_allclose(rates["estimate"], [0.9540, 0.9540, 0.0660, 0.5024], atol=1e-4)
        assert_allclose(shares["estimate"], [0.7303, 0.2697], atol=1e-4)
        # At the maximum, the animals' class probabilities average to the shares.
        assert_allclose(fit.classes().iloc[:, :2].mean(), shares["estimate"], atol=1e-5)


@pytest.mark.reference
def test_default_starts_escape_the_local_optimum_for_any_seed(real):
    model = bh.Recapture(real("wolf"), heterogeneity=bh.Classes(3, on="p"))
    for seed in range(25):
        fit = model.maximize(seed=seed)
        assert abs(fit.criteria()["deviance"] - 1249.930) < 1e-3 and not fit.warnings
    assert "of 20 starts reached the best optimum" in repr(fit)


def test_the_last_survival_and_detection_are_confounded():
    with pytest.warns(bh.EstimationWarning, match=r"phi\[time\[T.6\]\], p\[time\[T.7\]\], so"):
        fit = bh.Recapture(bh.examples.dippers(animals=3000), "~ time", "~ time").maximize()
    assert fit.criteria()["k"] == 11
    unknown = fit.predict().query("sd != sd")
    assert list(zip(unknown["rate"], unknown["time"], strict=True)) == [("phi", 6), ("p", 7)]


def test_a_boundary_counts_and_has_a_profile_interval():
    table = pd.DataFrame({"ch": ["1111", "1110", "1100", "1000"], "freq": [5, 4, 6, 10]})
    with pytest.warns(bh.EstimationWarning, match=r"boundary: p\[Intercept\]"):
        fit = bh.Recapture(table).maximize()
    assert fit.criteria()["k"] == 2
    assert_allclose(fit.predict()["estimate"], [29 / 49, 1], atol=1e-5)
    lower, upper = fit.profile(new=pd.DataFrame(index=[0])).iloc[1][["lower", "upper"]]
    held = bh.Recapture(table, fixed={"p": lower}).maximize()
    assert upper == 1
    assert_allclose(held.criteria()["deviance"] - fit.criteria()["deviance"], 3.8415, atol=0.01)


def test_profile_limits_raise_the_deviance_by_3_84(dippers):
    fit = bh.Recapture(dippers).maximize()
    for rate, row in zip(("phi", "p"), fit.profile().itertuples(), strict=True):
        for limit in (row.lower, row.upper):
            held = bh.Recapture(dippers, fixed={rate: expit(limit)}).maximize()
            rise = held.criteria()["deviance"] - fit.criteria()["deviance"]
            assert_allclose(rise, 3.8415, atol=0.01)


def test_predict(dippers):
    fit = bh.Recapture(dippers, "~ group + Time", fixed={"p": {4: 0.8}}).maximize()
    b = fit.summary()["estimate"]
    found = fit.predict({"group": "male"})
    phi, p = (found[found["rate"] == rate] for rate in ("phi", "p"))
    assert list(phi["time"]) == [1, 2, 3, 4, 5, 6] and list(p["time"]) == [2, 3, 4, 5, 6, 7]
    eta = b["phi[Intercept]"] + b["phi[group[T.male]]"] + b["phi[Time]"] * np.arange(6)
    assert_allclose(phi["estimate"], expit(eta))
    assert_allclose(p["estimate"], np.where(p["time"] == 4, 0.8, expit(b["p[Intercept]"])))
    assert (p["sd"] == 0).sum() == 1
    for new, match in [({"group": "pup"}, "pup"), ({"group": "male", "time": 9}, "1 to 7")]:
        with pytest.raises(bh.DataError, match=match):
            fit.predict(new)


def test_an_occasion_of_dots_is_one_with_no_detection(tmp_path):
    table = bh.examples.dippers(animals=3000)
    dots = table.assign(ch=table["ch"].str[:3] + "." + table["ch"].str[4:])
    dots = dots[dots["ch"].str.contains("1")]
    zeros = dots.assign(ch=dots["ch"].str.replace(".", "0"))
    fit = bh.Recapture(dots, p="~ time").maximize()
    same = bh.Recapture(zeros, p="~ time", fixed={"p": {4: 0}}).maximize()
    assert_allclose(fit.criteria(), same.criteria())
    assert_allclose(fit.predict()["estimate"], same.predict()["estimate"])
    assert list(fit.abundance()["time"]) == [2, 3, 5, 6, 7]
    bh.write_report(fit, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Rates over time" in page and "Abundance" in page


def test_random_years_match_direct_integration():
    """With perfect detection each year is a binomial, whose effect can be integrated alone."""
    rng = np.random.default_rng(1)
    lived = rng.binomial(150, expit(rng.normal(0.5, 0.7, 12)))
    rows = [
        ("0" * t + pair + "0" * (11 - t), freq)
        for t, n in enumerate(lived)
        for pair, freq in (("11", -n), ("10", 150 - n))
    ]
    table = pd.DataFrame(rows, columns=["ch", "freq"])
    fit = bh.Recapture(table, "~ (1 | time)", fixed={"p": 1}).maximize()
    z = np.linspace(-6, 6, 2001)[:, None]

    def deviance(x):
        phi = expit(x[0] + x[1] * z)
        terms = phi**lived * (1 - phi) ** (150 - lived) * stats.norm.pdf(z) * 0.006
        return -2 * np.log(terms.sum(axis=0)).sum()

    exact = optimize.minimize(deviance, [0.5, 0.7], method="Nelder-Mead")
    assert_allclose(fit.summary()["estimate"], exact.x, atol=0.005)
    assert_allclose(fit.criteria()["deviance"], exact.fun, rtol=0, atol=0.1)
    yearly = fit.predict(effects="estimated").query("rate == 'phi'")["estimate"]
    assert 0.8 < np.polyfit(logit(lived / 150), logit(yearly), 1)[0] < 1


def population(rng, detection, size=500, occasions=12):
    """A steady population, in which each death is made good by a recruit."""
    animal, seen = np.arange(size), np.zeros((size * occasions, occasions), int)
    own = rng.choice(detection, len(seen))
    for t in range(occasions):
        seen[animal, t] = rng.random(size) < own[animal]
        dead = rng.random(size) > 0.85
        animal[dead] = animal.max() + 1 + np.arange(dead.sum())
    return pd.DataFrame({"ch": texts(seen[seen.any(axis=1)])})


@pytest.mark.parametrize("detection", [[0.4], [0.2, 0.7]])
def test_abundance_covers_the_truth(detection):
    rng, kind, runs = np.random.default_rng(1), bh.Classes(len(detection), on="p"), 100
    fits = (bh.Recapture(population(rng, detection), heterogeneity=kind) for _ in range(runs))
    found = pd.DataFrame([model.maximize(starts=1).abundance().iloc[5] for model in fits])
    covered = ((found["lower"] < 500) & (found["upper"] > 500)).sum()
    assert covered >= stats.binom.ppf(0.001, runs, 0.95)
    assert abs(found["estimate"].mean() / 500 - 1) < 0.03
    assert abs(found["sd"].mean() / found["estimate"].std() - 1) < 0.25


def test_ignoring_classes_understates_abundance():
    table = population(np.random.default_rng(1), [0.2, 0.7])
    fit = bh.Recapture(table).maximize()
    found = fit.abundance()
    assert_allclose(found["estimate"], found["caught"] / fit.predict()["estimate"][1])
    assert found["estimate"].mean() < 430
    with pytest.raises(bh.ModelError, match="unmarked"):
        bh.Recapture(table, p="~ Age").maximize().abundance()


@pytest.fixture(scope="module")
def posterior():
    return bh.Recapture(bh.examples.wolves(), heterogeneity=bh.Classes(2, on="p")).sample(**QUIET)


def test_class_labels_are_stable_in_mcmc(posterior):
    draws = posterior.idata["posterior"]["p"].to_numpy()
    assert (draws[..., 0] < draws[..., 1]).all() and not posterior.warnings
    found, best = posterior.summary(), posterior.model.maximize()
    assert ((found["estimate"] - best.summary()["estimate"]).abs() < 0.5 * found["sd"]).all()
    assert (posterior.classes()["assigned"] == best.classes()["assigned"]).mean() > 0.95
    assert_allclose(posterior.abundance()["estimate"], best.abundance()["estimate"], rtol=0.1)


@pytest.mark.filterwarnings("ignore:On a boundary")
def test_save_and_load(posterior, awkward, tmp_path):
    for fit in (rich(awkward).maximize(), posterior):
        bh.save(fit, tmp_path / "fit.nc", overwrite=True)
        back = bh.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(back.summary(), fit.summary())
        pd.testing.assert_frame_equal(back.predict(), fit.predict())
    pd.testing.assert_frame_equal(back.abundance(), posterior.abundance())


def test_missing_covariates_are_dropped_only_on_request(dippers):
    table = dippers.assign(x=np.where(dippers.index == 3, np.nan, dippers.index % 5))
    with pytest.raises(bh.DataError, match="'x'"):
        bh.Recapture(table, "~ x")
    with pytest.warns(bh.DataWarning):
        fit = bh.Recapture(table, "~ x", missing="drop").maximize()
    assert_allclose(fit.criteria(), bh.Recapture(table.dropna(), "~ x").maximize().criteria())


@pytest.mark.parametrize(
    ("columns", "options", "match"),
    [
        ({"ch": [110, 11]}, {}, "leading zeros"),
        ({"ch": ["110", "11"]}, {}, "shorter"),
        ({"ch": ["110", "0AB"]}, {}, "Multistate"),
        ({"ch": ["110", "000"]}, {}, "no capture"),
        ({"ch": ["110", None]}, {}, "empty"),
        ({"ch": ["001", "001"]}, {}, "nothing to fit"),
        ({"freq": [1, 0.5]}, {}, "whole number"),
        ({"freq": [0, 0]}, {}, "nothing to fit"),
        ({}, {"phi": "~ tiem"}, "time"),
        ({}, {"phi": "y ~ 1"}, "left"),
        ({}, {"intervals": [1]}, "2 lengths"),
        ({}, {"intervals": [1, 0]}, "above 0"),
        ({}, {"occasions": {"rain": [1, 2]}}, "2 values for 3"),
        ({}, {"occasions": {"rain": [1, None, 2]}, "p": "~ rain"}, "occasion 2"),
        ({"mass1": [1, 2]}, {"phi": "~ mass"}, "mass2"),
        ({}, {"fixed": {"S": 1}}, "phi"),
        ({}, {"fixed": {"p": 2}}, "probability"),
        ({}, {"fixed": {"p": {1: 0.5}}}, "no p on occasion 1"),
        ({}, {"fixed": {"p": {9: 0.5}}}, "1 to 3"),
        ({}, {"fixed": {"p": {2: 0}}}, "impossible"),
        ({}, {"fixed": {"p": 0.5}, "heterogeneity": bh.Classes(2)}, "fixed throughout"),
        ({}, {"heterogeneity": bh.Classes(2, on="S")}, "phi"),
    ],
)
def test_bad_input(columns, options, match):
    with pytest.raises(bh.BayeshetError, match=match):
        bh.Recapture(pd.DataFrame({"ch": ["110", "011"], **columns}), **options)
