"""A model file that fits a model and its candidates, and what it writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import progress
from bayeshet.analysis import jobs
from bayeshet.analysis.comparison import coarsest_unit, compare, require_alike, usable_criteria
from bayeshet.data import columns, overview
from bayeshet.errors import BayeshetError, ModelError, choose
from bayeshet.families import family_named
from bayeshet.families.sections import Listing
from bayeshet.results import results
from bayeshet.study import folder, model_file, storage
from bayeshet.study.extras import EXTRAS
from bayeshet.study.inputs import Source

_KEYS = (
    "study", "title", "name", "family", "method", "data", "example", "read", "sample", "maximize",
    "compare", "report", "derived", "candidates",
)  # fmt: skip
_DERIVED = ("name", "at", "against", "effects", "times", "start", "rate")


class Fitting:
    """Everything is checked on construction, so that a mistake shows before any wait."""

    def __init__(self, source: Source) -> None:
        self.source, self.keys = source, source.keys
        keys = self.keys
        if "family" not in keys:
            raise ModelError("The key 'family' is missing. Add, say, family = \"LinearMixed\".")
        kind = family_named(keys["family"])
        own = model_file.parameters(kind, ["table"])
        model_file.check_keys(keys, [*own, *_KEYS, *EXTRAS], "in the model file")
        self.method = keys.get("method", "sample")
        choose("method", self.method, ("sample", "maximize"))
        self.settings = {
            name: model_file.arguments(
                keys.get(name, {}), getattr(kind, name), f"in [{name}]", ["progress"]
            )
            for name in ("sample", "maximize")
        }[self.method]
        self.comparing = model_file.arguments(
            keys.get("compare", {}), compare, "in [compare]", ["fits"]
        )
        model_file.check_keys(keys.get("report", {}), ["check_by"], "in [report]")
        self.table, self.name = source.table(), str(keys.get("name", "main"))
        base = {key: keys[key] for key in own if key in keys}
        candidates = keys.get("candidates", {})
        model_file.check_keys(candidates, candidates, "in [candidates]")
        if self.name in candidates:
            raise ModelError(f"The candidate {self.name!r} has the main model's name. Rename one.")
        self.models = {}
        for name, changes in {self.name: {}, **candidates}.items():
            where = "in the model file" if name == self.name else f"in the candidate {name!r}"
            model_file.check_keys(changes, own, where)
            given = model_file.arguments(
                model_file.overridden(base, changes), kind, where, ["table"]
            )
            try:
                self.models[name] = kind(self.table, **self._resolved(given))
            except BayeshetError as error:
                raise type(error)(
                    f"{error}" if name == self.name else f"Candidate {name!r}: {error}"
                ) from None
        self.model = self.models[self.name]
        require_alike({name: model._engine for name, model in self.models.items()})
        criterion, c_hat = (self.comparing.get(key) for key in ("criterion", "c_hat"))
        usable = usable_criteria(self.models.values(), self.method, c_hat, criterion)
        if "LOO" in usable and criterion != "DIC_conditional":
            coarsest_unit(self.models)
        self.check_by = keys.get("report", {}).get("check_by")
        columns.require(self.model._records, np.atleast_1d(self.check_by or []).tolist())
        self.derived = [self._derived(*each) for each in enumerate(keys.get("derived", []), 1)]
        if len({name for name, _, _ in self.derived}) < len(self.derived):
            raise ModelError("Give each [[derived]] a name of its own.")
        self.extras = [plan(keys[name], self) for name, plan in EXTRAS.items() if name in keys]

    def _resolved(self, given: Mapping[str, Any]) -> dict[str, Any]:
        found = model_file.with_specifications(given)
        if "pedigree" in found:
            model_file.check_keys(found["pedigree"], found["pedigree"], "for pedigree")
            found["pedigree"] = {
                name: self.source.pedigree(keys) for name, keys in found["pedigree"].items()
            }
        return found

    def _derived(self, number: int, entry: Any) -> tuple[str, list[pd.DataFrame], dict[str, Any]]:
        model_file.check_keys(entry, _DERIVED, "in [[derived]]")
        at = entry.get("at", {})
        model_file.check_keys(at, at, "for at")
        sides = [at]
        if "against" in entry:
            sides.append(model_file.other_side(at, entry["against"], self.model))
        rows = [self.model.conditions(side) for side in sides]
        options = {key: entry[key] for key in _DERIVED[3:] if key in entry}
        for side in rows:
            self.model._engine.prediction(side, **{"effects": "average", **options})
        return str(entry.get("name", f"derived {number}")), rows, options

    def describe(self) -> str:
        models = [f"[{name}] {model!r}" for name, model in self.models.items()]
        return "\n\n".join([overview.describe(self.table), *models])

    def run(self, out: Path, show: bool, report: bool = True, executor: Any = None) -> list[str]:
        """Fit, write into `out`, and return the warnings."""
        fits = jobs.fit_each(self.models, self.method, self.settings, executor, show)
        fit, sections = fits[self.name], list[Any]()
        progress.say("computing criteria and saving", show)
        for number, (name, other) in enumerate(fits.items()):
            stem = f"candidates/{number}-{folder.slug(name)}"
            storage.save(other, out / (f"{stem}.nc" if number else "fit.nc"))
            other.summary().to_csv(
                out / (f"{stem}.csv" if number else "summary.csv"), index_label="parameter"
            )
        comparison = compare(fits, **self.comparing) if len(fits) > 1 else None
        if comparison is not None:
            comparison.to_csv(out / "comparison.csv")
        for name, rows, options in self.derived:
            found = (
                fit.predict(*rows, **options)
                if len(rows) == 1
                else fit.contrast(rows[0], rows[1], **options)
            )
            found.attrs["warnings"] = []
            sections.append(Listing(name, found))
        if sections:
            tables = {section.title: pd.DataFrame(section.table) for section in sections}
            results(pd.concat(tables, names=["derived"]).droplevel(1)).to_csv(out / "derived.csv")
        added = [section for work in self.extras for section in work(fits, executor, show)]
        folder.write_tables(out, added + self.model._tables(fit))
        sections += [section for section in added if getattr(section, "in_report", True)]
        if report:
            from bayeshet.reporting.report import write_report

            progress.say("writing the report", show)
            write_report(
                fit, out / "report.html", title=self.keys.get("title"), comparison=comparison,
                check_by=self.check_by, sections=sections, notes=self.source.origin(),
            )  # fmt: skip
        return fit.warnings if comparison is None else comparison.attrs["warnings"]
