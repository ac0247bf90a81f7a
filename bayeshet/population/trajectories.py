"""Projected trajectories, and what a manager asks of them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshet.errors import ModelError, choose, listing, positive
from bayeshet.population.chance import Array
from bayeshet.results import Results, results

type Stages = str | Sequence[str] | None
type Window = Sequence[int] | None


class Design(NamedTuple):
    """What two projections must share for their trajectories to be paired."""

    seed: int
    trajectories: int
    years: int
    first_year: int
    uncertainty: bool
    yearly: bool
    demographic: bool


def describe(values: Array) -> dict[str, float]:
    """Mean, SD, 95 % band and median of the values that are defined."""
    values = values[~np.isnan(values)]
    if not len(values):
        return dict.fromkeys(("estimate", "sd", "lower", "upper", "median"), np.nan)
    # Scaling by a power of two is exact, and keeps the squares of huge counts finite.
    scale = 2.0 ** int(np.frexp(np.abs(values).max())[1])
    scaled = values / scale
    lower, upper, median = np.quantile(values, [0.025, 0.975, 0.5])
    return {
        "estimate": scaled.mean() * scale, "sd": scaled.std() * scale,
        "lower": lower, "upper": upper, "median": median,
    }  # fmt: skip


class Projection:
    """What `LifeCycle.project` returns.

    Every method counts the whole population, or the `stages` that it is given. In the tables,
    `estimate` is the mean over trajectories, and 95 % of them lie between `lower` and `upper`.
    """

    def __init__(
        self, counts: Array, stages: Sequence[str], design: Design, draws: Mapping[str, int]
    ) -> None:
        self._counts, self._design, self._draws = counts, design, draws
        self.stages, self.seed = list(stages), design.seed
        self.years = pd.RangeIndex(design.first_year, design.first_year + design.years, name="year")

    @property
    def counts(self) -> Any:
        """Every count, as an ``xarray.DataArray`` [trajectory, year, stage]."""
        import xarray

        return xarray.DataArray(
            self._counts.transpose(2, 0, 1), dims=("trajectory", "year", "stage"), name="counts",
            coords={"year": self.years.to_numpy(), "stage": self.stages},
        )  # fmt: skip

    def _size(self, year: int, stages: Stages) -> Array:
        names = self.stages if stages is None else np.atleast_1d(stages).tolist()
        for name in names or [""]:
            choose("stage", name, self.stages)
        return self._counts[year - self.years[0], np.isin(self.stages, names)].sum(axis=0)

    def _window(self, window: Window) -> tuple[int, int]:
        ends = np.ravel((self.years[0], self.years[-1]) if window is None else window).tolist()
        if len(ends) != 2 or any(end not in self.years for end in ends) or ends[0] >= ends[1]:
            raise ModelError(
                f"A window is two years in order, from {self.years[0]} to {self.years[-1]}, "
                f"not {window!r}."
            )
        return int(ends[0]), int(ends[1])

    def bands(self, stages: Stages = None) -> Results:
        """The size in each year, and the share of trajectories with no animal in any stage."""
        rows = [describe(self._size(year, stages)) for year in self.years]
        table = pd.DataFrame(rows, index=self.years)
        table["extinct"] = [(~counts.any(axis=0)).mean() for counts in self._counts]
        return results(table)

    def growth_rates(self, window: Window = None, stages: Stages = None) -> Array:
        """Each trajectory's geometric mean growth a year, between the two years of `window`.

        It is 0 where none are left at the end, and NaN where the count rises from 0.
        """
        first, last = self._window(window)
        before, after = self._size(first, stages), self._size(last, stages)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.exp((np.log(after) - np.log(before)) / (last - first))
        return np.where(after == 0, 0, np.where(before == 0, np.nan, rates))

    def growth_rate(self, window: Window = None, stages: Stages = None) -> Results:
        """A summary of `growth_rates`, with the chance of decline."""
        rates, (first, last) = self.growth_rates(window, stages), self._window(window)
        defined, notes = rates[~np.isnan(rates)], _undefined(rates, "growth rate")
        if gone := int((rates == 0).sum()):
            notes.append(
                f"{gone:,} of {len(rates):,} trajectories have none left in year {last}, and "
                "count as growth 0."
            )
        row = {**describe(rates), "p_decline": (defined < 1).mean() if len(defined) else np.nan}
        return results(pd.DataFrame([row], index=[f"growth rate, {first} to {last}"]), notes)

    def risk(self, threshold: float, stages: Stages = None) -> Results:
        """The chance of having been below `threshold` at any census up to each year."""
        threshold = positive("threshold", threshold)
        below = np.array([self._size(year, stages) < threshold for year in self.years])
        risk = np.logical_or.accumulate(below).mean(axis=1)
        error = np.sqrt(risk * (1 - risk) / below.shape[1])
        return results(pd.DataFrame({"risk": risk, "mcse": error}, index=self.years))

    def difference(
        self, against: "Projection", window: Window = None, stages: Stages = None
    ) -> Results:
        """This scenario minus another, trajectory by trajectory.

        The rows are the growth rate over `window`, and the size in its last year. Each pair shares
        its parameter draws and its years, but each animal's luck is its own.
        """
        self._require_paired(against)
        first, last = self._window(window)
        ours, theirs = (each.growth_rates(window, stages) for each in (self, against))
        growth, gone = ours - theirs, int(((ours == 0) | (theirs == 0)).sum())
        gaps = {
            f"growth rate, {first} to {last}": growth,
            f"size in {last}": self._size(last, stages) - against._size(last, stages),
        }
        rows = [
            {**describe(gap), "p_positive": pd.Series(np.sign(gap)).dropna().eq(1).mean()}
            for gap in gaps.values()
        ]
        notes = _undefined(growth, "growth rate") + [
            f"In {gone:,} of {len(growth):,} pairs, a trajectory has none left in year {last} and "
            "counts as growth 0, which sways the mean difference. Read the median or the risks."
        ] * (gone > 0)
        return results(pd.DataFrame(rows, index=list(gaps)), notes)

    def _require_paired(self, other: Any) -> None:
        if not isinstance(other, Projection):
            raise ModelError(f"Compare with another projection, not {type(other).__name__}.")
        both = zip(Design._fields, self._design, other._design, strict=True)
        unlike = [name for name, ours, theirs in both if ours != theirs]
        unlike += [
            f"number of draws of {name!r}"
            for name, count in self._draws.items()
            if other._draws.get(name, count) != count
        ]
        if unlike:
            raise ModelError(
                f"These projections are not paired. Project both with the same {listing(unlike)}."
            )

    def _heading(self) -> str:
        design = self._design
        sources = [name for name in Design._fields[-3:] if getattr(design, name)]
        return (
            f"Projection of {design.trajectories:,} trajectories, seed {design.seed}; "
            f"switched on: {', '.join(sources) or 'nothing'}"
        )

    def __repr__(self) -> str:
        return f"{self._heading()}\n{self.bands()!r}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.bands()._repr_html_()}"


def _undefined(values: Array, what: str) -> list[str]:
    count = int(np.isnan(values).sum())
    return [
        f"{count:,} of {len(values):,} trajectories rise from a count of 0, so have no {what} and "
        "are left out of it. Start the window later, or count more stages."
    ] * (count > 0)
