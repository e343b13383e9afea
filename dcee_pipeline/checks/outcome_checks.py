"""Checks of the values that an outcome is made from."""

import math

import polars as pl

from dcee_pipeline.checks.catalogue import Faults, declare, part_of
from dcee_pipeline.errors import counted
from dcee_pipeline.messages import Message
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variable_keys import ColumnOutcome, SensorOutcome

FEWEST_TO_CORRELATE = 8
SUSPECT_CORRELATION = 0.9


@declare(
    stage="outcome",
    description="No outcome rests on days of nothing but zeros.",
    remedy=(
        "A tracker left in a drawer looks like this. Set the outcome's 'worn_at_least' to count such days as missing."
    ),
)
def tracker_worn(name: str, outcome: SensorOutcome | ColumnOutcome, used: pl.DataFrame) -> Faults:
    """Find the zeros among the values that are `used`, unless the outcome says what counts as worn."""
    if outcome.worn_at_least is not None:
        return Faults(0, subject=name)
    has_enough_values = pl.len().over("participant") >= outcome.min_count
    zeros = used.filter("all_zero", has_enough_values)
    owners = zeros["participant"].unique(maintain_order=True)
    message = Message(
        "The outcome '{outcome}' includes {zeros}, of participant {participants}.",
        outcome=name,
        zeros=counted(zeros.height, "all-zero day" if isinstance(outcome, SensorOutcome) else "zero"),
        participants=owners,
        about=owners,
    )
    return Faults(zeros.height, message, subject=name)


@declare(
    name="outcome_complete",
    stage="outcome",
    description="No withdrawal or early close has cut an outcome short.",
    remedy="A total over fewer days is too low. Set the outcome's 'min_count' so that it is missing, or use a mean.",
    applies=lambda study: study.closed or (study.sources.participants and study.sources.participants.withdrew),
)
def summary_complete(name: str, outcome: SensorOutcome | ColumnOutcome, partial: list[str]) -> Faults:
    """Report the `partial` participants, who have a value though their data ended before its range did."""
    message = Message(
        "The outcome '{outcome}' covers only part of its range for {people}, whose data ended at a withdrawal or the "
        "close: {participants}.",
        outcome=name,
        people=counted(len(partial), "participant"),
        participants=partial,
        about=partial,
    )
    if outcome.aggregate in ("sum", "count"):
        return Faults(len(partial), message, subject=name)
    remedy = "To count these as missing, raise the outcome's 'min_count'."
    return Faults(len(partial), message, subject=name, is_note=True, remedy=remedy)


@part_of(summary_complete)
def late_values_hidden(name: str, hidden: list[str]) -> Faults:
    """Report the participants whose value is `hidden`, as it would have been measured after their data ended."""
    message = Message(
        "The outcome '{outcome}' is measured when follow-up ends, which is after a withdrawal or the close for "
        "{people}. Their values are not used: {participants}.",
        outcome=name,
        people=counted(len(hidden), "participant"),
        participants=hidden,
        about=hidden,
    )
    remedy = "If it was measured on time, correct the date that ends their data."
    return Faults(len(hidden), message, subject=name, is_note=True, remedy=remedy)


@declare(
    stage="outcome",
    description="The outcome uses no data from after follow-up.",
    remedy="Participants may be analysed before their outcome is complete. Lengthen follow_up, or shorten the outcome.",
    applies=lambda study: study.follow_up,
)
def outcome_within_follow_up(
    study: Study, name: str, outcome: SensorOutcome | ColumnOutcome, used: pl.DataFrame
) -> Faults:
    """Find values from after follow-up among those `used`, or else a range of days that outlasts it."""
    last_day = study.follow_up.days if study.follow_up else None
    late_values = used.filter("too_late").height
    if late_values:
        template = "The outcome '{outcome}' uses {values} from after follow-up ends on day {last_day}."
        message = Message(template, outcome=name, values=counted(late_values, "value"), last_day=last_day)
        return Faults(late_values, message, subject=name)
    if last_day and outcome.days and outcome.days[1] > last_day:
        template = "The outcome '{outcome}' runs to day {end}, after follow-up ends on day {last_day}."
        message = Message(template, outcome=name, end=outcome.days[1], last_day=last_day)
        return Faults(outcome.days[1] - last_day, message, subject=name)
    return Faults(0, subject=name)


@declare(
    stage="outcome",
    description="No undeclared participant column predicts the outcome suspiciously well.",
    remedy=(
        "If it was measured at the end, it takes the effect to zero: remove it. If before day 1, list it under "
        "'sources.participants.baseline'."
    ),
    applies=lambda study: study.sources.participants and study.sources.participants.baseline is None,
)
def controls_are_baseline(name: str, outcome: pl.Series, undeclared: pl.DataFrame) -> Faults:
    """Find the columns that predict the outcome too well. A baseline seldom does as well as a second measurement."""
    suspects = []
    for column in undeclared:
        correlation = _suspect_correlation(column, outcome)
        if correlation is not None:
            suspects.append(Message("'{column}' (correlation {size:.2f})", column=column.name, size=correlation))
    template = "The outcome '{outcome}' is predicted suspiciously well by the participants' {suspects}."
    return Faults(len(suspects), Message(template, outcome=name, suspects=Message.listing(suspects)), subject=name)


def _suspect_correlation(column: pl.Series, outcome: pl.Series) -> float | None:
    """Return the larger in size of the ordinary and the rank correlation, or None unless it is suspect."""
    pairs = pl.DataFrame({"x": column, "y": outcome}).drop_nulls()
    if not column.dtype.is_numeric() or pairs.height < FEWEST_TO_CORRELATE:
        return None
    correlations = pairs.select(ordinary=pl.corr("x", "y"), ranked=pl.corr("x", "y", method="spearman"))
    size = max(abs(correlation or 0) for correlation in correlations.fill_nan(0).row(0))
    # One standard error is taken off Fisher's z, so that a small trial's chance correlation does not count.
    fisher_z = math.atanh(min(size, 1 - 1e-12))
    standard_error = 1 / math.sqrt(pairs.height - 3)
    return size if fisher_z - standard_error > math.atanh(SUSPECT_CORRELATION) else None
