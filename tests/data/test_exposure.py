import pandas as pd
import pytest

import bayeshet as bh


def visits(*chicks):
    rows = [(name, *visit) for name, records in enumerate(chicks) for visit in records]
    return pd.DataFrame(rows, columns=["chick", "day", "present", "fate"]).assign(island="A")


def test_cases_worked_on_paper():
    table = visits(
        [(0, 0, None), (4, 1, None), (20, 1, None), (26, 0, None)],  # gone early: dead
        [(0, 1, None), (50, 1, None), (56, 0, None)],  # gone late: censored
        [(0, 1, None), (50, 1, None), (56, 0, "Dead")],  # a recorded death stands
        [(0, 1, None), (30, 1, "fledged"), (34, 0, None)],  # so does early fledging
        [(0, 1, None), (10, 1, None)],  # still there when visits ended
    )
    found = bh.nest_exposure(table.sample(frac=1, random_state=0))
    assert found["days"].tolist() == [21, 53, 53, 32, 10]
    assert found["died"].tolist() == [1, 0, 1, 0, 0]
    assert found["time"].tolist() == [21, 54, 53, 33, 11]
    assert found["island"].tolist() == ["A"] * 5
    other = bh.nest_exposure(table, dead_before=60, extra_days=0, censor_at="last_seen")
    assert other["time"].tolist() == [21, 53, 53, 30, 10]
    assert other["died"].tolist() == [1, 1, 1, 0, 0]


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([(0, 1, None), (5, 0, "dead"), (9, 1, None)], "dead, yet seen alive"),
        ([(0, 1, None), (0, 1, None)], "twice on one day in row 1"),
        ([(0, 1, None), (5, 0, "eaten")], "unknown fate"),
        ([(0, 1, "dead"), (5, 1, "dead")], "dead, yet seen alive"),
        ([(0, 0, None)], "never seen alive"),
    ],
)
def test_impossible_records(records, message):
    with pytest.raises(bh.DataError, match=message):
        bh.nest_exposure(visits(records))


def test_a_fate_may_be_repeated_on_every_visit():
    found = bh.nest_exposure(visits([(0, 1, "dead"), (4, 1, "dead"), (8, 0, "dead")]))
    assert found[["days", "died"]].iloc[0].tolist() == [6, 1]
