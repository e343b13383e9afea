"""The first steps of a run: each source's files, parsed one by one and then settled as a whole."""

import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, cast

from dcee_pipeline.buckets import is_url
from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.source_checks import files_all_read, where_keeps_rows
from dcee_pipeline.checks.source_records import SourceRecord, TableRecord
from dcee_pipeline.errors import DataError, DceeError, listing
from dcee_pipeline.ingest.files.bucket_files import BucketObject, fetch, find_objects
from dcee_pipeline.ingest.files.input_files import InputFile, Location, find_files, identify, no_files, tables_in
from dcee_pipeline.ingest.files.reader import parsed_sizes
from dcee_pipeline.ingest.formats.readers import SUFFIXES
from dcee_pipeline.ingest.rows.row_account import FILTERED
from dcee_pipeline.ingest.rows.text_files import has_columns, require_names_to_choose_by, text_rows
from dcee_pipeline.ingest.tables.people import People
from dcee_pipeline.ingest.tables.source_tables import read_rows, read_single_draws
from dcee_pipeline.ingest.unread_files import unread_beside
from dcee_pipeline.internal_columns import micros
from dcee_pipeline.parallel import map_in_threads
from dcee_pipeline.pipeline.step_runner import Steps, once
from dcee_pipeline.samples.newest_sample import newest_sample
from dcee_pipeline.samples.sensor_index import SensorIndex, index_sensor, stored_batches
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.study.source_keys import SensorSource, Source


class Answers(NamedTuple):
    """Some columns of a survey."""

    source: str
    columns: list[str]
    entry: Entry | None  # its `rows` has one for each participant who answered; None if the columns cannot be read


