"""A life cycle declared by the user: its matrix, its projection and its PyMC form."""

import math
import re
import secrets
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from bayeshet import limits
from bayeshet.errors import ModelError, choose, listing, whole_number
from bayeshet.population.chance import Array
from bayeshet.population.matrix import MatrixModel
from bayeshet.population.projection import Flows, simulate
from bayeshet.population.rates import Rate, numbers
from bayeshet.population.trajectories import Design, Projection

type Arrows = Mapping[tuple[str, str], Any]
type Start = Mapping[str, float] | Sequence[float]

_COMPLEMENT = re.compile(r"^1\s*-\s*")


class _Product:
    """Numbers, names and complements of names, multiplied."""

    def __init__(self, given: Any, where: str) -> None:
        self.factors = list(given) if isinstance(given, list | tuple) else [given]
        if not self.factors or not all(isinstance(f, str | Real) for f in self.factors):
            raise ModelError(
                f"The rate {where} must be a name, a number or a list of those. Give a Beta or "
                "draws a name here, and its value in `rates`."
            )
        fixed = [numbers(f"The rate {where}", f) for f in self.factors if not isinstance(f, str)]
        self.constant = float(math.prod(fixed))
        texts = [factor.strip() for factor in self.factors if isinstance(factor, str)]
        self.terms = [(_COMPLEMENT.sub("", text), bool(_COMPLEMENT.match(text))) for text in texts]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        parts = (1 - values[name] if rest else values[name] for name, rest in self.terms)
        return math.prod(parts, start=np.float64(self.constant))

    def __str__(self) -> str:
        return " x ".join(f"({f})" if _COMPLEMENT.match(str(f)) else str(f) for f in self.factors)


