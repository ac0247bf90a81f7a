"""Every way of saving a table gives the same values, and every doubt gets a message."""

import datetime
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

import bayeshet as bh
from bayeshet import limits
from bayeshet.data import delimited
from bayeshet.data.bugs import read_bugs

CLEAN = """ring,année,site,mass,bred,seen,ch
007,2001,Røst,1.5,1,2001-03-25,0101
1E5,2002,Île,NA,0,2002-04-02,0011
012,2003,Røst,12.25,1,2003-05-01,1100
"""
RIGHT = pd.DataFrame(
    {
        "ring": ["007", "1E5", "012"],
        "année": [2001, 2002, 2003],
        "site": ["Røst", "Île", "Røst"],
        "mass": [1.5, np.nan, 12.25],
        "bred": [1, 0, 1],
        "seen": np.array(["2001-03-25", "2002-04-02", "2003-05-01"], "datetime64[us]"),
        "ch": ["0101", "0011", "1100"],
    }
)
LINES = CLEAN.splitlines()


def events(yes, no):
    return CLEAN.replace(",1,", f",{yes},").replace(",0,", f",{no},")


def dated(form):
    return re.sub(r"\d{4}-\d\d-\d\d", lambda day: pd.Timestamp(day[0]).strftime(form), CLEAN)


ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
DATES = ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%Y/%m/%d", "%d-%b-%y", "%d %B %Y", '"%b %d, %Y"')
SAME = {
    **{name: CLEAN.encode(name) for name in ENCODINGS},
    **{f"missing {gap}": CLEAN.replace("NA", gap) for gap in ("N/A", "#N/A", ".", "")},
    **{form: dated(form) for form in DATES},
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "  "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "title": "Ringing, by island\n\n" + CLEAN,
    "padded title": "Ringing,,,,,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "empty columns": "\n".join(f",{line.replace(',', ',,', 1)}," for line in LINES),
    "padding": CLEAN.replace(",", " ,\u00a0"),
    "quotes": re.sub(r"[^,\n]+", r' "\g<0>"', CLEAN),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "write.csv": "\n".join(f'"{k or ""}",{line}' for k, line in enumerate(LINES)),
    "write.table": "\n".join(f"{k or ''} {x.replace(',', ' ')}" for k, x in enumerate(LINES)),
    "yes": events("Yes", "no"),
    "true": events("TRUE", "FALSE"),
}


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """Reads text. Empty lines at the end make a file large, which sends it to Arrow's parser."""
    monkeypatch.setattr(delimited, "_LARGE", 2000)

    def reader(content, **options):
        raw = content.encode() if isinstance(content, str) else content
        (tmp_path / "table.csv").write_bytes(raw)
        return bh.read_table(tmp_path / "table.csv", **options)

    if request.param == "large":
        parse = delimited.parse
        monkeypatch.setattr(delimited, "parse", lambda raw: parse(raw + b"\n" * 2000))
    return reader


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_same_as_a_clean_file(read, form):
    assert_frame_equal(read(SAME[form]), RIGHT)


def test_a_long_file_takes_the_quick_path_and_knows_its_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited.grids, "from_rows", None)
    values = np.random.default_rng(1).normal(size=12_000)
    text = "Title\nid,x\n\n" + "".join(f"{k},{x}\n" for k, x in enumerate(values))
    (path := tmp_path / "long.csv").write_text(text)
    assert_array_equal(bh.read_table(path)["x"], values)
    path.write_text(text + "12000,dead\n")
    with pytest.raises(bh.DataError, match="'x'.*'dead', in line 12004"):
        bh.read_table(path)


def column(name, cells, separator=","):
    return f"n{separator}{name}\n" + "".join(f"{k}{separator}{c}\n" for k, c in enumerate(cells))


