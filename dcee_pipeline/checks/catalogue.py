"""How a data check is declared, and the result that it gives."""

import json
import pkgutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, wraps
from importlib import import_module
from typing import Literal, ParamSpec

from typing_extensions import TypedDict  # pydantic refuses the standard one before Python 3.12

from dcee_pipeline.errors import DataError
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.plan import Study

Severity = Literal["error", "warning", "info"]
Stage = Literal["source", "table", "sensor", "component", "decision_points", "outcome", "analysis"]
Inputs = ParamSpec("Inputs")


class Check(TypedDict):
    """The result of a check: a row of the `checks` table, and its message with the types that the row's text lacks."""

    check: str
    subject: str | None  # the source, component, outcome or analysis, for checks that run on each
    severity: Severity
    passed: bool
    count: int
    message: str
    remedy: str | None
    participants: str | None  # a JSON list of the ids that the message names or quotes; None if that is not known
    typed_message: Message


@dataclass(frozen=True)
class Faults:
    """What a check's function found. A count of 0 passes, and the other fields but `subject` are then ignored."""

    count: int
    message: Text = ""
    subject: str | None = None
    is_note: bool = False  # these faults are too slight for the declared severity
    remedy: str | None = None  # in place of the declared one


@dataclass(frozen=True, kw_only=True)
class CheckType:
    """What is declared of a check. `declare` explains the fields."""

    name: str
    stages: tuple[Stage, ...]
    severity: Severity
    description: str
    remedy: str
    applies: Callable[[Study], object]
    forms: tuple[str, ...]
    tests_randomization: bool
    can_unblind: bool

    def result(self, faults: Faults) -> Check:
        """Return the result of finding these faults."""
        has_failed = faults.count > 0
        message = Message.of(faults.message if has_failed else self.description)
        return Check(
            check=self.name,
            subject=faults.subject,
            severity="info" if has_failed and faults.is_note else self.severity,
            passed=not has_failed,
            count=int(faults.count),
            message=str(message),
            remedy=(faults.remedy or self.remedy) if has_failed else None,
            participants=_participants_cell(message) if has_failed else None,
            typed_message=message,
        )


class FailedChecksError(DataError):
    """Checks of severity error have failed, and stop the run."""

    checks: tuple[Check, ...] = ()


_DECLARED: dict[str, CheckType] = {}  # filled as the modules of this package are imported


def declare(
    *,
    stage: Stage | tuple[Stage, ...],
    description: str,
    remedy: str,
    severity: Severity = "warning",
    applies: Callable[[Study], object] = lambda study: True,
    forms: tuple[str, ...] = ("log", "columns", "once"),
    tests_randomization: bool = False,
    can_unblind: bool = False,
    name: str | None = None,
) -> Callable[[Callable[Inputs, Faults]], Callable[Inputs, Check]]:
    """Declare the decorated function as a check. It returns `Faults`, and its callers get a `Check`.

    Parameters
    ----------
    stage
        Which of Dagster's assets shows the check, or several if several steps call it. One of "component" is made
        for each component's decision points, and one of "decision_points" once for the whole study.
    description
        What is true when it passes.
    remedy
        What to do when it fails.
    severity
        A failed error stops the run.
    applies
        Whether a plan can fail it.
    forms
        The forms of further component that it means something for. The others' results are left out.
    tests_randomization
        Whether its failure casts doubt on the coin flips, and so on every estimate.
    can_unblind
        Whether its failure could show an effect. A blinded study's steps must not call it.
    name
        The function's own name, unless this is given.
    """

    def decorate(find_faults: Callable[Inputs, Faults]) -> Callable[Inputs, Check]:
        check_type = CheckType(
            name=name or find_faults.__name__,
            stages=(stage,) if isinstance(stage, str) else stage,
            severity=severity,
            description=description,
            remedy=remedy,
            applies=applies,
            forms=forms,
            tests_randomization=tests_randomization,
            can_unblind=can_unblind,
        )
        if check_type.name in _DECLARED:
            raise ValueError(f"The check '{check_type.name}' is declared twice.")
        _DECLARED[check_type.name] = check_type
        return _giving_results(check_type, find_faults)

    return decorate


def part_of(declared: Callable[..., Check]) -> Callable[[Callable[Inputs, Faults]], Callable[Inputs, Check]]:
    """Make the decorated function a further way to fail a check that is declared at another function."""
    return lambda find_faults: _giving_results(vars(declared)["check_type"], find_faults)


@cache
def all_checks() -> dict[str, CheckType]:
    """Return every check by its name.

    The modules are imported only here, so that a cached step depends on no checks but those that it calls.
    """
    package = import_module(__name__.rpartition(".")[0])
    for module in pkgutil.iter_modules(package.__path__, prefix=f"{package.__name__}."):
        import_module(module.name)
    return dict(sorted(_DECLARED.items()))


def stopping(checks: Iterable[Check]) -> list[Check]:
    """Return the failed checks that stop a run."""
    return [result for result in checks if result["severity"] == "error" and not result["passed"]]


def with_remedy(result: Check) -> Message:
    """Return a failed check's message, and its remedy on the next line."""
    return result["typed_message"] + f"\n{result['remedy']}"


def require_passed(checks: Iterable[Check]) -> None:
    """Stop if any check of severity error has failed."""
    failed = stopping(checks)
    if failed:
        error = FailedChecksError(Message.join("\n", map(with_remedy, failed)))
        error.checks = tuple(failed)
        raise error


def _giving_results(check_type: CheckType, find_faults: Callable[Inputs, Faults]) -> Callable[Inputs, Check]:
    @wraps(find_faults)
    def run_check(*inputs: Inputs.args, **named_inputs: Inputs.kwargs) -> Check:
        return check_type.result(find_faults(*inputs, **named_inputs))

    vars(run_check)["check_type"] = check_type
    return run_check


def _participants_cell(message: Message) -> str | None:
    """A file's name or a quoted value may be anyone's, unless the message says whom it is about."""
    if message.names("file", "quote") and not message.about:
        return None
    return json.dumps(message.participants, ensure_ascii=False)
