"""Tables and figures of the class-selection study, with Cubaynes et al.'s values beside ours."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis.class_selection import CRITERIA, KEYS, paper_scenarios
from bayeshet.analysis.scenario_regression import least_squares, multinomial
from bayeshet.data.columns import Array
from bayeshet.families.sections import Curves, Listing
from bayeshet.results import results

_OUTCOMES = ("too few", "right", "too many")
_TERMS = ("Intercept", "mean", "eta", "skewness", "mean:eta")

# Published values by (varies, other), then for AIC, BIC and ICL.
# Bias and MSE of phi, then of p, as printed.
_TABLE_1 = {
    ("p", 0.6): (
        "-0.007 0.001 -0.006 0.046",
        "-0.02 0.001 0.030 0.009",
        "-0.046 0.002 0.071 0.005",
    ),
    ("p", 0.95): (
        "-0.001 <0.001 -0.012 0.036",
        "-0.003 <0.001 -0.007 0.035",
        "-0.013 <0.001 0.027 0.008",
    ),
    ("phi", 0.7): (
        "-0.016 0.044 0 <0.001",
        "-0.002 0.038 -0.002 <0.001",
        "0.096 0.015 -0.019 0.001",
    ),
    ("phi", 0.9): (
        "0.016 0.041 0.001 <0.001",
        "-0.006 0.037 0 <0.001",
        "0.076 0.012 -0.005 <0.001",
    ),
}
# Percent choosing 1, 2 and 3 classes.
_TABLE_2 = {
    ("p", 0.6): ((44.5, 54.0, 1.6), (71.3, 28.7, 0.1), (100, 0, 0)),
    ("p", 0.95): ((4.3, 54.3, 41.4), (11.0, 66.7, 22.2), (66.6, 32.2, 1.2)),
    ("phi", 0.7): ((19.4, 79.2, 1.4), (33.8, 66.2, 0), (86.9, 13.1, 0)),
    ("phi", 0.9): ((16.6, 80.7, 2.8), (28.7, 71.3, 0), (81.6, 18.4, 0)),
}
# Keyed by whole scenarios, in the order of KEYS.
_DETECTION, _SURVIVAL = (
    ("p", 0.95, 0.5, 0.1, 0.9, 0.05, 0.05),
    ("phi", 0.9, 0.5, 0.1, 0.9, 0.05, 0.0001),
)
_TABLE_3 = {
    (*_DETECTION, 15, 150): ((0, 3.4, 96.6), (0, 7.4, 92.6), (0.2, 73.4, 26.4)),
    (*_DETECTION, 30, 150): ((0, 0.4, 99.6), (0, 0.6, 99.4), (0, 11.6, 88.4)),
    (*_DETECTION, 15, 300): ((0, 0.2, 99.8), (0, 0.6, 99.4), (0.4, 71.6, 28.0)),
    (*_DETECTION, 30, 300): ((0, 0, 100), (0, 0, 99.6), (0, 1.4, 98.6)),
    (*_SURVIVAL, 15, 150): ((0, 98.8, 1.2), (0, 100, 0), (74.2, 25.8, 0)),
    (*_SURVIVAL, 30, 150): ((0, 97.0, 3.0), (0, 99.6, 0.4), (10.6, 89.4, 0)),
    (*_SURVIVAL, 15, 300): ((0, 97.4, 2.6), (0, 99.8, 0.2), (79.8, 20.2, 0)),
    (*_SURVIVAL, 30, 300): ((0, 96.4, 3.6), (0, 100, 0), (23.0, 77.0, 0)),
}
# Percent, for the mixture of _DETECTION.
_MISCLASSIFIED = {("p", 0.6): 23.9, ("p", 0.95): 12.9, ("phi", 0.7): 14.6, ("phi", 0.9): 14.3}


def _scenarios(tidy: pd.DataFrame) -> pd.DataFrame:
    columns = ["scenario", *KEYS, "mean", "eta", "skewness"]
    return pd.DataFrame(tidy[columns]).drop_duplicates("scenario").set_index("scenario")


def _score(tidy: pd.DataFrame, *label: str) -> pd.DataFrame:
    """One score's value, mcse and n in each scenario."""
    return tidy[(tidy[["model", "quantity", "measure"]] == label).all(axis=1)]


def _average(rows: pd.DataFrame) -> tuple[float, float]:
    """Over scenarios, with its Monte Carlo error."""
    return rows["value"].mean(), np.sqrt((rows["mcse"] ** 2).sum(skipna=False)) / len(rows)


