"""What the first lock fixes, and what the results say once the plan or the data have been revised."""

import re
from zipfile import ZipFile

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from dcee_pipeline.pipeline.verification import differing_tables
from dcee_pipeline.report.content.methods.methods_text import methods
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.revised_plan import locked_primaries
from dcee_pipeline.study.plan import Study
from tests.pipeline.staggered_trial import FAR, save, staggered_trial, when_finished
from tests.pipeline.test_ledger import take_lock
from tests.support import dcee

END = when_finished(30)
MONITORED = {"planned_participants": 30, "monitoring": "pocock"}
OTHER_OUTCOME = {"proximal_outcomes": {"x": {"column": "x"}}, "analyses.near.outcome": "x"}


@pytest.fixture
def logs(trial):
    return staggered_trial(trial)


def published(version):
    return Published(version, Study.model_validate(version.manifest["plan"]))


def methods_of(version):
    return "\n".join(methods(published(version), []).paragraphs)


def prespecified(version):
    return dict(version.table("analyses")["analysis", "prespecified"].rows())


@pytest.mark.system
def test_the_first_lock_fixes_the_plan_and_each_change_takes_the_next_reason(trial, logs, no_reports):
    assert prespecified(trial.publish(when_finished(8), blinded=True).version) == {"near": None}
    first = take_lock(trial, "first", when_finished(10), reason="As planned")
    assert prespecified(first) == {"near": True}
    assert not trial.publish(when_finished(10)).is_new

    trial.edit({"blinded": None, "analyses.renamed": trial.plan["analyses"].pop("near"), "labels.y": "Mood"})
    renamed = trial.publish(when_finished(12)).version
    assert prespecified(renamed) == {"renamed": True}
    assert renamed.table("deviations").is_empty()
    assert not re.search("post.hoc|changed|deviat", methods_of(renamed))

    trial.edit({"analyses.far": FAR, "exclude.P03": "a test phone"})
    nightly = trial.publish(when_finished(14)).version
    excluded = ("first", "exclude", "0 participants", "1 participant")
    assert nightly.table("deviations").drop("after").row(0) == ("first", "analyses.far", None, None)
    assert nightly.table("deviations").row(1) == (*excluded, None)

    take_lock(trial, "second", when_finished(16), reason="The committee asked")
    trial.edit({"analyses.renamed.controls": "x"})
    last = trial.publish(when_finished(18)).version
    assert prespecified(last) == {"renamed": False, "far": False}
    assert last.table("deviations")["after_lock", "key", "reason"].rows() == [
        ("first", "analyses.far", "The committee asked"),
        ("first", "exclude", "The committee asked"),
        ("second", "analyses.renamed.controls", None),
    ]
    assert published(last).results["far"].title == "far (post hoc)"


def test_superseding_the_first_lock_does_not_make_a_change_prespecified(trial, logs, no_reports):
    take_lock(trial.edit(MONITORED), "final", END)
    again = take_lock(trial.edit(OTHER_OUTCOME), "again", supersedes="final", reason="A typing error")
    assert prespecified(again) == {"near": False}
    assert set(again.table("deviations")["reason"]) == {"A typing error"}
    assert not published(again).was_looked_at("near")
    assert differing_tables(trial.study, trial.store, again) == ([], "")
    again.manifest["locked_primaries"]["near"]["effects"][0]["estimate"] += 0.01
    assert differing_tables(trial.study, trial.store, again) == (["locked_primaries"], "")


@pytest.mark.parametrize("blinded", [False, True])
def test_a_dropped_primary_is_estimated_as_it_was_locked_on_the_present_data(trial, logs, no_reports, blinded):
    locked_plan = {"features.twice": {"expr": "2 * x"}, "analyses.near.controls": "twice"}
    take_lock(trial.edit(locked_plan | {"blinded": blinded}), "first", when_finished(10))
    trial.edit({"blinded": False, "exclude.P03": "a test phone"})
    expected = trial.tables(END)["averages"].row(0, named=True)

    (trial.folder / "log.csv").rename(trial.folder / "moved.csv")
    dropped = {"features": None, "analyses": {"near": FAR | {"primary": True}}, "sources.decisions.path": "moved.csv"}
    (primary,) = locked_primaries(published(trial.edit(dropped).publish(END).version))
    (found,) = primary.estimates
    assert (primary.outcome, found.participants, found.data) == ("y", "29", "this version's data")
    assert (found.estimate.value, found.estimate.low) == (expected["estimate"], expected["conf_low"])


