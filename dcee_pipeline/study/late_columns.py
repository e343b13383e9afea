"""Which columns are known only after their own decision point, and how long after."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Literal

from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.plan import ARM, STANDARD_COLUMNS, Study
from dcee_pipeline.study.variable_keys import ProximalColumn, ProximalDay, ProximalWindow, RowExpression


@dataclass(frozen=True)
class Late:
    """Why a column is known only after its own decision point, and how long after."""

    reason: str
    delay: timedelta | None  # None if the study file does not say
    # "outcome" if an outcome is built from the column. "lead" if it tells of a later row or event, so that no delay
    # can make it safe.
    cause: Literal["outcome", "lead", "other"] = "other"
    remedy: str | None = None  # if there is a better one than to remove the column or to lag it


@dataclass(frozen=True)
class Reach:
    """A proximal outcome is complete this much `time` after the decision point that is `points` later than its own."""

    points: int = 0
    time: timedelta = timedelta(0)


def declared_reach(study: Study, outcome: str) -> Reach | None:
    """Return when a proximal outcome is complete, or None if the plan does not say."""
    definition = study.proximal_outcomes[outcome]
    if not isinstance(definition, ProximalColumn):
        return Reach(time=definition.delay)
    late = late_columns(study).get(definition.column)
    if late is not None:
        return None if late.delay is None else Reach(definition.lead, late.delay)
    if definition.column in study.sources.decisions.known_after:
        return Reach(definition.lead)
    # With a lead, the plan takes a row's own value to precede its treatment.
    return Reach(definition.lead - 1) if definition.lead else None


def survey_of(study: Study, column: str) -> str | None:
    """Return the survey that a column such as `exit.score` is from, if any."""
    for survey in study.sources.surveys:
        if column.startswith(f"{survey}."):
            return survey
    return None


def known_at_baseline(study: Study, column: str) -> bool:
    """Return whether the plan declares that a participant's column was measured before day 1."""
    survey = survey_of(study, column)
    if survey:
        return study.sources.surveys[survey].measured == "before"
    participants = study.sources.participants
    return participants is not None and column in (participants.baseline or ())


def is_surely_earlier(study: Study, column: str) -> bool:
    """Return whether the plan shows that a column precedes its row's treatment. Of a logged column it does not."""
    feature = study.features.get(column)
    if isinstance(feature, RowExpression):
        return all(is_surely_earlier(study, source) for source in feature.inputs)
    return feature is not None or column in ("participant", "decision", "day") or known_at_baseline(study, column)


def late_columns(study: Study, also: Mapping[str, Late] | None = None) -> dict[str, Late]:
    """Return the columns that cannot be controls, moderators or part of a rule on their own row.

    `also` has columns that are late for reasons which a view of one component does not show.
    """
    late = late_through_outcomes(study) | dict(also or {})

    participants = study.sources.participants
    if participants:
        for column in filter(None, (participants.withdrew, participants.withdrawal_reason)):
            late[column] = Late(f"'{column}' tells of a later withdrawal", delay=None, cause="lead")

    for column in treatment_columns(study):
        relation = "is" if column in _names_of_treatment(study) else "decides"
        late[column] = Late(f"'{column}' {relation} the row's own treatment", delay=timedelta(0))

    known_after = study.sources.decisions.known_after
    for column, declared_delay in known_after.items():
        if column in late:
            late[column] = _with_declared_delay(late[column], declared_delay)
        elif declared_delay:
            late[column] = Late(f"'{column}' is listed under known_after", delay=declared_delay)

    # Lags and windows look only at earlier rows. An expression is as late as its latest input.
    for name, feature in study.features.items():
        late_inputs = [late[column] for column in feature.inputs if column in late]
        if isinstance(feature, RowExpression) and late_inputs:
            late[name] = _late_through_inputs(name, late_inputs, declared_delay=known_after.get(name))
    return late


def late_through_outcomes(study: Study) -> dict[str, Late]:
    """Return the proximal outcomes, and the columns that any outcome is built from."""
    late: dict[str, Late] = {}
    for name, outcome in (*study.outcomes.items(), *study.proximal_outcomes.items()):
        if isinstance(outcome, ProximalColumn) and outcome.lead:
            # The plan takes the column for the result of an earlier treatment, so it may precede its own row's.
            late[name] = Late(f"'{name}' is a proximal outcome from a later row", delay=None, cause="lead")
            continue
        for column in ingredients(study, study.columns_of(name, outcome)) - set(STANDARD_COLUMNS):
            if not known_at_baseline(study, column):
                late[column] = Late(f"the outcome '{name}' is built from '{column}'", delay=None, cause="outcome")
        if isinstance(outcome, ProximalWindow | ProximalDay):
            late[name] = Late(f"'{name}' is a proximal outcome", delay=outcome.delay)
        elif isinstance(outcome, ProximalColumn) and outcome.transform:
            declared_delay = study.sources.decisions.known_after.get(outcome.column)
            late[name] = Late(f"'{name}' is a proximal outcome", delay=declared_delay)
    return late


