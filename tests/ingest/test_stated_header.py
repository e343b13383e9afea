"""The key `header` reads files with no header, a header over several rows, or facts above it. All are simulated."""

import gzip
import io
import zipfile

import pytest
from xlsxwriter import Workbook

from dcee_pipeline.errors import DataError, PlanError
from dcee_pipeline.ingest.file_ids import ids_in_file
from dcee_pipeline.ingest.files.input_files import InputFile, stamp_of
from dcee_pipeline.ingest.formats.raw_table import find_column
from dcee_pipeline.ingest.rows.file_rows import FileRows, choose
from dcee_pipeline.study.source_keys import ReadOptions, SensorSource
from tests.support import warnings_in

AT = "2026-10-01 09:00:00"
SPLIT = [["", "", "Mood"], ["a title"], ["id", "at", "score"], ["a", AT, "3"], [], ["b", AT, "4"]]


def as_input(path):
    return InputFile(path.name, path, stamp_of(path), path.stat().st_size, stamp_of(path))


def read(tmp_path, content, columns, name="log.csv", **options):
    """Returns each row's line and these columns, and the lines that are no row."""
    path = tmp_path / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = FileRows.of(as_input(path), ReadOptions(**options), tuple(columns))
    with rows.reading(tmp_path / "scratch", tmp_path) as reading:
        table = rows.open(reading, on_trust=False)
        cells = [table.cells[find_column(column, table.columns, name)] for column in columns]
        choose(reading, table, {f"x{number}": cell for number, cell in enumerate(cells)})
        return reading.connection.view("chosen").fetchall(), [line for line, _ in table.broken]


def workbook(*sheets, corner=(0, 0)):
    content = io.BytesIO()
    with Workbook(content) as book:
        for rows in sheets:
            sheet = book.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(corner[0] + number, corner[1], row)
    return content.getvalue()


def as_text(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("log.csv", as_text(SPLIT)),
        ("log.tsv", as_text(SPLIT, "\t").replace("\n", "\r\n").encode("utf-16")),
        ("log.csv.gz", gzip.compress(as_text(SPLIT, ";").encode(), mtime=0)),
        ("log.xlsx", workbook([["notes"]], SPLIT)),
    ],
    ids=["csv", "utf-16", "gzip", "workbook"],
)
def test_a_header_over_several_rows(tmp_path, name, content):
    rows, broken = read(tmp_path, content, ["id", "Mood score", "_3"], name, header=[1, 3])
    assert (rows, broken) == ([(4, "a", "3", "3"), (6, "b", "4", "4")], [])


def test_a_sheets_positions_and_lines_count_from_a1(tmp_path):
    content = workbook([["start", "9"], ["id", "x"], ["a", "1"]], corner=(1, 1))
    rows, _ = read(tmp_path, content, ["id", "_3", "_above"], "log.xlsx", header=3)
    assert rows == [(4, "a", "1", ",,\n,start,9\n,id,x")]


@pytest.mark.parametrize(
    ("content", "options", "expected", "broken"),
    [
        ("a;60,5\nb;61,5\n", {"header": 0}, [(1, "a", "60,5"), (2, "b", "61,5")], []),
        ("a,1\nb,2,9\nc,3\n", {"header": 0}, [(1, "a", "1"), (3, "c", "3")], [2]),
        ("a,1\nb,2,x\nc,3\nd,4,x\n", {"header": 0}, [(1, "a", "1"), (2, "b", "2"), (3, "c", "3"), (4, "d", "4")], []),
        ('5" screen\nrate=1\na,1\n', {"header": 2}, [(3, "a", "1")], []),
        ('{"rate": 1}\nid,x\na,1\n', {"header": 2}, [(3, "a", "1")], []),
        ('id,"two\nlines"\na,1\n', {"header": 1}, [(3, "a", "1")], []),
        ("_2,_1\na,1\n", {"header": 1}, [(2, "a", "1")], []),
        ("rate=1\n", {"header": 1}, [], []),
        ("note\n" * 150 + "id,x\na,1\n", {"header": 151}, [(152, "a", "1")], []),
    ],
    ids=range(9),
)
def test_columns_by_position(tmp_path, content, options, expected, broken):
    assert read(tmp_path, content, ["_1", "_2"], **options) == (expected, broken)


def test_a_decimal_comma_does_not_split_a_single_column(tmp_path):
    assert read(tmp_path, "60,5\n61,5\n", ["_1"], header=0, decimal=",")[0] == [(1, "60,5"), (2, "61,5")]


