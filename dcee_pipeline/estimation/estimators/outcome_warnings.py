"""What in a distal outcome, or in its predictions, makes an interval untrustworthy."""

from functools import partial

import numpy as np

from dcee_pipeline.errors import counted, warn
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.parallel import in_parts

SKEWED, PARTICIPANTS_PER_SKEW = 1.5, 40  # a mean is near normal from some tens of participants per squared skewness
FEWEST_EVENTS = 10


def warn_of_outcome(nuisance: Nuisance, options: TwoStageOptions) -> None:
    trial = nuisance.trial
    outcomes, name = trial.outcome[trial.starts], trial.roles.outcome
    if np.ptp(outcomes) == 0:
        warn(f"The outcome '{name}' is the same for every participant, so the result means nothing.")
        return
    skewness = abs(np.mean(((outcomes - outcomes.mean()) / outcomes.std()) ** 3))
    if options.scale == "ratio" and (events := np.count_nonzero(outcomes)) < FEWEST_EVENTS:
        warn(
            f"Only {counted(int(events), 'participant')} had an outcome '{name}' above zero, so the interval is too "
            "narrow."
        )
    elif options.scale != "ratio" and skewness > SKEWED and len(outcomes) < PARTICIPANTS_PER_SKEW * skewness**2:
        warn(
            f"The outcome '{name}' is too skewed ({skewness:.1f}) for {len(outcomes)} participants, so the interval is "
            "likely too narrow, which the placebo check cannot show. Try a transform such as the log, or the ratio "
            "scale."
        )
    # Among a handful of participants, even the other folds' mean can miss by this much.
    if options.learner != "zero" and len(outcomes) >= 10:
        error = sum(in_parts(partial(_squared_error, nuisance), len(trial.member)))
        if (ratio := error / np.count_nonzero(trial.eligible) / outcomes.var()) > 3:
            warn(
                f"The controls predict the outcome {ratio:,.0f} times worse than its mean does, which makes the "
                "interval needlessly wide. Look for outliers in the controls, or use fewer of them."
            )


def _squared_error(nuisance: Nuisance, rows: slice) -> float:
    """Of the mix of predictions that the estimate rests on: the sum over eligible rows, and the mean over repeats."""
    trial, chances = nuisance.trial, nuisance.trial.chances[:, rows]
    shares = np.vstack([chances.sum(axis=0), 1 - chances]) / len(chances)
    errors = (shares * (trial.outcome[rows] - nuisance.mu[..., rows])).sum(axis=1)
    return float(np.mean(errors**2 @ trial.eligible[rows]))
