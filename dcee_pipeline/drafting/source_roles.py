"""Gives each group of files its role in the study: the log, the participant table, a survey or a sensor."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from dcee_pipeline.drafting.folder_survey import DATED, FileGroup
from dcee_pipeline.drafting.guesses import TableGuesses, with_unnamed_ids
from dcee_pipeline.drafting.log_columns import LogColumns
from dcee_pipeline.drafting.log_keys import decision_keys
from dcee_pipeline.drafting.path_patterns import globs_for, id_in_names, without_dates
from dcee_pipeline.drafting.questions import Answer, Candidate
from dcee_pipeline.drafting.sensor_keys import sensor_keys, with_days_by_their_middle, with_stream_of_file
from dcee_pipeline.drafting.source_draft import SourceDraft, reading_keys
from dcee_pipeline.drafting.table_keys import (
    RedcapEvent,
    baseline_key,
    is_redcap,
    participant_keys,
    redcap_events,
    redcap_parts,
    repeating_form,
)
from dcee_pipeline.drafting.vendor_layouts import BY_FILE
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, answer_line, guess, value_of, without_keys
from dcee_pipeline.ingest.tables.participant_table import DEVICE_ID
from dcee_pipeline.study.study_file import FILL_IN

SINGLE_SOURCES = ("participants", "time_zones", "decisions")  # in the order of reading; the others depend on them
SERIAL_DAYS = (36_526, 54_789)  # the years 2000 to 2049, as spreadsheets count days
_BEFORE_THE_TRIAL = "base|intake|screen|enrol|demog|(?<![a-z])pre(?![a-z])"


@dataclass
class DraftedSources:
    """Every source of the draft, and what was found in the folder and given no role."""

    log: LogColumns
    sources: dict[str, SourceDraft]  # by name, as in `sensors.steps`
    unused: list[str]  # each file, sheet or form, with the reason
    relative: Path  # leads from the study file to the folder

    def section(self, section: str) -> dict[str, SourceDraft]:
        """Return the "surveys" or the "sensors", by their own names."""
        prefix = f"{section}."
        return {name.removeprefix(prefix): source for name, source in self.sources.items() if name.startswith(prefix)}


def assign_roles(
    groups: list[FileGroup], relative: Path, answers: frozenset[Answer] = frozenset()
) -> DraftedSources | None:
    """Return a source for each group that has a use, or None if nothing looks like a decision log."""
    tables = _tables_in(groups, answers)
    logs = _possible_logs(tables)
    if not logs:
        return None
    log_table = max(logs, key=lambda table: _likeliness_of_log(logs[table]))
    log = logs[log_table]
    log_ids = _ids_in(log.table)

    others = [_with_known_ids(table, log_ids) for table in tables if table is not log_table]
    one_row_each = [table for table in others if _describes_participants(table, log_ids)]
    participants = max(one_row_each, key=lambda table: _likeliness_of_participants(table, log_ids), default=None)
    ids = log_ids | _ids_in(participants) if participants else log_ids

    drafter = _SourceDrafter(groups, relative, ids, participants)
    drafter.add("decisions", log.table, decision_keys(log))
    reasons: dict[str, str] = {}
    # A known layout comes first, so that it gets the plain name and the first outcome.
    for table in sorted(others, key=lambda table: (not table.group.layout, _known_sensor(table) != "steps")):
        if table is participants:
            continue
        if reason := drafter.add_other(table, is_survey=table in one_row_each):
            reasons |= dict.fromkeys(_names_of(table), reason)
    if participants:
        drafter.add_participants(participants, log.table)  # last, since the others show which devices it must list
    unused = [f"{name}: {reason}" for name, reason in reasons.items() if name not in drafter.deletion_files]
    return DraftedSources(log, drafter.sources, unused, relative)


def _tables_in(groups: list[FileGroup], answers: frozenset[Answer]) -> list[TableGuesses]:
    """Return a table for each group, and for each part of a REDCap export."""
    tables = []
    for group in groups:
        table = TableGuesses(group, answers=answers)
        tables += redcap_parts(table) if is_redcap(table) else [table]
    return tables


def _possible_logs(tables: list[TableGuesses]) -> dict[TableGuesses, LogColumns]:
    """Return each table that could be the decision log, with its columns' roles if it were."""
    logs = {}
    for table in tables:
        if _known_sensor(table) is None:
            log = LogColumns(with_unnamed_ids(table))
            if _could_be_log(log):
                logs[table] = log
    return logs


