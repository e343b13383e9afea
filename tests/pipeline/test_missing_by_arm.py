"""Proximal outcomes that are missing: in which arm, which are merely not due, and what may predict them."""

import warnings
from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import scipy

from benchmarks.missing_proximal import COLUMNS, PHONE_EFFECT, gaps, phone_as_backup
from dcee_pipeline import DceeWarning, PlanError, shift_sensitivity, wcls
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.options import ProximalOptions
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.study.study_file import StudyFileError, load_study
from tests.support import STEPS, failed, warnings_in

CHECK = "missingness_unrelated"
NEAR = {"kind": "proximal", "outcome": "watch"}
WINDOW = {"window": "30m", "aggregate": "sum"}
START = datetime(2026, 1, 1, 9)


def missingness(table, arms=2, **options):
    analysis = analysis_of(ProximalOptions(**options))
    return analysis.missingness(analysis.read(table, Roles(**COLUMNS | {"probability": ["p"] * (arms - 1)})))


def said_by(fit):
    with warnings.catch_warnings(record=True, action="always", category=DceeWarning) as caught:
        fit()
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(("missing_outcome", "lag"), [("omit", 0), ("omit", 2), ("weight", 2)])
def test_shares_and_p_values_match_a_plain_loop(missing_outcome, lag):
    table = gaps(np.random.default_rng(0), size=24, probability=None, arms=3, team_size=2, added=0.1)
    table = table.filter(pl.col("t") <= 30 + pl.col("id"))
    found = missingness(table, arms=3, lag=lag, cluster="team", missing_outcome=missing_outcome)

    is_missing = {(row["id"], row["t"]): row["y"] is None for row in table.to_dicts()}
    rows = [row for row in table.filter(ok=1).to_dicts() if (row["id"], row["t"] + lag) in is_missing]
    missing = np.array([is_missing[row["id"], row["t"] + lag] for row in rows])
    residuals = missing - missing.mean()
    probabilities = np.array([[1 - 2 * row["p"], row["p"], row["p"]] for row in rows]).T
    weights = np.array([[row["a"] == arm for row in rows] for arm in range(3)]) / probabilities
    assert found["share"].to_numpy() == pytest.approx(weights @ missing / weights.sum(axis=1))
    assert found["missing"].to_list() == ((weights > 0) @ missing.astype(int)).tolist()
    for arm in (1, 2):
        sums = np.bincount([row["team"] for row in rows], (weights[arm] - weights[0]) * residuals)
        variance = (residuals**2 / probabilities[[0, arm]]).sum()
        by_flips = scipy.stats.chi2.sf(sums.sum() ** 2 / variance, 1)
        assert found["p_value"][arm] == pytest.approx(max(by_flips, scipy.stats.ttest_1samp(sums, 0).pvalue))


def test_a_probability_that_follows_the_gaps_is_no_alarm():
    table = gaps(np.random.default_rng(1), size=200, probability=None)
    raw = table.filter(ok=1).group_by("a").agg(pl.col("y").is_null().mean()).sort("a")["y"]
    assert raw[1] - raw[0] > 0.15
    found = missingness(table)
    assert abs(found["share"][1] - found["share"][0]) < 0.04
    assert found["p_value"][1] > 0.01


def test_python_warns_until_the_remedy_is_followed():
    table = gaps(np.random.default_rng(2), added=0.25)
    noise = np.random.default_rng(3).normal(size=(2, table.height))
    table = table.with_columns(y=pl.col("y") + noise[0], phone=noise[1])
    untreated, treated = missingness(table)["share"]
    shares = f"{treated:.1%} of treated decision points, and {untreated:.1%} of untreated ones"
    assert shares in said_by(lambda: wcls(table, **COLUMNS))
    assert shares in said_by(lambda: wcls(table, **COLUMNS, missing_outcome="weight"))
    assert said_by(lambda: wcls(table, **COLUMNS, missing_outcome="weight", dropout_controls="phone")) == ""


@pytest.mark.parametrize("method", ["weight", "impute"])
def test_python_judges_the_columns_of_dropout_controls(method):
    table = phone_as_backup(20, np.random.default_rng(4))
    patchy = table.with_columns(pl.when(pl.col("t") > 6).then("phone"))
    said = said_by(lambda: wcls(patchy, **COLUMNS, missing_outcome=method, dropout_controls="phone"))
    unrecorded = patchy.filter(ok=1)["phone"].null_count()
    assert f"'phone' is in dropout_controls, so it must always be recorded. It is missing on {unrecorded} of" in said
    with pytest.raises(PlanError, match="'y' cannot be in dropout_controls"):
        wcls(table, **COLUMNS, missing_outcome=method, dropout_controls="phone + y")


