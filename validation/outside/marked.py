"""Marked animals and nests: recapture, known fate, the bootstrap and the choice of classes."""

import itertools
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayeshet as bh
from outside.rows import DEVIANCE, ESTIMATE, Against, Rows

READING: dict[str, dict[str, Any]] = {
    "dipper": {"groups": ["male", "female"]},
    "indcov1": {"covariates": ["x", "x2"]},
    "cjs3grp": {"groups": ["a", "b", "c"]},
    "blckduck": {"covariates": ["adult", "weight", "wing", "condition"]},
    "mallardnestexample": {"covariates": ["robel", *"abcde"]},
}


def _read(data: Path, name: str) -> pd.DataFrame:
    return bh.read_mark(data / "mark" / f"{name}.inp", **READING.get(name, {}))


def _fit(data: Path, name: str, *formulas: str, **options: Any) -> Any:
    return bh.Recapture(_read(data, name), *formulas, **options).maximize(progress=False)


def recapture(data: Path) -> Rows:
    fit, mark = _fit(data, "dipper"), Against("dipper, phi(.) p(.)", "MARK, marked")
    yield from mark.criteria(fit, deviance="666.8377", AICc="670.8660", n="426")
    yield from mark.estimates("phi; p", fit.predict(), "0.560243/0.025133 0.902584/0.028586")
    for name, phi, p, source, theirs in (
        ("dipper", "time", "1", "MARK", {"deviance": "659.7301", "AICc": "673.9980"}),
        ("dipper", "time", "time", "MARK", {"deviance": "656.9502", "AICc": "679.5879", "k": "11"}),
        ("dipper", "group", "time", "marked, direct", {"deviance": "664.3043"}),
        ("indcov1", "x + x2", "1", "marked", {"deviance": "10114.0"}),
        ("cjs3grp", "group + time", "time", "marked", {"deviance": "21169.11"}),
        ("capsid", "1", "time", "direct", {"deviance": "4765.199"}),
    ):
        other = Against(f"{name}, phi({phi}) p({p})".replace("(1)", "(.)"), source)
        fit = _fit(data, name, f"~ {phi}", f"~ {p}")
        yield from other.criteria(fit, 0.1 if name == "indcov1" else DEVIANCE, **theirs)

    fit = _fit(data, "mixture", heterogeneity=bh.Classes(2, on="phi"))
    mark = Against("mixture, 2 classes on phi", "MARK")
    yield from mark.criteria(fit, AICc="5586.721")
    yield from mark.estimates("share", fit.summary().loc[["share[class 1]"]], "0.7485")
    rates = fit.predict(effects="classes").head(3)
    yield from mark.estimates("phi, class 1; phi, class 2; p", rates, "0.5199 0.8754 0.5071")

    fit = _fit(data, "random", "~ Age", heterogeneity=bh.Independent(on="phi"))
    mark, found = Against("random, normal effect on phi", "MARK"), fit.summary()["estimate"]
    yield from mark.criteria(fit, 0.02, AICc="3616.95")
    both = found["phi[Age]"], math.log(found.filter(like="sd_").item())
    yield from mark.each("slope; log SD", both, "-0.0682 0.1958", ESTIMATE)


def wolves(data: Path) -> Rows:
    for n, direct, paper in (
        (1, "1386.074 1390.07 1396.22 1396.22", "1390.1 1396.2 1396.2"),
        (2, "1260.342 1268.34 1280.64 1368.55", "1268.3 1280.6 1368.7"),
        (3, "1249.930 1261.93 1280.38 1418.30", "1269.6 1288.1 1482.7"),
    ):
        fit = _fit(data, "wolf", heterogeneity=bh.Classes(n, on="p"))
        label, found = (
            f"{n} class{'es' * (n > 1)}",
            fit.criteria()[["deviance", "AIC", "BIC", "ICL"]],
        )
        other = Against(label, "direct")
        yield from other.each("deviance; AIC; BIC; ICL", found, direct, DEVIANCE)
        if n == 2:
            rates, shares = (
                fit.predict(effects="classes"),
                fit.summary().filter(like="share", axis=0),
            )
            names = "phi; p, class 1; p, class 2"
            yield from other.estimates(names, rates.tail(3), "0.9540 0.0660 0.5024")
            yield from other.estimates("share, class 1; share, class 2", shares, "0.7303 0.2697")
        yield from Against(label, "Cubaynes et al.").each("AIC; BIC; ICL", found[1:], paper, None)


def goodness_of_fit(data: Path) -> Rows:
    for name, group, theirs in (
        ("dipper", "male", {"3.SR": "6.778/5", "3.Sm": "0.000/2", "2.CT": "4.284/2"}),
        ("dipper", "female", {"3.SR": "4.985/5", "3.Sm": "2.041/3", "2.CT": "3.250/4"}),
        ("wolf", "all", {"3.SR": "65.414/29", "2.CT": "64.451/31", "overall": "180.73/115"}),
    ):
        found, r = bh.goodness_of_fit(_read(data, name)), Against(f"{name}, {group}", "R2ucare")
        for test, pair in theirs.items():
            row, (statistic, df) = found.loc[(group, test), :], pair.split("/")
            # R2ucare rounds each occasion's statistic to three decimals before it adds them.
            yield r.row(test, row["statistic"], statistic, 0.0005 * (int(df) ** 0.5 + 1))
            yield r.row(f"{test}, df", row["df"], df, 0)


