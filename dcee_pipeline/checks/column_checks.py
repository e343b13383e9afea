"""Matches the names in the plan with the columns that the logs turned out to have."""

from collections.abc import Mapping, Sequence

from dcee_pipeline.checks.catalogue import Check, Faults, declare
from dcee_pipeline.checks.source_records import TableRecord
from dcee_pipeline.errors import listing, suggestion
from dcee_pipeline.messages import Message
from dcee_pipeline.study.late_columns import ingredients, settled_uses
from dcee_pipeline.study.later_draws import design_inputs
from dcee_pipeline.study.plan import LOCAL_COLUMNS, RESERVED_COLUMNS, Study
from dcee_pipeline.study.plan_problems import Problem
from dcee_pipeline.study.variable_keys import ComputedOutcome, ParticipantOutcome, RowExpression

_BASELINE = "sources.participants.baseline"


def column_problems(
    study: Study, decisions: TableRecord, participants: TableRecord | None, surveys: list[TableRecord]
) -> list[Problem]:
    """Return the plan's uses of columns that are absent, spoiled by a word, undeclared or named twice.

    `study` is the view of one component, and `decisions` is the table that holds that component's rows.
    """
    participant_tables = [participants, *surveys] if participants else surveys
    problems = _unusable_columns(study, decisions, participant_tables)
    if participants:
        problems += _baseline_problems(study, decisions, participants)
    logged = {column for table in (decisions, *participant_tables) for column in table.columns}
    reused_names = study.computed_columns.intersection(logged).difference(RESERVED_COLUMNS, study.arm_columns)
    draws = {component.column for component in study.components.values()}
    for name in sorted(reused_names - draws):
        section = "features" if name in study.features else "proximal_outcomes"
        problems.append((f"{section}.{name}", f"This may not reuse the name of the column '{name}'. Rename it."))
    return problems + _components_named_as_columns(study, logged)


def _components_named_as_columns(study: Study, logged: set[str]) -> list[Problem]:
    """A component may be named after the column that logs its draw, and after no other."""
    if not study.sources.components:
        return []
    problems: list[Problem] = []
    for component in study.components.values():
        name = component.column
        is_named_after_draw = name.casefold() == component.log.treatment.casefold()
        for column in sorted(logged):
            if column.casefold() == name.casefold() and not is_named_after_draw:
                fault = f"'{name}' is to hold this component's latest draw, and a log has a column '{column}'."
                problems.append((component.place, f"{fault} Rename one."))
    return problems


def _unusable_columns(study: Study, decisions: TableRecord, participant_tables: list[TableRecord]) -> list[Problem]:
    tables = [decisions, *participant_tables]
    logged = [column for table in tables for column in table.columns]
    available = {column for table in tables for column in table.found} | study.computed_columns
    if study.sources.decisions.time:
        available.update(LOCAL_COLUMNS)
    spoiled = _spoiled_columns(study, tables)
    problems: list[Problem] = []
    viewed = study.viewed_component
    in_main_log = {component.place for component in study.components.values() if component.form == "columns"}
    has_other_logs = any(other.form == "log" and not other.is_main for other in study.components.values())
    for place, column in study.uses():
        if place in in_main_log:
            if column not in decisions.found and decisions.columns:
                hint = suggestion(column, decisions.columns)
                problems.append((place, f"The decision log has no column '{column}'. {hint}"))
        elif _needs_one_value_each(study, place):
            if not any(column in table.found for table in participant_tables):
                hint = suggestion(column, (name for table in participant_tables for name in table.columns))
                problems.append((place, f"The participant table has no column '{column}'. {hint}"))
        elif place.startswith("analyses.") and column in spoiled:
            problems.append((place, spoiled_column(column, spoiled[column])))
        elif column not in available and decisions.columns:
            hint = suggestion(column, [*logged, *study.computed_columns])
            if not viewed.is_in_main_log:
                hint = (
                    f"'{viewed.name}' has its own decision points. It cannot use the columns of sources.decisions, "
                    f"which may be measured after its draw. Use a sensor's window in place of one. {hint}"
                )
            elif has_other_logs and place.startswith(("features.", "proximal_outcomes.")):
                hint += (
                    " This is taken at the decision points of sources.decisions. If the column is in another "
                    "component's log, use it in that component's analyses alone, or remove it."
                )
            problems.append((place, f"There is no column or feature '{column}'. {hint}"))
    return problems


def _needs_one_value_each(study: Study, place: str) -> bool:
    """Return whether this place in the plan takes a column of participants, and not of decision points."""
    section, _, name = place.partition(".")
    if section == "outcomes":
        return isinstance(study.outcomes[name], ParticipantOutcome | ComputedOutcome)
    drawn_once = {component.place for component in study.components.values() if component.form == "once"}
    return place == _BASELINE or place in drawn_once


def _spoiled_columns(study: Study, tables: list[TableRecord]) -> dict[str, Message]:
    """Return the stray word of each spoiled column, and of each feature that passes such a column's values on."""
    spoiled = {column: word for table in tables for column, word in table.spoiled.items()}
    for name, feature in study.features.items():
        is_plain_copy = not isinstance(feature, RowExpression) or feature.expr.strip('" ') in feature.inputs
        keeps_values = is_plain_copy and getattr(feature, "aggregate", "last") == "last"
        if keeps_values and spoiled.keys() & feature.inputs:
            spoiled[name] = spoiled[feature.inputs[0]]
    return spoiled


