"""A study beside upstream and downstream assets, with backfills, locks, faults and alerts."""

import itertools
import json
import math
import shutil
import threading
import time

import dagster as dg
import duckdb
import pytest
from dagster._core.execution.backfill import BulkActionStatus, PartitionBackfill

from assets_defs import DceeStudy, build_definitions, open_published
from assets_defs.change_sensor import Seen, TimedLook
from dcee_pipeline import DceeWarning, open_version
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.small_trial import IDS, QUIET, log_lines, small_trial
from tests.support import INTERIM, ROOT, dcee


@pytest.fixture
def small(trial, no_reports):
    return small_trial(trial, people=True)


def beside(definitions, *assets, **others):
    return dg.Definitions.merge(definitions, dg.Definitions(assets=assets, **others))


def materialize_all(definitions, config=None, **options):
    job = definitions.resolve_implicit_global_asset_job_def()
    return job.execute_in_process(QUIET | (config or {}), raise_on_error=False, **options)


def metadata_of(result, step):
    return {name: value.value for name, value in result.asset_materializations_for_node(step)[0].metadata.items()}


def failure(result):
    return result.get_step_failure_events()[0].event_specific_data.error


def ticker(definitions, instance):
    cursor = None

    def tick():
        nonlocal cursor
        context = dg.build_sensor_context(instance=instance, cursor=cursor, definitions=definitions)
        result = definitions.resolve_sensor_def("pilot_on_change").evaluate_tick(context)
        cursor = result.cursor
        return result.run_requests[0] if result.run_requests else result.skip_message

    return tick


def fed_study(small, priorities):
    """The three sources have 8 participants, until an upstream asset each gives them 12."""
    contents = {
        "participants": ("people.csv", lambda ids: ["id", *ids]),
        "decisions": ("log.csv", log_lines),
        "surveys.exit": ("exit.csv", lambda ids: ["id,score", *(f"{one},1" for one in ids)]),
    }
    small.sources["surveys"] = {"exit": {"path": "exit.csv", "participant": "id", "measured": "after"}}

    def export(source, priority):
        file, lines = contents[source]
        small.write(file, *lines(IDS[:8]))
        tags = {"dagster/priority": priority}
        return dg.asset(name=f"export_{file[:-4]}", op_tags=tags)(lambda: small.write(file, *lines(IDS)))

    exports = {source: export(source, priority) for source, priority in zip(contents, priorities, strict=True)}
    # Each of the study's steps runs as early as it can.
    study = build_definitions(small.saved(), upstream=exports, op_tags={"dagster/priority": 9})
    return beside(study, *exports.values())


@pytest.mark.system
@pytest.mark.parametrize("is_warm", [False, True])
@pytest.mark.parametrize("priorities", list(itertools.permutations((1, 2, 3))))
def test_a_run_publishes_what_its_upstream_assets_wrote_in_any_order(small, priorities, is_warm):
    definitions = fed_study(small, priorities)
    if is_warm:
        small.tables()
    assert materialize_all(definitions).success
    assert open_version(small.study).table("sources")["rows_kept"].sort().to_list() == [12, 12, 36]


def test_the_clock_is_read_after_the_upstream_asset(small):
    written = []

    @dg.asset(op_tags={"dagster/priority": -1})
    def export():
        small.write("log_2.csv", "id,t,a,y", "P00,4,1,7")
        written.append(time.time())

    assert materialize_all(beside(build_definitions(small.study, upstream={"decisions": export}), export)).success
    version = open_version(small.study)
    assert version.table("decision_points").height == 37 and version.as_of.timestamp() > written[0]


def test_a_study_that_was_loaded_with_a_fault_still_waits_for_its_upstream_asset(small):
    export = dg.asset(name="export", op_tags={"dagster/priority": -1})(lambda: small.write("log.csv", *log_lines(IDS)))
    small.write("log.csv", *log_lines(IDS[:8]))
    small.study.write_text("name: pilot\nsourcse: {}\n")
    with pytest.warns(DceeWarning):
        definitions = beside(build_definitions(small.study, upstream={"decisions": export}), export)
    small.saved()
    assert materialize_all(definitions).success
    assert open_version(small.study).table("decision_points").height == 36