def _known_sensor(table: TableGuesses) -> str | None:
    """Return the sensor's name that a vendor's layout gives the table, if any does."""
    return table.group.layout.sensor if table.group.layout else None


def _could_be_log(log: LogColumns) -> bool:
    """Return whether the table has something like a treatment, and several rows for a participant."""
    table = log.table
    if not log.treatment:
        return False
    if is_redcap(table) and not (repeating_form(table) and log.names_a_treatment):
        return False
    # A log of one decision a day may come as a file a day.
    return not table.is_one_row_each or (log.names_a_treatment and table.varies(log.treatment[0]))


def _likeliness_of_log(log: LogColumns) -> tuple[int, ...]:
    """Return the reasons to take this table for the decision log, the weightiest first."""
    design_roles = bool(log.probability) + bool(log.eligible)
    files = len(log.table.group.files)
    return log.names_a_treatment, design_roles, bool(log.treated), bool(log.table.participant), files


def _describes_participants(table: TableGuesses, ids: set[str]) -> bool:
    """Return whether the table has a row for each participant, as the participant table and a survey do."""
    if _known_sensor(table) is not None or repeating_form(table):
        return False
    if not table.participant or (ids and not _count_known(table, ids)):
        return False
    if is_redcap(table):
        return True
    is_daily_sensor = len(table.group.files) > 1 and bool(table.time and table.measures) and not table.timezone
    return table.is_one_row_each and not is_daily_sensor


def _likeliness_of_participants(table: TableGuesses, ids: set[str]) -> tuple[int, int]:
    """Return the reasons to take this table for the participant table, the weightiest first."""
    calendar_columns = len(table.timezone) + len(table.enrolled)
    return calendar_columns, _count_known(table, ids)


def _ids_in(table: TableGuesses) -> set[str]:
    return set(table.participant[0].text) if table.participant else set()


def _count_known(table: TableGuesses, ids: set[str]) -> int:
    """Return how many of these ids the table's id column holds."""
    return len(ids & _ids_in(table))


def _with_known_ids(table: TableGuesses, ids: set[str]) -> TableGuesses:
    """Return the table with the column that holds the most known ids as its id column, whatever its name."""
    # Ids that are plain numbers could be in any column by chance, so then only the likely columns are searched.
    if not all(known.isdecimal() for known in ids):
        candidates = table.group.columns
    elif is_redcap(table):
        candidates = [*table.participant, *table.group.columns[:1]]
    else:
        candidates = table.participant
    best = max(candidates, key=lambda column: len(ids.intersection(column.text)), default=None)
    return replace(table, id_name=best.name) if best and ids.intersection(best.text) else table


def _names_of(table: TableGuesses) -> list[str]:
    """Return how the user knows this table: as a form, a sheet or its files."""
    files = table.group.files
    if form := repeating_form(table):
        return [f"the form '{form}' of {files[0]}"]
    if table.group.sheet:
        return [f"the sheet '{table.group.sheet}' of {files[0]}"]
    return files


