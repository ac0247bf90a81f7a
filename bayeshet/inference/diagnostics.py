"""Convergence checks of MCMC draws."""

import numpy as np
import pandas as pd

from bayeshet.errors import ConvergenceWarning, listing
from bayeshet.inference.protocol import Problem
from bayeshet.inference.quantity import Array

R_HAT_LIMIT, ESS_LIMIT = 1.01, 400


def diagnose(values: Array, r_hat: str = "rank") -> dict[str, Array]:
    """R-hat and effective sample sizes of values [chain, draw, row]; NaN for a constant."""
    from arviz_stats.base import array_stats as stats

    varies = np.ptp(values, axis=(0, 1)) > 0
    draws, found = np.moveaxis(values[..., varies], -1, 0), np.full((3, len(varies)), np.nan)
    if varies.any():
        # ArviZ wants two chains, though its R-hat splits each anyway.
        half = draws.shape[-1] // 2
        chains = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(-1, 2, half)
        with np.errstate(all="ignore"):
            found[0, varies] = stats.rhat(chains, method=r_hat)
            found[1, varies] = stats.ess(draws, method="bulk")
            found[2, varies] = stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return dict(zip(("r_hat", "ess_bulk", "ess_tail"), found, strict=True))


def convergence(table: pd.DataFrame, divergences: int, draws: int) -> list[Problem]:
    """What is wrong with a run, given `diagnose` of each parameter."""
    messages = []
    r_hat = table["r_hat"][table["r_hat"] > R_HAT_LIMIT].sort_values(ascending=False)
    if len(r_hat):
        messages.append(
            f"The chains disagree: R-hat is above {R_HAT_LIMIT} for {listing(r_hat.index, 4)} "
            f"(worst {r_hat.iloc[0]:.3f}). Try more draws= and tune=, or a simpler model."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1)
    ess = ess[ess < ESS_LIMIT].sort_values()
    if len(ess):
        messages.append(
            f"Too few effective draws: ESS is under {ESS_LIMIT} for {listing(ess.index, 4)} "
            f"(worst {ess.iloc[0]:.0f}). Sample with more draws=."
        )
    if table["r_hat"].isna().all():
        messages.append("The chains never moved. Check the priors and the scale of the data.")
    if divergences:
        messages.append(
            f"{divergences} of {draws} draws diverged, so part of the posterior may be missed. "
            "Try target_accept=0.99, or more informative priors on the SDs."
        )
    return [Problem(ConvergenceWarning, message) for message in messages]
