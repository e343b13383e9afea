"""Faults between the parts of a study file, found before any data is read."""

import re
from collections.abc import Iterator

from dcee_pipeline.errors import suggestion
from dcee_pipeline.estimation.combinations import PER_PROTOCOL
from dcee_pipeline.estimation.estimators.known_kinds import KINDS
from dcee_pipeline.study.component_problems import component_problems, naming_problems
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.dropout_problems import outcomes_in_dropout_controls
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import (
    Late,
    ingredients,
    is_settled_use,
    late_columns,
    late_through_outcomes,
    late_through_receipt,
    settled_uses,
    survey_of,
)
from dcee_pipeline.study.later_draws import design_inputs, late_through_components
from dcee_pipeline.study.plan import RESERVED_COLUMNS, Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.value_types import slug
from dcee_pipeline.study.variable_keys import ParticipantOutcome, RowExpression, SensorVariable

# polars reads the first two forms as patterns, and the others are this package's own columns.
_UNUSABLE_NAME = r"\*|\^.*\$|__(file|line|order|zone|first_day|outcome)|failed_rule"


def plan_problems(study: Study) -> list[Problem]:
    """Return every fault that shows between the parts of a plan, each of which is valid by itself."""
    if problems := naming_problems(study):
        return problems
    views = [study.view(component) for component in study.components]
    problems = [
        *_unknown_sources(study),
        *_unknown_outcomes(study),
        *_unusable_names(study),
        *_names_alike(study),
        *_feature_order(study),
        *component_problems(study),
        *(problem for view in views for problem in _uses_of_the_future(study, view)),
        *(problem for view in views for problem in _logs_filtered_by_receipt(view)),
        *(problem for view in views for problem in _uses_of_exit_surveys(view)),
        *(problem for view in views for problem in _needs_of_time(view)),
        *(problem for view in views for problem in _needs_of_probability(view)),
        *_needs_of_mediators(study),
        *outcomes_in_dropout_controls(study),
        *_needs_of_monitoring(study),
    ]
    return list(dict.fromkeys(problems))


def _unknown_sources(study: Study) -> Iterator[Problem]:
    sources = study.sources
    for place, _, variable in study.variables():
        if isinstance(variable, SensorVariable) and variable.sensor not in sources.sensors:
            hint = suggestion(variable.sensor, sources.sensors)
            yield f"{place}.sensor", f"There is no sensor '{variable.sensor}'. {hint}"
        if isinstance(variable, ParticipantOutcome) and not (sources.participants or sources.surveys):
            yield place, "'participant_column' needs a participant table: add sources.participants."
    if sources.decisions.treatment in study.features:
        yield "sources.decisions.treatment", "This is a feature. Compute the treatment under sources.decisions.columns."


def _unknown_outcomes(study: Study) -> Iterator[Problem]:
    for name, analysis in study.analyses.items():
        known = study.outcomes_for(analysis.estimator)
        if analysis.outcome in known:
            continue
        fitting_kinds = [kind.name for kind in KINDS.values() if analysis.outcome in study.outcomes_for(kind)]
        if fitting_kinds:
            hint = f"For that outcome, set 'kind: {fitting_kinds[0]}'."
        else:
            hint = suggestion(analysis.outcome, known)
        yield f"analyses.{name}.outcome", f"There is no {analysis.kind} outcome '{analysis.outcome}'. {hint}"


def _unusable_names(study: Study) -> Iterator[Problem]:
    taken = {*RESERVED_COLUMNS, *study.arm_columns, *study.features, *study.outcomes}
    for name, outcome in study.proximal_outcomes.items():
        if name in study.computed_columns and name in outcome.inputs:
            yield f"proximal_outcomes.{name}", f"This may not reuse the name of the column '{name}'. Rename it."
        if name in taken:
            yield f"proximal_outcomes.{name}", f"The name '{name}' is taken by a column, feature or outcome. Rename it."
    feature_names = [(f"features.{name}", name) for name in study.features]
    for place, column in study.uses() + feature_names:
        if re.fullmatch(_UNUSABLE_NAME, column):
            yield place, f"'{column}' cannot be used as a column's name. Rename the column."


