"""The library's data checks as Dagster asset checks."""

from collections.abc import Iterable, Iterator, Sequence

import dagster as dg

from assets_defs.asset_keys import Keys
from assets_defs.check_text import check_text
from assets_defs.dagster_internals import has_verdict, resolved_job
from dcee_pipeline.checks.catalogue import Check, all_checks
from dcee_pipeline.pipeline.study_run import Run

# This check stops nothing, as the other analyses are still published. It is a failure all the same.
ANALYSIS_FAILED = "analysis_estimated"
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def check_spec(asset: dg.AssetKey, name: str) -> dg.AssetCheckSpec:
    """Return the spec of a data check on an asset."""
    declared = all_checks()[name]
    return dg.AssetCheckSpec(name, asset=asset, description=declared.description, blocking=declared.severity == "error")


def check_results(
    asset: dg.AssetKey, listed: Sequence[str], checks: Sequence[Check], run: Run
) -> dict[dg.AssetCheckKey, dg.AssetCheckResult]:
    """Return every failure among an asset's `checks`, and the passes of those that the run's plan has `listed`.

    A check that did not apply has no result, since Dagster would show any result as a pass or as a failure.
    """
    shown = {}
    for name in sorted({result["check"] for result in checks}):
        declared = all_checks()[name]
        results = [result for result in checks if result["check"] == name]
        passed = all(result["passed"] or result["severity"] == "info" for result in results)
        if passed and name not in listed:
            continue
        text = check_text(declared, results, run)
        is_error = declared.severity == "error" or name == ANALYSIS_FAILED
        shown[dg.AssetCheckKey(asset, name)] = dg.AssetCheckResult(
            asset_key=asset,
            check_name=name,
            passed=passed,
            severity=dg.AssetCheckSeverity.ERROR if is_error else dg.AssetCheckSeverity.WARN,
            description=text.description,
            metadata=text.metadata,
        )
    return shown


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


def fail_unreached(instance: dg.DagsterInstance, checks: Iterable[dg.AssetCheckKey]) -> None:
    """Fail those of these checks that still show an earlier run's verdict, after a run that did not reach them."""
    for key in _with_verdicts(instance, checks):
        evaluation = dg.AssetCheckEvaluation(
            asset_key=key.asset_key,
            check_name=key.name,
            passed=False,
            severity=dg.AssetCheckSeverity.WARN,
            description="Not evaluated, because `dcee run` failed before this check. That run's error says why.",
        )
        instance.report_runless_asset_event(evaluation)


def skip_lapsed(instance: dg.DagsterInstance, keys: Keys, checks: Iterable[dg.AssetCheckKey]) -> None:
    """Show as skipped those of these checks that did not apply to a run, but still show an earlier run's verdict.

    Dagster has no event for a skipped check. It shows one when a run plans the check and gives it no result.
    """
    specs = [dg.AssetCheckSpec(key.name, asset=key.asset_key) for key in _with_verdicts(instance, checks)]
    if not specs:
        return

    @dg.multi_asset_check(specs=specs, can_subset=True)
    def do_not_apply() -> Iterator[dg.AssetCheckResult]:
        yield from ()

    name = keys.named("skip_checks")
    job = dg.define_asset_job(name, dg.AssetSelection.all_asset_checks())
    definitions = dg.Definitions(asset_checks=[do_not_apply], jobs=[job])
    resolved_job(definitions, name).execute_in_process(run_config=QUIET, instance=instance)


def _with_verdicts(instance: dg.DagsterInstance, checks: Iterable[dg.AssetCheckKey]) -> list[dg.AssetCheckKey]:
    return [key for key in sorted(checks) if has_verdict(instance, key)]
