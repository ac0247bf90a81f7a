"""Penguin condition and survival, vital rates, and time to event."""

from pathlib import Path

import bayeshet as bh
from outside.rows import ESTIMATE, QUIET, STANDARD_ERROR, Against, Rows

CELLS = "Dassen open; Dassen closed; Robben open; Robben closed"
RATES = ("survived", "bred", "fledged")
VAGUE = {"coefficients": bh.prior.Normal(0, precision=0.001)}


def penguin_condition(data: Path) -> Rows:
    table = bh.read_table(data / "penguin_condition.csv")
    model = bh.LinearMixed(table, "condition ~ island * closed + (1 | year:month)")
    fit, lme4 = model.maximize(progress=False), Against("maximum likelihood", "lme4")
    yield from lme4.criteria(fit, deviance="9457.936")
    found = fit.summary().loc[["condition[island[T.Robben]:closed]", "sd_year:month"]]
    yield from lme4.estimates("interaction; month SD", found, "0.13886/0.04565 0.14416")

    fit, jags = model.sample(**QUIET), Against("posterior", "JAGS 4.3.1")
    means, sds = fit.predict(), fit.summary().loc[["sd_residual", "sd_year:month"]]
    yield from jags.posterior(CELLS, means, "0.277/0.021 0.254/0.023 0.259/0.021 0.376/0.024")
    yield from jags.posterior("residual SD; month SD", sds, "0.3951/0.0029 0.148/0.014")
    found = [*means["estimate"], sds["estimate"].iloc[0]]
    paper = Against("posterior", "Sherley et al.")
    yield from paper.each(f"{CELLS}; residual SD", found, "0.279 0.259 0.266 0.378 0.395", None)


def penguin_survival(data: Path) -> Rows:
    model = bh.SurvivalTime(
        bh.read_table(data / "penguin_chicks.csv"),
        "Surv(I(days + 1 - died), died) ~ island * closed + center(sardine) + center(anchovy)"
        " + (1 | year:island:nest)",
        priors=VAGUE,
    )
    fit, direct = model.maximize(progress=False), Against("maximum likelihood", "direct")
    yield from direct.criteria(fit, deviance="13702.68")
    yield from direct.estimates("frailty SD", fit.summary().tail(1), "1.7231")

    fit = model.sample(**QUIET)
    found = fit.summary().loc[
        ["log_hazard[Intercept]", "log_hazard[closed]", "sd_year:island:nest"]
    ]
    fledging = fit.predict(effects="zero", times=74)
    for source, parameters, survival in (
        ("direct", "-5.736/0.148 -0.403/0.205 1.741/0.072", "0.786 0.851 0.785 0.862"),
        ("JAGS", "-5.71/0.147 -0.42/0.205 1.733/0.074", "0.781 0.851 0.785 0.861"),
    ):
        other = Against("posterior", source)
        yield from other.posterior("intercept; closed; frailty SD", found, parameters)
        yield from Against("day 74, zero frailty", source).posterior(CELLS, fledging, survival)


def kittiwake_posterior(data: Path) -> Rows:
    right = "center(age) + I(center(age)**2) + afr * center(age) + previous + (1 | year)"
    model = bh.VitalRates(
        bh.read_table(data / "kittiwake_simulated.csv"),
        [f"{rate} ~ {right}" for rate in RATES],
        individual="bird",
        heterogeneity=bh.Wishart(4),
        priors=VAGUE | {"year": bh.prior.GammaPrecision(0.001, 0.001)},
    )
    summary, rates = model.sample(**QUIET).summary(), "; ".join(RATES)
    pairs = "survived with bred; survived with fledged; bred with fledged"
    for label, like, names, theirs in (
        ("individual SD", "sd_bird[", rates, "0.97/0.23 1.095/0.106 0.740/0.063"),
        ("year SD", "sd_year[", rates, "0.443/0.085 0.498/0.103 0.421/0.083"),
        ("age squared", "[I(", rates, "-0.003/0.003 -0.020/0.003 -0.005/0.002"),
        ("correlation", "correlation[", pairs, "0.69/0.10 0.61/0.11 0.80/0.07"),
    ):
        found = summary.filter(like=like, axis=0)
        yield from Against(label, "PyMC").posterior(names, found, theirs)


