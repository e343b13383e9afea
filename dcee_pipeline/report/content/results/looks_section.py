"""The planned looks at a primary effect: a table of them, and the effect's path between the boundaries."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import polars as pl
from matplotlib.ticker import MultipleLocator, PercentFormatter

from dcee_pipeline.estimation.scales import DIFFERENCE, Scale
from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.look_sentences import boundary_state, direction
from dcee_pipeline.report.drawing.monitoring_axes import labelled, monitoring_axes
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY
from dcee_pipeline.report.result import Estimate, Result, randomization_notes
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import effect_scale, effect_unit, estimate_heading, file_stem
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import shortened, unit_in_brackets
from dcee_pipeline.store.ledger import WrittenPlan
from dcee_pipeline.study.plan_comparison import same_analyses

HIGHEST_Z = 9  # an early boundary can be far higher, and would flatten the rest


@dataclass(frozen=True, kw_only=True)
class _EffectLooks:
    """The looks at one effect, with the words and the scale that it had."""

    rows: pl.DataFrame
    title: str
    stem: str  # of its plot's file
    scale: Scale
    unit: str | None
    result: Result | None = None


def formal_looks(published: Published) -> list[tuple[Table, Plot]]:
    """A table and a plot for each effect that has been looked at, whether or not the plan still has it."""
    if published.is_blinded or published.table("looks").is_empty():
        return []
    present = list(_present_effects(published))
    return [(_table(looks), _plot(looks)) for looks in (*present, *_former_effects(published, present))]


def _present_effects(published: Published) -> Iterator[_EffectLooks]:
    study = published.study
    for name in study.analyses:
        result = published.results.get(name)
        for (part,), rows in published.looks_of(name).group_by("effect", maintain_order=True):
            title = Labels.of_analysis(study, name).effect(name, part)
            yield _EffectLooks(
                rows=rows.sort("look"),
                title=result.marked(title) if result else title,
                stem=f"{file_stem(name, part)}_looks",
                scale=effect_scale(study, name),
                unit=effect_unit(study, name),
                result=result,
            )


def _former_effects(published: Published, present: list[_EffectLooks]) -> Iterator[_EffectLooks]:
    """The looks at analyses that have since been changed or dropped. Each is shown as the plan had it at its look."""
    rows = published.table("looks")
    for looks in present:
        rows = rows.join(looks.rows, ["label", "effect", "estimate"], "anti", nulls_equal=True, maintain_order="left")
    plans = {lock.name: lock.plan for lock in published.revisions.ledger.locks}
    for (name, part), of_effect in rows.group_by("analysis", "effect", maintain_order=True):
        for labels in _by_definition(name, of_effect["label"].to_list(), plans):
            comparison = published.revisions.since(labels[0])
            study = comparison.earlier if comparison else None
            own_rows = of_effect.filter(pl.col("label").is_in(labels))
            last_look = own_rows["look"][-1]
            words = Labels.of_analysis(study, name) if study else published.labels
            yield _EffectLooks(
                rows=own_rows,
                title=f"{words.effect(name, part)}, as defined at look {last_look}",
                stem=f"{file_stem(name, part)}_looks_until_{last_look}",
                scale=effect_scale(study, name) if study else DIFFERENCE,
                unit=effect_unit(study, name) if study else None,
            )


def _by_definition(name: str, labels: list[str], plans: dict[str, WrittenPlan]) -> list[list[str]]:
    """The looks at an analysis of this name, split wherever the name was given to another definition."""
    groups = [labels[:1]]
    for earlier, later in pairwise(labels):
        if earlier in plans and later in plans and name not in same_analyses(plans[earlier], plans[later]):
            groups.append([])
        groups[-1].append(later)
    return groups


def _p_value(row: Row) -> str:
    """An early boundary's level is far below 0.001, so the digits matter."""
    p = row["p_value"]
    return f"{p:.1e}".replace("-", "−") if p and p < 0.0001 else digits.number(p, p)


def _conditional_power(row: Row) -> str:
    power = row["conditional_power"]
    return digits.ABSENT if power is None else f"{digits.percent(power)} ({direction(row)})"


def _table(effect: _EffectLooks) -> Table:
    looks = effect.rows
    scale = effect.scale
    heading = estimate_heading(scale, unit_in_brackets("Estimate", effect.unit))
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
        "Conditional power is the chance of ending beyond the last boundary, if the estimated increase or decrease is "
        "the truth.",
    ]
    for look, keys in looks.drop_nulls("plan_changes")["look", "plan_changes"].rows():
        notes.append(f"Before look {look}, the plan changed: {keys}.")
    if effect.result:
        notes += randomization_notes([effect.result])
    return table_of(f"Formal looks: {effect.title}", looks, columns, note=" ".join(notes))


def _plot(effect: _EffectLooks) -> Plot:
    looks = effect.rows
    title = effect.title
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
    caption = f"{title}: the test statistic at each formal look, and the boundaries. {boundary_state(looks)}"
    if not clipped.equals(looks.select(clipped.columns)):
        caption += f" Values beyond ±{HIGHEST_Z} are drawn there."
    return Plot(effect.stem, caption, caption, figure, has_png=True)
