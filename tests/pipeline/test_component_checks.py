"""Each randomized component gets the checks of a decision log, under its own name. The trials are simulated."""

import numpy as np
import polars as pl
import pytest

from dcee_pipeline import DataError
from dcee_pipeline.checks.randomization_checks import randomization_checks
from tests.component_trials import hybrid, keep_analyses, rewrite, three_forms

DAY = pl.col("at").str.head(10)


@pytest.fixture
def forms(trial):
    return keep_analyses(three_forms(trial))


def checks(trial, *arguments):
    with trial.run(*arguments) as run:
        return run.checks()


def failures(trial, *arguments):
    return {(check["check"], check["subject"]): check for check in checks(trial, *arguments) if not check["passed"]}


def test_a_sound_trial_passes_the_checks_that_suit_each_form(forms):
    results = checks(forms)
    assert [check["message"] for check in results if not check["passed"]] == []
    names = [(check["check"], check["subject"]) for check in results]
    of = {
        name: [check for check, subject in names if subject == f"components.{name}"]
        for name in ("feedback", "planning", "incentive")
    }
    for own in of.values():
        assert own.count("treatment_rate") == own.count("probability_in_range") == own.count("treatment_logged") == 1
    assert {"decisions_agree", "decisions_apart", "times_precede_treatment", "files_complete"} <= set(of["planning"])
    assert "times_precede_treatment" in of["feedback"]
    assert "decisions_apart" not in of["feedback"]
    assert {"decisions_agree", "decisions_apart", "times_precede_treatment"}.isdisjoint(of["incentive"])


@pytest.mark.parametrize("name", ["feedback", "planning", "incentive"])
def test_a_wrong_probability_is_laid_at_its_own_component(forms, name):
    forms.edit({f"sources.components.{name}.probability": 0.1})
    found = failures(forms)
    assert list(found) == [("treatment_rate", f"components.{name}")]
    (check,) = found.values()
    assert check["message"].startswith(f"In sources.components.{name}: The treatment rate is far from the probability")


def test_a_fault_in_a_components_log_stops_the_run_and_gives_its_keys(forms):
    rewrite(
        forms, "plans.csv", lambda rows: pl.concat([rows, rows.head(1).with_columns(planned=1 - pl.col("planned"))])
    )
    with pytest.raises(
        DataError,
        match=r"(?s)In sources.components.planning: Rows conflict.*plans.csv.*under sources.components.planning\.",
    ):
        forms.publish()


def test_a_missing_single_draw_is_reported(forms):
    rewrite(forms, "people.csv", lambda rows: rows.with_columns(pl.when(pl.col("id") != "P003").then("cash")))
    message = failures(forms)["draws_logged", "components.incentive"]["message"]
    assert message == "In sources.components.incentive: 'cash' is empty for 1 participant (P003)."


def test_dropout_that_follows_a_single_draw_is_found(trial):
    keep_analyses(three_forms(trial, people=60), "cash_effect")
    stays = (pl.col("cash") == 1) | (pl.int_range(pl.len()) % 2 == 0)
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(pl.when(stays).then("final")))
    assert ("dropout_unrelated", "components.incentive") in failures(trial)
    assert failures(trial.edit({"blinded": True})) == {}


def test_a_daily_draw_declared_as_columns_is_found_and_its_remedy_works(forms):
    plans = pl.read_csv(forms.folder / "plans.csv").filter(awake=1).select("id", "planned", date=DAY)
    rewrite(forms, "prompts.csv", lambda rows: rows.with_columns(date=DAY).join(plans, ["id", "date"], "left"))
    rewrite(forms, "prompts.csv", lambda rows: rows.with_columns(drawn=pl.col("planned").is_not_null().cast(int)))
    design = {"treatment": "planned", "probability": 0.5, "eligible": "drawn"}
    forms.edit({"sources.components": {"goal": design}})
    found = failures(forms)
    assert list(found) == [("treatment_rate", "components.goal")]
    assert "a 'path' of its own" in found["treatment_rate", "components.goal"]["remedy"]

    own_log = {"path": "prompts.csv", "participant": "id", "time": "at", "where": "\"at\" LIKE '%T09:%'"}
    assert failures(forms.edit({"sources.components.goal": design | own_log})) == {}


def rate_check(treatment, probability):
    people, decisions = np.indices(treatment.shape).reshape(2, -1)
    rows = pl.DataFrame({"participant": people, "decision": decisions, "treatment": 1 * treatment.ravel()})
    return randomization_checks(rows.with_columns(probability=probability, eligible=1), "p", None)[1]


