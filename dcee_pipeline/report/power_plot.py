"""Power against the number of participants, for a grant."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.ticker import MaxNLocator, PercentFormatter

from dcee_pipeline.estimation.planning.power import Power
from dcee_pipeline.report.drawing.plot_style import COLOURS, PRINT_DPI, new_figure

_DASHES = ("-", "--", "-.", ":")  # so that the curves differ in black and white too


def save_power_plot(path: Path, curves: Mapping[str, Sequence[Power]], marked: Sequence[Power], x_label: str) -> None:
    """Save a plot with one labelled curve for each effect, and a dot for each of the `marked` plans."""
    alpha = 1 - marked[0].level
    with new_figure(3.6, layout="constrained") as figure:
        ax = figure.subplots()
        for index, (label, plans) in enumerate(curves.items()):
            ax.plot(
                [plan.participants for plan in plans],
                [plan.power for plan in plans],
                label=label,
                color=COLOURS[index % len(COLOURS)],
                linestyle=_DASHES[index % len(_DASHES)],
            )
        ax.scatter([plan.participants for plan in marked], [plan.power for plan in marked], s=14, c="black", zorder=3)
        ax.set(xlabel=x_label, ylabel=f"Power of a two-sided {alpha:.3g} test", ylim=(0, 1.02))
        ax.set_xlim(left=0)
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.grid()
        figure.legend(loc="outside right upper")
        figure.savefig(path, dpi=PRINT_DPI)
