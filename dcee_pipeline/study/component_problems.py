"""Faults in how a study file declares its components, and in how its analyses name them."""

import re
from collections.abc import Iterator

from dcee_pipeline.errors import suggestion
from dcee_pipeline.study.components import MAIN, MAIN_DRAW, Component
from dcee_pipeline.study.late_columns import ingredients, survey_of
from dcee_pipeline.study.later_draws import columns_of_draw, is_at_baseline
from dcee_pipeline.study.plan import ARM, LOCAL_COLUMNS, RESERVED_COLUMNS, Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.source_keys import OnceComponent
from dcee_pipeline.study.variable_keys import ColumnOutcome, ColumnWindow, Lag, ProximalColumn, RowExpression, Since

_SAFE_NAME = r"[A-Za-z][A-Za-z0-9_]{0,39}"


def naming_problems(study: Study) -> list[Problem]:
    """Return the faults that leave it unclear which component a name means. No view is sound until they are mended."""
    return [*_unusable_names(study), *_unknown_components(study)]


def component_problems(study: Study) -> list[Problem]:
    """Return the other faults of a plan's components, but for leaks."""
    problems = [*_unusable_keys(study), *_unusable_across(study), *_unclear_treatment(study)]
    for component in study.components.values():
        view = study.view(component.name)
        problems += _unaligned_draws(view, component)
        if component.form == "once":
            problems += _history_of_one_draw(view, component)
        else:
            problems += _history_of_other_draws(view, component)
    return problems


def _unusable_names(study: Study) -> Iterator[Problem]:
    owners = {
        "a standard column": (*RESERVED_COLUMNS, *LOCAL_COLUMNS, ARM, MAIN_DRAW),
        "a feature": study.features,
        "an outcome": (*study.outcomes, *study.proximal_outcomes),
        "a survey": study.sources.surveys,
    }
    taken = {name.casefold(): owner for owner, names in owners.items() for name in names}
    for name in study.sources.components:
        place = f"sources.components.{name}"
        if not re.fullmatch(_SAFE_NAME, name):
            yield (
                place,
                "A component's name is also that of a column and a file. Start it with a letter, use at most 40 of "
                "A-Z, a-z, 0-9 and _, and give its words under 'labels'.",
            )
        elif name.casefold() in taken:
            yield place, f"The name '{name}' is taken by {taken[name.casefold()]}, in any letter case. Rename one."
        taken.setdefault(name.casefold(), "another component")
    if study.sources.components:
        for place, name, _ in study.variables():
            if name == MAIN_DRAW or name.partition(".")[0] in study.sources.components.keys() - {name}:
                yield place, f"The name '{name}' is kept for a column of a component. Rename it."


def _unknown_components(study: Study) -> Iterator[Problem]:
    known = study.components
    for name, analysis in study.analyses.items():
        for key, components in (("component", [analysis.component]), ("across", analysis.across)):
            for component in components:
                if component not in known:
                    hint = suggestion(component, known) if len(known) > 1 else "Add it under sources.components."
                    yield f"analyses.{name}.{key}", f"There is no component '{component}'. {hint}"


def _unusable_keys(study: Study) -> Iterator[Problem]:
    sources = study.sources
    owner_of_column: dict[tuple[str, str], str] = {}
    for name, component in study.components.items():
        keys = sources.components.get(name)
        owner = owner_of_column.setdefault((component.source, component.log.treatment), name)
        if owner != name:
            yield component.place, f"'{component.log.treatment}' is already the draw of '{owner}'. Name its own column."
        if keys is None:
            continue
        for column in sorted(study.features.keys() & set(component.logged_columns)):
            yield component.place, f"'{column}' is a feature. Compute it under the 'columns' of its source."
        if component.log.treatment in component.design_columns:
            yield component.place, f"'{component.log.treatment}' is the draw, so it cannot also decide the draw."
        if getattr(keys, "time", None) and not sources.decisions.time:
            yield (
                f"{component.place}.time",
                "Study days are counted from sources.decisions, which has no 'time' column. Give it one, or "
                + ("remove this key." if component.form == "once" else "use 'order' here."),
            )
        if not isinstance(keys, OnceComponent):
            continue
        if component.source not in sources.by_name():
            yield component.place, "'participant_column' needs a participant table: add sources.participants."
        if keys.time and survey_of(study, keys.time) != survey_of(study, keys.participant_column):
            yield f"{component.place}.time", f"Name a column of sources.{component.source}, which holds the draw."


def _unusable_across(study: Study) -> Iterator[Problem]:
    components = study.components
    for name, analysis in study.analyses.items():
        place = f"analyses.{name}.across"
        for other in dict.fromkeys(analysis.across):
            if analysis.across.count(other) > 1:
                yield place, f"'{other}' is listed twice. Remove one."
            if fault := _fault_of_setting(study, name, components[other]):
                yield place, fault


