"""The one style of every plot, and how figures are made and saved."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

WIDTH = 7.0  # inches: a journal's full text width
PRINT_DPI = 300
CJK_FONTS = ("Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei", "Malgun Gothic")
# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#555555"
PALE_BLUE = "#bcd9ec"
STYLE = {
    "font.size": 9,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titley": 1.0,  # or matplotlib measures every label to place a title that is not there
    "axes.axisbelow": True,
    "grid.color": "#e3e6e9",
    "legend.frameon": False,
    "legend.fontsize": "small",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "text.parse_math": False,
    "svg.fonttype": "none",  # text stays text, so it can be edited and a browser can draw any script
    "svg.hashsalt": "dcee",  # the same plot gives the same bytes
    "pdf.fonttype": 42,  # TrueType: many journals refuse matplotlib's default, Type 3
}
# Without a date or a release in them, the same plot gives the same file.
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 2}},
    "svg": {"metadata": dict.fromkeys(("Creator", "Date", "Format", "Type"))},
    "pdf": {"metadata": dict.fromkeys(("Creator", "Producer", "CreationDate"))},
}


def font_families() -> list[str]:
    """Return the fonts that text is set in, by preference. They depend on what this machine has installed."""
    installed_fonts = {font.name for font in fontManager.ttflist}
    cjk_fonts = [name for name in CJK_FONTS if name in installed_fonts]
    return ["DejaVu Sans", *cjk_fonts, "sans-serif"]


@contextmanager
def our_style() -> Iterator[None]:
    """Apply `STYLE` inside the block, in place of the user's own matplotlib settings."""
    settings: dict[Any, Any] = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    settings.update(STYLE)
    settings["font.family"] = font_families()
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


@contextmanager
def new_figure(height: float, width: float = WIDTH, **options: Any) -> Iterator[Figure]:
    """Yield a figure of this size in inches. Draw inside the block, where the style applies."""
    with our_style():
        yield Figure(figsize=(width, height), **options)


def place_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Add axes at a place given in inches from the top left corner. A layout engine would draw everything twice."""
    figure_width = figure.get_figwidth()
    figure_height = figure.get_figheight()
    bottom = 1 - (top + height) / figure_height
    return figure.add_axes((left / figure_width, bottom, width / figure_width, height / figure_height))


def write(figure: Figure, left: float, top: float, text: str, **style: Any) -> None:
    """Write text whose middle is `top` inches below the figure's top, and `left` inches from its left edge."""
    figure.text(left / figure.get_figwidth(), 1 - top / figure.get_figheight(), text, va="center", **style)


def image_file(figure: Figure, suffix: str, dpi: int = PRINT_DPI) -> bytes:
    """Return the figure as a png, svg or pdf file."""
    file = io.BytesIO()
    with our_style():
        figure.savefig(file, format=suffix, dpi=dpi if suffix == "png" else "figure", **_SAVING[suffix])
    return file.getvalue()
