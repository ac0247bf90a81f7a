import pandas as pd
import pytest

import bayeshet as bh

LIVES = pd.DataFrame({"id": [1, 2], "time": [2.5, 2], "died": [1, 1], "first_year": [1990, 1991]})
RAIN = pd.DataFrame({"year": [1992.0, 1991.0, 1990.0], "rain": [3, 2, 1]})
GROUPS = pd.DataFrame(
    {"id": list("11122"), "year": [1990, 1991, 1992, 1991, 1992], "size": range(5)}
)


def test_split_and_join():
    rows = bh.split_lives(LIVES, covariates=[RAIN, GROUPS[::-1]])
    assert rows[["id", "start", "stop", "died", "year", "rain", "size"]].to_numpy().tolist() == [
        [1, 0, 1, 0, 1990, 1, 0], [1, 1, 2, 0, 1991, 2, 1], [1, 2, 2.5, 1, 1992, 3, 2],
        [2, 0, 1, 0, 1991, 2, 3], [2, 1, 2, 1, 1992, 3, 4],
    ]  # fmt: skip


def test_days_late_entry_and_a_start_within_the_year():
    life = {"id": ["a"], "days": [500], "died": ["no"], "found": [100], "first_year": [1990.75]}
    rows = bh.split_lives(life, "days", entry="found", year_length=360)
    found = rows[["start", "stop", "died", "year"]].to_numpy().tolist()
    assert found == [[100, 450, 0, 1991], [450, 500, 0, 1992]]


@pytest.mark.parametrize(
    ("changes", "covariates", "message"),
    [
        ({}, RAIN[1:], "no row for year 1992"),
        ({}, GROUPS[:-1], "no row for id 2 in year 1992"),
        ({}, GROUPS.drop(columns="id"), "more than one row for year 1991"),
        ({}, RAIN.drop(columns="year"), "no column 'year'"),
        ({"rain": 1}, RAIN, "rain would appear twice"),
        ({"id": 1}, None, "repeats an animal in rows 0, 1"),
        ({"time": [1, 0]}, None, "very start in row 1"),
        ({"time": [1, -1]}, None, "negative"),
        ({"time": [1, 900]}, None, "year_length"),
        ({"year": 1}, None, "column name year"),
    ],
)
def test_problems_are_named(changes, covariates, message):
    with pytest.raises(bh.DataError, match=message):
        bh.split_lives(LIVES.assign(**changes), covariates=covariates)
