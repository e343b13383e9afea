"""The check that a proximal outcome's being missing does not follow the treatment."""

import polars as pl

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.estimation.method_text import and_list
from dcee_pipeline.messages import Message

FALSE_ALARM_RATE = 0.01  # for all of an analysis's arms together


@declare(
    stage="analysis",
    description="Whether a proximal outcome is missing is unrelated to treatment.",
    remedy=(
        "The recorded outcomes may then differ between the arms for that reason alone, which biases the effect. If "
        "something that follows the treatment and predicts the outcome is always recorded, such as the phone's steps "
        "when the watch is off, name it in 'dropout_controls' of a proximal analysis, with 'missing_outcome: weight' "
        "or 'impute'. See how much the rest could matter with 'sensitivity: true', or shift_sensitivity() in Python, "
        "in an analysis that has neither 'impute' nor 'received'."
    ),
    applies=lambda study: not study.blinded and not all(map(study.is_distal, study.analyses)),
    can_unblind=True,
)
def missingness_unrelated(
    analysis: str | None,
    outcome: str,
    arms: pl.DataFrame,
    is_allowed_for: bool,
    false_alarms: float = FALSE_ALARM_RATE,
) -> Faults:
    """Judge a `missingness` table. It is only a note if the fault `is_allowed_for`, as the remedy says."""
    p_values = arms["p_value"].drop_nulls().to_list()
    p_value = min(p_values, default=1.0) * max(len(p_values), 1)  # Bonferroni's correction
    if p_value >= false_alarms:
        return Faults(0, subject=analysis)
    message = Message(
        "Whether '{outcome}' is missing follows the treatment ({test}). It is missing at {shares}.",
        outcome=outcome,
        test="p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}",
        shares=_shares_in_words(arms),
    )
    if analysis is not None:
        message = Message("In the analysis '{analysis}': {fault}", analysis=analysis, fault=message)
    missing = int(arms["missing"].sum())
    if is_allowed_for:
        remedy = "The analysis allows for this, if 'dropout_controls' holds all that ties being missing to the outcome."
        return Faults(missing, message, subject=analysis, is_note=True, remedy=remedy)
    return Faults(missing, message, subject=analysis)


def _shares_in_words(arms: pl.DataFrame) -> str:
    shares = arms.drop_nulls("share")["arm", "share"].rows()
    if arms.height == len(shares) == 2:
        (_, untreated), (_, treated) = shares
        return f"{treated:.1%} of treated decision points, and {untreated:.1%} of untreated ones"
    return and_list(f"{share:.1%} of decision points in the arm {arm}" for arm, share in shares)
