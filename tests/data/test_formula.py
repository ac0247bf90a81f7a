import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayeshet.data.formula import parse
from bayeshet.errors import FormulaError


def terms(text, columns=()):
    return [":".join(map(str, term)) for term in parse(text, columns).terms]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y ~ a * b", ["a", "b", "a:b"]),
        ("y ~ a / b", ["a", "a:b"]),
        ("y ~ a:b + b:a + a", ["a", "a:b"]),
        ("y ~ a * b - a:b", ["a", "b"]),
        ("y ~ (a + b + c)^2", ["a", "b", "c", "a:b", "a:c", "b:c"]),
        ("y ~ I(center(age)^2)", ["I(center(age)**2)"]),
        ("~ 1", []),
        ("y ~ `body-mass` + größe", ["body-mass", "größe"]),
    ],
)
def test_terms_expand_as_in_r(text, expected):
    assert terms(text) == expected


@pytest.mark.parametrize("text", ["y ~ 0 + a", "y ~ a - 1", "y ~ -1 + a", "y ~ a + 0"])
def test_the_intercept_can_be_removed(text):
    assert not parse(text).intercept
    assert terms(text) == ["a"]


def test_groupings_nest_and_are_not_repeated():
    formula = parse("y ~ x + (1 | year/nest) + (1 | nest:year)")
    assert formula.groupings == (("year",), ("year", "nest"))
    assert formula.columns == ["x", "year", "nest"]


def test_a_known_name_with_spaces_needs_no_backticks():
    assert terms("y ~ body mass + x", ["body mass"]) == ["body mass", "x"]


@pytest.mark.parametrize(
    "right",
    [
        "__import__('os')", "np.log(x)", "I(eval('1'))", "x.mean()", "x[0]", "{x}", "x; y",
        "I(lambda: 1)", "I(x if x else 1)", "C(x, print(1))", "log(x)(x)", "x @ x",
    ],
)  # fmt: skip
def test_python_is_refused(right):
    with pytest.raises(FormulaError):
        parse(f"y ~ {right}")


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("y ~ age^2", r"I\(age\*\*2\)"),
        ("y ~ (x | g)", "random intercepts"),
        ("y ~ x + 1 | g", "brackets"),
        ("y ~ centre(x)", "center"),
        ("y ~ Surv(t, d)", "left"),
        ("y + x", "'~'"),
        ("y ~ (x", r"'\)'"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "deeper"),
        ("y ~ " + "*".join("abcdefghijklmnopqrst"), "terms"),
        (None, "text"),
    ],
)
def test_errors_say_what_to_do(text, advice):
    with pytest.raises(FormulaError, match=advice):
        parse(text)


@given(st.lists(st.sampled_from([*"ab01+-*/:^|(),=~`'", "log(", "C(", " "]), max_size=12))
def test_any_text_parses_or_raises_our_error(pieces):
    with contextlib.suppress(FormulaError):
        parse("y ~ " + "".join(pieces))
