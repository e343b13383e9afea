"""A plan taken apart into its named entries, each in a form that does not depend on how it was spelled.

A form is made of tuples, frozensets and plain values. Where it uses another entry it holds a `EntryLink`, so that a
comparison of two plans can follow a rename.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from typing import Any

from pydantic import BaseModel

from dcee_pipeline.estimation.formulas.formula_syntax import Node
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.components import MAIN, MAIN_DRAW
from dcee_pipeline.study.late_columns import ingredients, survey_of
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import ColumnsComponent, Randomization, Source
from dcee_pipeline.study.variable_keys import BaseFeature, ComputedOutcome, RowExpression, Variable

Place = tuple[str, ...]  # the keys that lead to an entry, such as ("features", "dose")
Form = Hashable
Scope = Callable[[str], Form]  # gives what a column's name means in some part of the plan

PARTICIPANTS = ("sources", "participants")
DECISIONS = ("sources", "decisions")
TIME_ZONES = ("sources", "time_zones")
FOLLOW_UP = ("follow_up",)

# These say where a source's data are, how its files are laid out, and what to check.
LAYOUT_KEYS = (
    *("path", "encoding", "delimiter", "decimal", "sheet", "header", "records", "time_format"),
    *("participant", "participant_from_name", "quiet_after", "max_unreadable", "withdrawal_reason"),
)
# A change to one of these is no change of the plan. Each member of `columns` is compared as an entry of its own.
_UNCOMPARED = (*LAYOUT_KEYS, "baseline", "label", "unit", "curve", "curve_by", "columns")
# A change to one of these is a change of the plan, but leaves each analysis the same analysis.
DATA_HANDLING = ("on_conflict", "devices", "deleted")
FURTHER_RESULTS = ("contrasts", "tests", "subgroups", "policies", "sensitivity")
_NOT_DEFINING = (*DATA_HANDLING, *FURTHER_RESULTS, "primary", "family", "measured", "known_after")

_FORMULA_KEYS = ("moderators", "controls", "dropout_controls", "probability_controls", "mediator", "candidates")
_COLUMN_OPTIONS = ("cluster", "numerator_probability", "folds", "time_weights", "mu0", "mu1")
# These do the same as a key that is not set, except that they silence a warning.
_AS_IF_UNSET = {"cumulative": False, "fill_empty_days": True}
_SECONDS = {"d": 86_400, "h": 3_600, "m": 60}


@dataclass(frozen=True)
class EntryLink:
    """Stands in a form for another entry."""

    place: Place


@dataclass(frozen=True)
class KeyValue:
    """The value of one key of an entry."""

    form: Form  # None for the default
    text: str | None  # as a study file would have it
    is_defining: bool = True  # whether an analysis that rests on it is another analysis once it changes


@dataclass(frozen=True)
class PlanEntry:
    """A source, a computed column, a feature, a rule, an outcome, an analysis or `follow_up`."""

    settings: Mapping[str, KeyValue]  # an entry that is one expression has the single key ""
    context: Form = None  # what else in the plan decides its values

    @property
    def text(self) -> str:
        """The entry on one line, without its defaults."""
        if "" in self.settings:
            return self.settings[""].text or ""
        given = {key: setting.text for key, setting in self.settings.items() if setting.form is not None}
        return as_text(given) or ""


def plan_entries(study: Study) -> dict[Place, PlanEntry]:
    """Return the entries of a plan, by their places."""
    entries: dict[Place, PlanEntry] = {}
    for place, source in sources_of(study).items():
        entries |= _source_entries(study, place, source)
    for name, keys in study.sources.components.items():
        if isinstance(keys, Randomization):
            entries[_place_of(name)] = _component_entry(study, keys)
    if study.follow_up:
        entries[FOLLOW_UP] = PlanEntry(_settings(study.follow_up, lambda _, value: _plain(value)))
    for place_text, name, variable in study.variables():
        entries[(place_text.partition(".")[0], name)] = _variable_entry(study, name, variable)
    for name, rule in study.eligibility.items():
        entries[("eligibility", name)] = _expression_entry(rule, partial(_column, study))
    for name, analysis in study.analyses.items():
        settings = _settings(analysis, partial(_analysis_form, study, analysis))
        # Whichever option names a column, the analysis rests on that column's definition.
        columns = frozenset(map(partial(_analysed_column, study, analysis), analysis.options.columns()))
        without_subgroups = analysis.model_copy(update={"subgroups": ()})
        named = without_subgroups.columns() | ({analysis.outcome} - study.outcomes.keys())
        entries[("analyses", name)] = PlanEntry(settings, context=columns | _inputs_in_own_log(study, analysis, named))
    return entries


def sources_of(study: Study) -> dict[Place, Source]:
    """Return the sources by their places. A sensor's list of deletions counts as one of the sensor's keys."""
    sources = study.sources.by_name()
    return {("sources", *name.split(".", 1)): sources[name] for name in sources if not name.startswith("deleted.")}


def as_text(value: Any) -> str | None:
    """Return a value on one line, much as a study file would have it."""
    if value is None:
        return None
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
        unit = next((unit for unit, length in _SECONDS.items() if seconds and seconds % length == 0), "s")
        return f"{seconds / _SECONDS.get(unit, 1):.15g}{unit}"
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {as_text(member)}" for key, member in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(str(as_text(member)) for member in value) + "]"
    return str(value)


def _settings(section: BaseModel, form_of: Callable[[str, Any], Form]) -> dict[str, KeyValue]:
    """Return the settings of a part of the plan. `form_of` takes a key, and a value that is not None."""
    settings = {}
    for key, field in type(section).model_fields.items():
        if key in _UNCOMPARED:
            continue
        value = _without_location(key, getattr(section, key))
        form = None
        if value is not None and _AS_IF_UNSET.get(key) is not value:
            form = form_of(key, value)
            if not field.is_required() and field.default is not None and form == form_of(key, field.default):
                form = None
        settings[key] = KeyValue(form, as_text(value), is_defining=key not in _NOT_DEFINING)
    return settings


def _without_location(key: str, value: Any) -> Any:
    """Return a key's value without what only says where the data are. A database's query may also select them."""
    if key == "database" and value:
        return " ".join(value.query.split()) if value.query else None
    if key == "deleted" and value:
        return {"id": value.id} | ({"where": value.where} if value.where else {})
    return value


def _source_entries(study: Study, place: Place, source: Source) -> Iterator[tuple[Place, PlanEntry]]:
    """Yield the source's computed columns, and then the source itself."""
    names = list(source.columns)
    for position, name in enumerate(names):
        above = partial(_own_column, place, names[:position])
        yield (*place, "columns", name), _expression_entry(source.columns[name], above)
    scope = partial(_own_column, place, names)

    def form_of(key: str, value: Any) -> Form:
        if key == "where":
            return _sql_form(value, scope)
        if key == "missing_values":
            return frozenset(value)
        if key == "arms":
            return _arms_form(value, scope)
        if key == "known_after":
            component = place[-1] if place[1] == "components" else MAIN
            return frozenset((_column(study, column, component), delay) for column, delay in value.items())
        if key == "prefer":
            return frozenset((scope(column), order) for column, order in value.items())
        return _columns_form(value, scope) if key in source.roles or key == "timezone" else _plain(value)

    settings = _settings(source, form_of)
    if "per_day" in settings and settings["gaps"].form is None:  # gaps are only reported
        settings["per_day"] = KeyValue(settings["per_day"].form, settings["per_day"].text, is_defining=False)
    yield place, PlanEntry(settings)


