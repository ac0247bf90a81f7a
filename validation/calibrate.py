"""Are the intervals calibrated? Ranks of the truth under MCMC, and coverage under ML.

    python validation/calibrate.py ranks
    python validation/calibrate.py coverage

All data are simulated. docs/calibration.md explains the method and holds the results.
"""

import argparse
import functools
import hashlib
import sys
import time
from pathlib import Path
from typing import Any

import designs
import numpy as np
import pandas as pd
from scipy import stats

import bayeshet as bh
from bayeshet.analysis import batches
from bayeshet.inference.protocol import parameters

# (animals, years or occasions)
SMALL, LARGE = (32, 5), (240, 10)
CHAIN = {"chains": 1, "cores": 1, "progress": False}
KEPT = 40
LEVEL = 0.01
# Every replicate has one of each, so they can be pooled over cases.
POOLED = ("log likelihood", "distance", "slope", "spread")


class Doubled:
    """A deliberately wrong likelihood, which counts every observation twice."""

    def log_likelihood(self, theta: Any) -> Any:
        value, gradient = super().log_likelihood(theta)  # type: ignore[misc]
        return 2 * value, 2 * gradient


def uniform_ranks(values: Any, rng: np.random.Generator) -> Any:
    """Row 0's place in each column: uniform on (0, 1) if the rows are exchangeable, ties or not."""
    below, equal = (values < values[0]).sum(axis=0), (values == values[0]).sum(axis=0)
    return (below + equal * rng.random(values.shape[1])) / len(values)


def quantities(engine: Any, theta: Any) -> pd.DataFrame:
    """What is ranked, for the truth and the draws alike."""
    theta, reported = engine.relabel(theta), parameters(engine)
    found = pd.DataFrame(reported(theta), columns=reported.labels.index)
    # These repeat other columns.
    found = found.drop(columns=found.filter(regex=r"^variance|^covariance|share\[class 2").columns)
    if engine.layout.size > engine.layout.outer:
        found["last effect"] = parameters(engine, effects=True)(theta)[:, -1]
    # Both joint measures treat all rows alike, so their ranks are uniform too.
    found["distance"] = (stats.norm.ppf((found.rank() - 0.5) / len(found)) ** 2).sum(axis=1)
    found["log likelihood"] = [engine.log_likelihood(point)[0] for point in theta]
    return found


def _draw(template: Any, rng: np.random.Generator) -> tuple[Any, Any]:
    """Refusing a pair for its data alone (no deaths, an empty year) leaves posteriors unchanged."""
    for _ in range(100):
        theta = template._engine.parameters.draw_prior(rng)
        table = designs.simulate(template, theta, rng)
        try:
            model = template._rebuilt(table, keep=True)
        except bh.DataError:
            continue
        if model._engine.layout.size == len(theta):
            return theta, model
    raise RuntimeError("The design never gives usable data.")


def rank_job(case: dict[str, Any], rng: np.random.Generator) -> batches.Scores:
    """One replicate: the truth from the prior, data from the truth, and the truth's ranks."""
    template = designs.template(case["family"], case["kind"], *SMALL)
    theta, model = _draw(template, rng)
    if model._engine.parameters.describe() != template._engine.parameters.describe():
        raise RuntimeError("A prior depends on the data. Give it in priors=.")
    if case["wrong"]:
        model._engine.__class__ = type("Wrong", (Doubled, type(model._engine)), {})
    # Pedigree effects mix slowly, and ranks need nearly independent draws.
    thin = 20 if case["kind"] == "pedigree" else 5
    chain = {"draws": KEPT * thin, "tune": 20 * thin, "seed": int(rng.integers(2**32)), **CHAIN}
    try:
        fit = model.sample(**chain)
        if fit._estimates.statistics["diverging"].any():  # As a default run would
            fit = model.sample(**chain, target_accept=0.96)
    except bh.ModelError:
        return {("fit", "fit", "failed"): 1.0}
    found = quantities(fit._engine, np.vstack([theta, fit._estimates.flat[thin - 1 :: thin]]))
    ranks = dict(zip(found, uniform_ranks(found.to_numpy(), rng), strict=True))
    scores = {("own", name, "z"): stats.norm.ppf(rank) for name, rank in ranks.items()}
    roles = {"slope": r"\[x\]", "spread": "^sd_|^share"}
    for role in POOLED:
        for name in found.filter(regex=roles.get(role, role)).columns[:1]:
            scores["pooled", role, "z"] = scores["own", name, "z"]
    inside = [0.025 < ranks[name] < 0.975 for name in found.columns[:-2]]
    diverged = fit._estimates.statistics["diverging"].any()
    states = {"failed": 0.0, "diverged": float(diverged), "inside": float(np.mean(inside))}
    return scores | {("fit", "fit", name): value for name, value in states.items()}


