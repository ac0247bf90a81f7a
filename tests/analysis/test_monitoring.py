import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayeshet as bh
from bayeshet.analysis.monitoring import _Future

SCHEDULE = pd.DataFrame(
    [
        (year, island, int(((year - 2008) // 3 % 2 == 1) == (island == "Robben")))
        for year in range(2016, 2026)
        for island in ("Dassen", "Robben")
    ],
    columns=["year", "island", "closed"],
)
CLOSED, OPEN = ({"island": ["Dassen", "Robben"], "closed": value} for value in (1, 0))


@pytest.fixture(scope="module")
def fit():
    table = bh.examples.penguin_condition(chicks=1500)
    return bh.LinearMixed(table, "condition ~ island * closed + (1 | year:month)").maximize()


def test_errors_shrink_and_estimates_spread_as_theory_says(fit):
    n = 40
    table = bh.monitoring_forecast(
        fit, SCHEDULE, CLOSED, OPEN, years=[10], replicates=n, seed=1, workers=1
    )
    now, later = table[table["years"] == 0], table[table["years"] == 10]
    # 8 years become 18, and the new estimate varies by the variance that they remove.
    np.testing.assert_allclose(later["sd"], now["sd"].to_numpy() * np.sqrt(8 / 18), rtol=0.15)
    spread = np.sqrt(now["sd"].to_numpy() ** 2 * (8 / 18) * (10 / 18))
    assert (
        np.abs(later["estimate"].to_numpy() - now["estimate"].to_numpy()) < 4 * spread / np.sqrt(n)
    ).all()
    np.testing.assert_allclose(
        (later["upper"] - later["lower"]) / 3.92, spread, rtol=4 / np.sqrt(2 * n)
    )
    assert later["used"].tolist() == [n, n]
    power = norm.cdf((np.abs(now["estimate"].to_numpy()) - 1.96 * later["sd"].to_numpy()) / spread)
    assert (np.abs(later["detected"] - power) < 4 * np.sqrt(power * (1 - power) / n) + 1 / n).all()


def test_one_mcmc_refit_beside_the_others(fit):
    table = bh.monitoring_forecast(
        fit, SCHEDULE, CLOSED, OPEN, years=[4], replicates=3, seed=1, mcmc=True
    )
    sds = table.set_index(["method", "island"])["sd"]
    np.testing.assert_allclose(sds["one MCMC refit"], sds["refits"], rtol=0.15)


def test_bad_schedules(fit):
    with pytest.raises(bh.ModelError, match="covers 10 years"):
        bh.monitoring_forecast(fit, SCHEDULE, CLOSED, OPEN, years=[11])
    with pytest.raises(bh.DataError, match="not in the future"):
        bh.monitoring_forecast(fit, SCHEDULE.assign(year=SCHEDULE["year"] - 1), CLOSED, OPEN)
    with pytest.raises(bh.DataError, match="Unknown level of island 'Roben'"):
        bh.monitoring_forecast(fit, SCHEDULE.replace("Robben", "Roben"), CLOSED, OPEN)


def test_a_treatment_written_as_text_loses_no_future_sites():
    def worded(table):
        return table.assign(closed=np.where(table["closed"], "shut", "open"))

    table = worded(bh.examples.penguin_condition(chicks=1500))
    fit = bh.LinearMixed(table, "condition ~ island * closed + (1 | year:month)").maximize()
    future = _Future(fit, worded(SCHEDULE), "year", ["island", "closed"])
    drawn = future.simulate(np.random.default_rng(0))
    assert len(drawn[["year", "island"]].drop_duplicates()) == len(SCHEDULE)
    with pytest.raises(bh.DataError, match="no sampling to copy"):
        _Future(fit, worded(SCHEDULE.assign(closed=1)), "year", ["island", "closed"])


def test_numbered_sites_trends_and_overdispersion():
    rng = np.random.default_rng(0)
    year, site = np.divmod(np.arange(240) // 10, 4)
    table = pd.DataFrame({"y": rng.normal(size=240), "year": year, "site": site, "t": 2 * year})
    fit = bh.LinearMixed(table.assign(shut=year % 2), "y ~ shut").maximize()
    plan = pd.DataFrame({"year": range(6, 12), "site": 1, "shut": [0, 1] * 3})
    options = {"years": 6, "replicates": 20, "seed": 1, "workers": 1, "progress": False}
    sd = bh.monitoring_forecast(fit, plan, {"shut": 1}, {"shut": 0}, **options)["sd"]
    assert sd[1] / sd[0] == pytest.approx((240 / 300) ** 0.5, rel=0.03)
    with pytest.raises(bh.ModelError, match="overdispersion"):
        bh.monitoring_forecast(fit.with_c_hat(2), plan, {"shut": 1}, {"shut": 0}, **options)
    trend = bh.LinearMixed(table, "y ~ t").maximize()
    with pytest.raises(bh.DataError, match="Add it to the schedule"):
        bh.monitoring_forecast(trend, plan[["year"]], {"t": 1}, {"t": 0}, **options)


def test_nests_without_counts():
    nests = bh.examples.nests().drop(columns="freq", errors="ignore")
    fit = bh.NestSurvival(nests.assign(year=nests.index % 3), "~ cover").maximize()
    found = bh.monitoring_forecast(
        fit, {"year": [3]}, {"cover": 2}, {"cover": 1}, years=1, replicates=3, seed=1, workers=1
    )
    assert found["used"].iloc[1] == 3
