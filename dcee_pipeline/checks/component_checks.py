"""Makes the checks of a decision log speak of the further component that they were run on."""

from collections.abc import Iterable

from dcee_pipeline.checks.catalogue import Check, CheckType, all_checks
from dcee_pipeline.messages import Message
from dcee_pipeline.study.components import Component


def checks_of(component: Component, checks: Iterable[Check]) -> list[Check]:
    """Return those of a component's checks that suit its form, each with it as the subject. The main one's are kept."""
    if component.is_main:
        return list(checks)
    return [_naming(component, result) for result in checks if is_made_for(component, all_checks()[result["check"]])]


def is_made_for(component: Component, declared: CheckType) -> bool:
    """Return whether a check is one of a component's own, as against the whole study's or another form's."""
    return "component" in declared.stages and component.form in declared.forms


def _naming(component: Component, result: Check) -> Check:
    named = result.copy()
    named["subject"] = component.subject
    if not result["passed"]:
        named["typed_message"] = Message.of(f"In {component.place}: ") + result["typed_message"]
        named["message"] = str(named["typed_message"])
    return named
