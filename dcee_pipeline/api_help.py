"""Shows a public function's columns and options in its signature and its help, from where each is declared."""

import textwrap
from collections.abc import Callable, Sequence
from inspect import Parameter, cleandoc, signature
from typing import Any, TypeVar

from dcee_pipeline.estimation.estimators.estimator import Estimator

Function = TypeVar("Function", bound=Callable[..., Any])

_REQUIRED_ROLES = ("participant", "treatment", "outcome")
_DATA = "A polars, pandas or pyarrow table, or a DuckDB relation, with a row for each decision point, in any order."
_ROLES = {
    "participant": "The column of participants' ids.",
    "treatment": "The column of the treatment given: 0 or 1, or with more arms 0, 1, 2 and so on.",
    "probability": "The probability of treatment, as a column or a number. With more arms, list those of arms 1, 2 and "
    "so on.",
    "eligible": "The column that is 1 where the treatment was randomized, and 0 elsewhere. By default it always was.",
    "decision": "The column that orders each participant's decision points in time.",
    "due": 'For missing_outcome="sequential": a column with the last decision number that the calendar has let each '
    "participant reach, or a higher one once their outcome is due.",
    "overlap": "How many earlier outcomes are still being measured at each decision point, as a number or a column. "
    'With learner="history", a proximal effect is safer and more precise for knowing it.',
    "across": "Another randomized component, at each of whose settings the effect is estimated, as in "
    '{"treatment": "b", "probability": "q", "eligible": "b_ok"}. Repeat each draw on the rows that it stands for. A '
    "list of them gives every combination, such as a SMART's regimes.",
}
_OUTCOMES = {
    True: "The column of the outcome, which is the same on all of a participant's rows.",
    False: "The column of the outcome, which is measured after each decision point.",
    None: "The column of the outcome. One that varies within participants is taken for a proximal one.",
}
_EXAMPLE_DATA = """\
>>> import numpy as np
>>> import dcee_pipeline as dp
>>> from dcee_pipeline.simulation.paper_model import paper_trial
>>> data = paper_trial(100, np.random.default_rng(1))  # simulated
>>> columns = dict(participant="participant", decision="decision", eligible="eligible")
>>> columns |= dict(treatment="treatment", probability="probability")
"""


def shows_options_of(estimator: Estimator[Any, Any], *, but: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Put the estimator's columns and options in a function's signature, in place of its `**arguments`."""
    defaults: dict[str, Any] = {role: Parameter.empty if role in _REQUIRED_ROLES else None for role in estimator.roles}
    for name, field in estimator.options.model_fields.items():
        if name not in but:
            defaults[name] = None if field.default == {} else field.default

    def decorate(function: Function) -> Function:
        *own, _ = signature(function).parameters.values()
        shown = [Parameter(name, Parameter.KEYWORD_ONLY, default=default) for name, default in defaults.items()]
        function.__signature__ = signature(function).replace(parameters=own + shown)  # type: ignore[attr-defined]
        return explains_options_of(estimator, but=but)(function)

    return decorate


def explains_options_of(estimator: Estimator[Any, Any], *, but: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Fill in a docstring's `{parameters}` with the estimator's columns and options, and its `{example_data}`."""
    descriptions = _ROLES | {"outcome": _OUTCOMES[estimator.outcome_per_participant]}
    entries = {"data": _DATA} | {role: descriptions[role] for role in estimator.roles if role not in but}
    for name, field in estimator.options.model_fields.items():
        if name not in but:
            has_default = not field.is_required() and field.default not in (None, {})
            entries[f"{name} : default {field.default!r}" if has_default else name] = field.description or ""
    parameters = "\n".join(f"{heading}\n{_indented(text)}" for heading, text in entries.items())

    def decorate(function: Function) -> Function:
        text = cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("{parameters}", parameters).replace("{example_data}\n", _EXAMPLE_DATA)
        return function

    return decorate


def _indented(text: str) -> str:
    return textwrap.fill(text, width=100, initial_indent="    ", subsequent_indent="    ")
