"""Distal and proximal causal excursion effects from micro-randomized trials.

Each name is imported on first use, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dcee_pipeline.errors import DataError, DceeError, DceeWarning, PlanError, StoreError, TooFewParticipantsError

if TYPE_CHECKING:
    from dcee_pipeline.estimation.api import compare_dropout, dcee, placebo_check, shift_sensitivity, wcls
    from dcee_pipeline.estimation.errors import CollinearError
    from dcee_pipeline.estimation.fit import Fit
    from dcee_pipeline.estimation.power import power
    from dcee_pipeline.estimation.sequential import anytime_multiplier
    from dcee_pipeline.results.store import open_version

_MODULES = {
    **dict.fromkeys(("dcee", "wcls", "compare_dropout", "shift_sensitivity", "placebo_check"), "estimation.api"),
    "CollinearError": "estimation.errors",
    "Fit": "estimation.fit",
    "power": "estimation.power",
    "anytime_multiplier": "estimation.sequential",
    "open_version": "results.store",
}

__all__ = [
    "CollinearError",
    "DataError",
    "DceeError",
    "DceeWarning",
    "Fit",
    "PlanError",
    "StoreError",
    "TooFewParticipantsError",
    "anytime_multiplier",
    "compare_dropout",
    "dcee",
    "open_version",
    "placebo_check",
    "power",
    "shift_sensitivity",
    "wcls",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
