"""A long decision log is parsed in segments. Nothing but the time that a rerun takes may show that."""

import json

import pytest

from dcee_pipeline import DataError
from dcee_pipeline.ingest.files import reader
from dcee_pipeline.ingest.rows import text_files
from tests.support import csv_text

HEADER = ("id", "at", "sent", "x")
ROWS = [(f"p{n % 7}", f"2026-10-{1 + n // 24:02} {n % 24:02}:00:00", n % 2, n) for n in range(400)]


@pytest.fixture
def parsed_bytes(monkeypatch):
    """Makes these short files long, and lists the size of each text that is parsed."""
    sizes, save_cells = [], text_files.save_cells

    def counted(draft, rows, *arguments, **options):
        sizes.append(rows.file.path.stat().st_size)
        return save_cells(draft, rows, *arguments, **options)

    monkeypatch.setattr(text_files, "SEGMENT_BYTES", 2_000)
    monkeypatch.setattr(text_files, "SHORT_FILE_BYTES", 500)
    monkeypatch.setattr(reader, "SHORT_FILE_BYTES", 500)
    monkeypatch.setattr(text_files, "save_cells", counted)
    return sizes


def write(trial, rows, suffix="csv"):
    records = "".join(json.dumps(dict(zip(HEADER, row, strict=False))) + "\n" for row in rows)
    content = (csv_text([HEADER, *rows]) if suffix == "csv" else records).encode()
    trial.write(f"decisions.{suffix}", content)
    return len(content)


def read(trial, store=None):
    with trial.run(store=store, features={"before": {"lag": "x"}}) as run:
        return run.sources.entry("decisions")


def lines_and_values(trial):
    return read(trial).table("rows")["__line", "x"].rows()


@pytest.mark.parametrize(("suffix", "first_line"), [("csv", 2), ("jsonl", 1)])
def test_an_append_parses_the_tail_and_a_correction_is_seen(trial, parsed_bytes, suffix, first_line):
    size = write(trial, ROWS[:-1], suffix)
    read(trial)
    assert len(parsed_bytes) > 2
    parsed_bytes.clear()
    write(trial, ROWS, suffix)
    assert lines_and_values(trial) == list(enumerate(range(400), first_line))
    assert 0 < sum(parsed_bytes) < size / 2
    write(trial, [*ROWS[:5], (*ROWS[5][:3], 9), *ROWS[6:]], suffix)
    assert lines_and_values(trial)[5] == (5 + first_line, 9)


def test_faults_and_filtered_rows_keep_their_lines(trial, parsed_bytes):
    trial.sources["decisions"]["where"] = "x NOT IN (3, 200, 398)"
    write(trial, ROWS)
    assert read(trial).table("set_aside")["line", "last_line", "rows"].rows() == [(5, 400, 3)]
    for row, fault in [(("p", "never", 1, 0), ", column 'at'"), ((*ROWS[0], "extra"), ": the row has 5 cells")]:
        write(trial, [*ROWS[:350], row, *ROWS[350:]])
        with pytest.raises(DataError, match=rf"decisions\.csv, line 352{fault}"):
            read(trial)


def test_a_cut_inside_a_quoted_cell_makes_no_row(trial, parsed_bytes):
    note = "\n".join(["p0,2026-11-01 00:00:00,1,7"] * 20)
    size = write(trial, [*ROWS[:-1], (*ROWS[-1][:3], note)])
    assert lines_and_values(trial)[-2:] == [(400, "398"), (401, note)]
    assert parsed_bytes[-1] == size


def test_the_whole_file_settles_its_encoding_date_order_and_columns(trial, parsed_bytes):
    rows = [(f"p{n}", "2/1/2026 9:00", 1, "é") for n in range(400)]
    trial.write("decisions.csv", csv_text([HEADER, *rows, ("z", "13/1/2026 9:00", 1, "é")]).encode())
    assert set(read(trial).table("rows")["time"].dt.month()) == {1}
    with (trial.folder / "decisions.csv").open("ab") as file:
        file.write("zz,13/1/2026 9:00,1,é\n".encode("cp1252") * 9)
    with pytest.raises(DataError, match="line 403: a byte here is not UTF-8"):
        read(trial)
    (trial.folder / "decisions.csv").unlink()
    write(trial, [*(row[:3] for row in ROWS[:-1]), ROWS[-1]], "jsonl")
    assert lines_and_values(trial)[-2:] == [(399, None), (400, 399)]
    assert all(check["passed"] for check in read(trial).record.checks)


@pytest.mark.parametrize(("suffix", "first_line"), [("csv", 2), ("jsonl", 1)])
def test_a_lone_carriage_return_ends_a_line_for_the_rows_after_a_cut(trial, parsed_bytes, suffix, first_line):
    write(trial, ROWS, suffix)
    lines = (trial.folder / f"decisions.{suffix}").read_bytes().splitlines()
    trial.write(f"decisions.{suffix}", b"\n".join(lines[:20]) + b"\r" + b"\n".join(lines[20:]) + b"\n")
    assert lines_and_values(trial) == list(enumerate(range(400), first_line))


@pytest.mark.parametrize("late_key", ["extra", "X"])
def test_a_key_that_arrives_in_an_append_gives_the_columns_of_a_rebuild(trial, parsed_bytes, tmp_path, late_key):
    trial.sources["decisions"]["columns"] = {"twice": "2 * x"}
    write(trial, ROWS[:50], "jsonl")
    read(trial)
    with (trial.folder / "decisions.jsonl").open("a") as file:
        file.write(json.dumps({"id": "z", "at": ROWS[0][1], "sent": 1, late_key: 7}) + "\n")
    rerun, rebuilt = read(trial), read(trial, store=tmp_path / "other")
    assert rerun.record.columns == [*HEADER, *(["extra"] if late_key == "extra" else []), "twice"]
    assert rerun.digest == rebuilt.digest
