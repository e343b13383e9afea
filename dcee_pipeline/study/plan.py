"""The whole study file."""

import re
from collections.abc import Collection, Iterable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PrivateAttr, field_validator

from dcee_pipeline.buckets import checked_url
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.study.analysis_keys import PRIMARY_FAMILY, Analysis
from dcee_pipeline.study.components import MAIN, Component, components_of
from dcee_pipeline.study.expressions import Expression, columns_in
from dcee_pipeline.study.source_keys import ComponentLog, Randomization, Sources
from dcee_pipeline.study.value_types import MAX_DAYS, Duration, Name, Section
from dcee_pipeline.study.variable_keys import (
    BaseOutcome,
    ComputedOutcome,
    Feature,
    Outcome,
    ProximalColumn,
    ProximalOutcome,
    RowExpression,
    SensorVariable,
    Variable,
)

STANDARD_COLUMNS = ("participant", "decision", "day", "time", "treatment", "probability", "eligible")
# In the participant's zone. A column or feature of the same name takes the place of one.
LOCAL_COLUMNS = ("local_time", "hour", "weekday")
ARM = "arm"
DAILY = "0 6 * * *"
RESERVED_COLUMNS = (*STANDARD_COLUMNS, "failed_rule")
_CRON_LIMITS = (59, 23, 31, 12, 7)  # the highest minute, hour, day, month and weekday


class FollowUp(Section):
    """When a participant's outcomes are final."""

    days: Annotated[int, Field(ge=1, le=MAX_DAYS)]
    """The last study day."""
    grace: Duration = timedelta(0)
    """How long after that day's end to wait for late data."""


