"""The sparse Laplace approximation against dense algebra, on simulated scrub-jays."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import bayeshet as bh
from bayeshet.inference import penalised

pytestmark = pytest.mark.filterwarnings("ignore:With one effect per animal")
RIGHT = "helper + (1 | id) + (1 | birth_year)"


@pytest.fixture(scope="module")
def pedigree():
    return bh.Pedigree(bh.examples.scrub_jay_pedigree(scale=0.2))


@pytest.fixture(scope="module")
def jays():
    return bh.examples.scrub_jay_juveniles(scale=0.2)


def covariance(table, pedigree, kin, year):
    """Of the rows' summed effects."""
    ids, years = table["id"].to_numpy(), table["birth_year"].to_numpy()
    return kin**2 * 2 * pedigree.kinship(ids[:, None], ids) + year**2 * (years[:, None] == years)


def breslow(table):
    time, died = table["days"].to_numpy(), table["died"].to_numpy() == 1

    def terms(eta):
        risk = (time >= time[died, None]) * np.exp(eta)
        shares = risk / risk.sum(axis=1, keepdims=True)
        value = eta[died].sum() - np.log(risk.sum(axis=1)).sum()
        return value, died - shares.sum(axis=0), np.diag(shares.sum(axis=0)) - shares.T @ shares

    return terms


def dense_laplace(terms, offset, sigma):
    """The marginal log likelihood, and the mode and covariance of the rows' effects."""
    precision, mode = np.linalg.inv(sigma), np.zeros(len(sigma))
    for _ in range(12):
        value, gradient, bend = terms(offset + mode)
        mode = mode + np.linalg.solve(bend + precision, gradient - precision @ mode)
    log_det = np.linalg.slogdet(np.eye(len(mode)) + sigma @ bend)[1]
    return value - (mode @ precision @ mode + log_det) / 2, mode, np.linalg.inv(bend + precision)


@pytest.mark.parametrize("rows", [200, 498])
def test_cox_value_mode_and_covariance(jays, pedigree, rows):
    table = jays.iloc[:rows]
    model = bh.Cox(table, f"Surv(days, died) ~ {RIGHT}", ties="breslow", pedigree={"id": pedigree})
    form = model._engine.sparse_form()
    inner = penalised.Penalised(form, np.eye(1))
    exact = len(inner.owner) <= penalised.EXACT_EFFECTS
    assert exact == (rows == 200)
    sds = [0.3 if group.kinship is None else 0.8 for group in form.groups]
    found = inner(np.log(sds), np.zeros(rows), np.zeros(0))
    offset, sigma = form.design @ inner.point[:1], covariance(table, pedigree, 0.8, 0.3)
    value, mode, spread = dense_laplace(breslow(table), offset, sigma)
    # Binning must cost less than the 0.01 in deviance to which fits are compared.
    assert_allclose(found, value, atol=1e-6 if exact else 0.005, rtol=0)
    assert_allclose(inner.z @ inner.point[1:], mode, atol=1e-6)
    assert abs(breslow(table)(offset + mode)[1] @ form.design[:, 0]) < 1e-5
    draws = 8000
    root = inner.z @ inner.root(draws, np.random.default_rng(0))
    error = np.sqrt((np.outer(*[np.diag(spread)] * 2) + spread**2) / draws)
    assert (abs(root @ root.T - spread) < (1e-6 if exact else 6 * error)).all()