def test_a_dropped_primary_finds_its_sensor_under_a_new_name(trial, logs, no_reports):
    sensor = {"path": "log.csv", "participant": "id", "time": "at", "value": "y"}
    outcome = {"sensor": "old", "window": "1h", "aggregate": "sum"}
    trial.edit({"sources.sensors.old": sensor, "proximal_outcomes.soon": outcome, "analyses.near.outcome": "soon"})
    first = take_lock(trial, "first", END)
    version = trial.edit(OTHER_OUTCOME | {"sources.sensors": {"new": sensor}}).publish(END).version
    (found,) = locked_primaries(published(version))[0].estimates
    assert found.data == "this version's data"
    assert found.estimate.value == first.table("averages")["estimate"].item()


def test_a_primary_whose_column_has_gone_keeps_the_result_of_its_last_lock(trial, logs, no_reports):
    first = take_lock(trial, "first", when_finished(10))
    save(trial, log=logs[1].drop("y"))
    (primary,) = locked_primaries(published(trial.edit(OTHER_OUTCOME).publish(END).version))
    (found,) = primary.estimates
    assert found.data == "the data of the lock “first”"
    assert found.estimate.value == first.table("averages")["estimate"].item()


def test_a_promoted_analysis_is_prespecified_but_not_as_the_primary(trial, logs, no_reports):
    take_lock(trial.edit({"analyses.far": FAR}), "first", when_finished(10))
    version = trial.edit({"analyses.far.primary": True, "analyses.near.primary": False}).publish(END).version
    assert prespecified(version) == {"near": True, "far": True}
    text = methods_of(version)
    assert "It was made primary after the first lock." in text
    assert f"is {published(version).results['near'].effects[0].ordinary.text()} (ordinary 95% interval" in text
    assert "post hoc" not in text


def test_looks_follow_an_analysis_and_not_its_name(trial, logs, no_reports):
    first = take_lock(trial.edit(MONITORED), "first", when_finished(10))
    analyses = {"near": FAR, "renamed": trial.plan["analyses"]["near"]}
    version = trial.edit({"analyses": analyses, "monitoring": None}).publish(when_finished(20)).version
    results = published(version).results
    assert_frame_equal(results["renamed"].table("looks").drop("analysis"), first.table("looks").drop("analysis"))
    assert results["near"].table("looks").is_empty()
    text = methods_of(version)
    assert "were monitored by" in text
    assert "the Pocock type" in text
    assert "A formal look was taken at 10 participants" in text


def paper(trial, *arguments):
    """The command's output, and the text of the methods and of both files of tables."""
    folder = trial.folder / "paper"
    output = dcee("manuscript", trial.study, "--output", folder, *arguments).output
    word = ZipFile(folder / "tables.docx").read("word/document.xml").decode()
    return output, (folder / "methods.md").read_text(), (folder / "tables.tex").read_text(), word


@pytest.mark.system
@pytest.mark.parametrize("first_look", [15, 30])
def test_every_output_tells_of_a_swapped_primary(trial, logs, first_look):
    first = take_lock(trial.edit(MONITORED), "first", when_finished(first_look))
    locked = published(first).results["near"].effects[0].deciding
    trial.edit(OTHER_OUTCOME).saved()
    reason = r"=<b>50% & \input{x}"
    terminal = dcee("lock", trial.study, "revised", "--as-of", when_finished(31), "--reason", reason).output
    _, text, latex, word = paper(trial)
    page = trial.store.version().report.read_text()

    for output in (terminal, text, latex, word, page):
        assert "post hoc" in output
        assert not re.search("llow(s|ing) for (the planned|repeated) looks[,;]", output.replace("ordinary", "?"))
    for output in (text, latex, word, page):
        assert locked.text() in output
    assert "Deviations from the first lock" in page
    assert r"=\<b\>50% & \\input{x}" in text
    assert r"\input{x}" not in latex
    assert "&lt;b&gt;50% &amp;" in word
    assert "&lt;b&gt;50% &amp;" in page
    assert f"'{reason}" in dcee("export", trial.study, "deviations").output


@pytest.mark.system
def test_the_paper_is_of_the_corrected_lock_though_a_nightly_version_came_between(trial, logs, no_reports):
    log = logs[1]
    save(trial, log=log.with_columns(y=pl.when(pl.int_range(pl.len()) == 0).then(99).otherwise("y")))
    take_lock(trial.edit(MONITORED), "final", END)
    trial.publish(when_finished(33), labels={"y": "Mood"})
    save(trial, log=log)
    corrected = take_lock(trial, "corrected", supersedes="final", reason="A mood of 99 was a typing error")

    output, text, latex, _ = paper(trial)
    assert "of version 3" in output
    assert "The lock “final” was superseded by “corrected”" in text
    assert "A mood of 99 was a typing error" in text
    assert "post hoc" not in text + latex
    estimate = published(corrected).results["near"].effects[0].deciding.interval_text()
    assert estimate != published(trial.store.version(1)).results["near"].effects[0].deciding.interval_text()
    assert "use --from-version corrected" in paper(trial, "--from-version", "final")[0]
