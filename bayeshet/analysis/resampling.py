"""Drawing a bootstrap resample: blocks within groups, as weights or as a rebuilt table."""

from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.errors import DataError, ModelError, listing


def _own_block(models: list[Any]) -> list[str]:
    """The coarsest of the candidates' finest groupings, which keeps all their units whole."""
    found = []
    for model in models:
        engine = model._engine
        if engine.units.labels:
            found.append((len(engine.units.labels), model._unit_columns()))
        elif engine.no_pointwise:  # A Cox model sums nothing out.
            sizes = [(len(e.levels), e.names) for _, e in engine.parameters.crossed]
            found += sorted(sizes)[-1:]
    return list(min(found)[1]) if found else []


def _names(given: Any) -> list[str]:
    return [] if given is None else [given] if isinstance(given, str) else list(given)


class Resampler:
    """With no block, the animals of a counted record are drawn one by one."""

    def __init__(self, models: list[Any], block: Any, group: Any, repeats: float) -> None:
        table, engine = models[0]._records, models[0]._engine
        guessed = isinstance(group, str) and group == "auto"
        group = ("group" if "group" in table.columns else None) if guessed else group
        self.repeats, self.block_names, within = repeats, _names(block), _names(group)
        self.animals = engine.units.record_counts
        own, self.warnings = _own_block(models), []
        self.block_names = self.block_names or own
        groups = columns.grouping(table, within)[0] if within else np.zeros(len(table), np.int32)
        if self.block_names:
            ids = columns.grouping(table, self.block_names)[0]
            if guessed and not columns.nested(ids, groups):
                if self.block_names == own:
                    # The model takes each id for one unit, whichever groups it spans.
                    groups, within = 0 * groups, []
                else:
                    self.warnings.append(
                        f"Some levels of {':'.join(self.block_names)} occur in several groups, "
                        "and were split there, which would hide their linked fates. If they are "
                        'whole blocks, pass group=None; if the ids merely repeat, group="group".'
                    )
            self.block, first = columns.combine([groups, ids])
            self.sizes, self.copies = np.ones(len(first)), np.ones(len(table))
        else:
            self.block = first = np.arange(len(table))
            self.sizes, self.copies = self.animals, self.animals
        self.members = [np.flatnonzero(groups[first] == g) for g in range(groups.max() + 1)]
        if max(self.sizes[members].sum() for members in self.members) < 2:
            raise DataError("No group has two blocks to choose between. Check block= and group=.")
        # With the blocks sorted by group: for each, the range of positions that its group holds.
        counts = np.array([len(members) for members in self.members])
        ends = counts.cumsum().repeat(counts)
        self._ranges = np.concatenate(self.members), ends - counts.repeat(counts), ends
        if crossing := {name for model in models for name in self._crossing(model)}:
            self.warnings.append(
                f"The effects of {listing(sorted(crossing))} cross the blocks, so resampling omits "
                "their variance. For whatever varies with them, sd and c-hat are too small."
            )
        what = (
            f"blocks ({':'.join(self.block_names)})" if self.block_names else "individual records"
        )
        self.description = (
            f"{self.sizes.sum():.0f} {what} resampled"
            + f" within {':'.join(within)}" * bool(within)
        )

    def _crossing(self, model: Any) -> list[str]:
        table = model._records
        return [
            effect.name
            for _, effect in model._engine.parameters.crossed
            if not set(effect.names) <= set(table.columns)
            or not columns.nested(
                columns.combine([columns.factorize(table[n])[0] for n in effect.names])[0],
                self.block,
            )
        ]

    def draw(self, rng: np.random.Generator) -> Array:
        """How often each block is drawn."""
        if (self.sizes == 1).all():
            order, low, high = self._ranges
            return np.bincount(order[rng.integers(low, high)], minlength=len(order)) * 1.0
        drawn = np.zeros(len(self.sizes))
        for members in self.members:
            sizes = self.sizes[members]
            drawn[members] = rng.multinomial(int(sizes.sum()), sizes / sizes.sum())
        return drawn

    def weights(self, drawn: Array) -> Array:
        """What each record's count is multiplied by."""
        return drawn[self.block] / self.copies * self.repeats

    def can_reweight(self, engine: Any) -> bool:
        """Weights are exact when each unit lies in one block and nothing links the units."""
        whole = not engine.units.labels or columns.nested(engine.units.of_record, self.block)
        # AICc needs the resample's n, so what each record adds to n must be known.
        sized = engine.record_sizes is not None or engine.sample_size == self.animals.sum()
        return engine.takes_weights and whole and sized and not len(engine.layout.groups)

    def renamed_columns(self, model: Any) -> list[str]:
        """The id columns that must differ between two copies of a block, to be two blocks."""
        table, predictors = model._records, model._engine.predictors
        groupings = {g for p in predictors for g in p.design.formula.groupings}
        groupings.add(model._unit_columns())
        nested = [
            names
            for names in sorted(groupings - {()})
            if set(names) <= set(table.columns)
            and table[list(names)].notna().all(axis=None)
            and (
                set(self.block_names or [""]) <= set(names)
                or columns.nested(columns.grouping(table, names)[0], self.block)
            )
        ]
        taken = {name for p in predictors for name in p.design.formula.covariates}
        taken |= {name for names in groupings - set(nested) for name in names}
        chosen = [
            next((name for name in reversed(names) if name not in taken), None) for names in nested
        ]
        if None in chosen:
            raise ModelError(
                f"Copies of {':'.join(nested[chosen.index(None)])} cannot be told apart, since its "
                "columns have other uses in the model. Give that grouping an id column of its own."
            )
        return sorted({name for name in chosen if name})

    def table(self, model: Any, drawn: Array, renamed: list[str]) -> pd.DataFrame:
        times = (drawn[self.block] * self.repeats).astype(int)
        record = np.repeat(np.arange(len(times)), times)
        table = model._records.iloc[record].reset_index(drop=True)
        copy = pd.Series(record).groupby(record).cumcount().astype(str)
        if (self.copies != 1).any():
            table["freq"] = np.sign(columns.numbers(table["freq"]))
        return table.assign(**{name: table[name].astype(str) + "#" + copy for name in renamed})
