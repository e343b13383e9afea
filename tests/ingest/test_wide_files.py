"""Of a wide file, only the columns that the plan uses are read. Nothing but the time that it takes may show that."""

import json

import polars as pl
import pytest

from dcee_pipeline import DataError
from tests.support import csv_text

HEADER = ("id", "at", "sent", "x", "y")
ROWS = [(f"p{n % 3}", f"2026-10-01 {n:02}:00:00", str(n % 2), str(n), str(10 * n)) for n in range(6)]


def write(trial, name, header, rows, unused):
    """Puts unused columns before the given ones. They hold 1, or NA in a row that has no id."""
    header = [*(f"q{n}" for n in range(unused)), *header]
    rows = [["1" if row[0] else "NA"] * unused + list(row) for row in rows]
    if name.endswith(".csv"):
        trial.write(name, csv_text([header, *rows]).encode())
    elif name.endswith(".tsv"):
        trial.write(name, *("\t".join(row) for row in [header, *rows]))
    elif name.endswith(".jsonl"):
        trial.write(name, *(json.dumps(dict(zip(header, row, strict=True))) for row in rows))
    else:
        pl.DataFrame(rows, header, orient="row").write_parquet(trial.folder / name)


def read(trial, *columns):
    with trial.run(features={f"last_{column}": {"lag": column} for column in columns}) as run:
        return run.sources.entry("decisions")


FORMS = [("csv", 100), ("csv", 600), ("tsv", 100), ("jsonl", 100), ("parquet", 100)]


@pytest.mark.parametrize(("suffix", "unused"), [*FORMS, pytest.param("csv", 9_995, marks=pytest.mark.system)])
def test_a_column_that_the_plan_gains_is_read(trial, suffix, unused):
    trial.sources["decisions"] |= {"columns": {"z": "y + q7"}, "where": "y <> 20"}
    write(trial, f"decisions.{suffix}", HEADER, ROWS, unused)
    assert read(trial, "x").table("rows")["x"].to_list() == [0, 1, 3, 4, 5]
    entry = read(trial, "x", "Y", "z")
    assert entry.table("rows")["Y", "z"].rows() == [(y, y + 1) for y in (0, 10, 30, 40, 50)]
    assert len(entry.record.columns) == unused + 6


def test_a_narrow_file_is_not_parsed_again_for_another_column(trial):
    write(trial, "decisions.csv", HEADER, ROWS, unused=20)
    assert read(trial, "x").parts == (1, 1)
    assert read(trial, "x", "y").parts == (0, 1)


@pytest.mark.parametrize(("suffix", "unused"), FORMS)
def test_a_row_is_blank_only_if_its_unused_cells_are_too(trial, suffix, unused):
    write(trial, f"decisions.{suffix}", HEADER, [*ROWS[:2], ("",) * 5, *ROWS[2:]], unused)
    assert read(trial, "x").table("rows")["x"].to_list() == list(range(6))
    write(trial, f"decisions.{suffix}", HEADER, [*ROWS[:2], ("", "", "", "", "7"), *ROWS[2:]], unused)
    line = 4 if suffix in ("csv", "tsv") else 3
    with pytest.raises(DataError, match=f"line {line}, column 'id': a missing value is not a participant id"):
        read(trial, "x")


def test_the_encoding_of_unused_cells_is_still_checked(trial):
    write(trial, "decisions.csv", HEADER, [*((*row[:4], "é") for row in ROWS), (*ROWS[0][:4], "?")], unused=100)
    trial.write("decisions.csv", (trial.folder / "decisions.csv").read_bytes().replace(b"?", b"\xe9"))
    with pytest.raises(DataError, match="line 8: a byte here is not UTF-8"):
        read(trial, "x")


def test_a_key_that_only_a_later_row_has_is_read(trial):
    write(trial, "decisions.jsonl", HEADER, ROWS, unused=100)
    with (trial.folder / "decisions.jsonl").open("a") as file:
        file.write(json.dumps({"id": "z", "at": ROWS[0][1], "sent": 1, "late": 7}) + "\n")
    assert read(trial, "late").table("rows")["late"].to_list() == [None] * 6 + [7]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_participants_surveys_and_sensors(trial, suffix):
    trial.write("decisions.csv", "id,at,sent", "a,2026-10-01 09:00:00,1")
    trial.people(path=f"wide_people.{suffix}")
    trial.steps(path=f"wide_steps.{suffix}")
    trial.sources["surveys"] = {"intake": {"path": f"intake.{suffix}", "participant": "id", "measured": "before"}}
    write(trial, f"wide_people.{suffix}", ("id", "tz", "start", "age"), [("a", "Asia/Tokyo", "2026-10-01", "41")], 600)
    write(trial, f"intake.{suffix}", ("id", "mood"), [("a", "3")], 600)
    samples = [("a", "2026-10-01 09:05:00", "20"), ("a", "2026-10-01 09:06:00", "5")]
    write(trial, f"wide_steps.{suffix}", ("id", "at", "steps"), samples, 600)
    points = trial.tables(
        features={"both": {"expr": "age + intake.mood"}},
        proximal_outcomes={"walked": {"sensor": "steps", "window": "30m", "aggregate": "sum"}},
    )["decision_points"]
    assert points["both", "walked"].rows() == [(44, 25)]
