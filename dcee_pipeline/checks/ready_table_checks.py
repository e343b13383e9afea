"""Checks of a ready table for the mistakes that give a wrong number and no error."""

import re

import numpy as np
import polars as pl

from dcee_pipeline.checks.dropout_checks import DROPOUT_ALPHA, compare_treatment
from dcee_pipeline.checks.randomization_checks import randomization_checks
from dcee_pipeline.errors import DataError, listing, warn
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.estimation.trial import Trial

_ELIGIBILITY_NAME = re.compile(r"(^|[\W_]|is)(in|un)?(avail|elig)|^I$", re.IGNORECASE)
FALSE_ALARM_RATE = 0.001  # a tenth of a study's, since a script may fit hundreds of tables


def warn_of_unnamed_eligibility(columns: list[str]) -> None:
    for name in filter(_ELIGIBILITY_NAME.search, columns):
        warn(
            f"Every decision point counts as eligible, but the data have a column '{name}'. "
            f"If it marks the points that were randomized, pass eligible='{name}'."
        )


def check_table(trial: Trial, settled: set[str]) -> None:
    """The checks that a study runs on its decision points. An error stops the fit, and the rest warn."""
    roles = trial.roles
    if count := np.count_nonzero((trial.treatment > 0) & ~trial.eligible):
        warn(f"Decision points treated while ineligible: {count:,}. They add no effect; check the eligibility.")
    if roles.probability is None:
        return
    arrays = {"treatment": np.minimum(trial.treatment, 1), "probability": trial.probability, "eligible": trial.eligible}
    rows = pl.DataFrame(arrays | {"participant": trial.ids.cast(pl.Enum(trial.ids)).gather(trial.member)})
    arms = [
        (trial.arms[arm], pl.Series(trial.assigned[arm]), pl.Series(p)) for arm, p in enumerate(trial.probabilities, 1)
    ]
    columns = {name: trial.table[name] for name in sorted(settled)}
    for result in randomization_checks(rows, listing(listed(roles.probability)), columns, arms, FALSE_ALARM_RATE):
        if not result["passed"]:
            if result["severity"] == "error":
                raise DataError(f"{result['message']} Give the probability of treatment on every row.")
            warn(f"{result['message']} {result['remedy']}")


def warn_of_omitted_participants(trial: Trial) -> None:
    if trial.has_outcome.all():
        return
    count = np.count_nonzero(~trial.has_outcome)
    warn(f"{count:,} of {len(trial.ids):,} participants have no outcome '{trial.roles.outcome}' and were left out.")
    p_value = compare_treatment(trial)[2]
    if p_value is not None and p_value < DROPOUT_ALPHA:
        warn(
            f"Dropout is related to treatment (p = {p_value:.2g}), so leaving those participants out biases the "
            "effect. See first how much it could matter, with shift_sensitivity(). For a distal effect, "
            "missing_outcome='sequential' uses the logs of those who left."
        )
