"""Ordinary files that a careless reader would take for something else."""

import decimal
import shutil
import subprocess

import pandas as pd
import pytest

import bayeshet as bh


@pytest.fixture
def read(tmp_path):
    def written(text, **options):
        (tmp_path / "a.csv").write_text(text)
        return bh.read_table(tmp_path / "a.csv", **options)

    return written


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("2020-03-04 25/04/2020 2020-07-05 19/05/2020", "may have swapped"),
        ("19-04-03 19-05-21 20-04-11", "begin with the year"),
    ],
)
def test_doubtful_dates(read, dates, message):
    text = "seen,n\n" + "".join(f"{date},1\n" for date in dates.split())
    with pytest.raises(bh.DataError, match=message):
        read(text)
    assert read(text, types={"seen": "dmy"})["seen"].notna().all()


def test_summary_rows_below_the_table(read):
    with pytest.raises(bh.DataError, match="Line 6 looks like a row of totals"):
        read("bird,mass\na,11\nb,13\nc,12\n\nMean,12\nSD,1\n")


def test_dotted_ids_stay_apart(read):
    found = read("chick,mass_chick\n12.1,12.1\n12.10,12.10\n")
    assert found.nunique().tolist() == [2, 1]
    pedigree = bh.Pedigree(read("id,father,mother\n1.1,,\n1.10,,\n1.2,,\n2.1,1.10,1.2\n"))
    assert pedigree.kinship("2.1", ["1.1", "1.10"]).tolist() == [0, 0.25]


def test_what_only_resembles_trouble_is_read(read):
    assert read("season,n\nSpr,1\nSum,2\nAut,3\nWin,4\n")["n"].sum() == 10
    assert read("seen,n\n15/06/08,1\n15/06/19,2\n")["seen"].dt.year.tolist() == [2008, 2019]
    fathers = pd.DataFrame({"id": ["a", "b"], "father": [998, 999], "mother": 0})
    assert len(bh.Pedigree(fathers)) == 4


def test_stored_factors_and_decimals(tmp_path):
    sex = pd.Categorical(["m", "m ", "", "f", "."], ["", "m", "m ", "f", "."])
    table = pd.DataFrame({"sex": sex, "mass": [decimal.Decimal("1.50")] * 5, "box": "1.10"})
    table.to_parquet(tmp_path / "a.parquet")
    found = bh.read_table(tmp_path / "a.parquet")
    assert found["sex"].cat.codes.tolist() == [0, 0, -1, 1, -1]
    assert found[["mass", "box"]].iloc[0].tolist() == [1.5, "1.10"]
    table.assign(sex=pd.Categorical(list("mmMff"))).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(bh.DataError, match="differ only in case"):
        bh.read_table(tmp_path / "b.parquet")


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R writes the file")
def test_a_column_from_scale(tmp_path):
    script = 'd <- data.frame(y = 1:3); d$s <- scale(d$y); saveRDS(d, "a.rds")'
    subprocess.run(["Rscript", "-e", script], cwd=tmp_path, check=True)
    assert bh.read_table(tmp_path / "a.rds")["s"].tolist() == [-1, 0, 1]


def test_groups_cannot_be_swapped_against_the_file(tmp_path):
    path = tmp_path / "a.inp"
    bh.write_mark(pd.DataFrame({"ch": ["11", "10"], "group": ["male", "female"]}), path)
    with pytest.raises(bh.DataError, match="lists its groups as female, male"):
        bh.read_mark(path, groups=["male", "female"])
    assert bh.read_mark(path, groups=["female", "male"])["group"].tolist() == ["male", "female"]


@pytest.mark.parametrize("father", ["unknown", "?", "-", "UNK", -999, "000", "na", "*"])
def test_a_stand_in_for_an_unknown_parent_is_not_a_sire(father):
    with pytest.raises(bh.DataError, match="would count as one real animal"):
        bh.Pedigree(pd.DataFrame({"id": ["a", "b"], "father": father, "mother": ["c", "d"]}))


def test_numbers_stored_as_text_are_questioned():
    table = pd.DataFrame({"y": range(30), "x": [f"{k}.5" for k in range(30)]})
    with pytest.warns(bh.DataWarning, match="stored as text"):
        bh.LinearMixed(table, "y ~ x")
