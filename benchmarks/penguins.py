"""The two penguin models of Sherley et al. (2018), in bayeshet and in JAGS."""

import argparse
from pathlib import Path
from typing import Any

import harness
import jags
import numpy as np
import pandas as pd

import bayeshet as bh

CONDITION = """
model {
  for (i in 1:n) {
    y[i] ~ dnorm(mu[i], tau)
    mu[i] <- b[1] + b[2] * robben[i] + b[3] * closed[i] + b[4] * robben[i] * closed[i]
             + u[group[i]]
  }
  for (j in 1:groups) { u[j] ~ dnorm(0, tau_month) }
  for (k in 1:4) { b[k] ~ dnorm(0, 1.0E-7) }
  sd_residual ~ dunif(0, 100)
  sd_month ~ dunif(0, 100)
  tau <- pow(sd_residual, -2)
  tau_month <- pow(sd_month, -2)
}
"""

# The Poisson form has the censored exponential's likelihood, and spares JAGS from imputing a
# time of death for every censored chick.
SURVIVAL = """
model {
  for (i in 1:n) {
    died[i] ~ dpois(hazard[i] * time[i])
    log(hazard[i]) <- b[1] + b[2] * robben[i] + b[3] * closed[i] + b[4] * sardine[i]
                      + b[5] * anchovy[i] + b[6] * robben[i] * closed[i] + u[group[i]]
  }
  for (j in 1:groups) { u[j] ~ dnorm(0, tau) }
  for (k in 1:6) { b[k] ~ dnorm(0, 1.0E-4) }
  sd_nest ~ dunif(0, 100)
  tau <- pow(sd_nest, -2)
}
"""


def _priors(precision: float, *sds: str) -> dict[str, Any]:
    vague = bh.prior.Normal(0, precision=precision)
    return {"Intercept": vague, "coefficients": vague} | dict.fromkeys(
        sds, bh.prior.Uniform(0, 100)
    )


def condition_model(table: pd.DataFrame) -> Any:
    return bh.LinearMixed(
        table,
        "condition ~ island * closed + (1 | year:month)",
        priors=_priors(1e-7, "residual", "year:month"),
    )


def survival_model(table: pd.DataFrame) -> Any:
    return bh.SurvivalTime(
        table,
        "Surv(I(days + 1 - died), died) ~ island * closed + center(sardine) + center(anchovy)"
        " + (1 | year:island:nest)",
        baseline="exponential",
        priors=_priors(1e-4, "year:island:nest"),
    )


def _design(table: pd.DataFrame, grouping: list[str]) -> dict[str, Any]:
    group = table.groupby(grouping).ngroup() + 1
    return {
        "n": len(table),
        "group": group,
        "groups": group.max(),
        "robben": table["island"] == "Robben",
        "closed": table["closed"],
    }


def condition(table: pd.DataFrame) -> harness.Comparison:
    baseline = jags.run(
        CONDITION,
        _design(table, ["year", "month"]) | {"y": table["condition"]},
        ["b", "sd_residual", "sd_month"],
        inits={"sd_residual": 0.4, "sd_month": 0.15},
        glm=True,
        seconds=40,
    )
    ours = harness.run_bayeshet(condition_model, table)
    return harness.Comparison("condition", ours, baseline, target=20)


def survival(table: pd.DataFrame) -> harness.Comparison:
    data = _design(table, ["year", "island", "nest"])
    data |= {"died": table["died"], "time": table["days"] + 1 - table["died"]}
    data |= {fish: table[fish] - table[fish].mean() for fish in ("sardine", "anchovy")}
    # Starting near the posterior keeps a short warm-up from counting against JAGS.
    frailties = np.random.default_rng(1).normal(0, 1.7, data["groups"])
    inits = {"b": [-5.7, 0, 0, 0, 0, 0], "sd_nest": 1.7, "u": frailties}
    baseline = jags.run(SURVIVAL, data, ["b", "sd_nest"], inits=inits, seconds=90)
    ours = harness.run_bayeshet(survival_model, table)
    return harness.Comparison("survival", ours, baseline, target=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        help="the folder with penguin_condition.csv and penguin_chicks.csv",
    )
    folder = parser.parse_args().data
    files = {condition: folder / "penguin_condition.csv", survival: folder / "penguin_chicks.csv"}
    for path in files.values():
        if not path.is_file():
            parser.error(f"{path} does not exist; name its folder with --data")
    harness.one_core()
    comparisons = [compare(pd.read_csv(path)) for compare, path in files.items()]
    print(harness.table(comparisons), *map(harness.agreement, comparisons), sep="\n\n")


if __name__ == "__main__":
    main()
