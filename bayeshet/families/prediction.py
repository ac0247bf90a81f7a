"""Predictions from a linear predictor, averaged over random effects or at chosen ones."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.data import columns
from bayeshet.data.columns import Array
from bayeshet.effects.nodes import normal_nodes
from bayeshet.errors import DataError, ModelError, choose, listing
from bayeshet.families.regression import Regression
from bayeshet.inference.quantity import Quantity

_MEANING = {
    "average": "averaged over the random effects",
    "zero": "for the typical individual, with every random effect at zero",
    "estimated": "at the estimated effects of {}, averaged over any other random effects",
    "classes": "for each hidden class, averaged over any other random effects",
}


def refuse_options(options: Mapping[str, Any], known: tuple[str, ...] = ()) -> None:
    for name in options:
        if not known:
            raise ModelError(f"Predictions of this family take no option {name!r}. Leave it out.")
        choose("option", name, known)


def chosen_rates(options: Mapping[str, Any], names: list[str]) -> list[int]:
    """The positions of the rates that the option `rate` asks for; all by default."""
    refuse_options(options, ("rate",))
    chosen = names if options.get("rate") is None else np.atleast_1d(options["rate"]).tolist()
    for name in chosen:
        choose("rate", name, names)
    return [names.index(name) for name in chosen]


def is_factor(engine: Regression, name: str, column: pd.Series) -> bool:
    """Whether a covariate takes a few distinct values rather than a range."""
    wrapped = any(
        part.value == "C" and part.parts[0].value == name
        for p in engine.predictors
        for term in p.design.formula.terms
        for part in term
        if part.kind == "call"
    )
    return wrapped or not columns.is_number(column) or bool(column.isin([0, 1]).all())


def covariates(engine: Regression) -> dict[str, tuple[pd.Series, Array]]:
    """Each covariate's values in the data, with their weights."""
    found: dict[str, tuple[pd.Series, Array]] = {}
    for p in engine.predictors:
        weights = p.weights if len(p.weights) == len(p.frame) else np.ones(len(p.frame))
        for name in p.design.formula.covariates:
            found.setdefault(name, (p.frame[name], weights))
    return found


def levels_of(column: pd.Series) -> list[Any]:
    """A column's distinct values, in the order of its levels."""
    codes = columns.factorize(column)[0]
    return column.iloc[np.unique(codes, return_index=True)[1]].tolist()


def conditions(
    engine: Regression, given: Mapping[str, Any], cross: bool, skip: tuple[str, ...] = ()
) -> pd.DataFrame:
    """Cross the given values. Other numbers sit at their mean; other factors are crossed too, or
    sit at their commonest level."""
    values = {name: list(v) if np.ndim(v) else [v] for name, v in given.items()}
    for name, (column, weights) in covariates(engine).items():
        if name in values or name in skip:
            continue
        if not is_factor(engine, name, column):
            values[name] = [float(np.average(columns.numbers(column), weights=weights))]
        elif cross:
            values[name] = levels_of(column)
        else:
            commonest = np.bincount(columns.factorize(column)[0], weights).argmax()
            values[name] = [levels_of(column)[commonest]]
    if np.prod([float(len(v)) for v in values.values()]) > 100_000:
        raise DataError("That is over 100,000 combinations. Pass the rows to predict for.")
    return pd.DataFrame(list(itertools.product(*values.values())), columns=list(values))


def new_rows(
    engine: Regression, new: pd.DataFrame | None, skip: tuple[str, ...] = (), rates: Any = None
) -> pd.DataFrame:
    if new is None:
        return conditions(engine, {}, cross=True, skip=skip)
    if len(new) == 0:
        raise DataError("There are no rows to predict for.")
    used = engine.predictors if rates is None else [engine.predictors[rate] for rate in rates]
    for name in (name for p in used for name in p.design.formula.covariates):
        if name not in new.columns and name not in skip:
            raise DataError(
                f"The rows to predict for need a column {name!r}, but have only "
                f"{listing(new.columns) or 'none'}. model.conditions() fills in typical values."
            )
    return pd.DataFrame(new)


