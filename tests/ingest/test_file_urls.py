"""A `file://` source sees every change that a plain path does."""

import os

import pytest

from dcee_pipeline.pipeline.input_watching import inputs_of, look
from dcee_pipeline.study.study_file import load_study

BEFORE = {"before": {"lag": "x"}}


@pytest.mark.parametrize("pattern", ["logs/decisions.csv", "logs/*.csv", "logs"])
def test_a_rewrite_with_the_same_size_and_time_is_seen_by_a_run_and_by_the_sensor(trial, pattern):
    def write(value):
        trial.write("logs/decisions.csv", "id,at,sent,x", f"a,2026-10-01 09:00:00,1,{value}")
        os.utime(trial.folder / "logs/decisions.csv", (1e9, 1e9))

    def sensors_view():
        return look(load_study(trial.study), trial.store)

    trial.sources["decisions"]["path"] = f"file://{trial.folder}/{pattern}"
    write(1)
    assert trial.column("x", features=BEFORE) == [1]
    first_view = sensors_view()
    assert sensors_view() == first_view
    write(9)
    assert sensors_view() != first_view
    with trial.run() as run:
        assert run.sources.entry("decisions").table("rows")["x"].to_list() == [9]
        assert inputs_of(run) == sensors_view()
