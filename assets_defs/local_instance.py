"""The store's own Dagster instance, in which `dcee run` materializes the study's assets."""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

import dagster as dg
from filelock import FileLock

from assets_defs.asset_checks import QUIET, fail_unreached, skip_lapsed
from assets_defs.asset_keys import Keys, store_tag
from assets_defs.assets import study_assets
from assets_defs.change_sensor import AS_OF_TAG, INPUTS_TAG, LOADED_TAG, plan_hash
from assets_defs.dagster_internals import add_tags, fail_run, recorded_runs, resolved_job
from assets_defs.definitions import update_job
from assets_defs.outline import DEFINITIONS_CURRENT, Outline
from assets_defs.run_resource import SharedRun
from assets_defs.study_parts import Placement
from dcee_pipeline.errors import DceeError
from dcee_pipeline.pipeline.input_watching import inputs_of
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.store import Store

COMMAND_TAG = "dcee/command"  # marks the runs that a command started, and not the daemon
_HERE = Path(__file__).parent
# A wheel carries the settings inside the package; a checkout has them at the top.
_SETTINGS = _HERE / "dagster.yaml" if (_HERE / "dagster.yaml").exists() else _HERE.parent / "dagster.yaml"
_UNFINISHED = [dg.DagsterRunStatus.NOT_STARTED, dg.DagsterRunStatus.STARTING, dg.DagsterRunStatus.STARTED]


@contextmanager
def instance_home(store: Store) -> Iterator[Path]:
    """Yield the folder of the store's Dagster instance, which is created if it does not exist."""
    home = store.folder / "dagster"
    with FileLock(store.folder / "dagster.lock"):
        if home.exists():
            _update_settings(home / "dagster.yaml")
        else:
            _create_instance(home)
    with _plainly_named(home) as path:
        yield path


def _create_instance(home: Path) -> None:
    """Set up an instance elsewhere and then move it in, since a half-made one would fail every later run."""
    draft = home.with_name("dagster.new")
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir()
    shutil.copyfile(_SETTINGS, draft / "dagster.yaml")
    with _plainly_named(draft) as path, open_instance(path):
        pass  # opening an instance creates its databases
    draft.rename(home)


def open_instance(home: Path) -> dg.DagsterInstance:
    """Open the instance in a folder. Given a folder, `local_temp` reads its settings and never removes it."""
    return dg.DagsterInstance.local_temp(str(home))


def _update_settings(path: Path) -> None:
    """Bring up to date the settings that an earlier release wrote. The user's own changes stay."""
    written = path.read_text("utf-8")
    settings = re.sub(
        r"dagster\S+noop_compute_log_manager(\s+class: )\w+", r"assets_defs.compute_logs\1NoComputeLogs", written
    )
    if "nux" not in settings:
        settings += "\nnux:\n  enabled: false\n"
    if settings != written:
        path.write_text(settings, "utf-8")


@contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """Yield the folder, or a link to it if its path has a character that Dagster's database URL would misread."""
    if not any(character in str(folder) for character in "?%#"):
        yield folder
        return
    with tempfile.TemporaryDirectory() as links:
        link = Path(links, "dagster")
        link.symlink_to(folder)
        yield link


def materialize(run: Run, is_live: bool) -> None:
    """Run the study's job in this process. The caller makes sure that no other `dcee run` is using the store."""
    store = run.steps.store
    keys = Keys(run.study.name)
    placement = Placement(keys, plans_checks=False)
    assets = study_assets(run.study, placement)
    checks = {*Outline.of(run.study, placement).check_keys, dg.AssetCheckKey(keys.version, DEFINITIONS_CURRENT)}
    shared = SharedRun(store.folder, start=lambda: nullcontext(run))
    definitions = dg.Definitions(
        assets=assets,
        jobs=[update_job(keys, assets, store.folder)],
        resources={keys.resource: dg.ResourceDefinition.hardcoded_resource(shared)},
    )
    with instance_home(store) as home, open_instance(home) as instance:
        # No other command is running, so a command's run that looks unfinished was killed.
        for killed in recorded_runs(instance, dg.RunsFilter(statuses=_UNFINISHED, tags={COMMAND_TAG: "run"})):
            fail_run(instance, killed.run, "The process of this run was stopped.")
        job = resolved_job(definitions, keys.job)
        # The files are listed in the sources' steps. Until they are known, the tag keeps the sensor waiting.
        tags = {COMMAND_TAG: "run", INPUTS_TAG: "", LOADED_TAG: plan_hash(run.study)} | store_tag(store.folder)
        if not is_live:
            tags[AS_OF_TAG] = run.steps.as_of.isoformat()
        try:
            result = job.execute_in_process(run_config=QUIET, instance=instance, tags=tags)
        except dg.DagsterExecutionInterruptedError:
            raise KeyboardInterrupt from None
        except Exception as error:
            fail_unreached(instance, checks.difference(shared.reported_checks))
            if isinstance(error, dg.Failure):
                raise DceeError(str(error.description)) from None
            raise
        add_tags(instance, result.run_id, {INPUTS_TAG: inputs_of(run)})
        skip_lapsed(instance, keys, checks.difference(shared.reported_checks))
