"""Wherever a column that one word made text stops a run, the error leads to that word."""

import pytest

from dcee_pipeline.errors import DceeError
from tests.pipeline.small_trial import IDS, small_trial

USES = {
    "outcome": {"outcomes.o.column": "mood"},
    "proximal outcome": {"proximal_outcomes.soon": {"column": "mood"}},
    "expression": {"features.high": {"expr": "mood + 1"}},
    "feature of a feature": {"features.before": {"lag": "mood"}, "features.high": {"expr": "before * 2"}},
    "rule": {"eligibility.low": "mood + 1 < 3"},
    "where": {"analyses.m.where": "mood + 1 < 3"},
    "function in a formula": {"analyses.m.moderators": "log(mood)"},
    "spline": {"analyses.m.controls": "bs(mood, df=3)"},
    "arithmetic in a formula": {"analyses.m.controls": "I(mood * 2)"},
    "analysis's outcome": {"outcomes.o": {"participant_column": "grade"}},
    "computed outcome": {"outcomes.twice": {"expr": "grade * 2"}},
}


@pytest.mark.parametrize("use", USES)
def test_the_error_names_the_word_and_its_line(trial, use):
    small_trial(trial, people=True)
    rows = [f"{name},{t},{(i + t * (i // 2)) % 2},{i * i + t},{t}" for i, name in enumerate(IDS) for t in (1, 2, 3)]
    trial.write("log.csv", "id,t,a,y,mood", "P00,0,1,5,unsure", *rows)
    trial.write("people.csv", "id,grade", "P00,unsure", *(f"{name},{i % 3}" for i, name in enumerate(IDS[1:])))
    with pytest.raises(DceeError, match=r"text only because of 'unsure' \((log|people)\.csv, line 2\)"):
        trial.edit(USES[use]).tables()