def kittiwake_inclusion(data: Path) -> Rows:
    model = bh.VitalRates(
        bh.read_table(data / "kittiwake_simulated.csv").query("bird <= 120"),
        [f"{rate} ~ center(age)" for rate in RATES],
        individual="bird",
        heterogeneity=bh.ChenDunson(0.5, 1.5, inclusion=0.5),
        priors=VAGUE,
    )
    found = model.sample(**QUIET).inclusion()["probability"]
    jags = Against("inclusion probability", "JAGS")
    yield from jags.each("; ".join(RATES), found, "0.74 0.93 0.90", 0.06)


def toenail(data: Path) -> Rows:
    table, formula = bh.read_table(data / "toenail.csv"), "severe ~ terbinafine * month"
    model = bh.VitalRates(table, formula, individual="patient", heterogeneity=bh.Independent())
    fit, lme4 = model.maximize(progress=False), Against("toenail", "lme4, 100 nodes")
    yield from lme4.criteria(fit, deviance="1250.795")
    found = fit.summary().loc[["sd_patient", "severe[Intercept]"]]
    yield from lme4.estimates("patient SD; intercept", found, "4.0066 -1.6183/0.4343")
    both = fit.criteria()["deviance"], found["estimate"].iloc[0]
    laplace = Against("toenail", "Laplace")
    yield from laplace.each("deviance; patient SD", both, "1255.63 4.56", None)


def time_to_event(data: Path) -> Rows:
    heart, rats = (bh.read_table(data / f"{name}.csv") for name in ("heart", "rats"))
    terms = "age; surgery; transplant"
    for ties, theirs, likelihood in (
        ("efron", "0.030536/0.013893 -0.773328/0.359668 0.016096/0.308586", "-292.7620"),
        ("breslow", "0.030532 -0.771610 0.014420", "-292.9840"),
    ):
        model = bh.Cox(heart, "Surv(start, stop, event) ~ age + surgery + transplant", ties=ties)
        fit, r = model.maximize(progress=False), Against(f"heart, {ties.title()}", "survival 3.5")
        yield from r.estimates(terms, fit.summary(), theirs)
        yield r.row("log-likelihood", fit.criteria()["deviance"] / -2, likelihood, 0.005)
        if ties == "efron":
            found = fit.proportional_hazards()["statistic"]
            r = Against("heart, proportional hazards", "survival 3.5")
            yield from r.each(f"{terms}; global", found, "0.8954 0.0968 0.1283 1.3793", ESTIMATE)

    weibull = bh.SurvivalTime(rats, "Surv(time, status) ~ rx + sex", baseline="weibull")
    fit, r = weibull.maximize(progress=False), Against("rats, Weibull", "survival 3.5")
    theirs = "4.97143/0.08002 -0.21171/0.08623 0.81965/0.22327 0.26563"
    yield from r.estimates("intercept; rx; sex; scale", fit.summary(), theirs)
    yield r.row("log-likelihood", fit.criteria()["deviance"] / -2, "-261.5650", 0.005)

    curves = bh.kaplan_meier(rats, "Surv(time, status) ~ rx")
    r = Against("rats, Kaplan-Meier", "survival 3.5")
    names = "rx 0 at day 100; rx 1 at day 100"
    yield from r.estimates(names, curves.predict(100), "0.891/0.0239 0.799/0.0462")
    yield r.row("log-rank", curves.log_rank()["statistic"], "5.5487", ESTIMATE)


def frailty(data: Path) -> Rows:
    kin = {"id": bh.Pedigree(bh.read_table(data / "minnbreast_pedigree.csv"))}
    for name, formula, pedigree, theirs in (
        ("rats", "Surv(time, status) ~ rx + (1 | litter)", None, "0.7301 0.3178 1.148 -218.49"),
        ("eortc", "Surv(y, uncens) ~ trt + (1 | center)", None, "0.7086 0.0642 0.3292 -10520.65"),
        (
            "minnbreast_women", "Surv(age, cancer) ~ parous + (1 | id)", kin,
            "-0.3602 0.1098 0.8995 -6671.39",
        ),
    ):  # fmt: skip
        table = bh.read_table(data / f"{name}.csv")
        fit = bh.Cox(table, formula, pedigree=pedigree).maximize(progress=False)
        slope, se, sd, likelihood = theirs.split()
        found, coxme = fit.summary(), Against(name.partition("_")[0], "coxme 2.2")
        yield coxme.row("coefficient", found["estimate"].iloc[0], slope, 0.02)
        yield coxme.row("coefficient, SE", found["sd"].iloc[0], se, STANDARD_ERROR * float(se))
        yield coxme.row("frailty SD", found["estimate"].iloc[-1], sd, 0.05 * float(sd))
        yield coxme.row("log-likelihood", fit.criteria()["deviance"] / -2, likelihood, 0.5)
