"""The planned looks at a primary effect: a table, and its path between the boundaries."""

import polars as pl
from matplotlib.ticker import MultipleLocator, PercentFormatter

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.scales import DIFFERENCE
from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.drawing.monitoring_axes import labelled, monitoring_axes
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY
from dcee_pipeline.report.result import Estimate, Result, randomization_notes
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import effect_scale, effect_unit, estimate_heading, file_stem
from dcee_pipeline.report.words.phrases import shortened, unit_in_brackets

HIGHEST_Z = 9  # an early boundary can be far higher, and would flatten the rest


def formal_looks(published: Published) -> list[tuple[Table, Plot]]:
    """A table and a plot for each effect that has been looked at."""
    if published.is_blinded:
        return []
    in_order = published.table("looks").sort("look", maintain_order=True)
    of_each_effect = in_order.partition_by("analysis", "effect", maintain_order=True)
    return [(_table(published, looks), _plot(published, looks)) for looks in of_each_effect]


def looks_sentence(result: Result) -> str:
    """Where each of an analysis's effects stands against the boundaries."""
    sentences = []
    for (part,), looks in result.table("looks").group_by("effect", maintain_order=True):
        sentences.append(f"{result.labels.part(part)}: {_state(looks)}" if part else _state(looks))
    return " ".join(sentences)


def _state(looks: pl.DataFrame) -> str:
    crossed = looks.filter("crossed")
    if crossed.is_empty():
        return f"No boundary has been crossed in {counted(looks.height, 'formal look')}."
    return f"A boundary was first crossed at look {crossed['look'][0]} (“{crossed['label'][0]}”)."


def _p_value(row: Row) -> str:
    """An early boundary's level is far below 0.001, so the digits matter."""
    p = row["p_value"]
    return f"{p:.1e}".replace("-", "−") if p and p < 0.0001 else digits.number(p, p)


def _conditional_power(row: Row) -> str:
    power = row["conditional_power"]
    return digits.ABSENT if power is None else digits.percent(power)


def _table(published: Published, looks: pl.DataFrame) -> Table:
    study = published.study
    name, part = looks["analysis", "effect"].row(0)
    is_planned = name in study.analyses  # the plan may have lost the analysis since it was looked at
    scale = effect_scale(study, name) if is_planned else DIFFERENCE
    heading = estimate_heading(scale, unit_in_brackets("Estimate", effect_unit(study, name) if is_planned else None))
    columns: Columns = {
        "Look": lambda row: f"{row['look']}: {row['label']}",
        "Finished": lambda row: f"{row['participants']:,} ({digits.percent(row['fraction'], decimals=0)})",
        heading: lambda row: Estimate.of_row(row, scale).text(),
        "Repeated interval": lambda row: Estimate.of_row(row, scale).interval_text(),
        "z": lambda row: digits.number(row["z"], 0.1),
        "Boundary": lambda row: digits.number(row["boundary"], 0.01),
        "p": _p_value,
        "Crossed": lambda row: "Yes" if row["crossed"] else "No",
        "Conditional power": _conditional_power,
    }
    notes = [
        "A look is taken of the participants who had finished, shown with their share of the planned number. It "
        "analyses fewer if some of them lack the outcome.",
        "Conditional power is the chance of ending beyond the last boundary, if the estimate is the truth.",
    ]
    for look, keys in looks.drop_nulls("plan_changes")["look", "plan_changes"].rows():
        notes.append(f"Before look {look}, the plan changed: {keys}.")
    if name in published.results:
        notes += randomization_notes([published.results[name]])
    return table_of(f"Formal looks: {published.labels.effect(name, part)}", looks, columns, note=" ".join(notes))


def _plot(published: Published, looks: pl.DataFrame) -> Plot:
    name, part = looks["analysis", "effect"].row(0)
    title = published.labels.effect(name, part)
    clipped = looks.select("fraction", pl.col("z", "boundary").clip(-HIGHEST_Z, HIGHEST_Z))
    fraction, z, boundary = clipped.to_numpy().T
    farthest = clipped.select(pl.max_horizontal(pl.col("z", "boundary").abs().max())).item() or 0
    reach = max(farthest, 3) + 0.7
    with monitoring_axes((0, max(*fraction, 1) + 0.04), 2.3, shortened(title, 60)) as ax:
        ax.axhline(0, color=GREY, linewidth=0.8)
        ax.plot(fraction, -boundary, "s--", color=COLOURS[1], markersize=4)
        key = [
            *ax.plot(fraction, z, "o-", color="black", zorder=3, label="Test statistic"),
            *ax.plot(fraction, boundary, "s--", color=COLOURS[1], markersize=4, label="Boundaries"),
        ]
        ax.set_ylim(-reach, reach)
        ax.xaxis.set(major_locator=MultipleLocator(0.2), major_formatter=PercentFormatter(1, decimals=0))
        figure = labelled(ax, key, "Share of the planned participants who had finished", "z")
    caption = f"{title}: the test statistic at each formal look, and the boundaries. {_state(looks)}"
    if not clipped.equals(looks.select(clipped.columns)):
        caption += f" Values beyond ±{HIGHEST_Z} are drawn there."
    return Plot(f"{file_stem(name, part)}_looks", caption, caption, figure, has_png=True)
