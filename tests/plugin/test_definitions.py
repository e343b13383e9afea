import json

import dagster as dg
import pytest

from assets_defs import build_definitions
from dcee_pipeline import PlanError, open_version
from tests.support import FINAL, WALK, Trial, assert_expected

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def execute(definitions, **options):
    job = definitions.resolve_job_def("walk_update")
    return job.execute_in_process(run_config=QUIET, raise_on_error=False, **options)


def materializations(result):
    found = (event.materialization for event in result.get_asset_materialization_events())
    return {one.asset_key.to_user_string(): one for one in found}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    walk = Trial.copy_of(WALK, tmp_path_factory.mktemp("plugin") / "walk")
    walk.plan["proximal_outcomes"] = {"next": {"sensor": "steps", "window": "1h", "aggregate": "sum"}}
    walk.plan["analyses"]["near & soon"] = {"kind": "proximal", "outcome": "next"}
    walk.write("steps/ghost.csv", "user_id,start_utc,steps", "u_ghost,2026-10-28 15:01:00,400")
    definitions = build_definitions(walk.saved(), as_of=FINAL)
    result = execute(definitions)
    assert result.success
    return definitions, result


def test_estimates_are_numbers_and_curves_images(finished):
    made = materializations(finished[1])
    assert made["walk/analyses/marginal_estimates"].metadata["Intercept: estimate"].value == pytest.approx(63.3556717)
    assert "data:image/png;base64," in made["walk/analyses/by_day_curve"].metadata["curve"].value
    assert made["walk/decision_points"].metadata["dagster/row_count"].value == 1236
    assert all({"dagster/data_version", "dagster/code_version"} <= set(one.tags) for one in made.values())


def test_column_lineage_leads_from_an_estimate_to_the_raw_columns(finished):
    definitions, result = finished
    made, graph = materializations(result), definitions.resolve_asset_graph()

    def raw_columns(asset, column):
        metadata = made[asset].metadata
        assert column in [one.name for one in metadata["dagster/column_schema"].schema.columns]
        if "/sources/" in asset:
            return {column}
        origins = metadata["dagster/column_lineage"].column_lineage.deps_by_column[column]
        assert {one.asset_key for one in origins} <= graph.get(dg.AssetKey.from_user_string(asset)).parent_keys
        return set().union(*(raw_columns(one.asset_key.to_user_string(), one.column_name) for one in origins))

    logs = {"user_id", "decided_at", "sent", "prob", "connected", "activity", "start_utc", "steps"}
    assert raw_columns("walk/analyses/marginal_estimates", "estimate") == logs | {"place", "age", "tz", "start_date"}
    assert raw_columns("walk/analyses/by_day_curve", "estimate") == logs | {"age", "fold", "tz", "start_date"}
    assert raw_columns(next(key for key in made if "near" in key), "estimate") == logs


def test_metadata_names_no_participant(finished):
    result = finished[1]
    failing = [check for check in result.get_asset_check_evaluations() if not check.passed]
    assert {check.check_name for check in failing} == {"participants_known", "model_fit"}
    told = [dg.serialize_value(event.event_specific_data) for event in result.all_events]
    assert not any(json.dumps(one)[1:-1] in text for text in told for one in ("u_ghost", "Zoë", '"u07"'))


def test_a_failed_blocking_check_publishes_nothing_even_in_a_later_run(walk):
    walk.sources["decisions"]["probability"] = "age"
    walk.write(
        "decisions/more.jsonl",
        '{"user_id": "7", "decided_at": 1794000000, "sent": 1, "connected": 1, "activity": "x", "age": 9}',
    )
    definitions = build_definitions(walk.saved(), as_of=FINAL)
    result = execute(definitions)
    blocking = [check for check in result.get_asset_check_evaluations() if not check.passed and check.blocking]
    assert [(check.check_name, check.severity.value) for check in blocking] == [("probability_in_range", "ERROR")]
    assert not result.success
    assert not execute(definitions, asset_selection=[dg.AssetKey(["walk", "version"])]).success
    assert walk.store.versions() == []


def test_the_version_asset_alone_runs_what_it_needs(walk):
    assert execute(
        build_definitions(walk.study, as_of=FINAL), asset_selection=[dg.AssetKey(["walk", "version"])]
    ).success
    assert_expected(open_version(walk.study).table, WALK / "expected" / "final")


def test_two_studies_and_an_upstream_asset_share_a_code_location(walk, tmp_path):
    @dg.asset
    def tracker_export(): ...

    other = Trial.copy_of(WALK, tmp_path / "other").saved(name="2nd walk", schedule="30 4 * * 1")
    merged = dg.Definitions.merge(
        build_definitions(walk.study, upstream={"sensors.steps": tracker_export, "decisions": ["app/log"]}),
        build_definitions(other),
        dg.Definitions(assets=[tracker_export]),
    )
    dg.Definitions.validate_loadable(merged)
    parents = merged.resolve_asset_graph().get(dg.AssetKey(["walk", "sources", "sensors", "steps"])).parent_keys
    assert parents == {tracker_export.key}
    assert [schedule.cron_schedule for schedule in merged.schedules] == ["0 6 * * *", "30 4 * * 1"]
    with pytest.raises(PlanError, match="Did you mean 'decisions'"):
        build_definitions(walk.study, upstream={"decision": "app/log"})


def test_the_sensor_asks_once_per_change_and_retries_a_failure(walk):
    definitions, instance, cursor = build_definitions(walk.study), dg.DagsterInstance.ephemeral(), None
    job = definitions.resolve_job_def("walk_update")

    def tick():
        nonlocal cursor
        context = dg.build_sensor_context(instance=instance, cursor=cursor, definitions=definitions)
        result = definitions.resolve_sensor_def("walk_on_change").evaluate_tick(context)
        cursor = result.cursor
        return result.run_requests[0] if result.run_requests else result.skip_message

    def finish(request, status):
        instance.create_run_for_job(job, tags=request.tags, status=dg.DagsterRunStatus[status])

    first = tick()
    assert tick() == "A run has been requested."
    finish(first, "FAILURE")
    second = tick()
    assert second.run_key != first.run_key
    finish(second, "FAILURE")
    assert tick().startswith("2 runs failed")
    walk.write("steps/new.csv", b"user_id,start_utc,steps\n7,2026-11-01 10:00:00,1")
    assert tick() == "steps/new.csv seems to be still being copied."
    walk.write("steps/new.csv", b"user_id,start_utc,steps\n7,2026-11-01 10:00:00,18\n")
    finish(tick(), "SUCCESS")
    assert tick() == "Nothing has changed."
    walk.saved(blinded=True)
    finish(tick(), "STARTED")
    assert tick() == "The last run has not finished."
