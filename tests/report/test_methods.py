"""The methods say what was done: to whom, with what allowance for several effects, and until when it was blinded."""

import re
import shutil

import polars as pl
import pytest
from scipy.stats import norm

from dcee_pipeline.estimation import references
from dcee_pipeline.estimation.method_text import Sentence
from dcee_pipeline.report.content.methods.methods_text import Methods
from tests.pipeline import staggered_trial as staggered
from tests.pipeline.small_trial import lock
from tests.report.manuscripts import Manuscript
from tests.report.reading import Report
from tests.support import dcee

ALL_FINISHED = staggered.day(90)
SECOND_PRIMARY = {
    "proximal_outcomes.x": {"column": "x"},
    "analyses.other": {"kind": "proximal", "outcome": "x", "primary": True},
}
WORKS = [work for work in vars(references).values() if isinstance(work, references.Reference)]


def methods_of(version):
    return Report(version).sections["methods"]


def test_every_reference_has_a_source_and_an_identifier():
    assert len(WORKS) >= 14
    for work in WORKS:
        assert re.fullmatch(r"arXiv:\d{4}\.\d{5}|.+ \d+\(\d+\), (\d+–\d+|[a-z]+\d+)", work.source), work.citation
    without_doi = [work for work in WORKS if not re.search(r" doi:10\.\d{4,5}/\S+$", work.entry)]
    assert without_doi == [references.HOLM_1979]
    assert references.HOLM_1979.entry.endswith("https://www.jstor.org/stable/4615733")
    assert len({work.citation for work in WORKS}) == len(WORKS)


def test_a_work_is_listed_because_a_sentence_carries_it_and_not_because_of_its_words():
    cited = Sentence(f"See {references.QIAN_2021.citation}.", (references.QIAN_2021, references.BANG_ROBINS_2005))
    methods = Methods.of([["The outcome “Holm (1979)” is as logged.", cited], [], [cited]])
    assert methods.paragraphs == [
        "The outcome “Holm (1979)” is as logged. See Qian et al. (2021).",
        "See Qian et al. (2021).",
    ]
    assert [entry.partition(" (")[0] for entry in methods.references] == [
        "Bang H, Robins JM",
        "Qian T, Yoo H, Klasnja P, Almirall D, Murphy SA",
    ]


def test_monitored_primary_effects_share_alpha_and_holm_is_cited_only_beside_its_column(trial):
    staggered.staggered_trial(trial)
    trial.edit(SECOND_PRIMARY)
    unmonitored = Report(trial.publish(ALL_FINISHED).version)
    assert "Holm's p" in unmonitored.sections["results"]
    assert "Holm (1979)" in unmonitored.sections["methods"] and "Holm S (1979)" in unmonitored.sections["methods"]
    assert "share alpha" not in unmonitored.sections["methods"]

    version = lock(trial, "final", ALL_FINISHED, planned_participants=30, monitoring="obrien_fleming")
    assert version.table("looks")["boundary"].to_list() == pytest.approx([norm.isf(0.05 / 2 / 2)] * 2, abs=1e-4)
    monitored = Report(version)
    assert "The 2 primary effects share alpha equally" in monitored.sections["methods"]
    assert "Holm" not in monitored.text


def test_the_sample_is_everyone_randomized_and_a_looks_is_those_it_analysed(trial):
    """One participant enrols each day. P01 is excluded, and P00 and P14 have no outcome."""
    people, _ = staggered.staggered_trial(trial)
    staggered.save(trial, people.with_columns(pl.when(~pl.col("id").is_in(["P00", "P14"])).then("score")))
    trial.edit({"analyses": {"far": staggered.FAR | {"primary": True}}, "exclude": {"P01": "a test account"}})
    lock(trial, "first", staggered.when_finished(13), planned_participants=40, monitoring="pocock")
    second = lock(trial, "second", staggered.when_finished(20))
    enrolled = second.table("participants").height

    methods = methods_of(second)
    assert f"with {enrolled} participants enrolled (40 were planned) and 25 randomized at least once." in methods
    assert f"The plan excludes 1 of those enrolled from every analysis. That leaves {enrolled - 1} part" in methods
    assert "Formal looks were taken at 12 and 19 participants whose follow-up was over" in methods
    assert "It rests on 17 participants" in methods
    assert "It analysed 11 participants at look 1 and 17 participants at look 2." in methods
    assert "share alpha" not in methods


