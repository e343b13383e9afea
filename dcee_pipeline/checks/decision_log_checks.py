"""Checks of the decision log: its repeats, order and gaps, and what it says of eligibility and treatment."""

from collections.abc import Mapping
from datetime import timedelta

import polars as pl

from dcee_pipeline.checks.catalogue import Check, Faults, declare
from dcee_pipeline.checks.file_record import file_and_line
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.source_keys import ROUNDING, ComponentLog, DecisionSource

ROWS_SHOWN = 3
# With this many conflicts, and this share of the rows lost, it is the log's keys that are wrong and not its rows.
FEWEST_FOR_A_PATTERN = 5
MOST_SHARE_LOST = 0.3
# A decision point within RETRY of the one before is suspect, where the usual gap is at least FAR_APART.
RETRY = timedelta(seconds=30)
FAR_APART = timedelta(minutes=30)
_CONFLICT_REMEDY = "Mend the log, or set 'on_conflict: first' or 'on_conflict: last' under {place}."
_IS_ELIGIBLE = pl.col("eligible") == 1


def logs_probability(study: Study) -> bool:
    """Return whether any probability is a column of the log, and not a number in the plan."""
    return any(isinstance(probability, str) for probability in study.sources.decisions.probabilities.values())


def conflict_checks(source: DecisionSource, conflicts: int, description: Text, share_lost: float) -> list[Check]:
    """Return the two checks of conflicting repeats, of which `on_conflict` lets only one fail.

    `share_lost` is the share of the rows that keeping one of each would discard.
    """
    remedy = None
    if conflicts >= FEWEST_FOR_A_PATTERN and share_lost > MOST_SHARE_LOST:
        remedy = (
            f"That is {share_lost:.0%} of the rows, so these columns do not tell decision points apart. List all that "
            "do under 'order', as in [day, slot]; give a 'time' with its time of day; or keep one kind of row with "
            "'where'."
        )
    return [decisions_agree(source, conflicts, description, remedy), decisions_overruled(source, conflicts, remedy)]


@declare(
    stage="component",
    severity="error",
    description="Repeats of a decision point agree.",
    remedy=_CONFLICT_REMEDY.format(place="sources.decisions"),
    applies=lambda study: study.sources.decisions.on_conflict == "stop",
    forms=("log", "columns"),
)
def decisions_agree(source: DecisionSource, conflicts: int, description: Text, remedy: str | None) -> Faults:
    """Report the conflicts that stop the run. `description` shows the first few."""
    if source.on_conflict != "stop":
        return Faults(0)
    if remedy is None and isinstance(source, ComponentLog):
        remedy = _CONFLICT_REMEDY.format(place=f"sources.components.{source.component}")
    return Faults(conflicts, f"Rows conflict at {counted(conflicts, 'decision point')}:\n" + description, remedy=remedy)


@declare(
    stage="component",
    description="No repeat of a decision point was overruled by on_conflict.",
    remedy="Check that the row kept is the one that the app acted on.",
    applies=lambda study: study.sources.decisions.on_conflict != "stop",
    forms=("log",),
)
def decisions_overruled(source: DecisionSource, conflicts: int, remedy: str | None) -> Faults:
    """Report the conflicts that `on_conflict` settled."""
    if source.on_conflict == "stop":
        return Faults(0)
    message = f"Rows conflict at {counted(conflicts, 'decision point')}; the {source.on_conflict} was kept."
    return Faults(conflicts, message, remedy=remedy)


@declare(
    name="decisions_from_day_one",
    stage="component",
    severity="info",
    description="No decision point comes before day 1.",
    remedy="If these should count, correct the enrolment dates.",
    forms=("log", "once"),
)
def from_day_one(early: int) -> Faults:
    """Report how many rows were set aside for coming before day 1."""
    return Faults(early, f"Set aside {counted(early, 'row')} from before day 1.")


@declare(
    stage="component",
    description="Every decision point has a time.",
    remedy="Each keeps its place, and takes the day of the point before it. It has no window, and is in none.",
    applies=lambda study: study.sources.decisions.order and study.sources.decisions.time,
    forms=("log", "once"),
)
def times_logged(log: pl.DataFrame) -> Faults:
    """Find the decision points that have no time."""
    untimed = log.filter(pl.col("time").is_null())
    return Faults(untimed.height, f"No time is logged at {_points(untimed)}: " + _places(untimed) + ".")


@declare(
    stage="component",
    description="Timestamps do not run backwards against the order column.",
    remedy="The order column decides. Check the phones' clocks if there are many.",
    applies=lambda study: study.sources.decisions.order and study.sources.decisions.time,
    forms=("log",),
)
def times_in_order(log: pl.DataFrame) -> Faults:
    """Find the decision points whose time is earlier than that of the one before."""
    previous_time = pl.col("time").forward_fill().shift().over("participant")
    backwards = log.filter(pl.col("time") < previous_time)
    message = f"Time runs backwards against the order at {_points(backwards)}: " + _places(backwards) + "."
    return Faults(backwards.height, message)


