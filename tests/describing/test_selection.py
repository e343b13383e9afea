"""The flow, the means and every N are of the rows that were fitted, which are counted here from the trial's files."""

import polars as pl
import pytest

from dcee_pipeline.pipeline.publish_step import fit_records
from dcee_pipeline.pipeline.version_tables import version_tables
from tests.describing.test_described_tables import assert_flows_add_up, row, steps
from tests.pipeline.staggered_trial import DAYS, FAR, WITHDRAWALS, day, save, staggered_trial, when_finished, withdrawn
from tests.release.option_pairs import study_of

NEAR = {"kind": "proximal", "outcome": "y"}


def sizes(tables):
    rows = tables["analyses"]["analysis", "participants", "decision_points"].rows()
    return {name: (participants, points) for name, participants, points in rows}


@pytest.fixture
def ragged(trial):
    """Thirty people. P00 is never eligible, P01 has no outcomes, and the logs of P02 and P03 end after two days."""
    people, log = staggered_trial(trial)
    log = log.with_columns(
        number=pl.int_range(1, pl.len() + 1).over("id"),
        ok=((pl.col("id") != "P00") & (pl.col("x") > -1)).cast(int),
        y=pl.when(pl.col("id") != "P01").then("y"),
    )
    log = log.filter(~pl.col("id").is_in(["P02", "P03"]) | (pl.col("number") <= 2))
    log = log.with_columns(sent=pl.col("sent") * pl.col("ok"))
    save(trial, people.with_columns(score=pl.when(pl.col("id") != "P01").then("score")), log)
    trial.edit({"sources.decisions.eligible": "ok"})
    return log


def test_the_flow_ends_at_the_rows_that_were_fitted(trial, ragged):
    analyses = {
        "near": NEAR,
        "lagged": NEAR | {"lag": 2},
        "far": FAR,
        "late": FAR | {"time_weights": {4: 1, 5: 1}},
        "sequential": FAR | {"missing_outcome": "sequential", "learner": "lm"},
    }
    eligible = ragged.with_columns(later=pl.col("y").shift(-2).over("id")).filter(ok=1)
    scored = ragged.filter(pl.col("id") != "P01")
    expected = {
        "near": eligible.drop_nulls("y"),
        "lagged": eligible.drop_nulls("later"),
        "far": scored,
        "late": scored.filter(~pl.col("id").is_in(["P02", "P03"])),
        "sequential": ragged,
    }
    with trial.run(analyses=analyses) as run:
        tables = version_tables(run)
        fits = fit_records(run)
    assert_flows_add_up(tables)
    for name, rows in expected.items():
        counts = (rows["id"].n_unique(), rows.height)
        assert steps(tables, name)["analysed"] == counts == (fits[name]["participants"], fits[name]["decision_points"])
        assert sizes(tables)[name][0] == counts[0]
    assert steps(tables, "late")["given no weight"] == (2, 4)
    assert steps(tables, "far")["lost to follow-up"] == (1, DAYS)
    treated = expected["lagged"].filter(sent=1)["later"]
    assert row(tables["arm_means"], analysis="lagged", arm="1")["mean"] == pytest.approx(treated.mean())

    assert sizes(trial.tables(blinded=True)) == sizes(tables)


@pytest.mark.system
def test_every_kind_counts_the_same_rows_in_its_fit_its_flow_and_a_blinded_run(tmp_path):
    far = {"outcome": "Y_count_gaps", "controls": "X", "learner": "lm", "folds": 2, "decisions": [2, 12]}
    near = {"outcome": "count_gaps", "controls": "X", "where": "X > -1.5"}
    analyses = {
        "runs": far | {"steps": 2},
        "weighted": far | {"missing_outcome": "weight", "time_weights": "w"},
        "mediated": far | {"kind": "mediation", "mediator": "M"},
        "far_search": far | {"kind": "discovery", "candidates": "X + Z"},
        "near_search": near | {"kind": "discovery", "candidates": "X + Z", "learner": "lm", "folds": 2},
        "between": near | {"kind": "proximal", "lag": 2, "between": "untreated", "missing_outcome": "weight"},
        "size": near | {"kind": "effect_size", "span": 0.4},
        "persons": near | {"kind": "person_effects"},
    }
    trial = study_of(tmp_path, 2, analyses)
    with trial.run() as run:
        tables = version_tables(run)
        fits = fit_records(run)
    assert_flows_add_up(tables)
    for name in analyses:
        assert steps(tables, name)["analysed"] == (fits[name]["participants"], fits[name]["decision_points"]), name
    blinded = trial.tables(blinded=True)
    assert blinded["flow"].equals(tables["flow"])
    assert blinded["analyses"]["participants"].equals(tables["analyses"]["participants"])


