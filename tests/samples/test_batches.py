"""Sensor files are read in batches of segments, here tiny ones. No edge may show in a result or a message."""

import json
import os
import random
import shutil
from datetime import UTC, datetime, timedelta
from itertools import count
from zoneinfo import ZoneInfo

import pytest

from dcee_pipeline import DataError
from dcee_pipeline.ingest.files import reader
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.samples import sample_files
from tests.support import STEPS, assert_same_tables, csv_text, dcee, failed

DETROIT = ZoneInfo("America/Detroit")  # its clocks go back on 1 November
FIRST, STEP = datetime(2026, 10, 30, 12, tzinfo=UTC), timedelta(minutes=25)
TINY = {"BATCH_BYTES": 800, "SHORT_FILE_BYTES": 0}
TOTAL = {"outcomes": {"y": {"sensor": "steps", "daily": "sum", "aggregate": "sum"}}}
BEFORE = {how: {"sensor": "steps", "window": "5h", "aggregate": how} for how in ("sum", "last")}


@pytest.fixture
def tiny(monkeypatch):
    for name, size in TINY.items():
        monkeypatch.setattr(reader, name, size)


def batches_in(run):
    """The keys of those that are not a file parsed whole."""
    return [batch.key for batch in run.sources.sensor("sensors.steps").record.batches if batch.header]


class Logs:
    """A sensor's files, and the ways in which they change."""

    def __init__(self, trial, draw, suffix, pattern, options):
        self.trial, self.draw, self.suffix, self.pattern, self.numbers = trial, draw, suffix, pattern, count()
        self.is_local, self.is_named = "clock" in options, "participant_from_name" in options
        self.reached = {}  # by file: its participants, and the step that its next rows have
        trial.people(*(f"{one},{DETROIT},2026-10-30" for one in "abcd"))
        points = (f"{one},{FIRST + step * STEP:%F %T},{step % 2}" for one in "abcd" for step in range(3, 140, 9))
        trial.write("decisions.csv", "id,at,sent", *points)
        trial.steps(path="logs/*", span="5m", max_unreadable=0.5, **options)
        trial.edit({"sources.sensors.steps.participant": None} if self.is_named else {})
        trial.plan |= TOTAL | {"features": {f"before_{how}": one for how, one in BEFORE.items()}}
        for whose, start, steps in (("a", 0, 130), ("bc", 0, 80), ("d", 60, 10), ("d", 68, 9), ("b", 70, 6)):
            self.new_file(whose, start, steps)

    def new_file(self, whose, start, steps):
        path = self.trial.folder / f"logs/{whose[0]}_{next(self.numbers)}{self.suffix}"
        self.trial.write(path, *(["id,at,steps,note"] if self.suffix == ".csv" else []))
        self.reached[path] = whose[0] if self.is_named else whose, start
        self.add_rows(path, steps)

    def add_rows(self, path, steps, /, **cells):
        whose, start = self.reached[path]
        self.reached[path] = whose, start + steps
        rows = [self.row(one, step) | cells for step in range(start, start + steps) for one in whose]
        as_json = "".join(f"{json.dumps(row)}\n" for row in rows)
        with path.open("a") as file:
            file.write(csv_text(map(dict.values, rows)) if self.suffix == ".csv" else as_json)

    def row(self, one, step):
        at = (FIRST + step * STEP).astimezone(DETROIT if self.is_local else UTC).strftime(self.pattern)
        value = None if self.draw.random() < 0.05 else self.draw.randrange(1_000) / 10
        return {"id": one, "at": at, "steps": value, "note": self.draw.choice(["worn", "worn", "off"])}

    def any_file(self):
        return self.draw.choice(sorted(self.reached))

    def append(self):
        for path in self.reached:
            self.add_rows(path, self.draw.randint(1, 12))

    def append_earlier_rows(self):
        whose, reached = self.reached[path := self.any_file()]
        self.reached[path] = whose, self.draw.randrange(reached)
        self.add_rows(path, 8)

    def append_without_line_end(self):
        """A run sees the last line of every file open, and the next append closes it."""
        for path in self.reached:
            path.write_bytes(path.read_bytes().removesuffix(b"\n"))
        sensor_results(self.trial)
        for path in self.reached:
            path.write_bytes(path.read_bytes() + b"\n")
        self.append()

    def append_odd_row(self):
        self.add_rows(path := self.any_file(), 1, **self.draw.choice([{"steps": "error"}, {"note": "two\nlines"}]))
        self.add_rows(path, 3)

    def cut_short(self):
        lines = (path := self.any_file()).read_text().splitlines(keepends=True)
        kept = "".join(lines[: self.draw.randint(min(3, len(lines)), len(lines))])
        path.write_text(kept if kept.count('"') % 2 == 0 else "".join(lines))

    def rewrite_unseen(self):
        """The size and the time of the last change stay the same."""
        before, text = (path := self.any_file()).stat(), path.read_text()
        at = self.draw.choice([at for at, mark in enumerate(text) if mark == "."]) + 1
        path.write_text(f"{text[:at]}{(int(text[at]) + 1) % 10}{text[at + 1 :]}")
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def rename(self):
        path = self.any_file()
        renamed = path.with_name(f"{path.name[0]}_0{next(self.numbers)}{self.suffix}")
        self.reached[path.rename(renamed)] = self.reached.pop(path)

    def delete(self):
        (path := self.any_file()).unlink()
        del self.reached[path]

    def late_rows(self):
        self.new_file(self.draw.choice(["a", "bd", "cx"]), self.draw.randrange(90), self.draw.choice([4, 50]))

    def erase(self):
        self.trial.publish()
        self.trial.saved(exclude={"c": "withdrew"})
        dcee("erase", self.trial.study, "c", "--yes")

    def prune(self):
        dcee("prune", self.trial.study)
        self.append()

    def lose_entries(self):
        """The cache still remembers the batches, and lacks half of what they made."""
        for folder in sorted(self.trial.store.cache.folder.glob("entries/*/*"))[::2]:
            shutil.rmtree(folder)

    def forget_batches(self):
        for path in self.trial.store.cache.folder.glob("batches-*"):
            path.write_bytes(path.read_bytes()[:-9])
        self.append()


