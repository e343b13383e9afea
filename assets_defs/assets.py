"""A study's assets. Each asks the run for one step; tables pass between steps through the store's cache."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dagster as dg

from assets_defs import asset_metadata as metadata
from assets_defs.asset_checks import as_evaluation, check_results, check_specs
from assets_defs.asset_keys import Keys, as_code, store_tag
from assets_defs.run_resource import SharedRun
from assets_defs.schedules import freshness_policy, schedule_fault
from dcee_pipeline.checks.catalogue import Stage, require_passed, stopping
from dcee_pipeline.errors import DceeError
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.provenance import code_version
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.study.plan import DAILY, Study
from dcee_pipeline.study.source_keys import SensorSource
from dcee_pipeline.study.value_types import slug

_StepEvent = dg.MaterializeResult | dg.AssetCheckResult | dg.AssetCheckEvaluation


@dataclass(frozen=True)
class Placement:
    """Where a deployment puts a study's assets."""

    keys: Keys
    upstream: Mapping[str, Sequence[dg.AssetKey]] = field(default_factory=dict)  # by source, the user's own assets
    group_name: str | None = None
    op_tags: Mapping[str, Any] | None = None
    pool: str | None = None
    # Dagster writes three events for a planned check, and one for a check that a step only reports. Definitions that
    # are served must plan theirs, or the UI would not list them.
    plans_checks: bool = True

    @property
    def upstream_assets(self) -> set[dg.AssetKey]:
        """The user's assets that write the files of any source."""
        return {key for keys in self.upstream.values() for key in keys}


def study_assets(study: Study, placement: Placement) -> list[dg.AssetsDefinition]:
    """Return the assets of the sources, the decision points, the outcomes, each analysis and the version."""
    keys = placement.keys
    source_keys = [keys.source(name) for name in study.sources.by_name()]
    sources_but_the_log = [key for key in source_keys if key != keys.source("decisions")]
    decision_points = _asset(
        study,
        placement,
        key=keys.decision_points,
        compute=metadata.decision_points,
        description="Every decision point, with its study day, history features and eligibility.",
        deps=source_keys,
        kinds={"polars"},
        plan=(study.features, study.eligibility, study.proximal_outcomes),
        stages=["decision_points"],
    )
    outcomes = _asset(
        study,
        placement,
        key=keys.outcomes,
        compute=metadata.outcomes,
        description="Each participant's distal outcomes: observed, missing, or pending until follow-up ends.",
        deps=[keys.decision_points, *sources_but_the_log],
        kinds={"polars"},
        plan=(study.outcomes, study.follow_up),
        stages=["outcome"],
    )
    sources = list(_source_assets(study, placement))
    analyses: list[dg.AssetsDefinition] = []
    for name in study.analyses:
        analyses += _analysis_assets(study, placement, name)
    nuisance_keys = [keys.analysis(name, "nuisance") for name in study.analyses]
    result_keys = [asset.key for asset in analyses if asset.key not in nuisance_keys]
    version = version_asset(study, placement, deps=[keys.decision_points, keys.outcomes, *result_keys])
    return [*sources, decision_points, outcomes, *analyses, version]


def version_asset(
    study: Study | None, placement: Placement, deps: Sequence[dg.AssetKey], fault: str = ""
) -> dg.AssetsDefinition:
    """Return the asset that publishes a version.

    For a study file that has a `fault`, `study` is None and this is the only asset. It can still run, because each run
    reads the file anew.
    """
    description = "The numbered, immutable version: Arrow tables, plots, report and manifest."
    if fault:
        description += f" **The study cannot be loaded:** {as_code(fault)}"
    cron = study.schedule if study and not schedule_fault(study.schedule) else DAILY
    return _asset(
        study,
        placement,
        key=placement.keys.version,
        compute=metadata.version,
        description=description,
        deps=deps,
        kinds={"arrow"},
        plan=study.blinded if study else None,
        freshness=freshness_policy(cron),
    )


def _source_assets(study: Study, placement: Placement) -> Iterator[dg.AssetsDefinition]:
    """Yield an asset for each source."""
    keys = placement.keys
    for name, source in study.sources.by_name().items():
        origin = "a database" if source.database else ", ".join(map(as_code, source.patterns))
        upstream = placement.upstream.get(name, ())
        # Reading this source reads those that it needs, so it must wait for any asset that writes them.
        written_upstream = [other for other in study.sources.needed_by(name) if placement.upstream.get(other)]
        needed = dict.fromkeys([*study.sources.declared_needs(name), *written_upstream])
        yield _asset(
            study,
            placement,
            key=keys.source(name),
            compute=partial(metadata.source, name),
            description=f"The source {as_code(name)}, read from {origin}. Only new or changed files are parsed.",
            deps=[*upstream, *map(keys.source, needed)],
            kinds={"duckdb", "parquet"},
            plan=source,
            stages=["source", "sensor" if isinstance(source, SensorSource) else "table"],
            is_in=partial(_has_source, name),
            follows_upstream=bool(upstream),
        )


