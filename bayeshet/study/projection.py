"""A model file that carries fits through a life cycle to a population, and what it writes."""

import secrets
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import progress
from bayeshet.analysis import jobs
from bayeshet.data.tables import read_table
from bayeshet.errors import BayeshetError, ModelError, choose, listing, whole_number
from bayeshet.families.sections import Listing
from bayeshet.population import chance
from bayeshet.population.chance import Array
from bayeshet.population.life_cycle import LifeCycle
from bayeshet.population.rates import Beta
from bayeshet.population.trajectories import describe
from bayeshet.results import results
from bayeshet.study import folder, model_file, storage
from bayeshet.study.extras import EXTRAS
from bayeshet.study.fitting import Fitting
from bayeshet.study.inputs import Source
from bayeshet.study.projection_rates import Predict, RateReader, merged

_KEYS = (
    "study", "title", "effects", "life_cycle", "rates", "scenarios", "start", "stable_start",
    "project", "report", "fits",
)  # fmt: skip
_EFFECTS = {"average": "averaged over frailty", "zero": "at zero frailty"}
_TITLES = {
    "summary": "Growth, final size and risk",
    "differences": "Paired differences",
    "rates": "Rates that come from fits",
}


class ProjectionStudy:
    """Everything is checked on construction, so that a mistake shows before any wait."""

    def __init__(self, source: Source) -> None:
        self.keys = keys = source.keys
        model_file.check_keys(keys, _KEYS, "in the model file")
        for name in ("rates", "scenarios", "fits"):
            model_file.check_keys(keys.get(name, {}), keys.get(name, {}), f"in [{name}]")
        self.cycle = _life_cycle(keys.get("life_cycle", {}))
        self.effects = list(dict.fromkeys(np.ravel(keys.get("effects", "average")).tolist()))
        for effects in self.effects or [""]:
            choose("value of effects", effects, _EFFECTS)
        self.settings = model_file.arguments(
            keys.get("project", {}), LifeCycle.project, "in [project]", ["rates", "start"]
        )
        self.settings.setdefault("seed", secrets.randbits(32))
        whole_number("trajectories", self.settings.get("trajectories", 1), 1)
        self.asked = keys.get("report", {})
        model_file.check_keys(
            self.asked, ("stages", "window", "threshold", "observed"), "in [report]"
        )
        if ("start" in keys) == ("stable_start" in keys):
            raise ModelError(
                "Give counts by stage in either [start] or [stable_start], which fills in the "
                "other stages."
            )
        self.scenarios = {
            name: merged(keys.get("rates", {}), changes)
            for name, changes in (keys.get("scenarios") or {"projected": {}}).items()
        }
        self.fittings = _fittings(source)
        self.models = {name: fitting.model for name, fitting in self.fittings.items()}
        # A rehearsal with made-up predictions meets every check that the real run will.
        rehearsal = self._project(self._stand_in, rehearsal=True)
        self.observed = None
        if "observed" in self.asked:
            from bayeshet.reporting.projection import observed_counts

            years = pd.Index(rehearsal["trajectories"].index.unique("year"))
            self.observed = observed_counts(
                read_table(source.beside(self.asked["observed"])), years
            )

    def _stand_in(self, name: str, rows: pd.DataFrame, options: dict[str, Any]) -> Array:
        quantity = self.models[name]._engine.prediction(rows, **options)
        return np.full((1, len(quantity.labels)), 0.5)

    def describe(self) -> str:
        fits = [f"[{name}] {model!r}" for name, model in self.models.items()]
        return "\n\n".join([repr(self.cycle), f"Scenarios: {listing(self.scenarios, 20)}", *fits])

    def _inputs(self, used: set[str]) -> str:
        simulated = [name for name in self.models if name in used and self.models[name]._simulated]
        if not simulated:
            return "real" if used else "stated rates"
        return "simulated" if len(simulated) == len(used) else "partly simulated"

    def _project(self, predict: Predict, rehearsal: bool = False) -> dict[str, pd.DataFrame]:
        """Every scenario under every kind of effects. Only two are in memory at a time."""
        parts: dict[str, dict[tuple[str, str], pd.DataFrame]] = defaultdict(dict)
        stages, window = self.asked.get("stages"), self.asked.get("window")
        settings: dict[str, Any] = self.settings | ({"trajectories": 2} if rehearsal else {})
        for effects in self.effects:
            baseline, start, shared = None, self.keys.get("start"), set[str]()
            for name, given in self.scenarios.items():
                model_file.check_keys(given, self.cycle.rate_names, f"among the rates of {name!r}")
                reader, key = RateReader(self.models, predict, effects), (effects, name)
                rates = {rate: reader.value(rate, keys) for rate, keys in given.items()}
                if rehearsal:
                    # Small, so that several fates from fits cannot add up to over 1.
                    rates |= {rate: 0.01 for rate in rates if _centre(rates[rate]).ndim}
                if start is None:
                    start = self.cycle.stable_start(rates, self.keys["stable_start"])
                found = self.cycle.project(rates, start, **settings)
                bands = parts["trajectories"][key] = found.bands(stages)
                growth = found.growth_rate(window, stages)
                size = bands.iloc[[-1], :5].set_axis([f"size in {found.years[-1]}"])
                single = {"growth rate of the mean matrix": self._matrix_growth(rates)}
                if "threshold" in self.asked:
                    threshold = self.asked["threshold"]
                    bands["risk"] = found.risk(threshold, stages)["risk"]
                    single[f"risk of falling below {threshold:,}"] = bands["risk"].iloc[-1]
                rows = [growth.iloc[:, :5], size, pd.DataFrame({"estimate": single})]
                parts["summary"][key] = pd.concat(rows).assign(inputs=self._inputs(reader.used))
                parts["summary"][key].attrs = growth.attrs
                if fitted := _fitted(rates):
                    parts["rates"][key] = pd.DataFrame(fitted).T
                if baseline is None:
                    baseline, shared = found, reader.used
                else:
                    gap = parts["differences"][key] = found.difference(baseline, window, stages)
                    gap["inputs"] = self._inputs(reader.used | shared)
        return {name: _stacked(tables) for name, tables in parts.items()}

    def _matrix_growth(self, rates: Mapping[str, Any]) -> float:
        return float(self.cycle.matrix(rates, uncertainty=False).growth_rate)

    def _predictor(self, fits: Mapping[str, Any]) -> Predict:
        most = max((len(fit._estimates.flat) for fit in fits.values()), default=0)
        known: dict[str, Array] = {}

        def predict(name: str, rows: pd.DataFrame, options: dict[str, Any]) -> Array:
            key = repr((name, rows.to_dict("list"), options))
            if key not in known:
                draws = fits[name].draws(rows, **options)
                # One order for each fit: its own draws stay paired, while fits that were sampled
                # from the same seed become independent.
                order = chance.stream(self.settings["seed"], "fit", name).permutation(len(draws))
                known[key] = draws[np.resize(order, most)]
            return known[key]

        return predict

    def run(self, out: Path, show: bool, report: bool = True, executor: Any = None) -> list[str]:
        """Fit, project, write into `out`, and return the warnings."""
        fits: dict[str, Any] = {}
        for number, (name, fitting) in enumerate(self.fittings.items(), 1):
            fits |= jobs.fit_each({name: fitting.model}, "sample", fitting.settings, executor, show)
            stem = out / "fits" / f"{number}-{folder.slug(name)}"
            stem.parent.mkdir(exist_ok=True)
            storage.save(fits[name], stem.with_suffix(".nc"))
            fits[name].summary().to_csv(stem.with_suffix(".csv"), index_label="parameter")
        warnings = [f"The fit {name!r}: {text}" for name, f in fits.items() for text in f.warnings]
        simulated = [name for name, model in self.models.items() if model._simulated]
        if 0 < len(simulated) < len(fits):
            warnings.append(
                f"Real and simulated data are mixed: the fits {listing(simulated, 20)} are of "
                "simulated data. Only rows whose inputs are 'real' describe the real population."
            )
        progress.say("projecting", show)
        tables = self._project(self._predictor(fits))
        for name, table in tables.items():
            table.to_csv(out / f"{name}.csv")
        # A CSV has no footer, and these say what became of extinct trajectories.
        warnings += [note for table in tables.values() for note in table.attrs["notes"]]
        if report:
            progress.say("writing the report", show)
            self._report(out, tables, fits, warnings, 0 < len(simulated) == len(fits))
        return warnings

    def _report(
        self,
        out: Path,
        tables: Mapping[str, pd.DataFrame],
        fits: Mapping[str, Any],
        warnings: list[str],
        simulated: bool,
    ) -> None:
        from bayeshet.reporting.projection import draw
        from bayeshet.reporting.report import write_page

        sections: list[Any] = []
        for effects in self.effects:
            bands = {name: tables["trajectories"].xs(effects).xs(name) for name in self.scenarios}
            title = "Trajectories" + f", with rates {_EFFECTS[effects]}" * bool(fits)
            sections.append((title, draw(bands, self.observed, self.asked.get("stages"))))
        sections += [
            Listing(title, tables[name]) for name, title in _TITLES.items() if name in tables
        ]
        sections += [Listing(f"Fit: {name}", fit.summary()) for name, fit in fits.items()]
        arrows = [line.strip().rsplit(": ", 1) for line in repr(self.cycle).splitlines()[1:]]
        stated = [[name, _in_words(value)] for name, value in self.keys.get("rates", {}).items()]
        settings = [
            [name, _in_words(value)] for name, value in (self.settings | self.asked).items()
        ]
        facts = pd.DataFrame(arrows + stated + settings, columns=["item", "value"])
        sections.append(Listing("Life cycle and settings", facts))
        notes = []
        if fits and "zero" in self.effects:
            notes.append(
                "Rows with effects 'zero' take rates at zero frailty, which describes the typical "
                "individual. A population follows the average over frailty: effects 'average'."
            )
        if "differences" in tables:
            notes.append(f"Differences are each scenario minus {next(iter(self.scenarios))!r}.")
        title = str(self.keys.get("title", "Population projection"))
        write_page(out / "report.html", title, sections, notes, simulated, warnings, fits.values())


