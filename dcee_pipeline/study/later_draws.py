"""Which of the other components' columns are known only after the viewed component's draw.

A component's name holds its latest draw, so it is safe wherever that draw can have been made. The columns that log a
draw have no such guard: a participant's column stands on all of their rows, however early.
"""

from collections.abc import Iterable, Mapping
from datetime import timedelta

from dcee_pipeline.study.components import Component
from dcee_pipeline.study.expressions import columns_in
from dcee_pipeline.study.late_columns import Late, known_at_baseline, survey_of
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variable_keys import RowExpression


def late_through_components(study: Study, viewed: Component, of_outcomes: Mapping[str, Late]) -> dict[str, Late]:
    """Return the columns that tell of the viewed component's own draw, or of a draw that may come after it.

    `of_outcomes` has the columns that are late because an outcome is built from them.
    """
    if not study.sources.components:
        return {}
    others = [other for other in study.components.values() if other.name != viewed.name]
    late = {}
    # Two draws may be computed from one logged column, and neither then tells of the other.
    for column in columns_of_draw(study, viewed) - {other.column for other in others}:
        late[column] = Late(f"'{column}' tells of the row's own draw of '{viewed.name}'", timedelta(0))
    for other in _followers(study, viewed):
        why = f"the eligibility or probability of '{other.name}' depends on '{viewed.name}'"
        for column in columns_of_draw(study, other):
            late[column] = Late(f"'{column}' tells of a later draw, as {why}", timedelta(0))
    for other in others:
        if other.form == "once":
            late |= _late_through_single_draw(study, other, viewed)
        elif viewed.is_at_enrolment:
            why = f"'{viewed.name}' is drawn at the start of day 1, before any draw of '{other.name}'"
            late[other.column] = Late(why, None, "lead", f"Remove it, or give {viewed.place} a 'time'.")
        else:
            late |= _late_through_delay(study, other, of_outcomes)
    return late


def _late_through_single_draw(study: Study, other: Component, viewed: Component) -> dict[str, Late]:
    """Return the columns of a component that is drawn once, if that may be after the viewed draw."""
    if is_at_baseline(study, other):
        return {}
    # What the viewed draw itself rests on cannot follow it.
    tailoring = design_inputs(study, other) - design_inputs(study, viewed)
    columns = columns_of_draw(study, other) | _with_computed(study, other, tailoring)
    if other.is_at_enrolment:
        when = "has no 'time' and may have been drawn after day 1"
        remedy = f"Give {other.place} a 'time', or declare what decides its draw as known at baseline."
    elif viewed.is_at_enrolment:
        when = f"is drawn after '{viewed.name}'"
        remedy = f"Remove it. For the effect at each setting of '{other.name}', use 'across'."
    else:
        when = "is drawn during the trial"
        remedy = f"Use 'across', or '{other.name}', which holds the draw only from its time onward."
        columns.remove(other.column)
    return {column: Late(f"it bears on '{other.name}', which {when}", None, "lead", remedy) for column in columns}


def _late_through_delay(study: Study, other: Component, of_outcomes: Mapping[str, Late]) -> dict[str, Late]:
    """Return the columns of a repeated draw that rests on something which is known only after its row's time."""
    delayed = {column for column, delay in other.log.known_after.items() if delay}
    causes = _with_inputs(study, other, [other.column, *other.logged_columns]) & delayed
    causes |= _with_inputs(study, other, other.design_columns) & of_outcomes.keys()
    if not causes:
        return {}
    why = f"the draw of '{other.name}' rests on '{min(causes)}', which is known only later"
    return {column: Late(why, None) for column in columns_of_draw(study, other)}


def is_at_baseline(study: Study, component: Component) -> bool:
    """Return whether a component is drawn once, with no time and on nothing that may be learned during the trial.

    A SMART's second stage may lack a time, but it has an eligibility or a probability that follows the response.
    """
    survey = survey_of(study, component.log.treatment)
    is_in_exit_survey = survey is not None and study.sources.surveys[survey].measured == "after"
    return component.is_at_enrolment and not is_in_exit_survey and not design_inputs(study, component)


