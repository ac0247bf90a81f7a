"""From the two real penguin files to projected populations with fishing open and closed.

The files are at github.com/rbsherley/IJMS_AP_IC (R. B. Sherley and collaborators).
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from bayeshet.errors import BayeshetError
from bayeshet.study import folder, model_file
from bayeshet.study.inputs import Source
from bayeshet.study.projection import ProjectionStudy


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chicks", type=Path, help="chick survival, a row for each chick")
    parser.add_argument("condition", type=Path, help="chick condition, a row for each chick")
    parser.add_argument("--observed", type=Path, help="breeding pairs: columns year and count")
    parser.add_argument("--out", type=Path, default=Path("penguin_chain-results"))
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results")
    options = parser.parse_args()

    path = model_file.shipped()["penguin_projection"]
    keys = model_file.read(path)
    keys["fits"]["chicks"]["data"] = str(options.chicks.resolve())
    keys["fits"]["condition"]["data"] = str(options.condition.resolve())
    if options.observed:
        keys["report"]["observed"] = str(options.observed.resolve())
    try:
        with folder.filling(options.out, options.overwrite) as stage:
            warnings = ProjectionStudy(Source(keys, path)).run(stage, show=sys.stderr.isatty())
    except BayeshetError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    for name in ("rates", "summary", "differences"):
        table = pd.read_csv(options.out / f"{name}.csv", index_col=[0, 1, 2])
        print(f"{name}\n{table.to_string(float_format='{:.4f}'.format, na_rep='')}\n")
    for message in warnings:
        print(f"warning: {message}", file=sys.stderr)
    print(f"Report: {(options.out / 'report.html').resolve()}")
    return 0


if __name__ == "__main__":
    sys.exit(main())
