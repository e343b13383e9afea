"""`received` in a study: its tables, its words, its column's other uses, and blinding."""

import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import dcee_pipeline as dp
from assets_defs import build_definitions
from dcee_pipeline.errors import PlanError
from dcee_pipeline.study.study_file import load_study
from tests.support import FINAL, dcee, failed, warnings_in

PEOPLE = 24
POINTS = 24
COLUMNS = {"participant": "id", "decision": "t", "treatment": "sent", "probability": 0.5, "received": "opened"}
NEAR = {"kind": "proximal", "outcome": "y", "controls": "x"}


@pytest.fixture
def log(trial):
    """Write the study, and return its log."""
    random = np.random.default_rng(0)
    person, t = np.indices((PEOPLE, POINTS)).reshape(2, -1)
    sent, z, second = random.integers(2, size=(3, len(t)))
    x = random.normal(size=len(t)).round(3)
    opened = sent * (random.random(len(t)) < 0.6)
    log = pl.DataFrame({"id": person, "t": t + 1, "sent": sent, "second": second, "x": x, "z": z, "opened": opened})
    log = log.with_columns(
        y=(x + opened + random.normal(size=len(t))).round(3),
        clicked=pl.col("opened") * (pl.col("id") == 0),
        opened=pl.when(sent=1).then("opened"),
    )
    log.write_csv(trial.folder / "decisions.csv")
    decisions = {"path": "decisions.csv", "participant": "id", "order": "t", "treatment": "sent", "probability": 0.5}
    trial.plan = {
        "sources": {"decisions": decisions},
        "labels": {"treatment": "prompt"},
        "features": {"opened_last": {"lag": "opened"}},
        "proximal_outcomes": {"y": {"column": "y"}},
        "analyses": {"near": NEAR | {"received": "opened"}},
    }
    return log


def test_a_study_gives_the_functions_numbers(trial, log):
    trial.edit({"planned_participants": PEOPLE, "analyses.near.controls": "x + opened_last"})
    tables = trial.tables()
    assert "controls_precede_treatment" not in warnings_in(tables)
    data = log.with_columns(opened_last=pl.col("opened").shift().over("id"))
    with pytest.warns(dp.DceeWarning, match="opened_last"):
        fit = dp.wcls(data, **COLUMNS, outcome="y", controls="x + opened_last")
    numbers = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    assert_allclose(tables["averages"].select(numbers), fit.estimates.select(numbers))


@pytest.mark.system
def test_a_looks_interval_is_fiellers_at_the_boundarys_level(trial, log):
    trial.edit({"planned_participants": 2 * PEOPLE, "monitoring": "pocock", "analyses.near.primary": True})
    dcee("lock", trial.saved(), "half", "--as-of", FINAL)
    look = trial.store.version().table("looks").row(0, named=True)
    fit = dp.wcls(log, **COLUMNS, outcome="y", controls="x", level=math.erf(look["boundary"] / math.sqrt(2)))
    assert_allclose((look["conf_low"], look["conf_high"]), fit.estimates.select("conf_low", "conf_high").row(0))


@pytest.mark.system
def test_every_output_says_received_and_shows_an_unbounded_interval(trial, log):
    rare = NEAR | {"received": "clicked", "moderators": "z", "curve": "z", "primary": True}
    trial.edit({"analyses.rare": rare, "planned_participants": 2 * PEOPLE, "monitoring": "pocock"})
    dcee("run", trial.saved(), "--as-of", "2026-11-01")
    terminal = " ".join(dcee("lock", trial.study, "half", "--as-of", FINAL).output.split())
    dcee("manuscript", trial.study, "--output", trial.folder / "paper")
    version = trial.store.version()
    ends = (
        version.table("averages").filter(analysis="rare").select(pl.selectors.matches("^(conf|anytime|repeated)_low"))
    )
    assert ends.row(0) == (-math.inf,) * 3
    report = version.report.read_text()
    paper = {name: (trial.folder / "paper" / name).read_text() for name in ("tables.tex", "methods.md")}
    for text in (terminal, report, paper["tables.tex"]):
        assert "unbounded" in text and "too few prompts were opened" in text
    share = f"{log['opened'].sum()} ({log['opened'].mean():.1%}) were received"
    for text in (terminal, report, paper["methods.md"]):
        assert "a received prompt" in text and share in text
    assert "On average, a received prompt raised" in report and "one prompt" not in report
    for text in (report, paper["methods.md"]):
        assert "sent but not received has no effect" in text