def _in_words(value: Any) -> str:
    """A setting without Python's quotes and braces."""
    if isinstance(value, Mapping):
        parts = [
            (k, f"({_in_words(v)})" if isinstance(v, Mapping | list) else v)
            for k, v in value.items()
        ]
        return ", ".join(f"{key} = {part}" for key, part in parts)
    return ", ".join(map(_in_words, value)) if isinstance(value, list | tuple) else str(value)


def _life_cycle(keys: Any) -> LifeCycle:
    """In TOML, the arrow ``("a", "b")`` is the dotted key ``a.b``."""
    given = model_file.arguments(keys, LifeCycle, "in [life_cycle]")
    for kind in ("transitions", "births"):
        table = given[kind]
        if not isinstance(table, Mapping) or not all(
            isinstance(t, Mapping) for t in table.values()
        ):
            raise ModelError(f"Write each line of [life_cycle.{kind}] as from.to = rate.")
        given[kind] = {(a, b): rate for a, ends in table.items() for b, rate in ends.items()}
    return LifeCycle(**given)


def _fittings(source: Source) -> dict[str, Fitting]:
    """The file's fits. `--data` replaces the data of the first."""
    tables, found = source.keys.get("fits", {}), dict[str, Fitting]()
    if source.data and not tables:
        raise ModelError("This file has no [fits], so it has no use for --data. Leave it out.")
    for name, keys in tables.items():
        model_file.check_keys(keys, keys, f"in [fits.{name}]")
        unused = {"candidates", "compare", "derived", "report", "maximize", *EXTRAS} & set(keys)
        if unused or keys.get("method", "sample") != "sample":
            raise ModelError(
                f"A projection takes posterior draws from one model. Remove "
                f"{listing(sorted(unused) or ['method'])} from [fits.{name}]."
            )
        data = None if found else source.data
        try:
            found[name] = Fitting(Source(keys, source.path, data))
        except BayeshetError as error:
            which = f"The fit {name!r}" + ", which --data is for" * bool(data)
            raise type(error)(f"{which}: {error}") from None
    return found


def _centre(rate: Any) -> Array:
    return rate.mean if isinstance(rate, Beta) else np.asarray(rate)


def _fitted(rates: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    centres = {name: _centre(rate) for name, rate in rates.items()}
    return {
        f"mean of {name}" if isinstance(rates[name], Beta) else name: describe(draws)
        for name, draws in centres.items()
        if draws.ndim
    }


def _stacked(tables: Mapping[tuple[str, str], pd.DataFrame]) -> pd.DataFrame:
    notes = [
        f"{name} ({effects}): {note}"
        for (effects, name), table in tables.items()
        for note in table.attrs.get("notes", [])
    ]
    last = next(iter(tables.values())).index.name or "quantity"
    return results(pd.concat(tables, names=["effects", "scenario", last]), notes)
