"""What all benchmarks share: measuring a child process, ESS, and the table.

Times are CPU seconds on one core, which a busy machine disturbs far less than the wall clock.
"""

import os
import pickle
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

# Parameter name -> array of shape (chain, draw).
type Draws = dict[str, np.ndarray]

# Below this, an estimate of ESS is itself very noisy.
ROUGH_ESS = 100
_THREADS = ("OMP", "OPENBLAS", "MKL", "NUMBA", "RAYON")


@dataclass(frozen=True)
class Usage:
    """What one child process cost."""

    cpu_seconds: float
    peak_mb: float


@dataclass(frozen=True)
class Run:
    """One sampler on one model. `seconds` covers warm-up and sampling, but not compiling."""

    sampler: str
    draws: Draws
    seconds: float
    compile_seconds: float
    peak_mb: float


@dataclass(frozen=True)
class Comparison:
    """`target` is the least acceptable ratio of our ESS per second to the baseline's."""

    name: str
    ours: Run
    baseline: Run
    target: float


def one_core() -> None:
    """Confine this process and its children to a single core, where the system allows it."""
    os.environ.update({f"{library}_NUM_THREADS": "1" for library in _THREADS})
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def _high_water_mb(pid: int) -> float:
    try:
        status = Path(f"/proc/{pid}/status").read_text()
        return int(status.split("VmHWM:")[1].split()[0]) / 1024
    except (OSError, IndexError):
        return 0.0


def measure(
    command: Sequence[str], cwd: Path | None = None, env: Mapping[str, str] | None = None
) -> Usage:
    """Run a command to its end. If it fails, raise with what it printed."""
    with tempfile.TemporaryFile("w+") as log:
        child = subprocess.Popen(
            command, cwd=cwd, env={**os.environ, **(env or {})},
            stdin=subprocess.DEVNULL, stdout=log, stderr=log,
        )  # fmt: skip
        polled = 0.0
        while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
            time.sleep(0.05)
            polled = max(polled, _high_water_mb(child.pid))
        _, status, usage = ended
        child.returncode = os.waitstatus_to_exitcode(status)
        if child.returncode:
            log.seek(0)
            raise RuntimeError(f"{command[0]} failed:\n{log.read()[-4000:]}")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    # Linux starts a child's ru_maxrss at its parent's, which would overstate a small child.
    inherited = usage.ru_maxrss <= resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return Usage(usage.ru_utime + usage.ru_stime, polled if inherited and polled else peak)


def in_child(function: Callable[..., Any], *arguments: Any) -> tuple[Any, Usage]:
    """Call a module-level function in a fresh interpreter whose Numba cache is empty."""
    with tempfile.TemporaryDirectory() as folder:
        job = Path(folder, "job")
        job.write_bytes(pickle.dumps((function, arguments)))
        # The child loads the calling script as well, so that its functions can be unpickled.
        script = str(sys.modules["__main__"].__file__)
        usage = measure(
            [sys.executable, __file__, script, str(job)], env={"NUMBA_CACHE_DIR": folder}
        )
        return pickle.loads(job.read_bytes()), usage


def _sample(build: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Draws, float, float]:
    from bayeshet.inference.protocol import parameters

    # A tiny run on a separate model pays for imports and compiling, and for nothing else.
    build(*arguments).sample(20, tune=20, chains=2, seed=0, cores=1, progress=False)
    model = build(*arguments)
    ready = time.process_time()
    fit = model.sample(seed=1, cores=1, progress=False)
    seconds = time.process_time() - ready
    reported, found = parameters(fit._engine), fit._estimates
    values = reported(found.flat).reshape(*found.theta.shape[:2], -1)
    return {name: values[..., k] for k, name in enumerate(reported.labels.index)}, seconds, ready


def run_bayeshet(build: Callable[..., Any], *arguments: Any) -> Run:
    """Time a default `sample()` of the model that the module-level `build(*arguments)` gives."""
    (draws, seconds, compile_seconds), usage = in_child(_sample, build, arguments)
    return Run("bayeshet", draws, seconds, compile_seconds, usage.peak_mb)


def worst_ess(draws: Draws) -> tuple[str, float]:
    """The parameter with the smallest bulk ESS, and that ESS."""
    import arviz

    sizes = {name: float(arviz.ess(values, method="bulk")) for name, values in draws.items()}
    # A stuck chain has an undefined ESS, which must count as the worst.
    worst = min(sizes, key=lambda name: np.nan_to_num(sizes[name]))
    return worst, sizes[worst]


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def table(comparisons: Iterable[Comparison]) -> str:
    """Speed and memory, two rows for each comparison."""
    rows = []
    for c in comparisons:
        worst = [worst_ess(run.draws) for run in (c.ours, c.baseline)]
        ratio = (worst[0][1] / c.ours.seconds) / (worst[1][1] / c.baseline.seconds)
        verdict = [
            f"{ratio:,.1f}" + " (rough)" * any(ess < ROUGH_ESS for _, ess in worst),
            f"{c.target:g}: {'met' if ratio >= c.target else 'missed'}",
        ]
        for run, (name, ess) in zip((c.ours, c.baseline), worst, strict=True):
            chains, length = run.draws[name].shape
            rows.append([
                c.name, run.sampler, f"{chains} x {length:,}", f"{run.seconds:.2f}",
                f"{ess:,.0f}" + " (rough)" * (ess < ROUGH_ESS), f"`{name}`",
                f"{ess / run.seconds:,.2f}", f"{run.compile_seconds:.1f}", f"{run.peak_mb:,.0f}",
                *(verdict if run is c.ours else ["", ""]),
            ])  # fmt: skip
    header = [
        "Model", "Sampler", "Draws", "CPU s", "Worst ESS", "Of", "ESS/s", "Compile s", "Peak MB",
        "Ratio", "Target",
    ]  # fmt: skip
    return markdown(header, rows)


def agreement(comparison: Comparison) -> str:
    """Posterior means (SDs) side by side. Both runs must list parameters in the same order."""
    runs = comparison.ours, comparison.baseline
    rows = [
        [f"`{name}`", *(f"{values.mean():.3f} ({values.std():.3f})" for values in pair)]
        for name, *pair in zip(runs[0].draws, *(run.draws.values() for run in runs), strict=True)
    ]
    return markdown(["Parameter", *(run.sampler for run in runs)], rows)


def _serve(script: str, job: Path) -> None:
    """The child's side of `in_child`."""
    import runpy

    for name, value in runpy.run_path(script, run_name="benchmark").items():
        globals().setdefault(name, value)
    function, arguments = pickle.loads(job.read_bytes())
    job.write_bytes(pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]))
