"""Parsing formulas into data. Nothing here, or later, hands a formula to Python."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from bayeshet import limits
from bayeshet.errors import FormulaError, unknown

FUNCTIONS = (
    "center",
    "scale",
    "log",
    "exp",
    "sqrt",
    "I",
    "C",
    "poly",
    "bs",
    "ns",
    "block",
    "strata",
)
_FROM_R = {
    "factor": "C(x)", "as.factor": "C(x)", "relevel": 'C(x, reference="a")', "cluster": "(1 | x)",
    "frailty": "(1 | x)", "s": "ns(x, df=4)",
}  # fmt: skip
OUTCOMES = ("Surv", "Interval")
_BINDING = {
    "|": 1, "&": 2, "==": 3, "!=": 3, "<": 3, "<=": 3, ">": 3, ">=": 3,
    "+": 4, "-": 4, "*": 5, "/": 5, ":": 6, "**": 8, "^": 8,
}  # fmt: skip
_UNARY = 7
_LETTER = r"[\w.\u0300-\u036f]"
_SPACED = re.compile(rf"{_LETTER}+( +{_LETTER}+)+")
_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
      | (?P<name>[\w.\u0300-\u036f]+) | `(?P<quoted>[^`]+)`
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|[=!<>]=|[-+*/:^|&<>(),=~])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Expression:
    """A node of a formula: a name, number, text, call, keyword, operator or brackets."""

    kind: str
    value: str = ""
    parts: tuple["Expression", ...] = ()

    def __str__(self) -> str:
        parts = [str(part) for part in self.parts]
        if self.kind in ("call", "brackets"):
            return f"{self.value}({', '.join(parts)})"
        if self.kind == "keyword":
            return f"{self.value}={parts[0]}"
        if self.kind == "operator" and len(parts) == 1:
            return self.value + parts[0]
        if self.kind == "operator":
            return (self.value if self.value in ("**", ":") else f" {self.value} ").join(parts)
        return repr(self.value) if self.kind == "text" else self.value

    def walk(self) -> Iterator["Expression"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.value for node in self.walk() if node.kind == "name"))


type Term = tuple[Expression, ...]


@dataclass(frozen=True)
class Formula:
    """A response, fixed terms, and groupings with a random intercept."""

    text: str
    response: Expression | None
    intercept: bool
    terms: tuple[Term, ...]
    groupings: tuple[tuple[str, ...], ...]

    @property
    def covariates(self) -> list[str]:
        """The columns that the fixed terms read."""
        names = (name for term in self.terms for factor in term for name in factor.columns)
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """The columns on the right of the tilde."""
        return list(dict.fromkeys([*self.covariates, *(c for g in self.groupings for c in g)]))


def _spellings(columns: Iterable[str]) -> dict[str, str]:
    """Each column under its own name, and with its accents composed and decomposed."""
    names = [name for name in columns if isinstance(name, str)]
    composed = {unicodedata.normalize("NFC", name): name for name in names}
    decomposed = {unicodedata.normalize("NFD", name): name for name in names}
    return composed | decomposed | {name: name for name in names}


def _tokens(text: str, columns: Iterable[str]) -> list[tuple[str, str]]:
    known = _spellings(columns)
    spaced = [name for name in known if name in text and _SPACED.fullmatch(name)]
    spaced.sort(key=len, reverse=True)
    tokens, at = [], 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        fitting = (n for n in spaced if re.match(f"{re.escape(n)}(?!{_LETTER})", text[at:]))
        whole = next(fitting, None)
        match = _TOKEN.match(text, at)
        if whole is not None:
            tokens.append(("name", known[whole]))
            at += len(whole)
        elif match is not None and match.lastgroup is not None:
            kind, value = match.lastgroup, match[match.lastgroup]
            if kind in ("name", "quoted"):
                kind, value = "name", known.get(value, value)
            tokens.append((kind, value))
            at = match.end()
        else:
            raise FormulaError(
                f"{text[at]!r} is not allowed in a formula. "
                "If it is part of a column's name, put the name in `backticks`."
            )
    if sum(kind == "symbol" and value in _BINDING for kind, value in tokens) > (
        limits.FORMULA_OPERATORS
    ):
        raise FormulaError(f"It has over {limits.FORMULA_OPERATORS} operators; use fewer terms.")
    return [*tokens, ("end", "the end")]


class _Parser:
    def __init__(self, tokens: list[tuple[str, str]]) -> None:
        self.tokens, self.at, self.depth = tokens, 0, 0

    def take(self, symbol: str) -> bool:
        found = self.tokens[self.at] == ("symbol", symbol)
        self.at += found
        return found

    def refuse(self, expected: str) -> FormulaError:
        kind, value = self.tokens[self.at]
        found = value if kind == "end" else repr(value)
        return FormulaError(
            f"Expected {expected} but found {found}. A name with unusual signs needs `backticks`."
        )

    def nested(self, binding: int = 0) -> Expression:
        self.depth += 1
        if self.depth > limits.FORMULA_NESTING:
            raise FormulaError(
                f"It nests deeper than {limits.FORMULA_NESTING}; compute a column beforehand."
            )
        inner = self.expression(binding)
        self.depth -= 1
        return inner

    def expression(self, binding: int = 0) -> Expression:
        left = self.atom()
        while True:
            kind, symbol = self.tokens[self.at]
            if kind != "symbol" or _BINDING.get(symbol, 0) <= binding:
                return left
            self.at += 1
            if symbol in ("^", "**"):
                left = Expression("operator", "**", (left, self.nested(_UNARY)))
            else:
                left = Expression("operator", symbol, (left, self.expression(_BINDING[symbol])))

    def atom(self) -> Expression:
        if self.take("-"):
            return Expression("operator", "-", (self.nested(_UNARY),))
        if self.take("("):
            inner = self.nested()
            if not self.take(")"):
                raise self.refuse("')'")
            return Expression("brackets", "", (inner,))
        kind, value = self.tokens[self.at]
        if kind not in ("name", "number", "text"):
            raise self.refuse("a column name")
        self.at += 1
        if kind == "name" and self.take("("):
            return self.call(value)
        return Expression(kind, value[1:-1] if kind == "text" else value)

    def call(self, name: str) -> Expression:
        if name not in FUNCTIONS + OUTCOMES:
            if name in _FROM_R:
                raise FormulaError(
                    f"Unknown function {name!r}. For {name}(x), write {_FROM_R[name]}."
                )
            raise FormulaError(unknown("function", name, FUNCTIONS + OUTCOMES))
        arguments = []
        while True:
            kind, value = self.tokens[self.at]
            if kind == "name" and self.tokens[self.at + 1] == ("symbol", "="):
                self.at += 2
                setting = self.nested()
                if setting.kind == "name":
                    setting = Expression("text", setting.value)
                arguments.append(Expression("keyword", value, (setting,)))
            else:
                arguments.append(self.nested())
            if any((node.kind, node.value) == ("operator", ":") for node in arguments[-1].walk()):
                raise FormulaError(f"':' crosses terms, and has no meaning inside {name}().")
            if self.take(")"):
                return Expression("call", name, tuple(arguments))
            if not self.take(","):
                raise self.refuse("',' or ')'")


class _Terms:
    """Expands sums, products and nesting into a list of terms."""

    def __init__(self) -> None:
        self.intercept = True
        self.groupings: list[tuple[str, ...]] = []

    def top(self, node: Expression) -> list[Term]:
        """The outermost sum, the only place for 0, 1 and random effects."""
        if node.kind == "number" and float(node.value) in (0, 1):
            self.intercept = float(node.value) == 1
            return []
        if node.kind == "brackets" and (node.parts[0].kind, node.parts[0].value) == _BAR:
            self.random(*node.parts[0].parts)
            return []
        if node.kind == "operator" and node.value == "+":
            return _distinct(self.top(node.parts[0]) + self.top(node.parts[1]))
        if node.kind == "operator" and node.value == "-":
            terms = self.top(node.parts[0]) if len(node.parts) == 2 else []
            if node.parts[-1] == Expression("number", "1"):
                self.intercept = False
                return terms
            return _without(terms, self.expand(node.parts[-1]))
        return self.expand(node)

    def random(self, slope: Expression, grouping: Expression) -> None:
        if slope != Expression("number", "1"):
            raise FormulaError("Only random intercepts are supported: write (1 | group).")
        for term in self.expand(grouping):
            if any(factor.kind != "name" for factor in term):
                raise FormulaError("A grouping is made of column names, as in (1 | year:nest).")
            names = tuple(factor.value for factor in term)
            if set(names) not in [set(known) for known in self.groupings]:
                self.groupings.append(names)

    def expand(self, node: Expression) -> list[Term]:
        if node.kind in ("name", "call"):
            if any(part.kind == "call" and part.value in OUTCOMES for part in node.walk()):
                raise FormulaError("Surv() and Interval() belong on the left of the ~.")
            if not node.columns:
                raise FormulaError(f"{node} uses no column.")
            return [(node,)]
        if node.kind == "brackets":
            return self.expand(node.parts[0])
        if (node.kind, node.value) == _BAR:
            raise FormulaError("Add a random effect as its own term, in brackets: + (1 | group).")
        if len(node.parts) != 2 or node.value not in ("+", "-", "*", "/", ":", "**"):
            raise FormulaError(f"{node} is not a term. Put arithmetic inside I(), as in I(2 * x).")
        left = self.expand(node.parts[0])
        if node.value == "**":
            return self.power(node, left)
        right = self.expand(node.parts[1])
        if node.value == "+":
            return _distinct(left + right)
        if node.value == "-":
            return _without(left, right)
        if node.value == "/":
            return _distinct(left + _crossed([tuple(f for term in left for f in term)], right))
        return _distinct((left + right if node.value == "*" else []) + _crossed(left, right))

    def power(self, node: Expression, base: list[Term]) -> list[Term]:
        # R reads age^2 as plain age, which nobody means.
        if len(base) == 1 or node.parts[1].kind != "number" or node.parts[1].value not in _ORDERS:
            raise FormulaError(f"For a power write I({node}).")
        terms = base
        for _ in range(int(node.parts[1].value) - 1):
            terms = _distinct(terms + _crossed(terms, base))
        return terms


_BAR = ("operator", "|")
_ORDERS = ("1", "2", "3", "4")


def _distinct(terms: list[Term]) -> list[Term]:
    seen: dict[frozenset[Expression], Term] = {}
    for term in terms:
        seen.setdefault(frozenset(term), term)
    if len(seen) > limits.FORMULA_TERMS:
        raise FormulaError(f"It expands to over {limits.FORMULA_TERMS} terms; cross fewer.")
    return list(seen.values())


def _without(terms: list[Term], removed: list[Term]) -> list[Term]:
    gone = {frozenset(term) for term in removed}
    return [term for term in terms if frozenset(term) not in gone]


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > 4 * limits.FORMULA_TERMS:
        raise FormulaError(f"It expands to over {limits.FORMULA_TERMS} terms; cross fewer.")
    return [tuple(dict.fromkeys(a + b)) for a in left for b in right]


def parse(text: str, columns: Iterable[str] = ()) -> Formula:
    """Parse a formula. `columns` lets names with spaces go without backticks."""
    if not isinstance(text, str):
        raise FormulaError(f'A formula is text, such as "y ~ x", not {type(text).__name__}.')
    try:
        if len(text) > limits.FORMULA_CHARACTERS:
            raise FormulaError(f"It is over {limits.FORMULA_CHARACTERS} characters; shorten it.")
        parser, response = _Parser(_tokens(text, columns)), None
        if not parser.take("~"):
            response = parser.expression()
            if not parser.take("~"):
                raise parser.refuse("'~'")
        right, expander = parser.expression(), _Terms()
        if parser.tokens[parser.at][0] != "end":
            raise parser.refuse("an operator")
        terms = sorted(expander.top(right), key=len)
    except FormulaError as error:
        raise FormulaError(f"Formula {text[:120]!r}: {error}") from None
    return Formula(text, response, expander.intercept, tuple(terms), tuple(expander.groupings))
