"""How many fully followed participants the data of a running trial amount to."""

import numpy as np
from numpy.typing import NDArray

RECENT_DAYS = 7  # a study day that nobody has finished is taken to be like these last ones that somebody has


def whole_participants(
    member: NDArray[np.integer], day: NDArray[np.integer], days_over: NDArray[np.integer], last_day: int
) -> float:
    """Return the number of decision points at hand, divided by the number that one participant gives by `last_day`.

    `member` and `day` describe each analysed, eligible point that has its outcome. `days_over` has the number of study
    days that have ended for each member. The rate of points is found day by day, since it falls as people drop out.
    The result is 0 if no day with a point has ended.
    """
    is_on_ended_day = (day <= days_over[member]) & (day <= last_day)
    if not is_on_ended_day.any():
        return 0.0
    latest_ended_day = min(days_over.max(), last_day)
    days = np.arange(day.min(), latest_ended_day + 1)
    points_by_day = np.bincount(day[is_on_ended_day], minlength=latest_ended_day + 1)[days]
    participants_by_day = (days_over[:, None] >= days).sum(axis=0)
    daily_rates = points_by_day / participants_by_day
    days_to_come = last_day - days[-1]
    points_per_participant = daily_rates.sum() + days_to_come * daily_rates[-RECENT_DAYS:].mean()
    return len(day) / float(points_per_participant)
