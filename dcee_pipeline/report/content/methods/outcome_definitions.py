"""How each outcome is defined, in words."""

from datetime import timedelta

from dcee_pipeline.errors import counted
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import span
from dcee_pipeline.study.variable_keys import (
    BaseOutcome,
    ColumnOutcome,
    ComputedOutcome,
    ParticipantOutcome,
    ProximalColumn,
    ProximalDay,
    ProximalWindow,
    SensorOutcome,
)

AGGREGATES = {"min": "minimum", "max": "maximum", "last": "last value"}
SECONDS_IN = {"day": 86_400, "hour": 3_600, "minute": 60, "second": 1}


def duration(length: timedelta) -> str:
    """Return a length of time in the largest unit that divides it, such as "30 minutes"."""
    seconds = length.total_seconds()
    for unit, size in SECONDS_IN.items():
        if seconds % size == 0:
            return counted(int(seconds // size), unit)
    return f"{seconds:g} seconds"


def outcome_sentence(name: str, outcome: BaseOutcome, labels: Labels) -> str:
    """Return the sentence that defines an outcome, and a second one if it is transformed."""
    unit = f" (in {outcome.unit})" if outcome.unit else ""
    sentence = f"The outcome “{labels.name(name)}”{unit} is {_definition(name, outcome, labels)}."
    if outcome.transform:
        sentence += f" What is analysed is {labels.sql(outcome.transform)} of that value."
    return sentence


def _definition(name: str, outcome: BaseOutcome, labels: Labels) -> str:
    if isinstance(outcome, ParticipantOutcome):
        return _copy_of_column(name, outcome.participant_column, "recorded once for each participant", labels)
    if isinstance(outcome, ComputedOutcome):
        return f"computed as {labels.sql(outcome.expr)}"
    if isinstance(outcome, ProximalColumn):
        when = f"{counted(outcome.lead, 'decision point')} later" if outcome.lead else "at each decision point"
        return _copy_of_column(name, outcome.column, f"as logged {when}", labels)
    if isinstance(outcome, ProximalWindow | ProximalDay):
        return _proximal_summary(outcome, labels)
    assert isinstance(outcome, SensorOutcome | ColumnOutcome)
    return _distal_summary(outcome, labels)


def _copy_of_column(name: str, column: str, how_recorded: str, labels: Labels) -> str:
    """Say how the column was recorded, and name it unless the outcome has the same words."""
    if labels.name(column) == labels.name(name):
        return how_recorded
    return f"{_source_name('column', column, labels)}, {how_recorded}"


def _source_name(kind: str, name: str, labels: Labels) -> str:
    return labels.texts.get(name) or f"the {kind} “{name}”"


def _aggregate_name(aggregate: str) -> str:
    return AGGREGATES.get(aggregate, aggregate)


def _proximal_summary(outcome: ProximalWindow | ProximalDay, labels: Labels) -> str:
    """Define a summary of the samples that follow each decision point."""
    if isinstance(outcome, ProximalWindow):
        when = f"in the {duration(outcome.window)} from each decision point"
    elif outcome.day:
        when = f"on the local calendar day {counted(outcome.day, 'day')} after that of each decision point"
    else:
        when = "on the local calendar day of each decision point"
    text = f"the {_aggregate_name(outcome.aggregate)} of {_source_name('sensor', outcome.sensor, labels)} {when}"
    if outcome.fill is not None:
        text += f", or {outcome.fill:.10g} if there are no samples"
        if outcome.fill_empty_days is False:
            text += " (but missing on a day that has none at all, or if all its rows are empty)"
    return text


def _distal_summary(outcome: SensorOutcome | ColumnOutcome, labels: Labels) -> str:
    """Define a summary of each participant's days or decision points."""
    if isinstance(outcome, SensorOutcome):
        source = f"the daily {_aggregate_name(outcome.daily)} of {_source_name('sensor', outcome.sensor, labels)}"
        extent = span(outcome.days, None) if outcome.days else "all study days"
        fewest = counted(outcome.min_count, "day")
    else:
        source = _source_name("column", outcome.column, labels)
        extent = span(outcome.days, outcome.decisions)
        fewest = counted(outcome.min_count, "decision point")
    summary = f"the {_aggregate_name(outcome.aggregate)}, over {extent}, of {source}"
    if outcome.worn_at_least is None:
        return f"{summary}; it is missing unless there is a value for at least {fewest}"
    return (
        f"{summary}; it is missing unless there is a value of at least {outcome.worn_at_least:.10g} for at least "
        f"{fewest}, and lower values are left out"
    )
