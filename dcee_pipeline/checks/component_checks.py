"""Makes the checks of a decision log speak of the further component that they were run on."""

from collections.abc import Collection, Iterable

from dcee_pipeline.checks.catalogue import Check, CheckType, all_checks
from dcee_pipeline.messages import Message
from dcee_pipeline.study.components import Component


def checks_of(component: Component, checks: Iterable[Check], of_main: Collection[Check] = ()) -> list[Check]:
    """Return a further component's own checks, each with it as the subject. The main one's are returned as they are.

    Its windows repeat the checks of each sensor. Such a result is kept only if it failed, and is not among `of_main`.
    """
    if component.is_main:
        return list(checks)
    own = []
    for result in checks:
        declared = all_checks()[result["check"]]
        is_news_of_study = "component" not in declared.stages and not result["passed"] and result not in of_main
        if is_made_for(component, declared) or is_news_of_study:
            own.append(_naming(component, result))
    return own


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
