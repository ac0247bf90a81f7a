"""Model 1 of Cam et al. (2013) on simulated data: summed out, literal under nutpie, and in JAGS."""

import argparse
import time
import tracemalloc
from pathlib import Path
from typing import Any

import harness
import jags
import numpy as np
import pandas as pd

import bayeshet as bh
from bayeshet.inference import nuts
from bayeshet.inference.protocol import parameters
from bayeshet.study import model_file

MODEL_FILE = Path(__file__).parents[1] / "models" / "kittiwake.toml"
RATES = ("survived", "bred", "fledged")
PAIRS = ((0, 1), (0, 2), (1, 2))

# The three rates are stacked, with a row for each bird, year and rate at risk.
MODEL = """
model {
  for (i in 1:n) {
    y[i] ~ dbern(p[i])
    logit(p[i]) <- inprod(x[i, ], b[, rate[i]]) + e[year[i], rate[i]] + u[bird[i], rate[i]]
  }
  for (j in 1:birds) { u[j, 1:3] ~ dmnorm(zero, omega) }
  omega ~ dwish(identity, 4)
  sigma <- inverse(omega)
  for (r in 1:3) {
    for (k in 1:terms) { b[k, r] ~ dnorm(0, 0.001) }
    for (t in 1:years) { e[t, r] ~ dnorm(0, tau[r]) }
    tau[r] ~ dgamma(0.001, 0.001)
  }
}
"""

# Posterior means and SDs for kittiwake_simulated.csv, from PyMC fits that used no bayeshet code.
REFERENCE = {
    "sd_bird[survived]": (0.97, 0.23),
    "sd_bird[bred]": (1.095, 0.106),
    "sd_bird[fledged]": (0.740, 0.063),
    "correlation[survived, bred]": (0.69, 0.10),
    "correlation[survived, fledged]": (0.61, 0.11),
    "correlation[bred, fledged]": (0.80, 0.07),
    "sd_year[survived]": (0.443, 0.085),
    "sd_year[bred]": (0.498, 0.103),
    "sd_year[fledged]": (0.421, 0.083),
    "survived[I(center(age)**2)]": (-0.003, 0.003),
    "bred[I(center(age)**2)]": (-0.020, 0.003),
    "fledged[I(center(age)**2)]": (-0.005, 0.002),
}


def build(table: pd.DataFrame) -> Any:
    keys = model_file.read(MODEL_FILE)
    return bh.VitalRates(
        table,
        keys["formulas"],
        individual=keys["individual"],
        conditional=keys["conditional"],
        heterogeneity=model_file.specification(keys["heterogeneity"]),
        priors={name: model_file.specification(text) for name, text in keys["priors"].items()},
    )


def _named(engine: Any, theta: np.ndarray) -> harness.Draws:
    reported = parameters(engine)
    values = reported(theta.reshape(-1, theta.shape[-1])).reshape(*theta.shape[:2], -1)
    return {name: values[..., k] for k, name in enumerate(reported.labels.index)}


def summed_out(table: pd.DataFrame) -> tuple[harness.Draws, float, float, np.ndarray, str]:
    """Draws, CPU seconds, compile seconds, the posterior mean of our vector, and the verdict."""
    # A tiny run on a separate model pays for imports and compiling.
    build(table).sample(10, tune=10, chains=2, seed=0, cores=1, progress=False)
    model = build(table)
    ready = time.process_time()
    fit = model.sample(seed=1, cores=1, progress=False)
    seconds, found = time.process_time() - ready, fit._estimates
    verdict = (
        f"bayeshet: {found.details['rounds']} round(s) on grid level {fit._engine.level}, "
        f"largest R-hat {fit.summary()['r_hat'].max():.3f}, "
        f"warnings: {[problem.message for problem in found.problems] or 'none'}"
    )
    return _named(fit._engine, found.theta), seconds, ready, found.flat.mean(axis=0), verdict


def literal(table: pd.DataFrame, draws: int) -> tuple[harness.Draws, float, float]:
    """The two steps of `sample(literal=True)`, taken apart so that compiling is not counted."""
    from bayeshet.families import pymc_form

    engine = build(table)._engine
    compiled = pymc_form.compile_literal(engine)
    settings = nuts.Settings(
        draws, tune=draws, chains=2, target_accept=0.8, seed=1, cores=1,
        persist=False, progress=False,
    )  # fmt: skip
    ready = time.process_time()
    theta, _ = nuts.run(compiled, settings)
    seconds = time.process_time() - ready
    return _named(engine, theta), seconds, ready


def _jags_data(table: pd.DataFrame) -> dict[str, Any]:
    """The design is built here, with our column order, so that JAGS is an independent check."""
    afr = np.column_stack([table["afr"] == level for level in ("4", "5", "6", ">=7")])
    previous = np.column_stack([table["previous"] == level for level in ("nonbreeder", "success")])
    bird, year = (table.groupby(name).ngroup().to_numpy() + 1 for name in ("bird", "year"))
    parts = []
    for r, rate in enumerate(RATES):
        at_risk, ones = table[rate].notna().to_numpy(), np.ones(len(table))
        age = (table["age"] - table["age"][at_risk].mean()).to_numpy()
        x = [ones, age, age**2, afr, previous, afr * age[:, None]]
        parts.append(np.column_stack([table[rate], (r + 1) * ones, bird, year, *x])[at_risk])
    rows = np.vstack(parts)
    return dict(zip(("y", "rate", "bird", "year"), rows.T[:4], strict=True)) | {
        "x": rows[:, 4:], "n": len(rows), "terms": rows.shape[1] - 4, "birds": bird.max(),
        "years": year.max(), "zero": np.zeros(3), "identity": np.eye(3),
    }  # fmt: skip