def test_a_waiting_analysis_counts_only_those_it_could_analyse(trial, ragged):
    tables = trial.tables(day(4), analyses={"near": NEAR | {"moderators": "x + day"}})
    so_far = ragged.filter(pl.col("at") < day(4), ok=1).drop_nulls("y")
    assert tables["analyses"]["status", "participants"].row(0) == ("waiting", so_far["id"].n_unique())
    assert steps(tables, "near")["analysed"] == (so_far["id"].n_unique(), so_far.height)


def test_gaps_after_leaving_are_not_in_a_sequential_analysis(trial, ragged):
    people = pl.read_csv(trial.folder / "people.csv")
    save(trial, people.with_columns(score=pl.when(pl.col("id") != "P02").then("score")))
    trial.edit({"sources.decisions.per_day": 1, "sources.decisions.gaps": "ineligible"})
    tables = trial.tables(analyses={"far": FAR | {"missing_outcome": "sequential", "learner": "lm"}})
    assert steps(tables, "far")["not logged, after leaving"] == (0, DAYS - 2)
    assert steps(tables, "far")["analysed"] == sizes(tables)["far"] == (30, 30 * DAYS - (DAYS - 2))


def test_a_blinded_study_ignores_time_weights_that_tell_of_earlier_treatment(trial, ragged):
    trial.edit({"features.last": {"lag": "treatment", "fill": 0}, "analyses": {"far": FAR | {"time_weights": "last"}}})
    assert "given no weight" in steps(trial.tables(), "far")
    assert "given no weight" not in steps(trial.tables(blinded=True), "far")


def test_at_a_look_the_description_is_of_those_who_have_finished(trial):
    people, log = staggered_trial(trial)
    save(trial, withdrawn(people, "P17", day(18)))
    trial.edit(WITHDRAWALS | {"planned_participants": 30, "monitoring": "obrien_fleming", "analyses.other": NEAR})
    with trial.run(when_finished(15)) as run:
        run.lock = "half"
        tables = version_tables(run)
        fits = fit_records(run)
    finished = log.filter(pl.col("id") < "P15")
    flow = steps(tables, "near")
    assert flow["analysed"] == (fits["near"]["participants"], fits["near"]["decision_points"]) == (15, finished.height)
    assert (flow["withdrawn"], flow["still in follow-up"]) == ((1, 2), (4, 5 + 4 + 2 + 1))
    treated = finished.filter(sent=1)["y"]
    assert row(tables["arm_means"], analysis="near", arm="1")["mean"] == pytest.approx(treated.mean())
    assert row(tables["allocation"], analysis="near", arm="1")["decision_points"] == len(treated)
    assert_flows_add_up(tables)

    # A secondary analysis takes no look, and neither does a run that is no lock.
    assert steps(tables, "other")["analysed"][0] == fits["other"]["participants"] == 20
    assert steps(trial.tables(when_finished(15)), "near")["analysed"][0] == 20


def test_new_rows_outside_an_analysis_change_its_flow_and_refit_nothing(trial):
    staggered_trial(trial)
    trial.edit({"analyses": {"far": FAR}})
    before = steps(trial.tables(when_finished(15)), "far")
    with trial.run(f"{when_finished(15)} 18:00") as run:
        after = steps(version_tables(run), "far")
        assert run.estimates("far").reused
    assert after["analysed"] == before["analysed"]
    assert after["still in follow-up"][1] > before["still in follow-up"][1]
