"""Resampling litters of simulated fawns, against refitting a statsmodels GLM to each resample."""

import time

import harness

harness.one_core()

import numpy as np  # noqa: E402
import statsmodels.api as sm  # noqa: E402
from threadpoolctl import threadpool_limits  # noqa: E402

import bayeshet as bh  # noqa: E402
from bayeshet.analysis.resampling import Resampler  # noqa: E402

FORMULA = "~ treatment * year + poly(Age, 3) + birth_date + weight + year:weight"
REPLICATES, BUDGET, TARGET, SEED = 10_000, 10.0, 20, 1


def refit_glms(model: bh.KnownFate) -> tuple[np.ndarray, float]:
    """Coefficients and errors [resample, 2, coefficient] of our own first resamples; CPU seconds.

    The GLM is handed the finished design, pooled to a row per animal and week.
    """
    predictor, found = model._engine.predictors[0], model._engine.exposures[0]
    design, outcomes = predictor.rows.dense(), np.column_stack([found.survived, found.fatal])
    resampler, results = Resampler([model], "litter", "auto", 1), []
    sm.GLM(outcomes, design, sm.families.Binomial()).fit()
    began = time.process_time()
    while time.process_time() - began < BUDGET and len(results) < REPLICATES:
        drawn = resampler.draw(np.random.default_rng([SEED, len(results)]))
        copies = resampler.weights(drawn).astype(int)[predictor.unit_of_row]
        rows = np.repeat(np.arange(len(design)), copies)
        fit = sm.GLM(outcomes[rows], design[rows], sm.families.Binomial()).fit()
        results.append([fit.params, fit.bse])
    return np.array(results), time.process_time() - began


def main() -> None:
    model = bh.KnownFate(bh.examples.fawns(), FORMULA, block=7)
    options = {"seed": SEED, "times": 182, "workers": 1, "progress": False}
    bh.bootstrap(model, "litter", replicates=2, **options)
    began = time.process_time()
    ours = bh.bootstrap(model, "litter", replicates=REPLICATES, **options)
    seconds = time.process_time() - began
    theirs, their_seconds = refit_glms(model)
    ratio = (their_seconds / len(theirs)) / (seconds / REPLICATES)
    rows = [
        [name, f"{count:,}", f"{spent:.1f}", f"{1000 * spent / count:.2f}", *verdict]
        for name, count, spent, *verdict in (
            ("bayeshet", REPLICATES, seconds, f"{ratio:.1f}",
             f"{TARGET}: {'met' if ratio >= TARGET else 'missed'}"),
            ("statsmodels GLM", len(theirs), their_seconds, "", ""),
        )
    ]  # fmt: skip
    print(harness.markdown(["Program", "Resamples", "CPU s", "ms each", "Ratio", "Target"], rows))
    estimates = ours.replicates.filter(regex=r"^S\[").to_numpy()[: len(theirs)]
    gap = np.abs((estimates - theirs[:, 0]) / theirs[:, 1]).max()
    print(f"\nThe design has {len(model._engine.exposures[0].fatal):,} rows.")
    print(f"On the same resamples, coefficients differ by at most {gap:.0e} standard errors.")
    print(ours.status)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
