import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeshet as bh
from bayeshet.data.design import Design
from bayeshet.data.formula import parse


@pytest.fixture
def table():
    rng, n = np.random.default_rng(1), 120
    factors = {"a": ["p", "q", "r"], "b": ["u", "v"], "c": ["k", "l"], "year": [2008, 2009, 2010]}
    return pd.DataFrame(
        {name: rng.choice(levels, n) for name, levels in factors.items()}
        | {"x": rng.normal(size=n), "z": rng.uniform(1, 9, n), "y": rng.normal(size=n)}
    )


def design(right, table):
    return Design(parse(f"~ {right}"), table, {})


@pytest.mark.parametrize(
    "right",
    [
        "1", "x + a", "a * b", "a * b * c", "a * x", "a:x", "a / b", "0 + a", "0 + a * b",
        "0 + a:b", "0 + x + a", "x:z + a:b:x", "C(year) * x", "center(x) + scale(z)",
        "log(z) + I(x**2)", "(a + b + x)**2",
    ],
)  # fmt: skip
def test_names_and_values_match_formulaic(table, right):
    ours, theirs = design(right, table), formulaic.model_matrix(right, table)
    names = [name.replace(" ** ", "**") for name in theirs.columns]
    assert sorted(ours.names) == sorted(names)
    order = [names.index(name) for name in ours.names]
    assert_allclose(ours.rows.dense(), theirs.to_numpy(float)[:, order], atol=1e-12)


@pytest.mark.parametrize(
    ("right", "oracle"),
    [
        ("a:b", "a:b"),
        ("a + a:b:c", "a + a:b:c"),
        ("poly(z, 3)", "poly(z, 3)"),
        ("a * poly(z, 2, raw=True)", "a * (z + I(z**2))"),
        ("bs(z, df=5)", "bs(z, df=5)"),
        ("ns(z, df=3)", "0 + cr(z, df=4)"),
    ],
)
def test_bases_span_the_same_space_at_full_rank(table, right, oracle):
    ours = design(right, table).rows.dense()
    theirs = formulaic.model_matrix(oracle, table).to_numpy(float)
    assert np.linalg.matrix_rank(ours) == ours.shape[1] == theirs.shape[1]
    assert_allclose(ours @ np.linalg.lstsq(ours, theirs)[0], theirs, atol=1e-9)


def test_new_rows_keep_the_scale_and_levels_of_the_fit(table):
    fitted = design("a * scale(x) + poly(z, 3) + ns(x, 3) + bs(z, 4) + block(z, 3)", table)
    assert_allclose(fitted.on(table.iloc[[7]]).dense(), fitted.rows.dense()[[7]])


def test_reference_level_and_comparisons(table):
    found = design("C(a, reference='q') + I(b == 'v') + I((x > 0) & (z < 5))", table)
    expected = [table.a == "p", table.a == "r", table.b == "v", (table.x > 0) & (table.z < 5)]
    assert_allclose(found.rows.dense()[:, 1:], np.column_stack(expected))


def test_an_unseen_level_is_an_error(table):
    with pytest.raises(bh.DataError, match="'s'"):
        design("a", table).on(pd.DataFrame({"a": ["s"]}))


@pytest.mark.parametrize("column", ["x", "a", "y", "b"])
def test_missing_values_are_named_or_dropped_on_request(table, column):
    table.loc[[3, 17], column] = None
    with pytest.raises(bh.DataError, match=f"'{column}'.*17"):
        bh.LinearMixed(table, "y ~ x + a + (1 | b)")
    with pytest.warns(bh.DataWarning, match="2"):
        model = bh.LinearMixed(table, "y ~ x + a + b", missing="drop")
    assert "118 rows" in repr(model)


@pytest.mark.parametrize("right", ["log(x)", "I(1 / (x - x))", "scale(x - x)", "poly(year, 3)"])
def test_impossible_arithmetic_is_refused(table, right):
    with pytest.raises(bh.DataError):
        design(right, table)


@pytest.mark.parametrize("right", ["x.__class__", "I(table)", "pd"])
def test_names_are_only_ever_columns(table, right):
    with pytest.raises(bh.DataError, match="column"):
        design(right, table)
