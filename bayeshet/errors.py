"""Our errors and warnings, and the wording they share."""

import difflib
import os
import warnings
from collections.abc import Iterable
from typing import Any


class BayeshetError(ValueError):
    """Input that we cannot use. The message names the cause and a remedy."""


class DataError(BayeshetError):
    """A file, column or row that cannot be read or cannot be true."""


class FormulaError(BayeshetError):
    """A formula outside the supported vocabulary."""


class ModelError(BayeshetError):
    """A model, prior or request that does not make sense."""


class StorageError(BayeshetError):
    """A saved result that cannot be read, or may not be overwritten."""


class BayeshetWarning(UserWarning):
    """A result that should not be used before the message has been read."""


class ConvergenceWarning(BayeshetWarning):
    """The chains or the optimiser did not settle."""


class EstimationWarning(BayeshetWarning):
    """A parameter is on a boundary or confounded, or an approximation is doubtful."""


class GridWarning(BayeshetWarning):
    """The grid that sums out individual effects is too coarse."""


class DataWarning(BayeshetWarning):
    """Rows were left out, or the data were read in a way worth checking."""


def warn(message: str, category: type[BayeshetWarning]) -> None:
    """Warn at the user's own line rather than at ours."""
    warnings.warn(message, category, skip_file_prefixes=(os.path.dirname(__file__),))


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    shown = ", ".join(text if len(text) <= 60 else text[:57] + "..." for text in texts[:most])
    return shown if len(texts) <= most else f"{shown} and {len(texts) - most} more"


def unknown(kind: str, name: Any, choices: Iterable[Any]) -> str:
    """One line for a name that is not among the choices, with the nearest match."""
    names = [str(choice) for choice in choices]
    folded = {choice.casefold(): choice for choice in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[close[0]]!r}?" if close else ""
    return f"Unknown {kind} {str(name)[:80]!r}.{hint} Choose from: {listing(names, 15) or 'none'}."


def choose(kind: str, name: Any, choices: Iterable[Any]) -> None:
    """Refuse an option that is not among the choices."""
    options = list(choices)
    if name not in options:
        raise ModelError(unknown(kind, name, options))


def whole_number(name: str, value: Any, least: int) -> int:
    """A count given by the user, as an int."""
    try:
        if not isinstance(value, bool) and int(value) == value and value >= least:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def positive(name: str, value: Any) -> float:
    """A finite number above zero given by the user, as a float."""
    try:
        if not isinstance(value, bool | str) and 0 < value < float("inf"):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be a number above 0, not {value!r}.")