def test_a_downstream_asset_opens_its_own_runs_version(small):
    opened, instance = [], dg.DagsterInstance.ephemeral()

    @dg.asset(deps=[["results", "pilot"]])
    def summary(context):
        if not opened:  # another run publishes meanwhile
            small.edit({"exclude": {"P01": "left"}}).saved()
            assert materialize_all(
                study, instance=instance, asset_selection=[dg.AssetKey(["results", "pilot"])]
            ).success
        opened.append(open_published(context, "results/pilot").number)

    study = build_definitions(small.study, key_map={"pilot/version": "results/pilot"})
    assert materialize_all(beside(study, summary), instance=instance).success
    backdated = {"resources": {"pilot_run": {"config": {"lock": "interim", "as_of": "2020-01-01"}}}}
    assert materialize_all(beside(study, summary), backdated, instance=instance).success
    assert materialize_all(beside(study, summary), instance=instance, asset_selection=[summary.key]).success
    assert opened == [1, 3, 2]
    with pytest.warns(DceeWarning, match="Did you mean 'pilot/version'"):
        build_definitions(small.study, key_map={"pilot/versions": "results"})


def test_a_lock_is_launched_with_run_config(small):
    definitions = build_definitions(small.study)

    def launch(**config):
        return materialize_all(definitions, {"resources": {"pilot_run": {"config": config}}})

    assert metadata_of(launch(lock="interim", as_of=INTERIM), "pilot__version")["lock"] == "interim"
    version = open_version(small.study, "interim")
    assert (version.as_of.isoformat()[:10], len(version.kept_inputs)) == (INTERIM[:10], 2)
    assert "already has the name 'interim'" in failure(launch(lock="interim")).message
    assert "'soon' is not a time" in failure(launch(lock="next", as_of="soon")).message


@pytest.mark.parametrize("fault", ["data", "plan"])
def test_a_failed_run_leads_with_our_sentence(small, fault):
    definitions = build_definitions(small.study)
    small.write("log_2.csv", "id,t,a,y", "P03,1,1,999")
    if fault == "plan":
        small.study.write_text("name: pilot\nsourcse: {}\n")
    result = materialize_all(definitions)
    error = failure(result)
    assert error.cause is None and error.context is None
    assert ("study.yaml" if fault == "plan" else "decision point") in error.message.splitlines()[0]
    for check in result.get_asset_check_evaluations():
        assert check.passed or f"`dcee check {small.study} " in check.metadata["files and lines"].value
        assert "P03" not in repr(check)


def test_a_ratio_is_shown_as_a_ratio(small):
    small.plan["analyses"]["m"] |= {"scale": "ratio", "learner": "zero"}
    shown = metadata_of(materialize_all(build_definitions(small.saved())), "pilot__analyses__m_estimates")
    (row,) = open_version(small.study).table("estimates").to_dicts()
    assert shown["Intercept: ratio"] == pytest.approx(math.exp(row["estimate"]))
    assert "Intercept: estimate" not in shown
    small.publish(exclude={"P01": "left"})
    assert f"ratio {row['ratio']:.6g} [" in dcee("diff", small.study).stdout


def test_an_analysis_and_a_source_may_leave_the_study_file(small):
    definitions = build_definitions(small.study)
    del small.sources["participants"]
    small.saved(analyses={"renamed": small.plan["analyses"]["m"]})
    result = materialize_all(definitions)
    assert result.success and "no longer in" in metadata_of(result, "pilot__analyses__m_estimates")["status"]
    assert open_version(small.study).table("estimates")["analysis"].to_list() == ["renamed"]