def uniformity(rows: pd.DataFrame) -> float:
    """An exact p-value for independent normal scores of ranks, from the engine's summaries.

    Their mean detects bias, and their variance intervals of the wrong width. For standard normal
    scores the two are independent, so Fisher's method joins them.
    """
    counts, means = rows["n"].to_numpy(), rows["value"].to_numpy()
    n, mean = counts.sum(), np.average(means, weights=counts)
    squares = (
        rows["mcse"].fillna(0) ** 2 * counts * (counts - 1) + counts * (means - mean) ** 2
    ).sum()
    shift = 2 * stats.norm.sf(abs(mean) * np.sqrt(n))
    width = 2 * min(stats.chi2.cdf(squares, n - 1), stats.chi2.sf(squares, n - 1))
    return float(stats.chi2.sf(-2 * np.log(max(shift * width, 1e-300)), 4))


def verdicts(table: pd.DataFrame, by: list[str], which: str) -> pd.DataFrame:
    """Per group, its worst quantity. Quantities share replicates, so Bonferroni joins them."""
    found = []
    for key, rows in table.groupby(by, sort=False):
        ranked = rows[rows["model"] == which].groupby("quantity")
        p = pd.Series({name: uniformity(part) for name, part in ranked} or {"no fit": 0.0})
        row = dict(zip(by, key, strict=True))
        row["replicates"] = rows.loc[rows["measure"] == "failed", "n"].sum()
        for state in ("failed", "diverged", "inside"):
            part = rows[rows["measure"] == state]
            row[state] = np.average(part["value"], weights=part["n"]) if len(part) else np.nan
        found.append(row | {"worst": p.idxmin(), "p": min(1.0, p.min() * len(p))})
    return pd.DataFrame(found)


@functools.cache
def _code() -> str:
    """Batches made by other code must not be resumed."""
    files = [*Path(__file__).parent.glob("*.py"), *Path(bh.__file__).parent.rglob("*.py")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).hexdigest()


def _engine_options(family: str, kind: str, seed: int, out: Any, **options: Any) -> dict[str, Any]:
    """Each case has its own folder and stream, so that any subset gives the same results."""
    number = 100 * list(designs.FAMILIES).index(family) + list(designs.KINDS).index(kind)
    folder = None if out is None else Path(out) / f"{family}-{kind}"
    return {"seed": 1000 * seed + number, "out": folder, "progress": False, **options}


def ranks(family: str, kind: str, replicates: int, wrong: bool, **options: Any) -> pd.DataFrame:
    return batches.run(
        rank_job,
        [{"family": family, "kind": kind, "wrong": wrong}],
        specification=_code(),
        replicates=replicates,
        batch=5,
        **_engine_options(family, kind, **options),
    )[0]


def _data(seed: int, family: str, kind: str) -> pd.DataFrame:
    model, rng = designs.template(family, kind, *LARGE), np.random.default_rng(seed)
    theta = model._engine.parameters.with_new_effects(designs.fixed_truth(model), rng)
    return designs.simulate(model, theta, rng)


def _candidate(family: str, kind: str, table: pd.DataFrame) -> Any:
    return designs.rebuild(family, designs.template(family, kind, *LARGE), table)


def coverage(family: str, kind: str, replicates: int, **options: Any) -> pd.DataFrame:
    model = designs.template(family, kind, *LARGE)
    truth = quantities(model._engine, designs.fixed_truth(model)[None]).iloc[0]
    fitted = parameters(_candidate(family, kind, _data(0, family, kind))._engine).labels.index
    return bh.simulation_study(
        _data,
        {"ML": functools.partial(_candidate, family, kind)},
        [{"family": family, "kind": kind}],
        truth=truth[truth.index.isin(fitted)].to_dict(),
        replicates=replicates,
        **_engine_options(family, kind, **options),
    )


