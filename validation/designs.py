"""The models that `calibrate.py` checks: each family on a fixed, invented design.

A template's outcomes are placeholders. They say that everyone was watched to a fixed end, so the
simulators' censoring owes nothing to the parameters. Every prior is given, since the default ones
depend on the data.
"""

import functools
from typing import Any

import numpy as np
import pandas as pd

import bayeshet as bh
from bayeshet.prior import HalfNormal, Normal

KINDS = {
    "none": None,
    "Independent": bh.Independent(),
    "Wishart": bh.Wishart(df=7, scale=2.5),
    "LKJ": bh.LKJ(),
    "ChenDunson": bh.ChenDunson(scale_sd=0.7, loading_sd=0.7),
    "Classes": bh.Classes(2),
    "years": None,
    "pedigree": None,
    "late entry": bh.Independent(),
    "three rates": bh.Wishart(df=8, scale=2.5),
}
_ONE_RATE = ["none", "Independent", "Wishart", "ChenDunson", "Classes", "years"]
# With one rate LKJ is Independent. Only some families take a pedigree.
FAMILIES = {
    "LinearMixed": [*_ONE_RATE, "pedigree"],
    "SurvivalTime": [*_ONE_RATE, "pedigree", "late entry"],
    "VitalRates": [*_ONE_RATE, "LKJ", "pedigree", "three rates"],
    "Recapture": [*_ONE_RATE, "LKJ"],
    "KnownFate": _ONE_RATE,
    "NestSurvival": _ONE_RATE,
    "Cox": ["none", "Independent", "years", "pedigree"],
}


