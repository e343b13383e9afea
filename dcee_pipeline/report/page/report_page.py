"""Puts a version's content into the templates, and saves each plot that the page shows."""

import math
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl
from jinja2 import Environment, PackageLoader, StrictUndefined

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Plot, Table
from dcee_pipeline.report.content.data_notices import notices
from dcee_pipeline.report.content.history.history_section import history
from dcee_pipeline.report.content.methods.methods_text import methods
from dcee_pipeline.report.content.provenance_section import provenance, source_tables
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.results_section import results
from dcee_pipeline.report.content.trial.trial_section import conduct
from dcee_pipeline.report.content.trial.variable_overview import VariableOverview
from dcee_pipeline.report.drawing.drawings import PHONE_SVG, PNG, SVG, Drawing, cached_files, figure_files
from dcee_pipeline.report.result import Estimate
from dcee_pipeline.report.words.phrases import capitalized, moment
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study

PLOTS = "plots"
MOST_ROWS = 25  # of a table that names where its other rows are
MOST_BRANCHES = 6  # of the flow
LONGEST_WORD = 32  # letters. A longer one may break anywhere, or it would not fit a phone.

# A table's width is counted in letters.
PHONE_LETTERS = 42
TABLET_LETTERS = 76
VARIABLE_LETTERS = 72  # what the page leaves of a variable's line, beside its histogram and the gaps
GAP_LETTERS = 2  # between two columns
WRAPPED_LETTERS = 12  # text is not wrapped into a narrower column than this

# A result's bar is measured in percent of its width. The left margin leaves room for the label "no effect".
BAR_MARGIN = 12
BAR_LENGTH = 84


@dataclass(frozen=True)
class Picture:
    """A plot as the page shows it. Each address holds the image itself."""

    address: str
    phone_address: str | None  # None if the plot cannot be drawn narrower, so that a phone must scroll it


def _save_plot(plot: Plot, folder: Path, cache: Cache | None) -> Picture:
    """Write the plot's files in the folder, and return its picture for the page."""
    if cache and isinstance(plot.picture, Drawing) and not plot.draw_for_phone:
        files = cached_files(plot.picture, plot.has_png, cache)
    else:
        files = figure_files(plot.figure(), plot.has_png, plot.draw_for_phone)
    folder.mkdir(exist_ok=True)
    (folder / f"{plot.name}.svg").write_bytes(files[SVG])
    if plot.has_png:
        (folder / f"{plot.name}.png").write_bytes(files[PNG])
    phone_address = _data_address(files[PHONE_SVG]) if PHONE_SVG in files else None
    return Picture(_data_address(files[SVG]), phone_address)


def _data_address(svg: bytes) -> str:
    return f"data:image/svg+xml;base64,{b64encode(svg).decode()}"


def _longest_word(text: str) -> int:
    return max(map(len, text.split()), default=0)


def _width_class(table: Table) -> str:
    """Return the CSS class that stacks the table's rows on a screen too narrow for it, so no column is out of sight."""
    width = sum(_column_letters(table, column) + GAP_LETTERS for column in range(len(table.headings)))
    if width > TABLET_LETTERS:
        return "wider"
    return "wide" if width > PHONE_LETTERS else ""


def _column_letters(table: Table, column: int) -> int:
    """Return the least width of a column. Text wraps between words, and numbers do not wrap."""
    widths = [_longest_word(table.headings[column])]
    for cell in table.cells_in(column):
        wrapped = max(_longest_word(cell), WRAPPED_LETTERS)
        widths.append(min(wrapped, len(cell)) if column < table.text_columns else len(cell))
    return max(widths)


def _is_too_wide(variables: VariableOverview) -> bool:
    """Return whether a variable's line would not fit the page, so that each is laid out as a block."""
    lines = [line for group in variables.groups.values() for line in group]
    names = ["Variable", *(line.name for line in lines)]
    commonest = ["Commonest", *(value for line in lines for value in line.commonest)]
    figures = zip(variables.headings, *(line.figures for line in lines), strict=True)
    return sum(max(map(_longest_word, column)) for column in (names, *figures, commonest)) > VARIABLE_LETTERS


def _bar(estimate: Estimate) -> dict[str, float] | None:
    """Return where no effect, the estimate and the interval's ends lie along a bar, or None if any is unknown."""
    stored = {"zero": 0, "estimate": estimate.value, "low": estimate.low, "high": estimate.high}
    values = {name: value for name, value in stored.items() if value is not None and math.isfinite(value)}
    if len(values) < len(stored):
        return None
    lowest = min(values.values())
    spread = max(values.values()) - lowest or 1
    return {name: round(BAR_MARGIN + BAR_LENGTH * (value - lowest) / spread, 1) for name, value in values.items()}


_TEMPLATES = Environment(
    loader=PackageLoader("dcee_pipeline.report.page"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(counted=counted, moment=moment, capitalized=capitalized, width_class=_width_class, bar=_bar)
_TEMPLATES.tests.update(unbreakable=lambda text: _longest_word(text) > LONGEST_WORD, too_wide=_is_too_wide)
_TEMPLATES.globals.update(MOST_ROWS=MOST_ROWS, MOST_BRANCHES=MOST_BRANCHES)
# Compiled on import, which a run does while it waits for its files to be parsed.
_PAGES = {name: _TEMPLATES.get_template(name) for name in _TEMPLATES.list_templates(["html"])}


def write_page(
    version: Version, study: Study, earlier: Sequence[Version], changes: pl.DataFrame | None, cache: Cache | None
) -> None:
    """Write the version's report, and the files of the plots that it shows."""
    published = Published(version, study)
    past = history(published, earlier, changes)
    page = _PAGES["report.html"].render(
        published=published,
        study=study,
        version=version,
        save_plot=partial(_save_plot, folder=version.folder / PLOTS, cache=cache),
        unestimated=published.table("analyses").filter(pl.col("status").is_in(["waiting", "failed"])).to_dicts(),
        results=results(published),
        notices=notices(published, past),
        trial=conduct(published),
        history=past,
        methods=methods(published, past.versions),
        provenance=provenance(version),
        source_tables=source_tables(version),
    )
    version.report.write_text(page, "utf-8")