@declare(
    stage="component",
    description="No decision point follows another within seconds, where they are usually far apart.",
    remedy=(
        "A retry that is logged anew counts twice. Leave it out with 'where', or name what identifies a decision point "
        "under 'order'."
    ),
    applies=lambda study: not study.sources.decisions.order,
    forms=("log",),
)
def decisions_apart(log: pl.DataFrame) -> Faults:
    """Find the decision points that look like retries, in a log that is sorted by participant and time."""
    gap = pl.when(pl.col("decision") > 1).then(pl.col("time").diff())
    close = log.filter(gap < RETRY)
    if close.is_empty():
        return Faults(0)
    usual_gap = gap.filter(gap >= RETRY).median()
    if not log.select(usual_gap >= FAR_APART).item():
        return Faults(0)
    message = f"{_points(close)} came within {RETRY.seconds} s of the one before: " + _places(close) + "."
    return Faults(close.height, message)


@declare(
    stage="component",
    description="Each day has the planned number of decision points.",
    remedy="Absent decision points are absent from the average. To count them as ineligible, set 'gaps: ineligible'.",
    applies=lambda study: study.sources.decisions.per_day,
    forms=("log",),
)
def days_complete(source: DecisionSource, short: pl.DataFrame) -> Faults:
    """Report the days in `short`, which has a participant, a day and the number of its `absent` decision points."""
    count = int(short["absent"].sum())
    examples = [
        Message("participant {participant} on day {value}", participant=participant, value=day)
        for participant, day, _ in short.head(ROWS_SHOWN).rows()
    ]
    message = Message(
        "The log lacks {points} of the {per_day} a day: {examples}{rest}.",
        points=counted(count, "decision point"),
        per_day=source.per_day,
        examples=Message.join(", ", examples),
        rest=_and_more(short),
    )
    if source.gaps == "ineligible":
        return Faults(count, message, is_note=True, remedy="They count as ineligible.")
    return Faults(count, message)


@declare(
    stage="component",
    description="The eligibility rules agree with the logged eligibility.",
    remedy="The log decides. Check the rules, and whether sensor data synced late.",
    applies=lambda study: study.eligibility and study.sources.decisions.eligible,
)
def rules_match_log(differing: pl.DataFrame) -> Faults:
    """Report the decision points at which the rules and the logged eligibility differ."""
    message = f"The rules and the log disagree at {_points(differing)}: " + _places(differing) + "."
    return Faults(differing.height, message)


@declare(
    stage="component",
    description="Decision points that pass the rules have a probability.",
    remedy="If there are many, the rules differ from the app's; log eligibility if you can.",
    applies=lambda study: study.eligibility and not study.sources.decisions.eligible and logs_probability(study),
)
def eligible_were_randomized(others: pl.DataFrame) -> Faults:
    """Report the decision points that passed the rules and have no probability."""
    template = "Counted as ineligible: {points} that passed the rules, but had no probability ({places})."
    return Faults(others.height, Message(template, points=_points(others), places=_places(others)))


@declare(
    stage="component",
    description="Everyone whose single draw is due has one.",
    remedy="Its analyses leave them out. Fill in the draw, or 0 under the component's 'eligible' if they get none.",
    forms=("once",),
)
def draws_logged(source: DecisionSource, undrawn: pl.Series) -> Faults:
    """Report the participants who lack the draw of a component that is drawn once, or its eligibility."""
    columns = Message.join(
        " or ", (Message("'{column}'", column=name) for name in (source.treatment, source.eligible) if name)
    )
    template = "{columns} is empty for {count} ({participants})."
    count = counted(len(undrawn), "participant")
    return Faults(len(undrawn), Message(template, columns=columns, count=count, participants=undrawn))


def treatment_checks(
    source: DecisionSource,
    rows: pl.DataFrame,
    treatment_absent: pl.Series,
    not_numbers: Mapping[str, str],
    hides_rate: bool,
) -> list[Check]:
    """Return the checks of each row's probability and treatment.

    `not_numbers` has the words that stood among the probabilities, each by its first file and line. With
    `hides_rate`, no message gives a probability or counts treatments.
    """
    return [
        probability_in_range(source, rows, not_numbers, hides_rate),
        treatment_logged(source, rows.filter(_IS_ELIGIBLE & treatment_absent), not_numbers),
        treated_while_ineligible(rows, not_numbers, hides_rate),
    ]


