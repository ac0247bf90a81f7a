"""What every plot shares: the figure, its panels and its colours."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P")
DASHES = ("-", "--", "-.", ":")
GREY = "#666666"
WIDTH = 9.0
MOST_PANELS = 12
# Pass to anything that draws a user's label, so that "$" and "_" stay as typed.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


class Plot(Figure):
    """A figure that pyplot does not know of, so a notebook shows it once, as a cell's value."""

    caption = ""
    _words: tuple[Text, ...] = ()

    def explain(self, title: str, caption: str = "") -> "Plot":
        """Write a title above the panels and a caption below."""
        self.caption, width = caption, self.get_figwidth()
        self._words = (self.suptitle(title, size=11, weight="bold", **LITERAL),)
        if caption:
            text = textwrap.fill(caption, int(15 * width))
            self._words += (self.supxlabel(text, size=8, color=GREY, **LITERAL),)
        self.set_figheight(self.get_figheight() + self._room())
        return self

    def _room(self) -> float:
        return sum(0.3 + 0.14 * text.get_text().count("\n") for text in self._words)

    def unexplained(self) -> "Plot":
        """Drop the title and caption, for a page that sets them as real text."""
        self.set_figheight(self.get_figheight() - self._room())
        for text in self._words:
            text.set(visible=False, in_layout=False)
        self._words = ()
        return self

    def _repr_png_(self) -> bytes:
        return png(self, dpi=100)


def png(figure: Figure, dpi: int) -> bytes:
    """The figure as a PNG, on white."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi, facecolor="white")
    return buffer.getvalue()


def new_figure(width: float = WIDTH, height: float = 3.0) -> Plot:
    """An empty figure, in inches, that needs no display."""
    figure = Plot(figsize=(width, height), layout="constrained")
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes) -> Axes:
    """Give a panel the common look."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="x", nbins=5)
    return axes


def panel_grid(count: int, height: float = 2.8, across: int = 3) -> tuple[Plot, list[Axes]]:
    """A figure with `count` panels, each `height` inches tall."""
    columns = 2 if count == 4 else max(1, min(count, across))
    rows = max(1, math.ceil(count / columns))
    figure = new_figure(6.5 if columns == 1 else WIDTH, rows * height)
    grid = figure.add_gridspec(rows, columns, wspace=0.06, hspace=0.08)
    return figure, [tidy(figure.add_subplot(grid[at])) for at in range(count)]


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def short(value: Any, most: int = 60) -> str:
    """A value as a label of limited length."""
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if len(text) <= most else text[: most - 1] + "…"


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    """Name a panel and its axes."""
    axes.set_xlabel(textwrap.fill(short(x, 120), 60), size=9, **LITERAL)
    axes.set_ylabel(textwrap.fill(short(y, 90), 32), size=9, **LITERAL)
    axes.set_title(textwrap.fill(short(title, 110), 38), size=9, loc="left", **LITERAL)


def categories(axes: Axes, levels: Sequence[Any]) -> None:
    """Name the positions 0, 1, ... of the x axis, skipping some when they would not fit."""
    at = range(0, len(levels), max(1, math.ceil(len(levels) / 16)))
    names = [short(levels[i], 24) for i in at]
    crowded = sum(len(name) + 2 for name in names) > 36
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(at, names, **LITERAL, **(slant if crowded else {}))
    axes.set_xlim(-0.5, max(len(levels), 1) - 0.5)


def row_names(axes: Axes, names: Sequence[Any]) -> None:
    """Name the positions 0, 1, ... of the y axis, from the top."""
    axes.set_yticks(range(len(names)), [short(name) for name in names], **LITERAL)
    axes.set_ylim(len(names) - 0.4, -0.6)


def legend(axes: Axes, handles: Sequence[Any], names: Sequence[Any], title: str = "") -> None:
    """A key whose names are shown as typed."""
    paired = len(names) in (2, 4) and max(len(short(name)) for name in names) <= 10
    across = 2 if paired else 1 + len(names) // 7
    lines = min(math.ceil(len(names) / across), 4)
    # Headroom gives the key somewhere to sit clear of the data.
    low, high = axes.get_ylim()
    ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
    axes.set_yticks(ticks)
    axes.set_ylim(low, high + (0.15 + 0.1 * bool(title) + 0.1 * (lines - 1)) * (high - low))
    # Matplotlib may hide a name that starts with "_", so the names go in afterwards.
    key = axes.legend(
        handles, ["x"] * len(names), title=short(title, 30) or None, fontsize=8,
        title_fontsize=8, framealpha=0.8, ncols=across,
    )  # fmt: skip
    key.get_title().set(**LITERAL)
    for text, name in zip(key.get_texts(), names, strict=True):
        text.set(text=short(name, 30), **LITERAL)