class _SourceDrafter:
    """Collects the sources, and gives each a free name, a path and the keys that say whose its rows are."""

    def __init__(
        self, groups: list[FileGroup], relative: Path, ids: set[str], participants: TableGuesses | None
    ) -> None:
        self.sources: dict[str, SourceDraft] = {}
        self.deletion_files: list[str] = []  # those that a sensor names as its lists of deleted samples
        self._groups = groups
        self._relative = relative
        self._ids = ids
        self._participants = participants
        self._device_columns: list[str] = []  # of the participant table, with ids that other sources use

    def add(self, name: str, table: TableGuesses, keys: DraftKeys) -> None:
        """Add a source with these keys, after its path and its participant."""
        id_keys = self._id_keys(table)
        if not id_keys:
            comment = r"the id column; or, in its place, participant_from_name: '(\d+)'"
            id_keys = {"participant": Line(FILL_IN, comment)}
        self.sources[name] = SourceDraft(name, table, {"path": self._path_line(table.group)} | id_keys | keys)

    def add_other(self, table: TableGuesses, is_survey: bool) -> str | None:
        """Add the table as time zones, surveys or a sensor. If it can be none of those, return the reason."""
        role = table.group.layout.role if table.group.layout else None
        if role == "deleted":
            return "it lists deleted samples. Name it under their sensor's 'deleted'."
        if role == "time_zones":
            self.add("time_zones", table, reading_keys(table))
        elif is_survey and redcap_events(table):
            self._add_events(table, redcap_events(table))
        elif is_survey:
            name = _as_name(table.group.sheet or _stem(table)) or "survey"
            self._add_survey(table, name, {})
        elif reason := _why_no_samples(table):
            return reason
        elif not self._id_keys(table):
            return _why_no_ids(table, self._ids)
        else:
            self._add_sensor(table)
        return None

    def add_participants(self, table: TableGuesses, log: TableGuesses) -> None:
        """Add the participant table. Of a REDCap export that is the first event, and each later one is a survey."""
        keys = participant_keys(table, log) | without_keys(reading_keys(table), ("time", "columns"))
        if events := redcap_events(table):
            keys["where"] = Line(events[0].condition, "the first event")
            self._add_events(table, events[1:])
        devices = list(dict.fromkeys(self._device_columns))
        if devices:
            keys["devices"] = Line(devices, "the ids that other sources use")
        named_by_keys = [line.value for line in keys.values() if isinstance(line.value, str)]
        used = {table.participant[0].name, *devices, *named_by_keys}
        self.add("participants", table, keys | baseline_key(table, used))

    def _add_sensor(self, table: TableGuesses) -> None:
        sensor, keys = sensor_keys(with_stream_of_file(table, self._ids))
        if table.group.layout and table.group.layout.vendor == "HealthKit":
            keys |= self._deleted_key(sensor)
        name = self._free_name("sensors", _sensor_name(sensor, keys))
        self.add(name, sensor, keys)
        self.sources[name] = with_days_by_their_middle(self.sources[name])

    def _add_events(self, table: TableGuesses, events: list[RedcapEvent]) -> None:
        for event in events:
            self._add_survey(table, event.name, {"where": Line(event.condition)})

    def _add_survey(self, table: TableGuesses, name: str, keys: DraftKeys) -> None:
        moments = [Candidate("after", "it can only be an outcome"), Candidate("before", "it may be a control")]
        seems_before = re.search(_BEFORE_THE_TRIAL, name) is not None
        # A wrong "after" is not silent, since a plan that uses such a column as a control is refused.
        question = table.question(
            f"measured in {name}",
            f"Was '{name}' measured before the trial, or after it?",
            moments[::-1] if seems_before else moments,
            is_settled=not seems_before or table.group.layout is not None,
        )
        measured = {"measured": answer_line(question, "before or after the trial")}
        place = {key: line for key, line in reading_keys(table).items() if key in ("sheet", "records", "header")}
        self.add(self._free_name("surveys", name), table, measured | place | keys)

    def _free_name(self, section: str, wanted: str) -> str:
        """Return the source's full name, with a number after it if another source has that name."""
        name = f"{section}.{wanted}"
        number = 1
        while name in self.sources:
            number += 1
            name = f"{section}.{wanted}_{number}"
        return name

    def _path_line(self, group: FileGroup) -> Line:
        """Return the line of `path`, which says so if the files could only be listed one by one."""
        paths = self._paths(group)
        comment = f"an export of {group.layout.vendor}" if group.layout else ""
        if len(paths) > 1 and len(paths) >= len(group.files):
            comment = "no pattern tells these files from others, so add later ones by hand"
        return Line(paths[0] if len(paths) == 1 else paths, comment)

    def _paths(self, group: FileGroup) -> list[str]:
        """Return globs, relative to the study file, that take this group's files and no other group's."""
        every_file = {name for other in self._groups for name in other.files}
        other_files = sorted(every_file.difference(group.files))
        globs = globs_for(group.files, other_files, self._ids, by_name=group.layout is not None)
        return [(self._relative / pattern).as_posix() for pattern in globs]

    def _id_keys(self, table: TableGuesses) -> DraftKeys:
        """Return the key that says whose the rows are, or nothing if neither a column nor the paths do."""
        if not _count_known(table, self._ids):
            if pattern := id_in_names(table.group.files, self._ids):
                return {"participant_from_name": Line(pattern, "the id is in each file's path")}
            if device := self._link_by_device(table):
                return {"participant": Line(device, "a device's id")}
        return {"participant": guess(table.participant, "the participant's id")} if table.participant else {}

    def _link_by_device(self, table: TableGuesses) -> str | None:
        """Return the table's column of ids that the participant table lists as devices, and note where they are."""
        if self._participants is None:
            return None
        for listing in self._participants.group.columns:
            if not listing.named_like("device|tracker|serial|id$"):
                continue
            devices = set(listing.text.str.extract_all(DEVICE_ID).explode().str.strip_chars().drop_nulls())
            for column in table.participant:
                if devices.intersection(column.text):
                    self._device_columns.append(listing.name)
                    return column.name
        return None

    def _deleted_key(self, sensor: TableGuesses) -> DraftKeys:
        """Return HealthKit's `deleted`, even if no such file exists yet: Apple deletes samples weeks later."""
        samples_path = self._paths(sensor.group)[0]
        pattern, replacements = re.subn(r"[^/]*(\.\w+)$", r"*_Steps_Deleted_*\1", samples_path)
        if not replacements or "V2Samples" not in sensor.group.files[0]:
            return {}
        for group in self._groups:
            if group.layout and group.layout.role == "deleted":
                self.deletion_files += group.files
        return {"deleted": Line({"path": pattern, "id": "HealthKitSampleKey"})}


