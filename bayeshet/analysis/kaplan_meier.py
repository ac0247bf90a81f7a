"""Kaplan-Meier curves and the log-rank test. SciPy's versions have no late entry."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from bayeshet.data import columns, lifetimes
from bayeshet.data.columns import Array
from bayeshet.data.formula import parse
from bayeshet.errors import DataError, EstimationWarning, FormulaError, ModelError, warn
from bayeshet.results import Results, results

_BAND = "95 % pointwise limits from Greenwood's variance, on the log scale."


@dataclass
class _Group:
    """Starts, stops and death times, each sorted."""

    starts: Array
    stops: Array
    deaths: Array

    def at_risk(self, times: Array) -> Array:
        return np.searchsorted(self.starts, times) - np.searchsorted(self.stops, times)

    def dying(self, times: Array) -> Array:
        return np.searchsorted(self.deaths, times, "right") - np.searchsorted(self.deaths, times)

    def curve(self) -> pd.DataFrame:
        times = np.unique(np.append(0.0, self.stops))
        at_risk, deaths = self.at_risk(times), self.dying(times)
        hazard = deaths / np.maximum(at_risk, 1)
        survival = np.cumprod(1 - hazard)
        error = np.sqrt(np.cumsum(hazard / np.maximum(at_risk - deaths, 1)))
        error[survival == 0] = np.nan
        reach = np.exp(ndtri(0.975) * error)
        return pd.DataFrame(
            {"estimate": survival, "sd": survival * error, "lower": survival / reach,
             "upper": np.minimum(survival * reach, 1), "time": times, "at_risk": at_risk,
             "deaths": deaths}
        )  # fmt: skip


def _half_time(times: Array, curve: Array) -> float:
    """When a curve first reaches a half; the middle of the step, if it rests exactly there."""
    reached, passed = times[curve <= 0.5 + 1e-10], times[curve < 0.5 - 1e-10]
    if not len(reached):
        return np.nan
    return float(reached[0] + passed[0]) / 2 if len(passed) else float(reached[0])


class KaplanMeier:
    """What `kaplan_meier` returns.

    Attributes
    ----------
    curves
        Survival by group, at time 0 and just after each death or censoring.
    """

    def __init__(
        self, groups: dict[str, _Group], by: str, time: str, notes: list[str], warnings: list[str]
    ) -> None:
        self._groups, self._notes, self.warnings = groups, notes, warnings
        self.by, self.time = by, time
        self._curves = {name: group.curve() for name, group in groups.items()}
        self.curves = self._stacked(self._curves)

    def _stacked(self, parts: dict[str, pd.DataFrame]) -> Results:
        table = pd.concat(parts.values(), ignore_index=True)
        table.insert(5, "group", np.repeat(list(parts), [len(part) for part in parts.values()]))
        return results(table, [*self._notes, _BAND], self.warnings)

    def predict(self, times: Any) -> Results:
        """Survival of each group at `times`; NaN once its last survivor has been censored."""
        try:
            times = np.asarray(times, dtype=float).ravel()
        except (TypeError, ValueError):
            times = np.array([np.nan])
        if not (times >= 0).all():
            raise ModelError("times must be numbers from 0 up, as in predict([30, 365]).")
        parts = {}
        for name, curve in self._curves.items():
            rows = curve.iloc[np.searchsorted(curve["time"], times, "right") - 1, :4].copy()
            rows[(times > curve["time"].iloc[-1]) & (rows["estimate"] > 0)] = np.nan
            parts[name] = rows.assign(time=times, at_risk=self._groups[name].at_risk(times))
        return self._stacked(parts)

    def medians(self) -> Results:
        """Median survival time by group; its limits are where the band reaches a half."""
        rows = [
            {
                k: _half_time(c["time"].to_numpy(), c[k].to_numpy())
                for k in ("estimate", "lower", "upper")
            }
            | {"rows": len(self._groups[name].stops), "deaths": c["deaths"].sum()}
            for name, c in self._curves.items()
        ]
        table = pd.DataFrame(rows, pd.Index(list(self._curves), name="group"))
        note = "Median times with 95 % limits; NaN where a curve or limit never falls to a half."
        return results(table, [*self._notes, note], self.warnings)

    def log_rank(self) -> pd.Series:
        """Test that all groups share one curve: `statistic` (chi-square), `df` and `p_value`."""
        groups = list(self._groups.values())
        if len(groups) < 2:
            raise ModelError("The log-rank test needs two groups or more, as in ~ sex.")
        times = np.unique(np.concatenate([group.deaths for group in groups]))
        at_risk = np.array([group.at_risk(times) for group in groups])
        deaths = np.array([group.dying(times) for group in groups])
        everyone, dead = at_risk.sum(axis=0), deaths.sum(axis=0)
        share = at_risk / everyone
        weighted = share * dead * (everyone - dead) / np.maximum(everyone - 1, 1)
        variance = np.diag(weighted.sum(axis=1)) - weighted @ share.T
        values, vectors = np.linalg.eigh(variance)
        free = values > 1e-10 * max(values[-1], 1)
        if not free.any():
            raise DataError("No death compares two groups at risk together, so there is no test.")
        excess = (deaths - share * dead).sum(axis=1) @ vectors[:, free]
        statistic, df = (excess**2 / values[free]).sum(), free.sum()
        found = {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
        return pd.Series(found, name="log-rank")

    def __repr__(self) -> str:
        return f"Kaplan-Meier estimate{f' by {self.by}' * bool(self.by)}\n{self.medians()!r}"

    def _repr_html_(self) -> str:
        return self.medians()._repr_html_()


def kaplan_meier(
    table: pd.DataFrame, formula: str, *, entry: str | None = None, missing: str = "error"
) -> KaplanMeier:
    """Estimate survival curves without a model.

    Parameters
    ----------
    table
        A row per animal, or per (start, stop] stretch of its life.
    formula
        ``Surv(time, died) ~ sex`` or ``Surv(start, stop, died) ~ sex + site``, for a curve per
        combination of the columns; ``~ 1`` for a single curve.
    entry
        The column with the age at which watching began.
    missing
        ``"error"``, or ``"drop"`` to leave out rows with gaps.
    """
    notes = ["The data are simulated."] * bool(getattr(table, "attrs", {}).get("simulated"))
    table = columns.as_table(table)
    parsed = parse(formula, table.columns)
    outcome, names = lifetimes.outcome(parsed), parsed.covariates
    if outcome.value != "Surv":
        raise FormulaError("Kaplan-Meier needs times of death. For Interval(), use SurvivalTime.")
    if parsed.groupings or any(part.kind != "name" for term in parsed.terms for part in term):
        raise FormulaError("Kaplan-Meier groups by plain columns, as in ~ sex + site, or by ~ 1.")
    needed = dict.fromkeys([*lifetimes.needed(parsed, entry), *names], True)
    table, dropped = columns.complete(table, needed, missing)
    times = lifetimes.read(table, parsed, entry)
    if entry is None and len(outcome.parts) == 2:
        # Everyone is at risk of a death at time 0.
        times.entry = np.full(len(table), -np.inf)
    remedy = "A row covers (start, stop], so it was never at risk: move its start a little earlier."
    problem = "A death falls at the very start of its row"
    columns.refuse(table, times.upper == times.entry, problem, remedy)
    codes, levels = columns.grouping(table, names) if names else (np.zeros(len(table)), ["all"])
    groups, warnings = {}, []
    for code, level in enumerate(levels):
        if (
            len(names) == 1
            and not isinstance(table[names[0]].dtype, pd.CategoricalDtype)
            and not code
        ):
            columns.refuse_case_twins(names[0], levels, codes, table.index)
        own = codes == code
        parts = times.entry[own], times.lower[own], times.lower[own & times.died]
        groups[level] = group = _Group(*map(np.sort, parts))
        emptied = group.deaths[group.at_risk(group.deaths) == group.dying(group.deaths)]
        if len(emptied) and emptied[0] < group.stops[-1]:
            warnings.append(
                f"In group {level!r} everyone at risk died at time {emptied[0]:g}, before others "
                "entered, so the curve stays at 0. Start from a later time, with more at risk."
            )
            warn(warnings[-1], EstimationWarning)
    return KaplanMeier(groups, ":".join(names), str(outcome.parts[-2]), notes + dropped, warnings)
