"""The flow gives everyone who was randomized before any exclusion, and a box's counts are of the same people."""

import polars as pl

from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.trial.participant_flow import flow_table, flows
from dcee_pipeline.report.content.trial.trial_section import conduct
from dcee_pipeline.study.study_file import load_study
from tests.pipeline.staggered_trial import DAYS, WITHDRAWALS, day, save, staggered_trial, withdrawn


def test_exclusions_follow_randomization(trial, no_reports):
    people, log = staggered_trial(trial)
    stranger = log.filter(id="P00").with_columns(id=pl.lit("tester"))
    never_logged = pl.col("id").is_in(["P06", "P07"])
    save(trial, withdrawn(people, "P02", day(4)), pl.concat([log.filter(~never_logged), stranger, log.head(2)]))
    trial.edit(WITHDRAWALS | {"not_enrolled": {"declined": 7}, "exclude": {"P05": "device failed", "P06": "no phone"}})
    published = Published(trial.publish().version, load_study(trial.study).study)

    table = flow_table(flows(published)[0])
    assert table.rows[1:10] == [
        ["Screened", "37", ""],
        ["Not enrolled: declined", "−7", ""],
        ["Enrolled", "30", str(28 * DAYS)],
        ["of which randomized", "28", ""],
        ["of which with no randomized decision point", "2", ""],
        ["Excluded after randomization: device failed", "−1", f"−{DAYS}"],
        ["Excluded: no phone", "−1", ""],
        ["After withdrawal", "", "−3"],
        ["Followed up", "28", str(27 * DAYS - 3)],
    ]
    assert "leave out 8 other rows of the log: repeated (2) and unknown participant (6)." in table.note
    assert conduct(published).state == "30 participants enrolled: 27 finished, 1 withdrawn and 2 excluded."
