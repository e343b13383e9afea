"""Figures that are yet to be drawn, and a figure's files, which the store's cache keeps by what they show."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import polars as pl
from matplotlib.figure import Figure

from dcee_pipeline.report.drawing.phone_layout import narrow
from dcee_pipeline.report.drawing.plot_style import font_families, image_file
from dcee_pipeline.store.cache import Cache, Draft
from dcee_pipeline.store.cache_keys import step_key

SVG = "plot.svg"
PNG = "plot.png"
PHONE_SVG = "phone.svg"


@dataclass(frozen=True)
class Drawing:
    """A figure that is yet to be drawn. Drawings with the same key give the same figure."""

    key: str
    draw: Callable[[], Figure] = field(compare=False)

    @classmethod
    def of(cls, draw: Callable[..., Figure], /, **inputs: Any) -> "Drawing":
        """Return the drawing that `draw(**inputs)` makes. As for a step, `draw` is a plain function of its inputs."""
        contents = {name: _contents(value) for name, value in inputs.items()}
        key = step_key(draw, font_families(), **contents)
        return cls(key, partial(draw, **inputs))


def _contents(value: Any) -> Any:
    """Return what stands for an input in the key. A table is small, and counts by its types and its cells."""
    if isinstance(value, pl.DataFrame):
        return str(value.schema), value.rows()
    return value


def figure_files(figure: Figure, has_png: bool, draw_for_phone: Callable[[], Figure] | None = None) -> dict[str, bytes]:
    """Return the figure's SVG, its PNG if that is wanted, and its PHONE_SVG if it can be narrowed, which changes it."""
    files = {SVG: image_file(figure, "svg")}
    if has_png:
        files[PNG] = image_file(figure, "png")
    phone_figure = draw_for_phone() if draw_for_phone else narrow(figure)
    if phone_figure:
        files[PHONE_SVG] = image_file(phone_figure, "svg")
    return files


def cached_files(drawing: Drawing, has_png: bool, cache: Cache) -> dict[str, bytes]:
    """Return the `figure_files` of a drawing, and draw it only if the cache lacks them."""
    entry = cache.get(_save_files, drawing=drawing, has_png=has_png)
    return {name: (entry.folder / name).read_bytes() for name in entry.record}


def _save_files(draft: Draft, drawing: Drawing, has_png: bool) -> list[str]:
    """Draw the figure, save its files, and return their names."""
    files = figure_files(drawing.draw(), has_png)
    for name, content in files.items():
        (draft.folder / name).write_bytes(content)
    return list(files)
