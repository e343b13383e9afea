"""What in a distal outcome, or in its predictions, makes an interval untrustworthy."""

import numpy as np

from dcee_pipeline.errors import counted, warn
from dcee_pipeline.estimation.estimators.sequential import completed
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import TwoStageOptions

SKEWED, PARTICIPANTS_PER_SKEW = 1.5, 40  # a mean is near normal from some tens of participants per squared skewness
SKEWED_FOR_GUARD = 4  # with 40 participants, one outcome then dwarfs all the others
FEWEST_EVENTS = 10


def warn_of_outcome(nuisance: Nuisance, options: TwoStageOptions) -> None:
    trial = nuisance.trial
    outcomes, name = trial.outcome[trial.starts][trial.has_outcome], trial.roles.outcome
    if np.ptp(outcomes) == 0:
        warn(f"The outcome '{name}' is the same for every participant, so the result means nothing.")
        return
    if not options.is_ratio:
        _warn_of_skew(outcomes, name, is_guarded=options.variance == "guarded")
    elif (events := int(np.count_nonzero(outcomes))) < FEWEST_EVENTS:
        warn(
            f"Only {counted(events, 'participant')} had an outcome '{name}' above zero, so the interval is too narrow."
        )
    # Among a handful of participants, even the other folds' mean can miss by this much.
    if options.learner != "zero" and len(outcomes) >= 10:
        errors = _recorded_errors(nuisance)[trial.eligible]
        if (ratio := np.nanmean(errors**2) / outcomes.var()) > 3:
            warn(
                f"The controls predict the outcome {ratio:,.0f} times worse than its mean does, which makes the "
                "interval needlessly wide. Look for outliers in the controls, or use fewer of them."
            )


def _warn_of_skew(outcomes: np.ndarray, name: str, is_guarded: bool) -> None:
    skewness = abs(np.mean(((outcomes - outcomes.mean()) / outcomes.std()) ** 3))
    if skewness <= (SKEWED_FOR_GUARD if is_guarded else SKEWED) or len(outcomes) >= PARTICIPANTS_PER_SKEW * skewness**2:
        return
    fault = f"The outcome '{name}' is too skewed ({skewness:.1f}) for {len(outcomes)} participants"
    if is_guarded:
        warn(f"{fault}, so even the guarded interval may be too narrow. Try a transform such as the log.")
    else:
        warn(
            f"{fault}, so the interval is likely too narrow, which the placebo check cannot show. For a distal effect, "
            "set variance to guarded. Or try a transform such as the log, or the ratio scale."
        )


def prediction_errors(nuisance: Nuisance) -> np.ndarray:
    """(rows,) |Y − m|, for the mix m of predictions that the estimate rests on; the root mean square over repeats."""
    if nuisance.trial.has_outcome.all():
        return _recorded_errors(nuisance)
    return np.sqrt(np.mean([_recorded_errors(repeat) ** 2 for repeat in completed(nuisance)], axis=0))


def _recorded_errors(nuisance: Nuisance) -> np.ndarray:
    """NaN where the outcome is missing."""
    trial = nuisance.trial

    def of_rows(rows: slice) -> np.ndarray:
        probabilities = trial.probabilities[:, rows]
        shares = np.vstack([probabilities.sum(axis=0), 1 - probabilities]) / len(probabilities)
        errors = (shares * (trial.outcome[rows] - nuisance.mu[..., rows])).sum(axis=1)
        return np.sqrt(np.mean(errors**2, axis=0))

    return by_parts(of_rows, len(trial.member))