class Study(Section):
    """A micro-randomized trial: where its logs are, and its analysis plan."""

    format: Literal[1] = 1
    """The version of this file's format."""
    name: Name = "study"
    """Names the report and starts every asset key."""
    sources: Sources
    """Where the logs are."""
    exclude: dict[Name, Name] = {}
    """Participants to leave out, each with the reason."""
    follow_up: FollowUp | None = None
    """When outcomes are final."""
    features: dict[Name, Feature] = {}
    """What is known before each decision point's treatment. Each may use those above it."""
    eligibility: dict[Name, Expression] = {}
    """SQL conditions that must all be true at an eligible decision point."""
    outcomes: dict[Name, Outcome] = {}
    """One number per participant."""
    proximal_outcomes: dict[Name, ProximalOutcome] = {}
    """One number per decision point."""
    analyses: dict[Name, Analysis] = {}
    """The named analyses."""
    blinded: bool = False
    """Publish checks and counts, and compute no effect."""
    planned_participants: Annotated[int, Field(ge=1)] | None = None
    """The planned size of the trial. With it, estimates carry an anytime-valid interval."""
    monitoring: Literal["obrien_fleming", "pocock"] | None = None
    """The Lan-DeMets spending function. With it, each lock is a formal look at the primary analyses."""
    closed: date | None = None
    """The date of the database lock. From 00:00 UTC on it nobody is pending, and later events are hidden."""
    not_enrolled: dict[Name, Annotated[int, Field(ge=0)]] = {}
    """How many people were screened out for each reason, for the flow diagram."""
    labels: dict[Name, Name] = {}
    """Words for any analysis, column, rule, arm or level, such as `site[north]`. `treatment` names a treatment."""
    copy_to: Annotated[Name, AfterValidator(checked_url)] | None = None
    """The URL of a folder in a bucket, to which each finished version is copied."""
    schedule: Name = DAILY
    """When Dagster reruns the study even if no file has changed: cron, in UTC."""

    _received_elsewhere: dict[str, set[str]] = PrivateAttr({})  # in a view, the whole plan's `received_columns`

    @field_validator("format", mode="before")
    @classmethod
    def _is_not_newer(cls, number: Any) -> Any:
        if isinstance(number, int) and number > 1:
            raise ValueError(f"This release reads study files of format 1, not {number}. Upgrade dcee-pipeline.")
        return number

    @field_validator("closed", mode="before")
    @classmethod
    def _is_a_date(cls, written: Any) -> Any:
        if written is not None and not re.fullmatch(r"\d{4}-\d\d-\d\d", str(written)):
            raise ValueError("Write the date of the database lock as year-month-day, such as 2026-12-01.")
        return written

    @field_validator(
        *("exclude", "features", "eligibility", "outcomes", "proximal_outcomes", "analyses", "not_enrolled", "labels"),
        mode="before",
    )
    @classmethod
    def _may_be_left_empty(cls, section: Any) -> Any:
        return {} if section is None else section

    @field_validator("schedule")
    @classmethod
    def _looks_like_cron(cls, cron: str) -> str:
        is_valid = re.fullmatch(r"@(hourly|daily|weekly|monthly)|([\w*/,#-]+\s+){4}[\w*/,#-]+", cron) is not None
        for field, limit in zip(cron.split(), _CRON_LIMITS, strict=False):
            if any(int(number) > limit for number in re.findall(r"[0-9]{1,9}", field)):
                is_valid = False
        if not is_valid:
            raise ValueError(f"'{cron}' is not a cron schedule. It has five fields: '0 6 * * *' is 06:00 UTC daily.")
        return cron

    @property
    def closes_at(self) -> datetime | None:
        """The instant of the database lock, if the plan has one."""
        return datetime.combine(self.closed, time(), UTC) if self.closed else None

    def is_closed(self, as_of: datetime) -> bool:
        return self.closes_at is not None and as_of >= self.closes_at

    @property
    def primary_analyses(self) -> list[str]:
        return [name for name, analysis in self.analyses.items() if analysis.primary]

    @property
    def families(self) -> dict[str, list[str]]:
        """The analyses whose p-values are adjusted together, by their family's name. The primary ones come first."""
        families = {PRIMARY_FAMILY: self.primary_analyses} if self.primary_analyses else {}
        for name, analysis in self.analyses.items():
            if analysis.family:
                families.setdefault(analysis.family, []).append(name)
        return families

    def is_secondary(self, analysis: str) -> bool:
        """Return whether other analyses are primary and this one is not."""
        return bool(self.primary_analyses) and analysis not in self.primary_analyses

    def outcomes_for(self, estimator: Estimator[Any, Any]) -> Mapping[str, BaseOutcome]:
        """Return the outcomes that an analysis by this estimator may name."""
        if estimator.outcome_per_participant is None:
            return {**self.outcomes, **self.proximal_outcomes}
        return self.outcomes if estimator.outcome_per_participant else self.proximal_outcomes

    def is_distal(self, analysis: str) -> bool:
        """Return whether the analysis's outcome is one number for each participant."""
        return self.analyses[analysis].outcome in self.outcomes

    def analysed_columns(self, analysis: str) -> dict[str, str]:
        """Return each name that an analysis uses, with the column of the decision points that it means."""
        keys = self.analyses[analysis]
        mediators = keys.outcome_columns().intersection(self.proximal_outcomes)
        columns = {name: self.proximal_column(name) if name in mediators else name for name in sorted(keys.columns())}
        if keys.component != MAIN and MAIN in columns:
            columns[MAIN] = self.components[MAIN].column
        return columns

    @property
    def components(self) -> dict[str, Component]:
        """Every randomized component by its name, the main one first. A view has the same ones."""
        return components_of(self.sources)

    @property
    def viewed(self) -> str:
        """The name of the component whose decision points `sources.decisions` declares."""
        log = self.sources.decisions
        return log.component if isinstance(log, ComponentLog) else MAIN

    @property
    def viewed_component(self) -> Component:
        """The component that `viewed` names."""
        return self.components[self.viewed]

    def component_of(self, analysis: str) -> Component:
        """Return the component whose effect an analysis estimates."""
        return self.components[self.analyses[analysis].component]

    def view_of(self, analysis: str) -> "Study":
        """Return the view of the component whose effect an analysis estimates."""
        return self.view(self.analyses[analysis].component)

    def view(self, component: str) -> "Study":
        """Return the plan as a study of one component: its log as `sources.decisions`, and its analyses alone.

        The main view has every feature and proximal outcome but those that only other components need.
        Any other has just those that it needs. Ask the whole study for a view: a view has lost the rest of the plan.
        """
        is_that_view_already = component != MAIN and component == self.viewed
        if not self.sources.components or is_that_view_already:
            return self
        log = self.components[component].log
        named = self._named_by([component]) | set(log.known_after)
        if component == MAIN:
            elsewhere = self.with_inputs(self._named_by(self.sources.components))
            named |= {*self.features, *self.proximal_outcomes} - elsewhere
            named |= {column for place, column in self.uses() if place.startswith(("eligibility.", "outcomes."))}
        kept = self.with_inputs(named)
        parts = {
            "sources": self.sources.model_copy(update={"decisions": log}),
            "features": {name: feature for name, feature in self.features.items() if name in kept},
            "proximal_outcomes": {name: outcome for name, outcome in self.proximal_outcomes.items() if name in kept},
            "eligibility": self.eligibility if component == MAIN else {},
            "analyses": {name: keys for name, keys in self.analyses.items() if keys.component == component},
        }
        view = self.model_copy(update=parts)
        view._received_elsewhere = self.received_columns
        return view

    @property
    def received_columns(self) -> dict[str, set[str]]:
        """The columns that analyses name as `received`, by the analysed component. A view has the whole plan's."""
        columns = {component: set(names) for component, names in self._received_elsewhere.items()}
        for analysis in self.analyses.values():
            if analysis.received_column:
                columns.setdefault(analysis.component, set()).add(analysis.received_column)
        return columns

    def _named_by(self, components: Collection[str]) -> set[str]:
        """Return the columns, features and proximal outcomes that the analyses of these components name."""
        named = set()
        for analysis in self.analyses.values():
            if analysis.component in components:
                named |= analysis.columns() | ({analysis.outcome} - self.outcomes.keys())
        return named

    def with_inputs(self, names: set[str]) -> set[str]:
        """Return these names with all that the features and proximal outcomes among them are computed from."""
        needed: set[str] = set()
        while new := names - needed:
            needed |= new
            variables = [
                section[name] for section in (self.features, self.proximal_outcomes) for name in new if name in section
            ]
            names = {column for variable in variables for column in variable.inputs}
        return needed

    @property
    def other_components(self) -> dict[str, Component]:
        """The components other than the viewed one, each by the column that holds its latest draw."""
        return {other.column: other for name, other in self.components.items() if name != self.viewed}

    @property
    def summarized_sensors(self) -> list[str]:
        """The sensors that a view summarizes: all for the main component, and for another those in its variables."""
        variables = (*self.features.values(), *self.proximal_outcomes.values())
        used = {variable.sensor for variable in variables if isinstance(variable, SensorVariable)}
        return [name for name in self.sources.sensors if self.viewed == MAIN or name in used]

    def drawn_components(self) -> list[Component]:
        """Return the other components whose draws a view's plan reads, as a column or through `across`."""
        used = {column for place, column in self.uses() if not place.startswith("sources.components.")}
        across = {name for analysis in self.analyses.values() for name in analysis.across}
        return [other for column, other in self.other_components.items() if column in used or other.name in across]

    @property
    def arm_columns(self) -> tuple[str, ...]:
        """The further standard columns of a trial with `arms`."""
        log = self.sources.decisions
        return (ARM, *log.probabilities) if log.arms else ()

    def proximal_column(self, outcome: str) -> str:
        """Return the column of the decision points that holds a proximal outcome."""
        definition = self.proximal_outcomes[outcome]
        return definition.column if isinstance(definition, ProximalColumn) and definition.is_as_logged else outcome

    def columns_of(self, name: str, variable: Variable) -> tuple[str, ...]:
        """Return the columns that a variable reads. In an outcome's `expr`, the outcomes above it are not columns."""
        if not isinstance(variable, ComputedOutcome):
            return variable.inputs
        outcome_names = list(self.outcomes)
        outcomes_above = outcome_names[: outcome_names.index(name)]
        return tuple(column for column in variable.inputs if column not in outcomes_above)

    def variables(self) -> list[tuple[str, str, Variable]]:
        """Return every feature and outcome, each after its place in the study file and its name."""
        sections: dict[str, Mapping[str, Variable]] = {
            "features": self.features,
            "outcomes": self.outcomes,
            "proximal_outcomes": self.proximal_outcomes,
        }
        variables = []
        for section, members in sections.items():
            variables += [(f"{section}.{name}", name, variable) for name, variable in members.items()]
        return variables

    def uses(self) -> list[tuple[str, str]]:
        """Return a (place in the study file, column) pair for each time that the plan names a column."""
        columns_at: dict[str, Iterable[str]] = {}
        for name, rule in self.eligibility.items():
            columns_at[f"eligibility.{name}"] = columns_in(rule)
        for place, name, variable in self.variables():
            # Distal outcomes are computed once, from the main component's decision points.
            if self.viewed == MAIN or not place.startswith("outcomes."):
                columns_at[place] = self.columns_of(name, variable)
        for name in self.analyses:
            columns_at[f"analyses.{name}"] = self.analysed_columns(name).values()
        columns_at[f"{self.viewed_component.log_place}.known_after"] = self.sources.decisions.known_after
        for name, keys in self.sources.components.items():
            if isinstance(keys, Randomization) and self.viewed == MAIN:
                columns_at[f"sources.components.{name}"] = self.components[name].logged_columns
        if self.sources.participants:
            columns_at["sources.participants.baseline"] = self.sources.participants.baseline or ()
        return [(place, column) for place, columns in columns_at.items() for column in columns]

    def expressions(self) -> list[str]:
        """Return every SQL expression of the plan but the sources' own."""
        expressions = list(self.eligibility.values())
        for _, _, variable in self.variables():
            if isinstance(variable, RowExpression | ComputedOutcome):
                expressions.append(variable.expr)
            if isinstance(variable, BaseOutcome) and variable.transform:
                expressions.append(variable.transform)
        for analysis in self.analyses.values():
            if analysis.where:
                expressions.append(analysis.where)
            expressions += analysis.estimator.expressions(analysis).values()
        return expressions

    @property
    def computed_columns(self) -> set[str]:
        """The columns of the decision points that the pipeline makes, as against those that it finds in a source."""
        columns = {*STANDARD_COLUMNS, *self.arm_columns, *self.features}
        if self.sources.components:
            columns.update(component.column for component in self.components.values())
        for name, outcome in self.proximal_outcomes.items():
            if not (isinstance(outcome, ProximalColumn) and outcome.is_as_logged):
                columns.add(name)
        return columns

    @property
    def logged_columns(self) -> list[str]:
        """The columns that the plan expects to find in the decision log, the participant table or a survey."""
        uses = self.uses()
        # A component may be named after the column that logs it.
        of_components = {column for place, column in uses if place.startswith("sources.components.")}
        not_computed = {column for _, column in uses} - self.computed_columns
        return sorted(not_computed | of_components)