def test_a_proximal_look_is_of_those_who_had_finished_and_a_close_cuts_the_others_short(trial):
    staggered.staggered_trial(trial)
    first = methods_of(lock(trial, "first", staggered.when_finished(12), planned_participants=40, monitoring="pocock"))
    assert f"It rests on 12 participants and {12 * staggered.DAYS} eligible decision points" in first
    assert "Its ordinary intervals, coefficients and curves use all the data so far." in first
    assert "cut follow-up short" not in first

    closed = methods_of(lock(trial, "last", ALL_FINISHED, closed=staggered.when_finished(27)))
    assert "It rests on 30 participants" in closed and "all the data so far" not in closed
    assert "The close cut follow-up short for 3 participants." in closed


def test_the_methods_say_until_when_the_analysis_was_blinded(monitored_reports):
    assert "This version is blinded, so no effect has been computed" in monitored_reports["blinded"].sections["methods"]
    published_on = monitored_reports["first look"].version.manifest["created"][:10]
    until = f"until version 2 (published on {published_on}, with data as of {staggered.when_finished(12)})."
    for name in ("first look", "closed"):
        assert f"The analysis was blinded, with no effect computed, {until}" in monitored_reports[name].text


def test_blinding_that_came_after_an_open_version_is_not_claimed_from_the_start(walk_reports):
    assert "The analysis was not blinded, in this version or" in walk_reports["first_week"].sections["methods"]
    for name in ("blinded", "final", "blinded_again"):
        methods = walk_reports[name].sections["methods"]
        assert "was not blinded in its first version on record, version 1 " in methods
        assert "It was blinded after that, in version 2 " in methods
        assert "with no effect computed, until" not in methods and "blinded too" not in methods


def test_blinding_is_not_vouched_for_across_a_missing_version_or_in_an_unblinded_store(trial, tmp_path):
    staggered.staggered_trial(trial)
    versions = [trial.publish(staggered.day(day), blinded=True).version for day in (10, 11, 12)]
    assert "Every earlier version on record was blinded too." in methods_of(versions[2])
    assert "lacks version" not in methods_of(versions[2])
    shutil.rmtree(versions[1].folder)
    paper = Manuscript(trial.study, tmp_path / "team")
    assert "This version's history lacks version 2, which may not have been blinded." in paper.methods

    dcee("run", trial.study, "--unblind", "--store", tmp_path / "closed", "--as-of", ALL_FINISHED)
    paper = Manuscript(trial.study, tmp_path / "committee", "--store", tmp_path / "closed")
    assert "The plan called for blinding. These results come from a separate, unblinded analysis" in paper.methods


def test_a_proximal_search_is_described_as_it_was_fitted(trial):
    _, log = staggered.staggered_trial(trial)
    staggered.save(trial, log=log.with_columns(pl.when(pl.int_range(pl.len()) % 12 != 0).then("y")))
    search = {"kind": "discovery", "outcome": "y", "candidates": "x", "learner": "lm"}
    methods = methods_of(trial.publish(ALL_FINISHED, analyses={"search": search}).version)
    assert "It rests on 30 participants and 165 eligible decision points" in methods
    assert "with controls (x)" in methods and "jackknife" in methods
    assert "Participants with a missing outcome are left out" not in methods


def test_the_methods_name_the_controls_that_were_imputed(trial):
    _, log = staggered.staggered_trial(trial)
    trial.edit({"analyses": {"far": {"outcome": "final", "controls": "x", "learner": "lm"}}, "labels": {"x": "stress"}})
    assert "imputed" not in methods_of(trial.publish(ALL_FINISHED).version)
    staggered.save(trial, log=log.with_columns(pl.when(pl.int_range(pl.len()) % 9 != 0).then("x")))
    assert "Missing values of stress were imputed" in methods_of(trial.publish(ALL_FINISHED).version)
