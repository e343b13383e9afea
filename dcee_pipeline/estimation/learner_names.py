"""The learners' names and options, checked without importing any of them."""

import re
from typing import Any, NamedTuple

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.formulas.formula_functions import MAX_BASIS_SIZE

LEARNERS = ("zero", "lm", "gam", "forest", "boosting", "stack", "history")
STACK_MEMBERS = ("gam", "forest", "boosting")  # by default
SKLEARN_NAME = re.compile(r"sklearn\.(?P<module>[a-z][a-z_]*)\.[A-Z][A-Za-z0-9]*")


class _OptionRange(NamedTuple):
    number_type: type
    low: int
    high: int


_OUR_NAMES_FOR_R = {"set_to_zero": "zero", "rf": "forest", "ranger": "forest", "sl": "stack"}
# scikit-learn checks the options of the learners that are not listed here.
_OPTIONS = {"zero": (), "lm": (), "history": (), "gam": ("knots", "gamma"), "stack": ("learners", "folds")}
_RANGES = {
    "knots": _OptionRange(int, low=3, high=MAX_BASIS_SIZE),
    "gamma": _OptionRange(float, low=1, high=1_000),
    "folds": _OptionRange(int, low=2, high=20),
}


def check_learner(learner: Any) -> Any:
    """Return the learner, if it is one of our names, a name in scikit-learn, or an object like its regressors."""
    if not isinstance(learner, str):
        has_methods = all(hasattr(learner, method) for method in ("fit", "predict", "get_params"))
        if isinstance(learner, type) or not has_methods:
            raise PlanError(f"A learner is a name or a scikit-learn regressor such as Ridge(), not {learner!r:.60}.")
    elif learner not in LEARNERS and not SKLEARN_NAME.fullmatch(learner):
        if learner in _OUR_NAMES_FOR_R:
            hint = f"R's '{learner}' is '{_OUR_NAMES_FOR_R[learner]}' here."
        else:
            hint = suggestion(learner, LEARNERS)
        raise PlanError(
            f"There is no learner '{learner}'. {hint} Name a scikit-learn regressor like sklearn.linear_model.Ridge."
        )
    return learner


def check_learner_options(learner: Any, options: dict[str, Any]) -> None:
    """Raise if one of our own learners, or a member of a stack, lacks an option or cannot take its value."""
    if not isinstance(learner, str) or learner not in _OPTIONS:
        return
    for name, value in options.items():
        if name not in _OPTIONS[learner]:
            raise PlanError(f"The learner '{learner}' has no option '{name}'. {suggestion(name, _OPTIONS[learner])}")
        if name in _RANGES:
            _check_range(name, value)
    if learner == "stack":
        for member, member_options in stack_members(options):
            check_learner(member)
            if member in ("zero", "stack", "history"):
                raise PlanError(f"'{member}' cannot be part of a stack.")
            check_learner_options(member, member_options)


def _check_range(name: str, value: Any) -> None:
    number_type, low, high = _RANGES[name]
    # isinstance would take True for a number.
    if type(value) not in (int, number_type) or not low <= value <= high:
        noun = "a whole number" if number_type is int else "a number"
        raise PlanError(f"The learner option '{name}' must be {noun} from {low} to {high}, not {value!r}.")


def stack_members(options: dict[str, Any]) -> list[tuple[Any, dict[str, Any]]]:
    """Return each learner of a stack with its options, from a list of learners or a mapping to their options."""
    members = options.get("learners", STACK_MEMBERS)
    if members and isinstance(members, list | tuple):
        return [(member, {}) for member in members]
    if members and isinstance(members, dict) and all(isinstance(value, dict | None) for value in members.values()):
        return [(member, member_options or {}) for member, member_options in members.items()]
    raise PlanError("A stack's 'learners' is a list of learners, or a mapping from each learner to its options.")
