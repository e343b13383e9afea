"""Who left, who has yet to finish, and each decision point's probability of having been observed.

K is the share of participants whom the calendar has let get that far. The hazard λ of leaving just after a row is a
penalized logistic regression, and π is the product of 1 − λ over the earlier rows.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.logistic import fit_logistic
from dcee_pipeline.estimation.running_sums import last_rows, sums_so_far
from dcee_pipeline.estimation.trial import Trial

MEMORIES = (0.5, 0.9)  # of the discounted sums of treatments in the hazard
LAST_STEP_PRIOR_SD = 2  # of the extra hazard between the last decision point and the outcome; the others' is 1


@dataclass(frozen=True)
class Attendance:
    """How far each participant got. Steps count the trial's distinct decision numbers from 1, and then the outcome."""

    trial: Trial
    step: np.ndarray  # (rows,)
    due: np.ndarray  # (participants,) the last step that the calendar allows

    @classmethod
    def of(cls, trial: Trial) -> "Attendance":
        """Read the follow-up from a trial. Without a `due` column, everyone's outcome is due."""
        decision = trial.decisions("missing_outcome: sequential")
        numbers, step = np.unique(decision, return_inverse=True)
        due = np.full(len(trial.ids), len(numbers) + 1)
        if trial.roles.due is not None:
            due_number = _checked_due(trial, trial.roles.due, decision)
            # The outcome may be due some time after the last decision point. Those who have one show when.
            is_unfinished = due_number < due_number[trial.has_outcome].min()
            due[is_unfinished] = np.searchsorted(numbers, due_number[is_unfinished], side="right")
        return cls(trial, step + 1, due)

    @property
    def steps(self) -> int:
        """How many steps a whole log has."""
        return int(self.step.max())

    @property
    def last_step(self) -> np.ndarray:
        """The last step of each participant's log."""
        return self.step[last_rows(self.trial)]

    @property
    def has_left(self) -> np.ndarray:
        """The mask of the participants whose log stopped before it was due to, with no outcome."""
        return ~self.trial.has_outcome & (self.last_step < self.due)

    def share_due(self, step: np.ndarray | int) -> np.ndarray:
        """Return K, the share of the participants whom the calendar has let reach each of these steps."""
        return 1 - np.searchsorted(np.sort(self.due), step) / len(self.due)

    def staying(self, controls: str) -> np.ndarray:
        """Return the (rows,) probability of still being present just after each row."""
        trial = self.trial
        if not self.has_left.any():
            return np.ones(len(self.step))
        leaves = np.zeros(len(self.step))
        leaves[last_rows(trial)] = self.has_left
        at_risk = self.step < trial.by_row(self.due)
        terms = self._hazard_terms(controls, at_risk)
        design = np.vstack([np.ones(len(leaves)), self.step == self.steps, terms]).T
        penalty = np.concatenate([[0, LAST_STEP_PRIOR_SD**-2], np.ones(len(terms))])
        offset = np.log(leaves[at_risk].mean())  # near the intercept, which saves Newton steps
        logits = offset + design @ fit_logistic(design[at_risk], leaves[at_risk], offset, penalty)
        return np.exp(sums_so_far(trial, scipy.special.log_expit(-logits)))

    def _hazard_terms(self, controls: str, at_risk: np.ndarray) -> np.ndarray:
        """Return (terms, rows): time, the controls and recent treatment, standardized over the rows at risk."""
        trial = self.trial
        treated = (trial.assigned[1:] & trial.eligible).astype(float)
        recently_treated = [sums_so_far(trial, arm, memory) for arm in treated for memory in MEMORIES]
        control_columns = build_controls(trial, controls).matrix.T[1:]
        terms = np.array([self.step, *control_columns, *treated, *recently_treated])
        terms = terms[np.ptp(terms[:, at_risk], axis=1) > 0]
        mean = terms[:, at_risk].mean(axis=1, keepdims=True)
        return np.asarray((terms - mean) / terms[:, at_risk].std(axis=1, keepdims=True))


def _checked_due(trial: Trial, name: str, decision: np.ndarray) -> np.ndarray:
    """Return each participant's value of the `due` column, once it is known to make sense."""
    due = trial.numbers(name, "due column")
    subject = f"The due column '{name}'"
    remedy = (
        "Give each participant the last decision number that the calendar has let them reach, or a number above "
        f"{decision.max()} once their outcome is due."
    )
    trial.refuse(np.isnan(due), f"{subject} is missing", remedy)
    trial.refuse(due != trial.by_row(due[trial.starts]), f"{subject} varies within a participant", remedy, name)
    trial.refuse(due < decision, f"{subject} is below the decision number", remedy, name)
    is_early = ~np.isnan(trial.outcome) & (due <= decision.max())
    trial.refuse(is_early, f"{subject} says that an outcome which is present is not yet due", remedy, name)
    return due[trial.starts]
