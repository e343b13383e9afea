"""The nine-panel figure: bias, standard deviation and coverage of each method for the three estimands."""

from pathlib import Path
from string import ascii_uppercase

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY, new_figure
from dcee_pipeline.simulation.paper_study import METHODS

TITLES = {"marginal": "Marginal effect", "intercept": "Effect at Z = 0", "slope": "Moderation by Z"}
MEASURES = {"bias": "Bias", "sd": "Standard deviation", "coverage": "Coverage of 95% intervals"}
# Each of METHODS has a place in COLOURS and a line's format. A learner keeps its colour with and without cross-fitting.
STYLES = [(0, "o--"), (0, "o-"), (2, "s--"), (2, "s-"), (1, "^:"), (3, "v:"), (4, "D:")]


def draw_study(summary: pl.DataFrame, path: Path) -> None:
    """Draw the table of `summarize` to an image file."""
    with new_figure(9, 11, layout="constrained") as figure:
        _draw_panels(figure, summary)
        figure.savefig(path, dpi=130)


def _draw_panels(figure: Figure, summary: pl.DataFrame) -> None:
    """Draw a row of panels for each measure, and a column for each estimand."""
    panels = figure.subplots(len(MEASURES), len(TITLES), sharex=True, sharey="row")
    letters = iter(ascii_uppercase)
    for row, (measure, label) in enumerate(MEASURES.items()):
        panels[row, 0].set_ylabel(label)
        for ax, (estimand, title) in zip(panels[row], TITLES.items(), strict=True):
            _draw_methods(ax, summary.filter(estimand=estimand), measure)
            ax.set_title(f"{next(letters)}  {title}", loc="left", fontsize="medium")
    for ax in panels[-1]:
        ax.set_xlabel("Participants")
    handles, labels = panels[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, title="Method (simulated trials)", loc="outside lower center", ncols=4)


def _draw_methods(ax: Axes, summary: pl.DataFrame, measure: str) -> None:
    """Draw one measure of one estimand against the trial's size, with a line for each method that was run."""
    ax.axhline(0.95 if measure == "coverage" else 0, color=GREY, linewidth=0.8)
    for method, (place, line_format) in zip(METHODS, STYLES, strict=True):
        line = summary.filter(method=method)
        if line.is_empty():
            continue
        colour = COLOURS[place]
        ax.plot(
            line["participants"],
            line[measure],
            line_format,
            color=colour,
            markerfacecolor="white" if line_format.endswith("--") else colour,
            markersize=4.5,
            label=f"{method} ({line['replicates'][0]:,})",
        )
