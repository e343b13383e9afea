"""A batch of a sensor's files as cached Parquet: parsed, and then placed on its participants' clocks."""

from dataclasses import dataclass, field

import polars as pl

from dcee_pipeline.ingest.sql_runner import Connection, connect, literal_path, query, register, run, statement
from dcee_pipeline.samples.extents import SAMPLES, Stored, find_extents
from dcee_pipeline.samples.sample_parsing import Parsed, SampleParsing, parse_samples
from dcee_pipeline.store.cache import Cache, Draft, Entry
from dcee_pipeline.study.source_keys import SensorSource

# No later step holds much more than this many samples at once. A longer file is read in pieces.
PIECE_SAMPLES = 3_000_000
ENDS_EARLY = "the time is before the start"
_EVER = 2**62
_ONLY_FOR_PLACING = ("is_naive", "utc_offset", "deleted", "elapsed")

# An id in the file, its participant, and a stay in a zone: its name and the wall-clock microsecond that it starts at.
Stay = tuple[str, str, str, int | None]


@dataclass(frozen=True)
class SampleFile:
    """All that is needed to make an entry of samples, so that any later step can rebuild a damaged one."""

    parsing: SampleParsing
    cache: Cache = field(compare=False)
    stays: tuple[Stay, ...] = ()  # of the ids that are devices, or whose clock is not UTC
    deletions: Entry | None = None

    @property
    def needs_placing(self) -> bool:
        return bool(self.stays or self.deletions)


@dataclass(frozen=True)
class RepeatedHour:
    """One segment's samples of a participant in an hour that clocks repeat."""

    segment: int
    participant: str
    month: str
    guesses: int  # the rows whose order does not tell their pass
    runs_backward: bool  # whether the segment's last time is before its first


@dataclass(frozen=True, kw_only=True)
class Placed(Stored):
    """The record of a batch whose samples have their owners and their instants."""

    repeated_hours: list[RepeatedHour]


def describe_parsed(task: SampleFile) -> Entry[Parsed | None]:
    """Return the parsed entry without checking SAMPLES for damage. Its record is None if segments are not plain."""
    return task.cache.get(parse_samples, task.parsing, unread=SAMPLES)


def describe_placed(task: SampleFile) -> Entry[Placed | None]:
    """Return the placed entry without checking SAMPLES for damage."""
    return task.cache.get(_place, task, unread=SAMPLES)


def stored_samples(task: SampleFile) -> Entry[Stored]:
    """Return the entry to read SAMPLES from."""
    entry: Entry = task.cache.get(_place, task) if task.needs_placing else task.cache.get(parse_samples, task.parsing)
    return entry


def _place(draft: Draft, task: SampleFile) -> Placed | None:
    """Give devices' samples to their owners, drop the withdrawn ones, and turn wall-clock times into instants."""
    source = task.parsing.source
    entry = task.cache.get(parse_samples, task.parsing)
    draft.uses.append(entry.key)
    parsed = entry.record
    assert parsed is not None
    withdrawn = task.deletions.table("rows") if task.deletions else pl.DataFrame(schema={"id": pl.String})
    stored = [name for name in parsed.stored if name not in _ONLY_FOR_PLACING]
    lengths_on_wall = "length" in stored and not source.duration and bool(source.end or parsed.are_dates)
    target = draft.folder / SAMPLES
    with connect(task.cache.scratch_folder) as connection:
        register(connection, stays=_stays_table(task.stays), withdrawn=withdrawn)
        path = literal_path(entry.folder / SAMPLES)
        run(connection, "samples/stored_samples", path=path, clock_set_at=parsed.file.clock_set_at)
        run(connection, "samples/sample_walls", lengths_on_wall=lengths_on_wall)
        run(connection, "calendar/wall_offsets")
        ((has_repeated_hour,),) = run(connection, "samples/sample_offsets")
        repeated_hours = []
        if has_repeated_hour:
            run(connection, "calendar/second_pass")
            repeated_hours = [RepeatedHour(*row) for row in run(connection, "samples/repeated_hours")]
        started = statement("samples/second_pass_samples" if has_repeated_hour else "samples/first_pass_samples")
        filled = {"started": started, "kept": ", ".join(stored)}
        run(connection, "samples/localize_samples", {"target": str(target)}, filled)
        if task.deletions:
            draft.save(deleted=query(connection, "samples/deleted_samples"))
        extents, is_plain = find_extents(connection, target, stored, parsed.piece_lines, source.cumulative)
        if source.end and not is_plain:
            if task.parsing.batch.header:
                return None  # its files are then parsed whole, so that each row is set aside with its own line
            _set_early_ends_aside(draft, connection, source)
            extents, _ = find_extents(connection, target, stored, parsed.piece_lines, source.cumulative)
    return Placed(stored=stored, piece_lines=parsed.piece_lines, extents=extents, repeated_hours=repeated_hours)


def _set_early_ends_aside(draft: Draft, connection: Connection, source: SensorSource) -> None:
    """Move the samples that end before they start from SAMPLES to the table `unreadable`.

    On a wall clock this is known only once both times are instants, since the clock may have gone back between them.
    """
    target = draft.folder / SAMPLES
    rows = run(connection, "samples/early_ends", {"path": literal_path(target)})
    if not rows:
        return
    early = pl.DataFrame(rows, {"line": pl.Int64, "participant": pl.String}, orient="row")
    detail = f"in column '{source.end}', {ENDS_EARLY} in '{source.time}'"
    draft.save(unreadable=early.with_columns(detail=pl.lit(detail), rows=pl.lit(1, pl.Int64)))
    draft.scratch.mkdir(exist_ok=True)
    placed = target.rename(draft.scratch / SAMPLES)
    run(connection, "samples/without_early_ends", {"target": str(target)}, placed=literal_path(placed))


def _stays_table(stays: tuple[Stay, ...]) -> pl.DataFrame:
    """Return the stays, each with the wall-clock times `since` and `until`."""
    schema = {"participant": pl.String, "owner": pl.String, "zone": pl.String, "since": pl.Int64}
    since = pl.col("since").fill_null(-_EVER)
    until = since.shift(-1, fill_value=_EVER).over("participant")
    table = pl.DataFrame(list(stays), schema, orient="row")
    return table.with_columns(since=since.cast(pl.Datetime("us")), until=until.cast(pl.Datetime("us")))
