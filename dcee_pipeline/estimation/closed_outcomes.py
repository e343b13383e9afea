"""Which of a participant's earlier proximal outcomes were complete before each treatment.

An outcome that is still open carries that treatment's effect, and adjusting for it would remove the effect.
"""

import numpy as np
import scipy

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.running_sums import positions
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.messages import Message

FALSE_ALARMS = 0.001
UNRELATED = 0.1  # outcomes with a lower correlation are taken to share little of their windows


def overlap_from_correlation(trial: Trial) -> int:
    """Return a generous count of the outcomes that are open at a decision point, for a trial that states none.

    Outcomes whose windows overlap are correlated within a participant. The count is twice the first of the distances
    1, 2, 4 and so on at which they no longer are, since a short log's own mean hides part of the correlation.
    """
    is_known = ~np.isnan(trial.outcome)
    outcome = np.where(is_known, trial.outcome, 0)
    own_means = trial.totals(outcome) / np.maximum(trial.totals(is_known), 1)
    deviations = is_known * (outcome - trial.by_row(own_means))
    place = positions(trial)
    distance = 1
    while distance <= place.max():
        is_pair = (place[distance:] >= distance) & is_known[distance:] & is_known[:-distance]
        later = deviations[distance:][is_pair]
        earlier = deviations[:-distance][is_pair]
        if later @ earlier < UNRELATED * np.sqrt(later @ later * (earlier @ earlier)):
            break
        distance *= 2
    return 2 * distance


def last_closed_rows(trial: Trial, lag: int = 0) -> np.ndarray:
    """Return, for each row, the participant's latest row whose outcome was complete by then, or −1 if there is none.

    With a `lag`, a row's outcome is that of a row up to so many later.
    """
    count = len(trial.member)
    overlap = trial.roles.overlap or 0
    still_open = trial.numbers(overlap, "overlap") if isinstance(overlap, str) else np.full(count, overlap)
    is_usable = (still_open >= 0) & ~(still_open % 1 > 0)
    trial.refuse(~is_usable, "The overlap is unusable", "Give a whole number, 0 or more.")
    rows_back = np.minimum(still_open, count).astype(int) + 1 + lag
    return np.where(rows_back <= positions(trial), np.arange(count) - rows_back, -1)


def warn_if_still_open(trial: Trial, latest: np.ndarray) -> None:
    """Warn if the treatment predicts `latest`, the (rows,) outcome that is taken to have closed last before it."""
    p = trial.probabilities
    scores = trial.flips @ latest
    std_errors = np.sqrt(p * (1 - p) @ latest**2)
    if (np.abs(scores) > -scipy.special.ndtri(FALSE_ALARMS / 2 / len(p)) * std_errors).any():
        template = (
            "Treatment is related to the previous decision point's outcome '{outcome}', so that outcome seems to be "
            "still open, which pulls every effect toward zero. Say how many are open: `overlap` in Python, or "
            "`known_after` in a study."
        )
        warn(Message(template, outcome=trial.roles.outcome))