def _names_alike(study: Study) -> Iterator[Problem]:
    """Plots are saved under these names, and many disks take `A` and `a` for one file."""
    for section, names in (("analyses", study.analyses), ("sources.sensors", study.sources.sensors)):
        owner_of_file: dict[str, str] = {}
        for name in names:
            owner = owner_of_file.setdefault(slug(name).lower(), name)
            if owner != name:
                yield f"{section}.{name}", f"This name differs from '{owner}' only in letter case. Rename one."


def _feature_order(study: Study) -> Iterator[Problem]:
    """Nothing may be computed from itself, or from what is computed after it."""
    defined_below = set(study.features)
    for name, feature in study.features.items():
        if name in (*RESERVED_COLUMNS, *study.arm_columns, *feature.inputs):
            yield f"features.{name}", f"A feature may not reuse the name of the column '{name}'. Rename it."
        defined_below.remove(name)
        for column in sorted(defined_below.intersection(feature.inputs).difference(RESERVED_COLUMNS)):
            yield f"features.{name}", f"This uses '{column}', which is defined below it. Move '{column}' up."
    if study.sources.decisions.eligible is None:
        for name, rule in study.eligibility.items():
            if "eligible" in ingredients(study, columns_in(rule)):
                yield f"eligibility.{name}", "This rule depends on 'eligible', which the rules themselves decide."


def _uses_of_the_future(whole: Study, study: Study) -> Iterator[Problem]:
    """`study` is the view of one component. What any outcome of the `whole` plan is built from is late in each."""
    of_outcomes = late_through_outcomes(whole.model_copy(update={"sources": study.sources}))
    of_draws = late_through_components(whole, whole.components[study.viewed], of_outcomes)
    # An outcome's column may be computed from a draw. It is then complete only when the outcome is.
    never_safe = {column: late for column, late in of_draws.items() if late.cause == "lead"}
    late = late_columns(study, also=late_through_receipt(study) | of_draws | of_outcomes | never_safe)
    for place, column in study.uses():
        if column not in late:
            continue
        section, _, name = place.partition(".")
        is_history_feature = section == "features" and not isinstance(study.features[name], RowExpression)
        if is_settled_use(study, place, column):
            fault = _cannot_precede_treatment(study, section, column, late[column])
            is_filter = section == "eligibility" or column in _columns_in_filter(study.analyses[name].where)
            yield place, f"{fault} {PER_PROTOCOL}" if is_filter and late[column].cause != "lead" else fault
        elif is_history_feature and late[column].delay is None:
            yield place, _may_be_incomplete(study, column, late[column])


def _columns_in_filter(where: str | None) -> tuple[str, ...]:
    return columns_in(where) if where else ()


def _cannot_precede_treatment(study: Study, section: str, column: str, late: Late) -> str:
    """Return the fault of a late column in an analysis or an eligibility rule."""
    use = "a control, moderator or filter" if section == "analyses" else "used in an eligibility rule"
    remedy = "Remove it." if late.cause == "lead" else "Remove it, or use a lag or window feature of it."
    remedy = late.remedy or remedy
    if late.cause == "outcome" and study.sources.participants:
        remedy += " If it is a participant's value from before day 1, list it under sources.participants.baseline."
    return f"'{column}' comes after the decision ({late.reason}), so it cannot be {use}. {remedy}"


def _may_be_incomplete(study: Study, column: str, late: Late) -> str:
    """Return the fault of a lag or window of a late column whose delay is not known."""
    log = study.viewed_component.log_place
    if late.cause == "lead":
        remedy = (late.remedy or "Use the logged column itself").removesuffix(".")
    elif study.sources.decisions.time:
        remedy = f"Say when its value is complete: 'known_after: {{{column}: DURATION}}' under {log}"
    else:
        remedy = f"If it is complete before the next decision point, say: 'known_after: {{{column}: 0s}}' under {log}"
    return f"This may see the future, as {late.reason}. {remedy}."


