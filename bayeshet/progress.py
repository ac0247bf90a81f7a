"""Progress on standard error, for any wait longer than a moment."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def bar(label: str, total: int | None, show: bool, unit: str = "it") -> Any:
    """A progress bar with the time left. It appears only once a second has passed."""
    from tqdm import tqdm

    return tqdm(
        desc=label,
        total=total,
        unit=unit,
        disable=not show,
        delay=1.0,
        leave=False,
        mininterval=0.3 if sys.stderr.isatty() else 5.0,
    )


def say(message: str, show: bool = True) -> None:
    """One line of progress."""
    if show:
        print(message, file=sys.stderr, flush=True)


@contextmanager
def announce_compiling(show: bool) -> Iterator[None]:
    """Say so, once, if Numba has to compile inside the block."""
    from numba.core import event

    class Listener(event.Listener):
        said = False

        def on_start(self, _: Any) -> None:
            say("compiling (first use only; the result is cached) ...", show and not self.said)
            self.said = True

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