@pytest.mark.parametrize("rows_a_draw", [2, 5, 40])
def test_a_draw_that_stands_on_any_number_of_rows_is_found(rows_a_draw):
    draws = np.random.default_rng(0).random((20, 40 // rows_a_draw)) < 0.4
    assert "far less often" in rate_check(draws.repeat(rows_a_draw, axis=1), 0.4)["message"]


def test_a_wrong_probability_is_not_taken_for_repeated_draws():
    assert "overall" in rate_check(np.random.default_rng(0).random((20, 40)) < 0.9, 0.5)["message"]


@pytest.mark.parametrize("copy", [pl.col("sent"), 1 - pl.col("sent")])
def test_draws_that_copy_or_exclude_anothers_are_found(forms, copy):
    rewrite(forms, "prompts.csv", lambda rows: rows.with_columns(fb=copy * pl.col("available"), fb_ok="available"))
    forms.edit({"sources.components.feedback.probability": 0.5, "sources.decisions.probability": 0.55})
    messages = [check["message"] for check in checks(forms) if not check["passed"]]
    assert any(
        text.startswith("In sources.components.feedback:") and "of sources.decisions" in text for text in messages
    )


def test_a_chance_that_follows_the_other_draw_is_sound_if_it_is_logged(forms):
    def redraw(rows):
        chance = 0.1 + 0.8 * rows["sent"]
        drawn = pl.Series(np.random.default_rng(1).random(rows.height)) < chance
        return rows.with_columns(p_fb=chance, fb=drawn.cast(int) * rows["fb_ok"])

    rewrite(forms, "prompts.csv", redraw)
    assert failures(forms) == {}


def test_a_second_stage_that_names_the_first_ones_draw_is_found(trial):
    keep_analyses(hybrid(trial))
    rewrite(trial, "people.csv", lambda rows: rows.with_columns(step_up=pl.col("coaching") * pl.col("no_response")))
    assert "of sources.components.first" in failures(trial)["treatment_rate", "components.second"]["message"]


def test_a_draw_whose_probability_varies_is_no_plain_moderator(trial):
    plain = {"kind": "proximal", "outcome": "next_30m"}
    analyses = {name: plain | {"moderators": name} for name in ("feedback", "planning")}
    analyses["planning"]["days"] = [2, 8]
    found = failures(three_forms(trial).edit({"analyses": analyses}))
    assert ("model_fit", "planning") not in found
    assert "use 'across: feedback'" in found["model_fit", "feedback"]["message"]


def test_a_log_of_bare_dates_is_found_where_its_draws_stand_on_other_rows(trial):
    keep_analyses(three_forms(trial), "prompts_by_plan")
    rewrite(trial, "plans.csv", lambda rows: rows.with_columns(date=DAY).drop("at"))
    assert ("draws_timed", "components.planning") in failures(trial.edit({"sources.components.planning.time": "date"}))
    trial.sources["components"]["planning"] |= {"time": "drawn", "columns": {"drawn": "date || ' 20:00'"}}
    assert ("draws_timed", "components.planning") not in failures(trial)


def test_a_weekly_log_is_quiet_only_once_it_misses_a_draw(trial):
    keep_analyses(three_forms(trial, people=6, days=24)).edit({"follow_up.days": 30})
    rewrite(trial, "plans.csv", lambda rows: rows.filter(DAY.is_in(["2026-03-02", "2026-03-09"])))
    assert failures(trial, "2026-03-16T19:00Z") == {}
    # No interval is known in the first week.
    for as_of in ("2026-03-08T00:00Z", "2026-03-24T00:00Z"):
        (check,) = failures(trial, as_of).values()
        assert (check["check"], check["subject"]) == ("source_fresh", "components.planning")
        assert "sources.components.planning.quiet_after" in check["remedy"]
    assert failures(trial.edit({"sources.components.planning.quiet_after": "8d"}), "2026-03-08T00:00Z") == {}


def test_the_ids_and_clock_of_a_components_log_are_checked(forms):
    rewrite(forms, "plans.csv", lambda rows: rows.with_columns(pl.col("id").replace("P001", "P999")))
    rewrite(forms, "plans.csv", lambda rows: rows.with_columns(pl.col("at").str.replace("Z", "+02:00")))
    found = failures(forms.edit({"exclude.P777": "a test phone"}))
    assert "P999" in found["participants_known", None]["message"]
    assert ("offsets_match_zone", "components.planning") in found
    assert ("exclusions_match", None) not in failures(forms.edit({"exclude": {"P999": "a test phone"}}))


def test_a_components_log_from_another_year_is_found(forms):
    rewrite(forms, "plans.csv", lambda rows: rows.with_columns(pl.col("at").str.replace("2026", "2016")))
    message = failures(forms)["times_in_trial", "components.planning"]["message"]
    assert "the times of 30 participants run from 2016-03-02 to 2016-03-08" in message


def test_rows_that_vanish_from_a_components_log_are_reported(forms, no_reports):
    forms.publish()
    rewrite(forms, "plans.csv", lambda rows: rows.slice(2))
    message = failures(forms)["nothing_vanished", None]["message"]
    assert "components.planning lacks 2 decision points (of P001), after a change of plans.csv" in message
