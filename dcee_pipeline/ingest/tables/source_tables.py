"""Holds the steps that read any source but a sensor."""

from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.errors import PlanError
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.rows.row_account import ids_set_aside
from dcee_pipeline.ingest.rows.text_files import TextFile, parse_text_files, text_rows
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.sql_runner import connect
from dcee_pipeline.ingest.tables.decision_log import type_decisions, type_single_draws
from dcee_pipeline.ingest.tables.distinct_rows import TypedRows, distinct_rows
from dcee_pipeline.ingest.tables.participant_table import device_owners, type_moves, type_participants
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.store.cache import Draft
from dcee_pipeline.study.components import Component
from dcee_pipeline.study.source_keys import DecisionSource, ParticipantSource, Source, SurveySource, TimeZoneSource


def read_rows(
    draft: Draft,
    name: str,
    source: Source,
    files: list[InputFile],
    people: People,
    columns: list[str],
    excluded: list[str],
) -> TableRecord:
    """Save the source's `rows`, with those of the plan's `columns` that it has, and the rows `set_aside`."""
    prefix = _prefix(name, source)
    if isinstance(source, ParticipantSource | DecisionSource | SurveySource):
        columns = [column.removeprefix(prefix) for column in columns if column.startswith(prefix)]
    else:
        columns = []
    optional = [*columns, source.timezone] if isinstance(source, ParticipantSource) else columns
    parsed = _parsed_files(draft, name, source, files, optional)
    with connect() as connection:
        devices = people.devices() if source.names_participants else {}
        text = TextSource(name, source, files, parsed, optional, connection, devices)
        if isinstance(source, ParticipantSource) and source.devices:
            draft.save(devices=device_owners(text, source))
        if source.names_participants:
            text.exclude(excluded)
        found = list(filter(text.has, columns))
        typed = _typed(text, found, prefix, people)
    draft.save(rows=typed.rows, set_aside=text.set_aside)
    return _record(text, typed, found, prefix)


def read_single_draws(
    draft: Draft,
    component: Component,
    source: Source,
    files: list[InputFile],
    people: People,
    excluded: list[str],
    has_eligibility: bool,
) -> TableRecord:
    """Save the `rows` of a component that is drawn once, from the participant table or survey that is its `source`.

    `has_eligibility` is whether its `eligible` is in that table too.
    """
    prefix = _prefix(component.source, source)
    log = _as_in_its_table(component, prefix, has_eligibility)
    columns = [
        column
        for column in (log.treatment, *log.probabilities.values(), log.eligible, log.time)
        if isinstance(column, str)
    ]
    parsed = _parsed_files(draft, component.source, source, files, columns)
    with connect() as connection:
        text = TextSource(component.source, source, files, parsed, columns, connection, people.devices())
        text.exclude(excluded)
        for column in columns:
            if text.columns and not text.has(column):
                raise PlanError(
                    f"{component.place}: sources.{component.source} has no column '{column}'. A draw's probability "
                    "and time must be in the same table as the draw."
                )
        typed = type_single_draws(text, log, people)
    draft.save(rows=typed.rows)
    return _record(text, typed, found=[], prefix=prefix)


def _as_in_its_table(component: Component, prefix: str, has_eligibility: bool) -> DecisionSource:
    """Return the log of a component that is drawn once, with its columns named as its files name them."""

    def unprefixed(given: str | float | None) -> str | float | None:
        return given.removeprefix(prefix) if isinstance(given, str) else given

    log = component.log
    return log.model_copy(
        update={
            "treatment": unprefixed(log.treatment),
            "probability": unprefixed(log.probability),
            "arms": {arm: unprefixed(probability) for arm, probability in log.arms.items()},
            "eligible": unprefixed(log.eligible) if has_eligibility else None,
            "time": None if component.is_at_enrolment else unprefixed(log.time),
        }
    )


def _prefix(name: str, source: Source) -> str:
    """Return what the plan puts before the names of this source's columns."""
    return f"{name.partition('.')[2]}." if isinstance(source, SurveySource) else ""


def _record(text: TextSource, typed: TypedRows, found: list[str], prefix: str) -> TableRecord:
    return TableRecord(
        rows_read=text.rows_read,
        rows_kept=typed.rows.height,
        repeats=typed.repeats,
        columns=[prefix + column for column in text.columns],
        found=[prefix + column for column in found],
        spoiled={prefix + column: word for column, word in text.spoiled.items()},
        strays={prefix + column: word for column, word in text.strays.items()},
        not_numbers=text.not_numbers,
        ids=ids_set_aside(text.set_aside),
        checks=text.checks(),
        last_time=typed.last_time,
        offsets=typed.offsets,
        same_as_table=typed.same_as_table,
    )


def _parsed_files(
    draft: Draft, name: str, source: Source, files: list[InputFile], optional: list[str]
) -> list[TextFile]:
    """Parse the files, and note in the draft what that took."""
    rows = [text_rows(file, source) for file in files]
    parsed = parse_text_files(draft.cache, name, rows, optional, draft.map_tasks)
    draft.uses += [key for text in parsed for key in text.keys]
    if parsed:
        reused = sum(text.is_reused for text in parsed)
        draft.work = (len(parsed) - reused, len(parsed))
    return parsed


def _typed(text: TextSource, columns: list[str], prefix: str, people: People) -> TypedRows:
    """Return the rows with the types that this kind of source needs."""
    source = text.source
    if isinstance(source, ParticipantSource):
        return type_participants(text, source, columns)
    if isinstance(source, DecisionSource):
        return type_decisions(text, source, columns, people)
    if isinstance(source, TimeZoneSource):
        return type_moves(text, source)
    if isinstance(source, SurveySource):
        answers = (text.inferred(column).alias(prefix + column) for column in columns)
        return distinct_rows(text, text.rows.with_columns(answers), ["participant"], labels={})
    # The only other kind of source lists the ids of withdrawn samples.
    return distinct_rows(text, text.rows.rename({"participant": "id"}), ["id"], labels={})
