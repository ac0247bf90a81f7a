import random

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayeshet import limits
from bayeshet.data.mark import read_mark, write_mark
from bayeshet.data.text import read_text
from bayeshet.errors import DataError, StorageError

MESSY = (
    "/* Zoé; two\nlines */ glabel(1)=male; glabel(2)=female;\n"
    "0101\t2 /* x */ -1\n 1.5;1.10 0 3 -2e1 ;\n1100 0 0 0;\n"
)
NESTS = "Nest Survival Group=1 ;\n1 5 9 1 1 0.5;\nnest survival group = 2;\n2 8 8 0 3 1.5;\n"
TOTALS = "known fate group=1;\n10 2;\n8 0;\nKnown Fate Group=2;\n5 1;\n"


@pytest.fixture
def file(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "a.inp").write_bytes(text.encode(encoding) if isinstance(text, str) else text)
        return tmp_path / "a.inp"

    return write


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_text_in_any_encoding(file, encoding, ending):
    assert read_text(file(MESSY.replace("\n", ending), encoding)) == MESSY


def test_unreadable_files(file, tmp_path, monkeypatch):
    for path in (tmp_path, tmp_path / "absent", None, file(b"PK\x03\x04\x00\x00")):
        with pytest.raises(DataError):
            read_text(path)
    monkeypatch.setattr(limits, "FILE_BYTES", 3)
    with pytest.raises(DataError, match="larger"):
        read_text(file("11 1;"))


def test_histories_as_people_write_them(file):
    assert read_mark(file(MESSY), covariates=["mass"]).to_dict("list") == {
        "ch": ["0101", "0101", "1.10"],
        "freq": [2, -1, 3],
        "group": ["male", "female", "female"],
        "mass": [1.5, 1.5, -20],
    }
    assert list(read_mark(file(MESSY)))[3:] == ["covariate1"]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("11 1 0;", {}, "line 1.*does not say"),
        ("11 1 0;\n10 0 1;", {"groups": ["m"]}, "line 2.*a group too"),
        ("11 1 0;", {"groups": ["m"], "covariates": []}, "not 1 groups"),
        ("11 1 0;", {"covariates": ["freq"]}, "cannot be called"),
        ("11 1;\n/*\n*/10 1\n01 1;\n11 1;", {}, "line 3.*semicolon"),
        ("11 1;\n10 1", {}, "line 2.*semicolon"),
        ("11 1;\n/* 10 1;", {}, "line 2.*never closed"),
        ("/* a 11 1;\n/* b */ 10 1;", {}, "line 1.*runs over"),
        ("110 1;\n10 1;\n011 1;", {}, "line 2.*leading zeros"),
        ("11 1.5;", {}, "whole"),
        ("11 nan;", {}, "not a number"),
        ("120 1;", {}, "multistate"),
        ("recovery matrix group=1;\n1 2;", {}, "recovery"),
        ("100100 1; 100001 2; 001001 1; 110000 1; 100000 9;", {}, "recovery"),
        ("Nest survival group=1;\n5 4 9 1 1;", {}, "line 2.*order"),
        ("Known fate group=1;\n1 4;", {}, "line 2.*at risk"),
    ],
)
def test_refusals(file, text, options, message):
    with pytest.raises(DataError, match=f"(?s){message}"):
        read_mark(file(text), **options)


def test_known_fates_with_slips_are_left_to_the_model(file):
    assert len(read_mark(file("10101010 5; 10010000 1; 10100100 1; 10101001 1; 10110000 2;"))) == 5


def test_nests_and_totals(file, tmp_path):
    nests = read_mark(file(NESTS), ["a", "b"], ["x"])
    assert nests.to_numpy().tolist() == [[1, 5, 9, 1, 1, "a", 0.5], [2, 8, 8, 0, 3, "b", 1.5]]
    totals = read_mark(file(TOTALS), ["a", "b"])
    assert totals.to_numpy().tolist() == [[1, 10, 2, "a"], [2, 8, 0, "a"], [1, 5, 1, "b"]]
    for table, names in ((nests, ["x"]), (totals, [])):
        write_mark(table, tmp_path / "b.inp", overwrite=True)
        pd.testing.assert_frame_equal(read_mark(tmp_path / "b.inp", ["a", "b"], names), table)
    with pytest.raises(StorageError):
        write_mark(nests, tmp_path / "b.inp")


LEVELS = ["z", "a */ b;", "é"]
ROW = st.tuples(
    st.text("01.", min_size=5, max_size=5),
    st.integers(-99, 99).filter(bool),
    st.sampled_from(LEVELS),
    st.floats(allow_nan=False, allow_infinity=False),
)


@given(st.lists(ROW, min_size=1, max_size=8))
def test_what_is_written_is_read_back(tmp_path_factory, rows):
    table = pd.DataFrame(rows, columns=["ch", "freq", "group", "x"])
    table["group"] = pd.Categorical(table["group"], LEVELS)
    path = tmp_path_factory.mktemp("mark") / "a.inp"
    write_mark(table, path)
    pd.testing.assert_frame_equal(read_mark(path, LEVELS, ["x"]), table, check_exact=True)


@pytest.mark.filterwarnings("ignore:.*unmarked code page")
def test_damaged_files_raise_only_our_errors(file):
    rng, outcomes = random.Random(1), set()
    pieces = [
        b"",
        b"",
        b";",
        b"/*",
        b"*/",
        b"\n",
        b" ",
        b"-",
        b".",
        b"0",
        b"1e99",
        b"1e999",
        b"A",
        b"\xff",
        b"\0",
        b"ch ",
    ]
    for _ in range(1500):
        raw = bytearray(rng.choice([MESSY, NESTS, TOTALS, "011 1;\n110 2;"]).encode())
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(raw) + 1)
            raw[at : at + rng.randint(0, 4)] = rng.choice(pieces)
        try:
            read_mark(
                file(bytes(raw)), rng.choice([None, ["a", "b"]]), rng.choice([None, [], ["x"]])
            )
            outcomes.add("read")
        except DataError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "covariates", "rows"),
    [
        ("blckduck", 4, 48),
        ("capsid", 0, 231),
        ("cjs3grp", 0, 7500),
        ("dipper", 0, 294),
        ("indcov1", 2, 3499),
        ("killdeer", 0, 18),
        ("mallardnestexample", 6, 565),
        ("mixture", 0, 1000),
        ("random", 0, 500),
        ("staggered", 0, 20),
        ("wolf", 0, 160),
    ],
)
def test_real_files(shared, name, covariates, rows):
    names = [f"x{n}" for n in range(covariates)]
    assert len(read_mark(shared / "mark" / f"{name}.inp", covariates=names)) == rows


@pytest.mark.reference
@pytest.mark.parametrize(
    ("name", "kind"), [("mssurv", "multistate"), ("MSJS", "multistate"), ("brownie", "recovery")]
)
def test_real_files_of_other_kinds(shared, name, kind):
    with pytest.raises(DataError, match=kind):
        read_mark(shared / "mark" / f"{name}.inp")


def test_a_group_taken_for_a_covariate_loses_no_animals(file):
    with pytest.raises(DataError, match="no animals"):
        read_mark(file(b"011 1 0;\n110 0 1;"), covariates=["sex"])