@pytest.mark.system
def test_a_failed_secondary_analysis_is_a_failed_check_and_the_rest_is_published(small):
    header, first, *rows = log_lines(IDS)
    small.write("log.csv", f"{header},mood", f"{first},", *(f"{row},{i % 5}" for i, row in enumerate(rows)))
    small.plan["analyses"]["by_mood"] = small.plan["analyses"]["m"] | {"moderators": "mood", "curve": "mood"}
    small.plan["analyses"]["m"]["primary"] = True
    result = materialize_all(build_definitions(small.saved()))
    (failed,) = [
        check for check in result.get_asset_check_evaluations() if check.severity.name == "ERROR" and not check.passed
    ]
    assert (failed.asset_key.path[-1], failed.check_name) == ("by_mood_estimates", "analysis_estimated")
    assert metadata_of(result, "pilot__analyses__by_mood_estimates")["status"] == "failed"
    assert open_version(small.study).table("estimates")["analysis"].to_list() == ["m"]
    said = dcee("run", small.study, status=1)
    assert "Nothing changed since version 1" in said.stdout and "The analysis 'by_mood' failed" in said.stderr


def test_the_sensor_waits_for_a_run_of_an_upstream_asset(small):
    export, other = (dg.asset(name=name)(lambda: None) for name in ("export", "other"))
    jobs = [dg.define_asset_job(f"{one.key.path[0]}_job", [one]) for one in (export, other)]
    definitions = beside(build_definitions(small.study, upstream={"decisions": export}), export, other, jobs=jobs)
    instance = dg.DagsterInstance.ephemeral()
    _, run = (
        instance.create_run_for_job(definitions.resolve_job_def(name), status=dg.DagsterRunStatus.STARTED)
        for name in ("other_job", "export_job")
    )
    tick = ticker(definitions, instance)
    assert tick() == f"Waiting for run {run.run_id[:8]} to materialize export."
    instance.report_run_failed(run)
    assert isinstance(tick(), dg.RunRequest)


def test_the_sensor_waits_for_an_upstream_run_that_starts_during_its_look(small, monkeypatch):
    export, instance = dg.asset(name="export")(lambda: None), dg.DagsterInstance.ephemeral()
    study = build_definitions(small.study, upstream={"decisions": export})
    definitions = beside(study, export, jobs=[dg.define_asset_job("export_job", [export])])

    def look_while_it_starts(_):
        instance.create_run_for_job(definitions.resolve_job_def("export_job"), status=dg.DagsterRunStatus.STARTED)
        return Seen(load_study(small.study).study, "half written")

    monkeypatch.setattr(TimedLook, "__call__", look_while_it_starts)
    assert ticker(definitions, instance)().endswith("to materialize export.")


def test_the_sensor_and_the_schedule_wait_between_the_runs_of_a_backfill(small):
    export = dg.asset(name="export", partitions_def=dg.StaticPartitionsDefinition(list("abcde")))(lambda: None)
    definitions = beside(build_definitions(small.study, upstream={"decisions": export}), export)
    with dg.instance_for_test() as instance:
        backfill = PartitionBackfill.from_asset_partitions(  # as the UI makes it
            backfill_id="five",
            asset_graph=definitions.resolve_asset_graph(),
            partition_names=list("abcde"),
            asset_selection=[export.key],
            backfill_timestamp=time.time(),
            tags={},
            dynamic_partitions_store=instance,
            all_partitions=False,
            title=None,
            description=None,
            run_config=None,
        )
        instance.add_backfill(backfill)
        tick, schedule = ticker(definitions, instance), definitions.resolve_schedule_def("pilot_on_schedule")
        assert (
            tick()
            == schedule(dg.build_schedule_context(instance)).skip_message
            == "Waiting for the backfill of export."
        )
        instance.update_backfill(backfill.with_status(BulkActionStatus.COMPLETED_SUCCESS))
        assert isinstance(tick(), dg.RunRequest)


@pytest.mark.parametrize("fault", ["log.csv", "study.yaml"])
def test_a_lasting_fault_becomes_a_failed_run(small, monkeypatch, fault):
    definitions, instance = build_definitions(small.study), dg.DagsterInstance.ephemeral()
    tick, job = ticker(definitions, instance), definitions.resolve_job_def("pilot_update")
    small.publish()
    (small.folder / fault).rename(small.folder / "away")
    assert all(fault[:3] in tick() for _ in range(2))
    monkeypatch.setattr("assets_defs.change_sensor.FAULT_SECONDS", 0)
    for _ in range(2):
        request = tick()
        result = job.execute_in_process(
            QUIET, instance, raise_on_error=False, tags=request.tags, asset_selection=request.asset_selection
        )
        assert fault[:3] in failure(result).message
    assert "2 runs failed" in tick()
    (small.folder / "away").rename(small.folder / fault)
    assert tick().tags["dcee/attempt"] == "1"


