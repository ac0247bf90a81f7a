"""The likelihood that known fates and nests share: survival over watched intervals."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns, lifetimes
from bayeshet.data.clock import Clock
from bayeshet.data.columns import Array
from bayeshet.data.fates import Fates
from bayeshet.effects.nodes import normal_nodes
from bayeshet.errors import ModelError, whole_number
from bayeshet.families import prediction, timed
from bayeshet.families.logistic import Logistic
from bayeshet.families.prediction import Linear
from bayeshet.inference.quantity import Quantity, expit
from bayeshet.kernels import binomial


def _by_unit(unit: Array, values: Array, size: int) -> Array:
    return np.array([np.bincount(unit, row, size) for row in values])


class FateLikelihood(Logistic):
    kind = "known fate"
    fates: Fates
    clock: Clock
    lengths: Array
    # Whether a span follows a nest begun on its first day, rather than the first animals marked.
    begins_with_span = False
    # The column with each record's age when it was first watched.
    age_column: str | None = None

    def fingerprint(self) -> list[Array]:
        return [self.fates.survived, self.fates.fatal, self.fates.counts]

    def observed(self) -> pd.DataFrame:
        record = np.repeat(np.arange(len(self.fates.counts)), self.fates.counts.astype(int))
        return pd.DataFrame(
            {"response": "died", "record": record, "value": 1.0 * self.fates.died[record]}
        )

    def newton_from(self, theta: Array, root: Array) -> Any:
        found, predictor = self.exposures[0], self.predictors[0]
        runs = found.run_of_row >= 0
        if (
            self.mixing.on
            or predictor.crossed
            or runs.sum() > len(found.run_counts)
            or (found.fatal[runs] != 1).any()
        ):
            return None
        design, trials = (predictor.rows.dense() @ root).T.copy(), found.steps
        start, unit = np.linalg.solve(root, theta), predictor.unit_of_row.astype(np.intp)
        # At the start, the score and curvature are sums over units, so one step is nearly free.
        rate, size = expit(start @ design), len(self.units.counts)
        scores = _by_unit(unit, design * (found.survived - trials * rate), size)
        bends = None
        if size * len(start) ** 2 <= 2 * design.size:
            spread = design * trials * rate * (1 - rate)
            bends = np.array([_by_unit(unit, spread * column, size) for column in design])
        ridge = 0.01 * np.eye(len(start))

        def solve(counts: Array) -> tuple[Array, float, Array, bool]:
            weights, point = counts[unit], start
            if bends is not None:
                point = start + np.linalg.solve(bends @ counts + ridge, scores @ counts)
            return binomial.newton(design, found.survived * weights, trials * weights, point)

        return solve

    @functools.cached_property
    def _potential(self) -> tuple[Array, Array, Any, list[Array]]:
        """The intervals in which a record could have been watched had it lived, with a design."""
        fates, predictor = self.fates, self.predictors[0]
        names, step = predictor.design.formula.columns, np.arange(len(self.lengths))
        later = fates.died[:, None] & (step > fates.last[:, None]) & fates.at_risk.any(axis=0)
        later &= step - fates.first[:, None] <= (fates.last - fates.first).max()
        if any(self.clock.stem(name) for name in names):
            raise ModelError(
                "Simulating needs covariates after death, which time-varying ones lack."
            )
        record, step = np.nonzero(fates.at_risk | later)
        frame = self.clock.frame(names, record, step)
        return (
            record,
            step,
            predictor.design.on(frame),
            [e.lookup(frame) for e in predictor.crossed],
        )

    def lives(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Per simulated animal: the intervals watched, that of its death (or -1), its record."""
        record, step, rows, levels = self._potential
        fates, predictor = self.fates, self.predictors[0]
        eta = np.full(fates.survived.shape, np.inf)
        eta[record, step] = (rows.values * theta[predictor.where][rows.columns]).sum(axis=1)
        for effect, codes in zip(predictor.crossed, levels, strict=True):
            eta[record, step] += theta[effect.where][codes]
        animal, (unit, pooled) = self.observed()["record"].to_numpy(), self.units.of_animal()
        effects = self.mixing.simulate(theta[self.parameters.mixing_at], len(pooled), rng)[unit]
        ends = (fates.last + 1.0)[animal]
        times = lifetimes.Lifetimes(
            fates.first[animal], ends, np.where(fates.died[animal], ends, np.inf)
        )
        steps = np.arange(len(self.lengths))
        watched = np.isfinite(eta[animal]) & (
            steps < lifetimes.censoring_times(times, rng)[:, None]
        )
        dies = watched & (rng.random(watched.shape) >= expit(eta[animal] + effects) ** self.lengths)
        return watched, np.where(dies.any(axis=1), dies.argmax(axis=1), -1), animal

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (self.lives(theta, rng)[1] >= 0)

    def literal(self, pymc: Any, form: Any) -> None:
        import pytensor.tensor as pt

        found, pooled = self.exposures[0], self.units.of_animal()[1]
        copies = pd.DataFrame({"unit": pooled}).reset_index(names="individual")
        rows = pd.DataFrame({"unit": self.predictors[0].unit_of_row}).reset_index(names="row")
        individual, row = copies.merge(rows)[["individual", "row"]].to_numpy().T
        log_survival = -pt.softplus(-form.etas[0][row] - form.effects[individual, 0])
        pymc.Potential("survived", found.survived[row] * log_survival)
        fatal = found.run_of_row[row] >= 0
        if fatal.any():
            run, first = columns.combine([individual[fatal], found.run_of_row[row][fatal]])
            whole = pt.inc_subtensor(
                pt.zeros(len(first))[run], (found.fatal[row] * log_survival)[fatal]
            )
            pymc.Potential(
                "died", found.run_counts[found.run_of_row[row][fatal][first]] * pt.log1mexp(whole)
            )

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        prediction.refuse_options(options, ("times", "start"))
        new, names = timed.rows_for(self, self.clock, new), timed.names_for(self, 0, effects)
        if options.get("times") is not None:
            return self._span(
                new, effects, prediction.as_times(options["times"]), options.get("start", 1)
            )
        if "start" in options:
            raise ModelError("start= begins a span; give its length too, as times=.")
        watched = np.flatnonzero(self.fates.at_risk.any(axis=0))
        given = {"time", "cohort", "age", "Age"} & set(new.columns)
        occasions = watched if given else self.usual_occasions()
        rows = self.clock.complete(new, names, occasions, age=self._ages(new))[0]
        linear = Linear(self, 0, self.clock.as_fitted(rows), effects)
        rate = functools.partial(linear.average, response=expit)
        return prediction.quantity(self, rows, effects, rate, "logit", "Survival per unit of time")

    def usual_occasions(self) -> Array:
        """Those watched; where age matters, until the first marked pass the oldest age seen."""
        clock, fates = self.clock, self.fates
        watched = np.flatnonzero(fates.at_risk.any(axis=0))
        if not {"age", "Age"} & set(self.predictors[0].design.formula.columns) & set(clock.words):
            return watched
        oldest = (clock.elapsed[fates.last] - clock.elapsed[fates.first] + clock.initial_age).max()
        return watched[clock.elapsed[watched] - clock.elapsed[watched[0]] <= oldest + 1e-9]

    def _ages(self, new: pd.DataFrame) -> Any:
        return columns.numbers(new[self.age_column]) if self.age_column in new.columns else 0.0

    def _span(self, new: pd.DataFrame, effects: str, times: Array, start: Any) -> Quantity:
        """Survival through the given numbers of intervals, from occasion `start`."""
        first, timed_words = whole_number("start", start, 1) - 1, {"time", "Time", "age", "Age"}
        names = self.predictors[0].design.formula.columns
        constant = not any(self.clock.varies(name) for name in names) and np.ptp(self.lengths) == 0
        if (times != times.round()).any() or (
            first + times.max() > len(self.lengths) and not constant
        ):
            raise ModelError(
                f"times counts whole intervals from start; the study has {len(self.lengths)}."
            )
        if fixed := timed_words & set(new.columns) & set(self.clock.words):
            raise ModelError(
                f"A span runs over time, so leave {min(fixed)!r} out of its rows; use start=."
            )
        given = new
        if self.begins_with_span and not {"cohort", "Cohort"} & set(new) and not constant:
            given = new.assign(cohort=first + 1)
        marked = self.clock.marked(given)
        if (marked > first).any() and not constant:
            raise ModelError("The span starts before the animals were marked. Raise start=.")

        def passes(effect: Any) -> bool:
            return any(self.clock.varies(n) and n.casefold() != "cohort" for n in effect.names)

        # Those alive at the start have been selected since marking. So follow them from then, and
        # divide by their survival to the start, which is kept as a last span.
        selected = bool(
            (self.mixing.on or not all(map(passes, self.predictors[0].crossed)))
            and effects != "zero"
            and not self.begins_with_span
            and (marked < first).any()
        )
        origin = np.minimum(marked, first) if selected else np.full(len(new), first)
        ends = first + np.append(times, [0] * selected)
        if constant:
            rows, source = given, np.arange(len(new))
            steps = (ends - origin[:, None]) * self.lengths[0]
        else:
            occasions = np.arange(origin.min(), first + max(int(times.max()), 1))
            varying = [name for name in names if self.clock.varies(name)]
            rows, source = self.clock.complete(
                given, [*varying, "Time"], occasions, age=self._ages(new)
            )
            rows = self.clock.as_fitted(rows)
            step = np.concatenate([occasions[occasions >= since] for since in origin])[:, None]
            steps = self.lengths[step] * (step < ends)
        linear = Linear(self, 0, rows, effects)
        passing = [e for e in linear.averaged if effects != "zero" and passes(e)]
        lasting = [e for e in linear.averaged if all(e is not other for other in passing)]
        keys = [
            source,
            *(columns.grouping(rows, e.names)[0] for e in passing),
            *(c for _, c in linear.known),
        ]
        distinct, kept = columns.combine(
            [*keys, np.unique(linear.design, axis=0, return_inverse=True)[1]]
        )
        linear = Linear(self, 0, rows.iloc[kept], effects)
        exposure = np.column_stack([np.bincount(distinct, column) for column in steps.T])
        edges = np.searchsorted(source[kept], np.arange(len(new)))

        plain = not (self.mixing.on or linear.averaged)

        def unconditional(theta: Array) -> Array:
            if plain:
                # Nothing to average over; a bootstrap comes this way thousands of times.
                hazards = np.log(1 + np.exp(np.minimum(-linear.eta(theta), 700.0))).T
                totals = np.add.reduceat(hazards[:, None] * exposure[..., None], edges)
                return np.exp(-totals).reshape(-1, len(theta)).T
            # A litter keeps its effect through the span, while each occasion draws its own.
            sd = np.sqrt(
                sum((np.exp(2 * theta[:, e.sd_at]) for e in passing), np.zeros(len(theta)))
            )
            nodes, weights = normal_nodes(float(sd.max()))

            def product(eta: Array) -> Array:
                logs = [np.log(expit(eta + z * sd[:, None]))[..., None] * exposure for z in nodes]
                if passing:
                    logs = [np.log(sum(w * np.exp(v) for w, v in zip(weights, logs, strict=True)))]
                return np.exp(np.add.reduceat(logs[0], edges, axis=1)).reshape(len(theta), -1)

            return linear.average(theta, product, lasting, 1.5)

        def surviving(theta: Array) -> Array:
            if not selected:
                return unconditional(theta)
            spans = unconditional(theta).reshape(len(theta), len(new), len(ends), -1)
            return spans[:, :, :-1] / spans[:, :, -1:]

        labels = prediction.expand(new, "time", times.astype(int))
        what = f"Survival from occasion {first + 1}"
        if (
            not constant
            and {"age", "Age"} & set(names) & set(self.clock.words)
            and not {"cohort", "Cohort"} & set(new)
        ):
            what += (
                f" of a nest aged {self.age_column if self.age_column in new else 0} then"
                if self.begins_with_span
                else " of the first animals marked"
            )
        what += ", among those alive then" * selected
        return prediction.quantity(self, labels, effects, surviving, "logit", what)
