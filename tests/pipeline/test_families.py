"""Holm's adjustment within a `family`, in a simulated trial."""

import polars as pl
import pytest

from assets_defs import asset_metadata
from dcee_pipeline.errors import PlanError
from dcee_pipeline.pipeline.families import with_holm
from dcee_pipeline.report.words import digits
from dcee_pipeline.store.table_schemas import conformed
from tests.pipeline import staggered_trial as staggered
from tests.pipeline.small_trial import lock
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report
from tests.support import dcee

ALL_FINISHED = staggered.day(90)
NEAR = {"kind": "proximal", "outcome": "y"}
MEMBERS = {
    "analyses.early": NEAR | {"days": [1, 2], "family": "later"},
    "analyses.far": staggered.FAR | {"family": "later"},
    "analyses.too_big": NEAR | {"moderators": "factor(participant)", "family": "later"},
}
FAMILY = "the 3 effects in the family “later”"


def test_each_family_is_adjusted_by_itself_with_every_effect_and_every_waiting_analysis(trial):
    staggered.staggered_trial(trial)
    families = {"arms": "a", "one": "a", "waiting": "a", "alone": "b", "free": None}
    trial.edit({f"analyses.{name}": NEAR | {"family": family} for name, family in families.items()})
    trial.edit({"analyses.second": NEAR | {"primary": True}})
    rows = [
        ("near", 0.04, 0.04, "primary", 2),
        ("arms", 0.03, 0.075, "a", 4),  # twice 0.03 is below the adjusted value of a smaller p
        ("arms", 0.01, 0.04, "a", 4),
        ("free", 0.001, None, None, None),
        ("one", 0.025, 0.075, "a", 4),
        ("alone", 0.2, 0.2, "b", 1),
        ("second", 0.01, 0.02, "primary", 2),
    ]
    expected = pl.DataFrame(rows, ["analysis", "p_value", "p_holm", "family", "family_size"], orient="row")
    with trial.run() as run:
        adjusted = with_holm(run.study, conformed("averages", expected.select("analysis", "p_value")))
    assert adjusted["p_holm"].to_list() == pytest.approx(expected["p_holm"].to_list())
    assert adjusted["family", "family_size"].equals(expected["family", "family_size"])


@pytest.mark.system
def test_every_output_gives_the_adjusted_p_value_and_its_family(trial, tmp_path):
    staggered.staggered_trial(trial, effect=0.3)
    trial.edit(MEMBERS)
    terminal = " ".join(dcee("run", trial.saved(), "--as-of", ALL_FINISHED).output.split())
    with trial.run(ALL_FINISHED) as run:
        output = asset_metadata.version(run, None)
    version = trial.publish(ALL_FINISHED).version
    adjusted = version.table("averages").drop_nulls("p_holm").sort("p_value")
    least, other = adjusted["p_value"]
    assert adjusted["p_holm"].to_list() == pytest.approx([3 * least, min(max(3 * least, 2 * other), 1)])

    report = Report(version)
    manuscript = Manuscript(trial.saved(), tmp_path / "paper")
    for text in (terminal, report.sections["results"], manuscript.text):
        assert FAMILY in text
        assert all(digits.p_value(p) in text for p in adjusted["p_holm"])
    for name, p_holm in adjusted["analysis", "p_holm"].rows():
        assert output.metadata[f"{name}: Holm's p"] == p_holm
        assert output.metadata[f"{name}: Holm's p allows for"] == FAMILY
    for methods in (report.sections["methods"], manuscript.methods):
        assert f"The p-values of {FAMILY}, from " in methods
        assert "counts one for each analysis with no estimate" in methods


def test_a_blinded_versions_methods_give_the_planned_family(trial):
    staggered.staggered_trial(trial)
    trial.edit(MEMBERS | {"blinded": True})
    assert "The p-values of the family “later”, from" in Report(trial.publish(ALL_FINISHED).version).text


def test_leaving_a_family_after_the_lock_is_a_deviation_but_not_a_new_analysis(trial):
    staggered.staggered_trial(trial)
    trial.edit({key: MEMBERS[key] for key in ("analyses.early", "analyses.far")})
    lock(trial, "final", ALL_FINISHED)
    trial.edit({"analyses.far.family": None})
    tables = trial.tables(ALL_FINISHED)
    assert tables["deviations"]["key", "before", "after"].rows() == [("analyses.far.family", "later", None)]
    assert tables["analyses"]["prespecified"].all()


def test_the_name_of_the_primary_family_is_refused(trial):
    staggered.staggered_trial(trial)
    trial.edit({"analyses.far": staggered.FAR | {"family": "Primary"}})
    with pytest.raises(PlanError, match="Choose another name"):
        trial.tables()
