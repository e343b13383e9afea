"""`dcee verify` excuses an earlier release's version only for what has been corrected since, and names that."""

import shutil

import polars as pl
import pytest

from dcee_pipeline.pipeline import verification
from tests.release.monitored_trial import MONITORED
from tests.support import Trial


@pytest.mark.system
def test_only_the_corrected_analyses_are_excused(tmp_path, monkeypatch):
    trial = Trial.copy_of(MONITORED / "study", tmp_path / "released")
    shutil.copytree(MONITORED / "store", trial.store.folder)
    first_look = trial.store.version("first")
    differing, note = verification.differing_tables(trial.study, trial.store, first_look)
    assert differing == []
    assert "first_prompt (it counted people who were never eligible)" in note and "the flow and means of" in note

    # The uncorrected analyses are still compared, in the very tables from which the corrected ones are left out.
    computed_tables = verification.version_tables

    def slightly_wrong(run):
        tables = computed_tables(run)
        for name, column in (("estimates", "std_error"), ("arm_means", "mean"), ("analyses", "participants")):
            tables[name] = tables[name].with_columns(pl.col(column) + 1)
        return tables

    monkeypatch.setattr(verification, "version_tables", slightly_wrong)
    differing, _ = verification.differing_tables(trial.study, trial.store, first_look)
    assert set(differing) == {"estimates", "arm_means", "analyses"}
