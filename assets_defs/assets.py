"""A study's assets. Each asks the run for one step; tables pass between steps through the store's cache."""

from collections.abc import Callable, Iterator
from functools import partial

import dagster as dg

from assets_defs import outline
from assets_defs.asset_checks import check_spec
from assets_defs.asset_keys import op_name, store_tag
from assets_defs.asset_steps import Step, StepEvent, part_events, version_events
from assets_defs.outline import Outline
from assets_defs.run_resource import SharedRun
from assets_defs.study_parts import Part, Placement, study_parts, version_part
from dcee_pipeline.errors import DceeError
from dcee_pipeline.provenance import code_version
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import slug


def study_assets(study: Study | None, placement: Placement, fault: str = "") -> list[dg.AssetsDefinition]:
    """Return the assets of the sources, the decision points, the outcomes, each analysis and the version.

    For a study file that has a `fault`, `study` is None and the version is the only asset. It can still run, because
    each run reads the file anew.
    """
    assets = []
    parts = study_parts(study, placement) if study else {}
    for key, part in parts.items():
        checks = [check_spec(key, name) for name in part.checks]
        assets.append(_asset(part, placement, checks, partial(part_events, key)))
    version = version_part(study, placement, fault)
    is_current = dg.AssetCheckSpec(outline.DEFINITIONS_CURRENT, asset=version.key, description=outline.DESCRIPTION)
    events = partial(version_events, version, Outline.of(study, placement))
    return [*assets, _asset(version, placement, [is_current], events)]


def _asset(
    part: Part, placement: Placement, checks: list[dg.AssetCheckSpec], events: Callable[[Step], Iterator[StepEvent]]
) -> dg.AssetsDefinition:
    """Return an asset whose step reports these `events`."""
    keys = placement.keys
    spec = dg.AssetSpec(
        part.key,
        description=part.description,
        deps=part.deps,
        kinds=part.kinds,
        group_name=placement.group_name or slug(keys.study_name),
        code_version=f"{code_version()}-{content_hash(part.plan)[:8]}",
        freshness_policy=part.freshness,
        skippable=True,
    )

    # Only a multi-asset lets a job take its checks without it, or it without its checks.
    @dg.multi_asset(
        name=op_name(part.key),
        specs=[spec],
        check_specs=checks if placement.plans_checks else [],
        required_resource_keys={keys.resource},
        op_tags=placement.op_tags,
        pool=placement.pool,
        can_subset=True,
    )
    def step(context: dg.AssetExecutionContext) -> Iterator[StepEvent]:
        shared: SharedRun = getattr(context.resources, keys.resource)
        if part.follows_upstream:
            shared.close()  # earlier steps listed files, and read the clock, before the upstream asset wrote
        selected = context.selected_asset_check_keys
        listed = {dg.AssetCheckKey(part.key, check.name) for check in checks}
        left_out = listed - selected if placement.plans_checks else set()
        try:
            yield from events(Step(context, shared, placement, left_out))
            return
        except DceeError as error:
            fault = str(error)
        # Raised out here, so that Dagster shows the sentence and no chain of tracebacks.
        raise dg.Failure(fault, metadata=store_tag(shared.store))

    return step