class LifeCycle:
    """Stages, and the yearly flows between them.

    Parameters
    ----------
    stages
        Their names.
    transitions
        For each ``(from, to)``, the chance that an animal survives and is in `to` a year later.
        A value is a number, a rate's name, ``"1 - name"``, or a list of these to multiply.
    births
        For each ``(parent, young)``, the mean number of young at the next census for each parent
        at this one, written in the same way.
    """

    def __init__(self, stages: Sequence[str], transitions: Arrows, births: Arrows) -> None:
        self.stages = list(stages) if np.ndim(stages) == 1 else []
        named = self.stages and all(isinstance(stage, str) for stage in self.stages)
        if not named or len(set(self.stages)) < len(self.stages):
            raise ModelError(f"stages must be a list of different names, not {stages!r}.")
        self.stages = [str(stage) for stage in self.stages]
        self._moves = self._arrows("transitions", transitions)
        self._births = self._arrows("births", births)
        terms = [t for p in (*self._moves.values(), *self._births.values()) for t in p.terms]
        self.rate_names = list(dict.fromkeys(name for name, _ in terms))
        self._complemented = {name for name, rest in terms if rest}

    def _arrows(self, what: str, given: Arrows) -> dict[tuple[int, int], _Product]:
        if not isinstance(given, Mapping) or any(
            not isinstance(key, tuple) or len(key) != 2 for key in given
        ):
            raise ModelError(f'Write {what} as {{("from", "to"): rate, ...}}.')
        return {
            (self._place(a), self._place(b)): _Product(rate, f"from {a!r} to {b!r}")
            for (a, b), rate in given.items()
        }

    def _place(self, stage: str) -> int:
        choose("stage", stage, self.stages)
        return self.stages.index(stage)

    def __repr__(self) -> str:
        return "\n".join(
            [f"LifeCycle of {len(self.stages)} stages"]
            + [
                f"  {self.stages[a]} {verb} {self.stages[b]}: {product}"
                for verb, arrows in (("becomes", self._moves), ("produces", self._births))
                for (a, b), product in arrows.items()
            ]
        )

    def _rates(self, given: Mapping[str, Any], uncertainty: bool, yearly: bool) -> dict[str, Rate]:
        if not isinstance(given, Mapping):
            raise ModelError('Write rates as {"name": value, ...}.')
        for name in given:
            choose("rate", name, self.rate_names)
        if absent := [name for name in self.rate_names if name not in given]:
            raise ModelError(f"No value for {listing(absent)}. Add each to the rates.")
        return {name: Rate.of(name, given[name], uncertainty, yearly) for name in self.rate_names}

    def _flows(self, values: Mapping[str, Array]) -> Flows:
        """Every arrow's value, checked, since random rates can add up to the impossible."""
        for name in self._complemented:
            if values[name].max() > 1:
                raise ModelError(f"The rate {name!r} exceeds 1, so '1 - {name}' is negative.")
        moves = {arrow: product(values) for arrow, product in self._moves.items()}
        for place, stage in enumerate(self.stages):
            survival = np.max(sum(p for (source, _), p in moves.items() if source == place))
            if survival > 1 + 1e-12:
                raise ModelError(
                    f"The transitions out of {stage!r} add up to {survival:.6g}, which is above 1. "
                    'Check the rates; write several fates as ["survival", "share"] and '
                    '["survival", "1 - share"].'
                )
        return Flows(moves, {arrow: product(values) for arrow, product in self._births.items()})

    def matrix(self, rates: Mapping[str, Any], uncertainty: bool = True) -> MatrixModel:
        """The matrix model, with each `Beta` at its mean.

        Draws give a stack of matrices, one for each draw. With ``uncertainty=False`` they give
        one matrix, at their means.
        """
        values = {name: r.centre for name, r in self._rates(rates, uncertainty, False).items()}
        shapes = {value.shape for value in values.values() if value.ndim}
        if len(shapes) > 1:
            raise ModelError(
                f"The rates have unequal numbers of draws: {listing(sorted(n for (n,) in shapes))}"
                ". Cut them to one length, or pass uncertainty=False."
            )
        size = len(self.stages)
        parts = np.zeros((2, *next(iter(shapes), ()), size, size))
        for part, arrows in zip(parts, self._flows(values), strict=True):
            for (source, target), value in arrows.items():
                part[..., target, source] = value
        return MatrixModel(transitions=parts[0], fecundity=parts[1], stages=self.stages)

    def stable_start(self, rates: Mapping[str, Any], known: Mapping[str, float]) -> dict[str, int]:
        """Whole animals in every stage: the `known` counts, and the rest in the proportions of
        the stable distribution at the mean rates."""
        counts = self._start(known, whole=True)
        given = np.isin(self.stages, list(known))
        shares = np.asarray(self.matrix(rates, uncertainty=False).stable_stages)
        if not shares[given].sum() > 1e-12:
            raise ModelError(
                f"The stable distribution has no animals in {listing(known)}. Count every stage."
            )
        counts = np.where(given, counts, shares * counts.sum() / shares[given].sum())
        return {stage: round(count) for stage, count in zip(self.stages, counts, strict=True)}

    def _start(self, start: Start, whole: bool) -> Array:
        given: Any = start
        if isinstance(start, Mapping) or hasattr(start, "to_dict") and hasattr(start, "index"):
            by_place = {self._place(stage): count for stage, count in given.items()}
            given = [by_place.get(place, 0) for place in range(len(self.stages))]
        try:
            counts = np.array(given, dtype=float)
        except (TypeError, ValueError):
            counts = np.empty(0)
        possible = np.isfinite(counts).all() and (counts >= 0).all() and counts.any()
        if counts.shape != (len(self.stages),) or not possible:
            raise ModelError(
                f"start needs a count for each of {listing(self.stages)}: none negative, and "
                "not all 0."
            )
        if whole and (counts != np.rint(counts)).any():
            raise ModelError("start must be whole animals. Round it, or use stable_start().")
        return counts

    def project(
        self,
        rates: Mapping[str, Any],
        start: Start,
        years: int,
        *,
        trajectories: int = 10_000,
        seed: int | None = None,
        first_year: int = 1,
        uncertainty: bool = True,
        yearly: bool = True,
        demographic: bool = True,
    ) -> Projection:
        """Simulate the population forward.

        Parameters
        ----------
        rates
            For each name: a number, a `Beta`, or posterior draws. A trajectory reads all arrays
            of one length at the same row, so the draws of one fit stay paired.
        start
            Counts by stage. Stages left out are empty; `stable_start` fills them in.
        years
            The number of censuses. The first is `start`, and is labelled `first_year`.
        seed
            Scenarios with one seed share their parameter draws and their good and bad years.
        uncertainty
            Draw parameters once for each trajectory, instead of using their means.
        yearly
            Draw each ``Beta(yearly=True)`` every year, instead of using its mean.
        demographic
            Follow whole animals (multinomial fates, Poisson births), instead of expected numbers.
        """
        for switch in (uncertainty, yearly, demographic):
            if not isinstance(switch, bool | np.bool_):
                raise ModelError(
                    f"uncertainty, yearly and demographic are true or false, not {switch!r}."
                )
        design = Design(
            secrets.randbits(32) if seed is None else whole_number("seed", seed, 0),
            whole_number("trajectories", trajectories, 1),
            whole_number("years", years, 2),
            whole_number("first_year", first_year, 0),
            uncertainty, yearly, demographic,
        )  # fmt: skip
        if design.trajectories * design.years * len(self.stages) > limits.STORED_VALUES:
            raise ModelError(
                f"That is over {limits.STORED_VALUES:,} counts. Use fewer trajectories or years."
            )
        found = self._rates(rates, uncertainty, yearly)
        counts = simulate(self._flows, found, self._start(start, demographic), design)
        draws = {name: len(rate.centre) for name, rate in found.items() if rate.centre.ndim}
        return Projection(counts, self.stages, design, draws)

    def to_pymc(
        self,
        rates: Mapping[str, Any],
        start: Start,
        years: int,
        *,
        first_year: int = 1,
        uncertainty: bool = True,
        yearly: bool = True,
        demographic: bool = True,
    ) -> Any:
        """The same process as a ``pymc.Model``, whose variable ``counts`` is [year, stage].

        The arguments are those of `project`. Draw from it with ``pymc.sample_prior_predictive``.
        """
        from bayeshet.population.pymc_projection import build

        first = whole_number("first_year", first_year, 0)
        labels = range(first, first + whole_number("years", years, 2))
        found = self._rates(rates, uncertainty, yearly)
        # A short run refuses impossible rates in our words, before PyMC meets them.
        self.project(rates, start, 2, seed=0, uncertainty=uncertainty, yearly=yearly,
                     demographic=demographic)  # fmt: skip
        counts = self._start(start, demographic)
        return build(
            self.stages, Flows(self._moves, self._births), found, counts, labels, demographic
        )
