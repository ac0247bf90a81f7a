"""The engine under every simulation study: batches of replicates, kept on disk as they finish.

A *job* turns a scenario and a random generator into scores, a dict from labels to numbers. Bias,
coverage and rates of choice are all means of such scores, so the engine keeps only their sums.
docs/formats.md describes the folder.
"""

import functools
import json
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayeshet.analysis import jobs
from bayeshet.data.columns import Array
from bayeshet.errors import StorageError, whole_number
from bayeshet.files import PathLike, atomic
from bayeshet.inference.nuts import seed_or_fresh

FORMAT_VERSION = 1

# (model or criterion, quantity, measure) -> value
type Scores = dict[tuple[str, str, str], float]
type Job = Callable[[dict[str, Any], np.random.Generator], Scores]

# Whatever a file that was cut short or garbled makes NumPy and zipfile raise.
_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


class ChangedStudy(StorageError):
    """The folder holds batches of another specification."""


def generator(seed: int, scenario: int, replicate: int) -> np.random.Generator:
    return np.random.default_rng([seed, scenario, replicate])


def _batch(
    job: Job, scenario: dict[str, Any], seed: int, number: int, replicates: range
) -> tuple[Array, Array]:
    """Labels [score, 3] and values [replicate, score], NaN where a replicate has no such score."""
    found = [job(dict(scenario), generator(seed, number, replicate)) for replicate in replicates]
    labels = list(dict.fromkeys(label for scores in found for label in scores))
    values = [[scores.get(label, np.nan) for label in labels] for scores in found]
    return np.array(labels, dtype=str).reshape(-1, 3), np.array(values, dtype=float)


class _Pending(Sequence[tuple[Any, ...]]):
    """The tasks still to do, made only as they are asked for."""

    def __init__(self, store: "Store", job: Job, numbers: Array) -> None:
        self.store, self.job, self.numbers = store, job, numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, position: Any) -> Any:
        scenario, replicates = self.store.locate(int(self.numbers[position]))
        return (
            self.job,
            self.store.scenarios[scenario],
            self.store.seed,
            scenario,
            replicates,
        )


class Store:
    """A study's folder: study.json, and one file per finished batch."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest, self.scenarios = folder, manifest, manifest["scenarios"]
        self.seed = manifest["seed"]
        self._each = -(-manifest["replicates"] // manifest["batch"])
        self.count = self._each * len(self.scenarios)

    @classmethod
    def open(cls, folder: PathLike) -> "Store":
        path = Path(folder) / "study.json"
        try:
            manifest = json.loads(path.read_text(encoding="utf-8"))
            if manifest["format_version"] > FORMAT_VERSION:
                raise StorageError(
                    f"{path} has format version {manifest['format_version']}. Upgrade bayeshet."
                )
            return cls(Path(folder), manifest)
        except StorageError:
            raise
        except (OSError, ValueError, KeyError, TypeError, ZeroDivisionError):
            raise StorageError(
                f"{path} is missing or damaged. Run the study into a new folder."
            ) from None

    def locate(self, batch: int) -> tuple[int, range]:
        scenario, size = batch // self._each, self.manifest["batch"]
        start = batch % self._each * size
        return scenario, range(start, min(start + size, self.manifest["replicates"]))

    def _path(self, batch: int) -> Path:
        return self.folder / "batches" / f"{batch:06d}.npz"

    def write(self, batch: int, labels: Array, values: Array) -> None:
        with atomic(self._path(batch)) as temporary, open(temporary, "wb") as file:
            np.savez_compressed(file, labels=labels, values=values)

    def read(self, batch: int) -> tuple[Array, Array] | None:
        """None if the batch is absent or damaged: either way it has to be run."""
        try:
            with open(self._path(batch), "rb") as file, np.load(file, allow_pickle=False) as stored:
                labels, values = stored["labels"], stored["values"]
        except _DAMAGE:
            return None
        return (
            (labels, values) if values.shape == (len(self.locate(batch)[1]), len(labels)) else None
        )

    def discard(self) -> None:
        """Remove the study's own files, and nothing else that the folder may hold."""
        for batch in range(self.count):
            self._path(batch).unlink(missing_ok=True)
        (self.folder / "study.json").unlink()

    def summarise(self) -> pd.DataFrame:
        """Means with Monte Carlo errors. Batches merge in order, whatever order they arrived in."""
        moments: dict[tuple[Any, ...], tuple[float, float, float]] = {}
        for batch in range(self.count):
            if (stored := self.read(batch)) is None:
                raise StorageError(
                    f"The study in {self.folder} is unfinished. Run it again to resume it."
                )
            for label, column in zip(stored[0].tolist(), stored[1].T, strict=True):
                key, values = (self.locate(batch)[0], *label), column[~np.isnan(column)]
                n, mean, squares = moments.setdefault(key, (0, 0.0, 0.0))
                if len(values):
                    with np.errstate(all="ignore"):
                        total, gap = n + len(values), values.mean() - mean
                        squares += values.var() * len(values) + gap**2 * n * len(values) / total
                        moments[key] = total, mean + gap * len(values) / total, squares
        rows = [
            (*key, mean if n else np.nan, np.sqrt(squares / (n - 1) / n) if n > 1 else np.nan, n)
            for key, (n, mean, squares) in moments.items()
        ]
        table = pd.DataFrame(
            rows, columns=["scenario", "model", "quantity", "measure", "value", "mcse", "n"]
        )
        settings = pd.DataFrame(self.scenarios, index=range(len(self.scenarios)))
        settings = settings.rename(columns={name: f"{name}_" for name in table.columns})
        return settings.rename_axis("scenario").reset_index().merge(table, on="scenario")


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else repr(value)