@pytest.mark.system
def test_dagster_says_that_an_interval_is_unbounded(trial, log):
    study = trial.edit({"analyses.near.received": "clicked"}).saved()
    job = build_definitions(study, as_of=FINAL).resolve_implicit_global_asset_job_def()
    events = job.execute_in_process().get_asset_materialization_events()
    (metadata,) = [event.materialization.metadata for event in events if "result" in event.materialization.metadata]
    assert "the interval is unbounded" in metadata["result"].value
    assert "too few prompts were opened" in metadata["deciding result: caution"].value
    assert "deciding result: low" not in metadata


@pytest.mark.parametrize(
    "changes",
    [
        {"analyses.other": NEAR | {"controls": "opened"}},
        {"analyses.other": NEAR | {"controls": "seen"}, "sources.decisions.columns": {"seen": "coalesce(opened, 0)"}},
        {"analyses.other": NEAR | {"moderators": "seen"}, "features.seen": {"expr": "coalesce(opened, 0)"}},
        {"analyses.other": NEAR | {"controls": "opened"}, "analyses.near.received": "seen"}
        | {"sources.decisions.columns": {"seen": "coalesce(opened, 0)"}},
        {"analyses.other": NEAR | {"controls": "opened", "component": "second"}}
        | {"sources.components.second": {"treatment": "second", "probability": 0.5}},
    ],
)
def test_the_column_is_late_in_every_analysis(trial, log, changes):
    with pytest.raises(PlanError, match=r"analyses\.other.*whether a prompt was received"):
        load_study(trial.edit(changes).saved())


@pytest.mark.parametrize("where", ["opened = 1", "treatment = 0 OR clicked = 1"])
def test_a_refused_filter_points_to_received(trial, log, where):
    with pytest.raises(PlanError, match="use `received`"):
        load_study(trial.edit({"analyses.other": NEAR | {"where": where}}).saved())


def test_the_log_may_not_be_filtered_by_the_column(trial, log):
    with pytest.raises(PlanError, match=r"sources\.decisions\.where.*every randomized row"):
        load_study(trial.edit({"sources.decisions.where": "sent = '0' OR opened = '1'"}).saved())


def test_a_filter_that_only_the_data_expose_points_to_received(trial, log):
    tables = trial.edit({"analyses.near": NEAR | {"where": "opened = 1"}}).tables()
    assert "use `received`" in failed(tables, "controls_precede_treatment")["remedy"]
    assert "use `received`" in tables["analyses"]["message"][0]


def test_a_blinded_version_summarizes_neither_the_column_nor_its_past(trial, log):
    tables = trial.edit({"blinded": True, "analyses.near.where": "opened_last = 1"}).tables()
    assert tables["analyses"]["decision_points"].to_list() == [PEOPLE * POINTS]
    for name, table in tables.items():
        if name != "decision_points":
            text = table.select(pl.selectors.string()).drop("message", "remedy", strict=False)
            assert not any(column.is_in(["opened", "opened_last"]).any() for column in text), name
    assert not tables["checks"]["message"].str.contains("opened").any()


@pytest.mark.parametrize(
    ("opened", "fault"),
    [
        (2 * pl.col("opened"), "is not always 0 or 1"),
        (pl.col("opened").replace_strict({0: "no", 1: "maybe"}), "is not always 0 or 1"),
        (pl.col("opened").fill_null(1), "is sometimes 1 without a treatment"),
        (pl.col("opened").replace(0, None), "is sometimes missing after a treatment"),
    ],
)
def test_a_blinded_study_is_warned_of_what_would_stop_it_with_no_count(trial, log, opened, fault):
    log.with_columns(opened=opened).write_csv(trial.folder / "decisions.csv")
    message = failed(trial.edit({"blinded": True}).tables(), "model_fit")["message"]
    assert f"'opened' {fault}, which will stop this analysis" in message
    assert not any(letter in "23456789" for letter in message)


def test_a_waiting_analysis_does_not_warn_of_an_estimate_that_it_lacks(trial, log):
    # Only one participant has z = 1, so the sent prompt's fit warns of them. Nobody has opened a prompt.
    lopsided = log.with_columns(z=(pl.col("id") == 0).cast(pl.Int8), opened=0)
    lopsided.write_csv(trial.folder / "decisions.csv")
    changes = {"analyses.near.moderators": "z", "analyses.sent": NEAR | {"moderators": "z"}}
    tables = trial.edit(changes | {"planned_participants": 2 * PEOPLE}).tables()
    assert dict(tables["analyses"]["analysis", "status"].rows())["near"] == "waiting"
    warned = tables["checks"].filter(check="model_fit", passed=False)
    assert warned["subject"].to_list() == ["sent"]
    assert "standard error is likely too small" in warned["message"][0]