def _name(setting: Any) -> str:
    varies, other = setting[:2]
    return f"{varies} varies, {'p' if varies == 'phi' else 'phi'}={other}"


def _settings(tidy: pd.DataFrame) -> Iterator[tuple[Any, pd.DataFrame]]:
    return iter(tidy.groupby(["varies", "other"], sort=False))


def is_papers(tidy: pd.DataFrame) -> bool:
    """Whether each setting has the paper's mixtures, so that averages can be compared."""
    ours = {tuple(row) for row in _scenarios(tidy)[list(KEYS)].itertuples(index=False)}
    settings = {row[:2] for row in ours}
    theirs = (tuple(scenario.values()) for scenario in paper_scenarios())
    return settings <= set(_TABLE_2) and ours == {row for row in theirs if row[:2] in settings}


def _slashed(values: Any) -> str:
    return " / ".join(f"{value:.1f}" for value in values)


def _choices(rows: pd.DataFrame, paper: Any) -> Iterator[dict[str, Any]]:
    for number, criterion in enumerate(CRITERIA):
        found = 100 * np.array([_average(_score(rows, criterion, "classes", o)) for o in _OUTCOMES])
        row = {"criterion": criterion, "ours": _slashed(found[:, 0])}
        row |= {"paper": _slashed(paper[number])} if paper else {}
        yield row | {"largest mcse": f"{found[:, 1].max():.1f}"}


def _accuracy(tidy: pd.DataFrame) -> Listing:
    found, compared = [], is_papers(tidy)
    for setting, rows in _settings(tidy):
        for number, criterion in enumerate(CRITERIA):
            for place, rate in enumerate(("phi", "p")):
                row = {"setting": _name(setting), "criterion": criterion, "rate": rate}
                for column, measure in enumerate(("bias", "mse"), 2 * place):
                    value, error = _average(_score(rows, criterion, rate, measure))
                    row[measure], row[f"{measure} mcse"] = f"{value:.4f}", f"{error:.5f}"
                    if compared:
                        row[f"paper's {measure}"] = _TABLE_1[setting][number].split()[column]
                found.append(row)
    note = (
        "Means over scenarios, for the model that each criterion chose. The rate that varies is "
        "estimated by the share-weighted mean of the classes, and its truth is the mixture's mean."
    )
    return Listing("Table 1: bias and MSE", results(pd.DataFrame(found), [note]))


def _success(tidy: pd.DataFrame) -> Listing:
    compared = is_papers(tidy)
    found = [
        {"setting": _name(setting), **row}
        for setting, rows in _settings(tidy)
        for row in _choices(rows, compared and _TABLE_2[setting])
    ]
    note = "Percent choosing 1 / 2 / 3 classes, averaged over scenarios. Two is the right number."
    return Listing("Table 2: classes chosen", results(pd.DataFrame(found), [note]))


def designs(tidy: pd.DataFrame) -> Listing:
    """The choices made in single scenarios."""
    found = []
    for number, scenario in _scenarios(tidy).iterrows():
        paper = _TABLE_3.get(tuple(scenario[list(KEYS)]))
        about = {"setting": _name(scenario.tolist()), **scenario[["eta", "animals", "occasions"]]}
        found += [about | row for row in _choices(tidy[tidy["scenario"] == number], paper)]
    note = "Percent choosing 1 / 2 / 3 classes. The paper's values have Monte Carlo error too."
    return Listing("Table 3: animals and occasions", results(pd.DataFrame(found), [note]))


def _misclassified(tidy: pd.DataFrame) -> Listing:
    found, compared = [], is_papers(tidy)
    for setting, rows in _settings(_score(tidy, "2 classes", "animals", "misclassified")):
        parts = [("all", rows, np.nan)]
        if compared:
            one = rows[(rows[list(KEYS[2:7])] == _DETECTION[2:]).all(axis=1)]
            parts.append(("mean 0.5, eta 0.84", one, _MISCLASSIFIED[setting]))
        for name, part, paper in parts:
            found.append((_name(setting), name, *(100 * v for v in _average(part)), paper))
    table = pd.DataFrame(found, columns=["setting", "mixtures", "percent", "mcse", "paper"])
    note = "By the two-class model, with each animal put in its more probable class."
    return Listing("Animals misclassified", results(table.dropna(axis=1, how="all"), [note]))


