"""A model file that runs the class-selection study, and what it writes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayeshet import progress
from bayeshet.analysis import class_tables
from bayeshet.analysis.class_selection import KEYS, checked, class_selection_study
from bayeshet.analysis.simulation import grid
from bayeshet.errors import ModelError, whole_number
from bayeshet.study import folder, model_file
from bayeshet.study.inputs import Source

_KEYS = ("study", "title", "replicates", "seed", "workers", "scenarios", "designs")

_DIFFERENCES = (
    "Columns marked 'paper' are from Cubaynes et al. (2012). Nothing was tuned to match them.",
    "We read the paper's sigmas as variances, which its values of eta require. It counts 60 "
    "mixtures where its levels give 72, and does not say which it left out, so the averages in "
    "Tables 1 and 2 are not over the same scenarios.",
    "The paper does not say how it turns class rates into one estimate. Its MSE for the rate that "
    "varies is mostly far above ours, and for the other rate below ours; we cannot say why.",
    "We release animals evenly over all occasions. In Table 3, ICL at 150 animals and 30 occasions "
    "is sensitive to that choice. We count an animal as misclassified against its true class.",
)


def _crossed(levels: Any, where: str) -> list[dict[str, Any]]:
    """Every combination of a table's levels; each of its `settings` fixes several keys at once."""
    model_file.check_keys(levels, [*KEYS, "settings"], f"in [{where}]")
    found = []
    for scenario in grid({"settings": {}, **levels}):
        setting = scenario.pop("settings")
        model_file.check_keys(setting, KEYS, f"in the settings of [{where}]")
        scenario |= setting
        means = scenario.get("mean_1"), scenario.get("mean_2")
        # Anything but two numbers goes on, to be refused by name.
        if not all(isinstance(mean, float) for mean in means) or means[0] < means[1]:  # type: ignore[operator]
            checked(scenario)
            found.append(scenario)
    if not found:
        raise ModelError(f"No mean_1 in [{where}] is below a mean_2. Swap them.")
    return found


class ClassSelectionStudy:
    """Everything is checked on construction, so that a mistake shows before any wait."""

    def __init__(self, source: Source) -> None:
        self.keys: Mapping[str, Any] = source.keys
        model_file.check_keys(self.keys, _KEYS, "in the model file")
        if source.data is not None:
            raise ModelError("This study simulates its own data. Leave out --data.")
        if "scenarios" not in self.keys:
            raise ModelError("The table [scenarios] is missing. See models/class_selection.toml.")
        self.options = {"replicates": 500} | {
            name: whole_number(name, self.keys[name], least)
            for name, least in (("replicates", 1), ("seed", 0), ("workers", 1))
            if name in self.keys
        }
        self.scenarios = _crossed(self.keys["scenarios"], "scenarios")
        self.designs = _crossed(self.keys["designs"], "designs") if "designs" in self.keys else []

    def describe(self) -> str:
        return (
            f"{len(self.scenarios)} scenarios and {len(self.designs)} designs, each simulated "
            f"{self.options['replicates']:,} times and fitted with 1, 2 and 3 classes"
        )

    def run(self, out: Path, show: bool, report: bool = True, executor: Any = None) -> list[str]:
        """Simulate, write into `out`, and return the warnings."""
        progress.say(self.describe(), show)
        # `out` is a stage that goes if the run stops, so batches are kept beside it.
        with progress.announce_compiling(show):
            tidy = class_selection_study(
                self.scenarios + self.designs, out=out.parent / folder.BATCHES, executor=executor,
                progress=show, **self.options,
            )  # fmt: skip
        tidy.to_csv(out / "summary.csv", index=False)
        averaged = tidy["scenario"] < len(self.scenarios)
        sections = class_tables.averages(tidy[averaged])
        if self.designs:
            sections.insert(2, class_tables.designs(tidy[~averaged]))
        sections.append(class_tables.scenarios(tidy))
        folder.write_tables(out, sections)
        if report:
            from bayeshet.reporting.report import write_page

            progress.say("writing the report", show)
            notes = list(tidy.attrs["notes"])
            notes += _DIFFERENCES if class_tables.is_papers(tidy[averaged]) else ()
            title = str(self.keys.get("title", "Choosing the number of classes"))
            write_page(out / "report.html", title, sections, notes, True, tidy.attrs["warnings"])
        return tidy.attrs["warnings"]