def _why_no_samples(table: TableGuesses) -> str | None:
    """Return why the table cannot be drafted as a sensor and what would read it, or None if it holds timed samples."""
    if table.group.layout and "time" in table.group.layout.keys:
        return None
    if not table.time:
        return _why_no_times(table)
    if is_redcap(table):
        return None if table.measures else "it holds no numbers. As a sensor with no 'value', its rows are counted."
    log = LogColumns(table)
    if log.names_a_treatment:
        return (
            f"'{log.treatment[0].name}' looks like a treatment, and another table is the decision log. "
            "Add it to the log's 'path', or name it as a sensor with 'time' and 'value'."
        )
    return None


def _why_no_times(table: TableGuesses) -> str:
    """Return where the times of a table with no column of them seem to be, and the keys that would read them."""
    group = table.group
    if group.file_of_row.is_empty():
        return "it has no rows. Run `dcee init` again once it has some."
    if clocks := table.columns(lambda column: column.is_times_of_day):
        return (
            f"'{clocks[0].name}' holds elapsed times, or times of day with no date. Compute a 'time' under 'columns', "
            "with the start from _file or, once 'header' is set, from _above."
        )
    for column in table.numeric:
        if pl.Series(column.numbers).is_between(*SERIAL_DAYS).all():
            return f"'{column.name}' may hold serial days. Name it as a sensor's 'time', with 'time_format: excel'."
    if group.header == 0:
        return (
            "it has neither a header nor a column of times. If its start stands above the samples, set 'header' to "
            "the last line above them, and compute a 'time' under 'columns' from _above and _line."
        )
    if all(re.search(DATED, name) for name in group.files):
        return (
            "no column has times in a known form, but its path has a date. Compute a sensor's 'time' from _file, "
            "under 'columns'; or name a column as its 'time', with a 'time_format'."
        )
    return (
        "no column has times in a known form on most rows. Name one as a sensor's 'time', with its 'time_format'; "
        "or name the table under 'surveys', with 'participant' and a 'where' that keeps one row of each."
    )


def _why_no_ids(table: TableGuesses, ids: set[str]) -> str:
    """Return why it is not known whose the rows are, and the keys that would say so."""
    holders = table.columns(lambda column: column.labels and ids.issuperset(column.labels))
    if not holders:
        return "no column or path holds the participants' ids. Give it 'participant' or 'participant_from_name'."
    likeliest = max(holders, key=lambda column: len(column.labels))
    return (
        f"no column is named like an id, though '{likeliest.name}' holds only participants' ids. Name that as "
        "'participant': of a sensor, with 'time' and 'value'; or of a survey, with a 'where' that keeps one row each."
    )


def _stem(table: TableGuesses) -> str:
    """Return the first file's name without its folders, its ending and the words of any date."""
    file_name = Path(table.group.files[0]).name
    return without_dates(file_name, "").partition(".")[0]


def _as_name(text: str) -> str:
    """Return the text's words in lower case, with underscores between them."""
    return re.sub(r"[^a-z]+", "_", text.lower()).strip("_")


def _sensor_name(sensor: TableGuesses, keys: DraftKeys) -> str:
    """Return the vendor's name for the sensor, or its value's; or, if that is only `value`, its type's or file's."""
    layout = sensor.group.layout
    if layout and layout.sensor != BY_FILE:
        return layout.sensor or repeating_form(sensor) or "ema"
    name = value_of(keys, "value")
    if not isinstance(name, str) or re.fullmatch(r"(?i)(fit)?value(\[0\].*)?|_\d+", name):
        types = [column.labels[0] for column in sensor.columns_meaning("type") if len(column.labels) == 1]
        name = types[0].removeprefix("com.google.") if types else sensor.group.sheet or _stem(sensor)
    return _as_name(name) or "sensor"