def _place_of(component: str) -> Place:
    return DECISIONS if component == MAIN else ("sources", "components", component)


def _component_entry(study: Study, keys: Randomization) -> PlanEntry:
    """Return the entry of a component that is logged in the columns of another source."""
    if isinstance(keys, ColumnsComponent):
        scope = partial(_own_column, DECISIONS, list(study.sources.decisions.columns))
    else:
        scope = partial(_participant_column, study)

    def form_of(key: str, value: Any) -> Form:
        return _arms_form(value, scope) if key == "arms" else _columns_form(value, scope)

    return PlanEntry(_settings(keys, form_of))


def _arms_form(arms: dict[str, float | str], scope: Scope) -> Form:
    """Return the arms with their probabilities. Their order counts, since the first is the reference arm."""
    return tuple((arm, _columns_form(probability, scope)) for arm, probability in arms.items())


def _inputs_in_own_log(study: Study, analysis: BaseAnalysis, columns: set[str]) -> frozenset[Form]:
    """Return the computed columns and the delays that these columns take from the log of an analysis's component.

    Several components may share a feature, whose entry then says what its columns are in only one of their logs.
    """
    component = study.components[analysis.component]
    if component.is_in_main_log:
        return frozenset()
    inputs: set[Form] = set()
    for column in study.with_inputs(columns):
        meaning = _column(study, column, component.name)
        if column in component.log.columns:
            inputs.add(meaning)
        if delay := component.log.known_after.get(column):
            inputs.add((meaning, delay))
    return frozenset(inputs)


