"""An analysis: a model's options, the decision points it uses and what to report."""

from dataclasses import replace
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Discriminator, FiniteFloat, Tag, create_model, model_validator

from dcee_pipeline.estimation import analysis as parts
from dcee_pipeline.estimation.combinations import ACROSS_ITSELF
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.estimation.estimators.known_kinds import DEFAULT_KIND, KINDS, form_of, own_keys
from dcee_pipeline.estimation.method_text import and_list
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.expressions import Expression, columns_in
from dcee_pipeline.study.value_types import DayRange, Name, Names, Range, Section

# The joint tests that an analysis gets without asking.
ALL_MODERATORS = "all moderators"
ALL_EFFECTS = "all effects"
PRIMARY_FAMILY = "primary"  # what the family of the primary analyses is called


class BaseAnalysis(Section, EffectOptions):
    """The keys that every kind has."""

    kind: str
    outcome: Name
    """The name of an outcome, or for a proximal effect of a proximal outcome."""
    component: Name = MAIN
    """The component whose effect is estimated. `treatment` is the one under `sources.decisions`."""
    across: Names = ()
    """The other component, or a list of them, at each of whose settings the effect is estimated."""
    days: DayRange | None = None
    """The study days whose decision points are analysed; all by default."""
    decisions: Range | None = None
    """The decision points analysed; all by default."""
    where: Expression | None = None
    """A SQL condition, known before the treatment, on the decision points to analyse."""
    primary: bool = False
    """The report leads with it. Several primary effects get Holm-adjusted p-values."""
    family: Name | None = None
    """A name for a group of secondary analyses, whose average effects get Holm-adjusted p-values together."""
    pool_arms: bool = False
    """In a trial with several arms, compare any of them with the reference arm."""
    curve: Name | None = None
    """The variable to plot the effect along."""
    curve_by: Name | None = None
    """A second moderator: one curve is drawn for each of its levels."""
    subgroups: Names = ()
    """Pre-treatment columns. Each in turn joins the moderators, for each level's effect and an interaction test."""
    contrasts: dict[Name, dict[Name, FiniteFloat]] = {}
    """Named linear combinations, each a weight for some terms."""
    tests: dict[Name, tuple[Name, ...]] = {}
    """Named joint tests that all the listed terms are zero."""

    @model_validator(mode="before")
    @classmethod
    def _has_own_keys(cls, given: Any) -> Any:
        return own_keys(KINDS[given.get("kind", DEFAULT_KIND)], given) if isinstance(given, dict) else given

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        parts.refuse_clashes(self.features())
        if self.family and self.family.casefold() == PRIMARY_FAMILY:
            raise ValueError("The family 'primary' is that of the analyses with 'primary: true'. Choose another name.")
        if self.curve_by and not self.curve:
            raise ValueError("'curve_by' needs 'curve'.")
        if "participant" in self.subgroups:
            raise ValueError("Participants are not subgroups. For each one's own effect, use 'kind: person_effects'.")
        if len(set(self.subgroups)) < len(self.subgroups):
            raise ValueError("'subgroups' lists a column twice.")
        self.pre_treatment_columns()  # reads the expressions
        for column in filter(None, (self.curve, self.curve_by)):
            if column not in self.moderator_columns():
                raise ValueError(f"A curve along '{column}' needs it among the moderators.")
        return self

    @property
    def compares_regimes(self) -> bool:
        """Whether it is a distal analysis whose `across` lists its own component."""
        return self.kind == DEFAULT_KIND and self.component in self.across

    def features(self) -> set[str]:
        return super().features() | ({ACROSS_ITSELF} if self.compares_regimes else set())

    def pre_treatment_columns(self) -> set[str]:
        expressions = filter(None, (self.where, *self.estimator.expressions(self).values()))
        return super().pre_treatment_columns().union(self.subgroups, *map(columns_in, expressions))

    @property
    def estimator(self) -> Estimator[Any, Any]:
        """The estimator of its kind."""
        return form_of(KINDS[self.kind], self)

    @property
    def options(self) -> EffectOptions:
        """What the kind's Python function would be given."""
        options: type[EffectOptions] = self.estimator.options
        return options(**{key: getattr(self, key) for key in options.model_fields})

    @property
    def method(self) -> parts.Analysis[Any]:
        """Its estimator, scale, missing-outcome method and variance."""
        method = replace(parts.analysis_of(self.options), keys=self, across=self.across)
        return method.of_regimes() if self.compares_regimes else method


def _model_of(kind: Estimator[Any, Any]) -> type[BaseAnalysis]:
    """Return the study file's model of one kind of analysis: the keys that all have, and its estimator's."""
    kind_field: Any = (Literal[kind.name], kind.name if kind.name == DEFAULT_KIND else ...)
    return create_model(
        _model_name(kind.name),
        __base__=(kind.keys, BaseAnalysis),
        __doc__=kind.__doc__,
        # It has no source, and a search for its keys' docstrings would slow every command.
        __cls_kwargs__={"use_attribute_docstrings": False},
        kind=kind_field,
    )


def _model_name(kind: object) -> str:
    return f"{kind}_analysis".title().replace("_", "")


def _form_of(value: Any) -> str:
    """Return the name of the model that is to read an analysis, as it was written or as it was built."""
    if isinstance(value, BaseAnalysis):
        return _model_name(value.kind)
    return _model_name(value.get("kind", DEFAULT_KIND) if isinstance(value, dict) else DEFAULT_KIND)


ANALYSIS_MODELS = {name: _model_of(kind) for name, kind in KINDS.items()}

if TYPE_CHECKING:
    Analysis = BaseAnalysis
else:
    Analysis = Annotated[
        reduce(or_, (Annotated[model, Tag(model.__name__)] for model in ANALYSIS_MODELS.values())),
        Discriminator(
            _form_of,
            custom_error_type="form",
            custom_error_message=f"'kind' is {and_list(KINDS, 'or')}.",
        ),
    ]
