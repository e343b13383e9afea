"""Chooses a paper's tables and figures from a version's content, and writes the files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.report.content.blocks import Plot, Table
from dcee_pipeline.report.content.history.past_versions import read_versions
from dcee_pipeline.report.content.methods.methods_text import Methods, methods
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.results_section import Results, results
from dcee_pipeline.report.content.trial.flow_diagram import flow_diagrams
from dcee_pipeline.report.content.trial.participant_flow import Flow, flow_table, flows, withdrawals
from dcee_pipeline.report.content.trial.pooled_outcomes import pooled_outcomes
from dcee_pipeline.report.content.trial.table_one import balance_table, baseline_tables
from dcee_pipeline.report.drawing.plot_style import image_file
from dcee_pipeline.report.manuscript.latex_tables import latex_file
from dcee_pipeline.report.manuscript.word_tables import word_file
from dcee_pipeline.report.words.phrases import moment, printable
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study

FIGURES = "figures"
FIGURE_FORMATS = ("pdf", "svg", "png")
CLOSED_REPORT = "Closed report. Unblinded: not for the study team."
MOST_UNLABELLED = 12  # names that a note lists

_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*\[\]<>$~^|@]
    | &(?![ ])                       # an ampersand before a space starts no entity
    | (?<![^\W_])_ | _(?![^\W_])     # an underscore inside a word starts no emphasis
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Manuscript:
    """How many tables and figures were written, and what their author should know before using them."""

    tables: int
    figures: int
    notes: list[str]


def write_manuscript(version: Version, study: Study, earlier: Sequence[Version], folder: Path) -> Manuscript:
    """Write a version's tables, figures and methods in the folder. `earlier` are the versions that led up to it."""
    published = Published(version, study)
    effects = results(published)
    participant_flows = flows(published)
    tables = _tables(published, effects, participant_flows)
    plots = _figures(effects, participant_flows)
    title = _title(published)
    running_head = CLOSED_REPORT if version.manifest.get("unblinded") and published.is_interim else ""
    text = methods(published, read_versions([*earlier, version], with_effects=False))

    # Every file is made before any is written, so that a fault leaves no half of a manuscript.
    files = {
        "tables.docx": word_file(title, tables, running_head),
        "tables.tex": latex_file(title, tables, running_head).encode(),
        "methods.md": _markdown(title, text, plots).encode(),
    }
    for plot in plots:
        figure = plot.figure()
        for suffix in FIGURE_FORMATS:
            files[f"{FIGURES}/{plot.name}.{suffix}"] = image_file(figure, suffix)
    (folder / FIGURES).mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)

    notes = _notes(published)
    strays = sorted(path.name for path in (folder / FIGURES).iterdir() if f"{FIGURES}/{path.name}" not in files)
    if strays:
        notes.append(f"{folder / FIGURES} also holds files that are not of this version: {listing(strays)}.")
    return Manuscript(tables=len(tables), figures=len(plots), notes=notes)


def _title(published: Published) -> str:
    """Return the line that says which version the files are from."""
    parts = [f"{published.labels.name(published.study.name)}: version {published.version.number}"]
    for name, successor in published.revisions.ledger.superseded.items():
        if successor.name == published.version.lock:
            parts.append(f"the lock “{successor.name}”, which supersedes “{name}”")
    if published.is_blinded:
        parts.append("blinded")
    elif published.version.manifest.get("unblinded"):
        parts.append("unblinded")
    if published.is_interim:
        parts.append("interim")
    parts.append(f"data as of {moment(published.data_end)}")
    return ", ".join(parts)


def _tables(published: Published, effects: Results, participant_flows: list[Flow]) -> list[Table]:
    """Return the tables that have rows, in a paper's order."""
    table_one, *baseline_by_outcome = baseline_tables(published)
    tables = [table_one, effects.paper_summary, effects.locked_primaries, effects.arms]
    tables += [table for table, _ in effects.looks]
    for analysis in effects.analyses:
        tables += _under_title(analysis.title, analysis.tables)
    for search in effects.searches:
        thirds, *others = search.tables
        thirds = replace(thirds, note=f"{search.verdict} {search.rule}")
        tables += _under_title(f"{search.title} (exploratory)", [thirds, *others])
    tables += [effects.deviations, pooled_outcomes(published), *map(balance_table, published.components)]
    tables += baseline_by_outcome
    tables += [*map(flow_table, participant_flows), withdrawals(published)]
    return [table for table in tables if table.rows]


