"""Looks for every problem in a study at once, and publishes nothing."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from dcee_pipeline.checks import Check
from dcee_pipeline.errors import DceeError
from dcee_pipeline.pipeline.run import Run


@dataclass
class Findings:
    faults: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)


def inspect(run: Run) -> Findings:
    """Tries each step that can still run. Analyses are fitted, as some faults show only then, unless blinded."""
    findings = Findings()

    def attempt(step: Callable[[], Any]) -> None:
        try:
            result = step()
        except DceeError as error:
            findings.faults.append(str(error))
            return
        found = result if isinstance(result, list) else result.facts.get("checks", []) if result else []
        findings.checks += [one for one in found if one not in findings.checks]

    for name in run.study.sources.by_name():
        attempt(partial(run.sources.entry, name))
    for step in (run.require_columns, run.timeline, run.decision_point_checks, run.outcomes):
        attempt(step)
    for sensor in run.study.sources.sensors:
        attempt(partial(run.sensor_summary, sensor))
    for name in run.study.analyses:
        attempt(partial(run.analysis_checks, name))
    stopping = [one for one in findings.checks if one["severity"] == "error" and not one["passed"]]
    said = "\n".join(findings.faults)
    findings.faults += [f"{one['message']}\n{one['remedy']}" for one in stopping if one["message"] not in said]
    findings.faults = list(dict.fromkeys(findings.faults))
    return findings
