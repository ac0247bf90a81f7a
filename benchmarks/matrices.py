"""The growth-phenotype sweep against a loop over matrices in base R.

R runs a random subsample of the grid, and its time is scaled up to the whole.
"""

import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

import bayeshet as bh

SUBSAMPLE, TARGET, MOST_MB = 20_000, 20, 2000
# Told that the matrices are not symmetric, eigen() skips a test that costs more than the roots.
LOOP = """
grid <- as.matrix(read.csv("grid.csv"))
sweep <- function(grid) {
  out <- matrix(0, nrow(grid), 4); I <- diag(4); U <- B <- matrix(0, 4, 4)
  for (i in seq_len(nrow(grid))) {
    S <- grid[i, 1]; g <- grid[i, 2] + c(-1, 1) * grid[i, 3]; own <- (1 + grid[i, 4]) / 2
    U[c(1, 11, 2, 12, 6, 16)] <- c(S * (1 - g), S * g, 0.7, 0.7)
    B[c(5, 15, 7, 13)] <- c(own, own, 1 - own, 1 - own)
    roots <- Mod(eigen(U + B, symmetric = FALSE, only.values = TRUE)$values)
    R0 <- Mod(eigen(B %*% solve(I - U), symmetric = FALSE, only.values = TRUE)$values[1])
    out[i, ] <- c(roots[1], R0, log(R0) / log(roots[1]), roots[1] / roots[2])
  }
  out
}
for (warm in 1:2) sweep(grid[1:100, ])
spent <- system.time(out <- sweep(grid))
write.csv(out, "out.csv", row.names = FALSE)
cat(spent[[1]] + spent[[2]], file = "seconds.txt")
"""


def sweep() -> tuple[float, int, pd.DataFrame]:
    bh.growth_phenotypes(0.5, 0.5, 0.1, 0)  # pays for the imports
    began = time.process_time()
    dataset = bh.growth_phenotypes()
    seconds = time.process_time() - began
    table = dataset.drop_dims("phenotype").to_dataframe().dropna()
    return seconds, len(table), table.sample(SUBSAMPLE, random_state=1).reset_index()


def main() -> None:
    harness.one_core()
    (ours, count, sample), usage = harness.in_child(sweep)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sample[["S", "gamma", "sigma", "phi"]].to_csv(folder / "grid.csv", index=False)
        (folder / "loop.R").write_text(LOOP)
        harness.measure(["Rscript", "loop.R"], cwd=folder)
        scaled = float((folder / "seconds.txt").read_text()) * count / SUBSAMPLE
        theirs = pd.read_csv(folder / "out.csv").to_numpy()
    ratio, peak = scaled / ours, usage.peak_mb
    header = ["Matrices", "CPU s", "R CPU s (scaled)", "Ratio", "Target", "Peak MB", "Under"]
    row = [
        f"{count:,}", f"{ours:.2f}", f"{scaled:.1f}", f"{ratio:.0f}",
        f"{TARGET}: {'met' if ratio >= TARGET else 'missed'}",
        f"{peak:,.0f}", f"{MOST_MB:,}: {'met' if peak < MOST_MB else 'missed'}",
    ]  # fmt: skip
    print(harness.markdown(header, [row]))
    # At a growth rate of 1 the loop divides 0 by 0, where we take the limit.
    moving = np.abs(theirs[:, 0] - 1) > 1e-9
    worst = np.abs(sample.iloc[:, 4:].to_numpy() / theirs - 1)[moving].max()
    print(f"\nR ran {SUBSAMPLE:,} matrices. Largest relative difference: {worst:.0e}.")


if __name__ == "__main__":
    main()
