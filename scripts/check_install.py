"""Install into a clean environment outside the checkout, and use the command line there.

Every model file is run through `new`, `check` and `run`. Unless --full is given, the copies are
first shortened, so their fits warn; the demo always runs as it is.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def shorten(model: Path) -> None:
    """Few draws and replicates, and for the slowest files fewer animals."""
    text = model.read_text(encoding="utf-8")
    text = re.sub(r"^draws = .*\n", "", text, flags=re.M)
    text = re.sub(
        r"^(\[[\w.]*sample\])$", r"\1\ndraws = 40\ntune = 40\nchains = 2", text, flags=re.M
    )
    text = re.sub(r"^(sample\.seed = \d+)$", r"\1\nsample.draws = 40", text, flags=re.M)
    text = re.sub(r"^(replicates|trajectories) = [\d_]+", r"\1 = 20", text, flags=re.M)
    model.write_text(text, encoding="utf-8")
    for data in model.parent.glob("kittiwakes_*.csv"):
        lines = data.read_text(encoding="utf-8").splitlines(keepends=True)
        data.write_text("".join(lines[:1500]), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true", help="install from a git URL, not a wheel")
    parser.add_argument("--full", action="store_true", help="do not shorten the model files")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)

        def call(*command: str | Path) -> None:
            began = time.perf_counter()
            done = subprocess.run(command, cwd=place, capture_output=True, text=True)
            shown = " ".join(Path(part).name for part in command[:5])
            if done.returncode or "Traceback" in done.stderr or "Warning:" in done.stderr:
                sys.exit(f"{shown} failed:\n{done.stdout}\n{done.stderr}")
            print(f"{time.perf_counter() - began:6.1f} s  {shown}", flush=True)

        source = f"git+{ROOT.as_uri()}"
        venv.create(place / "env", with_pip=True)
        programs = place / "env" / ("Scripts" if sys.platform == "win32" else "bin")
        if not options.git:
            call(programs / "pip", "wheel", "--no-deps", ROOT)
            source = str(next(place.glob("*.whl")))
        pins = ROOT / "requirements.lock"
        call(programs / "pip", "install", source, "--only-binary=:all:", "--constraint", pins)
        call(programs / "bayeshet", "demo")
        if (place / "demo-results" / "warnings.txt").exists():
            print((place / "demo-results" / "warnings.txt").read_text(encoding="utf-8"))
        for shipped in sorted((ROOT / "models").glob("*.toml")):
            model, out = place / shipped.stem / shipped.name, place / shipped.stem / "out"
            call(programs / "bayeshet", "new", shipped.stem, model.parent)
            if not options.full:
                shorten(model)
            call(programs / "bayeshet", "check", model)
            call(programs / "bayeshet", "run", model, "--out", out)
            for written in ("report.html", "summary.csv"):
                if not (out / written).is_file():
                    sys.exit(f"{shipped.name} wrote no {written}")


if __name__ == "__main__":
    main()
