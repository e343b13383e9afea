"""The library's data checks as Dagster asset checks."""

from collections.abc import Iterable, Iterator, Sequence

import dagster as dg

from assets_defs.check_text import check_text
from dcee_pipeline.checks.catalogue import Check, Stage, all_checks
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
    """Yield the result of each wanted check."""
    for key in sorted(wanted):
        declared = all_checks()[key.name]
        results = [result for result in checks if result["check"] == key.name]
        failed = [result for result in results if not result["passed"]]
        text = check_text(declared, results, run)
        is_error = declared.severity == "error" or key.name == ANALYSIS_FAILED
        yield dg.AssetCheckResult(
            asset_key=key.asset_key,
            check_name=key.name,
            passed=all(result["severity"] == "info" for result in failed),
            severity=dg.AssetCheckSeverity.ERROR if is_error else dg.AssetCheckSeverity.WARN,
            description=text.description,
            metadata=text.metadata,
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
