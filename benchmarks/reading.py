"""Reading a simulated million-row CSV file, against pandas.read_csv."""

import tempfile
import time
from pathlib import Path

import harness

ROWS, REPEATS, TARGET = 1_000_000, 7, 2.0


def write(path: Path) -> None:
    import numpy as np
    import pandas as pd
    import pyarrow as pa
    from pyarrow import csv

    rng = np.random.default_rng(1)
    days = pd.date_range("1990-01-01", periods=9000).strftime("%Y-%m-%d").to_numpy()
    table = {
        "ring": np.char.add("FX", rng.integers(10_000, 99_999, ROWS).astype(str)),
        "year": rng.integers(1990, 2015, ROWS),
        "date": rng.choice(days, ROWS),
        "island": rng.choice(["Dassen", "Robben", "Røst"], ROWS),
        "afr": rng.choice(["<=3", "4", "5", "6", ">=7"], ROWS),
        "mass": np.where(rng.random(ROWS) < 0.02, np.nan, rng.normal(400, 40, ROWS).round(1)),
        "condition": rng.normal(size=ROWS),
        "survived": rng.integers(0, 2, ROWS),
        "bred": rng.choice(["yes", "no"], ROWS),
    }
    # Arrow writes far faster than pandas; gaps become empty cells.
    cells = pa.table({name: pa.array(values, from_pandas=True) for name, values in table.items()})
    csv.write_csv(cells, path, csv.WriteOptions(quoting_style="none", quoting_header="none"))


def main() -> None:
    import pandas as pd

    import bayeshet as bh

    seconds: dict[object, list[tuple[float, float]]] = {bh.read_table: [], pd.read_csv: []}
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "simulated.csv"))
        for _ in range(REPEATS):
            for read in (bh.read_table, pd.read_csv):
                start = time.perf_counter(), time.process_time()
                assert len(read(path)) == ROWS
                seconds[read].append(
                    (time.perf_counter() - start[0], time.process_time() - start[1])
                )
        size = path.stat().st_size / 1e6
    rows = []
    for k, clock in enumerate(("Elapsed", "CPU")):
        ours, theirs = (min(each[k] for each in times) for times in seconds.values())
        verdict = f"{TARGET:g}: {'met' if ours <= TARGET * theirs else 'missed'}"
        rows.append([clock, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}", verdict])
    header = [f"Time for {size:.0f} MB", "`read_table` s", "`pandas.read_csv` s", "Ratio", "Target"]
    print(harness.markdown(header, rows))


if __name__ == "__main__":
    main()
