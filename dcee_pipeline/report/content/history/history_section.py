"""The history of a version: what changed since the last one, and all the versions side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.report.content.blocks import Columns, Plot, Table, table_of
from dcee_pipeline.report.content.history.history_plot import history_plots
from dcee_pipeline.report.content.history.past_versions import PastEffect, PastVersion, read_versions
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.digits import ABSENT, Row, before_and_after
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import file_name, moment, shortened
from dcee_pipeline.store.version import Version
from dcee_pipeline.store.version_changes import revised_outcomes
from dcee_pipeline.study.plan import Study

LATEST_LISTED = 10
MOST_PLAN_CHANGES = 40


@dataclass(frozen=True, kw_only=True)
class History:
    """A version beside the earlier ones, gathered for the page."""

    versions: list[PastVersion]  # those that can be read, ending with this one
    previous: int | None  # the number of the version that this one is compared with
    damaged: list[int]
    revised_outcomes: int
    sentences: list[str]
    changes: list[Table]
    plots: list[Plot]
    listing: Table

    @property
    def current(self) -> PastVersion:
        return self.versions[-1]


def history(published: Published, earlier: Sequence[Version], changes: pl.DataFrame | None) -> History:
    """Gather the history. `changes` compares the version with the last of `earlier`, if that can be read."""
    versions = read_versions([*earlier, published.version], with_effects=not published.is_blinded)
    readable = {version.number for version in versions}
    tables = []
    if len(versions) > 1:
        tables.append(_effects_table(versions[-2], versions[-1], published.study))
    if changes is not None:
        tables += [_plan_changes_table(changes), _revised_outcomes_table(changes)]
    return History(
        versions=versions,
        previous=earlier[-1].number if earlier else None,
        damaged=[version.number for version in earlier if version.number not in readable],
        revised_outcomes=0 if changes is None else revised_outcomes(changes).height,
        sentences=[] if changes is None else _change_sentences(changes),
        changes=tables,
        plots=history_plots(published.study, versions),
        listing=_versions_table(versions),
    )


def _change_sentences(changes: pl.DataFrame) -> list[str]:
    """Say what changed since the last version, apart from the estimates."""
    sentences = _file_sentences(changes) + _participant_sentences(changes)
    revised = revised_outcomes(changes).height
    if revised:
        sentences.append(f"{counted(revised, 'outcome')} changed after being final.")
    settings = changes.filter(kind="plan").height
    if settings:
        sentences.append(f"{counted(settings, 'setting')} of the plan changed.")
    if changes.filter(kind="code").height:
        sentences.append("The software changed.")
    return sentences or ["The input files, the plan, the software and the participants' status are the same."]


def _file_sentences(changes: pl.DataFrame) -> list[str]:
    sentences = []
    for (change,), files in changes.filter(kind="file").group_by("change", maintain_order=True):
        names = [shortened(file_name(name), 80) for name in files["name"]]
        sentences.append(f"{counted(files.height, 'input file')} {change}: {listing(names, 3)}.")
    return sentences


def _participant_sentences(changes: pl.DataFrame) -> list[str]:
    # A status is one word, which a reason in brackets may follow.
    statuses = pl.col("before", "after").str.extract(r"^\w+", 0)
    moves = changes.filter(kind="participant").group_by(statuses, maintain_order=True).len()
    sentences = []
    for before, after, count in moves.rows():
        people = counted(count, "participant")
        if before is None:
            sentences.append(f"{people} added ({after}).")
        elif after is None:
            sentences.append(f"{people} removed ({before}).")
        elif before == after:
            sentences.append(f"{people} {after} for another reason.")
        else:
            sentences.append(f"{people} went from {before} to {after}.")
    return sentences


def _plan_changes_table(changes: pl.DataFrame) -> Table:
    columns: Columns = {
        "Setting": lambda row: row["name"],
        "Before": lambda row: _setting_text(row, "before"),
        "Now": lambda row: _setting_text(row, "after"),
    }
    return table_of("Changes to the plan", changes.filter(kind="plan"), columns, source="dcee diff", text_columns=3)


def _setting_text(change: Row, column: str) -> str:
    """Return a setting's old or new value. A report is sent to other people, so it does not show a source's path."""
    if change[column] is None:
        return ABSENT
    if change["name"].startswith("sources.") and change["name"].endswith(".path"):
        return "(see the study file)"
    return shortened(change[column], 200)


def _revised_outcomes_table(changes: pl.DataFrame) -> Table:
    columns: Columns = {
        "Outcome": lambda row: row["name"],
        "Before": lambda row: before_and_after(row["before"], row["after"])[0],
        "Now": lambda row: before_and_after(row["before"], row["after"])[1],
    }
    return table_of("Outcomes that changed after being final", revised_outcomes(changes), columns, source="dcee diff")


def _effects_table(before: PastVersion, now: PastVersion, study: Study) -> Table:
    """Return each average effect in two versions."""
    rows = []
    for analysis, part in now.effects | before.effects:
        old = before.effects.get((analysis, part))
        new = now.effects.get((analysis, part))
        keeps_component = analysis in study.analyses and before.component(analysis) == now.component(analysis)
        labels = Labels.of_analysis(study, analysis) if new or keeps_component else Labels.of(study)
        title = labels.effect(analysis, part)
        if old and new and not keeps_component:
            title += " (its component changed)"
        elif old and new and before.measure(analysis) != now.measure(analysis):
            title += " (its outcome changed)"
        rows.append([title, _estimate_text(old), _estimate_text(new), f"{_size_text(old)} → {_size_text(new)}"])
    headings = ["Analysis", f"Version {before.number}", f"Version {now.number}", "Participants"]
    return Table("Average effects, from all the data and with their ordinary intervals", headings, rows)


def _estimate_text(effect: PastEffect | None) -> str:
    return f"{effect.ordinary.text()} ({effect.ordinary.interval_text()})" if effect else ABSENT


def _size_text(effect: PastEffect | None) -> str:
    return f"{effect.participants:,}" if effect else ABSENT


def _versions_table(versions: Sequence[PastVersion]) -> Table:
    """List the first version, the latest few, every unblinding, and the latest of those whose plan changed."""
    changed = [version for version in versions if version.plan_change]
    unblindings = [version for version in changed if version.unblinds]
    chosen = [versions[0], *unblindings, *changed[-MOST_PLAN_CHANGES:], *versions[-LATEST_LISTED:]]
    chosen_numbers = {version.number for version in chosen}
    rows = [
        [
            str(version.number),
            moment(version.as_of),
            "blinded" if version.blinded else "shown",
            version.plan_change,
            f"{version.participants:,}",
            f"{version.finished:,}",
        ]
        for version in versions
        if version.number in chosen_numbers
    ]
    note = ""
    if len(rows) < len(versions):
        note = f"{len(rows)} of {len(versions):,} versions; the versions table has them all."
    headings = ["Version", "As of", "Effects", "Plan", "Taking part", "Finished"]
    return Table("Versions", headings, rows, text_columns=4, note=note)