def _under_title(title: str, tables: list[Table]) -> list[Table]:
    """Start each caption with its analysis's title, since a paper's tables stand under no heading."""
    return [replace(table, caption=f"{title}. {table.caption}") for table in tables]


def _figures(effects: Results, participant_flows: list[Flow]) -> list[Plot]:
    plots = [plot for flow in participant_flows for plot in flow_diagrams(flow)]
    plots += effects.plots
    plots += [plot for _, plot in effects.looks]
    for analysis in effects.analyses:
        plots += analysis.plots
    for search in effects.searches:
        plots += search.plots
    return plots


def _markdown(title: str, text: Methods, plots: list[Plot]) -> str:
    """Return methods.md: the methods, their references and the figures' legends."""
    blocks = ["# Methods", _escape(f"From {title}.")]
    blocks += [_escape(paragraph) for paragraph in text.paragraphs]
    if text.references:
        blocks.append("## References")
        blocks.append("\n".join(f"- {_escape(entry)}" for entry in text.references))
    blocks.append("## Figure legends")
    blocks += [f"`{plot.name}`: {_escape(plot.caption)}" for plot in plots]
    return "\n\n".join(blocks) + "\n"


def _escape(text: str) -> str:
    """Return Markdown that shows the text as it is written."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", printable(text))


def _notes(published: Published) -> list[str]:
    """Return what an author should know of the version before using its files."""
    version = published.version
    notes = []
    if published.is_blinded:
        notes.append(f"Version {version.number} is blinded, so the tables are pooled and hold no effect.")
    elif published.is_interim:
        notes.append(f"Version {version.number} is an interim one: the trial was still running.")
    if "baseline" not in version.table_names:
        notes.append(
            f"An earlier release made version {version.number}, so it lacks Table 1, the arms' outcomes, the balance "
            "and the reasons in the flow. Run the study again to get them."
        )
    elif published.table("baseline").is_empty():
        notes.append("There is no table of baseline characteristics. List columns under sources.participants.baseline.")

    unexplained = published.table("deviations")["reason"].null_count()
    if unexplained:
        notes.append(
            f"No reason is on record for {counted(unexplained, 'change')} of the plan since its first lock. A change "
            "takes the --reason of the first lock that holds it."
        )
    unestimated = published.table("analyses").filter(~pl.col("status").is_in(["estimated", "blinded"]))
    notes += [f"{name} has no estimate. {why}" for name, why in unestimated["analysis", "message"].rows()]
    warnings = published.table("checks").filter(~pl.col("passed"), pl.col("severity") != "info").height
    if warnings:
        notes.append(f"Its report has {counted(warnings, 'warning')} about the data: {version.report}")
    unlabelled = _unlabelled_names(published)
    if unlabelled:
        names = listing(unlabelled, MOST_UNLABELLED)
        notes.append(f"These names have no entry under labels in the study file: {names}.")
    return notes


def _unlabelled_names(published: Published) -> list[str]:
    """Return the analyses, outcomes and columns that a reader would meet under their names in the plan."""
    study = published.study
    modelled_columns: set[str] = set()
    for analysis in study.analyses.values():
        modelled_columns.update(read_formula(analysis.moderators).columns)
        modelled_columns.update(read_formula(analysis.controls).columns, analysis.subgroups)
    names = [*study.analyses, *study.outcomes, *study.proximal_outcomes]
    names += [*published.table("baseline")["variable"], *sorted(modelled_columns)]
    components = [name for name in published.labels.component_names if name not in study.labels]
    others = [name for name in names if published.labels.name(name) == name]
    return list(dict.fromkeys(components + others))