def _baseline_problems(study: Study, decisions: TableRecord, participants: TableRecord) -> list[Problem]:
    source = study.sources.participants
    if source is None or source.baseline is None:
        return []
    problems: list[Problem] = []
    viewed = study.viewed_component
    # A single draw has no log. What decided it was known before it, although perhaps not before day 1.
    logged = set() if viewed.form == "once" else set(decisions.found)
    known = {*source.baseline, *logged, *design_inputs(study, viewed), *study.other_components}
    undeclared = set(participants.found) - known
    for place, _, column in settled_uses(study):
        if column in undeclared:
            problems.append(
                (place, f"'{column}' is not under {_BASELINE}. List it there if it was known before day 1.")
            )
    outcomes = [*study.outcomes.values(), *study.proximal_outcomes.values()]
    outcome_inputs = ingredients(study, tuple(column for outcome in outcomes for column in outcome.inputs))
    for column in source.baseline:
        if viewed.is_main and column in logged and column in participants.found and column in outcome_inputs:
            problems.append((_BASELINE, f"The decision log has a column '{column}' too, which wins. Rename one."))
    return problems


def spoiled_column(column: str, word: Message) -> Message:
    """Return the fault of a column of measurements that a word made text.

    As a category, such a column would let a model memorize participants, and pull the effect toward zero.
    """
    template = "'{column}' holds numbers, but {word} makes it text. Mend that, or list it under 'missing_values'."
    return Message(template, column=column, word=word)


@declare(
    name="columns_one_meaning",
    stage="decision_points",
    description="No name in the plan could mean two columns.",
    remedy="Rename the column in the file if you meant the other one.",
)
def ambiguous_names(study: Study, decisions: TableRecord, participants: TableRecord | None) -> Faults:
    """Find the names that the decision log shares with the participant table, or with the standard columns."""
    in_both = set(decisions.found).intersection(participants.found if participants else ())
    in_both.difference_update(decisions.same_as_table)
    for outcome in study.outcomes.values():
        if isinstance(outcome, ParticipantOutcome):  # it can only mean the participant table's column
            in_both.difference_update(outcome.inputs)
    notes = [
        f"'{column}' is the decision log's, not the participant table's; to use the table's, copy it to another name "
        "under sources.participants.columns"
        for column in sorted(in_both)
    ]
    roles = study.sources.decisions.roles
    without_role = {column.casefold() for column in decisions.columns} - {name.casefold() for name in roles.values()}
    used = {column for _, column in study.uses()}
    shadowed = used & without_role & {*RESERVED_COLUMNS, *study.arm_columns}
    notes += [f"'{column}' is the standard column, not the log's own of that name" for column in sorted(shadowed)]
    if "eligible" in without_role and "eligible" not in roles and not study.eligibility:
        notes.append("the log's column 'eligible' is not used, as sources.decisions does not name it")
    return Faults(len(notes), f"In this plan, {listing(notes)}.")


def typing_checks(
    source: str, lacking: Mapping[str, list[str]], strays: Mapping[str, Message], alike: Mapping[str, list[str]]
) -> list[Check]:
    """Return the checks of how a source's columns were typed. Each argument is that of one check below."""
    return [
        columns_in_every_file(source, lacking),
        columns_one_type(source, strays),
        columns_one_spelling(source, alike),
    ]


@declare(
    stage="table",
    description="Each column that the plan uses is in every file of its source.",
    remedy="If the column was renamed in some exports, rename it back.",
)
def columns_in_every_file(source: str, lacking: Mapping[str, list[str]]) -> Faults:
    """Report the columns that some files lack. `lacking` has those files by column."""
    notes = [
        Message("'{column}' is taken as missing in {files}", column=column, files=Message.listing(files, 3, "file"))
        for column, files in lacking.items()
    ]
    return _faulty_columns(source, notes)


@declare(
    stage="table",
    description="No column of numbers is made text by a few words.",
    remedy="If the words mean missing, list them under the source's 'missing_values'.",
)
def columns_one_type(source: str, strays: Mapping[str, Message]) -> Faults:
    """Report the columns of numbers that a word made text. `strays` has that word and its place by column."""
    template = "'{column}' is read as text because of {word}"
    return _faulty_columns(source, [Message(template, column=column, word=word) for column, word in strays.items()])


@declare(
    stage="table",
    description="No two values of a text column differ only in letter case or a full stop.",
    remedy="They count as different values. If they are one, mend the file, or use LOWER() in a feature or rule.",
)
def columns_one_spelling(source: str, alike: Mapping[str, list[str]]) -> Faults:
    """Report the text columns whose values look like one another. `alike` has those values by column."""
    notes = []
    for column, values in alike.items():
        shown = Message.listing((repr(value[:40]) for value in values), most=4, kind="quote")
        notes.append(Message("'{column}' has {shown}", column=column, shown=shown))
    return _faulty_columns(source, notes)


def _faulty_columns(source: str, notes: Sequence[Message]) -> Faults:
    return Faults(len(notes), "Column " + Message.join("; ", notes) + ".", subject=source)