def _has_source(name: str, study: Study) -> bool:
    return name in study.sources.by_name()


def _analysis_assets(study: Study, placement: Placement, name: str) -> Iterator[dg.AssetsDefinition]:
    """Yield an analysis's assets: its estimates, and its nuisance predictions and curve if it has them."""
    analysis = study.analyses[name]
    keys = placement.keys
    asset = partial(_asset, study, placement, plan=analysis, is_in=lambda current: name in current.analyses)
    estimator = analysis.estimator
    inputs = [keys.decision_points]
    if study.is_distal(name):
        inputs.append(keys.outcomes)
    if estimator.has_nuisance:
        first_stage = estimator.first_stage_summary(analysis.options)
        yield asset(
            key=keys.analysis(name, "nuisance"),
            compute=partial(metadata.nuisance, name),
            description=f"Predictions of {as_code(analysis.outcome)}, {as_code(first_stage)}.",
            deps=inputs,
            kinds={"numpy"},
        )
        inputs = [*inputs, keys.analysis(name, "nuisance")]
    yield asset(
        key=keys.analysis(name, "estimates"),
        compute=partial(metadata.estimates, name),
        description=f"The {estimator.title} of one prompt on {as_code(analysis.outcome)}, with moderators "
        f"{as_code(analysis.moderators)}.",
        deps=inputs,
        kinds={"numpy"},
        stages=["analysis"],
    )
    if analysis.curve:
        yield asset(
            key=keys.analysis(name, "curve"),
            compute=partial(metadata.curve, name),
            description=f"The effect along {as_code(analysis.curve)}, with its pointwise interval and simultaneous "
            "band.",
            deps=[keys.analysis(name, "estimates")],
            kinds={"matplotlib"},
        )


def _asset(
    study: Study | None,
    placement: Placement,
    *,
    key: dg.AssetKey,
    compute: Callable[[Run, Keys], metadata.AssetOutput],
    description: str,
    deps: Sequence[dg.AssetKey],
    kinds: set[str],
    plan: Any,
    stages: Sequence[Stage] = (),
    freshness: dg.FreshnessPolicy | None = None,
    is_in: Callable[[Study], bool] = lambda current: True,
    follows_upstream: bool = False,
) -> dg.AssetsDefinition:
    """Return an asset that calls `compute` on the shared run, and reports its metadata and checks.

    `plan` is this asset's part of the study file: when it changes, Dagster shows the asset as out of date. `stages`
    choose its checks. `is_in` says whether the study file, as a run finds it, still has this asset. `follows_upstream`
    says that one of the user's assets writes its files.
    """
    keys = placement.keys
    spec = dg.AssetSpec(
        key,
        description=description,
        deps=deps,
        kinds=kinds,
        group_name=placement.group_name or slug(keys.study_name),
        code_version=f"{code_version()}-{content_hash(plan)[:8]}",
        freshness_policy=freshness,
        skippable=True,
    )
    checks = check_specs(study, key, *stages) if study else []
    unplanned = [] if placement.plans_checks else [check.key for check in checks]

    # Only a multi-asset lets a job take its checks without it, or it without its checks.
    @dg.multi_asset(
        name=key.to_python_identifier(),
        specs=[spec],
        check_specs=checks if placement.plans_checks else [],
        required_resource_keys={keys.resource},
        op_tags=placement.op_tags,
        pool=placement.pool,
        can_subset=True,
    )
    def step(context: dg.AssetExecutionContext) -> Iterator[_StepEvent]:
        shared: SharedRun = getattr(context.resources, keys.resource)
        if follows_upstream:
            shared.close()  # earlier steps listed files, and read the clock, before the upstream asset wrote
        try:
            run = shared.get()
            result = compute(run, keys) if is_in(run.study) else metadata.LEFT_THE_STUDY
            if not stopping(result.checks) and key in context.selected_asset_keys:
                yield dg.MaterializeResult(
                    asset_key=key, metadata=result.metadata, data_version=dg.DataVersion(result.data_version)
                )
            yield from check_results(context.selected_asset_check_keys, result.checks, run)
            yield from map(as_evaluation, check_results(unplanned, result.checks, run))
            shared.reported_checks.update(unplanned)
            require_passed(result.checks)
            return
        except DceeError as error:
            fault = str(error)
        # Raised out here, so that Dagster shows the sentence and no chain of tracebacks.
        raise dg.Failure(fault, metadata=store_tag(shared.store))

    return step
