"""A database's values give what the same values give from a file."""

import json
import os
import socket
import sqlite3

import duckdb
import polars as pl
import psycopg
import pytest

from dcee_pipeline import DataError
from dcee_pipeline.ingest import database_snapshot
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.study.source_keys import Database
from tests.support import assert_same_tables

LOST = r"TRIAL_DB was lost before its last row\. Run again\."


@pytest.fixture
def read(request, tmp_path, monkeypatch):
    """Returns the snapshot of a query on one kind of database."""
    duckdb.connect(tmp_path / "duckdb.db").close()
    sqlite3.connect(tmp_path / "sqlite.db").close()

    def snapshot(kind, query):
        url = request.getfixturevalue("postgres") if kind == "postgres" else f"{kind}:///{tmp_path}/{kind}.db"
        monkeypatch.setenv("TRIAL_DB", url)
        database = Database(url_env="TRIAL_DB", query=query)
        return pl.read_parquet(database_snapshot.snapshot(database, "log", tmp_path, Cache(tmp_path / "cache")).path)

    return snapshot


@pytest.mark.parametrize(
    ("kind", "value", "text"),
    [
        ("postgres", "ARRAY[1.50, NULL, 'NaN']::numeric[]", "[1.50,null,NaN]"),
        ("postgres", "ARRAY[[1, 2], [3, 4]]", "[[1,2],[3,4]]"),
        ("postgres", "'{}'::int[]", "[]"),
        ("postgres", "ARRAY[true, false]", "[true,false]"),
        ("postgres", "ARRAY['é \"x\"']", r'["é \"x\""]'),
        ("postgres", "ARRAY[date '2026-01-02', 'infinity']", '["2026-01-02","infinity"]'),
        ("postgres", "ARRAY[interval '25 hours', '1 month']", '["25:00:00","1 mon"]'),
        ("postgres", "ARRAY[7]::information_schema.cardinal_number[]", '["7"]'),
        ("postgres", """'{"a": 0.12345678901234567890, "b": null}'::jsonb""", '{"a":0.12345678901234567890,"b":null}'),
        ("postgres", """ARRAY['{"a": true}'::json]""", '[{"a":true}]'),
        ("postgres", """'"home"'::jsonb""", "home"),
        ("postgres", "'null'::jsonb", None),
        ("postgres", "interval '1 day 1 second'", "1 day 00:00:01"),
        ("postgres", "interval '-15 minutes'", "-00:15:00"),
        ("postgres", "int4range(1, 5)", "[1,5)"),
        ("postgres", "int4multirange(int4range(1, 5))", "{[1,5)}"),
        ("postgres", "ROW(1, 'a')", "(1,a)"),
        ("postgres", f"ARRAY['{'a' * 32}'::uuid]", '["aaaaaaaa-aaaa-aaaa-aaaa-aaaaaaaaaaaa"]'),
        ("postgres", "'P1'::bytea", "P1"),
        ("postgres", r"'\xff00'::bytea", r"\xff00"),
        ("duckdb", "[1.50, NULL]", "[1.50,null]"),
        ("duckdb", "[1, 2]::INT[2]", "[1,2]"),
        ("duckdb", "0.1::FLOAT", "0.1"),
        ("duckdb", "INTERVAL 1 MONTH", "1 month"),
        (
            "duckdb",
            "{'a': [INTERVAL 25 HOURS], 'b': MAP {1: DATE '2026-01-02'}}",
            '{"a":["25:00:00"],"b":{"1":"2026-01-02"}}',
        ),
        ("duckdb", "(1, 'a')", '[1,"a"]'),
        ("duckdb", "'a'::ENUM('a', 'b')", "a"),
        ("duckdb", "NULL", None),
        ("duckdb", "'P1'::BLOB", "P1"),
        ("sqlite", "CAST('P1' AS BLOB)", "P1"),
    ],
)
def test_no_value_has_pythons_spelling(read, kind, value, text):
    assert read(kind, f"SELECT {value} AS cell")["cell"].to_list() == [text]


def test_a_duckdb_query_keeps_its_order_and_may_end_in_a_comment(read):
    rows = read("duckdb", "WITH t AS (FROM range(3)) SELECT range AS n, [range] AS cell FROM t ORDER BY n DESC; -- end")
    assert rows.rows() == [("2", "[2]", "2"), ("1", "[1]", "1"), ("0", "[0]", "0")]


