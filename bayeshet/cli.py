"""The command line: arguments in, exit code out."""

import argparse
import itertools
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from bayeshet import __version__
from bayeshet.errors import BayeshetError

_DEMO = "kittiwake"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bayeshet", description="Individual heterogeneity in survival and breeding."
    )
    parser.add_argument("--version", action="version", version=f"bayeshet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run the main job on simulated data")
    new = commands.add_parser("new", help="copy a model file, with simulated data, to edit")
    new.add_argument("name", help="a shipped model, such as penguin_condition")
    new.add_argument("directory", type=Path)
    run = commands.add_parser("run", help="run a model file")
    check = commands.add_parser("check", help="check and describe a model file and its data")
    for command in (run, check):
        command.add_argument("file", type=Path, help="the model file (.toml)")
        command.add_argument("--data", type=Path, help="a data file, instead of the file's own")
    run.add_argument("--no-report", action="store_true", help="write tables and fits only")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    for command in (demo, run):
        command.add_argument("--out", type=Path, help="the results folder (default: NAME-results)")
        command.add_argument("--overwrite", action="store_true", help="replace earlier results")
        command.add_argument("--quiet", action="store_true", help="show no progress")
    return parser


def _act(options: argparse.Namespace) -> None:
    from bayeshet.study import model_file, runner

    if options.command == "new":
        path = runner.new(options.name, options.directory)
        print(f"Wrote {path}. Edit it, or run it as it is: bayeshet run {path}")
        return
    if options.command == "check":
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            print(runner.prepare(options.file, options.data).describe())
        print("\nReady to run. Nothing was fitted.")
        return
    if options.command == "demo":
        options.file, options.data, options.no_report = model_file.shipped()[_DEMO], None, False
        names = (Path(f"demo{f'-{n}' * (n > 1)}-results") for n in itertools.count(1))
        options.out = options.out or next(n for n in names if options.overwrite or not n.exists())
    out = options.out = options.out or Path(f"{options.file.stem}-results")
    scheduler = getattr(options, "scheduler", None)
    show, report = not options.quiet, not options.no_report
    for message in runner.run(
        options.file, options.data, out, options.overwrite, show, report, scheduler
    ):
        print(f"warning: {message}", file=sys.stderr)
    print(f"Report: {(out / 'report.html').resolve()}" if report else f"Results: {out.resolve()}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 on success, 2 for input that cannot be used, and 130 after Ctrl-C."""
    options = _parser().parse_args(arguments)
    # A console that cannot show a user's labels must not stop the run.
    getattr(sys.stdout, "reconfigure", dict)(errors="backslashreplace")
    try:
        _act(options)
    except BayeshetError as error:
        print("error:", *str(error).splitlines(), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        out = getattr(options, "out", None)
        kept = out is not None and (out / "batches" / "study.json").exists()
        ending = " Finished batches are kept: the same command resumes." * kept
        print(f"\nInterrupted; no results were written.{ending}", file=sys.stderr)
        return 130
    return 0