def coverages(table: pd.DataFrame) -> pd.DataFrame:
    """Per case, the lowest coverage, with a one-sided binomial test of it against 95 %."""
    found = []
    for (family, kind), rows in table.groupby(["family", "kind"], sort=False):
        states = rows[rows["quantity"] == "fit"].set_index("measure")
        rows = rows[(rows["measure"] == "coverage") & (rows["n"] > 0)].set_index("quantity")
        p = stats.binom.cdf((rows["value"] * rows["n"]).round(), rows["n"], 0.95)
        found.append(
            {"family": family, "kind": kind, "replicates": states["n"].max()}
            | states["value"].to_dict()
            | {"no interval": 1 - rows["n"].min() / states["n"].max(), "mean": rows["value"].mean()}
            | {"lowest": rows["value"].min(), "worst": rows["value"].idxmin()}
            | {"p": min(1.0, p.min() * len(p))}
        )
    return pd.DataFrame(found)


def cases(check: str) -> list[tuple[str, str]]:
    every = [(family, kind) for family, kinds in designs.FAMILIES.items() for kind in kinds]
    if check == "ranks":
        return [case for case in every if case[0] != "Cox"]
    # Without priors these kinds repeat others, and ML refuses yes/no rates with a pedigree.
    repeats = ("Wishart", "ChenDunson", "three rates")
    return [c for c in every if c[1] not in repeats and c != ("VitalRates", "pedigree")]


def default_replicates(check: str, family: str, kind: str) -> int:
    """Fewer for the dearer cases."""
    if check == "coverage":
        return 100 if kind in ("years", "pedigree", "LKJ") else 200
    return 40 if kind == "ChenDunson" and family in ("VitalRates", "Recapture") else 100


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("check", choices=["ranks", "coverage"])
    parser.add_argument("--family", nargs="+", choices=designs.FAMILIES, default=designs.FAMILIES)
    parser.add_argument("--kind", nargs="+", choices=designs.KINDS, default=designs.KINDS)
    parser.add_argument("--replicates", type=int, help="per case; by default 40 to 200")
    parser.add_argument("--wrong", action="store_true", help="ranks: count the data twice")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep batches here, and resume from them")
    parser.add_argument("--workers", type=int, help="local processes; by default one per core")
    parser.add_argument("--scheduler", help="the address of a Dask scheduler")
    given = parser.parse_args(arguments)
    chosen = [c for c in cases(given.check) if c[0] in given.family and c[1] in given.kind]
    if not chosen or (given.wrong and given.check != "ranks"):
        parser.error("No such case. docs/calibration.md lists them; --wrong needs ranks.")
    if given.replicates is not None and given.replicates < 2:
        parser.error("--replicates must be 2 or more.")
    out = given.out and given.out / (given.check + "-wrong" * given.wrong)
    options = {
        "seed": given.seed,
        "out": out,
        "executor": given.scheduler,
        "workers": given.workers,
    }
    run: Any = functools.partial(ranks, wrong=given.wrong) if given.check == "ranks" else coverage
    parts = []
    for family, kind in chosen:
        began, count = time.process_time(), default_replicates(given.check, family, kind)
        parts.append(run(family, kind, given.replicates or count, **options))
        print(f"{family}, {kind}: {time.process_time() - began:.1f} CPU s here", file=sys.stderr)
    table = pd.concat(parts, ignore_index=True).assign(cases="all")
    if given.check == "ranks":
        shown = [verdicts(table, ["family", "kind"], "own")]
        shown += [verdicts(table, [by], "pooled") for by in ("family", "kind", "cases")]
    else:
        shown = [coverages(table)]
    for part in shown:
        print(part.to_string(index=False, float_format="{:.3g}".format), end="\n\n")
    if out:
        table.to_csv(out / "scores.csv", index=False)
    p = pd.concat(shown)["p"]
    rejected = int((p < LEVEL / len(p)).sum())
    print(f"Simulated data. {rejected} of {len(p)} rows rejected, at {LEVEL:.0%} over all rows.")
    return int(rejected > 0)


if __name__ == "__main__":
    try:
        sys.exit(main())
    except bh.BayeshetError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
