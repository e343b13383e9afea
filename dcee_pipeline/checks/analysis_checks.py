"""Checks of an analysis: of the rows that it is given, and of its fit."""

from collections.abc import Sequence

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.errors import counted
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.value_types import counts_from_end
from dcee_pipeline.study.variable_keys import BaseOutcome

LEAST_SHARE_FILLED = 0.01  # below this, filled values are only a note
MUCH_MISSING = 0.2  # the share of a primary outcome from which its loss is a warning
FEWEST_MISSING = 3  # in a small trial, one or two losses are a large share and no pattern


@declare(
    stage="analysis",
    description="The estimator raised no warning.",
    remedy="Review the analysis's options.",
)
def model_fit(analysis: str, notes: Sequence[Text]) -> Faults:
    """Report the warnings that the estimator raised."""
    message = Message("In the analysis '{analysis}': {notes}", analysis=analysis, notes=Message.join(" ", notes))
    return Faults(len(notes), message, subject=analysis)


@declare(
    stage="analysis",
    description="No fault stopped this secondary analysis.",
    remedy="The other analyses are published, and this one is marked as failed. Mend its data or its keys.",
    applies=lambda study: any(map(study.is_secondary, study.analyses)),
)
def analysis_estimated(analysis: str, fault: Text | None) -> Faults:
    """Report the fault that stopped a secondary analysis, if there was one."""
    message = Message("The analysis '{analysis}' failed. {fault}", analysis=analysis, fault=fault)
    return Faults(fault is not None, message, subject=analysis)


@declare(
    stage="analysis",
    description="The analysed decision points come before the outcome is measured.",
    remedy="For the lasting effect alone, set the analysis's 'days' or 'decisions' to end before the outcome begins.",
)
def decisions_precede_outcome(analysis: str, outcome: str, during: int, after: int, total: int) -> Faults:
    """Report those of the `total` analysed decision points that come `during` or `after` the outcome's measurement."""
    if total > 0 and after == total:
        message = Message(
            "In the analysis '{analysis}', every decision point comes after '{outcome}' was measured, so the true "
            "effect is zero. It can serve only as a negative control.",
            analysis=analysis,
            outcome=outcome,
        )
        return Faults(after, message, subject=analysis)
    clauses = []
    if after:
        template = "{count:,} come after '{outcome}' was measured, and pull the average toward zero"
        clauses.append(Message(template, count=after, outcome=outcome))
    if during:
        template = "{count:,} come while '{outcome}' is measured, so the effect includes the immediate one"
        clauses.append(Message(template, count=during, outcome=outcome))
    message = Message(
        "In the analysis '{analysis}', of {points} {clauses}.",
        analysis=analysis,
        points=counted(total, "decision point"),
        clauses=Message.join("; ", clauses),
    )
    return Faults(during + after, message, subject=analysis, is_note=True)


@declare(
    stage="analysis",
    description="No range is counted from each participant's end.",
    remedy="That is biased if treatment affects how long a participant's log is. If it can, count from day 1.",
    applies=lambda study: counts_from_end(*study.analyses.values(), *study.outcomes.values()),
)
def ranges_from_start(name: str, analysis: BaseAnalysis, outcome: BaseOutcome) -> Faults:
    """Report a range of days or decision points that has a negative end."""
    template = "The analysis '{analysis}', or its outcome, counts a range from each participant's end."
    return Faults(counts_from_end(analysis, outcome), Message(template, analysis=name), subject=name)


@declare(
    stage=("component", "analysis"),
    description="No proximal outcome is filled on a day with no sample at all, nor any window whose rows are empty.",
    remedy=(
        "A dead tracker then counts as no activity, which pulls the effect toward zero. Set the outcome's "
        "'fill_empty_days': false to leave these missing, or true if they are real."
    ),
    applies=lambda study: study.summarized_sensors and (study.proximal_outcomes or study.features),
)
def fills_have_samples(name: str, outcome: str, filled: int, total: int) -> Faults:
    """Report the analysed values that are the outcome's `fill` on a day with no sample."""
    message = Message(
        "In the analysis '{analysis}', {filled:,} of the {total:,} values of '{outcome}' are its 'fill', on days with "
        "no sample at all.",
        analysis=name,
        outcome=outcome,
        filled=filled,
        total=total,
    )
    return Faults(filled, message, subject=name, is_note=filled < LEAST_SHARE_FILLED * total)


@declare(
    stage="analysis",
    description="Less than a fifth of a primary analysis's outcome is missing.",
    remedy=(
        "The estimate may be biased if the missing values differ from the others. Look for data that have not "
        "arrived, and report the loss. For a distal or proximal effect, 'sensitivity: true' shows how much it could "
        "matter. If the analysis has 'missing_outcome: impute' or 'received', ask for that in a copy without them."
    ),
    applies=lambda study: study.primary_analyses,
)
def outcome_observed(analysis: str, outcome: str, missing: int, total: int, unit: str) -> Faults:
    """Report that `missing` of the `total` participants or decision points, as `unit` says, lack the outcome.

    The counts are pooled over the arms, so a blinded study may show them.
    """
    if missing < FEWEST_MISSING or missing / total < MUCH_MISSING:
        return Faults(0, subject=analysis)
    message = Message(
        "The outcome '{outcome}' of the primary analysis '{analysis}' is missing for {missing:,} of {units} "
        "({percent}%).",
        outcome=outcome,
        analysis=analysis,
        missing=missing,
        units=counted(total, unit),
        percent=(200 * missing + total) // (2 * total),  # a half rounds up, as in the report
    )
    return Faults(missing, message, subject=analysis)