def test_a_shift_table_cannot_be_weighted_by_the_outcome():
    table = phone_as_backup(20, np.random.default_rng(4))
    with pytest.raises(PlanError, match="'y' cannot be in dropout_controls"):
        shift_sensitivity(table, **COLUMNS, proximal=True, dropout_controls="y")


def write_sensors(trial, table):
    """Each row is a day's decision point. The watch and the phone have a sample ten minutes after it."""
    table = table.with_columns(at=START + pl.duration(days=pl.col("t") - 1))
    table.select("id", "at", "ok", "x", sent="a").write_csv(trial.folder / "decisions.csv")
    trial.sources["decisions"] |= {"eligible": "ok"}
    trial.sources["sensors"] = {}
    for sensor, column in (("wrist", "y"), ("pocket", "phone")):
        samples = table.select("id", at=pl.col("at") + timedelta(minutes=10), steps=pl.col(column) + 10)
        samples.drop_nulls().write_csv(trial.folder / f"{sensor}.csv")
        trial.sources["sensors"][sensor] = STEPS | {"path": f"{sensor}.csv"}
    trial.plan["proximal_outcomes"] = {"watch": WINDOW | {"sensor": "wrist"}, "phone": WINDOW | {"sensor": "pocket"}}
    return trial


def test_another_sensors_window_takes_out_the_bias(trial):
    table = phone_as_backup(300, np.random.default_rng(5))
    methods = ("omit", "weight", "impute")
    analyses = {method: NEAR | {"controls": "x", "missing_outcome": method} for method in methods}
    for method in methods[1:]:
        analyses[method]["dropout_controls"] = "x + phone"
    tables = write_sensors(trial, table).tables(analyses=analyses)
    estimates = {row["analysis"]: row for row in tables["estimates"].to_dicts()}
    errors = {name: (row["estimate"] - PHONE_EFFECT) / row["std_error"] for name, row in estimates.items()}
    assert errors["omit"] > 3 > max(abs(errors["weight"]), abs(errors["impute"]))
    by_hand = wcls(table, **COLUMNS, controls="x", missing_outcome="weight", dropout_controls="x + phone")
    assert estimates["weight"]["estimate"] == pytest.approx(by_hand.estimates["estimate"][0], abs=1e-5)
    assert tables["checks"].filter(check="model_fit", passed=False)["subject"].to_list() == ["omit"]


@pytest.mark.parametrize(
    ("keys", "fault"),
    [
        ({"dropout_controls": "phone + earlier + next_mood"}, None),
        ({"dropout_controls": "watch", "lag": 1}, None),
        ({"dropout_controls": "watch", "missing_outcome": "omit"}, None),
        ({"outcome": "next_mood", "dropout_controls": "mood"}, None),
        ({"outcome": "total", "dropout_controls": "mood"}, None),
        ({"dropout_controls": "watch"}, "same values"),
        ({"dropout_controls": "watch", "missing_outcome": "omit", "sensitivity": True}, "same values"),
        ({"dropout_controls": "samples"}, "same values"),
        ({"dropout_controls": "phone + gap"}, "'gap' comes from the same values"),
        ({"outcome": "feeling", "dropout_controls": "total"}, "same values"),
        ({"outcome": "feeling", "dropout_controls": "next_mood", "lag": 1}, "same values"),
        ({"dropout_controls": "phone", "controls": "phone"}, "cannot be a control, moderator or filter"),
        ({"dropout_controls": "phone", "moderators": "phone"}, "cannot be a control, moderator or filter"),
    ],
)
def test_what_dropout_controls_may_name(trial, keys, fault):
    trial.sources["sensors"] = {"wrist": STEPS, "pocket": STEPS | {"path": "pocket.csv"}}
    study = trial.saved(
        features={"earlier": {"lag": "watch"}, "gap": {"expr": "phone - watch"}, "both": {"expr": "mood + calm"}},
        proximal_outcomes={
            "watch": WINDOW | {"sensor": "wrist"},
            "samples": WINDOW | {"sensor": "wrist", "aggregate": "count"},
            "phone": WINDOW | {"sensor": "pocket"},
            "feeling": {"column": "mood"},
            "next_mood": {"column": "mood", "lead": 1},
            "total": {"column": "both", "transform": "value / 2"},
        },
        analyses={"near": NEAR | {"missing_outcome": "weight"} | keys},
    )
    if fault is None:
        assert load_study(study).study.analyses["near"].dropout_controls == keys["dropout_controls"]
    else:
        with pytest.raises(StudyFileError, match=fault):
            load_study(study)


def write_gaps_by_arm(trial):
    """The outcome is missing more often after a prompt, and a second component does nothing."""
    random = np.random.default_rng(6)
    table = gaps(random, size=20, added=0.25)
    table = table.with_columns(
        y=pl.col("y") + random.normal(size=table.height), b=random.integers(2, size=table.height)
    )
    table.write_csv(trial.folder / "log.csv")
    log = {"path": "log.csv", "participant": "id", "order": "t", "treatment": "a", "probability": 0.5, "eligible": "ok"}
    trial.plan = {
        "sources": {"decisions": log, "components": {"tip": {"treatment": "b", "probability": 0.5}}},
        "proximal_outcomes": {"watch": {"column": "y"}},
        "analyses": {"near": NEAR, "tips": NEAR | {"component": "tip"}},
    }
    return table


