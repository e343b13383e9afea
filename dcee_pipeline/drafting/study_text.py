"""Drafts a study from a folder of logs, and writes it as a commented study file."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.folder_survey import survey
from dcee_pipeline.drafting.plan_text import plan_keys, with_outcomes_declared
from dcee_pipeline.drafting.proof import prove
from dcee_pipeline.drafting.questions import Answer, Question
from dcee_pipeline.drafting.source_draft import SourceDraft
from dcee_pipeline.drafting.source_roles import SINGLE_SOURCES, DraftedSources, assign_roles
from dcee_pipeline.drafting.yaml_lines import Block, DraftKeys, Line, key_lines, one_line, open_questions
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.study.study_file import CONFIRM, FILL_IN
from dcee_pipeline.study.value_types import slug

_HEAD = f"""\
# Drafted by `dcee init`. Replace each {FILL_IN}. Check each value marked {CONFIRM}, and then delete that comment.
# `dcee check` tries this file, and `dcee schema` prints a JSON Schema of all the keys, for your editor."""
_FOLLOW_UP = """
# In a running trial, a participant is pending until this study day is over.
# follow_up: {days: 42, grace: 1d}"""
MOST_SKIPPED = 2_000  # the terminal gets them all; the study file has a limit on its size
MOST_NAMED = 20  # of a sensor's other columns


class StudyDraft(NamedTuple):
    """The text of a drafted study file, and the lines that `dcee init` prints about it."""

    text: str
    skipped: list[str]  # each file, form, list or kind of row that it leaves out
    findings: list[str]  # what it makes of each sensor, and what the checks still doubt


def draft_study(folder: Path, study_folder: Path, ask: Callable[[Question], str | None] | None = None) -> StudyDraft:
    """Return a draft for the logs in `folder`, whose paths are right once it is saved in `study_folder`.

    `ask` returns the name of the candidate that the user chooses, or None to leave the question marked in the draft.
    """
    with tempfile.TemporaryDirectory() as scratch:
        groups, unread = survey(folder, Path(scratch))
    relative = Path(os.path.relpath(folder, study_folder))
    interview = _Interview(ask)
    while True:
        drafted = assign_roles(groups, relative, interview.answers)
        if drafted is None:
            needs = "many rows per participant, with a treatment or an arm"
            raise DataError("\n".join([f"No file in {folder} looks like a decision log: {needs}.", *unread[:5]]))
        drafted = with_outcomes_declared(drafted)
        if interview.gets_answer(drafted):
            continue
        # The proof is slow, so it waits for the answers. Its corrections may raise further questions.
        drafted, findings = prove(drafted, folder, study_folder)
        if not interview.gets_answer(drafted):
            break

    skipped = [f"Not used: {name}" for name in drafted.unused]
    for name, source in drafted.sources.items():
        skipped += [f"Not used by {name}: {part}" for part in _unused_parts(source)]
    skipped += [f"Not read: {reason}" for reason in unread]

    study_name = slug(folder.resolve().name) or "study"
    lines = [_HEAD, *key_lines({"name": Line(study_name)}, indent=0), ""]
    lines += [*key_lines(_source_keys(drafted), indent=0), _FOLLOW_UP]
    for section, line in plan_keys(drafted).items():
        lines += ["", *key_lines({section: line}, indent=0)]
    if skipped:
        lines.append("")
        lines += [f"# {one_line(line)}" for line in skipped[:MOST_SKIPPED]]
    return StudyDraft("\n".join(lines) + "\n", skipped, findings)


class _Interview:
    """Puts each open question to the user once, and keeps the answers."""

    def __init__(self, ask: Callable[[Question], str | None] | None) -> None:
        self.answers: frozenset[Answer] = frozenset()
        self._ask = ask
        self._asked: set[Question] = set()

    def gets_answer(self, drafted: DraftedSources) -> bool:
        """Ask the draft's questions until one is answered, and return whether one was."""
        if self._ask is None:
            return False
        for question in open_questions(_source_keys(drafted) | plan_keys(drafted)):
            if question in self._asked or not question.candidates:
                continue
            self._asked.add(question)
            name = self._ask(question)
            if name is not None:
                self.answers |= {Answer(question.table, question.topic, name)}
                return True
        return False


def _source_keys(drafted: DraftedSources) -> DraftKeys:
    """Return the section `sources`."""
    sources = Block()
    for name in SINGLE_SOURCES:
        if name in drafted.sources:
            sources[name] = Line(Block(drafted.sources[name].whole_keys))
    for section in ("surveys", "sensors"):
        members = Block({name: Line(Block(source.whole_keys)) for name, source in drafted.section(section).items()})
        if members:
            sources[section] = Line(members)
    return {"sources": Line(sources)}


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
