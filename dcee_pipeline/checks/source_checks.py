"""Checks of a source: that its files are whole and all read, its clock fits, and its rows still arrive."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta

import polars as pl

from dcee_pipeline.checks.catalogue import Check, Faults, declare, part_of
from dcee_pipeline.checks.clock_checks import clock_fits
from dcee_pipeline.checks.file_record import FileRecord, cut_off
from dcee_pipeline.errors import DataError, counted, suggestion
from dcee_pipeline.internal_columns import FIRST_DAY, LAST_DAY_END, micros
from dcee_pipeline.messages import Message
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import EventSource, Source
from dcee_pipeline.study.value_types import microseconds
from dcee_pipeline.text_encoding import LEGACY_ENCODING

LONGEST_RUN_IN = timedelta(days=180)  # from enrolment to the first decision point


def file_checks(
    name: str,
    source: Source,
    files: Mapping[str, FileRecord],
    has_wall_times: bool | None,
    in_no_order: Sequence[str] = (),
    other_columns: Sequence[str] = (),
) -> list[Check]:
    """Return the checks of a source's `files`, which are by name.

    `other_columns` are those that the plan uses besides the source's own. `clock_fits` explains the other arguments.
    """
    _require_no_cut_file(files)
    _require_columns_somewhere(name, files)
    return [
        clock_fits(name, source, files, has_wall_times, in_no_order),
        rows_whole(name, files),
        repeats_read(name, files, source.inputs_of([*source.roles.values(), *other_columns])),
        files_complete(name, files),
        files_encoding(name, source, files),
    ]


def _open_lines(files: Mapping[str, FileRecord]) -> dict[str, int]:
    """Return the last line of each file that has no line end after it."""
    return {file: record.open_line for file, record in files.items() if record.open_line}


def _require_no_cut_file(files: Mapping[str, FileRecord]) -> None:
    """A line cut inside its last value looks whole. Among files that all end in a line end, it is taken to be cut."""
    open_lines = _open_lines(files)
    csv_files = sum(record.is_csv for record in files.values())
    if len(open_lines) == 1 and csv_files > 2:
        file, line = open_lines.popitem()
        raise DataError(f"{cut_off(file, line)} The source's other files end in a line end: if it is whole, add one.")


def _require_columns_somewhere(name: str, files: Mapping[str, FileRecord]) -> None:
    absent_by_file = [set(record.absent) for record in files.values() if record.columns]
    absent_from_all = set.intersection(*absent_by_file) if absent_by_file else set()
    if absent_from_all:
        absent = min(absent_from_all)
        hint = suggestion(absent, (column for record in files.values() for column in record.columns if column))
        raise DataError(f"sources.{name}: no file has '{absent}', which 'columns' or 'where' reads. {hint}")


@declare(
    stage="source",
    severity="info",
    description="No row had to be filled out with empty cells.",
    remedy="That is right if the writer leaves off trailing empty cells. Otherwise mend the files.",
)
def rows_whole(name: str, files: Mapping[str, FileRecord]) -> Faults:
    """Report the rows that have fewer cells than the header."""
    short_rows = {file: record.short_rows for file, record in files.items() if record.short_rows}
    count = sum(short_rows.values())
    message = Message("{rows} end before the header does, in {files}.", rows=counted(count, "row"), files=short_rows)
    return Faults(count, message, subject=name)


@declare(
    stage="source",
    description="No column of XML or JSON that the plan uses has further values in its row.",
    remedy="If you want only the first, say so with an index in the source's keys or 'columns', as in child[0].name.",
)
def repeats_read(name: str, files: Mapping[str, FileRecord], used: Sequence[str]) -> Faults:
    """Count the values that the `used` columns leave unread. A plan that also names one by its index knows of them."""
    by_index = {re.sub(r"\[\d+\]", "", column).casefold() for column in used if "[" in column}
    unindexed = {column.casefold() for column in used} - by_index
    unread = [
        (file, column, repeats)
        for file, record in files.items()
        for column, repeats in record.unread_repeats.items()
        if column.casefold() in unindexed
    ]
    if not unread:
        return Faults(0, subject=name)
    count = sum(repeats.values for _, _, repeats in unread)
    _, column, commonest = max(unread, key=lambda found: found[2].values)
    message = Message(
        "Repeated items in {files} hold at least {values} that the plan does not read, since '{column}' is only one "
        "value of each row. To read them all, set the source's 'records' to '{quote}', where that column is {own}.",
        files=list(dict.fromkeys(file for file, _, _ in unread)),
        values=counted(count, "value"),
        column=column,
        quote=commonest.records,
        own=Message("'{column}'", column=commonest.name),
    )
    return Faults(count, message, subject=name)


@declare(
    stage="source",
    description="Every text file ends with a line end.",
    remedy="Check that the last line is whole; a file that was cut off in a number looks the same.",
)
def files_complete(name: str, files: Mapping[str, FileRecord]) -> Faults:
    """Report the files that do not end with a line end."""
    unended = [Message("{file} (line {line})", file=file, line=line) for file, line in _open_lines(files).items()]
    return Faults(len(unended), Message("No line end follows the last line of {files}.", files=unended), subject=name)


@declare(
    stage="source",
    severity="info",
    description="No file's encoding had to be assumed.",
    remedy="If accented letters look wrong, set the source's 'encoding'.",
)
def files_encoding(name: str, source: Source, files: Mapping[str, FileRecord]) -> Faults:
    """Report the files whose encoding had to be assumed."""
    assumed = [file for file, record in files.items() if record.encoding == LEGACY_ENCODING and not source.encoding]
    message = Message(
        "{count} not in UTF-8 had to be read as {encoding}: {files}.",
        count=counted(len(assumed), "file"),
        encoding=LEGACY_ENCODING,
        files=assumed,
    )
    return Faults(len(assumed), message, subject=name)


@declare(
    stage="source",
    description="No file with the name or the columns of the source's own is left unread beside them.",
    remedy="Widen the source's 'path' with *, name a list of deletions under 'deleted', or move the files away.",
)
def files_all_read(name: str, unread: list[str]) -> Faults:
    """Report the files that look like the source's own and are `unread`."""
    template = "Beside the files of {source}, no source reads {count}: {files}."
    message = Message(template, source=name, count=counted(len(unread), "file"), files=unread)
    return Faults(len(unread), message, subject=name)