def test_cox_maximum_profile_effects_and_test(jays, pedigree):
    table = jays.iloc[:200]
    formula, options = "Surv(days, died) ~ helper + (1 | id)", {"ties": "breslow"}
    fit = bh.Cox(table, formula, pedigree={"id": pedigree}, **options).maximize(progress=False)
    related, terms = covariance(table, pedigree, 1, 0), breslow(table)
    x = table["helper"].to_numpy(float)

    def dense(sd):
        # A very wide effect of the covariate stands in for its free coefficient.
        sigma = sd**2 * related + 1e5 * np.outer(x, x)
        beta = 1e5 * x @ np.linalg.solve(sigma, dense_laplace(terms, 0, sigma)[1])
        return beta, *dense_laplace(terms, beta * x, sd**2 * related)

    beta, sd = fit.summary()["estimate"]
    best, at = -fit.criteria()["deviance"] / 2, dense(sd)
    assert_allclose([beta, best], at[:2], atol=1e-4, rtol=0)
    assert max(dense(sd - 0.01)[1], dense(sd + 0.01)[1]) < best
    effects = fit.random_effects().xs("log_hazard", level="rate").loc[table["id"].astype(str)]
    assert_allclose(effects["estimate"], at[2], atol=1e-4)
    sigma = sd**2 * related + 1e5 * np.outer(x, x)
    gain = sd**2 * related @ np.linalg.inv(sigma)
    joint = sd**2 * (related - gain @ related) + gain @ dense_laplace(terms, 0, sigma)[2] @ gain.T
    assert_allclose(effects["sd"], np.diag(joint) ** 0.5, rtol=1e-3)
    lower, upper = fit.profile().loc["sd_id", ["lower", "upper"]]
    assert_allclose(best - dense(upper)[1], 1.9207, atol=0.01)
    plain = bh.Cox(table, "Surv(days, died) ~ helper", **options).maximize(progress=False)
    statistic = plain.criteria()["deviance"] + 2 * best
    assert (lower == 0) == (statistic < 3.8415)
    expected = [statistic, 1, stats.chi2.sf(statistic, 1) / 2]
    assert_allclose(bh.likelihood_ratio(plain, fit).iloc[0], expected)


def test_the_animal_model_is_the_dense_gaussian_maximum(jays, pedigree):
    table = jays.iloc[:300].copy()
    kin, year = covariance(table, pedigree, 1, 0), covariance(table, pedigree, 0, 1)
    x, rng = np.column_stack([np.ones(300), table["helper"]]), np.random.default_rng(0)
    root = np.linalg.cholesky(9 * kin + 4 * year + 4 * np.eye(300))
    table["y"] = y = x @ [45, 1] + root @ rng.normal(size=300)
    fit = bh.LinearMixed(table, f"y ~ {RIGHT}", pedigree={"id": pedigree}).maximize(progress=False)
    names, summary = ["sd_id", "sd_birth_year", "sd_residual"], fit.summary()

    def dense(sds):
        sigma = sds[0] ** 2 * kin + sds[1] ** 2 * year + sds[2] ** 2 * np.eye(300)
        weighted = np.linalg.solve(sigma, x)
        spread = np.linalg.inv(x.T @ weighted)
        gaps = y - x @ (beta := spread @ weighted.T @ y)
        deviance = gaps @ np.linalg.solve(sigma, gaps) + np.linalg.slogdet(2 * np.pi * sigma)[1]
        return deviance, beta, np.diag(spread) ** 0.5

    best = optimize.minimize(lambda sds: dense(sds)[0], [3, 2, 2], method="L-BFGS-B")
    assert_allclose(fit.criteria()["deviance"], best.fun, atol=1e-3, rtol=0)
    assert_allclose(summary.loc[names, "estimate"], best.x, atol=0.001)
    assert_allclose(summary[["estimate", "sd"]].iloc[:2].T, dense(best.x)[1:], atol=0.001)
    assert not fit.warnings


def test_survival_time_with_a_pedigree_is_the_dense_maximum(jays, pedigree):
    table = jays.iloc[:200]
    model = bh.SurvivalTime(table, "Surv(days, died) ~ helper + (1|id)", pedigree={"id": pedigree})
    with pytest.warns(bh.errors.EstimationWarning, match="biased"):
        fit = model.maximize(progress=False)
    days, died, helper = pd.DataFrame(table)[["days", "died", "helper"]].to_numpy(float).T
    related, found = covariance(table, pedigree, 1, 0), fit.summary()["estimate"].to_numpy()

    def terms(eta):
        expected = days * np.exp(eta)
        return died @ eta - expected.sum(), died - expected, np.diag(expected)

    def dense(at):
        return dense_laplace(terms, at[0] + at[1] * helper, at[2] ** 2 * related)[0]

    assert_allclose(-fit.criteria()["deviance"] / 2, dense(found), atol=1e-4, rtol=0)
    for step in 0.005 * np.vstack([np.eye(3), -np.eye(3)]):
        assert dense(found + step) < dense(found)
    assert len(fit.warnings) == 1
