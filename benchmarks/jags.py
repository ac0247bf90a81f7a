"""Run the `jags` command line within a budget of CPU time, and read its CODA output."""

import shutil
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from harness import Draws, Run, Usage, measure
from numpy.typing import ArrayLike

_WARM_UP_SHARE = 0.1


def require() -> None:
    if not shutil.which("jags"):
        raise SystemExit("This benchmark needs JAGS. On Debian or Ubuntu: apt install jags")


def dump(values: Mapping[str, ArrayLike]) -> str:
    """Arrays in R's dump format, which is column-major. NaN becomes NA."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value, float)
        text = ", ".join("NA" if np.isnan(x) else f"{x:.17g}" for x in array.ravel("F"))
        if array.ndim:
            text = f"c({text})"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c{array.shape})"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def read_coda(folder: Path, chains: int = 1) -> Draws:
    values = np.array([np.loadtxt(folder / f"CODAchain{k + 1}.txt")[:, 1] for k in range(chains)])
    index = map(str.split, (folder / "CODAindex.txt").read_text().splitlines())
    return {name: values[:, int(first) - 1 : int(last)] for name, first, last in index}


def _execute(folder: Path, glm: bool, commands: Sequence[str] = ()) -> Usage:
    start = ['model in "model.bug"', 'data in "data.R"', "compile", 'parameters in "inits.R"']
    script = ["load glm"] * glm + [*start, "initialize", *commands, "exit\n"]
    (folder / "script").write_text("\n".join(script))
    return measure(["jags", "script"], cwd=folder)


def run(
    model: str,
    data: Mapping[str, ArrayLike],
    monitor: Sequence[str],
    *,
    seconds: float,
    inits: Mapping[str, ArrayLike] | None = None,
    glm: bool = False,
    seed: int = 1,
    pilot: int = 100,
) -> Run:
    """One chain of about `seconds` of CPU time, a tenth of it warm-up.

    One long chain is JAGS's best use of a short budget, since it warms up only once. Its length
    comes from timing `pilot` iterations, which are not counted.
    """
    require()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(model)
        (folder / "data.R").write_text(dump(data))
        (folder / "inits.R").write_text(
            '".RNG.name" <- "base::Mersenne-Twister"\n' + dump({".RNG.seed": seed, **(inits or {})})
        )
        compiling = _execute(folder, glm).cpu_seconds
        trial = _execute(folder, glm, [f"update {pilot}"]).cpu_seconds
        # The floor keeps noise in the compile time from making iterations look free.
        total = max(100, int(seconds * pilot / max(trial - compiling, 0.1 * trial)))
        warm_up = int(_WARM_UP_SHARE * total)
        monitors = [f"monitor {node}" for node in monitor]
        commands = [f"update {warm_up}", *monitors, f"update {total - warm_up}", "coda *"]
        usage, draws = _execute(folder, glm, commands), read_coda(folder)
    sampler = "JAGS with glm" if glm else "JAGS"
    return Run(sampler, draws, usage.cpu_seconds - compiling, compiling, usage.peak_mb)
