"""600,000 penguin trajectories, against NumPy drawing the same random numbers and nothing else."""

import time

import harness
import numpy as np

import bayeshet as bh

TRAJECTORIES, YEARS, REPEATS, TARGET, MOST_MB = 600_000, 27, 3, 1.5, 2000
ADULT, CLUTCHES = 0.743, 0.5 * 1.86 * 1.27 * 0.548
JUVENILE = 0.194, 0.117
# Stands in for posterior draws of chick survival.
CHICKS = np.random.default_rng(0).normal(0.785, 0.02, 4000)
STAGES = ["juvenile", "immature1", "immature2", "immature3", "adult"]


def project(yearly: bool) -> tuple[float, np.ndarray]:
    moves = dict.fromkeys(zip(STAGES[1:], [*STAGES[2:], "adult"], strict=True), ADULT)
    cycle = bh.LifeCycle(
        STAGES,
        {("juvenile", "immature1"): "juveniles", **moves},
        {("adult", "juvenile"): [CLUTCHES, "chicks", ADULT]},
    )
    rates = {"juveniles": bh.Beta(*JUVENILE, yearly=yearly), "chicks": CHICKS}
    start = cycle.stable_start(rates, {"adult": 33425})
    began = time.process_time()
    found = cycle.project(rates, start, YEARS, trajectories=TRAJECTORIES, seed=1)
    return time.process_time() - began, found._counts


def draw_only(counts: np.ndarray, yearly: bool) -> float:
    """Only the calls to the generator are timed. They get the counts that the projection met."""
    rng, seconds = np.random.default_rng(1), 0.0
    shapes = bh.Beta(*JUVENILE).shapes(JUVENILE[0])
    fecundity = CLUTCHES * ADULT * rng.choice(CHICKS, TRAJECTORIES)
    for year, now in enumerate(counts[:-1]):
        whole, births = now.astype(np.int64), fecundity * now[-1]
        began = time.process_time()
        if yearly or year == 0:
            juveniles = rng.beta(*shapes, TRAJECTORIES)
        rng.binomial(whole[0], juveniles)
        rng.binomial(whole[1:], ADULT)
        rng.poisson(births)
        seconds += time.process_time() - began
    return seconds


def both(yearly: bool) -> tuple[float, float]:
    seconds, counts = project(yearly)
    return seconds, draw_only(counts, yearly)


def main() -> None:
    harness.one_core()
    rows = []
    for yearly in (False, True):
        runs = [harness.in_child(both, yearly) for _ in range(REPEATS)]
        ours, numpy = np.median([seconds for seconds, _ in runs], axis=0)
        peak = max(usage.peak_mb for _, usage in runs)
        rows.append([
            "every year" if yearly else "once a trajectory", f"{ours:.1f}", f"{numpy:.1f}",
            f"{ours / numpy:.2f}", f"{TARGET}: {'met' if ours <= TARGET * numpy else 'missed'}",
            f"{peak:,.0f}", f"{MOST_MB:,}: {'met' if peak < MOST_MB else 'missed'}",
        ])  # fmt: skip
    header = ["Juvenile survival", "CPU s", "NumPy CPU s", "Ratio", "At most", "Peak MB", "Under"]
    print(harness.markdown(header, rows))


if __name__ == "__main__":
    main()
