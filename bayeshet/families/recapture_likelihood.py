"""The Cormack-Jolly-Seber likelihood as a `Regression`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayeshet.data.clock import Clock
from bayeshet.data.columns import Array
from bayeshet.data.histories import NOT_SAMPLED
from bayeshet.effects.nodes import Nodes, pick
from bayeshet.families import prediction, timed
from bayeshet.families.regression import Evaluation, Regression
from bayeshet.inference.quantity import Quantity, expit
from bayeshet.kernels import recapture

RATES = ("phi", "p")
_NOTHING, _ONE_CELL, _ONE_WEIGHT = np.zeros((0, 0)), np.zeros((2, 1)), np.ones(1)


class Pooled(NamedTuple):
    """Distinct histories, in the order of the arguments of `kernels.recapture.histories`."""

    rows: Array
    fixed: Array
    intervals: Array
    starts: Array
    seen: Array
    spans: Array

    @property
    def unit_rows(self) -> Array:
        """`rows` as [unit, rate, interval]."""
        return np.repeat(self.rows, np.diff(self.starts), axis=0)


class RecaptureLikelihood(Regression):
    kind = "capture-recapture"
    saturation = 6.0
    pooled: Pooled
    clock: Clock
    # The value at which a rate is fixed on each interval [rate, interval], or NaN.
    fixed_at: Array

    def _cells(self, nodes: Nodes) -> tuple[Array, Array]:
        """Effects [rate, cell] and weights [cell]."""
        if not self.mixing.on:
            return _ONE_CELL, _ONE_WEIGHT
        block = nodes.blocks[0]
        effects = np.zeros((2, len(block.weights)))
        for rate in self.mixing.on:
            effects[rate] = (
                nodes.values[rate]
                if block.cells is None and len(nodes.values[rate]) == len(block.weights)
                else nodes.values[rate][nodes.node_of_cell(rate)]
            )
        return effects, block.weights

    def evaluate(self, etas: list[Array], theta: Array, backward: bool) -> Evaluation:
        if not self.mixing.on:
            found = recapture.histories(
                *etas, _ONE_CELL, _ONE_WEIGHT, self.units.counts, *self.pooled, _NOTHING
            )
            return Evaluation(found[0], found[1:3], None, None)
        nodes = self.nodes(theta, joint=True)
        pointwise, d_phi, d_p, d_cells, mass = recapture.histories(
            *etas, *self._cells(nodes), self.units.counts, *self.pooled, _NOTHING
        )
        if not self.mixing.classes:
            d_cells = [
                np.bincount(nodes.node_of_cell(r), d_cells[r], len(nodes.values[r])) for r in (0, 1)
            ]
        return Evaluation(
            pointwise, [d_phi, d_p], None, self.mixing.gradient(nodes, d_cells, [mass])
        )

    def posterior(self, theta: Array, rng: Any = None) -> tuple[Array, Array]:
        """Effects [rate, cell], and each unit's probability of each cell."""
        effects, weights = self._cells(self.nodes(theta, joint=True, rng=rng))
        shares = np.empty((len(self.units.counts), len(weights)))
        recapture.histories(
            *self.etas(theta), effects, weights, self.units.counts, *self.pooled, shares
        )
        return effects, shares

    def class_probabilities(self, theta: Array) -> Array:
        return self.posterior(theta)[1]

    def draw_effects(self, theta: Array, rng: np.random.Generator) -> Array:
        effects, shares = self.posterior(theta, rng)
        return effects.T[pick(shares, rng)]

    def conditional(self, theta: Array, effects: Array) -> Array:
        """Given the individual effects; the unknown time of death stays summed out."""
        if not self.mixing.on:
            return self.pointwise(theta)
        rows, etas = self.pooled.unit_rows, self.etas(theta)
        for rate in (0, 1):
            free = rows[:, rate] >= 0
            etas[rate] = etas[rate][rows[:, rate][free]] + effects[np.nonzero(free)[0], rate]
            rows[:, rate][free] = np.arange(free.sum())
        apart = self.pooled._replace(rows=rows, starts=np.arange(len(rows) + 1))
        return recapture.histories(
            *etas, _ONE_CELL, _ONE_WEIGHT, self.units.counts, *apart, _NOTHING
        )[0]

    def histories(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Simulated histories [animal, occasion] from the same markings, and who was released."""
        pooled, unit = self.pooled, self.units.of_animal()[1]
        profile = np.searchsorted(pooled.starts, unit, "right") - 1
        effects = self.mixing.simulate(theta[self.parameters.mixing_at], len(unit), rng)
        etas, first = [np.append(eta, 0.0) for eta in self.etas(theta)], pooled.spans[unit, 0]
        captures = (pooled.seen == 1).sum(axis=1)[unit].sum()
        losses = (1 - pooled.spans[unit, 2]).sum() / captures
        seen = np.where(pooled.seen[unit] == NOT_SAMPLED, NOT_SAMPLED, 0).astype(np.uint8)
        alive, released = np.zeros(len(unit), bool), np.ones(len(unit), bool)
        for t in range(seen.shape[1]):
            caught = first == t
            if t:
                rows = pooled.rows[profile, :, t - 1].T
                phi, p = (
                    np.where(
                        rows[r] < 0,
                        pooled.fixed[np.maximum(-rows[r] - 1, 0)],
                        expit(etas[r][np.maximum(rows[r], 0)] + effects[:, r]),
                    )
                    for r in (0, 1)
                )
                alive &= rng.random(len(unit)) < phi ** pooled.intervals[t - 1]
                caught |= alive & (rng.random(len(unit)) < p)
            seen[caught, t] = 1
            released &= ~(caught & (rng.random(len(unit)) < losses))
            alive = (alive | caught) & released
        return seen, released

    def replicate(self, theta: Array, rng: np.random.Generator) -> Array:
        return (self.histories(theta, rng)[0] == 1).sum(axis=1) - 1.0

    def observed(self) -> pd.DataFrame:
        units = self.units
        record = np.repeat(np.arange(len(units.of_record)), units.record_counts.astype(int))
        recaptures = (self.pooled.seen == 1).sum(axis=1)[units.of_record[record]] - 1.0
        return pd.DataFrame({"response": "recaptures", "record": record, "value": recaptures})

    def fingerprint(self) -> list[Array]:
        unit = self.units.of_record
        return [self.pooled.seen[unit], self.pooled.spans[unit], self.units.record_counts]

    def literal(self, pymc: Any, form: Any) -> None:
        import pytensor.tensor as pt

        pooled, unit = self.pooled, self.units.of_animal()[1]
        rows, (first, last, released) = pooled.unit_rows[unit], pooled.spans[unit].T[..., None]

        def logs(rate: int) -> tuple[Any, Any]:
            row = rows[:, rate]
            eta = (
                pt.concatenate([form.etas[rate], pt.zeros(1)])[np.maximum(row, 0)]
                + form.effects[:, rate][:, None]
            )
            value = pooled.fixed[np.maximum(-row - 1, 0)]
            yes, no = (np.log(np.maximum(v, 1e-200)) for v in (value, 1 - value))
            return pt.where(row < 0, yes, -pt.softplus(-eta)), pt.where(
                row < 0, no, -pt.softplus(eta)
            )

        survive, (detect, miss) = logs(0)[0] * pooled.intervals, logs(1)
        step = np.arange(len(pooled.intervals))
        path = pt.cumsum(
            (survive + pt.where(pooled.seen[unit, 1:] == 1, detect, miss)) * (step >= first), 1
        )
        path = pt.concatenate([pt.zeros((len(unit), 1)), path], axis=1)
        death = pt.concatenate(
            [pt.log1mexp(pt.minimum(survive, -1e-200)), pt.zeros((len(unit), 1))], axis=1
        )
        # Sum over the last occasion alive, which stands in for BUGS's latent states.
        final = np.arange(len(step) + 1)
        possible = np.where(released, final >= last, final == last)
        pymc.Potential(
            "histories", pt.logsumexp(pt.where(possible, path + death * released, -1e300), axis=1)
        )

    def prediction(self, new: pd.DataFrame | None, effects: str, **options: Any) -> Quantity:
        chosen = prediction.chosen_rates(options, list(RATES))
        new, versions = (
            timed.rows_for(self, self.clock, new, chosen),
            self.classes if effects == "classes" else 1,
        )
        parts, frames, sources = [], [], []
        for rate in chosen:
            fixed, names = self.fixed_at[rate], timed.names_for(self, rate, effects)
            if not np.array_equal(fixed, np.full_like(fixed, fixed[0]), equal_nan=True):
                names = [*names, "time"]
            rows, source = self.clock.complete(new, names, np.arange(len(fixed)) + rate, rate)
            timed_ = "time" in rows and "time" in self.clock.words
            value = (
                fixed[rows["time"].to_numpy(int) - 1 - rate]
                if timed_
                else np.full(len(rows), fixed[0])
            )
            free = np.isnan(value)
            linear = (
                prediction.Linear(self, rate, rows[free], effects, strict=False)
                if free.any()
                else None
            )
            parts.append((value, free, linear))
            frames.append(prediction.expand(rows, "rate", [RATES[rate]]))
            sources.append(source)
        order = np.argsort(np.concatenate(sources), kind="stable")

        def rates(theta: Array) -> Array:
            found = []
            for value, free, linear in parts:
                found.append(np.tile(value[:, None], (len(theta), 1, versions)))
                if linear is not None:
                    found[-1][:, free] = linear.average(theta, expit)
            return np.concatenate(found, axis=1)[:, order]

        what = "Survival per unit of time from each occasion (phi), and detection on it (p)"
        return prediction.quantity(
            self, pd.concat(frames).iloc[order], effects, rates, "logit", what
        )