@declare(
    stage="component",
    severity="error",
    description="The probability is strictly between 0 and 1 at eligible decision points.",
    remedy="If these were not randomized, fix eligibility; if the column is a percentage, fix its scale.",
    applies=logs_probability,
)
def probability_in_range(
    source: DecisionSource, rows: pl.DataFrame, not_numbers: Mapping[str, str], hides_rate: bool
) -> Faults:
    """Find the first probability, or else the sum of the arms' probabilities, that is impossible at eligible points."""

    def outside(subject: str, value: pl.Expr, low: float, high: float, rule: str) -> Faults:
        is_possible = value.is_between(low, high, closed="none").fill_null(False)
        impossible = rows.filter(_IS_ELIGIBLE, ~is_possible)
        values = impossible.select(value).to_series().unique(maintain_order=True)
        shown = listing(("empty or not a number" if number is None else f"{number:g}" for number in values), 3)
        message = Message(
            "The {subject} is {values} at {points}: {places}. It must be {rule}.",
            subject=subject,
            values="empty or out of range" if hides_rate else Message.value(shown),
            points=counted(impossible.height, "eligible decision point"),
            places=_places(impossible),
            rule=rule,
        )
        return Faults(impossible.height, message + _words_for_probabilities(impossible, not_numbers))

    subjects = [(f"probability (column '{column}')", pl.col(key)) for key, column in source.probabilities.items()]
    if hides_rate and source.arms:
        # To name the arm whose probability fell to 0 would be to name the worst one.
        is_each_possible = pl.all_horizontal(value.is_between(0, 1, closed="none") for _, value in subjects)
        subjects = [("probability of some arm", pl.when(is_each_possible).then(subjects[0][1]))]
    for subject, value in subjects:
        faults = outside(subject, value, 0, 1, rule="strictly between 0 and 1")
        if faults.count:
            return faults
    if not source.arms:
        return Faults(0)
    total = pl.sum_horizontal(*source.probabilities)
    return outside("sum of the arms' probabilities", total, 1 - ROUNDING, 1 + ROUNDING, rule="1")


@declare(
    stage="component",
    severity="error",
    description="Every eligible decision point has a treatment.",
    remedy="Fill in the treatment, or fix eligibility.",
)
def treatment_logged(source: DecisionSource, absent: pl.DataFrame, not_numbers: Mapping[str, str]) -> Faults:
    """Report the eligible decision points whose treatment is `absent`."""
    message = Message(
        "The treatment (column '{column}') is {fault} at {points}: {places}.",
        column=source.treatment,
        fault=f"none of the arms ({listing(source.arms)})" if source.arms else "missing",
        points=counted(absent.height, "eligible decision point"),
        places=_places(absent),
    )
    return Faults(absent.height, message + _words_for_probabilities(absent, not_numbers))


@declare(
    stage="component",
    description="No ineligible decision point was treated.",
    remedy="They add no effect. If there are many, check the eligibility rules against the app.",
)
def treated_while_ineligible(rows: pl.DataFrame, not_numbers: Mapping[str, str], hides_rate: bool) -> Faults:
    """Find the ineligible decision points that were treated."""
    treated = rows.filter(~_IS_ELIGIBLE & (pl.col("treatment") == 1))
    if hides_rate:
        # Where the app randomized these after all, their number follows the probability.
        rules = sorted(treated["failed_rule"].unique().cast(pl.String))
        return Faults(len(rules), f"Some decision points were treated while ineligible, under: {listing(rules)}.")
    message = f"{_points(treated)} treated while ineligible: " + _places(treated) + "."
    return Faults(treated.height, message + _words_for_probabilities(treated, not_numbers))


def _points(rows: pl.DataFrame) -> str:
    return counted(rows.height, "decision point")


def _places(rows: pl.DataFrame) -> Message:
    """Return where the first few of these decision points were logged, as a message about their participants."""
    shown = rows.head(ROWS_SHOWN)
    places = Message.join("; ", (file_and_line(file, line) for file, line in shown.select(FILE, LINE).rows()))
    return places + Message(about=shown["participant"]) + _and_more(rows)


def _and_more(rows: pl.DataFrame) -> str:
    return f" and {rows.height - ROWS_SHOWN:,} more" if rows.height > ROWS_SHOWN else ""


def _words_for_probabilities(rows: pl.DataFrame, not_numbers: Mapping[str, str]) -> Message:
    """Return a sentence for each row that `_places` shows and whose probability is a word."""
    sentences = Message()
    for file, line in rows.head(ROWS_SHOWN).select(FILE, LINE).rows():
        place = file_and_line(file, line)
        word = not_numbers.get(str(place))
        if word is not None:
            sentences += Message(" In {place}, the probability is '{quote}'.", place=place, quote=word)
    return sentences
