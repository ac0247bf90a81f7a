"""Model files: TOML whose keys are the Python arguments. Reading one runs no code."""

import ast
import inspect
import re
import tomllib
import types
import typing
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from bayeshet import limits
from bayeshet.data.text import read_text
from bayeshet.errors import BayeshetError, ModelError, choose, unknown
from bayeshet.families import prediction
from bayeshet.files import PathLike
from bayeshet.study.codec import SPECIFICATIONS

# Tables whose keys are column names, in which a dot does not open another table.
_BY_COLUMN = ("priors", "types", "at", "against", "conditional", "occasions")
# Comments and quoted text come first, so that nothing inside them is taken for a key.
_PIECES = re.compile(
    r"""(?P<kept>\#.*|"{3}[\s\S]*?"{3}|'{3}[\s\S]*?'{3}|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*')
      | (?P<key>\w[\w.-]*+(?:\ [\w.-]++)*+)(?P<equals>[^\S\n]*=)?
      | [^\S\n]""",
    re.VERBOSE,
)
_WORDS = {str: "text in quotes", int: "a whole number", float: "a number", bool: "true or false"}


def shipped() -> dict[str, Path]:
    """The model files that come with the package: inside a wheel, or beside a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _mended(piece: re.Match[str]) -> str:
    """TOML wants plain spaces, and quotes around a key with accents or spaces."""
    if piece["equals"] and not re.fullmatch(r"[\w.-]+", piece["key"], re.ASCII):
        return f'"{piece["key"]}" ='
    if piece["equals"]:
        return f"{piece['key']} ="
    return piece["kept"] or piece["key"] or " "


def _dotted(table: dict[str, Any], inner: Callable[[Any], bool]) -> dict[str, Any]:
    """Join again the names that TOML split at their dots."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and inner(value):
            found |= {f"{key}.{rest}": each for rest, each in _dotted(value, inner).items()}
        else:
            found[key] = value
    return found


def _holds_only_tables(table: dict[str, Any]) -> bool:
    return all(isinstance(value, dict) for value in table.values())


def _with_whole_names(value: Any, key: str = "") -> Any:
    if isinstance(value, list):
        return [_with_whole_names(item) for item in value]
    if not isinstance(value, dict):
        return value
    if key in _BY_COLUMN:
        return _dotted(value, bool)
    if key == "pedigree":
        value = _dotted(value, _holds_only_tables)
    # A candidate may have any name, such as "priors".
    free = key in ("candidates", "variants")
    return {name: _with_whole_names(each, "" if free else name) for name, each in value.items()}


def read(path: PathLike) -> dict[str, Any]:
    path = Path(path)
    try:
        if path.stat().st_size > limits.MODEL_FILE_BYTES:
            raise ModelError(f"{path} is too large for a model file. Give data with --data.")
        text = unicodedata.normalize("NFC", read_text(path))
        try:
            keys = tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            keys = tomllib.loads(_PIECES.sub(_mended, text))
        keys = _with_whole_names(keys)
    except BayeshetError:
        raise
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    except (ValueError, RecursionError) as error:
        remedy = 'Text, and unusual names, need straight "quotes".'
        if re.search("hex value|Unescaped|Escaped character", str(error)):
            remedy = "In a file's path, write / for each backslash."
        raise ModelError(f"{path} is not valid TOML: {error}. {remedy}") from None
    check_type("title", keys.get("title", ""), str, f"in {path.name}")
    return keys


