"""Capture-recapture: maximum likelihood against NumPy, MCMC against JAGS, and large data."""

import argparse
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jags
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import expit, softmax

import bayeshet as bh

LATENT_STATES = """
model {
  for (i in 1:n) {
    high[i] ~ dbern(share)
    p[i] <- detection[high[i] + 1]
    for (t in (first[i] + 1):occasions) {
      z[i, t] ~ dbern(phi * z[i, t - 1])
      y[i, t] ~ dbern(p[i] * z[i, t])
    }
  }
  logit(phi) <- b[1]
  b[1] ~ dnorm(0, 0.25)
  for (k in 1:2) {
    raw[k] ~ dnorm(0, 0.25)
    logit(detection[k]) <- b[k + 1]
  }
  b[2:3] <- sort(raw)
  share ~ dbeta(1, 1)
  b[4] <- 1 - share
  b[5] <- share
}
"""

# File, read_mark's arguments, phi, p, classes.
FITS = [
    ("dipper", {"groups": ["male", "female"]}, "1", "1", None),
    ("dipper", {"groups": ["male", "female"]}, "time", "time", None),
    ("dipper", {"groups": ["male", "female"]}, "group", "time", None),
    ("capsid", {}, "1", "time", None),
    ("cjs3grp", {"groups": ["a", "b", "c"]}, "group + time", "time", None),
    ("indcov1", {"covariates": ["x", "x2"]}, "x + x2", "1", None),
    ("mixture", {}, "1", "1", bh.Classes(2, on="phi")),
    ("wolf", {}, "1", "1", bh.Classes(2, on="p")),
    ("wolf", {}, "1", "1", bh.Classes(3, on="p")),
]


