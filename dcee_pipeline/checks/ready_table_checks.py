"""Checks of a ready table for the mistakes that give a wrong number and no error."""

import re

import numpy as np
import polars as pl

from dcee_pipeline.checks.dropout_checks import DROPOUT_ALPHA, compare_treatment
from dcee_pipeline.checks.randomization_checks import randomization_checks
from dcee_pipeline.errors import DataError, listing, warn
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

_ELIGIBILITY_NAME = re.compile(r"(^|[\W_]|is)(in|un)?(avail|elig)|^I$", re.IGNORECASE)
FALSE_ALARM_RATE = 0.001  # a tenth of a study's, since a script may fit hundreds of tables


def warn_of_unnamed_eligibility(columns: list[str]) -> None:
    """Warn of each column whose name suggests eligibility, where the call names no such column."""
    for name in filter(_ELIGIBILITY_NAME.search, columns):
        warn(
            f"Every decision point counts as eligible, but the data have a column '{name}'. "
            f"If it marks the points that were randomized, pass eligible='{name}'."
        )


def check_table(trial: Trial, settled: set[str]) -> None:
    """Run the checks that a study runs on its decision points. An error stops the fit, and the rest warn."""
    treated_ineligible = np.count_nonzero((trial.treatment > 0) & ~trial.eligible)
    if treated_ineligible:
        warn(
            f"Decision points treated while ineligible: {treated_ineligible:,}. They add no effect; check the "
            "eligibility."
        )
    if trial.roles.probability is None:
        return
    rows = pl.DataFrame(
        {
            "participant": trial.ids.cast(pl.Enum(trial.ids)).gather(trial.member),
            "treatment": np.minimum(trial.treatment, 1),
            "probability": trial.probability,
            "eligible": trial.eligible,
        }
    )
    arms = [
        (trial.arms[arm], pl.Series(trial.assigned[arm]), pl.Series(probability))
        for arm, probability in enumerate(trial.probabilities, 1)
    ]
    results = randomization_checks(
        rows,
        probability=listing(listed(trial.roles.probability)),
        settled={name: trial.table[name] for name in settled},
        arms=arms,
        false_alarms=FALSE_ALARM_RATE,
    )
    for result in results:
        if result["passed"]:
            continue
        if result["severity"] == "error":
            raise DataError(result["typed_message"] + " Give the probability of treatment on every row.")
        warn(result["typed_message"] + f" {result['remedy']}")


def warn_of_omitted_participants(trial: Trial) -> None:
    """Say how many participants have no outcome, and whether that is related to their treatment."""
    if trial.has_outcome.all():
        return
    message = Message(
        "{omitted:,} of {total:,} participants have no outcome '{outcome}' and were left out.",
        omitted=np.count_nonzero(~trial.has_outcome),
        total=len(trial.ids),
        outcome=trial.roles.outcome,
    )
    warn(message)
    p_value = compare_treatment(trial).p_value
    if p_value is not None and p_value < DROPOUT_ALPHA:
        warn(
            f"Dropout is related to treatment (p = {p_value:.2g}), so leaving those participants out biases the "
            "effect. See first how much it could matter, with shift_sensitivity(). For a distal effect, "
            "missing_outcome='sequential' uses the logs of those who left."
        )