def known_fate(data: Path) -> Rows:
    both = "MARK, direct"
    for name, term, source, criteria, theirs in (
        ("blckduck", "1", "direct", {"deviance": "134.1439", "n": "284"}, "0.936620/0.014458"),
        (
            "blckduck", "condition", both, {"deviance": "132.5408", "AICc": "136.5835"},
            "-1.46137/3.31874 0.97462/0.78431",
        ),
        (
            "killdeer", "1", both, {"deviance": "42.5103", "AICc": "44.5295", "n": "210"},
            "0.972267/0.011168",
        ),
        ("killdeer", "Time", "MARK", {"deviance": "40.9785"}, "4.93730 -0.06229"),
        ("mallardnestexample", "1", both, {"deviance": "1567.116"}, "0.952829"),
        ("mallardnestexample", "robel", both, {"deviance": "1566.773"}, "2.90884 0.02727"),
    ):  # fmt: skip
        table = _read(data, name)
        family = bh.KnownFate if "ch" in table else bh.NestSurvival
        fit = family(table, f"~ {term}").maximize(progress=False)
        label = f"{name.removesuffix('nestexample')}, S({'.' if term == '1' else term})"
        other = Against(label, source)
        yield from other.criteria(fit, DEVIANCE, **criteria)
        if term == "1":
            yield from other.estimates("S", fit.predict(), theirs)
        else:
            yield from other.estimates("intercept; slope", fit.summary(), theirs)


def bootstrap(data: Path) -> Rows:
    """All 256 resamples of four litters, and `bootstrap`'s own random ones."""
    litters = pd.DataFrame(
        {
            "ch": ["11", "10", "11", "10", "11", "10"],
            "freq": [1, 2, 2, 2, 1, 3],
            "litter": [1, 1, 2, 2, 3, 4],
        }
    )

    def survival(drawn: tuple[int, ...]) -> pd.Series:
        table = pd.concat([litters[litters["litter"] == k] for k in drawn], ignore_index=True)
        return bh.KnownFate(table).maximize(progress=False).predict().iloc[0]

    resamples = [tuple(sorted(drawn)) for drawn in itertools.product((1, 2, 3, 4), repeat=4)]
    with warnings.catch_warnings():
        # Four draws of the litter that all lived, or all died, put survival on a boundary.
        warnings.simplefilter("ignore", bh.EstimationWarning)
        fitted = {drawn: survival(drawn) for drawn in set(resamples)}
        model = bh.KnownFate(litters)
        found = bh.bootstrap(model, "litter", replicates=2000, seed=1, workers=1, progress=False)
    s, whole = np.array([fitted[drawn]["estimate"] for drawn in resamples]), fitted[1, 2, 3, 4]
    ours = whole["estimate"], s.mean(), s.std(), s.var() / whole["sd"] ** 2
    listed = Against("all 256 resamples", "direct")
    yield from listed.each("S; mean; SD; c-hat", ours, "0.63636 0.62675 0.13806 0.906", ESTIMATE)
    row, drawn = found.summary().loc["derived"], Against("2,000 random resamples", "direct")
    yield drawn.row("mean", row["mean"], "0.62675", 4 * row["mcse"])
    yield drawn.row("c-hat", found.c_hat, "0.906", 4 * found.c_hat_mcse)


def class_selection(data: Path) -> Rows:
    """Table 3 of Cubaynes et al. (2012), within three standard errors of the difference."""
    apart = {"share": 0.5, "mean_1": 0.1, "mean_2": 0.9, "variance_1": 0.05}
    scenarios = [
        {"varies": "p", "other": 0.95, "variance_2": 0.05, **apart},
        {"varies": "phi", "other": 0.9, "variance_2": 0.0001, **apart},
    ]
    ours, theirs = 500, 150
    found = bh.class_selection_study(scenarios, replicates=ours, seed=1, workers=1, progress=False)
    chosen = found[found["quantity"] == "classes"].groupby(["scenario", "model"])
    names = ("1 class", "2 classes", "3 classes")
    for number, criterion, direct, paper in (
        (0, "AIC", "0 0 100", "0.0 3.4 96.6"),
        (0, "BIC", "0 3 97", "0.0 7.4 92.6"),
        (0, "ICL", "3 73 23", "0.2 73.4 26.4"),
        (1, "AIC", "0 97 3", "0.0 98.8 1.2"),
        (1, "BIC", "0 100 0", "0.0 100.0 0.0"),
        (1, "ICL", "72 28 0", "74.2 25.8 0.0"),
    ):
        label = f"{scenarios[number]['varies']} varies, {criterion}"
        percent = 100 * chosen.get_group((number, criterion))["value"]
        for name, value, other in zip(names, percent, direct.split(), strict=True):
            pooled = (ours * value + theirs * float(other)) / (ours + theirs)
            error = math.sqrt(pooled * (100 - pooled) * (1 / ours + 1 / theirs))
            yield Against(label, "direct").row(name, value, other, 3 * error)
        yield from Against(label, "Cubaynes et al.").each("; ".join(names), percent, paper, None)
