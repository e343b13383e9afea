"""The library's data checks as Dagster asset checks."""

import shlex
from collections.abc import Iterable, Iterator, Sequence

import dagster as dg

from dcee_pipeline.checks.catalogue import Check, CheckType, Stage, all_checks
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.study.plan import Study

# This check stops nothing, as the other analyses are still published. It is a failure all the same.
ANALYSIS_FAILED = "analysis_estimated"


def check_specs(study: Study, asset: dg.AssetKey, *stages: Stage) -> list[dg.AssetCheckSpec]:
    """Return the checks of these stages that this plan can fail. Notes, of severity info, are only in the store."""
    specs = []
    for name, declared in all_checks().items():
        is_of_asset = not set(declared.stages).isdisjoint(stages)
        if is_of_asset and declared.severity != "info" and declared.applies(study):
            blocking = declared.severity == "error"
            specs.append(dg.AssetCheckSpec(name, asset=asset, description=declared.description, blocking=blocking))
    return specs


def check_results(
    wanted: Iterable[dg.AssetCheckKey], checks: Sequence[Check], run: Run
) -> Iterator[dg.AssetCheckResult]:
    """Give counts, advice and where to look. The messages, and even files' names, may show participants."""
    for key in sorted(wanted):
        declared = all_checks()[key.name]
        results = [result for result in checks if result["check"] == key.name]
        failed = [result for result in results if not result["passed"]]
        metadata: dict[str, int | str] = {"count": sum(result["count"] for result in results)}
        subjects = [result["subject"] for result in failed if result["subject"]]
        if subjects:
            metadata["about"] = ", ".join(subjects)
        if failed:
            metadata["files and lines"] = _where_to_look(declared, run)
            description = failed[0]["remedy"]
        else:
            description = declared.description if results else "Does not apply here."
        is_error = declared.severity == "error" or key.name == ANALYSIS_FAILED
        yield dg.AssetCheckResult(
            asset_key=key.asset_key,
            check_name=key.name,
            passed=all(result["severity"] == "info" for result in failed),
            severity=dg.AssetCheckSeverity.ERROR if is_error else dg.AssetCheckSeverity.WARN,
            description=description,
            metadata=metadata,
        )


def as_evaluation(result: dg.AssetCheckResult) -> dg.AssetCheckEvaluation:
    """Return a result as the event that a step may report for a check that its run did not plan."""
    assert result.asset_key and result.check_name
    return dg.AssetCheckEvaluation(
        asset_key=result.asset_key,
        check_name=result.check_name,
        passed=result.passed,
        severity=result.severity,
        description=result.description,
        metadata=result.metadata,
    )


def not_evaluated(key: dg.AssetCheckKey) -> dg.AssetCheckEvaluation:
    """Return the failure of a check that a failed run did not reach."""
    return dg.AssetCheckEvaluation(
        asset_key=key.asset_key,
        check_name=key.name,
        passed=False,
        severity=dg.AssetCheckSeverity.WARN,
        description="Not evaluated, because `dcee run` failed before this check. That run's error says why.",
    )


def _where_to_look(declared: CheckType, run: Run) -> str:
    study = shlex.quote(str(run.steps.study_file.path))
    store = shlex.quote(str(run.steps.store.folder))
    export = f"`dcee export {study} checks --store {store}`"
    if declared.stages == ("analysis",):  # some of these fail only when a lock is made
        return f"Once a version is published, {export} gives the full message."
    return f"`dcee check {study} --store {store}` prints them. For a published version, so does {export}."
