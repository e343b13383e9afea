"""The first steps of a run: each source's files, parsed one by one and then settled as a whole."""

from functools import partial
from typing import Any

from dcee_pipeline.cache import Draft, Entry
from dcee_pipeline.errors import DceeError, raise_if_any
from dcee_pipeline.ingest.decisions import type_decisions
from dcee_pipeline.ingest.file_facts import entry_or_fault, file_checks
from dcee_pipeline.ingest.files import InputFile, find_files, identify
from dcee_pipeline.ingest.participants import ZONE, type_participants
from dcee_pipeline.ingest.sample_files import SampleFile
from dcee_pipeline.ingest.sensors import index_sensor
from dcee_pipeline.ingest.sql import connect
from dcee_pipeline.ingest.text_files import TextFile, parse_text_file
from dcee_pipeline.ingest.text_source import TextSource
from dcee_pipeline.pipeline.steps import Steps
from dcee_pipeline.study.sources import DecisionSource, ParticipantSource, SensorSource, Source


class Sources:
    def __init__(self, steps: Steps) -> None:
        self._steps, self._study = steps, steps.study
        self._sources = steps.study.sources.by_name()
        self.found: dict[str, list[InputFile]] = {}  # filled as needed; fill it first to choose the files
        self._faults: dict[str, DceeError] = {}

    def files(self, name: str) -> list[InputFile]:
        """A source is listed, or its database asked, once per run."""
        if name in self._faults:
            raise self._faults[name]
        if name not in self.found:
            try:
                self.found[name] = self._list(name)
            except DceeError as fault:
                self._faults[name] = fault
                raise
        return self.found[name]

    def entry(self, name: str) -> Entry:
        return self._steps.run(name, partial(self._inputs, name), partial(self._build, name))

    def participants(self) -> Entry | None:
        return self.entry("participants") if "participants" in self._sources else None

    def _list(self, name: str) -> list[InputFile]:
        source, steps = self._sources[name], self._steps
        if source.database:
            from dcee_pipeline.ingest.database import snapshot

            return [snapshot(source.database, name, steps.study_file.folder, steps.cache)]
        paths = find_files(steps.study_file.folder, source.patterns, name, steps.store.folder)
        return identify(paths, steps.cache, name)

    def _needs_zones(self, source: Source) -> bool:
        return source.clock == "local" and not isinstance(source, ParticipantSource)

    def _inputs(self, name: str) -> Any:
        source = self._sources[name]
        table = self.participants() if self._needs_zones(source) else None
        plan = None if isinstance(source, SensorSource) else (self._study.logged_columns, sorted(self._study.exclude))
        return [(file.name, file.sha256) for file in self.files(name)], source, plan, table and table.digest

    def _build(self, name: str, draft: Draft) -> None:
        source, steps, files = self._sources[name], self._steps, self.files(name)
        table = self.participants() if self._needs_zones(source) else None
        zones = dict(table.table("rows").select("participant", ZONE).rows()) if table else None
        if isinstance(source, SensorSource):
            tasks = [SampleFile(file, source, steps.cache) for file in files]
            steps.count_parts(name, index_sensor(draft, name, tasks, zones, steps.mapper(name)))
            return
        texts = [TextFile(file, source, tuple(source.roles.values()), steps.cache) for file in files]
        entries = list(steps.mapper(name)(partial(entry_or_fault, parse_text_file), texts))
        raise_if_any((entry for entry in entries if isinstance(entry, str)), most=5)
        steps.count_parts(name, entries)
        columns, excluded = self._study.logged_columns, list(self._study.exclude)
        optional = [*columns, source.timezone] if isinstance(source, ParticipantSource) else columns
        with connect() as connection:
            text = TextSource(name, source, files, entries, optional, connection)
            if isinstance(source, ParticipantSource):
                type_participants(draft, text, source, columns, excluded)
            elif isinstance(source, DecisionSource):
                type_decisions(draft, text, source, columns, excluded, zones)
        draft.uses += [entry.key for entry in entries]
        draft.facts |= {
            "columns": text.columns,
            "spoiled": text.spoiled,
            "found": [column for column in columns if text.has(column)],
            "checks": [*file_checks(name, source, files, entries), *text.column_checks()],
        }
