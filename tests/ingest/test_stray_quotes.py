"""A stray quote spoils at most its own row."""

import pytest

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.formats.split_rows import split_rows

FEATURES = {"y": {"sensor": "steps", "window": "1h", "aggregate": "sum"}}


def lines_with(notes):
    return [f"a,2026-10-01 09:{minute:02}:30,{2**minute},{note}" for minute, note in enumerate(notes)]


@pytest.mark.parametrize(
    ("notes", "row_lines", "stray_lines"),
    [
        (["ok", '"1" is my score', "ok"], [1, 2, 3], []),
        (["ok", '"so', "ok", "ok"], [1, 3, 4], [2]),
        (['"so', "ok", '"well, quoted"', "ok"], [2, 3, 4], [1]),
        (['"so', "ok", "ok", 'a heel of 5"', "ok"], [2, 3, 4, 5], [1]),
        (['"so, well', "ok", '5"'], [2, 3], [1]),
        (['"', '"', "ok", '"'], [3], [1, 2, 4]),
        (['"he said "no, thanks" twice"', "ok"], [2], [1]),
        (['"one line,\nand, then, at 5, another"', "ok"], [1, 3], []),
    ],
)
def test_which_lines_are_rows(notes, row_lines, stray_lines):
    lines = "".join(f"{line}\n" for line in lines_with(notes)).splitlines(keepends=True)
    strays = []
    rows = list(split_rows(lines, ",", 0, strays.append, width=4))
    assert ([line for line, _ in rows], strays) == (row_lines, stray_lines)
    assert {len(cells) for _, cells in rows} == {4}


def test_a_sensors_row_is_set_aside_with_its_line_within_the_limit(trial):
    trial.write("decisions.csv", "id,at,sent", "a,2026-10-01 10:00:00,1")
    trial.steps()
    trial.write("steps.csv", "id,at,steps,note", *lines_with(["ok", '"so', "ok", '5"', "ok"]))
    tables = trial.tables(features=FEATURES)
    assert tables["decision_points"]["y"].to_list() == [1 + 4 + 8 + 16]
    assert tables["set_aside"].select("line", "detail").rows() == [(3, "a quoted cell does not end where it should")]
    trial.write("steps.csv", "id,at,steps,note", *lines_with(['"so'] * 11 + ["ok"] * 30))
    with pytest.raises(DataError, match=r"11 of 41 rows are unreadable.*line 2, a quoted cell"):
        trial.tables()
