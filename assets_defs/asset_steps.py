"""What an asset's step reports. The assets are those of the loaded plan, and the results those of the run's plan."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import dagster as dg

from assets_defs.asset_checks import as_evaluation, check_results, skip_lapsed
from assets_defs.asset_metadata import LEFT_THE_STUDY, AssetOutput
from assets_defs.dagster_internals import run_of
from assets_defs.outline import DEFINITIONS_CURRENT, Outline, definitions_current
from assets_defs.run_resource import SharedRun
from assets_defs.study_parts import Part, Placement, study_parts
from dcee_pipeline.checks.catalogue import require_passed, stopping

StepEvent = dg.MaterializeResult | dg.AssetMaterialization | dg.AssetCheckResult | dg.AssetCheckEvaluation
_Results = Mapping[dg.AssetCheckKey, dg.AssetCheckResult]


@dataclass(frozen=True)
class Step:
    """One step of a Dagster run."""

    context: dg.AssetExecutionContext
    shared: SharedRun
    placement: Placement
    left_out: set[dg.AssetCheckKey]  # those of its asset's checks that the job did not select

    @cached_property
    def parts(self) -> dict[dg.AssetKey, Part]:
        """The assets of the study file as this run read it."""
        return study_parts(self.shared.get().study, self.placement)

    @property
    def reports_checks(self) -> bool:
        """Whether the job takes this step's asset with any of its checks."""
        return bool(self.context.selected_asset_check_keys) or not self.left_out

    def output(self, key: dg.AssetKey) -> AssetOutput:
        """Return what an asset reports, and compute it if no earlier step on the shared run has."""
        outputs = self.shared.outputs
        if key not in outputs:
            part = self.parts.get(key)
            outputs[key] = part.compute(self.shared.get(), self.placement.keys) if part else LEFT_THE_STUDY
        return outputs[key]

    def results(self, key: dg.AssetKey) -> _Results:
        """Return the results of an asset's checks."""
        part = self.parts.get(key)
        if part is None or not part.checks:
            return {}
        return check_results(key, part.checks, self.output(key).checks, self.shared.get())

    def report(self, results: _Results) -> Iterator[StepEvent]:
        """Yield the results, whether or not the run planned them. A planned check without one shows as skipped."""
        if not self.reports_checks:
            return
        planned = self.context.selected_asset_check_keys
        for key, result in results.items():
            if key not in self.left_out and self.shared.reported_checks.get(key) != result:
                yield result if key in planned else as_evaluation(result)
                self.shared.reported_checks[key] = result


def part_events(key: dg.AssetKey, step: Step) -> Iterator[StepEvent]:
    """Compute any asset but the version, and yield its metadata and checks."""
    output = step.output(key)
    if not stopping(output.checks) and key in step.context.selected_asset_keys:
        yield _materialization(key, output)
    yield from step.report(step.results(key))
    require_passed(output.checks)


def version_events(version: Part, defined: Outline, step: Step) -> Iterator[StepEvent]:
    """Publish the version, and see that Dagster's checks are the version's, whichever other steps have run.

    `defined` is the outline of this process's definitions, which may be newer than those that the UI shows.
    """
    run = step.shared.get()
    loaded = Outline.model_validate_json(step.shared.loaded) if step.shared.loaded else defined
    current = Outline.of(run.study, step.placement)
    publishes = version.key in step.context.selected_asset_keys
    if publishes:
        yield from _stand_in(step, loaded, current)
    results = [result for key in step.parts for result in step.results(key).values()]
    verdict = definitions_current(version.key, loaded, current, results)
    if publishes:
        yield _materialization(version.key, version.compute(run, step.placement.keys))
    yield from step.report({dg.AssetCheckKey(version.key, DEFINITIONS_CURRENT): verdict})


def _stand_in(step: Step, loaded: Outline, current: Outline) -> Iterator[StepEvent]:
    """Yield the checks of the assets that had no step on the shared run, and metadata in place of any that misleads."""
    others = [key for key in dict.fromkeys([*step.parts, *loaded.asset_keys]) if key not in step.shared.outputs]
    # Otherwise an asset that the run left out keeps its metadata, as is usual in Dagster.
    old_metadata_misleads = loaded != current or step.shared.get().study.blinded
    lapsed = {check for check in loaded.check_keys if check.asset_key in others}
    for key in others:
        results = step.results(key)
        checks = step.output(key).checks if results else []
        if old_metadata_misleads and not stopping(checks) and _is_from_another_run(step, key):
            yield dg.AssetMaterialization(key, metadata=step.output(key).metadata)
        yield from step.report(results)
        require_passed(checks)
        lapsed.difference_update(results)
    if step.reports_checks:
        skip_lapsed(step.context.instance, step.placement.keys, lapsed)


def _is_from_another_run(step: Step, key: dg.AssetKey) -> bool:
    """Return whether the asset shows the metadata of another of Dagster's runs."""
    latest = step.context.instance.get_latest_materialization_event(key)
    return latest is not None and latest.run_id != run_of(step.context).run_id


def _materialization(key: dg.AssetKey, output: AssetOutput) -> dg.MaterializeResult:
    return dg.MaterializeResult(
        asset_key=key, metadata=output.metadata, data_version=dg.DataVersion(output.data_version)
    )
