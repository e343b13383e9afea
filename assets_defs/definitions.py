"""Puts a study's assets, job, sensor and schedule together."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import dagster as dg

from assets_defs.asset_keys import Keys, as_code, key_of, key_text, store_tag
from assets_defs.assets import study_assets
from assets_defs.change_sensor import RequestFor, change_sensor
from assets_defs.outline import Outline
from assets_defs.run_resource import RunSettings, run_resource
from assets_defs.schedules import schedule_fault
from assets_defs.study_parts import Placement
from assets_defs.upstream_activity import backfill_of
from dcee_pipeline.errors import PlanError, suggestion, warn
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.plan import DAILY, Study
from dcee_pipeline.study.study_file import load_study, salvaged_name


def build_definitions(
    study: Path | str,
    *,
    store: Path | str | None = None,
    upstream: Mapping[str, Any] | None = None,
    as_of: datetime | str | None = None,
    scheduler: str | None = None,
    key_prefix: str | Sequence[str] | None = None,
    group_name: str | None = None,
    op_tags: Mapping[str, Any] | None = None,
    pool: str | None = None,
    start_stopped: bool = False,
    key_map: Mapping[str, str] | None = None,
    unblind: bool = False,
) -> dg.Definitions:
    """Return the assets, checks, job, sensor and schedule of the study in a file.

    A study file with a fault gives its `version` asset alone, so that the rest of the code location still loads.

    Parameters
    ----------
    study
        The study file.
    store
        The result store; by default `.dcee` beside the study file.
    upstream
        For a source (`participants`, `decisions`, `components.NAME` or `sensors.NAME`), your own assets that write its
        files: an asset, its key or a list of them.
    as_of
        Stops the clock at this time.
    scheduler
        The address of a Dask scheduler.
    key_prefix, group_name, op_tags, pool
        Dagster's settings of those names, which apply to every asset.
    start_stopped
        Whether the sensor and the schedule wait to be switched on.
    key_map
        Other keys for single assets, as in `{"pilot/version": "results/pilot"}`.
    unblind
        Whether to estimate the effects of a blinded plan. It needs a `store` of its own.
    """
    path = Path(study).absolute()
    settings = RunSettings(path, Store.folder_of(path, store), as_of=as_of, scheduler=scheduler, unblind=unblind)
    if unblind and store is None:
        raise PlanError("unblind needs a 'store' of its own, which the trial team cannot read.")
    plan, fault = plan_or_fault(path)
    name = plan.name if plan else salvaged_name(path)
    placement = Placement(
        keys=Keys(name, prefix=_prefix_parts(key_prefix), renamed=key_map or {}),
        upstream=_upstream_keys(plan, upstream or {}),
        group_name=group_name,
        op_tags=op_tags,
        pool=pool,
    )
    return study_definitions(settings, placement, plan, fault, start_stopped)


def plan_or_fault(path: Path) -> tuple[Study | None, str]:
    """Return the study file's plan and "". If it cannot be loaded, warn, and return None and the fault."""
    try:
        return load_study(path).study, ""
    except PlanError as error:
        warn(str(error))
        return None, str(error)


def study_definitions(
    settings: RunSettings, placement: Placement, plan: Study | None, fault: str, start_stopped: bool = False
) -> dg.Definitions:
    """Return the definitions of a plan. The plan only shapes the assets: each run reads the study file anew."""
    keys = placement.keys
    assets = study_assets(plan, placement, fault)
    if plan:
        _warn_of_unused_keys(keys.renamed, assets)
    job = update_job(keys, assets, settings.store)
    loaded = Outline.of(plan, placement)

    def request_for(study: Study | None) -> Callable[..., dg.RunRequest]:
        current = Outline.of(study, placement)
        if current == loaded:
            return dg.RunRequest
        # Dagster plans the run from the loaded assets, but the run's process may load them anew, and fails on a step
        # that differs. So the version's step stands in for those assets, and is told what the UI shows.
        return partial(
            dg.RunRequest,
            asset_selection=[*loaded.unchanged_in(current), keys.version],
            run_config={"resources": {keys.resource: {"config": {"loaded": loaded.model_dump_json()}}}},
        )

    cron = plan.schedule if plan else DAILY
    return dg.Definitions(
        assets=assets,
        jobs=[job],
        sensors=[change_sensor(settings, placement, job, request_for, stopped=start_stopped, loaded=plan)],
        schedules=[_schedule(settings, placement, job, request_for, cron=cron, stopped=start_stopped)],
        resources={keys.resource: run_resource(settings)},
    )


def _schedule(
    settings: RunSettings, placement: Placement, job: Any, request_for: RequestFor, cron: str, stopped: bool
) -> dg.ScheduleDefinition:
    """Return the schedule that runs the job by the calendar. It is daily if Dagster does not accept `cron`."""
    description = "Participants finish follow-up by the calendar, even when no file arrives."
    if refusal := schedule_fault(cron):
        warn(f"{settings.study.name}: {refusal}")
        description = as_code(refusal)
        cron = DAILY

    @dg.schedule(
        name=placement.keys.named("on_schedule"),
        job=job,
        cron_schedule=cron,
        execution_timezone="UTC",
        default_status=dg.DefaultScheduleStatus.STOPPED if stopped else dg.DefaultScheduleStatus.RUNNING,
        description=description,
    )
    def on_schedule(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        if placement.upstream:
            waiting = backfill_of(context.instance, placement.upstream_assets)
            if waiting:
                return dg.SkipReason(waiting)
        try:
            current = load_study(settings.study).study
        except PlanError:
            current = None  # the run fails with this fault, where alerts can see it
        make_request = request_for(current)
        return make_request()

    return on_schedule


def _warn_of_unused_keys(key_map: Mapping[str, str], assets: Sequence[dg.AssetsDefinition]) -> None:
    """Warn of each entry that renames no asset. An error would take down the code location when an analysis goes."""
    keys = [key_text(asset.key) for asset in assets]
    for old, new in key_map.items():
        if new not in keys:
            warn(f"key_map: the study has no asset '{old}'. {suggestion(old, keys)}")


def update_job(keys: Keys, assets: Sequence[dg.AssetsDefinition], store: Path) -> Any:
    """Return the job that materializes all of a study's assets in one process."""
    return dg.define_asset_job(
        keys.job,
        selection=dg.AssetSelection.assets(*assets),
        executor_def=dg.in_process_executor,  # the multiprocess executor would add seconds to every step
        tags=store_tag(store),
        description="Runs what changed, and publishes a version if the results are new.",
    )


def _prefix_parts(key_prefix: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return the steps of a prefix that is written as "a/b" or as a list."""
    parts = key_prefix.split("/") if isinstance(key_prefix, str) else key_prefix
    return tuple(part for part in parts or () if part)


def _upstream_keys(study: Study | None, upstream: Mapping[str, Any]) -> dict[str, list[dg.AssetKey]]:
    """Return the keys of the user's assets, by source. While the study file has a fault, any source's name is taken."""
    sources = list(study.sources.by_name() if study else upstream)
    keys_by_source = {}
    for written, assets in upstream.items():
        name = written if written in sources else f"sensors.{written}"
        if name not in sources:
            raise PlanError(f"upstream: the study has no source '{written}'. {suggestion(written, sources)}")
        listed = assets if isinstance(assets, list | tuple) else [assets]
        keys_by_source[name] = [key_of(asset) for asset in listed]
    return keys_by_source