def columns_of_draw(study: Study, component: Component) -> set[str]:
    """Return a component's draw under each name: its own, its logged column, and those computed into or from that."""
    logged = _with_inputs(study, component, [component.log.treatment])
    # The eligibility and the probabilities precede the draw, even if it is computed from them.
    design = set(component.design_columns)
    logged -= design
    if component.form == "once":
        logged = {column for column in logged if column == component.log.treatment or not _is_early(study, column)}
    in_source = _with_computed(study, component, logged) - design
    return {component.column, *in_source}


def design_inputs(study: Study, component: Component) -> set[str]:
    """Return the columns, not known at baseline, that decide whether, when and with what probability it is drawn."""
    if component.form != "once":
        return set()
    named = [column for column in component.design_columns if not _is_early(study, column)]
    inputs = {column for column in _with_inputs(study, component, named) if not _is_early(study, column)}
    # A column that is computed from baseline columns alone is one of them.
    return {column for column in inputs if _logged_inputs(study, component, [column]) & inputs}


def _is_early(study: Study, column: str) -> bool:
    people = study.sources.participants
    of_enrolment = (people.participant, people.enrolled) if people else ()
    return known_at_baseline(study, column) or column in of_enrolment


def _followers(study: Study, viewed: Component) -> list[Component]:
    """Return the components on the same rows that are randomized only once the viewed one has been drawn."""
    chain = [viewed]
    for earlier in chain:  # which grows as followers are found
        for other in study.components.values():
            if other not in chain and _depends_on(study, other, earlier):
                chain.append(other)
    return chain[1:]


def _depends_on(study: Study, component: Component, earlier: Component) -> bool:
    """Return whether a component's eligibility or probability is computed from another's draw on the same row."""
    if component.source != earlier.source:
        return False
    design = set(component.design_columns)
    if component.is_main:
        in_rules = [column for rule in study.eligibility.values() for column in columns_in(rule)]
        design |= _same_row_inputs(study, in_rules)
    return not columns_of_draw(study, earlier).isdisjoint(_with_inputs(study, component, design))


def _same_row_inputs(study: Study, columns: Iterable[str]) -> set[str]:
    """Return these columns and those that they are computed from, but for what a lag or a window reads."""
    needed = set(columns)
    for name, feature in reversed(study.features.items()):
        if name in needed and isinstance(feature, RowExpression):
            needed.update(feature.inputs)
    return needed


def _computed(study: Study, component: Component) -> dict[str, set[str]]:
    """Return each computed column that the component's keys may name, with those that it reads, in the file's order."""
    sources = study.sources.by_name()
    tables = {"": sources.get(component.source)}
    if component.form == "once":
        tables = {"": study.sources.participants} | {f"{name}.": keys for name, keys in study.sources.surveys.items()}
    computed = {}
    for prefix, source in tables.items():
        for name, sql in (source.columns if source else {}).items():
            computed[prefix + name] = {prefix + column for column in columns_in(sql)}
    return computed


def _with_inputs(study: Study, component: Component, columns: Iterable[str]) -> set[str]:
    """Return these columns of a component's source, and all that they are computed from."""
    needed = set(columns)
    for name, inputs in reversed(_computed(study, component).items()):
        if _shares_a_name({name}, needed):
            needed |= inputs
    return needed


def _logged_inputs(study: Study, component: Component, columns: Iterable[str]) -> set[str]:
    """Return the file's own columns on which these rest."""
    computed = {name for name, inputs in _computed(study, component).items() if name not in inputs}
    return _with_inputs(study, component, columns) - computed


def _with_computed(study: Study, component: Component, columns: set[str]) -> set[str]:
    """Return these columns of a component's source, and all that are computed from them."""
    reached = set(columns)
    for name, inputs in _computed(study, component).items():
        if _shares_a_name(inputs, reached):
            reached.add(name)
    return reached


def _shares_a_name(first: set[str], second: set[str]) -> bool:
    """A source's SQL ignores letter case."""
    return not {name.casefold() for name in first}.isdisjoint(name.casefold() for name in second)
