import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeshet as bh
from bayeshet.analysis.goodness_of_fit import goodness_of_fit
from bayeshet.data.mark import read_mark
from bayeshet.errors import ModelError


def simulated(transients=0.0, after_capture=0.5, animals=3000):
    rng = np.random.default_rng(1)
    first = rng.integers(0, 6, animals)
    seen, alive = np.zeros((animals, 8), int), rng.random(animals) >= transients
    for t in range(8):
        alive &= (t <= first) | (rng.random(animals) < 0.8)
        caught = rng.random(animals) < np.where(seen[:, t - 1], after_capture, 0.5)
        seen[:, t] = (t == first) | ((t > first) & alive & caught)
    return pd.DataFrame({"ch": ["".join(map(str, row)) for row in seen]})


@pytest.mark.parametrize(
    ("options", "test", "words"),
    [
        ({"transients": 0.3}, "3.SR", "transients: "),
        ({"after_capture": 0.8}, "2.CT", "trap-happiness"),
        ({"after_capture": 0.2}, "2.CT", "trap-shyness"),
    ],
)
def test_each_fault_is_named(options, test, words):
    assert words in goodness_of_fit(simulated(**options)).loc[("all", test), "points_to"]


def test_a_true_model_fits_and_unsampled_occasions_change_nothing():
    table = simulated()
    result = goodness_of_fit(table)
    assert result.loc[("all", "overall"), "p_value"] > 0.001
    dotted = table.assign(ch=table["ch"].str[:3] + "." + table["ch"].str[3:])
    pd.testing.assert_frame_equal(goodness_of_fit(bh.Recapture(dotted).maximize()), result)


def test_animals_not_released_are_left_out():
    table = pd.DataFrame({"ch": ["111", "110", "011", "010", "010"], "freq": [20, 10, 12, 30, -50]})
    expected = stats.chi2_contingency([[20, 10], [12, 30]], correction=False).statistic
    assert goodness_of_fit(table).loc[("all", "overall"), "statistic"] == pytest.approx(expected)


def test_nothing_to_test():
    assert "too few" in goodness_of_fit({"ch": ["01"]}).attrs["warnings"][0]
    with pytest.raises(ModelError):
        goodness_of_fit("dipper.inp")


@pytest.mark.reference
@pytest.mark.parametrize(
    ("group", "test", "statistic", "df"),
    [
        ("male", "3.SR", 6.778, 5),
        ("male", "3.Sm", 0, 2),
        ("male", "2.CT", 4.284, 2),
        ("female", "3.SR", 4.985, 5),
        ("female", "3.Sm", 2.041, 3),
        ("female", "2.CT", 3.250, 4),
        ("all", "3.SR", 65.414, 29),
        ("all", "2.CT", 64.451, 31),
        ("all", "overall", 180.73, 115),
    ],
)
def test_r2ucare(shared, group, test, statistic, df):
    name, groups = ("wolf", None) if group == "all" else ("dipper", ["male", "female"])
    row = goodness_of_fit(read_mark(shared / "mark" / f"{name}.inp", groups)).loc[(group, test), :]
    assert row["df"] == df
    # R2ucare rounds each occasion's statistic to three decimals before it adds them.
    assert row["statistic"] == pytest.approx(statistic, abs=0.0005 * df**0.5 + 0.0005)


def test_known_fates_are_not_taken_for_recaptures():
    with pytest.raises(bh.ModelError, match="Recapture"):
        goodness_of_fit(bh.KnownFate(pd.DataFrame({"ch": ["1010", "1011", "1100"]})))
