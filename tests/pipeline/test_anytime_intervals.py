"""A proximal effect's anytime-valid interval counts what has been observed, and the methods say what it counted."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from dcee_pipeline.pipeline.anytime_intervals import planned_points
from dcee_pipeline.pipeline.corrected_methods import Comparison, leave_out_corrected
from dcee_pipeline.pipeline.version_tables import version_tables
from dcee_pipeline.report.content.methods.anytime_sentences import anytime_sentences
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.staggered_trial import FAR, PLAN, day, save

PEOPLE = 20
DAYS = 40
# The multipliers of Waudby-Smith et al. (2024) for 95%, at a twentieth of the planned size, a quarter and the whole.
AT_A_TWENTIETH = 4.67
AT_A_QUARTER = 3.25
AT_THE_END = 3.035
WIDENED = stats.t.isf(stats.norm.sf(AT_THE_END), PEOPLE - 2)


@pytest.fixture
def cohort(trial):
    """Everyone starts on the same day, and has one decision point a day."""
    random = np.random.default_rng(0)
    ids = [f"P{number:02}" for number in range(PEOPLE)]
    size = PEOPLE * DAYS
    people = pl.DataFrame({"id": ids, "start": day(0), "score": random.normal(size=PEOPLE)})
    times = [f"{day(number)} 12:00:00" for number in range(DAYS)] * PEOPLE
    log = {
        "id": np.repeat(ids, DAYS),
        "at": times,
        "sent": random.integers(2, size=size),
        "y": random.normal(size=size),
    }
    save(trial, people, pl.DataFrame(log))
    trial.edit(PLAN)
    return trial.edit({"follow_up.days": DAYS, "sources.decisions.per_day": 1, "planned_participants": PEOPLE})


def multiplier(tables, analysis="near"):
    """The standard errors that the interval reaches, which must be the same on both sides and in both tables."""
    rows = [tables[name].filter(analysis=analysis).row(0, named=True) for name in ("estimates", "averages")]
    ends = ("anytime_low", "anytime_high")
    reaches = [abs(row[end] - row["estimate"]) / row["std_error"] for row in rows for end in ends]
    assert reaches == pytest.approx([reaches[0]] * 4)
    return pytest.approx(reaches[0], abs=0.005)


def sentences(version, trial):
    return " ".join(sentence.text for sentence in anytime_sentences(Published(version, load_study(trial.study).study)))


@pytest.mark.parametrize(("nights", "expected"), [(2, AT_A_TWENTIETH), (10, AT_A_QUARTER), (DAYS, AT_THE_END)])
def test_it_is_wider_while_the_logs_are_short(cohort, nights, expected):
    assert multiplier(cohort.tables(day(nights))) == expected


@pytest.mark.parametrize(
    ("changes", "nights", "expected"),
    [
        ({}, 10, WIDENED),
        ({}, DAYS, AT_THE_END),
        ({"follow_up": None}, DAYS, WIDENED),  # nothing says that the logs have ended
        ({"follow_up": None, "closed": day(DAYS)}, DAYS, AT_THE_END),
    ],
)
def test_with_no_planned_points_it_takes_the_t_quantile_until_the_trial_is_over(cohort, changes, nights, expected):
    cohort.edit(changes | {"sources.decisions.per_day": None})
    assert multiplier(cohort.tables(day(nights))) == expected


def test_a_distal_effect_counts_participants_and_the_methods_tell_the_two_apart(cohort, no_reports):
    cohort.edit({"analyses.far": FAR, "planned_participants": 4 * PEOPLE, "sources.decisions.per_day": 5})
    version = cohort.publish(day(DAYS)).version
    tables = {name: version.table(name) for name in ("estimates", "averages")}
    assert multiplier(tables, "far") == AT_A_QUARTER
    assert multiplier(tables, "near") == AT_A_TWENTIETH
    text = sentences(version, cohort)
    assert "For “near”, they count the decision points observed, and are tuned to 16,000 planned decision" in text
    assert "For “far”, they count the participants analysed, and are tuned to 80 planned participants." in text


def test_the_methods_follow_the_version_and_not_todays_rule(cohort, no_reports):
    version = cohort.edit({"sources.decisions.per_day": None}).publish(day(10)).version
    assert "the multiplier is the t quantile" in sentences(version, cohort)
    del version.manifest["anytime"]  # as an earlier release wrote it
    assert sentences(version, cohort).endswith("are tuned to 20 planned participants.")


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 120),
        ({"analyses.near.days": [3, 4]}, 6),
        ({"analyses.near.days": [31, 999]}, 30),
        ({"analyses.near.days": [41, 50]}, None),
        ({"analyses.near.days": [3, 4], "follow_up": None}, 6),
        ({"analyses.near.days": [3, 4], "sources.decisions.per_day": None}, None),
        ({"analyses.near.decisions": [2, 8], "sources.decisions.per_day": None}, 7),
        ({"analyses.near.days": [-7, -1]}, None),
        ({"analyses.near.where": "day > 3"}, None),
        ({"follow_up": None}, None),
    ],
)
def test_the_planned_points_are_those_of_the_analysed_range(cohort, changes, expected):
    cohort.edit({"sources.decisions.per_day": 3}).edit(changes)
    assert planned_points(load_study(cohort.saved()).study, "near") == expected


def test_verify_leaves_out_only_what_was_corrected(cohort):
    ratio = {"kind": "proximal", "outcome": "event", "scale": "ratio"}
    cohort.edit({"analyses.far": FAR, "analyses.ratio": ratio | {"variance": "small_sample"}})
    log = pl.read_csv(cohort.folder / "log.csv")
    save(cohort, log=log.with_columns(event=(pl.col("y") > 0).cast(pl.Int8)))
    cohort.edit({"proximal_outcomes.event": {"column": "event"}, "planned_participants": 2 * PEOPLE})
    with cohort.run(day(DAYS)) as run:
        tables = Comparison(version_tables(run), version_tables(run))
        assert leave_out_corrected(5, run, tables) == []
        left_out = leave_out_corrected(4, run, tables)
    assert "the anytime-valid interval of near" in left_out
    assert "ratio (its small-sample standard errors were too small)" in left_out
    compared = tables.stored["averages"].select("analysis", pl.col("std_error", "anytime_low").is_not_null())
    assert sorted(compared.rows()) == [("far", True, True), ("near", True, False)]
