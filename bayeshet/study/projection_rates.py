"""The rates of a projection file: numbers, betas, predictions of fits, and links between them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.errors import ModelError, choose
from bayeshet.population.chance import Array
from bayeshet.population.rates import Beta, in_proportion, numbers, through_regressions
from bayeshet.study.model_file import check_keys, other_side

# (a fit's name, rows, options of predict) -> draws [draw, row]
type Predict = Callable[[str, pd.DataFrame, dict[str, Any]], Array]

_OPTIONS = ("times", "start", "rate")
_PREDICTION = ("fit", "at", *_OPTIONS)


class RateReader:
    """Turns a rate's table into its value, and notes which fits that took."""

    def __init__(self, models: Mapping[str, Any], predict: Predict, effects: str) -> None:
        self.models, self.predict, self.effects = models, predict, effects
        self.used: set[str] = set()

    def _draws(self, keys: Mapping[str, Any], at: Any, effects: str) -> Array:
        """A prediction, pooled with equal weights over the rows that `at` describes."""
        choose("fit", keys.get("fit"), self.models)
        check_keys(at, at, "for at")
        self.used.add(keys["fit"])
        options = {key: keys[key] for key in _OPTIONS if key in keys}
        if np.size(options.get("times", 0)) != 1:
            raise ModelError("A rate is survival to one time. Give `times` a single number.")
        rows = self.models[keys["fit"]].conditions(at)
        draws = self.predict(keys["fit"], rows, {"effects": effects, **options})
        if draws.shape[1] != len(rows):
            raise ModelError(
                f"The fit {keys['fit']!r} predicts several values for each row. Choose one with "
                "`rate` or `times`."
            )
        return draws.mean(axis=1)

    def _line(self, keys: Any) -> tuple[Array, Array]:
        check_keys(keys, ("fit", "x"), "in through")
        if not isinstance(keys.get("x"), str):
            raise ModelError('Each step of `through` names its predictor, as x = "column".')
        zero, one, two = (self._draws(keys, {keys["x"]: x}, "zero") for x in (0.0, 1.0, 2.0))
        if not np.allclose(two - one, one - zero):
            raise ModelError(
                f"The fit {keys['fit']!r} is not a straight line in {keys['x']!r}, which "
                "`through` needs. Use a LinearMixed model with that column as it is."
            )
        return zero, one - zero

    def _changed(self, rate: Array, keys: Any) -> Array:
        check_keys(keys, (*_PREDICTION, "against", "through"), "in change")
        if not isinstance(keys.get("against"), Mapping):
            raise ModelError(
                "A change needs `against`: the conditions that give the rate as it is."
            )
        after = self._draws(keys, keys.get("at", {}), self.effects)
        before = self._draws(
            keys,
            other_side(keys.get("at", {}), keys["against"], self.models[keys["fit"]]),
            self.effects,
        )
        if "through" not in keys:
            return in_proportion(rate, before, after)
        if not isinstance(keys["through"], list) or not keys["through"]:
            raise ModelError('Write through = [{ fit = "name", x = "column" }, ...].')
        return through_regressions(rate, before, after, [self._line(k) for k in keys["through"]])

    def value(self, name: str, keys: Any) -> Any:
        try:
            if not isinstance(keys, Mapping):
                if isinstance(keys, list):
                    raise ModelError("Give one number, or a table with `mean` or `fit`.")
                return numbers("It", keys)
            source = _PREDICTION if "fit" in keys else ("mean", "fit")
            check_keys(keys, (*source, "sd", "yearly", "change"), "in a rate")
            if "fit" in keys:
                centre = self._draws(keys, keys.get("at", {}), self.effects)
            else:
                centre = numbers("Its mean", keys.get("mean"))
            if "change" in keys:
                centre = self._changed(centre, keys["change"])
            if "sd" in keys or "yearly" in keys:
                return Beta(centre, keys.get("sd"), keys.get("yearly", False))  # type: ignore[arg-type]
            return numbers("It", centre)
        except ModelError as error:
            raise ModelError(f"The rate {name!r}: {error}") from None


def merged(base: Any, changes: Any) -> Any:
    """A scenario's rates: tables merge key by key, and anything else replaces."""
    if not (isinstance(base, Mapping) and isinstance(changes, Mapping)):
        changed = isinstance(changes, Mapping) and not {"mean", "fit"} & set(changes)
        return {"mean": base, **changes} if changed and isinstance(base, int | float) else changes
    return {**base, **{key: merged(base.get(key), value) for key, value in changes.items()}}