def in_jags(table: pd.DataFrame, ours: harness.Draws, seconds: float) -> harness.Run:
    """JAGS's draws of the parameters that we report, under our names."""
    data, mean = _jags_data(table), {name: values.mean() for name, values in ours.items()}
    terms = [[name for name in ours if name.startswith(f"{rate}[")] for rate in RATES]
    sigma = np.diag([mean[f"variance[{rate}]"] for rate in RATES])
    for i, j in PAIRS:
        sigma[i, j] = sigma[j, i] = mean[f"covariance[{RATES[i]}, {RATES[j]}]"]
    # Starting at our posterior mean keeps a short warm-up from counting against JAGS.
    rng, sd_year = np.random.default_rng(1), np.array([mean[f"sd_year[{r}]"] for r in RATES])
    inits = {
        "b": np.array([[mean[name] for name in names] for names in terms]).T,
        "omega": np.linalg.inv(sigma).round(8),
        "tau": sd_year**-2,
        "u": rng.multivariate_normal(np.zeros(3), sigma, data["birds"]),
        "e": rng.normal(0, sd_year, (data["years"], 3)),
    }
    run = jags.run(
        MODEL, data, ["b", "sigma", "tau"], inits=inits, glm=True, seconds=seconds, pilot=20
    )
    raw = run.draws
    draws: harness.Draws = {}
    for r, rate in enumerate(RATES):
        draws |= {name: raw[f"b[{k + 1},{r + 1}]"] for k, name in enumerate(terms[r])}
        draws[f"variance[{rate}]"] = raw[f"sigma[{r + 1},{r + 1}]"]
        draws[f"sd_bird[{rate}]"] = draws[f"variance[{rate}]"] ** 0.5
        draws[f"sd_year[{rate}]"] = raw[f"tau[{r + 1}]"] ** -0.5
    for i, j in PAIRS:
        pair, covariance = f"[{RATES[i]}, {RATES[j]}]", raw[f"sigma[{i + 1},{j + 1}]"]
        sds = draws[f"sd_bird[{RATES[i]}]"] * draws[f"sd_bird[{RATES[j]}]"]
        draws |= {f"covariance{pair}": covariance, f"correlation{pair}": covariance / sds}
    return harness.Run(run.sampler, draws, run.seconds, run.compile_seconds, run.peak_mb)


def scaling(theta: np.ndarray, birds: int = 1971) -> str:
    """Time per gradient, and the most memory allocated to build a model and take one gradient."""
    # The grid widens with the SDs, so a fair timing needs a point in the posterior.
    build(bh.examples.kittiwakes(birds=birds))._engine.at_level(1).log_likelihood(theta)
    rows, gradients = [], []
    for count in (birds, 10 * birds):
        table = bh.examples.kittiwakes(birds=count)
        tracemalloc.start()
        gradient = build(table)._engine.at_level(1).log_likelihood
        if not np.isfinite(gradient(theta)[0]):
            raise RuntimeError(f"The likelihood of {count} birds is not finite.")
        peak = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        gradients.append(gradient)
        rows.append([count, len(table), peak])
    # The sizes take turns, so that a noisy spell slows both.
    times = np.zeros((2, 20, 10))
    for turn, size, repeat in np.ndindex(20, 2, 10):
        began = time.process_time()
        gradients[size](theta)
        times[size, turn, repeat] = time.process_time() - began
    for row, taken in zip(rows, times, strict=True):
        row.insert(2, 1000 * np.median(taken))
    cells = [[f"{a:,}", f"{b:,}", f"{c:.2f}", f"{d:.1f}"] for a, b, c, d in rows]
    growth = [f"x {large / small:.1f}" for small, large in zip(*rows, strict=True)]
    return harness.markdown(["Birds", "Rows", "ms per gradient", "Allocated MB"], [*cells, growth])


def agreement(runs: list[harness.Run]) -> str:
    """Posterior means (SDs), and the first run's distance from the reference in its SDs."""
    rows = [
        [
            f"`{name}`",
            f"{mean:g} ({sd:g})",
            *(f"{run.draws[name].mean():.3f} ({run.draws[name].std():.3f})" for run in runs),
            f"{(runs[0].draws[name].mean() - mean) / sd:+.2f}",
        ]
        for name, (mean, sd) in REFERENCE.items()
    ]
    header = ["Parameter", "Reference", *(run.sampler for run in runs), "Gap in SDs"]
    return harness.markdown(header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        type=Path,
        default=Path("../shared/data"),
        help="the folder with kittiwake_simulated.csv",
    )
    path = parser.parse_args().data / "kittiwake_simulated.csv"
    if not path.is_file():
        parser.error(f"{path} does not exist; name its folder with --data")
    jags.require()
    harness.one_core()
    table = pd.read_csv(path)
    (draws, seconds, compiling, theta, verdict), usage = harness.in_child(summed_out, table)
    ours = harness.Run("bayeshet", draws, seconds, compiling, usage.peak_mb)
    print(f"{verdict}; {usage.cpu_seconds:.0f} CPU s in all", end="\n\n", flush=True)
    sizes, usage = harness.in_child(scaling, theta)
    print(sizes, f"That process peaked at {usage.peak_mb:,.0f} MB.\n", sep="\n\n", flush=True)
    gibbs = in_jags(table, ours.draws, seconds=100)
    print(harness.table([harness.Comparison("kittiwakes", ours, gibbs, 500)]), "\n", flush=True)
    (draws, seconds, compiling), usage = harness.in_child(literal, table, 300)
    explicit = harness.Run("literal PyMC", draws, seconds, compiling, usage.peak_mb)
    print(harness.table([harness.Comparison("kittiwakes", ours, explicit, 10)]), "\n")
    print(agreement([ours, explicit, gibbs]))


if __name__ == "__main__":
    main()
