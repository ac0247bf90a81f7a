"""Schoenfeld residuals, and the score test of proportional hazards (Grambsch and Therneau)."""

import numpy as np
import pandas as pd

from bayeshet.data.columns import Array
from bayeshet.errors import ModelError
from bayeshet.families.cox_likelihood import CoxLikelihood, RiskSets
from bayeshet.inference.quantity import Z95
from bayeshet.kernels import cox


class Residuals:
    """At the parameters theta; frailties are held at their estimates."""

    def __init__(self, engine: CoxLikelihood, theta: Array) -> None:
        self.engine, self.predictor, sets = engine, engine.predictors[0], engine.sets
        if not self.predictor.rows.width:
            raise ModelError("The model has no covariates whose effects could change with time.")
        self.beta = theta[self.predictor.where]
        self.x = self.predictor.rows.dense() - self.predictor.means
        _, self.risk, _, self.terms = engine.terms(engine.etas(theta)[0])
        sums = np.array(
            [cox.risk_sums(self.risk * column, sets.spans, sets.opens) for column in self.x.T]
        )
        means = (self.terms[0] * sums[:, 0] - self.terms[1] * sums[:, 1]) / sets.deaths
        self.when = sets.spans[engine.times.died, 1] - 1
        self.plain = self.x[engine.times.died] - means.T[self.when]

    def _information(self, weights: Array) -> Array:
        """The information in the coefficients, with a weight on each death time."""
        sets, terms = self.engine.sets, self.terms * weights
        expected = self.risk * cox.over_spans(terms[0], terms[1], sets.spans, sets.opens)
        columns = np.ascontiguousarray(self.x.T)
        state = self.risk, expected, terms, sets.spans, sets.opens
        return np.array([cox.curvature(column, *state) for column in columns]) @ self.x

    def scaled(self) -> pd.DataFrame:
        covariance = np.linalg.pinv(self._information(np.ones(len(self.engine.sets.times))))
        values = self.beta + len(self.plain) * self.plain @ covariance
        times = self.engine.sets.times[self.when]
        parts = [
            pd.DataFrame(
                {"time": times, "term": name, "residual": values[:, k], "coefficient": self.beta[k]}
            ).sort_values("time", kind="stable")
            for k, name in enumerate(self.predictor.design.names)
        ]
        return pd.concat(parts, ignore_index=True)

    def _clock(self) -> Array:
        """One minus the pooled Kaplan-Meier estimate, just before each death time."""
        times = self.engine.times
        pooled = RiskSets.of(times.entry, times.lower, times.died, np.zeros(len(times.entry), int))
        at_risk = cox.risk_sums(np.ones(len(times.entry)), pooled.spans, pooled.opens)[0]
        before = np.append(1.0, np.cumprod(1 - pooled.deaths / at_risk)[:-1])
        return 1 - before[np.searchsorted(pooled.times, self.engine.sets.times)]

    def test(self) -> pd.DataFrame:
        from scipy.special import chdtrc

        clock = self._clock()
        clock -= clock[self.when].mean()
        plain, cross, square = (self._information(clock**power) for power in (0, 1, 2))
        variance = square - cross @ np.linalg.pinv(plain) @ cross
        score = clock[self.when] @ self.plain
        terms = np.array(self.predictor.design.terms)
        sets = {term: terms == term for term in dict.fromkeys(terms.tolist())} | {
            "GLOBAL": np.ones(len(terms), bool)
        }
        rows = [
            (score[k] @ np.linalg.pinv(variance[np.ix_(k, k)]) @ score[k], k.sum())
            for k in sets.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(sets), name="term"), ["statistic", "df"])
        return table.assign(p_value=chdtrc(table["df"], table["statistic"]))


def binned(scaled: pd.DataFrame, spans: int = 6) -> pd.DataFrame:
    """Each term's mean scaled residual in spans of time; tied deaths stay together."""
    span = np.ceil(scaled["time"].rank(pct=True) * spans).rename("span")
    groups = scaled.groupby([scaled["term"], span], sort=False)
    table = groups.agg(time=("time", "mean"), estimate=("residual", "mean"), n=("time", "size"))
    table = pd.DataFrame(table).reset_index()
    error = Z95 * table["term"].map(scaled.groupby("term")["residual"].std()) / table["n"] ** 0.5
    return table.assign(lower=table["estimate"] - error, upper=table["estimate"] + error)