def late_through_receipt(study: Study) -> dict[str, Late]:
    """Return the columns of a view's rows that say whether a prompt was received, in any analysis of the plan."""
    own_source = study.viewed_component.source
    late = {}
    for component, columns in study.received_columns.items():
        if study.components[component].source != own_source:
            continue
        for column in sorted(columns):
            for deciding in receipt_columns(study, component, column):
                relation = "says" if deciding == column else "decides"
                late[deciding] = Late(f"'{deciding}' {relation} whether a prompt was received", delay=timedelta(0))
    for name, sql in study.sources.decisions.columns.items():
        late_inputs = [late[column] for column in columns_in(sql) if column in late]
        if late_inputs and name not in late:
            late[name] = _late_through_inputs(name, late_inputs, declared_delay=None)
    return late


def receipt_columns(study: Study, component: str, column: str) -> list[str]:
    """Return a column of `received`, and the columns of its own row that it is computed from.

    If it reads the treatment, as `treatment = 1 AND online` does, its other inputs may well precede that.
    """
    log = study.components[component].log
    feature = study.features.get(column)
    if feature is None:
        inputs = columns_in(log.columns[column]) if column in log.columns else ()
    else:
        inputs = feature.inputs if isinstance(feature, RowExpression) else ()
    if not {"treatment", ARM, log.treatment}.isdisjoint(inputs):
        return [column]
    known_before = {*STANDARD_COLUMNS, log.time, *study.components[component].design_columns}
    columns = [column]
    for name in inputs:
        is_history = name in study.features and not isinstance(study.features[name], RowExpression)
        if name == column or name in known_before or is_history or known_at_baseline(study, name):
            continue
        columns += receipt_columns(study, component, name)
    return columns


def _with_declared_delay(late: Late, declared_delay: timedelta) -> Late:
    """`known_after` may give a delay that was unknown, or lengthen one. It cannot shorten one."""
    if late.cause == "lead":
        return late
    return replace(late, delay=max(declared_delay, late.delay or declared_delay))


def _late_through_inputs(feature: str, late_inputs: list[Late], declared_delay: timedelta | None) -> Late:
    """`declared_delay` is the feature's own under `known_after`, which stands in for its inputs' unknown ones."""
    reason = f"{late_inputs[0].reason}, and '{feature}' is computed from it"
    for late in late_inputs:
        if late.cause == "lead":
            return Late(reason, delay=None, cause="lead", remedy=late.remedy)
    known_delays = [late.delay for late in late_inputs if late.delay is not None]
    if declared_delay is not None:
        return Late(reason, delay=max([*known_delays, declared_delay]))
    if len(known_delays) < len(late_inputs):
        return Late(reason, delay=None)
    return Late(reason, delay=max(known_delays))


def _names_of_treatment(study: Study) -> list[str]:
    source = study.sources.decisions
    return ["treatment", source.treatment, ARM] if source.arms else ["treatment", source.treatment]


def treatment_columns(study: Study) -> list[str]:
    """Return the treatment under each of its names, and the log's columns that it is computed from.

    The eligibility and the probabilities are not among them, as they precede the treatment even if it reads them.
    """
    source = study.sources.decisions
    design_columns = (source.eligible, *source.probabilities.values())
    inputs = [column for column in source.rests_on([source.treatment]) if column not in design_columns]
    return _names_of_treatment(study) + inputs


def ingredients(study: Study, columns: tuple[str, ...]) -> set[str]:
    """Return these columns and all that they are computed from."""
    needed = set(columns)
    # A feature reads only those above it, so one pass from the bottom finds them all.
    for name in reversed(study.features):
        if name in needed:
            needed.update(study.features[name].inputs)
    return needed


def is_settled_use(study: Study, place: str, column: str) -> bool:
    """Return whether this place in the study file takes the column to precede the treatment."""
    section, _, name = place.partition(".")
    if section == "analyses":
        column_of = study.analysed_columns(name)
        return any(column == column_of[written] for written in study.analyses[name].settled_columns())
    return section == "eligibility"


def settled_uses(study: Study) -> Iterator[tuple[str, str, str]]:
    """Yield (place, column, ingredient) for each ingredient of each column that is taken to precede the treatment."""
    for place, column in study.uses():
        if is_settled_use(study, place, column):
            for ingredient in sorted(ingredients(study, (column,))):
                yield place, column, ingredient
