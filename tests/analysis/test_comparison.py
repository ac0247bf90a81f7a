import numpy as np
import pandas as pd
import pytest

import bayeshet as bh

pytestmark = pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    nest, x = np.repeat(np.arange(60), 3), rng.normal(size=180)
    y = x + rng.normal(size=60)[nest] + rng.normal(size=180)
    return pd.DataFrame({"y": y, "x": x, "nest": nest, "day": np.arange(180) % 7})


def test_akaike_weights(table):
    fits = {f: bh.LinearMixed(table, f).maximize() for f in ("y ~ x", "y ~ x + day", "y ~ 1")}
    ranked = bh.compare(fits)
    values = np.array([fits[name].criteria()["AICc"] for name in ranked.index])
    assert (np.diff(values) > 0).all()
    relative = np.exp((values[0] - values) / 2)
    np.testing.assert_allclose(ranked["weight"], relative / relative.sum())


def test_rows_are_summed_to_the_nest(table):
    formulas = {"rows": "y ~ x", "nests": "y ~ x + (1 | nest)", "days": "y ~ x + (1 | day)"}
    fits = {n: bh.LinearMixed(table, f).sample(300, seed=1) for n, f in formulas.items()}
    ranked = bh.compare({n: fits[n] for n in ("rows", "nests")}, "WAIC")
    by_nest = fits["rows"].idata.log_likelihood["marginal"].to_numpy().reshape(-1, 60, 3).sum(-1)
    waic = -2 * (np.log(np.exp(by_nest).mean(0)) - by_nest.var(0, ddof=1)).sum()
    assert ranked.loc["rows", "WAIC"] == pytest.approx(waic)
    assert ranked.index[0] == "nests"
    with pytest.raises(bh.ModelError, match="neither unit"):
        bh.compare(fits)


def test_unlike_fits_are_refused(table):
    fit = bh.LinearMixed(table, "y ~ x").maximize()
    with pytest.raises(bh.ModelError, match="same outcomes"):
        bh.compare({"a": fit, "b": bh.LinearMixed(table[1:], "y ~ x").maximize()})
    with pytest.raises(bh.ModelError, match="one method"):
        bh.compare({"a": fit, "b": fit.model.sample(50, seed=1)})


def test_a_cox_model_against_no_covariates():
    chicks = bh.examples.penguin_chicks(nests=150).assign(
        days=lambda t: t["days"] + np.linspace(0, 0.01, len(t))
    )
    null, closed = (bh.Cox(chicks, f"Surv(days, died) ~ {x}").maximize() for x in ("1", "closed"))
    at_risk = len(chicks) - np.flatnonzero(chicks.sort_values("days")["died"])
    assert null.criteria()["deviance"] == pytest.approx(2 * np.log(at_risk).sum())
    test = bh.likelihood_ratio(null, closed).iloc[0]
    assert test["df"] == 1
    assert test["statistic"] == pytest.approx(
        null.criteria()["deviance"] - closed.criteria()["deviance"]
    )


def test_a_reweighted_cox_resample_has_its_own_baseline():
    chicks = bh.examples.penguin_chicks(nests=100)
    model = bh.Cox(chicks, "Surv(days, died) ~ sardine", ties="breslow")
    summary = bh.bootstrap(model, replicates=200, seed=1, times=40, workers=1).summary()
    # Rows resampled one by one are independent, so the bootstrap repeats the model's own error.
    derived = summary.loc["derived"]
    assert abs(derived["c_hat"] - 1) < 4 * derived["c_hat_mcse"]


def test_a_grouping_summed_out_in_one_fit_and_given_in_another_is_refused(table):
    table = table.assign(year=table["nest"] // 6)
    formulas = {"years": "y ~ (1 | year)", "both": "y ~ (1 | year) + (1 | year:nest)"}
    fits = {name: bh.LinearMixed(table, f).sample(50, seed=1) for name, f in formulas.items()}
    with pytest.raises(bh.ModelError, match="given the effects of year"):
        bh.compare(fits, "DIC")
    assert "DIC" not in bh.compare(fits, "DIC_conditional")