CHANGES = (
    *("append", "append", "append_odd_row", "append_earlier_rows", "append_without_line_end", "cut_short"),
    *("rewrite_unseen", "rename", "delete", "late_rows", "prune", "lose_entries", "forget_batches"),
)
FORMS = [
    (".csv", "%F %T", {"clock": "local"}),
    (".jsonl", "%FT%TZ", {"where": "note <> 'off'"}),
    (".csv", "%d/%m/%Y %H:%M", {"time_format": "day_first", "participant_from_name": r"^(\w)_"}),
    (".jsonl", "%F %T", {"clock": "local", "participant_from_name": r"^(\w)_", "cumulative": True}),
    (".csv", "%FT%T%z", {"clock": "local", "prefer": {"note": ["worn"]}}),
]


def sensor_results(trial, store=None):
    """All that later steps get from the sensor, and how many batches of segments it had."""
    with trial.run(store=store) as run:
        summary = run.sensor_summary("steps")
        index = vars(run.sources.sensor("sensors.steps").record) | {"batches": None}
        run.steps.tidy_cache()
        return summary.tables(), (summary.record, index), len(batches_in(run))


@pytest.mark.system
@pytest.mark.parametrize("seed", range(int(os.environ.get("FILE_HISTORIES", len(FORMS)))))
def test_after_any_history_a_rerun_equals_a_rebuild_from_whole_files(trial, tmp_path, monkeypatch, tiny, seed):
    draw = random.Random(seed)
    monkeypatch.setattr(sample_files, "PIECE_SAMPLES", draw.choice([70, 10**6]))
    monkeypatch.setattr(reader, "BATCH_BYTES", (2_000, 6_000, 40_000)[seed % 3])
    monkeypatch.setattr("dcee_pipeline.ingest.files.input_files.SETTLE_SECONDS", 0)  # so that hashes are remembered
    logs = Logs(trial, draw, *FORMS[seed % len(FORMS)])
    changes = [*CHANGES, "erase"] if seed == 1 else CHANGES
    assert sensor_results(trial)[2] > 0
    for step, change in enumerate(draw.sample(changes, len(changes))):
        getattr(logs, change)()
        tables, records, _ = sensor_results(trial)
        if step % 2:
            continue
        with monkeypatch.context() as whole:
            whole.setattr(reader, "SHORT_FILE_BYTES", 10**9)
            rebuilt, rebuilt_records, batches = sensor_results(trial, tmp_path / f"rebuilt{step}")
        assert (records, tables.keys(), batches) == (rebuilt_records, rebuilt.keys(), 0), change
        assert_same_tables(tables, rebuilt)


