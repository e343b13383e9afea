"""Which rows an analysis uses, and why it leaves out each of the others.

The fit, the flow, the arms' means and every N come from this one selection. It never looks at the treatment, so a
blinded study can make it too.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from dcee_pipeline.errors import DataError, LogsTooShortError, PlanError, listing, warn
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.trial import Trial

TimeWeights = str | Mapping[int, float] | None  # the option `time_weights`


class Reason(IntEnum):
    """Why a row is left out. A row for which several hold is given the first."""

    ANALYSED = 0
    ONLY_LOOKED_AHEAD_TO = 1  # it is in the table because a lag or a run from an earlier row reaches it
    INELIGIBLE = 2  # in an effect among eligible decision points; a distal effect counts ineligible ones as zero
    BEYOND_THE_LOG = 3  # its lagged outcome would fall after the log's end
    NO_OUTCOME = 4
    NO_WEIGHT = 5  # its participant has no row that the time weights, or the length of a run, let count


@dataclass(frozen=True)
class Selection:
    """A trial's rows, and for each reason the (rows,) mask of those for which it holds."""

    trial: Trial  # every row, with the outcome that the analysis gives it, which for a lag is a later row's
    left_out: Mapping[Reason, np.ndarray]
    outcome_per_participant: bool

    def leaving_out(self, reason: Reason, rows: np.ndarray) -> "Selection":
        """Return this selection with one more reason."""
        return replace(self, left_out={**self.left_out, reason: rows})

    def clear_of(self, *reasons: Reason) -> np.ndarray:
        """Return the (rows,) mask of the rows for which none of these reasons holds."""
        is_clear = np.ones(len(self.trial.member), dtype=bool)
        for reason in reasons:
            if reason in self.left_out:
                is_clear &= ~self.left_out[reason]
        return is_clear

    @cached_property
    def is_analysed(self) -> np.ndarray:
        """The (rows,) mask of the analysed rows."""
        return self.clear_of(*Reason)

    @property
    def reasons(self) -> np.ndarray:
        """The (rows,) number of each row's `Reason`."""
        reasons = np.zeros(len(self.trial.member), dtype=np.int8)
        for reason in sorted(self.left_out, reverse=True):
            reasons[self.left_out[reason]] = reason
        return reasons

    @property
    def is_in_scope(self) -> np.ndarray:
        """The (rows,) mask of the rows that the effect is about, eligible or not, with an outcome or not."""
        return self.clear_of(Reason.ONLY_LOOKED_AHEAD_TO, Reason.BEYOND_THE_LOG)

    @property
    def is_in_population(self) -> np.ndarray:
        """The same, but an effect among eligible decision points is not about people who were never eligible."""
        is_in_scope = self.is_in_scope
        if Reason.INELIGIBLE not in self.left_out:
            return is_in_scope
        return is_in_scope & self.trial.by_row(self.trial.has_any(is_in_scope & self.trial.eligible))

    @property
    def is_recorded_for_the_analysed(self) -> np.ndarray:
        """The (rows,) mask of the analysed rows, and of the same people's rows that are left out only as ineligible."""
        is_of_analysed_participant = self.trial.by_row(self.trial.has_any(self.is_analysed))
        return is_of_analysed_participant & self.is_in_scope & self.clear_of(Reason.NO_OUTCOME)

    def with_counts(self, record: FitRecord) -> FitRecord:
        """Add to a fit's record who and what was analysed."""
        trial = self.trial
        lacks_outcome = np.isnan(trial.outcome)
        is_analysed = trial.has_any(self.is_analysed)
        if self.outcome_per_participant:
            is_missing = trial.has_any(self.is_in_scope & lacks_outcome)
        else:
            is_missing = self.is_in_scope & trial.eligible & lacks_outcome
        return replace(
            record,
            participants=int(is_analysed.sum()),
            teams=None if trial.teams is None else trial.teams.filter(is_analysed).n_unique(),
            decision_points=int(self.is_analysed.sum()),
            eligible_points=int((self.is_analysed & trial.eligible).sum()),
            outcome_per_participant=self.outcome_per_participant,
            participants_with_outcome=int(trial.has_any(self.is_analysed & ~lacks_outcome).sum()),
            missing_outcomes=int(is_missing.sum()),
        )


def planned_time_weights(trial: Trial, given: TimeWeights) -> np.ndarray:
    """Return each row's time weight ω, as (rows,), without checking that the weights can be used."""
    if given is None:
        return np.ones(len(trial.member))
    if isinstance(given, str):
        return trial.numbers(given, "time weight")
    if trial.roles.decision is None:
        raise PlanError("Time weights by decision point need the column that numbers them. Name it as `decision`.")
    decision = trial.numbers(trial.roles.decision, "decision")
    listed = np.array(sorted(given))
    listed_weights = np.array([given[number] for number in listed.tolist()])
    nearest = np.minimum(np.searchsorted(listed, decision), len(listed) - 1)
    return np.asarray(listed_weights[nearest] * (listed[nearest] == decision))


def warn_of_absent_decisions(trial: Trial, given: TimeWeights) -> None:
    """Warn if the time weights list decision points that no row has."""
    if not isinstance(given, Mapping):
        return
    absent = np.setdiff1d(sorted(given), trial.numbers(str(trial.roles.decision), "decision"))
    if len(absent):
        warn(f"The time weights list decision points that no analysed participant has: {listing(absent)}.")


def checked_time_weights(trial: Trial, given: TimeWeights) -> np.ndarray:
    """Return each row's time weight ω, as (rows,). Every arm must have an eligible row of positive weight."""
    weights = planned_time_weights(trial, given)
    if given is None:
        return weights
    if isinstance(given, str):
        is_usable = np.isfinite(weights) & (weights >= 0)
        trial.refuse(~is_usable, f"The time weight '{given}' is unusable", "Give each a number, 0 or more.", given)
        if not weights.any():
            raise DataError(f"The time weight '{given}' is 0 on every decision point. Make at least one positive.")
    elif not weights.any():
        listed = listing(sorted(given))
        raise LogsTooShortError(
            f"No log reaches a decision point with a positive time weight: {listed}. Weight earlier ones."
        )
    warn_of_absent_decisions(trial, given)
    for arm, is_assigned in zip(trial.arms, trial.assigned, strict=True):
        if not weights[trial.eligible & is_assigned].any():
            raise SparseDataError(
                f"No eligible decision point with a positive time weight has '{trial.roles.treatment}' = {arm}. "
                "Spread the weights, or wait for more participants."
            )
    return weights
