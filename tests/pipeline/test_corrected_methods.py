"""`dcee verify` leaves out of an earlier release's version what has since been corrected, and nothing else."""

import polars as pl
import pytest

from dcee_pipeline.pipeline.corrected_methods import Comparison, leave_out_corrected
from dcee_pipeline.pipeline.version_tables import version_tables
from tests.pipeline.small_trial import lock
from tests.pipeline.staggered_trial import staggered_trial, when_finished

RENAMED = {"analyses": {"main": {"kind": "proximal", "outcome": "y", "primary": True}}}
FEWER = {"exclude": {f"P{number:02}": "a tester" for number in range(14)}, "closed": when_finished(18)}


@pytest.mark.system
@pytest.mark.parametrize(
    ("changes", "compared_boundaries", "named"),
    [
        ({}, [True, True], None),
        ({"planned_participants": 40}, [True, True], None),
        (RENAMED, [True, False], "the boundaries after"),
        ({"analyses.near.controls": "x"}, [True, False], "the boundaries after"),
        (FEWER, [True, False], "the boundaries after"),
        ({"monitoring": None}, [], "no longer has monitoring"),
    ],
)
def test_a_second_look_is_compared_unless_its_rule_has_changed(trial, no_reports, changes, compared_boundaries, named):
    staggered_trial(trial)
    lock(trial, "first", when_finished(12), planned_participants=30, monitoring="pocock")
    with trial.edit(changes).run(when_finished(18)) as run:
        run.lock = "second"
        tables = Comparison(version_tables(run), version_tables(run))
        left_out = " ".join(leave_out_corrected(4, run, tables))
    assert tables.stored["looks"].select(pl.col("boundary").is_not_null()).to_series().to_list() == compared_boundaries
    assert named in left_out if named else "boundaries" not in left_out
