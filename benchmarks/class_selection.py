"""Fitting 1, 2 and 3 classes to the simulated data sets of the class-selection study.

The baseline is SciPy's L-BFGS-B on a Numba likelihood of its own, with numeric gradients and four
random starts for each mixture. Usage: class_selection.py [DATA SETS PER SCENARIO] [SEED]
"""

import sys
import time

import harness

harness.one_core()

import numba  # noqa: E402
import numpy as np  # noqa: E402
from scipy.optimize import minimize  # noqa: E402

from bayeshet.analysis import class_selection as study  # noqa: E402

TARGET = 10


@numba.njit
def deviance(x, span, caught, left, counts, on_survival):
    k = x.size // 2
    rates = 1 / (1 + np.exp(-x[: k + 1]))
    odds = np.ones(k)
    odds[1:] = np.exp(x[k + 1 :])
    odds /= odds.sum()
    each, chi = np.zeros(counts.size), np.ones(left.max() + 1)
    for c in range(k):
        phi, p = (rates[c], rates[k]) if on_survival else (rates[k], rates[c])
        for t in range(1, chi.size):
            chi[t] = 1 - phi + phi * (1 - p) * chi[t - 1]
        for i in range(counts.size):
            missed = span[i] - caught[i]
            each[i] += odds[c] * phi ** span[i] * p ** caught[i] * (1 - p) ** missed * chi[left[i]]
    return -2 * (counts * np.log(each + 1e-300)).sum()


def baseline(seen, on_survival, rng):
    left = seen[:, ::-1].argmax(axis=1)
    span = seen.shape[1] - 1 - left - seen.argmax(axis=1)
    rows, counts = np.unique([span, seen.sum(axis=1) - 1, left], axis=1, return_counts=True)
    data = (*np.ascontiguousarray(rows), counts, on_survival)
    return [
        min(
            minimize(deviance, rng.normal(0, 1.5, 2 * k), data, method="L-BFGS-B").fun
            for _ in range(4 if k > 1 else 1)
        )
        for k in (1, 2, 3)
    ]


def ours(seen, on_survival, rng):
    return [fit.deviance for fit in study.fit_classes(seen, on_survival)]


def main(each=2, seed=1):
    rng = np.random.default_rng(seed)
    sets = [
        (study.simulate(scenario, rng)[0], scenario["varies"] == "phi")
        for scenario in study.paper_scenarios() * each
    ]
    found, seconds = np.empty((2, len(sets), 3)), np.zeros(2)
    for program in (ours, baseline):
        program(*sets[0], rng)
    # In turns, so that a change in the machine's load falls on both.
    for block in np.array_split(np.arange(len(sets)), 12):
        for side, program in enumerate((ours, baseline)):
            began = time.process_time()
            found[side, block] = [program(*sets[number], rng) for number in block]
            seconds[side] += time.process_time() - began
    ratio, ms = seconds[1] / seconds[0], 1000 * seconds / len(sets)
    verdict = f"{TARGET}: {'met' if ratio >= TARGET else 'missed'}"
    rows = [
        ["bayeshet", f"{len(sets):,}", f"{ms[0]:.2f}", f"{ratio:.1f}", verdict],
        ["SciPy L-BFGS-B", f"{len(sets):,}", f"{ms[1]:.2f}", "", ""],
    ]
    print(harness.markdown(["Program", "Data sets", "CPU ms each", "Ratio", "Target"], rows))
    rows = [
        [str(k), *(f"{n}" for n in ((gap > 0.01).sum(), (gap < -0.01).sum()))]
        + [f"{max(gap.max(), 0):.3f}", f"{max(-gap.min(), 0):.3f}"]
        for k, gap in enumerate((found[0] - found[1]).T, 1)
    ]
    header = ["Classes", "Ours worse", "SciPy worse", "Our largest loss", "SciPy's largest loss"]
    print("\n" + harness.markdown(header, rows))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
