"""What a bootstrap yields: its replicates, their summaries, and c-hat."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeshet.data.columns import Array
from bayeshet.errors import ModelError
from bayeshet.inference.quantity import Quantity
from bayeshet.results import Results, results

STATUSES = ("ok", "boundary", "confounded", "failed")
# A probability or correlation this near its limit has reached it.
_EDGE = 1e-3
_COLUMNS = (
    "estimate and se are the fit's. The rest are the bootstrap's: sd is its standard error, lower "
    "and upper its 95 % percentile interval, mcse the Monte Carlo error, and c_hat is (sd / se)^2."
)


class Replicate(NamedTuple):
    """One refit. `values` is [estimate or standard error, quantity]; `reason` is why it failed."""

    status: str
    aicc: float
    values: Array
    reason: str = ""


class Run(NamedTuple):
    """One model's replicates, and its `original` values on the data themselves."""

    parameters: Quantity
    derived: Quantity
    original: Array
    replicates: list[Replicate]


def _pairs(row: pd.Series) -> str:
    pairs = row.dropna().items()
    return ", ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in pairs)


def _meaning(derived: Quantity) -> str:
    """What the derived rows are, with the labels that they share."""
    labels = derived.labels.drop(columns="effects", errors="ignore")
    shared = _pairs(labels.iloc[0][labels.nunique(dropna=False) == 1])
    return " ".join(["derived:", *derived.notes]) + f" At {shared}." * bool(shared)


def _derived_names(quantity: Quantity) -> list[str]:
    """A name for each predicted row, from the labels that tell the rows apart."""
    labels = quantity.labels.loc[:, quantity.labels.nunique(dropna=False) > 1]
    rows = [_pairs(row) for _, row in labels.iterrows()]
    if len(set(rows)) < len(rows):
        rows = [f"{k + 1}: {row}" for k, row in enumerate(rows)]
    return [f"derived[{row}]" if row else "derived" for row in rows]


def _usable(run: Run, status: Array, found: Array) -> Array:
    """The estimates [replicate, quantity], with NaN where a resample says nothing about one."""
    values, pinned, status = found[:, 0], ~np.isnan(found[:, 1]), status[:, None]
    links = np.concatenate(
        [np.broadcast_to(q.link, len(q.labels)) for q in (run.parameters, run.derived)]
    )
    # A rate of 0 or 1, or an SD of 0, is a fair estimate. An infinite coefficient is not, and
    # neither is the rate of a level that the resample lacks, which stays where the search began.
    typical = pd.DataFrame(np.where(pinned, values, np.nan)).median().fillna(np.inf).to_numpy()
    at_limit = (
        (np.isin(links, ("logit", "atanh")) & (np.abs(values) > 1 - _EDGE))
        | ((links == "logit") & (values < _EDGE))
        | ((links == "log") & (values < typical) & (status == "boundary"))
    )
    return np.where((status != "failed") & (pinned | at_limit), values, np.nan)


def _summarise(run: Run, values: pd.DataFrame) -> tuple[pd.DataFrame, tuple[float, float]]:
    """The summary, and the average c-hat with its Monte Carlo error."""
    (estimate, se), used, sd = run.original, values.count(), values.std()
    # c-hat is the mean of these terms, so their standard error is its Monte Carlo error.
    terms = (values - values.mean()) ** 2 / np.where(se > 0, se**2, np.nan) * (used / (used - 1))
    table = {
        "estimate": estimate, "se": se, "mean": values.mean(), "sd": sd,
        "lower": values.quantile(0.025), "upper": values.quantile(0.975),
        "mcse": sd / np.sqrt(used), "c_hat": terms.mean(), "c_hat_mcse": terms.sem(), "used": used,
    }  # fmt: skip
    derived = terms.iloc[:, len(run.parameters.labels) :].dropna(axis=1, how="all")
    derived = derived if derived.shape[1] else terms
    average = float(derived.mean().mean()), float(derived.mean(axis=1).sem())
    return pd.DataFrame(table).rename_axis("quantity"), average


