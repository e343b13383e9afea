"""One expression may have one value under a source's `columns` and another elsewhere. Both are released, and pinned."""

from datetime import datetime, timedelta

import polars as pl
import pytest

from dcee_pipeline.features.row_expressions import compare_with_duckdb, evaluate
from dcee_pipeline.ingest.sql_runner import connect, register, set_variables, statement
from dcee_pipeline.study.cell_expressions import for_duckdb
from dcee_pipeline.study.sql_differences import DIFFERENCES, possible_differences

TIME = datetime(2026, 3, 1, 5)
# Each has the expression, a row, the text that a source computes, and the value elsewhere.
CHECKED = [
    ("CAST(x AS INT)", {"x": 2.7}, "3", 2),
    ("CAST(x AS BIGINT)", {"x": -2.7}, "-3", -2),
    ("x::SMALLINT", {"x": 3.5}, "4", 3),
    ("TRY_CAST(x AS INT)", {"x": 2.5}, "3", 2),
    ("TRY_CAST(s AS INT)", {"s": "2.5"}, "3", None),
    ("ROUND(x)", {"x": 2.5}, "3", 2),
    ("ROUND(x)", {"x": -0.5}, "-1", 0),
    ("ROUND(x, 2)", {"x": 0.125}, "0.13", 0.12),
    ("CAST(x AS DECIMAL) * 1000", {"x": 0.12345}, "123", pytest.approx(123.45)),
    ("TRY_CAST(x AS BOOLEAN)", {"x": 2}, None, 1),
    ("POW(2, 40)", {"x": 0}, "1099511627776", 0),
    ("CAST(x AS VARCHAR) = '1'", {"x": 1}, "true", 0),
    ("LENGTH('day' || x)", {"x": 1}, "4", 6),
    ("CONCAT(x > 0, '!')", {"x": 1}, "true!", "1.0!"),
    ("RIGHT(CAST(t AS VARCHAR), 5)", {"t": TIME}, "00:00", "00000"),
    ("SUBSTR(s, -2)", {"s": "home"}, "me", "home"),
    ("SUBSTRING(s FROM 2 FOR n)", {"s": "home", "n": -2}, "h", ""),
    ("LEFT(s, 2) > RIGHT(s, 1)", {"s": "10-9"}, "true", 0),
    ("TRIM(s || '\t')", {"s": "a"}, "a\t", "a"),
    ("UPPER(s)", {"s": "ß"}, "ẞ", "SS"),
    ("LENGTH(LOWER(s))", {"s": "İ"}, "1", 2),
    (r"REGEXP_MATCHES(s, '^\w+$')", {"s": "café"}, "false", 1),
    ("STRFTIME(t, '%c')", {"t": TIME}, "2026-03-01 05:00:00", "Sun Mar  1 05:00:00 2026"),
    ("STRFTIME(t, '%f')", {"t": TIME}, "000000", "000000000"),
    ("STRFTIME(t, '%g')", {"t": TIME}, "000", "26"),
    ("STRFTIME(t, '%n')", {"t": TIME}, "000000000", "\n"),
    ("STRFTIME(t, '%x')", {"t": TIME}, "2026-03-01", "03/01/26"),
]
UNCHECKED = [
    ("x / y > 1", {"x": 1, "y": 0}, "true", None),
    ("x % y > 1", {"x": 1, "y": 0}, "true", None),
    ("SQRT(x) > 1", {"x": -1}, "true", None),
    ("LN(x) < 0", {"x": -1}, "false", None),
    ("POW(x, 0.5) > 1", {"x": -1}, "true", None),
    ("COALESCE(x / y, 9)", {"x": 1, "y": 0}, None, 9),
    ("x BETWEEN y AND z", {"x": 10, "y": 9, "z": 11}, "false", 1),
    ("x = y", {"x": 2, "y": 2.0}, "false", 1),
    ("x IN (y, z)", {"x": 2, "y": 2.0, "z": 3}, "false", 1),
    ("COALESCE(s, 0)", {"s": "home"}, "0", "home"),
    ("CAST(x AS FLOAT)", {"x": 2.7}, "2.700000047683716", 2.7),
    ("0.1 + 0.2 = 0.3", {"x": 0}, "true", 0),
    ("CAST(t AS DATE) - DATE '2026-02-27'", {"t": TIME}, "2", timedelta(days=2)),
    ("EPOCH(TO_TIMESTAMP(x))", {"x": 1.005}, "1.0050", 1.004999),
    ("YEAR(t + TO_DAYS(x))", {"t": TIME, "x": 146_097}, "2426", None),
    ("CAST(x AS VARCHAR)", {"x": 1}, "1", "1.0"),
    ("CAST(t AS VARCHAR)", {"t": TIME}, "2026-03-01 05:00:00", "2026-03-01 05:00:00.000000"),
]
AWKWARD = pl.DataFrame({"x": [2.5, -2.5, 2.7, -2.7, 3.5, 0.0, 10.0, 1.234, None]}).join(
    pl.DataFrame({"y": [0, 2, -3, 9, None]}), how="cross"
)