def _first_user(study: Study, variable: str) -> str:
    """Return the first component at whose decision points a feature or an outcome is computed."""
    for component in study.components:
        view = study.view(component)
        if variable in view.features or variable in view.proximal_outcomes:
            return component
    return MAIN


def _expression_entry(sql: str, scope: Scope) -> PlanEntry:
    return PlanEntry({"": KeyValue(_sql_form(sql, scope), sql)})


def _variable_entry(study: Study, name: str, variable: Variable) -> PlanEntry:
    component = MAIN if variable is study.outcomes.get(name) else _first_user(study, name)

    def scope(column: str) -> Form:
        is_outcome = isinstance(variable, ComputedOutcome) and column not in study.columns_of(name, variable)
        return EntryLink(("outcomes", column)) if is_outcome else _column(study, column, component)

    def form_of(key: str, value: Any) -> Form:
        if key == "expr":
            return _sql_form(value, scope)
        if key == "transform":
            return _sql_form(value, str)
        if key == "sensor":
            return EntryLink(("sources", "sensors", value))
        return scope(value) if key in ("column", "lag", "since", "participant_column") else _plain(value)

    # A feature that looks back leaves out the values that were not complete yet.
    delays = None
    if isinstance(variable, BaseFeature) and not isinstance(variable, RowExpression):
        read = ingredients(study, variable.inputs)
        known_after = study.components[component].log.known_after.items()
        delays = frozenset((scope(column), delay) for column, delay in known_after if delay and column in read)
    return PlanEntry(_settings(variable, form_of), context=delays)


def _analysis_form(study: Study, analysis: BaseAnalysis, key: str, value: Any) -> Form:
    scope = partial(_analysed_column, study, analysis)
    if key == "outcome":
        return EntryLink(("outcomes" if value in study.outcomes else "proximal_outcomes", value))
    if key == "component":
        return EntryLink(_place_of(value))
    if key == "across":
        return tuple(EntryLink(_place_of(component)) for component in value)
    if key == "where":
        return _sql_form(value, scope)
    if key == "subgroups":
        return frozenset(subgroup_form(study, analysis, column) for column in value)
    if key in _FORMULA_KEYS:
        return _formula_form(value, scope)
    if key in _COLUMN_OPTIONS:
        return _columns_form(value, scope)

    # The names of contrasts, tests and policies are labels.
    term = partial(_term_form, analysis.moderator_columns().union(analysis.across), scope)
    if key == "contrasts":
        return frozenset(
            frozenset(zip(map(term, weights), weights.values(), strict=True)) for weights in value.values()
        )
    if key == "tests":
        return frozenset(frozenset(map(term, terms)) for terms in value.values())
    if key == "policies":
        return frozenset(tuple(_sql_form(str(sql), scope) for sql in listed(changes)) for changes in value.values())
    return _plain(value)