class SourceSteps:
    """Finds and reads each source of a run, once. A source is known by its name, such as `sensors.steps`."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._study = steps.study
        self._sources = steps.study.sources.by_name()
        self.found: dict[str, list[InputFile]] = {}  # filled as needed; fill it first to choose the files
        self.listed: dict[str, list[InputFile]] = {}  # the same, with every member of an archive
        self.objects: dict[str, list[BucketObject]] = {}  # those of the files that are in buckets

    @once
    def files(self, name: str) -> list[InputFile]:
        """Return a source's files. It is listed, or its database asked, once per run."""
        if name not in self.found:
            self.listed[name] = self._list(name)
            self.found[name] = self._own_tables(name, self.listed[name])
        return self.found[name]

    @once
    def entry(self, name: str) -> Entry[SourceRecord]:
        """Read a source, after those that it needs."""
        try:
            needed = {other: self.entry(other) for other in self._study.sources.needed_by(name)}
        except DceeError:
            self._read(name, {})  # so that its own faults are heard of too
            raise
        return self._read(name, needed)

    def table(self, name: str) -> Entry[TableRecord]:
        """Return the entry of any source but a sensor."""
        return cast(Entry[TableRecord], self.entry(name))

    def sensor(self, name: str) -> Entry[SensorIndex]:
        """Return the entry of a sensor."""
        return cast(Entry[SensorIndex], self.entry(name))

    def optional(self, name: str) -> Entry[TableRecord] | None:
        """Return a table's entry, or None if the plan has no such source."""
        return self.table(name) if name in self._sources else None

    def surveys(self) -> dict[str, Entry[TableRecord]]:
        """Return the entry of each survey."""
        return {name: self.table(name) for name in self._sources if name.startswith("surveys.")}

    @once
    def log_of(self, name: str) -> Entry[TableRecord]:
        """Return a component's typed log. If another source holds it, that one's cells are typed again as its own."""
        component = self._study.components[name]
        holder = self.table(component.source)
        if component.form == "log":
            return holder
        inputs: dict[str, Any] = {
            "files": self.files(component.source),
            "people": self.people(),
            "excluded": sorted(self._study.exclude),
        }
        step = f"log of {component.subject}"
        if component.form == "once":
            return self._steps.run(
                step,
                read_single_draws,
                component=component,
                source=self._sources[component.source],
                has_eligibility=component.log.eligible in holder.record.found,
                **inputs,
            )
        columns = self._study.view(name).logged_columns
        return self._steps.run(step, read_rows, name=component.source, source=component.log, columns=columns, **inputs)

    @once
    def answers_before(self) -> list[Answers]:
        """Read every column of the surveys measured before the trial, whether or not an analysis uses it."""
        answers = []
        for survey, source in self._study.sources.surveys.items():
            if source.measured != "before":
                continue
            columns = self.table(f"surveys.{survey}").record.columns
            columns = [column for column in columns if column != f"{survey}.{source.participant}"]
            together = self._read_answers(survey, columns)
            answers += [together] if together.entry else [self._read_answers(survey, [column]) for column in columns]
        return answers

    def _read_answers(self, survey: str, columns: list[str]) -> Answers:
        name = f"surveys.{survey}"
        try:
            entry = self._steps.run(
                f"answers to {columns[0] if len(columns) == 1 else survey}",
                read_rows,
                name=name,
                source=self._sources[name],
                files=self.files(name),
                people=self.people(),
                columns=columns,
                excluded=sorted(self._study.exclude),
            )
        except DceeError:  # a fault in a column that no analysis uses must not stop the run
            entry = None
        return Answers(name, columns, entry)

    @once
    def newest_row(self, name: str, now: int) -> int | None:
        """Return the time of a source's newest row that is not after `now`, if it has one. Both are in microseconds."""
        entry = self.entry(name)
        last_time = entry.record.last_time
        if last_time is None or last_time <= now:
            return last_time
        source = self._sources[name]
        if isinstance(source, SensorSource):
            deletions = self.optional(f"deleted.{name.removeprefix('sensors.')}")
            batches = stored_batches(self.sensor(name), self.files(name), source, deletions, self._steps.cache)
            return newest_sample(entry.table("extents"), batches, now)
        time = micros("time")
        newest: int | None = entry.scan("rows").select(time.filter(time <= now).max()).collect().item()
        return newest

    def people(self) -> People:
        """Return the tables that say who takes part, and in which time zone."""
        return People(self.optional("participants"), self.optional("time_zones"))

    @once
    def checks(self, name: str) -> list[Check]:
        """Return the checks of a source, with those that depend on the files beside its own."""
        entry = self.entry(name)
        source = self._sources[name]
        steps = self._steps
        files = [] if source.database else self.files(name)
        unread = unread_beside(steps.study_file.folder, source, files, self._on_disk, steps.store.folder, steps.cache)
        checks = [*entry.record.checks, files_all_read(name, unread)]
        if source.where:
            filtered = entry.table("set_aside").filter(reason=FILTERED)["rows"].sum()
            checks.append(where_keeps_rows(name, int(filtered), entry.record.rows_read))
        return checks

    @once
    def locations(self, name: str) -> dict[str, Location]:
        """Return where each of a source's files is, by its name. Those in buckets are fetched into the cache."""
        source = self._sources[name]
        steps = self._steps
        locations, objects = source_files(steps.study_file.folder, name, source, steps.store.folder)
        self.objects[name] = [bucket_object for bucket_object, _ in objects]
        copies = map_in_threads(partial(fetch, steps.cache), self.objects[name])
        for (bucket_object, inner_pattern), copy in zip(objects, copies, strict=True):
            locations |= tables_in(copy, bucket_object.url, inner_pattern)
        if not locations and not source.may_have_no_file:
            raise no_files(name, source.patterns)
        return dict(sorted(locations.items()))

    def _on_disk(self) -> set[Path]:
        """List all sources' files afresh. `files` would fix them before an upstream asset has written them."""
        paths = set()
        for source in self._sources.values():
            with suppress(DceeError):
                locations = find_files(self._steps.study_file.folder, _local_patterns(source), self._steps.store.folder)
                paths |= {Path(os.path.normpath(location.path)) for location in locations.values()}
        return paths

    def _read(self, name: str, needed: dict[str, Entry]) -> Entry:
        source = self._sources[name]
        files = self.files(name)
        people = People(needed.pop("participants", None), needed.pop("time_zones", None))
        if isinstance(source, SensorSource):
            deletions = next(iter(needed.values()), None)
            return self._steps.run(name, index_sensor, name, source, files, people, deletions)
        return self._steps.run(
            name,
            read_rows,
            name=name,
            source=source,
            files=files,
            people=people,
            columns=self._columns_wanted(name),
            excluded=sorted(self._study.exclude),
        )

    def _columns_wanted(self, name: str) -> list[str]:
        """Return the columns to look for in a source. A log serves its own component, and other tables serve all."""
        for component in self._study.components.values():
            if component.form == "log" and component.source == name:
                return self._study.view(component.name).logged_columns
        return self._study.logged_columns

    def _list(self, name: str) -> list[InputFile]:
        database = self._sources[name].database
        if database:
            from dcee_pipeline.ingest.database_snapshot import snapshot

            return [snapshot(database, name, self._steps.study_file.folder, self._steps.cache)]
        cache = self._steps.cache
        return identify(self.locations(name), cache, name, partial(parsed_sizes, cache, name))

    def _own_tables(self, name: str, files: list[InputFile]) -> list[InputFile]:
        """Where a path names a whole archive, keep only its members that have the source's columns."""
        source = self._sources[name]
        members = [file for file in files if file.member and self.locations(name)[file.name].is_guess]
        if not members:
            return files
        tables = [text_rows(file, source) for file in members if file.suffix in SUFFIXES]
        if len(tables) > 1:
            require_names_to_choose_by(name, tables)
            fits = map_in_threads(partial(has_columns, self._steps.cache), tables)
            tables = [table for table, has_them in zip(tables, fits, strict=True) if has_them]
        fitting = {table.file for table in tables}
        useless_archives = {file.path for file in members} - {file.path for file in fitting}
        if useless_archives:
            archive = min(useless_archives)
            raise DataError(
                f"sources.{name}: no file in {archive.name} has the columns {listing(source.roles.values())}. It holds "
                f"{listing(file.member for file in members if file.path == archive)}. Name them as ARCHIVE.zip/GLOB."
            )
        others = set(members) - fitting
        return [file for file in files if file not in others]


def source_files(
    folder: Path, name: str, source: Source, store: Path
) -> tuple[dict[str, Location], list[tuple[BucketObject, str | None]]]:
    """Return a source's files on disk, and its objects in buckets, each with the pattern of the members to read."""
    locations = find_files(folder, _local_patterns(source), store)
    objects = find_objects(source.patterns)
    if not (locations or objects or source.may_have_no_file):
        raise no_files(name, source.patterns)
    return locations, objects


def _local_patterns(source: Source) -> tuple[str, ...]:
    return tuple(pattern for pattern in source.patterns if not is_url(pattern))