def test_a_trial_that_has_no_files_yet_raises_no_alert(small, monkeypatch):
    monkeypatch.setattr("assets_defs.change_sensor.FAULT_SECONDS", 0)
    (small.folder / "log.csv").unlink()
    assert "no file matches" in ticker(build_definitions(small.study), dg.DagsterInstance.ephemeral())()


def test_a_slow_look_goes_on_over_several_ticks(small, monkeypatch):
    answers, looks = threading.Event(), []
    monkeypatch.setattr("assets_defs.change_sensor.look", lambda *_: looks.append(answers.wait(60)) or "inputs")
    tick = ticker(build_definitions(small.study), dg.DagsterInstance.ephemeral())
    with monkeypatch.context() as patch:
        patch.setattr("assets_defs.change_sensor.LOOK_SECONDS", 0.05)
        assert [tick(), tick()] == ["The sources have not answered yet."] * 2
    answers.set()
    assert tick().tags["dcee/inputs"] == "inputs" and looks == [True]


def test_a_tick_does_not_open_a_duckdb_file(small, monkeypatch):
    monkeypatch.setenv("APP_DB", "duckdb:///app.duckdb")
    small.sources["decisions"] |= {"path": None, "database": {"url_env": "APP_DB", "table": "log"}}
    tick = ticker(build_definitions(small.saved()), dg.DagsterInstance.ephemeral())
    with duckdb.connect(small.folder / "app.duckdb") as writer:  # while it is open, no reader can connect
        writer.execute("CREATE TABLE log AS FROM read_csv(?)", [str(small.folder / "log.csv")])
        first = tick()
        writer.execute("UPDATE log SET y = y + 1")
        assert tick().tags["dcee/inputs"] != first.tags["dcee/inputs"]


@pytest.mark.filterwarnings("ignore::dagster.PreviewWarning")
def test_dagsters_own_mapping_sets_owners_tags_and_conditions(small):
    condition = dg.AutomationCondition.on_cron("@daily")
    wanted = {"owners": ["team:trials"], "tags": {"phi": "no"}, "automation_condition": condition}
    definitions = build_definitions(small.study).map_asset_specs(func=lambda spec: spec.replace_attributes(**wanted))
    for spec in definitions.resolve_all_asset_specs():
        assert (spec.owners, spec.tags["phi"], spec.automation_condition) == (["team:trials"], "no", condition)
    result = materialize_all(definitions)
    assert result.success and result.get_asset_check_evaluations()


def test_the_component_takes_any_op_tags():
    tags = {"dagster/priority": 3, "dagster-k8s/config": {"container_config": {"resources": {"limits": {"cpu": 2}}}}}
    assert DceeStudy.resolve_from_yaml(json.dumps({"study": "s.yaml", "op_tags": tags})).op_tags == tags


@pytest.mark.system
def test_erasure_deletes_any_jobs_runs_that_name_the_participant_and_no_others(small, tmp_path, monkeypatch):
    ids = [str(number) for number in range(1, 13)]
    small_trial(small, ids, people=True).publish()
    monkeypatch.setenv("DAGSTER_HOME", str(tmp_path))
    shutil.copy(ROOT / "dagster.yaml", tmp_path)
    definitions, version = build_definitions(small.study, key_prefix="team"), dg.AssetKey(["team", "pilot", "version"])
    with dg.DagsterInstance.get() as instance:
        for participant in ("1", "4"):
            small.write("log_2.csv", "id,t,a,y", f"{participant},1,1,999")
            last = materialize_all(definitions, instance=instance, asset_selection=[version])
        assert not last.success and len(instance.get_runs()) == 2
        dcee("erase", small.saved(exclude={"1": "withdrew"}), "1", "--yes")
        assert [run.run_id for run in instance.get_runs()] == [last.run_id]