@declare(
    stage="source",
    description="The source's 'where' keeps some rows.",
    remedy="Check its spelling: text is compared exactly, letter case included.",
    applies=lambda study: any(source.where for source in study.sources.by_name().values()),
)
def where_keeps_rows(name: str, filtered: int, read: int) -> Faults:
    """Report a `where` that has `filtered` out all of the rows that were `read`."""
    message = f"In {name}, 'where' leaves out every one of the {counted(read, 'row')}."
    return Faults(filtered if filtered == read else 0, message, subject=name)


@declare(
    name="source_fresh",
    stage="decision_points",
    description="The source has recent rows while participants are in follow-up.",
    remedy="Check that exports still arrive, or raise the source's 'quiet_after'.",
)
def freshness(
    study: Study, name: str, source: EventSource, newest: int | None, roster: pl.DataFrame, now: int
) -> Faults:
    """Find a source that has gone quiet while `roster` has someone in follow-up. Times are in microseconds.

    With no `follow_up`, the trial is taken to be running.
    """
    quiet_since = now - microseconds(source.quiet_after)
    expects_rows = True
    if study.follow_up:
        began_before = pl.col(FIRST_DAY).cast(pl.Datetime("us")).dt.epoch("us") < quiet_since
        expects_rows = roster.filter(began_before & (micros(LAST_DAY_END) > now)).height > 0
    has_recent_row = newest is not None and newest >= quiet_since
    is_quiet = expects_rows and not has_recent_row
    return Faults(is_quiet, f"{_gone_quiet(name, newest)}.", subject=name, remedy=_component_remedy(name))


