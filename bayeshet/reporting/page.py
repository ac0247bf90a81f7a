"""Tables, figures and sentences, set as one self-contained HTML page."""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayeshet
from bayeshet.data.text import read_bytes
from bayeshet.errors import ModelError, StorageError
from bayeshet.families.sections import Curves, Listing
from bayeshet.files import PathLike, atomic
from bayeshet.reporting import curves, figures

type Extra = Listing | Curves | tuple[str, Figure]
type Block = dict[str, Any]

_MOST_ROWS, _DPI = 500, 120
_ESTIMATES = ["estimate", "sd", "lower", "upper"]


@dataclass
class Section:
    """A heading and the blocks under it."""

    title: str
    blocks: list[Block] = field(default_factory=list)


def text(words: str, style: str = "") -> Block:
    """A paragraph; `style` is "", "note" or "warning"."""
    return {"kind": "text", "text": words, "style": style}


def remarks(source: Any, said: Iterable[str] = ()) -> list[Block]:
    """A result's own warnings and notes, without those already `said`."""
    attrs, said = source.attrs, set(said)
    return [
        text(words, style)
        for style in ("warning", "note")
        for words in attrs.get(style + "s", [])
        if words not in said
    ]


def _cell(value: Any, column: Any = "") -> str:
    if not isinstance(value, float | np.floating):
        return "–" if value is None or value is pd.NA or value is pd.NaT else str(value)
    value = float(value)
    if np.isnan(value):
        return "–"
    if column in ("r_hat", "p_value", "p_positive", "weight") and 0 <= value < 1000:
        return f"{value:.3f}"
    if column in ("ess_bulk", "ess_tail") or (value.is_integer() and abs(value) < 1e12):
        return f"{value:.0f}"
    # Criteria are large, and are read for their differences.
    return f"{value:.2f}" if 10 <= abs(value) < 1e9 else f"{value:#.4g}"


def table(frame: pd.DataFrame) -> list[Block]:
    """A table; its index is shown unless it only counts the rows."""
    shown, index = frame.iloc[:_MOST_ROWS], frame.index
    if index.names == [None] and list(frame.columns[:4]) == _ESTIMATES:
        # A prediction's labels follow its numbers, but a reader needs them first.
        numbers = frame.columns.isin([*_ESTIMATES, "p_positive", "between_models"])
        shown = shown.iloc[:, np.argsort(numbers, kind="stable")]
    counts = index.names == [None] and pd.api.types.is_integer_dtype(index)
    named = [] if counts else [shown.index.get_level_values(i) for i in range(index.nlevels)]
    parts = [*named, *(shown.iloc[:, i] for i in range(shown.shape[1]))]
    block = {
        "kind": "table",
        "head": ["" if part.name is None else str(part.name) for part in parts],
        "numeric": [pd.api.types.is_numeric_dtype(part) for part in parts],
        "rows": list(zip(*([_cell(v, p.name) for v in p] for p in parts), strict=True)),
    }
    cut = text(f"Only the first {_MOST_ROWS} of {len(frame):,} rows are shown.", "note")
    return [block, cut] if len(frame) > _MOST_ROWS else [block]


def picture(figure: Figure, title: str, caption: str = "") -> Block:
    """A figure as an embedded image."""
    data = base64.b64encode(figures.png(figure, _DPI)).decode()
    width = round(100 * figure.get_figwidth())
    return {"kind": "image", "data": data, "alt": title, "caption": caption, "width": width}


def plotted(title: str, plot: figures.Plot) -> Section:
    """A section for a plot made for this page, with its caption as real text."""
    return Section(title, [picture(plot.unexplained(), title, plot.caption)])


def section(extra: Extra, said: Iterable[str] = ()) -> Section:
    """The section for a family's or a caller's own table or plot."""
    match extra:
        case Listing():
            return Section(extra.title, table(extra.table) + remarks(extra.table, said))
        case Curves():
            return plotted(extra.title, curves.draw(extra))
        case (str() as title, Figure() as figure):
            return Section(title, [picture(figure, title)])
    raise ModelError(
        f"A section is a Listing, Curves or a (title, Figure) pair, not {type(extra).__name__}."
    )


def _refuse_other_file(path: Path) -> None:
    """An earlier report may be replaced; nothing else."""
    if path.suffix.casefold() in (".pdf", ".doc", ".docx"):
        raise StorageError(f"A report is a web page. Name it {path.stem or 'report'}.html.")
    held = read_bytes(path) if path.is_file() else b""
    if held and b"<footer>Written by bayeshet" not in held:
        raise StorageError(f"{path} exists, and is not one of our reports. Choose another name.")


def write(path: PathLike, title: str, sections: list[Section], **top: Any) -> Path:
    """Fill the template; `top` holds what stands above the sections."""
    source = resources.files("bayeshet.reporting").joinpath("page.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    page = template.render(title=title, sections=sections, version=bayeshet.__version__, **top)
    _refuse_other_file(Path(path))
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)
