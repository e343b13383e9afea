"""Tells what in a message could identify a participant. Erasure cannot reach the checks in Dagster's event log."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import polars as pl

from dcee_pipeline.errors import DceeError
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.cache import Entry
from dcee_pipeline.store.erased_ids import is_distinctive, whole_word

_DATE = re.compile(r"(?<!\d)(?:(?:19|20)\d\d[-_/.]\d\d?[-_/.]\d\d?|\d\d?[-_/.]\d\d?[-_/.](?:19|20)\d\d)(?!\d)")
_TABLES_WITH_IDS = ("rows", "extents", "set_aside")


class KnownIds:
    """The ids of participants and devices in some of a run's sources, in its plan and in a message."""

    def __init__(self, run: Run, sources: Iterable[str], message: Message) -> None:
        self._run = run
        self._message = message
        self._ids = {*run.study.exclude, *message.participants}
        self._source_of_file: dict[str, str] = {}
        for name in sources:
            with suppress(DceeError):  # a source that cannot be read reports that itself
                self._ids |= _ids_in(run.sources.entry(name))
                self._source_of_file |= {file.name: name for file in run.sources.files(name)}
        self._ids.discard("")

    def anonymous_text(self) -> str:
        """Return the message without ids, values, or the names of files that may hold an id."""
        private_files = [file for file in self._message.names("file") if self._may_name_someone(file)]
        text = self._message.anonymous(private_files)
        # An id can also be in a piece of another kind, such as the name of a column.
        for participant in sorted(filter(is_distinctive, self._ids), key=len, reverse=True):
            if participant in text:
                text = re.sub(whole_word(participant), "[id]", text)
        return text

    def _may_name_someone(self, file: str) -> bool:
        source = self._source_of_file.get(file)
        if source is None:
            # Nobody knows whose rows an unread or vanished file has, so the names of the other files must tell.
            return any(map(self._holds_id, [file, *self._source_of_file]))
        keys = self._run.study.sources.by_name()[source]
        return bool(getattr(keys, "participant_from_name", None)) or self._holds_id(file)

    def _holds_id(self, file: str) -> bool:
        """Return whether the name has an id, or what differs from one only in its numbers, as P99 does from P01."""
        name = file.casefold()
        numbers = {number.lstrip("0") for number in re.findall(r"\d+", _DATE.sub("", name))}
        if not numbers.isdisjoint(self._numeric_ids):
            return True
        return any(pattern.search(name) for pattern in self._patterns)

    @cached_property
    def _numeric_ids(self) -> set[str]:
        return {participant.lstrip("0") for participant in self._ids if participant.isdecimal()}

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        """A pattern for each id that is not a number, and one for each form that such ids have."""
        patterns = set()
        for participant in self._ids:
            if participant.isdecimal():
                continue
            folded = participant.casefold()
            if is_distinctive(participant):
                patterns.add(re.escape(folded))
                patterns.add(r"(?<![^\W_])" + r"\d+".join(map(re.escape, re.split(r"\d+", folded))))
            else:
                patterns.add(whole_word(folded))
        return [re.compile(pattern) for pattern in patterns]


def _ids_in(entry: Entry) -> set[str]:
    """Return the ids in a source, with those of the rows that it set aside."""
    ids: set[str] = set()
    for name in filter(entry.has, _TABLES_WITH_IDS):
        table = entry.scan(name)
        if "participant" in table.collect_schema():
            ids.update(table.select(pl.col("participant").unique().drop_nulls().cast(pl.String)).collect().to_series())
    if entry.has("devices"):
        ids.update(entry.table("devices").to_series(0))
    return ids
