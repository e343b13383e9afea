"""Each member that Dagster does not mark as public still does what we need, and one module alone uses them."""

import ast
import inspect
import re
import time
from pathlib import Path

import dagster as dg
import pytest
from dagster._annotations import PUBLIC, is_public
from dagster._core.execution.backfill import BulkActionStatus, PartitionBackfill

from assets_defs import dagster_internals as internals
from assets_defs.asset_keys import key_from_text, key_text, op_name
from assets_defs.local_instance import instance_home
from dcee_pipeline.errors import DceeError
from dcee_pipeline.store.store import Store
from tests.pipeline.small_trial import QUIET
from tests.support import ROOT

STEP_FAILURE = {dg.DagsterEventType.STEP_FAILURE}


@dg.asset
def first(context: dg.AssetExecutionContext):
    return dg.MaterializeResult(metadata={"run": internals.run_of(context).run_id})


@dg.asset(deps=[first])
def second():
    raise dg.Failure("outer", metadata={"mark": "ours"}) from ValueError("inner")


@pytest.fixture(scope="module")
def instance():
    with dg.instance_for_test() as opened:
        yield opened


@pytest.fixture(scope="module")
def job():
    definitions = dg.Definitions(assets=[first, second], jobs=[dg.define_asset_job("both")])
    return internals.resolved_job(definitions, "both")


@pytest.fixture(scope="module")
def run_id(instance, job):
    return job.execute_in_process(QUIET, instance=instance, raise_on_error=False, tags={"inputs": ""}).run_id


def test_a_run_is_listed_with_its_time_and_takes_new_tags(instance, run_id):
    internals.add_tags(instance, run_id, {"inputs": "known"})
    (record,) = internals.recorded_runs(instance, dg.RunsFilter(tags={"inputs": "known"}))
    assert record.run.run_id == run_id
    assert 0 <= time.time() - record.updated.timestamp() < 600


def test_an_unfinished_run_can_be_failed(instance, job):
    run = instance.create_run_for_job(job)
    internals.fail_run(instance, run, "It was killed.")
    assert instance.get_run_by_id(run.run_id).status == dg.DagsterRunStatus.FAILURE
    (entry,) = internals.events_of(instance, run.run_id, {dg.DagsterEventType.RUN_FAILURE})
    assert entry.message == "It was killed."
    assert not list(internals.error_messages(entry))
    assert not internals.failure_metadata(entry)


def test_a_failure_gives_its_messages_and_metadata(instance, run_id):
    (entry,) = internals.events_of(instance, run_id, STEP_FAILURE)
    assert [message.split()[-1] for message in internals.error_messages(entry)] == ["outer", "inner"]
    assert internals.failure_metadata(entry)["mark"].value == "ours"
    assert internals.materialization_in(entry) is None


def test_a_step_knows_its_run_and_an_event_its_materialization(instance, run_id):
    entry = instance.get_latest_materialization_event(first.key)
    assert internals.materialization_in(entry).metadata["run"].value == run_id


def test_a_check_has_a_verdict_only_once_it_is_evaluated():
    @dg.asset_check(asset=first)
    def sound():
        return dg.AssetCheckResult(passed=False)

    with dg.instance_for_test() as instance:
        assert not internals.has_verdict(instance, sound.check_key)
        dg.materialize([first, sound], instance=instance, run_config=QUIET)
        assert internals.has_verdict(instance, sound.check_key)


def test_captured_output_is_deleted(instance, run_id):
    folder = Path(instance.storage_directory(), run_id)
    assert list(folder.rglob("*.err"))
    internals.delete_captured_output(instance, run_id)
    assert not list(folder.rglob("*.err"))


def test_only_an_unfinished_backfill_holds_its_assets(instance):
    backfill = PartitionBackfill(
        backfill_id="one",
        status=BulkActionStatus.REQUESTED,
        from_failure=False,
        tags={},
        backfill_timestamp=time.time(),
        asset_selection=[first.key],
    )
    instance.add_backfill(backfill)
    assert internals.assets_in_backfills(instance) == {first.key}
    instance.update_backfill(backfill.with_status(BulkActionStatus.COMPLETED_SUCCESS))
    assert not internals.assets_in_backfills(instance)


