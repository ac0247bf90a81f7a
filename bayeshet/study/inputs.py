"""The data that a model file refers to: the user's files, or a simulated example."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from bayeshet import examples
from bayeshet.data.tables import read_lines
from bayeshet.effects.pedigree import Pedigree
from bayeshet.errors import ModelError, choose
from bayeshet.study import model_file


@dataclass
class Source:
    """A model file's contents, where it lies, and the data file named on the command line."""

    keys: dict[str, Any]
    path: Path
    data: Path | None = None

    def beside(self, name: Any) -> Path:
        if not isinstance(name, str):
            raise ModelError(f"A file name is text in quotes, not {name!r}.")
        return self.path.parent / name

    @property
    def data_file(self) -> Path | None:
        return self.data or (self.beside(self.keys["data"]) if "data" in self.keys else None)

    def table(self) -> pd.DataFrame:
        path = self.data_file
        if path is None:
            if "example" not in self.keys:
                raise ModelError('No data: add data = "file.csv" to the file, or pass --data.')
            return example(self.keys["example"])
        table = read(path, self.keys.get("read", {}))
        table.attrs["simulated"] = self.simulated
        return table

    def origin(self) -> list[str]:
        """For a report: the files that it came from."""
        data = f", with data from {self.data_file.name}" if self.data_file else ""
        return [f"Made from {self.path.name}{data}."]

    def pedigree(self, keys: Any) -> Pedigree:
        """From a table such as [pedigree.id], which has its own `data` or `example`."""
        own = model_file.parameters(Pedigree, ["table"])
        model_file.check_keys(keys, [*own, "data", "example", "read"], "in [pedigree]")
        if "data" not in keys and self.data_file is not None and not self.simulated:
            raise ModelError(
                'Real data need their own pedigree: put data = "file.csv" in [pedigree].'
            )
        table = Source(keys, self.path).table()
        return Pedigree(table, **{name: keys[name] for name in own if name in keys})

    @property
    def simulated(self) -> bool:
        """`bayeshet new` names its data so; the mark goes when the user's own file is named."""
        return self.data_file is None or "simulated" in self.data_file.name.casefold()


def example(name: Any) -> pd.DataFrame:
    choose("example", name, examples.__all__)
    return getattr(examples, name)()


def read(path: Path, options: Any) -> pd.DataFrame:
    """Indexed by line, so that later errors point into the user's file."""
    return read_lines(path, **model_file.arguments(options, read_lines, "in [read]", ["path"]))