def in_a_source(sql: str, row: dict) -> str | None:
    query = for_duckdb(sql, {name: name for name in row}, as_condition=False)
    cells = pl.DataFrame(
        {name: pl.Series([None if cell is None else str(cell)], dtype=pl.String) for name, cell in row.items()}
    )
    with connect() as connection:
        set_variables(connection, reading={"decimal": "", "writes_points": True})
        register(connection, cells=cells)
        computed = statement("cells/computed_cell", value=query.value, misfit=query.misfit)
        return connection.sql(f"SELECT {computed} FROM cells").pl().item()


def differing_rows(sql: str, rows: pl.DataFrame, as_condition: bool = False) -> int:
    return sum(result["count"] for result in compare_with_duckdb(sql, rows, "here", as_condition))


@pytest.mark.parametrize(("sql", "row", "in_source", "elsewhere"), CHECKED + UNCHECKED)
def test_both_values_are_kept_and_the_check_knows_which_to_report(sql, row, in_source, elsewhere):
    assert in_a_source(sql, row) == in_source
    assert evaluate(sql, pl.DataFrame([row]), "here").to_list() == [elsewhere]
    is_checked = (sql, row, in_source, elsewhere) in CHECKED
    assert differing_rows(sql, pl.DataFrame([row] * 3)) == (3 if is_checked else 0)


def test_every_difference_that_the_check_knows_is_pinned():
    assert {difference for sql, *_ in CHECKED for difference in possible_differences(sql)} == set(DIFFERENCES)


@pytest.mark.parametrize(
    "sql", ["TRUNC(x)", "FLOOR(x + 0.5)", "x <> 0", "x / NULLIF(y, 0) > 1", "x + 0 BETWEEN y AND y", "POW(2.0, 40)"]
)
def test_the_advised_forms_are_the_same_in_both(sql):
    for row, elsewhere in zip(AWKWARD.to_dicts(), evaluate(sql, AWKWARD, "here"), strict=True):
        text = in_a_source(sql, row)
        in_source = None if text is None else float({"true": 1, "false": 0}.get(text, text))
        assert in_source == elsewhere, row


@pytest.mark.parametrize(
    "sql",
    [
        "CAST(y AS INT)",
        "CAST(FLOOR(x) AS INT)",
        "CAST(x > 0 AS INT)",
        "CAST(x AS INT) > 5",
        "ROUND(x, 2)",
        "COALESCE(ROUND(x / y, 4), 0)",
        "ROUND(CAST(x AS FLOAT) / 7, 9)",
        "POW(x - 1, 2) + ROUND(LN(y), 3)",
        "'level ' || x",
        "CAST(y AS VARCHAR)",
    ],
)
def test_there_is_no_warning_where_the_data_hide_the_difference(sql):
    (result,) = compare_with_duckdb(sql, AWKWARD, "here")
    assert result["passed"]


def test_only_the_rows_that_differ_are_counted():
    rows = pl.DataFrame({"x": [2.7, 2.7, 2.2, 5.9, None]})
    assert differing_rows("CAST(x AS INT)", rows) == 3
    assert differing_rows("CAST(x AS INT) >= 3", rows, as_condition=True) == 2
    assert differing_rows("CAST(x AS INT)", rows.clear()) == 0
    assert differing_rows("TO_TIMESTAMP(CAST(x AS INT))", rows) == 3


def test_a_run_keeps_both_values_and_warns_of_each_place(trial):
    trial.write("decisions.csv", "id,at,sent,x,whole,y", "a,2026-10-01 09:00:00,0,2.7,4,0.5")
    trial.sources["decisions"]["columns"] = {"read": "CAST(x AS INT)"}
    tables = trial.tables(
        features={"derived": {"expr": "CAST(x AS INT) + 0 * read"}, "harmless": {"expr": "CAST(whole AS INT)"}},
        eligibility={"low": "CAST(x AS INT) < 3"},
        outcomes={
            "total": {"column": "y", "aggregate": "sum", "transform": "ROUND(value)"},
            "shifted": {"expr": "CAST(total + 0.9 AS INT)"},
        },
        proximal_outcomes={"rounded": {"column": "y", "transform": "ROUND(value)"}},
    )
    assert tables["decision_points"]["read", "derived", "eligible"].rows() == [(3, 2, 1)]
    results = tables["checks"].filter(check="expressions_one_meaning")
    assert dict(results["subject", "passed"].rows()) == {
        "features.derived": False,
        "features.harmless": True,
        "eligibility.low": False,
        "outcomes.total.transform": False,
        "outcomes.shifted": False,
        "proximal_outcomes.rounded.transform": False,
    }
    assert "CAST(2.7 AS INT) is 2 here and 3 there" in results.filter(subject="features.derived")["message"].item()


def test_an_analysis_is_warned_of_its_where_only_on_the_rows_of_its_range(trial):
    rows = ["a,2026-10-01 09:00:00,0,2.2,1", "a,2026-10-01 12:00:00,1,2.7,0"]
    trial.write("decisions.csv", "id,at,sent,x,y", *rows)
    analysis = {"kind": "proximal", "outcome": "y", "where": "CAST(x AS INT) = 2"}
    checks = trial.tables(
        proximal_outcomes={"y": {"column": "y"}},
        analyses={"both": analysis, "first": analysis | {"decisions": [1, 1]}},
    )["checks"]
    results = checks.filter(check="expressions_one_meaning")
    assert results["subject", "count"].rows() == [("analyses.both.where", 1), ("analyses.first.where", 0)]