@part_of(freshness)
def keeps_up_with_log(name: str, source: EventSource, newest: int | None, newest_decision: int | None) -> Faults:
    """Find a source that went quiet while the decision log went on. Times are in microseconds."""
    if newest is None or newest_decision is None:
        return Faults(0, subject=name)
    is_behind = newest < newest_decision - microseconds(source.quiet_after)
    message = f"{_gone_quiet(name, newest)}, though the decision log goes on."
    return Faults(is_behind, message, subject=name, remedy=_component_remedy(name))


def _component_remedy(name: str) -> str | None:
    """A component may be drawn weekly, or only early in the trial, so its remedy gives the key in full."""
    if not name.startswith("components."):
        return None
    return (
        f"Check that exports still arrive. If its draws are meant to pause so long, set sources.{name}.quiet_after to "
        "more than the longest pause, such as 8d for a weekly draw."
    )


def _gone_quiet(name: str, newest: int | None) -> str:
    since = "" if newest is None else f" after {datetime.fromtimestamp(newest / 1e6, UTC):%Y-%m-%d %H:%M} UTC"
    return f"The source {name} has gone quiet: it has no row{since}"


def _can_miss_enrolment(study: Study) -> bool:
    """Return whether the viewed component has a log with times, whose day 1 comes from another source."""
    has_timed_log = study.viewed_component.form == "log" and study.sources.decisions.time
    return bool(has_timed_log and (study.sources.participants or study.viewed != MAIN))


@declare(
    name="times_in_trial",
    stage="component",
    description="Each source's times overlap the trial's.",
    remedy=(
        "Check the source's 'time' and 'time_format', the unit and origin of times that are numbers, and the "
        "participant table's 'enrolled'."
    ),
    applies=lambda study: study.summarized_sensors or _can_miss_enrolment(study),
)
def decisions_in_trial(name: str, log: pl.DataFrame, table: pl.DataFrame | None) -> Faults:
    """Compare the log's times, before any are set aside, with the dates of enrolment in a `table` of participants."""
    if table is None or "time" not in log.columns:
        return Faults(0, subject=name)
    spans = log.group_by("participant").agg(first=pl.min("time").dt.date(), last=pl.max("time").dt.date())
    enrolment = table.select("participant", FIRST_DAY)
    people = spans.cast({"participant": pl.String}).join(enrolment, "participant").drop_nulls()
    ends_too_early = pl.col("last") < pl.col(FIRST_DAY) - timedelta(days=1)
    starts_too_late = pl.col("first") > pl.col(FIRST_DAY) + LONGEST_RUN_IN
    apart = people.filter(ends_too_early | starts_too_late)
    if apart.height <= people.height / 2:
        return Faults(0, subject=name)
    message = (
        f"In {name}, the times of {counted(apart.height, 'participant')} run from {apart['first'].min()!s} to "
        f"{apart['last'].max()!s}, but their dates of enrolment from {apart[FIRST_DAY].min()!s} to "
        f"{apart[FIRST_DAY].max()!s}."
    )
    return Faults(apart.height, message, subject=name)


@declare(
    stage="decision_points",
    description="Every file and row that the last version had is still there.",
    remedy="The results lack them. Restore them and run again, unless they were removed on purpose.",
)
def nothing_vanished(version: int | None, files: Sequence[str], rows: Sequence[Message]) -> Faults:
    """Report the `files` that have gone since that version, and each loss of `rows`."""
    losses = list(rows)
    if files:
        gone = Message(
            "{count} {verb} gone ({files})",
            count=counted(len(files), "file"),
            verb="has" if len(files) == 1 else "have",
            files=Message.listing(files, most=10, kind="file"),
        )
        losses.insert(0, gone)
    return Faults(len(files) + len(rows), f"Since version {version}, " + Message.join("; ", losses) + ".")