def subgroup_form(study: Study, analysis: BaseAnalysis, column: str) -> Form:
    """Return what one of an analysis's subgroup columns means."""
    return _analysed_column(study, analysis, column), _inputs_in_own_log(study, analysis, {column})


def _analysed_column(study: Study, analysis: BaseAnalysis, column: str) -> Form:
    is_mediator = column in analysis.outcome_columns()
    if is_mediator:
        return EntryLink(("proximal_outcomes", column))
    is_main_draw = column == MAIN and analysis.component != MAIN
    return _column(study, MAIN_DRAW if is_main_draw else column, analysis.component)


def _column(study: Study, column: str, component: str = MAIN) -> Form:
    """Return what a column of a component's decision points is: an entry, or else a standard or a logged column."""
    if column in study.features:
        return EntryLink(("features", column))
    if column in study.sources.components:
        return EntryLink(_place_of(column))
    if column in study.computed_columns:
        return EntryLink(("proximal_outcomes", column)) if column in study.proximal_outcomes else column
    owner = study.components[component]
    in_log = _own_column(DECISIONS if owner.is_in_main_log else _place_of(component), list(owner.log.columns), column)
    if isinstance(in_log, EntryLink) and not survey_of(study, column):
        return in_log
    return _participant_column(study, column)


def _participant_column(study: Study, column: str) -> Form:
    """Return what a column of a survey or of the participant table is."""
    if survey := survey_of(study, column):
        place = ("sources", "surveys", survey)
        names = list(study.sources.surveys[survey].columns)
        return EntryLink(place), _own_column(place, names, column.removeprefix(f"{survey}."))
    people = study.sources.participants
    return _own_column(PARTICIPANTS, list(people.columns) if people else [], column)


def _own_column(source: Place, computed: list[str], column: str) -> Form:
    """Return the one of a source's computed columns that has this name, or else the name of the file's column."""
    for name in computed:
        if name.casefold() == column.casefold():
            return EntryLink((*source, "columns", name))
    return column


def _plain(value: Any) -> Form:
    if isinstance(value, dict):
        return frozenset((key, _plain(member)) for key, member in value.items())
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _columns_form(value: Any, scope: Scope) -> Form:
    """Return the form of a key that takes a column, a number, or a list of them."""
    return tuple(scope(member) if isinstance(member, str) else _plain(member) for member in listed(value))


def _term_form(columns: set[str], scope: Scope, term: str) -> Form:
    """Return the form of a coefficient's name, such as `site[north]:dose`, in which these columns may stand."""
    if not columns:
        return term
    names = "|".join(map(re.escape, sorted(columns, key=len, reverse=True)))
    pieces = re.split(rf"(?<![\w.\[])({names})(?![\w.])", term)
    return tuple(scope(piece) if piece in columns else piece for piece in pieces)


def _formula_form(text: str, scope: Scope) -> Form:
    """Return a formula's terms, in no order."""

    def tree(node: Node) -> Form:
        if node.kind == "column":
            return node.kind, scope(node.value)
        return node.kind, node.value, node.keywords, tuple(map(tree, node.arguments))

    formula = read_formula(text)
    terms = frozenset(frozenset(tree(formula.variables[index].node) for index in term) for term in formula.terms)
    return formula.intercept, terms


def _sql_form(sql: str, scope: Scope) -> Form:
    """Return an expression's tree, which has neither its spacing nor its needless brackets."""
    from sqlglot import exp

    from dcee_pipeline.study.sql_syntax import column_name, function_name, parse_expression

    def tree(node: Any) -> Form:
        if isinstance(node, list):
            return tuple(map(tree, node))
        if isinstance(node, exp.Paren):
            return tree(node.this)
        if isinstance(node, exp.Column):
            return node.key, scope(column_name(node))
        if isinstance(node, exp.Anonymous):
            return function_name(node), tree(node.expressions)
        if isinstance(node, exp.Literal) and not node.is_string:
            return node.key, node.to_py()
        if isinstance(node, exp.Expression):
            return node.key, frozenset((key, tree(argument)) for key, argument in node.args.items() if argument)
        return node

    return tree(parse_expression(sql))