def _animals(n: int, years: int) -> pd.DataFrame:
    ids = np.arange(n)
    x = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], n)
    return pd.DataFrame({"id": ids + 1, "x": x, "nest": ids // 4, "year": ids // 4 % years})


def _pedigree(n: int) -> bh.Pedigree:
    """Four founders, then broods of four whose parents are any two older animals."""
    rng, ids = np.random.default_rng(0), np.arange(n)
    older = np.maximum(np.arange(n // 4 + 1) * 2, 1)
    father, mother = (np.where(ids < 4, 0, 2 * rng.integers(older)[ids // 4] + k) for k in (1, 2))
    return bh.Pedigree(pd.DataFrame({"id": ids + 1, "father": father, "mother": mother}))


def _options(kind: str, n: int, unit: str, intercept: float, year: str) -> tuple[str, Any]:
    """The terms to add to a formula, and the keyword arguments."""
    priors: Any = {"Intercept": Normal(intercept, sd=0.7), "coefficients": Normal(0, sd=0.5)}
    options: dict[str, Any] = {"priors": priors, "heterogeneity": KINDS[kind]}
    terms = " + (1 | nest)" * (unit == "nest" and kind not in ("none", "pedigree"))
    if kind in ("Independent", "LKJ", "late entry") or (kind == "years" and terms):
        priors[unit] = HalfNormal(0.7)
    if kind == "years":
        terms, priors[year] = f"{terms} + (1 | {year})", HalfNormal(0.7)
    if kind == "pedigree":
        terms, priors["id"] = " + (1 | id)", HalfNormal(0.7)
        options["pedigree"] = {"id": _pedigree(n)}
    return terms, options


def _linear(kind: str, n: int, years: int) -> Any:
    terms, options = _options(kind, n, "nest", 0.0, "year")
    options["priors"]["residual"] = Normal(-0.3, sd=0.3)
    table = _animals(n, years).assign(y=np.random.default_rng(1).normal(size=n))
    return bh.LinearMixed(table, "y ~ x" + terms, **options)


def _lifetimes(kind: str, n: int, years: int, baseline: str | None = None) -> Any:
    """The kinds share out the baselines, and exact against interval-censored deaths."""
    terms, options = _options(kind, n, "nest", 0.0, "year")
    table = _animals(n, years).assign(time=np.linspace(3.0, 1.5, n), died=np.arange(n) == 0)
    baseline = baseline or {"Wishart": "lognormal", "none": "weibull", "Classes": "weibull"}.get(
        kind, "exponential"
    )
    if baseline != "exponential":
        options["priors"]["shape" if baseline == "weibull" else "scale"] = Normal(0, sd=0.25)
    options["form"] = "time" if baseline == "lognormal" else "hazard"
    outcome = "Surv(time, died)"
    if kind == "Wishart":
        # The one death sets the gap between visits, 0.5.
        outcome, table["dead"] = "Interval(time, dead)", np.where(table["died"], 3.0, np.nan)
        table.loc[0, "time"] = 2.5
    if kind == "late entry":
        options["entry"], table["entry"] = "entry", np.arange(n) % 3 * 0.5
    return bh.SurvivalTime(table, f"{outcome} ~ x{terms}", baseline=baseline, **options)


def _vital_rates(kind: str, n: int, years: int) -> Any:
    """Every potential year has a row, so lifespans are simulated too."""
    terms, options = _options(kind, n, "id", 1.0, "year")
    table = _animals(n, 1).drop(columns="year").merge(pd.DataFrame({"year": range(years)}), "cross")
    table = table.assign(survived=1, bred=table["year"] % 2)
    table["previous"] = table.groupby("id")["bred"].shift(fill_value=0)
    formulas = ["bred ~ previous" + terms, "survived ~ x" + terms * (kind == "years")]
    if kind == "three rates":
        table["fledged"] = (table["id"] % 2).where(table["bred"] == 1)
        formulas.insert(1, "fledged ~ 1")
        options["conditional"] = {"fledged": "bred"}
    return bh.VitalRates(table, formulas, individual="id", **options)


def _recapture(kind: str, n: int, years: int) -> Any:
    terms, options = _options(kind, n, "individual", 0.8, "time")
    ch = ["0" * (k % 3) + "1" * (years + 1 - k % 3) for k in range(n)]
    return bh.Recapture(_animals(n, 1)[["x"]].assign(ch=ch), "~ x" + terms, "~ 1", **options)


def _known_fate(kind: str, n: int, years: int) -> Any:
    terms, options = _options(kind, n, "nest", 1.5, "time")
    ch = ["00" * (k % 3) + "10" * (years - k % 3) for k in range(n)]
    return bh.KnownFate(_animals(n, 1).assign(ch=ch), "~ x" + terms, **options)


def _nests(kind: str, n: int, years: int) -> Any:
    """`nest` stands for a female's four attempts. The one failure sets visits 3 days apart."""
    terms, options = _options(kind, n, "nest", 2.5, "year")
    table = _animals(n, years).assign(found=1 + np.arange(n) % 5, last_checked=16, last_alive=16)
    table["fate"] = 0
    table.loc[0, ["last_alive", "fate"]] = 13, 1
    return bh.NestSurvival(table, "~ x" + terms, **options)


_BUILDERS: dict[str, Any] = {
    "LinearMixed": _linear,
    "SurvivalTime": _lifetimes,
    "VitalRates": _vital_rates,
    "Recapture": _recapture,
    "KnownFate": _known_fate,
    "NestSurvival": _nests,
    "Cox": functools.partial(_lifetimes, baseline="weibull"),
}


@functools.cache
def template(family: str, kind: str, animals: int, years: int) -> Any:
    """The model that makes the data. For Cox it is a Weibull model."""
    return _BUILDERS[family](kind, animals, years)


def simulate(model: Any, theta: Any, rng: np.random.Generator) -> pd.DataFrame:
    if isinstance(model, bh.VitalRates):
        return model._simulate(
            theta, rng, carry=lambda rows, before: rows.assign(previous=before["bred"].to_numpy())
        )
    return model._simulate(theta, rng)


def rebuild(family: str, model: Any, table: pd.DataFrame) -> Any:
    if family == "Cox":
        return bh.Cox(table, model._arguments["formula"], pedigree=model._arguments["pedigree"])
    return model._rebuilt(table, keep=True)


def fixed_truth(model: Any) -> Any:
    """Intercepts at their prior mean, slopes 0.5, SDs 0.8, correlations 0.45, and the rest 1.

    Classes lie 1.2 either side of that intercept, with shares 0.4 and 0.6.
    """
    engine = model._engine
    parameters, theta = engine.parameters, np.zeros(engine.layout.size)
    theta[: engine.layout.coefficients] = 0.5
    theta[engine.layout.others : engine.layout.outer] = np.log(0.8)
    for _, at, _ in parameters.intercepts():
        theta[at] = model._arguments["priors"]["Intercept"].mean
    mixing, rates = theta[parameters.mixing_at], len(engine.mixing.on)
    if engine.classes:
        mixing += [-1.2, 1.2] * rates + [np.log(1.5)]
    else:
        mixing[:rates], mixing[rates:] = np.log(0.8), np.arcsinh(0.5)
    return theta
