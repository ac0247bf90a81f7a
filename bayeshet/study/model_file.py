"""Model files: TOML whose keys are the Python arguments. Reading one runs no code."""

import ast
import inspect
import tomllib
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from bayeshet import limits
from bayeshet.data.text import read_text
from bayeshet.errors import BayeshetError, ModelError, choose, unknown
from bayeshet.files import PathLike
from bayeshet.study.codec import SPECIFICATIONS


def shipped() -> dict[str, Path]:
    """The model files that come with the package: inside a wheel, or beside a checkout."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read(path: PathLike) -> dict[str, Any]:
    path = Path(path)
    try:
        if path.stat().st_size > limits.MODEL_FILE_BYTES:
            raise ModelError(f"{path} is too large for a model file. Give data with --data.")
        return tomllib.loads(unicodedata.normalize("NFC", read_text(path)))
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise ModelError(f'{path} is not valid TOML: {error}. Text needs "quotes".') from None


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
    except (AttributeError, SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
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


def overridden(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A candidate's arguments. Priors merge key by key; "None" removes one."""
    merged = {**base, **changes}
    if isinstance(base.get("priors"), Mapping) and isinstance(changes.get("priors"), Mapping):
        merged["priors"] = {**base["priors"], **changes["priors"]}
    return merged