def _logs_filtered_by_receipt(study: Study) -> Iterator[Problem]:
    """A log that keeps, or counts as eligible, the prompts that were received is no longer randomized."""
    log = study.sources.decisions
    late = late_through_receipt(study)
    for key, columns in (("where", _columns_in_filter(log.where)), ("eligible", (log.eligible,))):
        for column in sorted(late.keys() & set(columns)):
            fault = f"'{column}' comes after the decision ({late[column].reason}), so it cannot choose the rows."
            yield (
                f"{study.viewed_component.log_place}.{key}",
                f"{fault} Remove it: `received` needs every randomized row.",
            )


def _uses_of_exit_surveys(study: Study) -> Iterator[Problem]:
    # What decided a single draw was known before it, whenever the rest of its survey was measured.
    known = design_inputs(study, study.viewed_component)
    for place, column, ingredient in settled_uses(study):
        survey = survey_of(study, ingredient)
        if survey and study.sources.surveys[survey].measured == "after" and ingredient not in known:
            through = "" if ingredient == column else f" (through '{column}')"
            fault = f"'{ingredient}'{through} was measured after the trial, so it can only be an outcome. Remove it."
            yield place, fault


def _needs_of_time(study: Study) -> Iterator[Problem]:
    """Without a `time` column there are no study days, and no windows."""
    decisions = study.sources.decisions
    if decisions.time is not None:
        return
    log = study.viewed_component.log_place
    for place, column in study.uses():
        if column in ("day", "time"):
            yield (
                place,
                f"'{column}' is a reserved name, computed from the decision point's time, and {log} has "
                "no 'time' column. Use 'decision' for its number, or copy the log's own column under the source's "
                f"'columns', as in {{logged_{column}: {column}}}.",
            )
    if any(decisions.known_after.values()):
        yield (
            f"{log}.known_after",
            "A delay needs a 'time' column. Without one, write 0s for a value complete by the next decision point.",
        )
    places = [place for place, _, variable in study.variables() if variable.needs_time]
    if study.viewed != MAIN:  # distal outcomes are computed from the main component's decision points
        places = [place for place in places if not place.startswith("outcomes.")]
    places += [f"analyses.{name}" for name, analysis in study.analyses.items() if analysis.days]
    if study.follow_up:
        places.append("follow_up")
    if decisions.per_day:
        places.append(f"{log}.per_day")
    if study.sources.participants and study.sources.participants.withdrew:
        places.append("sources.participants.withdrew")
    for place in places:
        yield place, f"This needs each decision point's time and day, and {log} has no 'time' column."


def _needs_of_probability(study: Study) -> Iterator[Problem]:
    analyses = study.analyses.values()
    all_estimate_probability = bool(analyses) and all(analysis.estimates_probability for analysis in analyses)
    if not study.sources.decisions.probabilities and not all_estimate_probability:
        yield (
            study.viewed_component.place,
            "The key 'probability' is missing. Give it or 'arms'; or, if none was logged, give every analysis "
            "'probability_controls'.",
        )


def _needs_of_mediators(study: Study) -> Iterator[Problem]:
    for name, analysis in study.analyses.items():
        for column in sorted(analysis.outcome_columns().difference(study.proximal_outcomes)):
            hint = suggestion(column, study.proximal_outcomes)
            yield f"analyses.{name}.mediator", f"The mediator '{column}' is not under proximal_outcomes. {hint}"


def _needs_of_monitoring(study: Study) -> Iterator[Problem]:
    if study.monitoring and not study.planned_participants:
        yield "monitoring", "A look spends by the share of participants who have finished. Add 'planned_participants'."
    if study.monitoring and not study.primary_analyses:
        yield "monitoring", "Looks are at the primary analyses, and there is none. Give one 'primary: true'."
