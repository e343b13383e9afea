"""An analysis: a model's options, the decision points it uses and what to report."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, FiniteFloat, Tag, model_validator

from dcee_pipeline.estimation.options import DistalOptions, EffectOptions, ProximalOptions
from dcee_pipeline.study.fields import DayRange, Name, Range, Section

ALL_MODERATORS = "all moderators"  # the joint test that an analysis gets without asking


class BaseAnalysis(Section, EffectOptions):
    outcome: Name
    days: DayRange | None = None
    """The study days whose decision points are analysed; all by default."""
    decisions: Range | None = None
    """The decision points analysed; all by default."""
    curve: Name | None = None
    """The variable to plot the effect along."""
    curve_by: Name | None = None
    """A second moderator: one curve is drawn for each of its levels."""
    contrasts: dict[Name, dict[Name, FiniteFloat]] = {}
    """Named linear combinations, each a weight for some terms."""
    tests: dict[Name, tuple[Name, ...]] = {}
    """Named joint tests that all the listed terms are zero."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.days and self.decisions:
            raise ValueError("Give 'days' or 'decisions', not both.")
        if self.curve_by and not self.curve:
            raise ValueError("'curve_by' needs 'curve'.")
        for column in filter(None, (self.curve, self.curve_by)):
            if column not in self.moderator_columns():
                raise ValueError(f"A curve along '{column}' needs it among the moderators.")
        return self


class DistalAnalysis(DistalOptions, BaseAnalysis):
    """The effect of one prompt on an outcome at the end of the study."""

    kind: Literal["distal"] = "distal"
    sensitivity: bool | tuple[FiniteFloat, ...] = False
    """Refit with the missing outcomes filled in and shifted: `true`, or the shifts in the outcome's unit."""

    @property
    def options(self) -> DistalOptions:
        return DistalOptions(
            **{key: getattr(self, key) for key in self.model_fields_set & {*DistalOptions.model_fields}}
        )


class ProximalAnalysis(ProximalOptions, BaseAnalysis):
    """The effect of one prompt on what follows it directly, by weighted and centred least squares."""

    kind: Literal["proximal"]

    @property
    def options(self) -> ProximalOptions:
        return ProximalOptions(**{key: getattr(self, key) for key in ProximalOptions.model_fields})


def _form_of(value: Any) -> str:
    kind = value.get("kind", "distal") if isinstance(value, dict) else getattr(value, "kind", "distal")
    return f"{str(kind).title()}Analysis"


Analysis = Annotated[
    Annotated[DistalAnalysis, Tag("DistalAnalysis")] | Annotated[ProximalAnalysis, Tag("ProximalAnalysis")],
    Discriminator(_form_of, custom_error_type="form", custom_error_message="'kind' is distal or proximal."),
]


def pre_treatment_columns(analysis: DistalAnalysis | ProximalAnalysis) -> set[str]:
    """Those that must be known before their row's treatment. A model of dropout may use later ones."""
    folds = getattr(analysis, "folds", None)
    return analysis.pre_treatment_columns() | ({folds} if isinstance(folds, str) else set())
