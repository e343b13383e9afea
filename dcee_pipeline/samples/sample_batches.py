"""Parses and places each of a sensor's batches, and falls back to whole files where a batch could read differently."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from dcee_pipeline.errors import raise_if_any
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.files.reader import Reader
from dcee_pipeline.ingest.files.segments import Batch, Segment
from dcee_pipeline.ingest.formats.raw_table import folded
from dcee_pipeline.ingest.rows.file_facts import entry_or_fault, id_in_name
from dcee_pipeline.ingest.rows.file_rows import READ_KEYS, FileRows
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.ingest.times.timestamps import settle_order
from dcee_pipeline.internal_columns import micros
from dcee_pipeline.samples import sample_files
from dcee_pipeline.samples.extents import Stored
from dcee_pipeline.samples.quick_times import Spelling
from dcee_pipeline.samples.sample_files import Placed, SampleFile, Stay, describe_parsed, describe_placed
from dcee_pipeline.samples.sample_headers import ID_COLUMN, SEGMENT_COLUMN, PlainHeaders
from dcee_pipeline.samples.sample_parsing import Parsed, SampleParsing
from dcee_pipeline.store.cache import Cache, Draft, Entry
from dcee_pipeline.study.source_keys import SensorSource

_NOT_FOR_PARSING = ("path", "database", "quiet_after", "max_unreadable", "participant_from_name")


@dataclass(frozen=True)
class ParsedBatch:
    """A batch's task, and the entries that it made."""

    task: SampleFile
    parsed: Entry[Parsed]
    placed: Entry[Placed] | None = None  # None if its times and ids needed no change

    @property
    def segments(self) -> tuple[Segment, ...]:
        return self.task.parsing.batch.segments

    @property
    def final(self) -> Entry[Stored]:
        return self.placed or self.parsed


class SensorFiles:
    """Makes the task that parses a batch of a sensor's files."""

    def __init__(self, files: Sequence[InputFile], source: SensorSource, deletions: Entry | None, cache: Cache) -> None:
        options = source.only(*READ_KEYS)
        named = tuple(source.roles.values())
        self.rows = {file.name: FileRows.of(file, options, named) for file in files}
        self.numbers = {file.name: number for number, file in enumerate(files)}
        self._ids = {file.name: id_in_name(file, source) for file in files}
        self._source = source.without(*_NOT_FOR_PARSING)
        self._cache = cache
        self._deletions = deletions if deletions and deletions.record.rows_kept else None

    def place_of(self, segment: Segment) -> tuple[int, int]:
        """Return a segment's file number and first byte, which order the source's rows."""
        return self.numbers[segment.file.name], segment.start

    def task(self, batch: Batch, day_first: tuple[str, ...] | None = None, stays: tuple[Stay, ...] = ()) -> SampleFile:
        first_file = batch.segments[0].file
        # The segments' hashes stand for the contents. The file's own would change with each append.
        rows = replace(self.rows[first_file.name], contents=("", first_file.suffix))
        is_shared = len(batch.segments) > 1
        parsing = SampleParsing(
            batch=batch,
            rows=replace(rows, from_name={}) if is_shared else rows,
            source=self._source,
            named_id=None if is_shared else self._ids[first_file.name],
            added_cells=self._added_cells(batch) if is_shared else [],
            piece_samples=sample_files.PIECE_SAMPLES,
            day_first=day_first,
        )
        return SampleFile(parsing, self._cache, stays, self._deletions)

    def _added_cells(self, batch: Batch) -> list[dict[str, str]]:
        """Return what each segment's rows must carry, once they stand among those of other files."""
        assert batch.header is not None
        own_columns = set(map(folded, batch.header.columns))
        from_name = [column for column in batch.header.from_name if folded(column) not in own_columns]
        added = []
        for number, segment in enumerate(batch.segments):
            name = segment.file.name
            cells = {SEGMENT_COLUMN: str(number)} | {column: self.rows[name].from_name[column] for column in from_name}
            named_id = self._ids[name]
            added.append(cells | {ID_COLUMN: named_id} if named_id else cells)
        return added