def _arrays(table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    seen = np.array([list(text) for text in table["ch"]]) == "1"
    return seen, seen.argmax(axis=1), seen.shape[1] - 1 - seen[:, ::-1].argmax(axis=1)


def _design(table: pd.DataFrame, terms: str, steps: int) -> np.ndarray:
    """[record, interval, coefficient], of length 1 on an axis where nothing varies."""
    parts = [np.ones((1, 1, 1))]
    for term in terms.split(" + "):
        if term == "time":
            parts.append(np.eye(steps)[None, :, 1:])
        elif term == "group":
            parts.append(pd.get_dummies(table[term]).to_numpy(float)[:, None, 1:])
        elif term != "1":
            x = table[term].to_numpy()
            parts.append(((x - x.mean()) / x.std())[:, None, None])
    shape = np.broadcast_shapes(*(part.shape[:2] for part in parts))
    return np.concatenate([np.broadcast_to(x, (*shape, x.shape[2])) for x in parts], axis=2)


def plain(table: pd.DataFrame, phi: str, p: str, classes: Any, starts: int) -> float:
    """The deviance as one would script it: vectorised over records, with numerical gradients."""
    seen, first, last = _arrays(table)
    steps, counts, records = seen.shape[1] - 1, table["freq"].to_numpy(), np.arange(len(table))
    alive = (np.arange(steps) >= first[:, None]) & (np.arange(steps) < last[:, None])
    designs, extra = [_design(table, x, steps) for x in (phi, p)], classes.n - 1 if classes else 0
    cuts = np.cumsum([designs[0].shape[2], designs[1].shape[2], extra])
    on = int(bool(classes) and "p" in np.atleast_1d(classes.on))

    def deviance(theta: np.ndarray) -> float:
        *betas, shifts, odds = np.split(theta, cuts)
        total = np.zeros(len(table))
        for shift, share in zip([0, *shifts], softmax([0, *odds]), strict=True):
            s, d = (
                np.broadcast_to(expit(designs[r] @ betas[r] + shift * (r == on)), alive.shape)
                for r in (0, 1)
            )
            chi = np.ones(seen.shape)
            for t in reversed(range(steps)):
                chi[:, t] = 1 - s[:, t] + s[:, t] * (1 - d[:, t]) * chi[:, t + 1]
            known = np.where(alive, s * np.where(seen[:, 1:], d, 1 - d), 1).prod(axis=1)
            total += share * known * np.where(counts > 0, chi[records, last], 1)
        return -2 * np.abs(counts) @ np.log(total)

    points = np.random.default_rng(0).normal(size=(starts, cuts[-1] + extra)) * bool(classes)
    return np.nanmin([minimize(deviance, point, method="BFGS").fun for point in points])


def _timed(job: Callable[[], Any], budget: float = 0.3) -> tuple[Any, float]:
    """The result, and the median CPU seconds of as many runs as fit in the budget."""
    times: list[float] = []
    while sum(times) < budget:
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return result, float(np.median(times))


def _maximum_row(folder: Path, name: str, reading: Any, phi: str, p: str, classes: Any) -> Any:
    table = bh.read_mark(folder / f"{name}.inp", **reading)

    def build() -> Any:
        return bh.Recapture(table, f"~ {phi}", f"~ {p}", heterogeneity=classes)

    build().maximize(progress=False)
    fit, seconds = _timed(lambda: build().maximize(progress=False))
    building = _timed(build)[1]
    starts = fit._estimates.details.get("starts", 1)
    deviance, baseline = _timed(lambda: plain(table, phi, p, classes, starts))
    return [
        name, f"phi({phi}) p({p})" + (f", {classes.n} classes" if classes else ""), str(starts),
        f"{1000 * seconds:.1f}", f"{1000 * building:.1f}", f"{1000 * baseline:,.0f}",
        f"{baseline / seconds:.1f}", "met" if baseline >= 20 * seconds else "missed",
        f"{fit.criteria()['deviance']:.3f}", f"{deviance:.3f}",
    ]  # fmt: skip


def maximum(folder: Path) -> str:
    header = [
        "File", "Model", "Starts", "bayeshet ms", "Of it, building", "NumPy ms", "Ratio",
        "Target of 20", "Deviance", "NumPy's",
    ]  # fmt: skip
    return harness.markdown(header, [_maximum_row(folder, *fit) for fit in FITS])


def wolf_model(table: pd.DataFrame) -> Any:
    priors = {"Intercept": bh.prior.Normal(0, sd=2)}
    return bh.Recapture(table, heterogeneity=bh.Classes(2, on="p"), priors=priors)


def mcmc(folder: Path) -> str:
    table = bh.read_mark(folder / "wolf.inp")
    seen, first, last = _arrays(table)
    # Wolves first seen on the last occasion say nothing.
    seen, first, last = (x[first < seen.shape[1] - 1] for x in (seen, first, last))
    occasion = np.arange(seen.shape[1])
    # States that the data reveal are given as data, which spares JAGS from sampling them.
    known = (occasion >= first[:, None]) & (occasion <= last[:, None])
    data = {"n": len(seen), "occasions": len(occasion), "first": first + 1, "y": seen}
    inits = {"z": np.where(occasion > last[:, None], 0, np.nan), "raw": [-2.6, 0], "share": 0.3}
    data["z"] = np.where(known, 1, np.nan)
    baseline = jags.run(LATENT_STATES, data, ["b"], inits=inits, seconds=40, pilot=1000)
    comparison = harness.Comparison(
        "wolves", harness.run_bayeshet(wolf_model, table), baseline, 100
    )
    return f"{harness.table([comparison])}\n\n{harness.agreement(comparison)}"


def _simulated(animals: int, occasions: int = 30) -> pd.DataFrame:
    rng, step = np.random.default_rng(1), np.arange(occasions)
    mass, first = rng.normal(size=animals), rng.integers(occasions - 1, size=(animals, 1))
    final = first + rng.geometric(1 - expit(1.5 + 0.5 * mass))[:, None] - 1
    seen = (step > first) & (step <= final) & (rng.random((animals, occasions)) < 0.4)
    signs = ((seen | (step == first)) + 48).astype(np.uint8)
    return pd.DataFrame({"ch": [row.tobytes().decode() for row in signs], "mass": mass})


def _large(sizes: list[int]) -> list[tuple[float, float]]:
    """Seconds to build and fit, and the slope, for each size."""
    found = []
    for table in map(_simulated, [100, *sizes]):
        fit, seconds = _timed(lambda t=table: bh.Recapture(t, "~ mass").maximize(progress=False))
        found.append((seconds, fit.summary().loc["phi[mass]", "estimate"]))
    return found[1:]


def large(folder: Path) -> str:
    sizes = [12_500, 25_000, 50_000, 100_000]
    found, usage = harness.in_child(_large, sizes)
    rows = [
        [f"{n:,}", f"{seconds:.2f}", f"{1e6 * seconds / n:.1f}", f"{slope:.3f}"]
        for n, (seconds, slope) in zip(sizes, found, strict=True)
    ]
    header = ["Histories", "CPU s", "Microseconds a history", "Slope (true 0.5)"]
    return f"{harness.markdown(header, rows)}\n\nPeak memory: {usage.peak_mb:,.0f} MB."


def main() -> None:
    parts = {part.__name__: part for part in (maximum, mcmc, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="the folder that holds mark/*.inp"
    )
    parser.add_argument("--only", choices=parts, help="run one part")
    options = parser.parse_args()
    folder = options.data / "mark"
    if not folder.is_dir():
        parser.error(f"{folder} does not exist; name its parent with --data")
    harness.one_core()
    warnings.simplefilter("ignore")
    for name in [options.only] if options.only else parts:
        print(parts[name](folder), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
