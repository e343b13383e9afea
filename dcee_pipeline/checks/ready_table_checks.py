"""Checks of a ready table for the mistakes that give a wrong number and no error."""

import re
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.dropout_checks import DROPOUT_ALPHA, compare_treatment
from dcee_pipeline.checks.missingness_checks import missingness_unrelated
from dcee_pipeline.checks.randomization_checks import randomization_checks
from dcee_pipeline.errors import DataError, listing, warn
from dcee_pipeline.estimation.analysis import Analysis
from dcee_pipeline.estimation.draws import Draw, Drawn
from dcee_pipeline.estimation.options import listed
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message, Text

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
    for columns, draw in zip(trial.roles.across, trial.draws, strict=True):
        _check_draw(trial, columns, draw)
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
    _report(results)


def _check_draw(trial: Trial, columns: Draw, draw: Drawn) -> None:
    """Check the coin flips of a component in `across`."""
    subject = Message("In across, '{column}': ", column=columns.treatment)
    treated_ineligible = np.count_nonzero((draw.treatment > 0) & ~draw.eligible)
    if treated_ineligible:
        warn(
            subject + f"Decision points treated while ineligible: {treated_ineligible:,}. They count in every setting; "
            "check the eligibility."
        )
    flips = _rows_of_distinct_draws(trial, draw)
    rows = pl.DataFrame(
        {
            "participant": trial.ids.cast(pl.Enum(trial.ids)).gather(trial.member[flips]),
            "treatment": np.minimum(draw.treatment[flips], 1),
            "probability": draw.probabilities[:, flips].sum(axis=0),
            "eligible": draw.eligible[flips],
        }
    )
    arms = [
        (draw.arms[arm], pl.Series(draw.treatment[flips] == arm), pl.Series(probability[flips]))
        for arm, probability in enumerate(draw.probabilities, 1)
    ]
    results = randomization_checks(
        rows, probability=listing(listed(columns.probability)), settled=None, arms=arms, false_alarms=FALSE_ALARM_RATE
    )
    _report(results, subject)


def _rows_of_distinct_draws(trial: Trial, draw: Drawn) -> np.ndarray:
    """Return the positions of rows that surely hold different draws: a unit's first with each probability.

    A table does not say how many rows a draw stands for, and a draw that was counted twice would raise false alarms.
    """
    candidates = np.flatnonzero(draw.eligible)
    if trial.roles.decision is None:  # the rows are then in order of their values, the draw's among them
        candidates = np.random.default_rng(0).permutation(candidates)
    unit = trial.by_row(trial.place_among(trial.units))
    keys = pl.DataFrame({"unit": unit[candidates], "probability": draw.probabilities[0, candidates]})
    is_first = keys.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    return np.sort(candidates[is_first])


def _report(results: list[Check], subject: Text = "") -> None:
    """Stop at a failed check that is an error, and warn of the others. `subject` begins each message."""
    for result in results:
        if result["passed"]:
            continue
        message = Message.of(subject) + result["typed_message"]
        if result["severity"] == "error":
            raise DataError(message + " Give the probability of treatment on every row.")
        warn(message + f" {result['remedy']}")


def warn_of_missingness_by_arm(analysis: Analysis[Any], trial: Trial) -> None:
    """Warn if a proximal outcome's being missing follows the treatment, unless the analysis already allows for it."""
    if not np.isnan(trial.outcome).any() or analysis.missing.later_predictors(trial.roles):
        return
    arms = analysis.missingness(trial)
    if arms is not None:
        outcome = trial.roles.outcome
        _report([missingness_unrelated(None, outcome, arms, is_allowed_for=False, false_alarms=FALSE_ALARM_RATE)])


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
