"""Cox models: 100,000 rows against R's coxph, a real pedigree, and growth with pedigree size.

python benchmarks/cox.py [folder with minnbreast_women.csv and minnbreast_pedigree.csv]
"""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd

import bayeshet as bh

REPEATS = 3
PLAIN = "Surv(time, died) ~ x0 + x1 + x2 + x3 + x4"
JAYS = "Surv(days, died) ~ mass + helper + density + mother_experience + (1|id) + (1|birth_year)"
COXPH = f"""
library(survival); d <- read.csv(commandArgs(TRUE)[1]); seconds <- c()
for (k in 1:{REPEATS}) seconds[k] <- sum(system.time(m <- coxph({PLAIN}, d))[1:2])
cat(median(seconds), format(coef(m), digits = 12))
"""


def timed(fit: Callable[[], Any], warm: bool = False) -> tuple[float, pd.Series]:
    """Median CPU seconds after a call that compiles, or one call if `warm`; and the estimates."""
    warnings.simplefilter("ignore", bh.BayeshetWarning)
    seconds = []
    for _ in range(1 if warm else REPEATS + 1):
        start = time.process_time()
        summary = fit().maximize(progress=False).summary()
        seconds.append(time.process_time() - start)
    return float(np.median(seconds[-REPEATS:])), summary["estimate"]


def plain() -> str:
    rng, n = np.random.default_rng(1), 100_000
    table = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    life = rng.exponential(365 * np.exp(-table.to_numpy() @ [0.5, -0.3, 0.2, 0.1, 0]))
    end = rng.uniform(0, 1000, n)
    table = table.assign(time=np.ceil(np.minimum(life, end)), died=1 * (life <= end))
    ours, beta = timed(lambda: bh.Cox(table, PLAIN))
    if not shutil.which("Rscript"):
        return f"bayeshet: {ours:.2f} s. Install R and its survival package to compare."
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(data := Path(folder, "rows.csv"), index=False)
        (script := Path(folder, "coxph.R")).write_text(COXPH)
        printed = subprocess.check_output(["Rscript", str(script), str(data)], text=True)
    theirs, *reference = map(float, printed.split())
    row = [
        f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}",
        f"1: {'met' if ours <= theirs else 'missed'}", f"{abs(beta - reference).max():.0e}",
    ]  # fmt: skip
    header = ["bayeshet, CPU s", "coxph, CPU s", "Ratio", "Target", "Coefficients differ by"]
    return harness.markdown(header, [row])


def minnbreast(folder: Path) -> float:
    women, family = (pd.read_csv(folder / f"minnbreast_{n}.csv") for n in ("women", "pedigree"))
    formula = "Surv(age, cancer) ~ parous + (1 | id)"
    return timed(lambda: bh.Cox(women, formula, pedigree={"id": bh.Pedigree(family)}))[0]


def jays(scale: int) -> list[str]:
    young = bh.examples.scrub_jay_juveniles(scale=scale)
    family = bh.examples.scrub_jay_pedigree(scale=scale)
    seconds, found = timed(
        lambda: bh.Cox(young, JAYS, pedigree={"id": bh.Pedigree(family)}), scale > 1
    )
    return [f"{scale}", f"{len(family):,}", f"{seconds:.2f}", f"{found['sd_id']:.3f}"]


def bias() -> str:
    """Mean estimates over 40 simulated studies of 100 unrelated broods of 6."""
    warnings.simplefilter("ignore", bh.BayeshetWarning)
    found, pair = [], np.repeat(np.arange(100), 6)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        frailty = rng.normal(0, 0.7, (2, 100)).mean(axis=0)[pair] + rng.normal(0, 0.7 / 2**0.5, 600)
        x = rng.normal(size=600)
        life = rng.exponential(np.exp(-0.5 * x - frailty))
        table = pd.DataFrame({
            "id": np.arange(1, 601), "father": 1000 + pair, "mother": 2000 + pair, "x": x,
            "time": np.minimum(life, 2), "died": 1 * (life < 2),
        })  # fmt: skip
        model = bh.Cox(table, "Surv(time, died) ~ x + (1|id)", pedigree={"id": bh.Pedigree(table)})
        found.append(model.maximize(progress=False).summary()["estimate"])
    cells = [f"{v.mean():.2f} ({v.std(ddof=1) / 40**0.5:.2f})" for v in np.array(found).T]
    return harness.markdown(["Coefficient (true 0.5)", "Kinship SD (true 0.7)"], [cells])


def main() -> None:
    harness.one_core()
    print(plain(), end="\n\n", flush=True)
    folder = Path(sys.argv[1] if sys.argv[1:] else "../shared/data")
    if (folder / "minnbreast_women.csv").is_file():
        seconds, usage = harness.in_child(minnbreast, folder)
        row = [
            f"{seconds:.2f}", f"1.1: {'met' if seconds <= 1.1 else 'missed'}",
            f"{usage.peak_mb:,.0f}", f"1,000: {'met' if usage.peak_mb < 1000 else 'missed'}",
        ]  # fmt: skip
        print(harness.markdown(["CPU s", "Target", "Peak MB", "Target"], [row]), end="\n\n")
    else:
        print(f"minnbreast is skipped: its files are not in {folder}.\n")
    header = ["Scale", "Animals", "CPU s", "Kinship SD (true 0.64)"]
    print(harness.markdown(header, [jays(scale) for scale in (1, 3, 10)]), end="\n\n")
    print(bias())


if __name__ == "__main__":
    main()
