"""The keys of the participant table, and the parts of a REDCap export."""

import re
from dataclasses import dataclass, replace

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import EMPTY, RowFilter, sql_text
from dcee_pipeline.drafting.guesses import TableGuesses
from dcee_pipeline.drafting.source_draft import date_order_key
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, answer_line, guess

AT_THE_END = r"exit|post|final|after|follow|end(?![a-z])|outcome|change"
_LEAVING = r"withdr[ae]w|drop.?out|dropped|discontinu"
_ARM_SUFFIX = "_arm_[0-9]+$"  # with several arms, an event has one name in each
_FORM_COLUMN = "redcap_repeat_instrument"


@dataclass(frozen=True, eq=False)
class RedcapEvent:
    """One event of a longitudinal REDCap project, such as the baseline visit."""

    name: str
    condition: str  # the SQL that picks its rows
    rows: pl.Series  # whether each sampled row is of it


def participant_keys(table: TableGuesses, log: TableGuesses) -> DraftKeys:
    """Return the keys for the time zone, the enrolment and the withdrawal, as far as the table has them."""
    keys = {"timezone": Line("UTC", "study days follow this zone; give a column, or a name such as Europe/Oslo")}
    zones = sorted(table.timezone, key=lambda column: column.named_like(AT_THE_END))
    if zones:
        keys["timezone"] = answer_line(table.column_question("timezone", "Which zone do study days follow?", zones))

    # A survey tool's StartDate is that of the response.
    starts = [column for column in table.enrolled if column.name != "StartDate" or not table.group.layout]
    enrolled = table.answer_first("enrolled", [column for column in starts if _precedes_the_log(table, column, log)])
    if enrolled:
        keys["enrolled"] = answer_line(table.column_question("enrolled", "Which date is study day 1?", enrolled))
        keys |= date_order_key(enrolled[0])

    withdrew = table.columns(lambda column: column.times is not None, named=_LEAVING)
    if withdrew:
        question = table.column_question("withdrew", "On which date did a participant withdraw?", withdrew)
        keys["withdrew"] = answer_line(question, "nothing after this date is used")
        reasons = table.columns(lambda column: column.named_like("reason|why"), named=f"{_LEAVING}|^reason$")
        if reasons:
            keys["withdrawal_reason"] = guess(reasons, "why they left")
    return keys


def _precedes_the_log(table: TableGuesses, start: SampledColumn, log: TableGuesses) -> bool:
    """Return whether at least half of the log's participants have this date, and no decision point well before it."""
    starts = pl.DataFrame({"owner": table.owners, "start": start.times}).group_by("owner").agg(pl.min("start"))
    can_compare = bool(log.time) and not (start.ambiguous_dates or log.time[0].ambiguous_dates)
    decisions = pl.DataFrame({"owner": log.owners, "first": log.time[0].times if can_compare else None})
    first_decisions = decisions.cast({"first": pl.Datetime}).group_by("owner").agg(pl.min("first"))
    in_both = starts.join(first_decisions, on="owner")
    is_late = (pl.col("start") - pl.duration(days=2) > pl.col("first")).fill_null(False)
    late_or_missing = in_both.filter(is_late | pl.col("start").is_null())
    return 2 * late_or_missing.height <= in_both.height


def baseline_key(table: TableGuesses, used: set[str]) -> DraftKeys:
    """Return `baseline`, with the columns that no other key has `used` and that seem to be known before the trial."""
    events = redcap_events(table)

    def is_baseline(column: SampledColumn) -> bool:
        if column.name in used or column.times is not None or table.is_bookkeeping(column):
            return False
        is_chosen_outcome = any(answer.topic == "outcome" and answer.name == column.name for answer in table.answers)
        if is_chosen_outcome or column.named_like(f"{AT_THE_END}|{_LEAVING}|total.?days"):
            return False
        at_first_event = column.text.filter(events[0].rows) if events else column.text
        return at_first_event.count() > 0

    table_name = table.group.sheet or table.group.files[0]
    is_exit_survey = re.search(rf"(?<![a-z])({AT_THE_END})", table_name.lower())
    names = [] if is_exit_survey else [column.name for column in table.group.columns if is_baseline(column)]
    return {"baseline": Line(names, "the columns known before day 1; no other may be a control or moderator")}


def is_redcap(table: TableGuesses) -> bool:
    """Return whether the table is an export of REDCap, or a part of one."""
    return table.group.layout is not None and table.group.layout.vendor == "REDCap"


def redcap_events(table: TableGuesses) -> list[RedcapEvent]:
    """Return the table's events in the order of its rows, or nothing if it has no column of events."""
    column = table.group.column("redcap_event_name")
    if column is None:
        return []
    event_of_row = column.text.str.replace(_ARM_SUFFIX, "")
    events = []
    for name in event_of_row.drop_nulls().unique(maintain_order=True):
        condition = f"regexp_replace({column.name}, '{_ARM_SUFFIX}', '') = {sql_text(name)}"
        events.append(RedcapEvent(name, condition, rows=event_of_row == name))
    return events


def redcap_parts(export: TableGuesses) -> list[TableGuesses]:
    """Return a table of the rows that come once for each participant and event, and one for each form that repeats."""
    instance = export.group.column("redcap_repeat_instance")
    form = export.group.column(_FORM_COLUMN)
    if instance is None:
        return [export]
    export = replace(export, id_name=export.group.columns[0].name)  # REDCap puts the record's id first
    is_repeat = instance.text.is_not_null()
    parts = []
    if not is_repeat.all():
        parts.append(export.narrowed(RowFilter(instance.name, (EMPTY,)), names_the_rest=False))
    if form is None:
        return parts
    for name in form.text.filter(is_repeat).fill_null(EMPTY).unique(maintain_order=True):
        part = export
        if name == EMPTY:  # a whole event repeats, and only its instance tells its rows from those that come once
            part = part.narrowed(RowFilter(instance.name, (EMPTY,), keeps=False), names_the_rest=False)
        part = part.narrowed(RowFilter(_FORM_COLUMN, (name,)), names_the_rest=False)
        filled = [column for column in part.group.columns if column.text.count() or column.named_like("redcap")]
        parts.append(part.with_columns(filled))
    return parts


def repeating_form(table: TableGuesses) -> str | None:
    """Return the name of the repeating REDCap form that these rows are of, or None."""
    for rule in table.group.filters:
        if rule.column == _FORM_COLUMN:
            return rule.labels[0] or "repeating_events"
    return None
