import duckdb
import polars as pl
import pytest

from dcee_pipeline import PlanError
from dcee_pipeline.features.row_expressions import evaluate
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.sql_syntax import FUNCTIONS
from tests.support import close_to

ROWS = pl.DataFrame(
    {
        "b": [1, 0, 1, None],
        "x": [2.5, -3.0, 0.3, 7.0],
        "n": [7, 2, None, 12],
        "s": [" home", "Work", None, "it's"],
        "a.b": [1, 2, 3, 4],
        "time": pl.Series(["2026-03-01 05:00:00", "2026-03-02 23:30:00"] * 2).str.to_datetime(),
    }
)
LIKE_DUCKDB = [
    *("b AND x > 0", "NOT b", "b OR x < 0", "NOT (b)", "b = TRUE", "b IS TRUE", "b IS NOT NULL", "x + 0 * b"),
    *("CASE WHEN b THEN x ELSE -x END", "CASE n WHEN 7 THEN 1 ELSE 0 END", "IF(b, 1, 2)", "CAST(x > 0 AS INT)"),
    *(
        "n / 2",
        "7 / 2",
        "n % 5",
        "x * 0.1",
        "x = 0.3",
        "x IN (0.3, 7)",
        "x IN (-3, 2.5)",
        "x BETWEEN 0 AND 2.5",
        "1e-3 * x",
    ),
    *("s IN ('Work', 'it''s')", "s NOT IN ('Work')", "s <> 'Work'", "s LIKE 'W%'", "s NOT LIKE 'W%'", "s ILIKE 'w%'"),
    *(
        "s || 'x'",
        "TRIM(s)",
        "n IS DISTINCT FROM 7",
        '"a.b" + 1',
        "EXTRACT(hour FROM time)",
        "1 + 1",
        "x NOT BETWEEN 0 AND 3",
    ),
    *(
        "ABS(x)",
        "CEIL(x)",
        "CEILING(x)",
        "FLOOR(x)",
        "ROUND(x * 1.1)",
        "ROUND(x / 7, 2)",
        "TRUNC(x)",
        "SIGN(x)",
        "MOD(n, 5)",
    ),
    *("EXP(x)", "LN(n)", "LOG2(n)", "LOG10(n)", "POW(x, 2)", "POWER(x, 2)", "SQRT(n)", "CBRT(n)", "PI()", "x % 2"),
    *("SIN(x)", "COS(x)", "TAN(x)", "ASIN(b)", "ACOS(b)", "ATAN(x)", "ATAN2(x, n)", "DEGREES(x)", "RADIANS(x)"),
    *("COALESCE(n, x, 0)", "COALESCE(n > 3, FALSE)", "IFNULL(n, 0)", "NULLIF(n, 7)", "GREATEST(x, 1)", "LEAST(x, n)"),
    *("LOWER(s)", "UPPER(s)", "LENGTH(s)", "LEFT(s, 2)", "RIGHT(s, 2)", "SUBSTR(s, 2, 2)", "LTRIM(s)", "RTRIM(s)"),
    *("REPLACE(s, 'o', '0')", "STRPOS(s, 'o')", "SPLIT_PART(s, 'o', 2)", "STARTS_WITH(s, 'W') AND x < 0"),
    *("ENDS_WITH(s, 'e')", "DATE_PART('dow', time)", "STRFTIME(time, '%Hh')", "CONCAT(s, 'x')"),
    *(f"{name}(time)" for name in ("YEAR", "QUARTER", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE", "SECOND", "ISODOW")),
    *(f"{name}(time)" for name in ("DAYOFWEEK", "WEEKDAY", "DAYOFMONTH", "DAYOFYEAR", "EPOCH", "DAYNAME", "MONTHNAME")),
    *("LPAD(s, 6, '0')", "RPAD(s, 2, '0')", "CONCAT_WS('-', s, 'x')", "REGEXP_REPLACE(s, '(o)', '\\1\\1')"),
    *("REGEXP_EXTRACT(s, 'o(.)')", "REGEXP_EXTRACT(s, 'o(.)', 1)", "REGEXP_MATCHES(s, '^W')", "NOT CONTAINS(s, 'o')"),
    *(
        "EPOCH(STRPTIME('2026-10-01 09:00 +0200', '%Y-%m-%d %H:%M %z'))",
        "EPOCH(TO_TIMESTAMP(n * 1000))",
        "EPOCH(time + TO_SECONDS(n))",
    ),
    *(f"EPOCH(time - TO_{unit}(n))" for unit in ("MINUTES", "HOURS", "DAYS")),
]
SPELLED_DIFFERENTLY = {
    "LOG1P(n)": "LN(1 + n)",
    "REGEXP_LIKE(s, 'o.k')": "regexp_matches(s, 'o.k')",
    "a.b": '"a.b"',
    "(x > 0) + b": "(x > 0)::INT + b",
}


@pytest.mark.parametrize(("sql", "twin"), [*zip(LIKE_DUCKDB, LIKE_DUCKDB, strict=True), *SPELLED_DIFFERENTLY.items()])
def test_an_expression_means_what_it_means_in_duckdb(sql, twin):
    expected = [value for (value,) in duckdb.from_arrow(ROWS.to_arrow()).select(twin).fetchall()]
    expected = [value if value is None or isinstance(value, str) else float(value) for value in expected]
    assert evaluate(sql, ROWS, "here").to_list() == [close_to(value) for value in expected]


@pytest.mark.system
def test_a_source_computes_the_same_from_its_cells(trial):
    rows = ROWS.with_columns(pl.col("s").str.strip_chars())
    rows.with_columns(id=pl.int_range(4), at=pl.lit("2026-10-01 09:00:00"), sent=1).rename(
        {"time": "moment"}
    ).write_csv(trial.folder / "decisions.csv")
    calls = [sql for sql in (*LIKE_DUCKDB, *SPELLED_DIFFERENTLY) if any(f"{name}(" in sql for name in FUNCTIONS)]
    columns = {f"c{place}": sql.replace("time", "moment") for place, sql in enumerate(calls)}
    trial.sources["decisions"]["columns"] = columns
    points = trial.tables(features={f"lag_{name}": {"lag": name} for name in columns})["decision_points"]
    for name, sql in zip(columns, calls, strict=True):
        expected = [close_to(value) if value != "" else None for value in evaluate(sql, rows, "here")]
        assert points[name].to_list() == expected, sql


def test_every_allowed_function_is_compared():
    compared = " ".join([*LIKE_DUCKDB, *SPELLED_DIFFERENTLY])
    assert {name for name in FUNCTIONS if f"{name}(" not in compared} == set()


@pytest.mark.parametrize(
    "sql",
    [
        *("LEAD(x)", "lag(x, 1)", "AVG(x)", "x - max(x)", "SUM(x) OVER ()", "ABS(x) OVER ()", "COUNT(*)", "LAST(x)"),
        *("x IN (SELECT x FROM t)", "(SELECT 1)", "*", "COLUMNS('x')", "x IN n", "ROW_NUMBER()", "x; DROP TABLE t"),
        *("CURRENT_DATE", "x >", "", "(" * 500 + "x" + ")" * 500),
    ],
)
def test_anything_that_could_see_another_row_is_refused(sql):
    with pytest.raises(PlanError):
        columns_in(sql)


def test_an_accent_matches_however_the_study_file_stores_it():
    assert evaluate("s = 'cafe\u0301'", pl.DataFrame({"s": ["caf\xe9"]}), "here").to_list() == [1]


def test_a_truth_value_is_a_whole_number():
    assert evaluate("(x > 0)", ROWS, "here").dtype == pl.Int64


def test_a_condition_is_false_where_null():
    assert evaluate("b", ROWS, "here", as_condition=True).to_list() == [True, False, True, False]


def test_division_by_zero_is_missing_also_inside_a_condition():
    assert evaluate("x / b", ROWS, "here").to_list() == [2.5, None, 0.3, None]
    assert evaluate("b / b > 0.5", ROWS, "here", as_condition=True).to_list() == [True, False, True, False]
    assert evaluate("SQRT(x) > 1", ROWS, "here", as_condition=True).to_list() == [True, False, False, True]


def test_a_column_with_no_values_yet_may_be_text():
    rows = ROWS.with_columns(s=pl.lit(None, pl.Int64))
    assert evaluate("LOWER(s) = 'home'", rows, "here").to_list() == [None] * 4


def test_a_clash_of_types_names_the_columns():
    with pytest.raises(PlanError, match=r"eligibility\.rule.*'s' is text"):
        evaluate("s > 1", ROWS, "eligibility.rule")
