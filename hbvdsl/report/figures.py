"""Matplotlib figures in one style, made without pyplot and without changing the user's own settings."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import LogFormatter

from hbvdsl.data.writing import atomic_write
from hbvdsl.diagnostics import error

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
INK, MUTED = "#1f2933", "#5b6773"

_STYLE: Any = {
    "axes.prop_cycle": cycler(linestyle=["-", "--", ":", "-."]) * cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.labelcolor": INK,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
    "grid.color": "#e8ecf0",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "font.size": 10,
    "text.usetex": False,
    "svg.hashsalt": "hbvdsl",
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
}
_UNDATED: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


class _Figure(Figure):
    def draw(self, renderer: Any) -> None:
        with _style():
            _keep_text_literal(self)
            super().draw(renderer)

    def _repr_html_(self) -> str:  # type: ignore[override]
        return str(as_html(self))


def new_figure(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] | None = None, **subplots: Any
) -> tuple[Figure, Any]:
    """A figure and its axes, as from `pyplot.subplots`. `size` is the whole figure's, in inches."""
    usual = (5.2, 3.4) if rows * columns == 1 else (3.6 * columns, 2.7 * rows)
    with _style():
        figure = _Figure(figsize=size or usual, layout="constrained")
        return figure, figure.subplots(rows, columns, **subplots)


def as_html(figure: Figure, alt: str = "") -> Markup:
    """An `<img>` that holds the figure. Give clouds of many points `rasterized=True` to keep it small."""
    encoded = base64.b64encode(_drawn(figure, "svg", 150)).decode()
    return Markup('<img alt="{}" src="data:image/svg+xml;base64,{}">').format(alt, encoded)


def save(figure: Figure, path: str | Path) -> None:
    """Writes PDF, SVG or PNG, by the path's ending. An earlier file is replaced only by a whole new one."""
    path = Path(path)
    kind = path.suffix.lower().lstrip(".")
    if kind not in _UNDATED:
        raise error("E1101", f"cannot save a figure as `{path.name}`", hint="end it in .pdf, .svg or .png")
    atomic_write(path, _drawn(figure, kind, 300))


def _drawn(figure: Figure, kind: str, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with _style():
        _keep_text_literal(figure)
        figure.savefig(buffer, format=kind, dpi=dpi, metadata=_UNDATED[kind])
    return buffer.getvalue()


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def _keep_text_literal(figure: Figure) -> None:
    """Dollar signs stay dollar signs, except in the powers of ten that Matplotlib puts on a log axis."""
    powers = set()
    for axes in figure.findobj(Axes):
        for axis in (axes.xaxis, axes.yaxis):
            own = isinstance(axis.get_major_formatter(), LogFormatter)
            for tick in (*axis.get_major_ticks(), *axis.get_minor_ticks()):
                powers |= {tick.label1, tick.label2} if own else set()
    for text in figure.findobj(Text):
        text.set_parse_math(text in powers)
    for legend in figure.findobj(Legend):
        legend.get_frame().set_linewidth(0)
