"""Whether participants differ in their effect, and the caterpillar plot of each one's."""

import numpy as np

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.effect_tables import P_VALUE
from dcee_pipeline.report.drawing.monitoring_axes import labelled, monitoring_axes
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.effect_names import effect_label, file_stem
from dcee_pipeline.report.words.phrases import shortened, unit_in_brackets, with_unit


def heterogeneity_sentence(result: Result) -> str:
    """Whether participants differ in their effect, and by how much. It is empty for other kinds of analysis."""
    spread = result.spread
    if spread is None or spread.p_value is None:
        return ""
    evidence = "evidence" if spread.p_value < 1 - result.options.level else "no clear evidence"
    return (
        f"There is {evidence} that participants differ in their effect ({digits.p_statement(spread.p_value)}). Its "
        f"SD between them is {with_unit(spread.text(), result.unit)} ({result.level} interval "
        f"{spread.interval_text()})."
    )


def heterogeneity_table(result: Result) -> Table:
    """The SD of participants' own effects, and the test that it is zero."""
    spread = result.spread
    columns: Columns = {}
    if spread:
        columns = {
            "Participants": lambda row: row["participants"],
            unit_in_brackets("SD of the effect", result.unit): lambda _: spread.text(),
            f"{result.level} interval": lambda _: spread.interval_text(),
            "Q": lambda row: digits.number(row["statistic"], 1),
        }
    rows = result.table("heterogeneity")
    return table_of("How much participants differ in their effect", rows, columns | P_VALUE, text_columns=0)


def caterpillar_plot(published: Published, result: Result) -> Plot | None:
    """Each participant's effect and interval, in order of size, if the analysis has them."""
    people = result.table("person_effects")
    if people.is_empty():
        return None
    estimate, low, high = people.sort("estimate").select("estimate", "conf_low", "conf_high").to_numpy().T
    average = result.table("averages")["estimate"][0]
    ranks = np.arange(1, people.height + 1)
    width = min(200 / people.height, 2)
    with monitoring_axes((0.5, people.height + 0.5), 2.4, shortened(result.title, 60)) as ax:
        ax.axhline(0, color=GREY, linewidth=0.8)
        key = [
            *ax.plot(ranks, estimate, "o", color="black", markersize=max(2 * width, 1), label="A participant's effect"),
            ax.vlines(ranks, low, high, color=COLOURS[5], linewidth=width, zorder=1, label=f"{result.level} interval"),
            ax.axhline(average, color=COLOURS[1], linewidth=1, linestyle="--", label="Average"),
        ]
        y_label = effect_label(published.study, result.name, width=36, separator="\n")
        figure = labelled(ax, key, "Participants, in order of their effect", y_label)
        ax.yaxis.set_label_coords(-0.105, 0.5)
    counts = (
        f"Of {counted(people.height, 'interval')}, {(low > 0).sum():,} lie above zero and {(high < 0).sum():,} below."
    )
    caption = (
        f"Each participant's effect on {result.outcome_label}, shrunk toward the average. {counts} The intervals cover "
        "on average over participants, and less often for the most extreme."
    )
    return Plot(f"{file_stem(result.name)}_persons", f"Caterpillar plot. {counts}", caption, figure, has_png=True)
