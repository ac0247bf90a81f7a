"""Seeded properties and fuzzing of the reader and of formulas."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import bayeshet as bh
from bayeshet import examples
from bayeshet.data import bugs, delimited
from bayeshet.errors import BayeshetError
from bayeshet.results import results

pytestmark = pytest.mark.filterwarnings("ignore::bayeshet.errors.BayeshetWarning")
WORDS = ["Røst", "a, b", 'the "rock"', "x;y", "<script>", "北", "two\nlines", "A1"]


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_write_then_read_is_the_identity(tmp_path, suffix, seed):
    rng = np.random.default_rng(seed)
    n, path = int(rng.integers(5, 40)), tmp_path / f"table.{suffix}"
    # A workbook keeps 15 digits.
    sizes = [float(f"{x:.12g}") for x in rng.normal(size=n) * 10.0 ** rng.integers(-9, 9, n)]
    table = pd.DataFrame(
        {
            "ring no.": [f"{k:05d}" for k in rng.integers(0, 999, n)],
            "größe": np.where(rng.random(n) < 0.2, np.nan, sizes),
            "count": rng.integers(-(10**12), 10**12, n),
            "site": rng.choice(WORDS + ["=SUM(A1)"] * (suffix == "csv"), n),
            "seen": rng.integers(0, 20_000, n).astype("datetime64[D]").astype("datetime64[us]"),
        }
    ).sample(frac=1, axis=1, random_state=seed)
    getattr(results(table), f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    assert_frame_equal(bh.read_table(path), table, check_exact=True)


FAMILIES = {
    "LinearMixed": (
        lambda: examples.penguin_condition(chicks=200),
        {"formula": "condition ~ level + (1 | year)"},
    ),
    "SurvivalTime": (
        lambda: examples.penguin_chicks(nests=80),
        {"formula": "Surv(days, died) ~ level"},
    ),
    "Cox": (lambda: examples.penguin_chicks(nests=80), {"formula": "Surv(days, died) ~ level"}),
    "VitalRates": (
        lambda: examples.kittiwakes(birds=60, years=8),
        {"formulas": ["survived ~ level", "bred ~ level"], "individual": "bird"},
    ),
    "Recapture": (lambda: examples.dippers(animals=120), {"phi": "~ level"}),
    "KnownFate": (lambda: examples.fawns(litters=40), {"S": "~ level"}),
    "NestSurvival": (lambda: examples.nests(count=80), {"S": "~ level"}),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_row_order_and_level_names_do_not_change_the_likelihood(family):
    simulate, arguments = FAMILIES[family]
    table = simulate()
    table["level"] = np.random.default_rng(1).choice(["a", "b", "c"], len(table))
    # The new names sort the other way, so the reference level changes too.
    other = table.sample(frac=1, random_state=2).replace({"level": {"a": "ž 9", "c": "<=3"}})
    for name in {"bird", "year"} & set(table) - {"year" * (family == "VitalRates")}:
        other[name] = other[name].astype(str).str[::-1] + "x"
    first, second = (
        getattr(bh, family)(data, **arguments).maximize(progress=False)._estimates.log_likelihood
        for data in (table, other)
    )
    assert first == pytest.approx(second, abs=1e-5)


def mutations(samples, pieces, count):
    """Each sample with a few pieces inserted, and stretches removed."""
    rng = random.Random(1)
    for _ in range(count):
        text = rng.choice(samples)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text) + 1)
            text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 4]) :]
        yield text


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_fuzzed_bugs_data_raise_only_our_errors():
    samples = [
        "list(n=2, x=c(1,NA), y=structure(.Data=c(1,2,3,4), .Dim=c(2,2)))",
        'x <- 1:2\nf <- structure(c(1L,2L), levels=c("a","b"))\nz <- c("a", c(1))',
    ]
    pieces = ["", *'(),=:"-09#\n', "c()", "list()", "structure()", "NA", "Inf", "1e99", "'a',"]
    read = 0
    for text in mutations(samples, pieces, 3000):
        with contextlib.suppress(BayeshetError):
            read += len(bugs.as_table(bugs.parse(text), None)) > 0
    assert read > 50


def test_fuzzed_formulas_raise_only_our_errors():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.random((24, 2)), columns=["y", "x"]).assign(
        f=list("abc") * 8, g=list("uv") * 12, d=pd.date_range("2020-01-01", periods=24)
    )
    samples = [
        "y ~ x * f + ( 1 | g )",
        "y ~ poly( x , 2 ) + C( f , 'b' ) - 1",
        "log( y ) ~ I( x ** 2 ) : f + ns( x , df = 2 )",
        "y ~ scale( x ) + I( f == 'a' ) + block( x , 1 )",
    ]
    words = sorted({*" ".join(samples).split(), *"d 0 1e999 / ^ & ` strata( Surv( exp( é".split()})
    built = 0
    lists = mutations([s.split() for s in samples], [[], *([word] for word in words)], 4000)
    for tokens in lists:
        with contextlib.suppress(BayeshetError):
            built += bool(bh.LinearMixed(table, " ".join(tokens)))
    assert built > 30


@pytest.mark.parametrize("large", [40, 200_000])
def test_fuzzed_text_never_reaches_the_last_resort(tmp_path, monkeypatch, large):
    monkeypatch.setattr(delimited, "_LARGE", large)
    sample = b"id,x,day,ch\n01,1.5,13/02/2020,011\n02,2,2020-01-05,110\n"
    pieces = [b"", *(bytes([b]) for b in b',;\t "\n\r.-e9\xe9\0'), b"NA", b"9" * 25, "٣".encode()]
    for raw in mutations([sample, sample.replace(b",", b";"), b"x\n1\n"], pieces, 120):
        (tmp_path / "a.csv").write_bytes(raw)
        try:
            bh.read_table(tmp_path / "a.csv")
        except bh.DataError as error:
            assert error.__cause__ is None, raw


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "rds", "rdata", "xls"])
def test_damaged_files_raise_only_our_errors(tmp_path, suffix):
    for raw in (
        b"",
        b"PK\x03\x04",
        b"PAR1" * 3,
        b"\x1f\x8b\x08",
        b"RDX3\nX\n\0\0\0\3",
        b"a,b\n1,2",
    ):
        (path := tmp_path / f"a.{suffix}").write_bytes(raw)
        with pytest.raises(bh.DataError, match=f"a.{suffix}"):
            bh.read_table(path)
