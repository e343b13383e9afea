"""The kinds of analysis, and which options each takes. A new one is an entry here."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from dcee_pipeline.errors import PlanError, suggestion
from dcee_pipeline.estimation.combinations import spoken
from dcee_pipeline.estimation.estimators.discovery_kind import Discovery
from dcee_pipeline.estimation.estimators.distal import Distal
from dcee_pipeline.estimation.estimators.effect_size import EffectSize
from dcee_pipeline.estimation.estimators.estimator import Estimator, Options
from dcee_pipeline.estimation.estimators.mediation import Mediation
from dcee_pipeline.estimation.estimators.person_effects import PersonSpecific
from dcee_pipeline.estimation.estimators.proximal import Proximal
from dcee_pipeline.estimation.estimators.two_stage_proximal import TwoStageProximal
from dcee_pipeline.estimation.options import EffectOptions, ProximalOptions

_ENTRIES: list[Estimator[Any, Any]] = [Distal(), Proximal(), Mediation(), EffectSize(), Discovery(), PersonSpecific()]
KINDS = {estimator.name: estimator for estimator in _ENTRIES}
_TWO_STAGE_PROXIMAL = TwoStageProximal()
DEFAULT_KIND = Distal.name
# Released plans may spell these out for a kind that has no such key. They say what it does anyway.
_IMPLIED = {"moderators": 1, "scale": "difference", "steps": 1, "probability_controls": None, "mu0": None, "mu1": None}


def kind_of(options: EffectOptions) -> Estimator[Any, Any]:
    """Return the estimator whose options these are."""
    return form_of(next(estimator for estimator in KINDS.values() if type(options) is estimator.options), options)


def form_of(kind: Estimator[Any, Any], options: EffectOptions) -> Estimator[Any, Any]:
    """Return the estimator of a kind that these options ask for. A proximal effect has two."""
    return _TWO_STAGE_PROXIMAL if isinstance(options, ProximalOptions) and options.is_two_stage else kind


def kinds_with(key: str) -> list[str]:
    """Return the names of the kinds that have this key in a study file."""
    return [name for name, estimator in KINDS.items() if key in estimator.keys.model_fields]


def own_keys(estimator: Estimator[Any, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what was given, but for the keys of other kinds. Those are refused unless they change nothing."""
    foreign = [key for key in given if key not in estimator.keys.model_fields and kinds_with(key)]
    for key in foreign:
        changes_nothing = key in _IMPLIED and str(given[key]) == str(_IMPLIED[key])
        if not changes_nothing:
            kind = spoken(f"kind: {estimator.name}")
            owners = " or ".join(kinds_with(key))
            raise PlanError(f"{key} does not go with {kind}: {key} is for {owners} analyses. Leave it out.")
    return {key: value for key, value in given.items() if key not in foreign}


def checked_options(estimator: Estimator[Options, Any], given: Mapping[str, Any]) -> Options:
    """Build an estimator's options, and report their faults as one PlanError. None stands for the default."""
    chosen = {key: value for key, value in given.items() if value is not None}
    try:
        return estimator.options(**own_keys(estimator, chosen))
    except ValidationError as error:
        first_fault_of: dict[str, str] = {}
        for fault in error.errors():
            name = str(fault["loc"][0]) if fault["loc"] else ""
            if fault["type"] == "extra_forbidden":
                message = f"There is no such option. {suggestion(name, estimator.options.model_fields)}"
            elif fault["type"] == "value_error":
                message = str(fault["ctx"]["error"])
            else:
                message = f"{fault['msg']}, not {fault['input']!r:.60}."
            first_fault_of.setdefault(name, f"{name}: {message}" if name else message)
        raise PlanError("\n".join(first_fault_of.values())) from None
