"""From command to first draw, cold and warm; and a whole maximum-likelihood run of the dipper."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

import harness

ROOT = Path(__file__).parents[1]
# Runs the command line, and leaves at the moment the sampler is handed the model.
FIRST_DRAW = """
import os, sys
from bayeshet import cli
from bayeshet.inference import nuts
nuts.run = lambda *_: os._exit(0)
cli.main(sys.argv[1:])
sys.exit("never sampled")
"""


def cpu(*command: str | Path, cache: str, repeats: int = 1) -> float:
    """The least CPU time of several runs, each in a fresh folder."""
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache}
            usage = harness.measure([sys.executable, *map(str, command)], Path(folder), environment)
            times.append(usage.cpu_seconds)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
    dipper = parser.parse_args().data.resolve() / "mark" / "dipper.inp"
    harness.one_core()
    with tempfile.TemporaryDirectory() as cache:
        for state in ("cold", "warm"):
            seconds = cpu("-c", FIRST_DRAW, "demo", "--quiet", cache=cache)
            print(f"demo to first draw, {state}: {seconds:.1f} CPU s", flush=True)
        run = (
            "-m",
            "bayeshet",
            "run",
            ROOT / "models" / "dipper.toml",
            "--data",
            dipper,
            "--quiet",
        )
        print(f"dipper run, cold: {cpu(*run, '--no-report', cache=cache):.1f} CPU s")
        script = (
            f"import bayeshet as bh; d = bh.read_mark({str(dipper)!r}, ['male', 'female']); "
            "bh.Recapture(d).maximize().summary()"
        )
        floor = cpu("-c", "import pandas, numba", cache=cache, repeats=5)
        print(f"import pandas and numba: {floor:.2f} CPU s")
        for name, command, repeats in (
            ("one dipper fit from Python", ("-c", script), 5),
            ("dipper.toml without the report", (*run, "--no-report"), 5),
            ("dipper.toml with the report", run, 1),
        ):
            seconds = cpu(*command, cache=cache, repeats=repeats)
            print(f"{name}: {seconds:.2f} CPU s, {seconds / floor:.1f} times the imports")


if __name__ == "__main__":
    main()