def _design(rows: pd.DataFrame) -> Array:
    mean, eta = rows["mean"], rows["eta"]
    return np.column_stack([np.ones(len(rows)), mean, eta, rows["skewness"], mean * eta])


def _terms(about: dict[str, str], estimates: Array, errors: Array) -> list[dict[str, Any]]:
    """A row of estimates, and under it their standard errors if they have any."""
    rows = [("estimate", estimates)] + [("SE", errors)] * bool(np.isfinite(errors).any())
    return [{**about, "row": name, **dict(zip(_TERMS, row, strict=True))} for name, row in rows]


def _curves(title: str, label: str, setting: Any, mean: float, rows: Any, fits: Any) -> Curves:
    """`fits` holds each criterion's regression, as a function of a design."""
    eta = np.linspace(rows["eta"].min(), rows["eta"].max(), 40)
    parts = []
    for skewness in (-1.5, 0.0, 1.5):
        at = pd.DataFrame({"mean": mean, "eta": eta, "skewness": skewness})
        parts += [at.assign(criterion=c, estimate=fit(_design(at))) for c, fit in fits.items()]
    caption = (
        f"From the regressions: {_name(setting)}, mean {mean}. The scenarios do not cover "
        "every such pair of eta and skewness, so parts of the curves are extrapolated."
    )
    return Curves(
        title, pd.concat(parts), "eta", label, "criterion", ("skewness",), caption=caption
    )


def _regressions(tidy: pd.DataFrame) -> list[Any]:
    biases, choices, figures = [], [], []
    for setting, rows in _settings(tidy):
        x = _design(_scenarios(rows))
        if len(x) <= len(_TERMS) or np.linalg.matrix_rank(x) < len(_TERMS):
            about = {"setting": _name(setting), "note": "too few different mixtures to fit"}
            biases.append(about)
            choices.append(about)
            continue
        bias_at, success_at = {}, {}
        for criterion in CRITERIA:
            about = {"setting": _name(setting), "criterion": criterion}
            bias = _score(rows, criterion, setting[0], "bias")["value"].to_numpy()
            beta, errors = least_squares(x, bias)
            biases += _terms(about, beta, errors)
            shares = (_score(rows, criterion, "classes", outcome) for outcome in _OUTCOMES)
            fit = multinomial(x, np.column_stack([s["value"] * s["n"] for s in shares]).round(), 1)
            for k in (0, 2):
                absent = [f"never {c + 1}" for c in (k, 1) if not fit.occurred[c]]
                cause = ", ".join(absent) or "by the terms" * fit.separated
                found = _terms(about | {"classes": str(k + 1)}, fit.coefficients[k], fit.errors[k])
                choices += [row | {"separation": cause} for row in found]
            bias_at[criterion] = lambda at, beta=beta: at @ beta
            success_at[criterion] = lambda at, fit=fit: fit.probabilities(at)[:, 1]
        if setting == ("p", 0.6):
            title = "Figure 1: bias in detection"
            figures.append(_curves(title, "bias", setting, 0.3, rows, bias_at))
        if setting == ("p", 0.95):
            title = "Figure 2: choosing two classes"
            figures.append(_curves(title, "probability", setting, 0.7, rows, success_at))
    on_bias = "Least squares on each scenario's bias in the rate that varies."
    on_choice = (
        "Multinomial logit: the log odds of 1 or 3 classes against 2, with standard errors "
        "widened for lack of fit. Under separation, as when a number of classes is never chosen, "
        "no finite estimate exists and none is shown."
    )
    return [
        *figures,
        Listing("Regression of bias", results(pd.DataFrame(biases), [on_bias])),
        Listing("Regression of the choice", results(pd.DataFrame(choices), [on_choice])),
    ]


def averages(tidy: pd.DataFrame) -> list[Any]:
    """Tables 1 and 2, then all else that sums up the scenarios of each setting."""
    return [_accuracy(tidy), _success(tidy), _misclassified(tidy), *_regressions(tidy)]


def scenarios(tidy: pd.DataFrame) -> Listing:
    """Each scenario's shape, and the percent of replicates in which two classes were chosen."""
    table = _scenarios(tidy)
    for criterion in CRITERIA:
        table[criterion] = 100 * _score(tidy, criterion, "classes", "right")["value"].to_numpy()
    note = (
        "mean, eta and skewness count the spread within classes too. The last columns are the "
        "percent choosing two classes; summary.csv has every score with its Monte Carlo error."
    )
    return Listing("Scenarios", results(table.round(8), [note]))
