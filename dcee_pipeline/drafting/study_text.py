"""Drafts a study from a folder of logs, and writes it as a commented study file."""

import os
import tempfile
from pathlib import Path
from typing import NamedTuple

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.folder_survey import survey
from dcee_pipeline.drafting.plan_text import plan_lines, with_outcomes_declared
from dcee_pipeline.drafting.proof import prove
from dcee_pipeline.drafting.source_draft import SourceDraft
from dcee_pipeline.drafting.source_roles import SINGLE_SOURCES, DraftedSources, assign_roles
from dcee_pipeline.drafting.yaml_lines import as_yaml, key_lines, one_line
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.study.study_file import FILL_IN
from dcee_pipeline.study.value_types import slug

_HEAD = f"""\
# Drafted by `dcee init`. Replace each {FILL_IN}, confirm each GUESS, and then run `dcee check` on this file.
# `dcee schema` prints a JSON Schema of all the keys, for your editor."""
MOST_SKIPPED = 2_000  # the terminal gets them all; the study file has a limit on its size
MOST_NAMED = 20  # of a sensor's other columns


class StudyDraft(NamedTuple):
    """The text of a drafted study file, and the lines that `dcee init` prints about it."""

    text: str
    skipped: list[str]  # each file, form, list or kind of row that it leaves out
    findings: list[str]  # what it makes of each sensor, and what the checks still doubt


def draft_study(folder: Path, study_folder: Path) -> StudyDraft:
    """Return a draft for the logs in `folder`, whose paths are right once it is saved in `study_folder`."""
    with tempfile.TemporaryDirectory() as scratch:
        groups, unread = survey(folder, Path(scratch))
    drafted = assign_roles(groups, relative=Path(os.path.relpath(folder, study_folder)))
    if drafted is None:
        fault = f"No file in {folder} looks like a decision log: many rows per participant, with a treatment or an arm."
        raise DataError("\n".join([fault, *unread[:5]]))
    drafted = with_outcomes_declared(drafted)
    drafted, findings = prove(drafted, folder, study_folder)

    skipped = [f"Not used: {name}" for name in drafted.unused]
    for name, source in drafted.sources.items():
        skipped += [f"Not used by {name}: {part}" for part in _unused_parts(source)]
    skipped += [f"Not read: {reason}" for reason in unread]

    study_name = slug(folder.resolve().name) or "study"
    lines = [_HEAD, f"name: {as_yaml(study_name)}", "", *_source_lines(drafted), *plan_lines(drafted)]
    if skipped:
        lines.append("")
        lines += [f"# {one_line(line)}" for line in skipped[:MOST_SKIPPED]]
    return StudyDraft("\n".join(lines) + "\n", skipped, findings)


def _source_lines(drafted: DraftedSources) -> list[str]:
    """Return the section `sources`."""
    lines = ["sources:"]
    for name in SINGLE_SOURCES:
        if name in drafted.sources:
            lines += [f"  {name}:", *key_lines(drafted.sources[name].whole_keys, indent=4)]
    for section in ("surveys", "sensors"):
        sources = drafted.section(section)
        if sources:
            lines.append(f"  {section}:")
        for name, source in sources.items():
            lines += [f"    {as_yaml(name)}:", *key_lines(source.whole_keys, indent=6)]
    return lines


def _unused_parts(source: SourceDraft) -> list[str]:
    """Return a phrase for each kind of row, list and value in the source's files that the draft leaves out."""
    table = source.table
    used = source.used_columns
    parts = list(table.group.unused)
    parts += [f"the list '{column.name}'" for column in table.group.columns if _is_unused_list(column, used)]
    # A plan can name any column of a table, but a sensor reads only its own value.
    if source.is_sensor and "column_step" not in source.keys:
        from_lists = [column for column in table.numeric if column.sql]
        values = dict.fromkeys([*table.measures, *from_lists])
        other_values = [column.name for column in values if column not in used and len(column.labels) > 1]
        if other_values:
            parts.append(f"the values of {listing(other_values, MOST_NAMED)}")
    return parts


def _is_unused_list(column: SampledColumn, used: list[SampledColumn]) -> bool:
    """Return whether the column holds JSON lists, and no used column is an item of it or is computed from it."""
    if column in used or not column.text.str.starts_with("[").any():
        return False
    return not any(column.name in (other.sql or other.name) for other in used)
