"""Running a model file, and starting one from those we ship."""

import importlib
import re
import warnings
from pathlib import Path
from typing import Any

from bayeshet.analysis.batches import ChangedStudy, Store
from bayeshet.errors import BayeshetError, BayeshetWarning, ModelError, StorageError, choose
from bayeshet.results import results
from bayeshet.study import folder, inputs, model_file

# The key `study` chooses what a model file does. Each class checks its keys when it is built,
# and has `describe` and `run`.
_STUDIES = {
    "fit": ("fitting", "Fitting"),
    "projection": ("projection", "ProjectionStudy"),
    "growth_phenotypes": ("phenotypes", "PhenotypeStudy"),
    "class_selection": ("class_selection", "ClassSelectionStudy"),
}


def prepare(path: Path, data: Path | None) -> Any:
    """Read and check a model file and its data, without fitting."""
    source = inputs.Source(model_file.read(path), path, data)
    try:
        choose("study", source.keys.get("study", "fit"), _STUDIES)
        module, name = _STUDIES[source.keys.get("study", "fit")]
        return getattr(importlib.import_module(f"bayeshet.study.{module}"), name)(source)
    except BayeshetError as error:
        file = source.data_file
        unnamed = file is not None and str(file) not in str(error)
        where = f"{path.name} with {file.name}" if file and unnamed else path.name
        raise type(error)(f"{where}: {error}") from None
    except (TypeError, ValueError, AttributeError, LookupError, ArithmeticError) as error:
        # Most values are checked by name; this catches the rest.
        raise ModelError(
            f"{path.name}: a value has the wrong type or shape ({error!r}). "
            "Compare the file with one from `bayeshet new`."
        ) from error


def run(
    path: Path,
    data: Path | None,
    out: Path,
    overwrite: bool,
    show: bool = True,
    report: bool = True,
    executor: Any = None,
) -> list[str]:
    """Write a model file's results into `out`, and return the warnings."""
    with warnings.catch_warnings(record=True) as caught, folder.filling(out, overwrite) as stage:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", BayeshetWarning)
        study = prepare(path, data)
        try:
            messages = study.run(stage, show, report, executor)
        except ChangedStudy as error:
            if not overwrite:
                raise StorageError(f"{error} To start afresh here, add --overwrite.") from None
            Store.open(out / folder.BATCHES).discard()
            messages = study.run(stage, show, report, executor)
        raised = [str(warning.message) for warning in caught]
        messages = [*messages, *(m for m in raised if not any(m in known for known in messages))]
        messages = list(dict.fromkeys(messages))
        if messages:
            (stage / "warnings.txt").write_text("\n".join(messages) + "\n", encoding="utf-8")
    return messages


def new(name: str, directory: Path) -> Path:
    """Copy a shipped model file, with its example written out as simulated data beside it."""
    shipped = model_file.shipped()
    choose("model", name.removesuffix(".toml"), shipped)
    original = shipped[name.removesuffix(".toml")]
    text = original.read_text(encoding="utf-8")
    pattern = re.compile(r'^example = "(\w+)"', re.MULTILINE)
    tables = {f"{found}_simulated.csv": found for found in pattern.findall(text)}
    contents = {
        directory / file: results(inputs.example(example)).to_csv(index=False).encode()
        for file, example in tables.items()
    }
    try:
        # Related studies share their data, so an identical file is no obstacle.
        for path in (directory / original.name, *contents):
            if path.exists() and path.read_bytes() != contents.get(path):
                raise StorageError(f"{path} exists. Choose another folder.")
        directory.mkdir(parents=True, exist_ok=True)
        for path, content in contents.items():
            path.write_bytes(content)
        edited = pattern.sub(r'data = "\1_simulated.csv"', text)
        (directory / original.name).write_text(edited, encoding="utf-8")
    except OSError as error:
        raise StorageError(
            f"Cannot write to {directory}: {error.strerror}. Choose another folder."
        ) from None
    return directory / original.name