def _fault_of_setting(study: Study, name: str, other: Component) -> str | None:
    """Return why an analysis cannot be made at each setting of a component that its `across` lists."""
    analysis = study.analyses[name]
    own = study.component_of(name)
    compares_regimes = own.name in analysis.across
    if not other.log.probabilities:
        return f"Each setting is weighted by its logged probability. Give {other.place} 'probability' or 'arms'."
    if compares_regimes and not (own.form == "once" and study.is_distal(name)):
        if other.name != own.name:
            return None
        return (
            f"'{own.name}' is the component whose effect this is. Remove it from 'across'. Only a distal analysis of "
            "a component that is drawn once may list it, to compare regimes."
        )
    if compares_regimes and other.form != "once":
        return f"A regime is made of components that are drawn once, and '{other.name}' is not. Remove it."
    # Of two draws with times, the one that is listed first is taken for the earlier.
    may_be_earlier = is_at_baseline(study, other) or other.name == analysis.across[0]
    if compares_regimes and other.name != own.name and may_be_earlier and not is_at_baseline(study, own):
        return (
            f"A regime is analysed from its earliest draw, which '{other.name}' may be. Name the earliest as "
            "'component', and list it first."
        )
    if own.is_at_enrolment and not other.is_at_enrolment and not (other.form == "once" and study.is_distal(name)):
        return (
            f"'{own.name}' is drawn at the start of day 1, when '{other.name}' has no setting yet. For their "
            f"interaction, write 'component: {other.name}' and 'across: {own.name}'."
        )

    # A regime's mean is over everyone, so nothing that its draws affect may adjust it or select for it.
    named = analysis.settled_columns() if compares_regimes else analysis.moderator_columns().union(analysis.subgroups)
    columns = study.analysed_columns(name)
    drawn = columns_of_draw(study, other) if other.source == own.source or other.form == "once" else {other.column}
    for column in sorted(named):
        inputs = ingredients(study, (columns[column],)) if compares_regimes else {columns[column]}
        if other.name != own.name and not drawn.isdisjoint(inputs):
            return f"'{other.name}' is fixed at each setting, so '{column}' tells nothing there. Remove '{column}'."
    return None


def _unclear_treatment(study: Study) -> Iterator[Problem]:
    """A model of dropout may use the row's own treatment, so `treatment` there could mean either component."""
    for name, analysis in study.analyses.items():
        if analysis.component != MAIN and MAIN in analysis.columns() - analysis.settled_columns():
            yield (
                f"analyses.{name}",
                f"'{MAIN}' could mean two things here. Write '{analysis.component}' for this component's draw, or "
                f"'{MAIN_DRAW}' for the latest one of sources.decisions.",
            )
    if study.sources.components:
        for place, column in study.view(MAIN).uses():
            if column == MAIN_DRAW:
                yield place, f"'{MAIN_DRAW}' is for the analyses of other components. Write '{MAIN}' here."


def _unaligned_draws(view: Study, own: Component) -> Iterator[Problem]:
    """A draw is put on another log's rows by its time, unless it precedes them all."""
    places = view.uses()
    for name, analysis in view.analyses.items():
        places += [(f"analyses.{name}.across", view.components[other].column) for other in analysis.across]
    for place, column in places:
        other = view.other_components.get(column)
        if other is None or place.startswith("sources.components."):
            continue
        if other.is_at_enrolment or own.is_at_enrolment or (own.is_in_main_log and other.is_in_main_log):
            continue
        for component in (own, other):
            if component.log.time is None:
                log = component.log_place
                yield (
                    place,
                    f"The latest draw of '{other.name}' is found by its time, and {log} has no 'time' column. Give "
                    "it one, or log both components in the same rows.",
                )
                break


def _history_of_other_draws(view: Study, own: Component) -> Iterator[Problem]:
    """These rows repeat some draws of a component that has other decision points, and miss others."""
    for place, _, variable in view.variables():
        is_summary = isinstance(variable, ColumnWindow | Since) or (own.is_main and isinstance(variable, ColumnOutcome))
        if not is_summary:
            continue
        other = view.other_components.get(_recoded_column(view, variable.inputs[0]))
        if other is None or (own.is_in_main_log and other.is_in_main_log):
            continue
        remedy = (
            "Use the draw itself."
            if other.form == "once"
            else "To summarize its draws, list its log under sources.sensors too, with a 0/1 column as the 'value'."
        )
        yield (
            place,
            f"On the decision points of '{own.name}', '{other.column}' is only the latest draw, so this would count "
            f"some draws several times or miss them. {remedy}",
        )


def _recoded_column(view: Study, column: str) -> str:
    """Return the column that a feature only recodes, as `planning <> 'none'` does, or else the name as it is."""
    for name, feature in reversed(view.features.items()):  # a feature reads only those above it
        if name == column and isinstance(feature, RowExpression) and len(set(feature.inputs)) == 1:
            column = feature.inputs[0]
    return column


def _history_of_one_draw(view: Study, component: Component) -> Iterator[Problem]:
    for place, _, variable in view.variables():
        looks_ahead = isinstance(variable, ProximalColumn) and variable.lead
        if isinstance(variable, ColumnWindow | Lag | Since) or looks_ahead:
            yield (
                place,
                f"An analysis of '{component.name}' uses this. That component has one decision point, so there is no "
                "earlier or later one to read. Use a sensor's window, or a column of the participant table.",
            )
