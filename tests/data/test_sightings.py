import pandas as pd
import pytest

from bayeshet.data.sightings import capture_histories, m_array
from bayeshet.errors import DataError, DataWarning

SEEN = pd.DataFrame(
    {
        "ring": ["b", "a", "a", "a"],
        "day": ["2021-06-01", "2020-05-01", "2023-01-01", "2020-07-01"],
        "sex": ["f", None, "m", "m"],
    }
)


def test_a_column_per_occasion():
    table = pd.DataFrame({2001: [0, 1], 2002: ["1", "."], 2003: [None, 1], "x": [3, 4]})
    assert capture_histories(table, columns=[2001, 2002, 2003]).to_dict("list") == {
        "ch": ["01.", "1.1"],
        "x": [3, 4],
    }


def test_sightings_keep_empty_years_and_constant_columns():
    with pytest.warns(DataWarning, match="mass"):
        table = capture_histories(SEEN.assign(mass=[1, 2, 3, 4]), animal="ring", date="day")
    assert table.to_dict("list") == {"ch": ["1001", "0100"], "ring": ["a", "b"], "sex": ["m", "f"]}


@pytest.mark.parametrize(
    ("days", "occasions", "expected"),
    [
        (SEEN["day"], ["2020-01-01", "2021-06-01", "2022-01-01"], ["101", "010"]),
        (pd.to_datetime(SEEN["day"]), [2020, 2021, 2022], ["101", "010"]),
        ([4, 3, 6, 3], None, ["1001", "0100"]),
        ([4.5, 3, 6, 3], [0, 5], ["11", "10"]),
    ],
)
def test_occasions(days, occasions, expected):
    table = capture_histories(SEEN.assign(day=days), animal="ring", date="day", occasions=occasions)
    assert list(table["ch"]) == expected


@pytest.mark.parametrize(
    ("days", "occasions", "message"),
    [
        (["03/04/2020"] * 4, None, "year first"),
        ([1, 2, 3, 4], [2, 3], "before the first.*row 0"),
        ([1, 2, 3, 4], [1, 0], "increase"),
        ([1, 2, 3, 1e9], None, "runs from"),
        ([1, 2, 3, None], None, "empty in row 3"),
    ],
)
def test_refusals(days, occasions, message):
    with pytest.raises(DataError, match=message):
        capture_histories(SEEN.assign(day=days), animal="ring", date="day", occasions=occasions)


def test_m_array_worked_on_paper():
    table = pd.DataFrame(
        {"ch": ["111", "101", "110", "010", "001"], "freq": [1, 2, -4, 8, 16], "sex": list("ffmmm")}
    )
    assert m_array(table).to_numpy().tolist() == [[7, 5, 2, 0], [9, 0, 1, 8]]
    assert m_array(table, by="sex").loc["m"].to_numpy().tolist() == [[4, 4, 0, 0], [8, 0, 0, 8]]
