"""Posterior probabilities of switches, from each configuration's marginal likelihood."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import ModelError, positive
from bayeshet.inference.quantity import Array
from bayeshet.results import Results, results

# Past this error, a log marginal likelihood is only given as a bound.
ESTIMABLE = 0.5


class Switches:
    """Reads `details["switches"]`: per configuration, its evidence and the moments of its SDs."""

    def __init__(self, stored: dict[str, Any], prior: float | None = None) -> None:
        self.rates, self.on = stored["rates"], np.array(stored["on"], bool)
        self.prior = stored["prior"] if prior is None else positive("prior", prior)
        if self.prior >= 1:
            raise ModelError(f"prior is a probability below 1, not {prior!r}.")
        value, self.error, at_most = np.array(stored["evidence"]).T
        self.bounded = ~(self.error < ESTIMABLE)
        self.evidence = np.where(self.bounded, at_most, value)
        self.means, self.squares = np.array(stored["sd_means"]), np.array(stored["sd_squares"])
        self.logs = self.evidence + np.log(np.where(self.on, self.prior, 1 - self.prior)).sum(
            axis=1
        )
        self.probability = self._within(np.ones(len(self.on), bool))[0]

    def _within(self, chosen: Array) -> tuple[Array, float]:
        """Probabilities given one of the chosen configurations, and the log of their total."""
        logs = np.where(chosen, self.logs, -np.inf)
        shares = np.exp(logs - logs.max())
        return shares / shares.sum(), float(logs.max() + np.log(shares.sum()))

    def _mcse(self, chosen: Array) -> float:
        slopes = self.probability * (chosen - self.probability[chosen].sum())
        return float(np.sqrt(np.nansum((slopes * self.error) ** 2)))

    def by_rate(self, warnings: list[str]) -> Results:
        rows = []
        for k, on in enumerate(self.on.T):
            (inside, log_in), (outside, log_out) = self._within(on), self._within(~on)
            doubt_in, doubt_out = (share[self.bounded].sum() > 0.05 for share in (inside, outside))
            bound = {(0, 0): "", (0, 1): "at least", (1, 0): "at most", (1, 1): "unknown"}
            row = {
                "probability": min(self.probability[on].sum(), 1.0),
                "mcse": self._mcse(on),
                "log_bayes_factor": log_in - log_out - np.log(self.prior / (1 - self.prior)),
                "log_bayes_factor_mcse": np.sqrt(np.nansum(((inside + outside) * self.error) ** 2)),
                "bound": bound[int(doubt_in), int(doubt_out)],
            }
            if row["bound"]:
                row["log_bayes_factor_mcse"] = np.nan
            for name, weights in (("sd_if_included", inside), ("sd_averaged", self.probability)):
                row[name] = weights @ self.means[:, k]
                row[f"{name}_sd"] = np.sqrt(max(weights @ self.squares[:, k] - row[name] ** 2, 0))
            rows.append(row)
        note = (
            f"Prior probability {self.prior:g} per rate. sd_if_included is the posterior mean SD "
            "given that individuals differ; sd_averaged counts 0 where they do not."
        )
        return results(pd.DataFrame(rows, pd.Index(self.rates, name="rate")), [note], warnings)

    def by_configuration(self, warnings: list[str]) -> Results:
        best = np.argmax(self.evidence)
        names = [" + ".join(np.array(self.rates)[on]) or "none" for on in self.on]
        error = np.hypot(self.error, self.error[best]) * (np.arange(len(names)) != best)
        columns = {
            "probability": self.probability,
            "mcse": [self._mcse(np.arange(len(names)) == k) for k in range(len(names))],
            "log_bayes_factor": self.evidence - self.evidence[best],
            "log_bayes_factor_mcse": np.where(self.bounded, np.nan, error),
            "bound": np.where(self.bounded, "at most", ""),
        }
        table = pd.DataFrame(columns, pd.Index(names, name="individuals differ in"))
        note = (
            f"Prior probability {self.prior:g} per rate. Bayes factors are against {names[best]}."
        )
        return results(table.sort_values("probability", ascending=False), [note], warnings)