MESSAGES = [
    (column("x", ["01/02/2020", "03/04/2020"]), "'x'.*day-first or month-first.*lines 2, 3"),
    (column("x", ["13/02/2020", "14/02/2020", "02/13/2020"]), "'x' mixes day-first.*line 4"),
    (column("x", ["2020-01-01"] * 5 + ["2020-02-30"]), "'x'.*cannot be read.*line 7"),
    (column("x", ["12", '"1,234"']), "'x'.*decimal or thousands.*'1,234', in line 3"),
    (column("x", ["1.234", "2.345"], ";"), "'x'.*decimal or thousands.*lines 2, 3"),
    (column("x", ["1.5", "2.5", "3,5"], ";"), "'x' mixes decimal points and commas.*line 4"),
    (column("x", [*range(30), "dead"]), "'x'.*stray word: 'dead', in line 32.*types="),
    (column("x", ["yes", "no"] * 15 + ["?"]), "'x'.*stray word.*line 32"),
    (column("x", ["0.5", "(0.2)", "0.3-"]), "'x'.*negative.*lines 3, 4"),
    (column("x", ["1", "#DIV/0!"]), "'x'.*spreadsheet's error.*line 3"),
    (column("x", ["male", "male", "Male"]), "'x'.*only in case.*'Male' is in line 4"),
    (column("x", ["d'Yeu", "d'Yeu", "d’Yeu"]), "'x'.*punctuation.*line 4"),
    (column("ch", ["1100", "101", "11"]), "'ch'.*leading zeros.*lines 3, 4"),
    (column("ch", ["110000000001", "1.01E+11"]), "'ch'.*into numbers.*line 3"),
    (column("ch", ["1100.0", "1010.0"]), "'ch'.*into numbers.*lines 2, 3"),
    (column("ch", ['"1,100"', '"1,010"']), "'ch'.*into numbers.*lines 2, 3"),
    ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 cells"),
    ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 opens a quote"),
    ("a,b\n1,2\n3,4\nTotal,6\n", "Line 4.*totals"),
    ("a,b\nkg,cm\n1,2\n3,4\n5,6\n", "Line 2.*units"),
    ("a,a\n1,2\n", "'a' appears twice"),
    ("1,2\n3,4\n", "Add a row of column names"),
    ("a,b\n", "no rows"),
    ("", "no table"),
]


@pytest.mark.parametrize(("text", "message"), MESSAGES, ids=[m[:30] for _, m in MESSAGES])
def test_doubts_name_the_cause_the_column_and_the_rows(read, text, message):
    with pytest.raises(bh.DataError, match=message):
        read(text)


AFR = ["<=3", "4", "5", "6", ">=7"]


@pytest.mark.parametrize(
    ("cells", "options", "right"),
    [
        (AFR, {}, AFR),
        (["a\u00a0b", "a b"], {}, ["a b", "a b"]),
        (["F", "F"], {}, ["F", "F"]),
        (["1.0", "0.0"], {"types": {"x": "event"}}, [1, 0]),
        (["4"] * 30 + [">=7"], {"types": {"x": "category"}}, ["4"] * 30 + [">=7"]),
        (["male", "Male"], {"types": {"x": "category"}}, ["male", "Male"]),
        (["007", "1E5"], {"types": {"x": "number"}}, [7, 100_000]),
        (["1,234"], {"decimal": ","}, [1.234]),
        (["1,234"], {"decimal": "."}, [1234]),
        (["01/02/2020"], {"types": {"x": "dmy"}}, [pd.Timestamp("2020-02-01")]),
        (["01/02/2020"], {"types": {"x": "mdy"}}, [pd.Timestamp("2020-01-02")]),
        (["40238"], {"types": {"x": "date"}}, [pd.Timestamp("2010-03-01")]),
    ],
)
def test_factors_and_settled_doubts(read, cells, options, right):
    assert read(column("x", cells, ";"), **options)["x"].tolist() == right


def test_guesses_are_announced(read):
    with pytest.warns(bh.DataWarning, match="'date'.*day counts"):
        read(column("date", [40238, 40240]))
    for word, page in (("Москва", "cp1251"), ("羔江竿就羔江", "gbk")):
        raw = column("x", [word]).encode(page)
        with pytest.warns(bh.DataWarning, match="encoding="):
            read(raw)
        assert read(raw, encoding=page)["x"][0] == word


