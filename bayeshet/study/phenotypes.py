"""A model file that sweeps the growth-phenotype model, and what it writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshet import progress
from bayeshet.errors import ModelError, positive
from bayeshet.families.sections import Listing
from bayeshet.files import atomic
from bayeshet.population.phenotypes import MEANINGS, checked_grid, growth_phenotypes, possible
from bayeshet.results import Results, results
from bayeshet.study import model_file
from bayeshet.study.inputs import Source

_MOST_STEPS = 100_000


def _values(name: str, given: Any) -> Any:
    """A table { from, to, step } as the values it stands for, both ends included."""
    if not isinstance(given, Mapping):
        return given
    model_file.check_keys(given, ("from", "to", "step"), f"for {name}")
    low, high = given.get("from", np.nan), given.get("to", np.nan)
    step = positive(f"The step of {name}", given.get("step"))
    numbers = isinstance(low, int | float) and isinstance(high, int | float)
    if not numbers or not 0 <= (steps := (high - low) / step) <= _MOST_STEPS:
        raise ModelError(
            f"{name} must rise in at most {_MOST_STEPS:,} steps. Write it as "
            "{ from = 0.1, to = 0.9, step = 0.1 }."
        )
    return low + step * np.arange(int(steps + 1e-9) + 1)


def _summary(dataset: Any) -> Results:
    rows = {}
    for name, variable in dataset.data_vars.items():
        parts = {name: variable}
        if "phenotype" in variable.dims:
            parts = {f"{name}[{kind}]": variable.sel(phenotype=kind) for kind in ("slow", "fast")}
        for row, part in parts.items():
            rows[row] = [float(part.min()), float(part.median()), float(part.max())]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["minimum", "median", "maximum"])
    return results(table.rename_axis("quantity"), ["These describe the grid, not uncertainty."])


class PhenotypeStudy:
    """Everything is checked on construction, so that a mistake shows before any wait."""

    def __init__(self, source: Source) -> None:
        keys = source.keys
        model_file.check_keys(keys, ["study", "title", *MEANINGS], "in the model file")
        if source.data is not None:
            raise ModelError("This study reads no data. Leave out --data.")
        self.title = str(keys.get("title", "Growth phenotypes"))
        self.grid: dict[str, Any] = checked_grid(
            **{name: _values(name, keys[name]) for name in MEANINGS if name in keys}
        )

    def describe(self) -> str:
        grid = self.grid
        pairs = possible(grid["gamma"][:, None], grid["sigma"]).sum()
        lines = [f"Growth phenotypes: {pairs * grid['S'].size * grid['phi'].size:,} matrices"]
        for name, values in grid.items():
            span = f"{values.size} values from {values.min():g} to " if values.size > 1 else ""
            lines.append(f"{name} ({MEANINGS[name]}): {span}{values.max():g}")
        return "\n".join(lines)

    def run(self, out: Path, show: bool, report: bool = True, executor: Any = None) -> list[str]:
        """Sweep, write into `out`, and return the warnings. It is too quick to share out."""
        head, *lines = self.describe().splitlines()
        progress.say(head, show)
        dataset = growth_phenotypes(**self.grid)
        summary = _summary(dataset)
        summary.to_csv(out / "summary.csv")
        with atomic(out / "phenotypes.nc") as temporary:
            encoding = {name: {"zlib": True, "complevel": 1} for name in dataset.data_vars}
            dataset.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)
        if not report:
            return []
        from bayeshet.reporting import phenotypes
        from bayeshet.reporting.report import write_page

        progress.say("writing the report", show)
        sections: list[Any] = [Listing("Range over the grid", summary)]
        notes = [f"{head}, computed from the rates given; no data are used.", "; ".join(lines)]
        for variable, title, _ in phenotypes.FIGURES.values():
            if variable == "monotypic" and 0 not in self.grid["sigma"]:
                notes.append("The plot of one phenotype is left out, as it needs sigma = 0.")
            else:
                sections.append((title, phenotypes.growth_phenotypes(dataset, variable)))
        write_page(out / "report.html", self.title, sections, notes)
        return []