def test_rows_wider_than_a_header_that_is_read_by_name_are_not_shifted(tmp_path):
    assert read(tmp_path, "id,x\n1,a,5\n2,b,6\n", ["id", "x"], header=1) == ([], [2, 3])


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("log.csv", "id,x\na,1\n", {"header": [1, 3]}, "log.csv has 2 lines, but .* names line 3"),
        ("log.xlsx", workbook([["id"]]), {"header": 2}, "'Sheet1' has 1 line, but .* names line 2"),
        ("log.xlsx", workbook([["a"]], [["b"]]), {"header": 0}, "all have the columns. Set the source's 'sheet'"),
        ("log.json", '[{"id": 1}]', {"header": 1}, "'header' cannot apply"),
        ("log.csv", 'id,"x\ny"\na,1\n', {"header": [1, 2]}, "line 2: .* inside a quoted cell"),
        ("log.csv", "id,x\na,1\n", {"where": "_above = 'x'"}, "only where the source has the key 'header'"),
        ("log.csv", "id,x\na,1\n", {"header": 1, "where": "_3 = 'x'"}, "no column '_3'.* 2 cells"),
    ],
    ids=range(7),
)
def test_a_header_that_cannot_apply(tmp_path, name, content, options, message):
    with pytest.raises(DataError, match=message):
        read(tmp_path, content, ["_1"], name, **options)


@pytest.mark.parametrize("header", [-1, True, "first", [], [0, 1], [4, 1], [2, 2], 1.5, 10_001])
def test_a_header_that_is_no_line(trial, header):
    trial.sources["decisions"]["header"] = header
    with pytest.raises(PlanError, match="Write the header's line"):
        trial.tables()


def test_sessions_whose_start_and_rate_stand_above_the_samples(trial):
    trial.write("decisions.csv", "id,at,sent", "a,2026-10-01 09:01:00,1", "b,2026-10-01 09:01:00,0")
    nine = 1_790_845_200  # AT, in seconds since 1970
    for participant, start, rate in (("a", nine + 50, 1), ("b", nine + 58, 2)):
        with zipfile.ZipFile(trial.folder / f"{participant}.zip", "w") as archive:
            archive.writestr("HR.csv", f"{start}.000000\n{rate}.000000\n" + "".join(f"{n}.00\n" for n in range(1, 21)))
            archive.writestr("EDA.csv", f"{start}.000000\n4.000000\n0.1\n")
    at = r"to_timestamp(regexp_extract(_above, '^\S+') + (_line - 3) / regexp_extract(_above, '\S+$'))"
    sensor = {"participant_from_name": r"(\w)\.zip", "header": 2, "columns": {"at": at}, "time": "at", "value": "_1"}
    trial.sources["sensors"] = {"rate": sensor | {"path": "*.zip/HR.csv"}}
    # The minute before the decision point holds the first 10 samples of a, and the first 4 of b.
    features = {"y": {"sensor": "rate", "window": "1m", "aggregate": "sum"}}
    assert trial.column("y", features=features) == [55, 10]
    trial.sources["sensors"]["rate"]["path"] = "*.zip"
    with pytest.raises(DataError, match=r"by position.*a\.zip/EDA\.csv"):
        trial.tables()


def test_a_wide_decision_log_with_no_header(trial):
    filler = ",".join(["0"] * 80)
    trial.write("decisions.csv", f"a,{AT},{filler},1,7", f"a,2026-10-01 12:00:00,{filler},0,8")
    trial.sources["decisions"] |= {"header": 0, "participant": "_1", "time": "_2", "treatment": "_83"}
    points = trial.tables(features={"before": {"lag": "_84"}})["decision_points"]
    assert points["treatment"].to_list() == [1, 0]
    assert points["before"][1] == 7


def test_many_short_files_are_not_joined_under_their_first_rows(trial):
    trial.write("decisions.csv", "id,at,sent", "a,2026-10-01 10:00:00,1")
    for minute in range(52):
        trial.write(f"logs/steps{minute}.csv", f"a,2026-10-01 09:{minute:02}:30,2")
    trial.write("logs/other.csv", f"a,{AT},9")
    sensor = {"path": "logs/steps*", "header": 0, "participant": "_1", "time": "_2", "value": "_3"}
    trial.sources["sensors"] = {"steps": sensor}
    tables = trial.tables(features={"y": {"sensor": "steps", "window": "1h", "aggregate": "sum"}})
    assert tables["decision_points"]["y"].to_list() == [104]
    assert not [check for check in warnings_in(tables) if "file" in check]


def test_the_ids_that_locks_and_erasure_see(trial):
    source = SensorSource(path="log.csv", header=1, participant="_2", time="at")
    trial.write("log.csv", "at,id", f"{AT},a", f"{AT},b,9", f'"{AT},c', f"{AT},d")
    trial.write("decisions.csv", "id,at,sent", f"a,{AT},1")
    with trial.run() as run:
        found = ids_in_file(as_input(trial.folder / "log.csv"), source, run.steps.cache)
    assert (found.ids, found.is_complete) == ({"a", "b", "c", "d"}, False)
