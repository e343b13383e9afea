"""A tiny simulated trial whose files grow as it enrols, with a band and a file of steps for each participant.

One participant enrols each day and is followed for three days. A band first uploads the day before its owner is listed.
"""

from dataclasses import dataclass

import numpy as np

from tests.pipeline.staggered_trial import day

DAYS = 3
HOURS = (10, 16)  # of a day's decision points
PLAN = {
    "planned_participants": 24,
    "monitoring": "pocock",
    "follow_up": {"days": DAYS},
    "sources": {
        "participants": {
            "path": "people.csv",
            "participant": "id",
            "enrolled": "start",
            "devices": "band",
            "baseline": ["ward"],
        },
        "decisions": {"path": "log.csv", "participant": "id", "time": "at", "treatment": "sent", "probability": 0.5},
        "sensors": {"steps": {"path": "steps/*.csv", "participant": "band", "time": "at", "value": "steps"}},
    },
    "outcomes": {"score": {"participant_column": "score"}},
    "proximal_outcomes": {"walked": {"sensor": "steps", "window": "1h", "aggregate": "sum"}},
    "analyses": {
        "near": {"kind": "proximal", "outcome": "walked", "primary": True},
        "far": {"outcome": "score", "learner": "zero", "cross_fit": False},
    },
}


@dataclass
class Participant:
    number: int  # also the day on which they enrol
    sent: list[int]
    steps: list[int]
    score: float

    @classmethod
    def simulated(cls, number):
        random = np.random.default_rng(number)
        sent = random.integers(2, size=DAYS * len(HOURS))
        steps = random.poisson(100 + 5 * sent)
        return cls(number, sent.tolist(), steps.tolist(), round(random.normal(50, 5), 9))

    @property
    def id(self):
        return f"Q{self.number:03}x"

    @property
    def band(self):
        return f"band{self.number:03}x"

    @property
    def file(self):
        return f"steps/{self.band}.csv"

    @property
    def ward(self):
        return f"ward{self.number:03}x"

    @property
    def traces(self):
        """The texts that are theirs alone."""
        return [self.id, self.band, self.ward, str(self.score)]

    def times(self, minute):
        return [f"{day(self.number + later)} {hour}:{minute:02}:00" for later in range(DAYS) for hour in HOURS]


class GrowingTrial:
    """Writes the files as they stand on the morning of `today`."""

    def __init__(self, trial, finished):
        self.trial = trial.edit(PLAN)
        self.today = finished - 1 + DAYS
        self.removed = set()  # the numbers of those whose rows have been taken out of the files
        self._participants = {}

    def participant(self, number):
        if number not in self._participants:
            self._participants[number] = Participant.simulated(number)
        return self._participants[number]

    @property
    def listed(self):
        return [self.participant(number) for number in range(self.today) if number not in self.removed]

    def write(self):
        """Writes every file, and returns the numbers of those whose rows each holds."""
        now = day(self.today)
        people = [f"{one.id},{day(one.number)},{one.band},{one.ward},{one.score}" for one in self.listed]
        self.trial.write("people.csv", "id,start,band,ward,score", *people)
        log = [
            f"{one.id},{time},{sent}"
            for one in self.listed
            for time, sent in zip(one.times(minute=0), one.sent, strict=True)
            if time < now
        ]
        self.trial.write("log.csv", "id,at,sent", *log)
        holders = dict.fromkeys(("people.csv", "log.csv"), frozenset(one.number for one in self.listed))

        for number in range(self.today + 1):
            one = self.participant(number)
            if number in self.removed:
                (self.trial.folder / one.file).unlink(missing_ok=True)
                continue
            samples = [(f"{day(number - 1)} 09:00:00", 7), *zip(one.times(minute=20), one.steps, strict=True)]
            rows = [f"{one.band},{time},{steps}" for time, steps in samples if time < now]
            self.trial.write(one.file, "band,at,steps", *rows)
            holders[one.file] = {number}
        return holders