class Placing:
    """Gives a batch only its own participants' devices and zones, so that a new enrolment leaves the others alone."""

    def __init__(self, people: People, clock: str | None) -> None:
        self._devices = people.devices()
        self._clock = clock
        self._spells: dict[str, list[tuple[str, int | None]]] = {}
        for participant, zone, since in people.zones().spells.select("participant", "zone", micros("wall")).rows():
            if participant not in self._spells:
                self._spells[participant] = [] if since is None else [("UTC", None)]
            self._spells[participant].append((zone, since))

    def stays(self, parsed: Parsed) -> tuple[Stay, ...]:
        """Return the stays of the ids that are devices, whose clock is not UTC, or whose ends must be judged."""
        clock = self._clock if parsed.has_wall_times else "UTC"
        if parsed.are_dates:
            clock = None  # a date is always the participant's own
        if clock == "UTC" and not self._devices and not parsed.may_end_early:
            return ()
        stays: list[Stay] = []
        for logged_id in sorted(set(parsed.extents["participant"])):
            owner = self._devices.get(logged_id, logged_id)
            spells = [(clock, None)] if clock else self._spells.get(owner, [("UTC", None)])
            if owner != logged_id or spells != [("UTC", None)] or parsed.may_end_early:
                stays += [(logged_id, owner, zone, since) for zone, since in spells]
        return tuple(stays)


class _NeedsWholeFilesError(Exception):
    """These files cannot be read in segments."""

    def __init__(self, names: set[str]) -> None:
        self.names = names


class BatchParser:
    """Parses a sensor's files, in batches wherever that gives what the whole files would."""

    def __init__(self, draft: Draft, source: SensorSource, files: SensorFiles, placing: Placing) -> None:
        self._draft = draft
        self._source = source
        self._files = files
        self._placing = placing
        self._parsed_now: set[str] = set()

    def parse(self, name: str) -> list[ParsedBatch]:
        """Return the batches of the source of this name. Each row of each file is in exactly one."""
        rows = self._files.rows
        headers = PlainHeaders(self._source)
        inputs = [one.file for one in rows.values()]
        reader = Reader(self._draft.cache, name, inputs, header_of=lambda file: headers.of(rows[file.name]))
        while True:
            try:
                batches = self._in_one_date_order(self._parsed(reader.batches))
                _require_one_spelling(batches)
                batches = self._placed(batches)
            except _NeedsWholeFilesError as refusal:
                reader.fall_back(refusal.names)
                continue
            reader.remember()
            self._draft.work = len(self._parsed_now), len(rows)
            return batches

    def _parsed(self, batches: list[Batch]) -> list[ParsedBatch]:
        tasks = [self._files.task(batch) for batch in batches]
        entries = self._run(describe_parsed, tasks)
        return [ParsedBatch(task, entry) for task, entry in zip(tasks, entries, strict=True)]

    def _run(self, describe: Callable[[SampleFile], Entry], tasks: list[SampleFile]) -> list[Entry]:
        """Return each task's entry, unless a batch is not plain or a file has a fault."""
        if not tasks:
            return []
        # New batches come last. Begun first, they are parsed while the others are looked up.
        results = list(self._draft.map_tasks(partial(entry_or_fault, describe), tasks[::-1]))[::-1]
        faults = {}
        not_plain: set[str] = set()
        for task, result in zip(tasks, results, strict=True):
            batch = task.parsing.batch
            if isinstance(result, str):
                faults[self._files.place_of(batch.segments[0])] = result
                continue
            self._draft.uses.append(result.key)
            if result.record is None:
                not_plain |= batch.file_names
            elif describe is describe_parsed and not result.reused:
                self._parsed_now |= batch.file_names
        # Falling back comes first, since it may find more faults to report with these.
        if not_plain:
            raise _NeedsWholeFilesError(not_plain)
        raise_if_any((faults[place] for place in sorted(faults)), most=5)
        return results

    def _in_one_date_order(self, batches: list[ParsedBatch]) -> list[ParsedBatch]:
        """Parse again the batches whose own dates did not show what the whole source's do."""
        shown = [
            (batch.segments[position], found) for batch in batches for position, found in batch.parsed.record.evidence
        ]
        shown.sort(key=lambda pair: self._files.place_of(pair[0]))
        evidence = [found | {"file": segment.file.name} for segment, found in shown]
        day_first = set(settle_order(evidence, self._source.time))
        tasks = {}
        for number, batch in enumerate(batches):
            parsed = batch.parsed.record
            wanted = day_first.intersection(found["separator"] for _, found in parsed.evidence)
            if wanted != set(parsed.day_first):
                tasks[number] = self._files.task(batch.task.parsing.batch, day_first=tuple(sorted(wanted)))
        settled = list(batches)
        for number, entry in zip(tasks, self._run(describe_parsed, list(tasks.values())), strict=True):
            settled[number] = ParsedBatch(tasks[number], entry)
        return settled

    def _placed(self, batches: list[ParsedBatch]) -> list[ParsedBatch]:
        """Place the batches that need it on their participants' clocks."""
        with_stays = [replace(batch.task, stays=self._placing.stays(batch.parsed.record)) for batch in batches]
        tasks = {number: task for number, task in enumerate(with_stays) if task.needs_placing}
        placed = list(batches)
        for number, entry in zip(tasks, self._run(describe_placed, list(tasks.values())), strict=True):
            placed[number] = ParsedBatch(tasks[number], batches[number].parsed, entry)
        in_doubt = _files_with_doubtful_hours(placed)
        if in_doubt:
            raise _NeedsWholeFilesError(in_doubt)
        return placed