def test_inner_columns_hide_no_others_and_have_a_limit(read):
    query = """
        SELECT n, cell::jsonb, 'own' AS "cell.own",
            (SELECT jsonb_object_agg(k, k) FROM generate_series(1, 600) k) AS wide
        FROM (VALUES (1, '{"bpm": 60, "own": 1}'), (2, NULL), (3, '{"BPM": 70, "x": 1, "X": 2}')) AS rows (n, cell)
    """
    rows = read("postgres", query)
    assert rows.columns == ["n", "cell", "cell.own", "wide", "cell.BPM"]
    assert rows["cell.BPM"].to_list() == ["60", None, "70"]
    assert rows["cell.own"].to_list() == ["own"] * 3


SAMPLE = {
    "id": "P1",
    "t": "2026-01-01 12:05:00Z",
    "exact": [1.5, 2.5],
    "gappy": [1, None, 3],
    "starts": ["2026-01-01 12:05:00Z", "2026-01-01 12:45:00Z"],
    "length": "25:00:00",
    "payload": {"heart": {"bpm": 3000}, "steps": [4, None, 6]},
}
QUERY = f"""
    SELECT 'P1' AS id, timestamptz '{SAMPLE["t"]}' AS t,
        ARRAY[1.5, 2.5]::numeric[] AS exact, ARRAY[1, NULL, 3] AS gappy,
        ARRAY{SAMPLE["starts"]}::timestamptz[] AS starts, interval '25 hours' AS length,
        '{json.dumps(SAMPLE["payload"])}'::json AS payload
"""


@pytest.mark.system
def test_a_trial_has_the_same_tables_from_a_database_as_from_a_file(trial, postgres, monkeypatch):
    trial.people("P1,UTC,2026-01-01")
    trial.write(
        "decisions.csv", "id,at,sent", *(f"P1,2026-01-{at}:00Z,1" for at in ("01 13:00", "02 13:04", "02 13:06"))
    )
    trial.write("samples.jsonl", json.dumps(SAMPLE))
    # Each sensor's keys, and its sum in the half hour before 13:00.
    sensors = {
        "exact": ({"value": "exact", "span": "25m"}, 2.5),
        "gappy": ({"value": "gappy", "column_step": "15m"}, 3),
        "timed": ({"value": "exact", "time": "starts"}, 2.5),
        "long": ({"value": "payload.heart.bpm", "duration": "length"}, None),
        "inner": ({"value": "payload.steps", "span": "15m"}, 6),
    }
    features = {f"{name}_sum": {"sensor": name, "window": "30m", "aggregate": "sum"} for name in sensors}
    features["long_sum"]["window"] = "48h"

    def tables(**origin):
        common = origin | {"participant": "id", "time": "t"}
        trial.sources["sensors"] = {name: common | keys for name, (keys, _) in sensors.items()}
        return trial.tables(features=features)

    from_file = tables(path="samples.jsonl")
    assert from_file["decision_points"].select(*features).row(0) == tuple(total for _, total in sensors.values())
    assert from_file["decision_points"]["long_sum"].to_list() == [None, None, 3000]  # it ends at 13:05 on day 2
    duckdb.connect(trial.folder / "trial.db").close()
    for url in (postgres, "duckdb:///trial.db"):
        monkeypatch.setenv("TRIAL_DB", url)
        from_database = tables(database={"url_env": "TRIAL_DB", "query": QUERY})
        assert_same_tables(from_file, from_database, ["decision_points", "sensor_days"])


def test_a_server_that_ends_the_connection_says_to_run_again(read, monkeypatch):
    monkeypatch.setattr(database_snapshot, "BATCH_ROWS", 2)
    ending = "pg_terminate_backend(pg_backend_pid())::int"
    with pytest.raises(DataError, match=LOST):
        read("postgres", f"SELECT CASE WHEN n < 5 THEN n ELSE {ending} END FROM generate_series(1, 9) AS n")


def test_a_network_that_drops_the_connection_says_to_run_again(read, monkeypatch):
    fetch = psycopg.ServerCursor.fetchmany

    def cut_off(cursor, size):
        rows = fetch(cursor, size)
        with socket.socket(fileno=os.dup(cursor.connection.fileno())) as line:
            line.shutdown(socket.SHUT_RDWR)
        return rows

    monkeypatch.setattr(psycopg.ServerCursor, "fetchmany", cut_off)
    with pytest.raises(DataError, match=LOST):
        read("postgres", "SELECT 1 AS n")