def specification(text: Any) -> Any:
    """A prior or a kind of heterogeneity, written as in Python: ``"Wishart(df=4)"``."""
    if isinstance(text, str) and text.strip().casefold() == "none":
        return None
    wrong = ModelError(
        f'Cannot read {str(text)[:80]!r}. Write it as text, such as "Normal(0, sd=2)" or '
        "\"Classes(2, on='p')\", with plain numbers and names."
    )
    try:
        bare = text.strip().removeprefix("bh.").removeprefix("prior.")
        call = ast.parse(bare[:2000], mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise wrong
        positional = [ast.literal_eval(argument) for argument in call.args]
        named = {str(entry.arg): ast.literal_eval(entry.value) for entry in call.keywords}
        choose("prior or heterogeneity", call.func.id, SPECIFICATIONS)
        kind = SPECIFICATIONS[call.func.id]
        check_keys(named, parameters(kind), f"in {call.func.id}()")
        return kind(*positional, **named)
    except BayeshetError:
        raise
    except Exception:  # Python's parser and each constructor fail in their own ways.
        raise wrong from None


def parameters(function: Callable[..., Any], skip: Iterable[str] = ()) -> list[str]:
    """The names that a function takes."""
    found = inspect.signature(function).parameters.values()
    named = (p.name for p in found if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
    return [name for name in named if name not in ("self", *skip)]


def check_keys(given: Any, known: Iterable[str], where: str) -> None:
    if not isinstance(given, Mapping):
        raise ModelError(f"Expected a table of keys {where}, not {given!r}.")
    known = list(known)
    for key in given:
        if key not in known:
            raise ModelError(unknown(f"key {where}:", key, known))


def _fits(value: Any, wanted: Any) -> bool:
    """Whether a TOML value suits an annotation. Our own classes are checked where they are made."""
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin in (types.UnionType, typing.Union):
        return any(_fits(value, part) for part in parts)
    if origin in (Sequence, list):
        return isinstance(value, list) and all(_fits(item, parts[0]) for item in value)
    if origin in (Mapping, dict):
        return isinstance(value, Mapping) and all(_fits(item, parts[1]) for item in value.values())
    if wanted is int:
        return type(value) is int or (type(value) is float and value.is_integer())
    if wanted in _WORDS:
        return type(value) is wanted or (wanted is float and type(value) is int)
    if wanted is type(None) or getattr(wanted, "__name__", "") == "DataFrame":
        return isinstance(value, wanted)
    return True


def _in_words(wanted: Any) -> str:
    origin, parts = typing.get_origin(wanted), typing.get_args(wanted)
    if origin in (types.UnionType, typing.Union):
        return " or ".join(filter(None, map(_in_words, parts)))
    if origin in (Sequence, list, Mapping, dict):
        holder = "a [list]" if origin in (Sequence, list) else "a {table}"
        return f"{holder}, each entry {each}" if (each := _in_words(parts[-1])) else holder
    return _WORDS.get(wanted, "")


def check_type(name: str, value: Any, wanted: Any, where: str) -> None:
    if not _fits(value, wanted):
        found = repr(value)[:80]
        raise ModelError(f"The key {name!r} {where} must be {_in_words(wanted)}, not {found}.")


def arguments(
    given: Any, function: Callable[..., Any], where: str, skip: Iterable[str] = ()
) -> dict[str, Any]:
    """A table of the file, checked against the function that will receive it."""
    names = parameters(function, skip)
    check_keys(given, names, where)
    signature = inspect.signature(function).parameters
    for name in names:
        if name not in given and signature[name].default is inspect.Parameter.empty:
            raise ModelError(f"The key {name!r} is missing {where}. Add it.")
    for name, value in given.items():
        check_type(name, value, signature[name].annotation, where)
    return dict(given)


def with_specifications(given: Mapping[str, Any]) -> dict[str, Any]:
    """Arguments with their priors and heterogeneity turned into objects."""
    found = dict(given)
    if "heterogeneity" in found:
        found["heterogeneity"] = specification(found["heterogeneity"])
    if isinstance(found.get("priors"), Mapping):
        priors = {key: specification(text) for key, text in found["priors"].items()}
        found["priors"] = {key: prior for key, prior in priors.items() if prior is not None}
    return found


def other_side(at: Mapping[str, Any], against: Any, model: Any) -> dict[str, Any]:
    """The conditions that `at` is set against. Unless both give a value, they could be the same."""
    check_keys(against, against, "for against")
    used = {name for p in model._engine.predictors for name in p.design.formula.columns}
    used |= {*model._clock, *getattr(model._engine, "strata_names", ())}
    known = prediction.covariates(model._engine)
    for name in against:
        if name not in used:
            raise ModelError(unknown("covariate in `against`:", name, sorted(used)))
        graded = name in known and not prediction.is_factor(model._engine, name, known[name][0])
        if name not in at and not graded:  # A number is held at its mean.
            raise ModelError(f"`against` sets {name!r}, so give its other value in `at`.")
    return {**at, **against}


def overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A candidate's arguments. Priors merge key by key; "None" removes one."""
    merged = {**base, **changes}
    if isinstance(base.get("priors"), Mapping) and isinstance(changes.get("priors"), Mapping):
        merged["priors"] = {**base["priors"], **changes["priors"]}
    return merged
