"""A small simulated trial, and a change of each study-file key that alters one of its tables."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np
import polars as pl
from xlsxwriter import Workbook

IDS = "abcdefghijklmnopqrstuvw"
PLAN = {
    "sources": {
        "participants": {"path": "people.csv", "participant": "id", "timezone": "tz", "enrolled": "start"},
        "time_zones": {"path": "zones.csv", "participant": "id", "time": "at", "zone": "tz"},
        "surveys": {"exit": {"path": "people.csv", "participant": "id", "measured": "after"}},
        "decisions": {"path": "decisions.csv", "participant": "id", "time": "at", "treatment": "sent"}
        | {"probability": 0.5, "per_day": 3, "known_after": {"mood": "1h"}},
        "sensors": {"steps": {"path": "steps.csv", "participant": "id", "time": "at", "value": "steps"}},
    },
    "follow_up": {"days": 4},
    "features": {
        "before": {"sensor": "steps", "window": "2h", "aggregate": "sum"},
        "recent": {"column": "mood", "window": "24h", "aggregate": "mean"},
        "last": {"lag": "treatment"},
        "rested": {"since": "treatment"},
        "twice": {"expr": "2 * before"},
    },
    "eligibility": {"free": "x > -1"},
    "outcomes": {
        "y": {"sensor": "steps", "daily": "sum", "aggregate": "mean", "days": [3, 4]},
        "felt": {"column": "mood", "aggregate": "mean"},
        "exit": {"participant_column": "score"},
        "gain": {"expr": "exit.score + 1"},
    },
    "proximal_outcomes": {
        "next": {"sensor": "steps", "window": "1h", "aggregate": "sum"},
        "then": {"column": "mood"},
        "today": {"sensor": "steps", "day": 0, "aggregate": "sum"},
    },
    "analyses": {
        "far": {"outcome": "y", "moderators": "x + n", "folds": 2},
        "near": {"kind": "proximal", "outcome": "next"},
    },
}


def write_logs(trial):
    """Uneven, and with a second choice for each column, file and sheet."""
    random = np.random.default_rng(0)
    people = pl.DataFrame({"id": list(IDS), "score": random.integers(20, size=len(IDS))}).with_columns(
        next_id=pl.Series(list(IDS[1:] + IDS[0])),
        tz=pl.when(pl.col("id") < "d").then(pl.lit("Asia/Tokyo")).otherwise(pl.lit("UTC")),
        start=pl.lit("2026-10-01"),
        early=pl.lit("2026-09-30"),
        site=pl.lit("Malmö"),
        team=pl.int_range(pl.len()) // 2,
        device="watch-" + pl.col("id"),
        cash=pl.int_range(pl.len()) % 2,
        coach=pl.int_range(pl.len()) // 2 % 2,
        left=pl.when(id="e").then(pl.lit("2026-10-02")),
        why=pl.when(id="e").then(pl.lit("moved")),
    )
    people.write_csv(trial.folder / "people.csv")
    trial.write("zones.csv", "id,at,tz,other", "d,2026-10-03 00:00:00,America/Lima,Asia/Tokyo")
    trial.write("gone.csv", "x,steps", "3,4")
    trial.write("delimiters.csv", "id;score;x,id,score", "a;1;x,a,2")
    trial.write("headers.csv", "id,score,x", "id,x,score", ",,", "a,1,2")
    trial.write("decimals.csv", "id;score", "a;1,234")
    trial.write("a-b.csv", "score", "1")
    trial.write("lists.json", json.dumps({"one": [{"id": "a", "score": 1}], "two": [{"id": "a", "score": 2}]}))
    with Workbook(trial.folder / "sheets.xlsx") as book:
        for score, name in enumerate(("one", "two")):
            pl.DataFrame({"id": "a", "score": score}).write_excel(book, name)
    trial.write("dates.csv", "id,at,steps", "f,03/10/2026 09:10,5")
    trial.write("marked.csv", "id,at,steps", "a,2026-10-03T03:10:00Z,5")
    trial.write("wide.csv", "id,at,steps0,steps1", "f,2026-10-03 09:10:00,5,6")
    trial.write("twice.csv", "id,at,steps,from", *(f"f,2026-10-03 09:10:00,{n},{n}" for n in (5, 6)))
    unreadable = "f,2026-10-03 09:11:00,five", "f,2026-10-03 09:12:00,six"
    trial.write("spoilt.csv", "id,at,steps", "f,2026-10-03 09:10:00,5", *unreadable)
    trial.write("again.csv", "id,at,sent,x,n,mood", *(f"q,2026-10-04 20:00:00,{sent},1,116,1" for sent in (0, 1)))

    slots = [(one, day, hour) for one in IDS for day in range(1, 5) for hour in (3, 9, 14) if random.random() < 0.9]
    points = [
        (one, f"2026-10-0{day} {hour:02}:00:00", *random.integers([2, 2, 9, 3]), day * 24 + hour)
        for one, day, hour in slots
    ]
    log = pl.DataFrame(points, ["id", "at", "sent", "x", "mood", "arm3", "n"], orient="row")
    log.with_columns(ok=pl.max_horizontal("sent", "x"), back=-pl.col("n")).write_csv(trial.folder / "decisions.csv")
    samples = [
        (one, f"2026-10-0{day} {hour + shift:02}:{random.integers(60):02}:00", *random.integers(9, size=2).tolist())
        for one, day, hour in slots
        for shift in (-1, 0)
        if random.random() < 0.8 and (one not in "jk" or day < 3)
    ]
    steps = pl.DataFrame(samples, ["id", "at", "steps", "x"], orient="row")
    steps.with_columns(
        until=pl.col("at").str.to_datetime() + pl.duration(minutes=20), seconds=1_200, device="watch-" + pl.col("id")
    ).write_csv(trial.folder / "steps.csv")
    for name, kept in (("first", samples), ("second", samples[::2])):
        with closing(sqlite3.connect(trial.folder / f"{name}.db")) as database, database:
            for table, rows in (("one", kept), ("two", kept[9:])):
                database.execute(f"CREATE TABLE {table} (id, at, steps, x)")
                database.executemany(f"INSERT INTO {table} VALUES (?, ?, ?, ?)", rows)


DATABASES = {"FIRST_DATABASE": "sqlite:///first.db", "SECOND_DATABASE": "sqlite:///second.db"}


@dataclass
class Change:
    """After a run of PLAN with the edits `given`, the key at `place` takes `value`, and the edits `also` are made."""

    place: str
    value: object
    given: dict = field(default_factory=dict)
    also: dict = field(default_factory=dict)
    mends_a_fault: bool = False  # the run before the change stops with an error


PEOPLE, EXIT, LOG, STEPS = "sources.participants", "sources.surveys.exit", "sources.decisions", "sources.sensors.steps"
FAR, NEAR = "analyses.far", "analyses.near"
IN_DATABASE = {f"{STEPS}.path": None, f"{STEPS}.database": {"url_env": "FIRST_DATABASE", "table": "one"}}
THREE_ARMS = {f"{LOG}.probability": None, f"{LOG}.treatment": "arm3", f"{LOG}.arms": {"0": 0.3, "1": 0.3, "2": 0.4}}
SECOND_SENSOR = {"sources.sensors.other": {"path": "steps.csv", "participant": "id", "time": "at", "value": "x"}}
MEDIATION = {FAR: {"kind": "mediation", "outcome": "y", "mediator": "today", "controls": "n", "learner": "lm"}}
OWN_PREDICTIONS = {f"{FAR}.mu0": "x", f"{FAR}.mu1": "x"}
OTHER = "sources.components.other"
IN_COLUMNS = {OTHER: {"treatment": "x", "probability": 0.5}, f"{FAR}.moderators": "n"}
IN_OWN_LOG = IN_COLUMNS | {OTHER: {"path": "decisions.csv", "participant": "id", "time": "at"} | IN_COLUMNS[OTHER]}
DRAWN_ONCE = {OTHER: {"participant_column": "cash", "probability": 0.5}, f"{FAR}.moderators": "1"}
OF_OTHER = {f"{FAR}.component": "other"}
ACROSS_OTHER = {f"{FAR}.across": "other"}

CHANGES = [
    Change("exclude", {"b": "moved"}),
    Change("blinded", True),
    Change("planned_participants", 30),
    Change("closed", "2026-10-04"),
    Change("not_enrolled", {"declined": 3}),
    Change("eligibility", {"late": "n > 30"}),
    Change("follow_up.days", 5),
    Change("follow_up.grace", "1d"),
    # Reading any source
    Change(f"{PEOPLE}.encoding", "cp1251", {f"{PEOPLE}.baseline": ["site"]}),
    Change(f"{EXIT}.delimiter", ",", {f"{EXIT}.path": "delimiters.csv", f"{EXIT}.delimiter": ";"}),
    Change(f"{EXIT}.decimal", ",", {f"{EXIT}.path": "decimals.csv", f"{EXIT}.decimal": "."}),
    Change(f"{EXIT}.sheet", "two", {f"{EXIT}.path": "sheets.xlsx", f"{EXIT}.sheet": "one"}),
    Change(f"{EXIT}.header", [2, 3], {f"{EXIT}.path": "headers.csv", f"{EXIT}.header": [1, 3]}),
    Change(f"{EXIT}.records", "two", {f"{EXIT}.path": "lists.json", f"{EXIT}.records": "one"}),
    Change(
        f"{EXIT}.participant_from_name",
        r"-(\w)\.",
        {f"{EXIT}.path": "a-b.csv", f"{EXIT}.participant": None, f"{EXIT}.participant_from_name": r"(\w)-\w\."},
    ),
    Change(f"{EXIT}.participant", "next_id"),
    Change(f"{EXIT}.measured", "before"),
    Change(f"{STEPS}.columns", {"steps": "steps + 1"}),
    Change(f"{LOG}.columns", {"mood": "mood + 1"}),
    Change(f"{STEPS}.where", "x > 0"),
    Change(f"{LOG}.where", "mood > 0"),
    Change(f"{STEPS}.missing_values", ["7"]),
    Change(f"{LOG}.missing_values", ["7"]),
    Change(f"{STEPS}.path", ["steps.csv", "marked.csv"]),
    Change(f"{STEPS}.clock", "local"),
    Change(f"{LOG}.clock", "local"),
    Change(f"{STEPS}.ignore_offset", True, {f"{STEPS}.path": ["steps.csv", "marked.csv"], f"{STEPS}.clock": "local"}),
    Change(f"{STEPS}.time_format", "day_first", {f"{STEPS}.path": "dates.csv", f"{STEPS}.time_format": "month_first"}),
    Change(f"{STEPS}.database.url_env", "SECOND_DATABASE", IN_DATABASE),
    Change(f"{STEPS}.database.table", "two", IN_DATABASE),
    Change(f"{STEPS}.database.query", "SELECT * FROM two", IN_DATABASE, {f"{STEPS}.database.table": None}),
    # Participants and their zones
    Change(f"{PEOPLE}.timezone", "Europe/Oslo"),
    Change(f"{PEOPLE}.enrolled", "early"),
    Change(f"{PEOPLE}.devices", "device", {f"{STEPS}.participant": "device"}, mends_a_fault=True),
    Change(f"{PEOPLE}.baseline", ["team"]),
    Change(f"{PEOPLE}.withdrew", "left"),
    Change(f"{PEOPLE}.withdrawal_reason", "why", {f"{PEOPLE}.withdrew": "left"}),
    Change("sources.time_zones.zone", "other"),
    # The decision log
    Change(f"{LOG}.treatment", "ok"),
    Change(f"{LOG}.probability", 0.4),
    Change(f"{LOG}.arms", {"0": 0.4, "1": 0.3, "2": 0.3}, THREE_ARMS),
    Change(f"{LOG}.order", "back"),
    Change(f"{LOG}.eligible", "ok"),
    Change(f"{LOG}.known_after", {"mood": "7h"}),
    Change(
        f"{LOG}.on_conflict", "last", {f"{LOG}.path": ["decisions.csv", "again.csv"], f"{LOG}.on_conflict": "first"}
    ),
    Change(f"{LOG}.per_day", 4),
    Change(f"{LOG}.gaps", "ineligible", {f"{FAR}.moderators": "1"}),
    # Further components
    Change(f"{OTHER}.treatment", "ok", IN_COLUMNS | OF_OTHER),
    Change(f"{OTHER}.eligible", "ok", IN_COLUMNS | ACROSS_OTHER),
    Change(f"{OTHER}.probability", 0.4, IN_OWN_LOG | ACROSS_OTHER),
    Change(f"{OTHER}.where", "mood > 0", IN_OWN_LOG | OF_OTHER),
    Change(f"{OTHER}.participant_column", "coach", DRAWN_ONCE | OF_OTHER),
    # Sensors
    Change(f"{STEPS}.time", "until"),
    Change(f"{STEPS}.value", "x"),
    Change(f"{STEPS}.span", "20m"),
    Change(f"{STEPS}.end", "until"),
    Change(f"{STEPS}.duration", "seconds"),
    Change(f"{STEPS}.key", "from", {f"{STEPS}.path": "twice.csv"}),
    Change(
        f"{STEPS}.prefer", {"from": ["6", "5"]}, {f"{STEPS}.path": "twice.csv", f"{STEPS}.prefer": {"from": ["5", "6"]}}
    ),
    Change(f"{STEPS}.cumulative", True),
    Change(f"{STEPS}.deleted.id", "steps", {f"{STEPS}.deleted": {"path": "gone.csv", "id": "x"}}),
    Change(f"{STEPS}.column_step", "2h", {f"{STEPS}.path": "wide.csv", f"{STEPS}.column_step": "1m"}),
    Change(f"{STEPS}.max_unreadable", 0.7, {f"{STEPS}.path": "spoilt.csv"}, mends_a_fault=True),
    Change(f"{STEPS}.quiet_after", "90d", {"follow_up.days": 80}),
    # Features
    Change("features.before.fill", 99),
    Change(
        "features.before.fill_empty_days",
        False,
        {"features.before.fill": 99, f"{STEPS}.columns": {"steps": "CASE WHEN steps % 2 = 0 THEN steps END"}},
    ),
    Change("features.before.sensor", "other", SECOND_SENSOR),
    Change("features.before.window", "9h"),
    Change("features.recent.window", "9h"),
    Change("features.before.aggregate", "count"),
    Change("features.recent.column", "x"),
    Change("features.last.lag", "x"),
    Change("features.last.by", 2),
    Change("features.rested.since", "x"),
    Change("features.twice.expr", "3 * before"),
    # Outcomes
    Change("outcomes.y.transform", "value + 1"),
    Change("outcomes.y.days", [2, 4]),
    Change("outcomes.y.aggregate", "max"),
    Change("outcomes.y.min_count", 2, {"outcomes.y.days": [2, 4]}),
    Change("outcomes.y.worn_at_least", 15),
    Change("outcomes.y.sensor", "other", SECOND_SENSOR),
    Change("outcomes.y.daily", "max"),
    Change("outcomes.felt.column", "arm3"),
    Change("outcomes.felt.decisions", [1, 3]),
    Change("outcomes.exit.participant_column", "team"),
    Change("outcomes.gain.expr", "exit.score - y"),
    Change("proximal_outcomes.next.transform", "value + 1"),
    Change("proximal_outcomes.next.sensor", "other", SECOND_SENSOR),
    Change("proximal_outcomes.next.aggregate", "count"),
    Change("proximal_outcomes.next.fill", 0),
    Change("proximal_outcomes.next.fill_empty_days", False, {"proximal_outcomes.next.fill": 0}),
    Change("proximal_outcomes.next.window", "7h"),
    Change("proximal_outcomes.today.day", 1),
    Change("proximal_outcomes.then.column", "arm3"),
    Change("proximal_outcomes.then.lead", 1),
    # Analyses
    Change(f"{FAR}.kind", "discovery", {FAR: {"outcome": "y", "folds": 2}}, {f"{FAR}.candidates": "x + n"}),
    Change(f"{FAR}.candidates", "x + n", {FAR: {"kind": "discovery", "outcome": "y", "folds": 2, "candidates": "n"}}),
    Change(f"{FAR}.outcome", "exit"),
    Change(f"{FAR}.component", "other", IN_COLUMNS),
    Change(f"{FAR}.across", "other", IN_COLUMNS),
    Change(f"{FAR}.moderators", "x"),
    Change(f"{FAR}.controls", "x"),
    Change(f"{FAR}.level", 0.8),
    Change(f"{FAR}.cluster", "team"),
    Change(f"{FAR}.days", [1, 2]),
    Change(f"{FAR}.decisions", [1, 5]),
    Change(f"{FAR}.where", "n < 90"),
    Change(f"{FAR}.primary", True),
    Change(f"{FAR}.family", "secondary"),
    Change(f"{FAR}.pool_arms", True, THREE_ARMS),
    Change(f"{FAR}.curve", "n"),
    Change(f"{FAR}.curve_by", "x", {f"{FAR}.curve": "n"}),
    Change(f"{FAR}.subgroups", ["team"]),
    Change(f"{FAR}.contrasts", {"double": {"x": 2}}),
    Change(f"{FAR}.tests", {"slope": ["x"]}),
    Change(f"{FAR}.sensitivity", True),
    Change(f"{FAR}.policies", {"more": 0.1}),
    Change(f"{FAR}.learner", "zero"),
    Change(f"{FAR}.learner_options", {"gamma": 20}, {f"{FAR}.controls": "s(n, k=5)"}),
    Change(f"{FAR}.cross_fit", False, {f"{FAR}.folds": None}),
    Change(f"{FAR}.folds", 3),
    Change(f"{FAR}.repeats", 2),
    Change(f"{FAR}.seed", 1),
    Change(f"{FAR}.time_weights", "n"),
    Change(f"{FAR}.variance", "jackknife"),
    Change(f"{FAR}.missing_outcome", "weight"),
    Change(f"{FAR}.dropout_controls", "x", {f"{FAR}.missing_outcome": "weight"}),
    Change(f"{FAR}.imputations", 5, {f"{FAR}.missing_outcome": "impute"}),
    Change(f"{FAR}.mu0", "n", OWN_PREDICTIONS),
    Change(f"{FAR}.mu1", "n", OWN_PREDICTIONS),
    Change(f"{FAR}.scale", "ratio"),
    Change(f"{FAR}.steps", 2),
    Change(f"{FAR}.probability_controls", "x"),
    Change(f"{FAR}.received", "opened", {f"{LOG}.columns": {"opened": "CAST(sent = 1 AND mood > 2 AS INTEGER)"}}),
    Change(f"{FAR}.mediator", "then", MEDIATION),
    Change(f"{FAR}.nuisance", "pooled", MEDIATION | {f"{LOG}.eligible": "ok"}),
    Change(f"{FAR}.clipping", 0.49, MEDIATION),
    Change(f"{NEAR}.centred", True, {f"{NEAR}.scale": "ratio", f"{NEAR}.controls": "n"}),
    Change(f"{NEAR}.numerator_probability", 0.3, {f"{NEAR}.controls": "n"}),
    Change(f"{NEAR}.lag", 1),
    Change(f"{NEAR}.between", "untreated", {f"{NEAR}.lag": 1}),
    Change(f"{NEAR}.span", 1, {NEAR: {"kind": "effect_size", "outcome": "then", "decisions": [1, 6], "span": 0}}),
]
