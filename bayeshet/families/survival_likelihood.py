"""The likelihood of parametric lifetimes as a `Regression`."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import lifetimes
from bayeshet.data.columns import Array
from bayeshet.data.design import Design
from bayeshet.data.lifetimes import Lifetimes
from bayeshet.effects.nodes import ZERO
from bayeshet.effects.priors import Normal
from bayeshet.families import explicit, prediction
from bayeshet.families.grouped import Grouped
from bayeshet.families.parameters import Extra
from bayeshet.families.prediction import Linear
from bayeshet.families.predictor import Predictor
from bayeshet.families.regression import Evaluation, Regression, Table
from bayeshet.inference.quantity import Quantity
from bayeshet.kernels import mixture, survival


class SurvivalLikelihood(Regression):
    kind = "survival time"

    def __init__(
        self, times: Lifetimes, table: pd.DataFrame, design: Design, grouped: Grouped, priors: Any,
        baseline: str, log_times: bool,
    ) -> None:  # fmt: skip
        self.times, self.log_normal, self.log_times = times, baseline == "lognormal", log_times
        self._late = bool((times.entry > 0).any())
        deaths, unit = times.died.sum(), grouped.units.of_record
        middle = np.where(times.died, (times.lower + times.upper) / 2, times.lower)
        guess = math.log(deaths / (middle - times.entry).sum()) * (-1 if log_times else 1)
        predictor = Predictor(
            "log_time" if log_times else "log_hazard", design, design.rows, np.ones(len(table)),
            table, grouped.crossed, unit, location=guess, start=guess,
            curvature=deaths / len(table),
        )  # fmt: skip
        if baseline == "weibull" and not log_times:
            # This intercept is about the shape times the exponential's.
            predictor.leeway = 5 * abs(guess)
        name = "scale" if log_times else "shape"
        extras = [] if baseline == "exponential" else [Extra(name, name, Normal(0, sd=1), 1.0)]
        super().__init__([predictor], extras, grouped.mixing, priors, grouped.units)
        self.sample_size = self.individuals = float(len(table))
        most = np.bincount(unit, None if self.log_normal else times.died).max()
        # The constant allows for the double exponential, which is rougher than a normal.
        self._information = np.array([most + 2.0])
        if self._late and self._related:
            self.notes.append(
                "Late entry is conditioned on given the pedigree effects, as in a Cox model, so "
                "selection on them before entry is ignored."
            )
        sign = "positive means a longer life" if log_times else "positive means dying sooner"
        self.notes.append(
            f"Coefficients are log {'times' if log_times else 'hazards'} ({sign}); "
            f"the baseline is {baseline}."
        )

    def shape(self, extras: Array) -> Any:
        """The Weibull shape, or 1 / scale; extras may have leading axes."""
        if not extras.shape[-1]:
            return np.ones(extras.shape[:-1])
        return np.exp(-extras[..., 0] if self.log_times else extras[..., 0])

    def information(self, extras: Array) -> Array:
        return self._information * (self.shape(extras) ** 2 if self.log_times else 1.0)

    def _table(
        self, lower: Array, upper: Array, rate: int, eta: Array, extras: Array, nodes: Array
    ) -> Table:
        logs, scores, d_shape = survival.log_table(
            eta, nodes, float(self.shape(extras)), lower, upper, self.units.of_record,
            len(self.units.counts), self.log_normal, self.log_times,
        )  # fmt: skip
        flipped = self.log_times and len(extras)
        values, log_scale = mixture.rescale(logs)
        return Table(values, log_scale, scores, (-d_shape if flipped else d_shape,))

    def table(self, rate: int, eta: Array, extras: Array, nodes: Array) -> Table:
        return self._table(self.times.lower, self.times.upper, rate, eta, extras, nodes)

    def _entry_table(self, rate: int, eta: Array, extras: Array, nodes: Array) -> Table:
        return self._table(self.times.entry, np.full(len(eta), np.inf), rate, eta, extras, nodes)

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        nodes = self.nodes(theta)
        whole = self.sum_out(etas, theta, nodes, self.table, backward)
        if not self._late:
            return whole
        entry = self.sum_out(etas, theta, nodes, self._entry_table, backward)
        pointwise = whole.pointwise - entry.pointwise
        if not backward:
            return whole._replace(pointwise=pointwise)
        d_etas = [whole.d_etas[0] - entry.d_etas[0]]
        return Evaluation(
            pointwise, d_etas, whole.d_extras - entry.d_extras, whole.d_mixing - entry.d_mixing
        )

    def conditional(self, theta: Array, effects: Array) -> Array:
        eta, extras = self.shifted(theta, effects)[0], theta[self.parameters.extras_at]
        entry = self._entry_table(0, eta, extras, ZERO).log_scale if self._late else 0.0
        return self.table(0, eta, extras, ZERO).log_scale - entry

    def _row_terms(self, eta: Array, extras: Array) -> tuple[float, Array]:
        whole, entry = (table(0, eta, extras, ZERO) for table in (self.table, self._entry_table))
        return (whole.log_scale - entry.log_scale).sum(), (whole.scores - entry.scores)[:, 0]

    def sparse_form(self) -> Any:
        if not self._related:
            return None
        rows = explicit.independent_rows(self._row_terms, 1e-3)
        return explicit.form(self, rows, False, explicit.PEDIGREE_CAVEAT)

    def new_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        """Groups that entered late had survived so far, so the frail are scarce among them."""
        if not (self._late and self.mixing.on):
            return super().new_effects(theta, rng)
        nodes, extras = self.nodes(theta, rng=rng), theta[self.parameters.extras_at]
        return nodes.draw(
            [self._entry_table(0, self.etas(theta)[0], extras, nodes.values[0]).values], rng
        )

    def _log_survival(self, z: Array) -> Array:
        from scipy.special import log_ndtr

        return log_ndtr(-z) if self.log_normal else -np.exp(z)

    def _z(self, eta: Array, shape: Any, times: Array) -> Array:
        with np.errstate(divide="ignore"):
            return shape * np.log(times) + (-shape if self.log_times else 1.0) * eta

    def deaths(self, theta: Array, effects: Array, rng: np.random.Generator) -> Array:
        """Times of death, given survival to entry."""
        from scipy.special import ndtri_exp

        eta, shape = self.shifted(theta, effects)[0], self.shape(theta[self.parameters.extras_at])
        with np.errstate(all="ignore"):
            level = self._log_survival(self._z(eta, shape, self.times.entry))
            level = level - rng.exponential(size=len(eta))
            z = -ndtri_exp(level) if self.log_normal else np.log(-level)
            return np.exp((z - self._z(eta, shape, np.ones(1))) / shape)

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        deaths = self.deaths(theta, self.new_effects(theta, rng), rng)
        return (deaths <= lifetimes.censoring_times(self.times, rng)).astype(float)

    def observed(self) -> pd.DataFrame:
        died = self.times.died.astype(float)
        return pd.DataFrame({"response": "died", "record": np.arange(len(died)), "value": died})

    def fingerprint(self) -> list[Array]:
        return [self.times.entry, self.times.lower, self.times.upper]

    def literal(self, pymc: Any, form: Any) -> None:
        import pytensor.tensor as pt

        times, unit = self.times, self.units.of_record
        shape = 1.0 if not form.extras else 1 / form.extras[0] if self.log_times else form.extras[0]

        def lifetime(eta: Any) -> Any:
            location = eta if self.log_times else -eta / shape
            if self.log_normal:
                return pymc.LogNormal.dist(location, 1 / shape)
            return pymc.Weibull.dist(shape, pt.exp(location))

        def alive(eta: Any, at: Array) -> Any:
            z = shape * np.log(np.where(at > 0, at, 1.0)) + (-shape if self.log_times else 1) * eta
            return (pymc.logcdf(pymc.Normal.dist(), -z) if self.log_normal else -pt.exp(z)) * (
                at > 0
            )

        eta, exact = form.etas[0] + form.effects[unit, 0], times.lower == times.upper
        between = times.died & ~exact
        pymc.Potential(
            "deaths", pymc.logp(lifetime(eta[exact]), np.maximum(times.lower[exact], 1e-300))
        )
        pymc.Potential("censored", alive(eta[~times.died], times.lower[~times.died]))
        before, after = (alive(eta[between], at[between]) for at in (times.lower, times.upper))
        pymc.Potential("between_visits", before + pt.log1mexp(after - before))
        if self._late:
            rows = alive(form.etas[0][:, None] + form.nodes, times.entry[:, None])
            groups = pt.inc_subtensor(pt.zeros((len(self.units.counts), rows.shape[1]))[unit], rows)
            pymc.Potential("late_entry", -pt.logsumexp(groups + pt.log(form.weights), axis=1))

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        prediction.refuse_options(options, ("times",))
        new = prediction.new_rows(self, new)
        if options.get("times") is None:
            mean = functools.partial(self._mean_time, prediction.Linear(self, 0, new, effects))
            labels = prediction.expand(new, "quantity", ["mean time to death"])
            found = prediction.quantity(self, labels, effects, mean, "log", "Mean time to death")
            found.notes.append(
                f"It extrapolates the baseline past the last record, at {self.times.lower.max():g}."
            )
            return found
        labels = prediction.expand(new, "time", prediction.as_times(options["times"]))
        times = labels["time"].to_numpy()
        linear = prediction.Linear(
            self, 0, new.iloc[np.arange(len(labels)) // (len(labels) // len(new))], effects
        )

        def surviving(theta: Array) -> Array:
            shape = self.shape(theta[:, self.parameters.extras_at])[:, None]
            steepness = 1.5 * (float(shape.max()) if self.log_times else 1.0)
            return linear.average(
                theta,
                lambda eta: np.exp(self._log_survival(self._z(eta, shape, times))),
                None,
                steepness,
            )

        return prediction.quantity(
            self, labels, effects, surviving, "logit", "Survival from time 0"
        )

    def _mean_time(self, linear: Linear, theta: Array) -> Array:
        from scipy.special import gammaln

        shape = self.shape(theta[:, self.parameters.extras_at])[:, None]
        eta, (centres, shares, _) = linear.eta(theta), linear.spread(theta)
        slope = 1.0 if self.log_times else -1 / shape
        base = 0.5 / shape**2 if self.log_normal else gammaln(1 + 1 / shape)
        base = base + 0.5 * slope**2 * linear.variance(theta)
        return linear.combine(
            [np.exp(base + slope * (eta + c[:, None])) for c in centres.T], shares
        )
