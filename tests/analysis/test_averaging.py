"""c-hat at work: inflated errors, QAICc and model averaging, worked by hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.errors import ModelError


@pytest.fixture(scope="module")
def fits():
    counts = pd.DataFrame({"group": ["a", "b"], "at_risk": [40, 60], "dead": [6, 18]})
    return {f: bh.KnownFate(counts, f).maximize(progress=False) for f in ("~ 1", "~ group")}


def averaged(qaicc, values, variances):
    weights = np.exp(-(qaicc - qaicc.min()) / 2)
    mean = np.average(values, 0, weights)
    return mean, np.sqrt(np.average(variances + (values - mean) ** 2, 0, weights))


def test_binomial_counts_on_paper(fits):
    s, k = np.array([[0.76, 0.76], [0.85, 0.7]]), np.array([1, 2])
    variances = 1.5 * s * (1 - s) / [[100, 100], [40, 60]]
    deviance = -2 * (np.log(s) @ [34, 42] + np.log(1 - s) @ [6, 18])
    qaicc = deviance / 1.5 + 2 * k * 100 / (100 - k - 1)
    assert_allclose(bh.compare(fits, c_hat=1.5).loc[list(fits), "QAICc"], qaicc)
    inflated = fits["~ group"].with_c_hat(3).with_c_hat(1.5)
    assert_allclose(inflated.predict()["sd"] ** 2, variances[1], rtol=1e-4)
    found = bh.model_average(fits, c_hat=1.5)
    assert_allclose(found[["estimate", "sd"]].T, averaged(qaicc, s, variances), rtol=1e-4)


@pytest.mark.parametrize("formulas", [("~ 1", "~ time"), ("~ group", "~ Time")])
def test_recapture_models(formulas):
    fits = {f: bh.Recapture(bh.examples.dippers(), f).maximize(progress=False) for f in formulas}
    deviance, k, n = np.array([f.criteria()[["deviance", "k", "n"]] for f in fits.values()]).T
    qaicc = deviance / 1.3 + 2 * k * n / (n - k - 1)
    found = bh.model_average(fits, c_hat=1.3, rate="phi")
    assert sorted(set(found["time"])) == [1, 2, 3, 4, 5, 6]
    rows = pd.DataFrame(found[[name for name in ("group", "time") if name in found]])
    each = [fit.predict(rows, rate="phi") for fit in fits.values()]
    values, sds = (np.array([table[column] for table in each]) for column in ("estimate", "sd"))
    assert_allclose(found[["estimate", "sd"]].T, averaged(qaicc, values, 1.3 * sds**2))
    both = bh.model_average(fits, c_hat=1.3)
    assert_allclose(both.loc[both["rate"] == "phi", "estimate"], found["estimate"])


def test_bad_c_hat(fits):
    with pytest.raises(ModelError, match="shrink"):
        bh.compare(fits, c_hat=0.9)
    with pytest.raises(ModelError, match="different values"):
        bh.compare({"a": fits["~ 1"].with_c_hat(2), "b": fits["~ group"]})


def test_rates_are_matched_by_name():
    birds, formulas = bh.examples.kittiwakes(birds=100), ["survived ~ 1", "bred ~ 1"]
    fits = {
        name: bh.VitalRates(birds, order, individual="bird").maximize()
        for name, order in (("a", formulas), ("b", formulas[::-1]))
    }
    found = bh.model_average(fits).set_index("rate")["estimate"]
    np.testing.assert_allclose(found, birds[found.index].mean(), atol=1e-6)


def test_an_average_of_one_frailty_model_is_its_prediction():
    chicks = bh.examples.penguin_chicks(nests=60)
    fit = bh.Cox(chicks, "Surv(days, died) ~ (1 | year:island:nest)").maximize(progress=False)
    new = chicks.iloc[:2]
    found = bh.model_average({"only": fit}, new, "estimated")
    np.testing.assert_allclose(found.iloc[:, :4], fit.predict(new, "estimated").iloc[:, :4])
