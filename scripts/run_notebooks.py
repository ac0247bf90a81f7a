"""Execute the notebooks: small and unsaved by default, or at full size with their outputs kept.

A notebook shrinks its data and runs when the environment variable BAYESHET_SMALL is set.
"""

import argparse
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
MOST_BYTES = 600_000
CELL_SECONDS = 900
# Python prints a warning after the path of the file that raised it.
WARNING = re.compile(r"\b\w*Warning: .*")


def execute(path: Path, small: bool) -> NotebookNode:
    """Run every cell in a fresh kernel of this interpreter."""
    notebook = nbformat.read(path, as_version=4)
    environment = {key: value for key, value in os.environ.items() if key != "BAYESHET_SMALL"}
    if small:
        environment["BAYESHET_SMALL"] = "1"
    # With no folders to search, an installed "python3" kernel cannot stand in for our own.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, km=kernel, timeout=CELL_SECONDS, record_timing=False)
    with tempfile.TemporaryDirectory() as sockets:
        if os.name == "posix":  # Private socket files, in place of unencrypted TCP ports.
            kernel.transport, kernel.ip = "ipc", str(Path(sockets) / "kernel")
        client.execute(cwd=str(path.parent), env=environment, cleanup_kc=True)
    return notebook


def tidy(notebook: NotebookNode) -> None:
    """Keep results and the text of warnings; drop progress and what describes this machine."""
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = "".join(f"{line}\n" for line in WARNING.findall(output.text))
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]


def store(notebook: NotebookNode, path: Path) -> None:
    """Write a notebook, unless it is too large or names a folder of this machine."""
    tidy(notebook)
    text = nbformat.writes(notebook) + "\n"
    for folder in (FOLDER.parent, Path(sys.prefix), Path.home()):
        if f"{folder}{os.sep}" in text:
            raise ValueError(f"an output names {folder}; change the cell that prints it")
    if (size := len(text.encode())) > MOST_BYTES:
        raise ValueError(f"{size:,} bytes is over {MOST_BYTES:,}; show fewer or smaller plots")
    path.write_text(text, encoding="utf-8", newline="\n")


def main() -> int:
    known = sorted(path.stem for path in FOLDER.glob("*.ipynb"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--write", action="store_true", help="run at full size and keep outputs")
    options = parser.parse_args()
    if not known:
        parser.error(f"there are no notebooks in {FOLDER}")
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no notebook is called {unknown[0]}; choose from {', '.join(known)}")

    failed = False
    for name in options.names or known:
        path, start = FOLDER / f"{name}.ipynb", time.perf_counter()
        print(f"{name} ...", end=" ", flush=True)
        try:
            notebook = execute(path, small=not options.write)
            if options.write:
                store(notebook, path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError, ValueError) as error:
            failed = True
            print(f"failed\n{error}", flush=True)
        else:
            print(f"ok, {time.perf_counter() - start:.0f} s", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