def test_a_stores_instance_is_made_whole_and_captures_nothing(tmp_path, job):
    store = Store(tmp_path / "store")
    store.create()
    with instance_home(store) as home:
        assert {"runs.db", "index.db", "schedules.db"} <= {path.name for path in home.rglob("*.db")}
        with dg.DagsterInstance.local_temp(str(home)) as own:
            job.execute_in_process(QUIET, instance=own, raise_on_error=False)
        assert not list(home.rglob("*.err"))


@pytest.mark.parametrize("replacement", [property(lambda self: self.gone), lambda self, run_id: []])
def test_a_member_that_goes_or_changes_is_named_with_a_remedy(instance, monkeypatch, replacement):
    monkeypatch.setattr(dg.DagsterInstance, "all_logs", replacement)
    with pytest.raises(DceeError, match=r"removed or changed DagsterInstance\.all_logs.*install dagster=="):
        internals.events_of(instance, "any", STEP_FAILURE)


def test_the_release_that_the_error_advises_is_the_oldest_allowed():
    assert f'"dagster>={internals.TESTED_RELEASE},' in (ROOT / "pyproject.toml").read_text()


def test_keys_are_written_as_dagster_writes_them():
    key = key_from_text("results/pilot-2.b")
    assert key == dg.AssetKey.from_user_string("results/pilot-2.b")
    assert key_text(key) == key.to_user_string()
    assert op_name(key) == key.to_python_identifier()


def is_documented(owner, name):
    """Dagster's reference shows the members that are marked public, and the fields that a docstring lists."""
    is_listed = re.search(rf"^\s+{name} \(", owner.__doc__ or "", re.MULTILINE)
    annotation = vars(owner).get("__annotations__", {}).get(name)
    is_public_field = PUBLIC in getattr(annotation, "__metadata__", ())
    return bool(is_listed) or is_public_field or is_public(inspect.getattr_static(owner, name))


def unmarked(owner):
    return {name for name in dir(owner) if not name.startswith("__") and not is_documented(owner, name)}


def unmarked_uses(source, own_names=frozenset()):
    """Types are not inferred. An instance is known by its name, and another class by a member of several words."""
    classes = [dg.DagsterInstance, dg.AssetKey, dg.AssetsDefinition, dg.Definitions, dg.DagsterRun, dg.RunRecord]
    classes += [dg.EventLogEntry, dg.EventLogRecord, dg.DagsterEvent]
    members = {name for owner in classes for name in unmarked(owner) if "_" in name.strip("_")} - own_names
    exported = [owner for owner in vars(dg).values() if inspect.isclass(owner)]
    uses = set()
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.Attribute):
            continue
        name = node.attr
        if ast.unparse(node.value).lower().endswith("instance"):
            if name in unmarked(dg.DagsterInstance):
                uses.add(name)
        elif name in members and not any(hasattr(owner, name) and is_documented(owner, name) for owner in exported):
            uses.add(name)
    return uses


def test_the_search_for_unmarked_members_finds_them():
    source = (
        "context.instance.get_runs(); instance.upgrade(); instance.get_run_records(); key.to_user_string(); key.path"
    )
    assert unmarked_uses(source) == {"get_runs", "upgrade", "to_user_string"}


def test_no_other_module_uses_an_unmarked_member():
    sources = {
        path: path.read_text() for package in ("assets_defs", "dcee_cli") for path in (ROOT / package).rglob("*.py")
    }
    own_methods = set(re.findall(r"def (\w+)\(self", "".join(sources.values())))
    uses = {path.name: unmarked_uses(source, own_methods) for path, source in sources.items() if "dagster" in source}
    assert {name: members for name, members in uses.items() if members} == {}