class Linear:
    """One rate's linear predictor at new rows, and the random effects left to average over."""

    def __init__(
        self, engine: Regression, rate: int, new: pd.DataFrame, effects: str, strict: bool = True
    ) -> None:
        choose("value of effects", effects, _MEANING)
        if effects == "classes" and not engine.mixing.classes:
            raise ModelError('effects="classes" needs a model with heterogeneity=Classes(n).')
        self.engine, self.rate, self.effects = engine, rate, effects
        self.predictor = predictor = engine.predictors[rate]
        self.design = predictor.design.on(new).dense()
        known = [
            e for e in predictor.crossed if effects == "estimated" and set(e.names) <= set(new)
        ]
        self.known = [(e, e.lookup(new)) for e in known if e.kinship is None]
        # An animal without data of its own takes its parents' mean, and keeps some variance.
        self.inherited = [(e, *e.expected(new)) for e in known if e.kinship is not None]
        self.averaged = [e for e in predictor.crossed if all(e is not k for k in known)]
        if (
            strict
            and effects == "estimated"
            and not any(set(e.names) <= set(new) for p in engine.predictors for e in p.crossed)
        ):
            raise ModelError(
                'effects="estimated" needs a column for a crossed grouping, such as the year. '
                "The effects of individuals come from random_effects()."
            )
        if effects == "estimated" and engine.units.labels and engine.mixing.on:
            summed = engine.units.name
            own = {summed} if summed in new.columns else set(summed.split(":"))
            needed = {n for p in engine.predictors for n in p.design.formula.covariates}
            needed |= {n for _, effect in engine.parameters.crossed for n in effect.names}
            if own <= set(new.columns) and own - needed:
                raise ModelError(
                    f"The effects of {summed} are summed out, so predictions cannot use them. "
                    f"Leave out the column {min(own - needed)!r} to average over them; "
                    f'random_effects("{summed}") lists them.'
                )

    def eta(self, theta: Array) -> Array:
        """[draw, row]"""
        eta = theta[:, self.predictor.where] @ self.design.T
        for effect, codes in self.known:
            eta += self.engine.parameters.effects(theta, effect)[:, codes]
        for effect, weights, _ in self.inherited:
            eta += self.engine.parameters.effects(theta, effect) @ weights.T
        return eta

    def variance(self, theta: Array, averaged: Any = None) -> Array:
        """Of the normal effects left to average over: [draw, row], or [draw, 1]."""
        variance = self.spread(theta, averaged)[2][:, None] ** 2
        for effect, _, share in self.inherited:
            variance = variance + np.exp(2 * theta[:, [effect.sd_at]]) * share
        return variance

    def spread(self, theta: Array, averaged: Any = None) -> tuple[Array, Array, Array]:
        """What is added to eta: a normal mixture with centres and shares [draw, k], SD [draw]."""
        x = theta[:, self.engine.parameters.mixing_at]
        centres, shares, sd = self.engine.mixing.margin(x, self.rate)
        if self.effects == "zero":
            return (centres * shares).sum(1, keepdims=True), np.ones((len(x), 1)), 0 * sd
        others = self.averaged if averaged is None else averaged
        return centres, shares, np.sqrt(sd**2 + sum(np.exp(2 * theta[:, e.sd_at]) for e in others))

    def combine(self, values: list[Array], shares: Array) -> Array:
        """From values per class to [draw, row, version]: their average, or each class."""
        if self.effects == "classes":
            return np.stack(values * (self.engine.mixing.classes // len(values)), axis=-1)
        return np.sum([v * shares[:, [k]] for k, v in enumerate(values)], axis=0)[..., None]

    def average(
        self,
        theta: Array,
        response: Callable[[Array], Array],
        averaged: Any = None,
        steepness: float = 1.0,
    ) -> Array:
        """The mean of response(eta + effects), as [draw, row, version]."""
        eta, (centres, shares, _) = self.eta(theta), self.spread(theta, averaged)
        sd = np.sqrt(self.variance(theta, averaged))
        nodes, weights = normal_nodes(float(sd.max()) * steepness)
        values: list[Any] = [
            sum(
                w * response(eta + centre[:, None] + z * sd)
                for z, w in zip(nodes, weights, strict=True)
            )
            for centre in centres.T
        ]
        return self.combine(values, shares)


def quantity(
    engine: Regression,
    labels: pd.DataFrame,
    effects: str,
    function: Callable[[Array], Array],
    link: str,
    what: str,
) -> Quantity:
    """Wrap a function that gives [draw, row of labels, version]."""
    labels = labels.reset_index(drop=True).rename(columns={"effects": "effects_"})
    if effects == "classes":
        k = engine.mixing.classes
        labels = labels.loc[labels.index.repeat(k)].reset_index(drop=True)
        labels = labels.rename(columns={"class": "class_"})
        labels["class"] = np.tile(np.arange(1, k + 1), len(labels) // k)
    random = bool(engine.mixing.on or engine.parameters.crossed)
    given = {e.name: 0 for _, e in engine.parameters.crossed if set(e.names) <= set(labels)}
    note = f"{what}, {_MEANING[effects].format(' and '.join(given))}." if random else f"{what}."
    return Quantity(
        labels.assign(effects=effects),
        lambda t: function(t).reshape(len(t), -1),
        link,
        [note],
        reads_effects=effects == "estimated",
    )


def expand(new: pd.DataFrame, name: str, values: Any) -> pd.DataFrame:
    """Each row once per value, in a new leading column."""
    repeated = new.iloc[np.repeat(np.arange(len(new)), len(values))].rename(
        columns={name: name + "_"}
    )
    repeated.insert(0, name, np.tile(values, len(new)))
    return repeated


def as_times(times: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(times, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(f"times must be one or more numbers from 0 up, not {times!r}.")
    return values