def test_a_study_gives_each_components_shares_and_warns_of_one(trial):
    table = write_gaps_by_arm(trial)
    version = trial.publish().version
    tables = {name: version.table(name) for name in ("checks", "missingness")}
    warning = failed(tables, CHECK)
    assert (warning["subject"], warning["severity"]) == ("near", "warning")
    assert "'dropout_controls'" in warning["remedy"]
    page = version.report.read_text()
    for analysis, rows, treatment in (("near", table.filter(ok=1), "a"), ("tips", table, "b")):
        shares = rows.group_by(treatment).agg(pl.col("y").is_null().mean()).sort(treatment)["y"].to_list()
        assert tables["missingness"].filter(analysis=analysis)["share"].to_list() == pytest.approx(shares)
        assert all(f">{share:.1%}<" in page for share in shares)


def test_an_earlier_outcome_may_have_gaps_but_is_not_the_remedy(trial):
    write_gaps_by_arm(trial)
    changes = {
        "sources.decisions.known_after": {"y": "0s"},
        "features.previous": {"lag": "y"},
        "analyses": {"near": NEAR | {"missing_outcome": "weight", "dropout_controls": "previous"}},
    }
    tables = trial.edit(changes).tables()
    assert CHECK in warnings_in(tables)
    assert "model_fit" not in warnings_in(tables)


def test_a_blinded_study_has_no_shares(trial):
    write_gaps_by_arm(trial)
    tables = trial.tables(blinded=True)
    assert tables["missingness"].is_empty()
    assert CHECK not in tables["checks"]["check"]


LATER = {
    "next_day": {"sensor": "steps", "day": 1, "aggregate": "sum"},
    "one_day": {"sensor": "steps", "window": "24h", "aggregate": "sum"},
    "next_point": {"column": "mood", "lead": 1},
    "logged_later": {"column": "evening"},
}


def write_five_days(trial, logged_days=5, lost=None):
    """Twelve people have a decision point at 09:00 and a sample at 08:00. P0 has no data of the day that is `lost`."""
    random = np.random.default_rng(7)
    log = []
    samples = []
    for person in range(12):
        for day in range(1, logged_days + 1):
            mood, evening = random.normal(size=2)
            if day == logged_days or (person, day + 1) == (0, lost):
                evening = ""
            if (person, day) == (0, lost):
                mood = ""
            else:
                samples.append(f"P{person},2026-01-0{day}T08:00:00+09:00,{random.integers(100, 900)}")
            log.append(f"P{person},2026-01-0{day}T09:00:00+09:00,{random.integers(2)},{mood},{evening}")
    trial.write("decisions.csv", "id,at,sent,mood,evening", *log)
    trial.people(*(f"P{person},Asia/Tokyo,2026-01-01" for person in range(12)))
    trial.steps(*samples)
    trial.sources["decisions"]["known_after"] = {"evening": "20h"}
    analyses = {name: {"kind": "proximal", "outcome": name, "primary": True} for name in LATER}
    return trial.edit({"proximal_outcomes": LATER, "analyses": analyses, "follow_up": {"days": 5}})


@pytest.mark.parametrize(
    ("logged_days", "as_of", "changes"),
    [
        (4, "2026-01-04T10:00:00+09:00", {}),
        (5, "2026-03-01T00:00:00Z", {}),
        (5, "2026-03-01T00:00:00Z", {"follow_up": None, "blinded": True}),
    ],
)
def test_an_outcome_that_cannot_have_come_is_not_missing(trial, logged_days, as_of, changes):
    tables = write_five_days(trial, logged_days).edit(changes).tables(as_of)
    assert not {"model_fit", "outcome_observed", CHECK}.intersection(warnings_in(tables))
    assert tables["missingness"].is_empty() == changes.get("blinded", False)
    assert tables["missingness"]["missing"].sum() == 0


def test_a_real_gap_is_counted_among_those_that_are_due(trial):
    write_five_days(trial, lost=3).edit({"analyses.lagged": {"kind": "proximal", "outcome": "next_day", "lag": 1}})
    tables = trial.tables()
    messages = dict(tables["checks"].filter(check="model_fit")["subject", "message"].rows())
    for name, due in (dict.fromkeys(LATER, 48) | {"lagged": 36}).items():
        assert f"is missing on 1 of {due} decision points" in messages[name]
        assert tables["missingness"].filter(analysis=name)["decision_points", "missing"].sum().row(0) == (due, 1)