def rows_of(number, start=0):
    return [f"a,{FIRST + timedelta(minutes=step):%F %T},1" for step in range(start, start + number)]


@pytest.fixture
def one_log(trial, tiny):
    trial.write("decisions.csv", "id,at,sent", f"a,{FIRST:%F %T},1")
    trial.plan |= TOTAL
    return trial


def segments_and_total(trial):
    """Each segment's batch, file and bytes, and the sum of all samples."""
    with trial.run() as run:
        segments = run.sources.sensor("sensors.steps").table("segments", ["batch", "file", "start", "end"])
        return segments.rows(), run.sensor_summary("steps").table("days")["sum"].sum()


def write_files(trial, rows):
    """Sixteen files with this many rows of 24 bytes, under a header of 12."""
    trial.sources["sensors"] = {"steps": STEPS}
    for number in range(16):
        trial.write(f"steps{number:02}.csv", "id,at,steps", *rows_of(rows, 100 * number))


def test_appends_make_one_batch_and_no_file_is_hashed_twice(one_log, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_BYTES", 4_000)
    monkeypatch.delattr(InputFile, "hashes_up_to")
    write_files(one_log, 20)
    first, _ = segments_and_total(one_log)
    assert first == [(file // 9, file, 12, 492) for file in range(16)]
    write_files(one_log, 22)
    assert segments_and_total(one_log) == ([*first, *((2, file, 492, 540) for file in range(16))], 16 * 22)


def test_small_batches_do_not_pile_up(one_log, monkeypatch):
    """A day is 384 bytes, and a batch of under 2,000 is small."""
    monkeypatch.setattr(reader, "BATCH_BYTES", 16_000)
    for rows in range(1, 9):
        write_files(one_log, rows)
        segments, total = segments_and_total(one_log)
        assert (len(segments), total) == (16 if rows <= 6 else 32, 16 * rows)


def test_a_correction_leaves_the_batches_before_it_alone(one_log):
    rows = rows_of(300)
    one_log.steps(*rows)
    with one_log.run() as run:
        before = batches_in(run)
    one_log.steps(*rows[:-1], f"{rows[-1]}0")
    with one_log.run() as run:
        assert len(before) > 5
        assert set(before) - set(batches_in(run)) == {before[-1]}
        assert run.sensor_summary("steps").table("days")["sum"].sum() == 309


def test_a_lone_carriage_return_ends_a_line_before_a_cut(one_log):
    one_log.steps()
    rows = [f"{row},x" for row in rows_of(300)]
    rows[5] = f"{rows[5]}\r{rows[5]}"
    one_log.write("steps.csv", "id,at,steps,note", *rows[:250])
    one_log.tables()
    one_log.write("steps.csv", "id,at,steps,note", *rows[:250], f"a,{FIRST:%F} 01:00:00,,x", *rows[250:])
    assert one_log.tables()["set_aside"].filter(reason="no value")["line"].to_list() == [253]


def test_a_file_whose_times_change_their_spelling_is_parsed_whole(one_log):
    one_log.steps(*rows_of(20))
    assert segments_and_total(one_log) == ([(0, 0, 12, 492)], 20)
    one_log.steps(*rows_of(20), *(row.replace(" ", "T") for row in rows_of(5, 20)))
    assert segments_and_total(one_log) == ([(0, 0, 0, 612)], 25)


def test_small_files_share_batches_and_keep_their_own_lines(one_log, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_BYTES", 1_400)
    one_log.steps()
    for number in range(12):
        one_log.write(f"steps{number:02}.csv", "id,at,steps", *rows_of(3, 3 * number), f"stranger,{FIRST:%F %T},1")
    with one_log.run() as run:
        aside = run.sensor_summary("steps").table("set_aside")
        assert 0 < len(batches_in(run)) < 4
    assert aside["file", "line"].rows() == [(f"steps{number:02}.csv", 5) for number in range(12)]


def test_a_line_far_down_keeps_its_number(one_log):
    rows = rows_of(300)
    one_log.steps(*rows[:250], f"a,{FIRST:%F} 01:00:00,", *rows[250:])
    assert one_log.tables()["set_aside"]["reason", "line"].rows() == [("no value", 252)]
    one_log.steps(*rows[:250], f"a,{FIRST:%F} 01:00:00,error", *rows[250:])
    assert "steps.csv, line 252" in failed(one_log.tables(), "samples_readable")["message"]


def test_an_appended_line_is_numbered_after_those_that_were_filtered_out(one_log):
    rows = [*rows_of(20), f"a,{FIRST:%F} 02:00:00,7"]
    one_log.steps(*rows, where="steps IS NULL OR steps < 5")
    one_log.tables()
    one_log.steps(*rows, f"a,{FIRST:%F} 01:00:00,", where="steps IS NULL OR steps < 5")
    assert len(segments_and_total(one_log)[0]) == 2
    assert one_log.tables()["set_aside"].filter(reason="no value")["line"].to_list() == [23]


def test_a_quoted_cell_that_looks_like_rows_is_one_cell(one_log):
    quoted = "\n".join(f"{row}," for row in rows_of(300, 1_000))
    one_log.steps()
    *plain, last = (f"{row}," for row in rows_of(100))
    one_log.write("steps.csv", "id,at,steps,note", *plain, f'{last}"\n{quoted}\n"')
    assert one_log.tables()["outcomes"]["value"].to_list() == [100]


def test_one_segments_date_settles_the_order_of_day_and_month_in_all(one_log):
    rows = [f"a,{day:02}/11/2026 {hour:02}:00,{day}" for day in range(1, 14) for hour in range(24)]
    one_log.steps(*rows)
    with one_log.run() as run:
        assert run.sensor_summary("steps").table("days")["day", "sum"].rows() == [(d + 2, 24 * d) for d in range(1, 14)]
        assert len(batches_in(run)) > 1
    one_log.steps(*rows[:-24])
    with pytest.raises(DataError, match="time_format"):
        one_log.tables()


@pytest.mark.parametrize("direction", [1, -1])
def test_the_repeated_hour_is_told_apart_wherever_the_cuts_fall(one_log, monkeypatch, direction):
    """Clocks go back at 06:00 UTC. The value is 1 before that, and 1,000 after."""
    monkeypatch.setattr(reader, "BATCH_BYTES", 300)
    change = datetime(2026, 11, 1, 6, tzinfo=UTC)
    one_log.people(f"a,{DETROIT},2026-10-30")
    one_log.write("decisions.csv", "id,at,sent", f"a,{change:%F %T},1")
    one_log.plan["features"] = {"before": {"sensor": "steps", "window": "1h", "aggregate": "mean"}}
    for first, last in ((-60, 3), (-3, 60), (-31, 40), (-45, 9)):
        moments = [change + timedelta(minutes=17 * step) for step in range(first, last)][::direction]
        rows = (f"a,{at.astimezone(DETROIT):%F %T},{1 if at < change else 1_000}" for at in moments)
        one_log.steps(*rows, clock="local", span="0s")
        with one_log.run() as run:
            summary = run.sensor_summary("steps")
            assert summary.table("windows")["before"].to_list() == [1]
            assert summary.table("days")["sum"].sum() == 1_000 * last - first
