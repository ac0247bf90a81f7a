from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeshet as bh
from bayeshet.reporting.survival import _smooth

LIVES = pd.DataFrame(
    {
        "entry": [0, 0, 0, 2, 3],
        "time": [2, 4, 5, 4, 6],
        "died": [1, 1, 0, 1, 0],
        "sex": list("fmfmf"),
    }
)


def test_late_entry_on_paper():
    # The animal that enters at 2 is not at risk at 2: 2/3 survive, then 2/4 at time 4.
    result = bh.kaplan_meier(LIVES, "Surv(time, died) ~ 1", entry="entry")
    found = result.predict([1, 2, 4.5, 7])
    assert_allclose(found["estimate"], [1, 2 / 3, 1 / 3, np.nan])
    assert_allclose(found["sd"][2], np.sqrt(1 / 6 + 2 / 8) / 3)
    assert list(found["at_risk"]) == [3, 3, 2, 0]
    assert result.medians().loc["all", "estimate"] == 4


def test_death_at_zero_and_a_median_on_a_step():
    result = bh.kaplan_meier({"t": [0, 2, 4, 6], "d": [1] * 4}, "Surv(t, d) ~ 1")
    assert_allclose(result.predict([0, 9])["estimate"], [0.75, 0])
    assert result.medians().loc["all", "estimate"] == 3


def test_matches_scipy_and_survives_splitting():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"id": range(200), "time": rng.integers(1, 30, 200) / 4, "died": rng.integers(2, size=200),
         "g": rng.integers(2, size=200), "first_year": 2000}
    )  # fmt: skip
    data = [stats.CensoredData.right_censored(g.time, g.died == 0) for _, g in table.groupby("g")]
    whole = bh.kaplan_meier(table, "Surv(time, died) ~ g")
    split = bh.kaplan_meier(bh.split_lives(table), "Surv(start, stop, died) ~ g")
    expected = np.concatenate([stats.ecdf(d).sf.evaluate([1, 3.3, 6]) for d in data])
    for result in (whole, split):
        assert_allclose(result.predict([1, 3.3, 6])["estimate"], expected)
        assert_allclose(result.log_rank()["p_value"], stats.logrank(*data).pvalue)


@pytest.mark.reference
def test_rats(shared):
    result = bh.kaplan_meier(pd.read_csv(shared / "rats.csv"), "Surv(time, status) ~ rx")
    assert_allclose(result.predict(100)["estimate"], [0.891, 0.799], atol=5e-4)
    assert_allclose(result.predict(100)["sd"], [0.0239, 0.0462], atol=5e-5)
    assert_allclose(result.log_rank()["statistic"], 5.5487, atol=5e-5)


def test_problems_are_named():
    for formula in ("Interval(entry, time) ~ 1", "Surv(time, died) ~ (1 | sex)"):
        with pytest.raises(bh.FormulaError, match="Kaplan-Meier"):
            bh.kaplan_meier(LIVES, formula)
    with pytest.raises(bh.ModelError, match="two groups"):
        bh.kaplan_meier(LIVES, "Surv(time, died) ~ 1").log_rank()
    with pytest.raises(bh.DataError, match="no test"):
        bh.kaplan_meier(LIVES.assign(died=0), "Surv(time, died) ~ sex").log_rank()
    with pytest.raises(bh.DataError, match="'sex' is empty in row 0"):
        bh.kaplan_meier(LIVES.assign(sex=[None, *"mfmf"]), "Surv(time, died) ~ sex")
    with pytest.warns(bh.EstimationWarning, match="before others entered"):
        bh.kaplan_meier(LIVES.iloc[[0, 4]], "Surv(entry, time, died) ~ 1")


def test_plots():
    figure = bh.plot.kaplan_meier(bh.kaplan_meier(LIVES, "Surv(time, died) ~ sex"))
    assert_allclose(figure.axes[0].lines[0].get_ydata(), [1, 2 / 3, 2 / 3, 2 / 3])
    table = pd.DataFrame({"time": range(50), "term": "x", "residual": range(50), "coefficient": 2})
    _, smooth, level = bh.plot.schoenfeld(SimpleNamespace(schoenfeld=lambda: table)).axes[0].lines
    assert_allclose(smooth.get_ydata(), smooth.get_xdata(), atol=1e-9)
    assert level.get_ydata()[0] == 2
    for plot in (bh.plot.kaplan_meier, bh.plot.schoenfeld):
        with pytest.raises(bh.ModelError):
            plot(LIVES)


def test_the_band_of_the_smooth_has_the_right_width():
    rng = np.random.default_rng(1)
    times = rng.exponential(size=200)
    runs = np.array([_smooth(times, rng.normal(size=200))[1:] for _ in range(400)])
    assert_allclose(runs[:, 0].std(axis=0), runs[:, 1].mean(axis=0), rtol=4 / np.sqrt(800))