def _prepare(folder: Path, manifest: dict[str, Any]) -> Store:
    as_stored = json.loads(json.dumps(manifest, default=_plain))
    if (folder / "study.json").exists():
        earlier = Store.open(folder).manifest
        if changed := [
            key for key in as_stored if json.dumps(earlier.get(key)) != json.dumps(as_stored[key])
        ]:
            raise ChangedStudy(
                f"{folder} holds a study that differs in its {changed[0]}, so it cannot be "
                "resumed. Restore the specification, or choose another folder."
            )
    elif any(folder.glob("batches/*.npz")):
        raise StorageError(f"{folder} holds batches but no study.json. Choose another folder.")
    else:
        with atomic(folder / "study.json") as temporary:
            temporary.write_text(json.dumps(as_stored, indent=1), encoding="utf-8")
    return Store(folder, as_stored)


def run(
    job: Job,
    scenarios: Sequence[Mapping[str, Any]],
    *,
    specification: Any,
    replicates: int,
    batch: int,
    seed: int | None,
    out: PathLike | None,
    executor: Any,
    workers: int | None,
    progress: bool,
) -> tuple[pd.DataFrame, int]:
    """Run what `out` does not hold yet. Returns the tidy results and the seed.

    `specification` is plain data that changes whenever the job's results would.
    """
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        if seed is None and (folder / "study.json").exists():
            seed = Store.open(folder).seed
        manifest = {
            "format_version": FORMAT_VERSION,
            "seed": seed_or_fresh(seed),
            "replicates": whole_number("replicates", replicates, 1),
            "batch": batch,
            "scenarios": [dict(scenario) for scenario in scenarios],
            "specification": specification,
        }
        store = _prepare(folder, manifest)
        numbers = np.fromiter((k for k in range(store.count) if store.read(k) is None), int)
        # Jobs get the scenarios as given, not as JSON has flattened them.
        tasks = _Pending(Store(folder, manifest), job, numbers)
        running = functools.partial(
            jobs.completed, executor=executor, workers=workers, show=progress
        )
        for position, found in running(_batch, tasks, label="simulating"):
            store.write(int(numbers[position]), *found)
        return store.summarise(), manifest["seed"]