def _trouble(name: str, run: Run) -> list[str]:
    counts = Counter(replicate.status for replicate in run.replicates)
    reasons = Counter(replicate.reason for replicate in run.replicates if replicate.reason)
    message = (
        f"{name}: of {counts.total()} resamples, {counts['boundary']} hit a boundary, "
        f"{counts['confounded']} were confounded and {counts['failed']} failed. "
        "`used` says how many count for each quantity."
    )
    if reasons:
        message += f" The commonest failure: {reasons.most_common(1)[0][0]}"
    return [message] * (counts["ok"] < counts.total())


class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    replicates
        A row per resample and model: its status, AICc, and each estimate and standard error.
    status
        Per model, how many resamples were ok, on a boundary, confounded or failed.
    c_hat, c_hat_mcse
        The first model's c-hat, averaged over its derived quantities, and its Monte Carlo error.
    """

    def __init__(self, runs: dict[str, Run], note: str, warnings: list[str]) -> None:
        self._summaries: dict[str, pd.DataFrame] = {}
        self._averages: dict[str, tuple[float, float]] = {}
        tables = {}
        for name, run in runs.items():
            status, aicc, found, _ = (np.array(part) for part in zip(*run.replicates, strict=True))
            names = [*run.parameters.labels.index, *_derived_names(run.derived)]
            table = pd.DataFrame(
                found.reshape(len(found), -1), columns=names + [f"se({n})" for n in names]
            )
            table.insert(0, "status", status)
            table.insert(1, "AICc", aicc)
            tables[name] = table.rename_axis("replicate")
            values = pd.DataFrame(_usable(run, status, found), columns=names)
            self._summaries[name], self._averages[name] = _summarise(run, values)
        self.replicates = results(pd.concat(tables, names=["model"]).reset_index())
        counts = pd.crosstab(self.replicates["model"], self.replicates["status"])
        counts = counts.reindex(index=list(tables), columns=list(STATUSES), fill_value=0)
        self.status = results(counts.rename_axis(columns=None))
        self.c_hat, self.c_hat_mcse = next(iter(self._averages.values()))
        self._notes = {name: [note, _meaning(run.derived)] for name, run in runs.items()}
        self.warnings = warnings + [
            text for name, run in runs.items() for text in _trouble(name, run)
        ]

    def summary(self, model: str | None = None) -> Results:
        """Per quantity: the fit's estimate and `se`; the bootstrap's mean, `sd` (its standard
        error), percentile interval and Monte Carlo error; and c-hat = sd**2 / se**2."""
        model = next(iter(self._summaries)) if model is None else model
        if model not in self._summaries:
            raise ModelError(f"Unknown model {model!r}. Choose from: {', '.join(self._summaries)}.")
        average = "Average c-hat of the derived quantities: {:.3f} (Monte Carlo error {:.3f})."
        return results(
            self._summaries[model],
            [*self._notes[model], _COLUMNS, average.format(*self._averages[model])],
            self.warnings,
        )

    def selection(self) -> Results:
        """How often each model has the lowest AICc, among resamples that every model could fit."""
        fitted = self.replicates["AICc"].where(self.replicates["status"] != "failed")
        scores = (
            self.replicates.assign(AICc=fitted)
            .pivot(index="replicate", columns="model", values="AICc")
            .dropna()
        )
        wins = scores.idxmin(axis=1).value_counts().reindex(list(self._summaries), fill_value=0)
        share = wins / max(len(scores), 1)
        table = {
            "lowest_AICc": wins,
            "share": share,
            "mcse": np.sqrt(share * (1 - share) / max(len(scores), 1)),
        }
        return results(
            pd.DataFrame(table).rename_axis("model"),
            [f"From {len(scores)} resamples."],
            self.warnings,
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