def test_workbooks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as writer:
        pd.DataFrame({"Notes": ["Ringed by hand"]}).to_excel(writer, sheet_name="a", index=False)
        RIGHT.to_excel(writer, sheet_name="birds", index=False, startrow=2, startcol=1)
    with pytest.warns(bh.DataWarning, match="'birds' was read"):
        assert_frame_equal(bh.read_table(path), RIGHT)
    assert_frame_equal(bh.read_table(path, sheet=1), RIGHT)
    assert_frame_equal(bh.read_table(path, sheet="birds", decimal=","), RIGHT)
    with pytest.raises(bh.DataError, match="Did you mean 'birds'"):
        bh.read_table(path, sheet="bird")
    book = openpyxl.Workbook()
    for row in (["ring", "mass", "seen"], [7, 1.234, datetime.date(2020, 2, 1)]):
        book.active.append(row)
    book.active["A2"].number_format = "0000"
    book.save(path)
    assert bh.read_table(path).iloc[0].tolist() == ["0007", 1.234, pd.Timestamp("2020-02-01")]
    book.active["B2"] = "=1+1"
    book.save(path)
    with pytest.raises(bh.DataError, match="B2 have no stored result"):
        bh.read_table(path)


def test_r_parquet_and_mark_files(tmp_path):
    RIGHT.to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(bh.read_table(tmp_path / "a.parquet"), RIGHT)
    plain = RIGHT.assign(seen=RIGHT["seen"].dt.strftime("%d.%m.%Y"))
    plain = plain.astype(dict.fromkeys(["ring", "site", "seen", "ch"], object))
    rdata.write_rds(tmp_path / "a.rds", plain)
    assert_frame_equal(bh.read_table(tmp_path / "a.rds"), RIGHT)
    rdata.write_rda(tmp_path / "a.RData", {"birds": plain, "first": plain[:1]})
    assert_frame_equal(bh.read_table(tmp_path / "a.RData", name="birds"), RIGHT)
    with pytest.raises(bh.DataError, match="birds, first.*name="):
        bh.read_table(tmp_path / "a.RData")
    (tmp_path / "a.inp").write_text("0101 2;\n0011 1;\n")
    table = bh.read_table(tmp_path / "a.inp", types={"freq": "number"})
    assert (table["ch"].tolist(), table["freq"].tolist()) == (["0101", "0011"], [2, 1])


@pytest.mark.reference
def test_real_files(shared):
    stored, text = (bh.read_table(shared / f"penguin_chicks.{end}") for end in ("rdata", "csv"))
    assert (stored["Year"] <= 2015).sum() == len(text)
    assert set(bh.read_table(shared / "kittiwake_simulated.csv")["afr"]) == set(AFR)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("list(n=2, y=structure(.Data=c(1,2,3,4,5,NA), .Dim=c(2,3)))", [[1, 2, 3], [4, 5, np.nan]]),
        ('"n" <- 2\n"y" <- structure(1:6, .Dim = c(2L, 3L))', [[1, 3, 5], [2, 4, 6]]),
        ("list(n = 2, y = structure(1:6, dim = 2:3))", [[1, 3, 5], [2, 4, 6]]),
    ],
)
def test_bugs_fills_by_row_and_r_by_column(tmp_path, text, right):
    (path := tmp_path / "data.txt").write_text(text)
    assert_array_equal(read_bugs(path)["y"], right)
    assert_array_equal(bh.read_table(path)[["y1", "y2", "y3"]], right)
    path.write_text('y <- system("ls")')
    with pytest.raises(bh.DataError, match="Line 1: 'system' is not data"):
        bh.read_table(path)


def test_sizes_are_refused(tmp_path, monkeypatch):
    (path := tmp_path / "a.txt").write_text("y <- 1:1e12")
    with pytest.raises(bh.DataError, match="too long"):
        bh.read_table(path)
    monkeypatch.setattr(limits, "FILE_BYTES", 5)
    with pytest.raises(bh.DataError, match="larger than 5 bytes"):
        bh.read_table(path)
