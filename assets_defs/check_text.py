"""What Dagster shows of a check's results. It holds no participant's id or value."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from dcee_pipeline.checks.catalogue import Check, CheckType
from dcee_pipeline.pipeline.study_run import Run


@dataclass(frozen=True)
class CheckText:
    """The description and metadata of one evaluation of a check."""

    description: str
    metadata: dict[str, int | str]


def check_text(declared: CheckType, results: Sequence[Check], run: Run) -> CheckText:
    """Describe the `results` of one check on one asset, of which there may be none."""
    failed = [result for result in results if not result["passed"]]
    metadata: dict[str, int | str] = {"count": sum(result["count"] for result in results)}
    if not failed:
        return CheckText(declared.description if results else "Does not apply here.", metadata)
    subjects = [result["subject"] for result in failed if result["subject"]]
    if subjects:
        metadata["about"] = ", ".join(subjects)
    metadata["files and lines"] = _where_to_look(declared, run)
    return CheckText(failed[0]["remedy"] or "", metadata)


def _where_to_look(declared: CheckType, run: Run) -> str:
    study = shlex.quote(str(run.steps.study_file.path))
    store = shlex.quote(str(run.steps.store.folder))
    export = f"`dcee export {study} checks --store {store}`"
    if declared.stages == ("analysis",):  # some of these fail only when a lock is made
        return f"Once a version is published, {export} gives the full message."
    return f"`dcee check {study} --store {store}` prints them. For a published version, so does {export}."