def _require_one_spelling(batches: list[ParsedBatch]) -> None:
    """A whole file whose times change their spelling is parsed cell by cell, even if each segment keeps to one."""
    spellings: dict[str, Spelling | None] = {}
    mixed = set()
    for batch in batches:
        spelling = batch.parsed.record.spelling
        for segment in batch.segments:
            if spellings.setdefault(segment.file.name, spelling) != spelling:
                mixed.add(segment.file.name)
    if mixed:
        raise _NeedsWholeFilesError(mixed)


def _files_with_doubtful_hours(batches: list[ParsedBatch]) -> set[str]:
    """Return the files whose segments might tell the two passes of a repeated hour apart otherwise than the whole file.

    That goes by the order of the hour's rows, and by whether the participant's times run forward. A segment sees the
    same as the file if it has all of the hour, and time runs forward both in it and from each segment to the next.
    """
    months = defaultdict(list)  # by file and participant: the month of each segment's repeated hour
    runs_backward = set()
    for batch in batches:
        for hour in batch.placed.record.repeated_hours if batch.placed else ():
            owner = batch.segments[hour.segment].file.name, hour.participant
            months[owner].append(hour.month)
            if hour.runs_backward:
                runs_backward.add(owner)
    if not months:
        return set()

    times: dict[tuple[str, str], dict[int, list[int]]] = {owner: defaultdict(list) for owner in months}
    for batch in batches:
        extents = batch.final.record.extents
        columns = (extents[column] for column in ("segment", "participant", "first_time", "last_time"))
        for position, participant, first_time, last_time in zip(*columns, strict=True):
            segment = batch.segments[position]
            if (segment.file.name, participant) in times:
                times[segment.file.name, participant][segment.start] += [first_time, last_time]

    in_doubt = set()
    for owner, by_start in times.items():
        in_file_order = [by_start[start] for start in sorted(by_start)]
        is_cut_in_hour = len(set(months[owner])) < len(months[owner])
        steps_back = any(max(earlier) > min(later) for earlier, later in pairwise(in_file_order))
        if len(by_start) > 1 and (is_cut_in_hour or steps_back or owner in runs_backward):
            in_doubt.add(owner[0])
    return in_doubt
