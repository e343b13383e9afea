"""Every block of the page "Answering reviewers" runs as it is written, on a simulated trial."""

from datetime import date, datetime, timedelta
from importlib.util import find_spec

import numpy as np
import polars as pl
import pytest
import yaml
from scipy.special import expit

from tests.support import Trial, unavailable
from tests.test_manual import blocks, run_block

pytestmark = pytest.mark.system

SIZE = 60
POINTS = 56  # two a day
EFFECT = 150  # of an opened prompt
OPENED = 0.6
PAGE = blocks("docs/reviewers.md")


def write_trial(folder):
    """After a prompt, the active put their watch on, so its steps are missing at random only given the phone's."""
    random = np.random.default_rng(0)
    member, point = np.indices((SIZE, POINTS)).reshape(2, -1)
    count = len(member)
    usual = random.normal(500, 60, SIZE)
    before = random.normal(300, 50, count)
    available = random.random(count) < 0.8
    sent = available & (random.random(count) < 0.5)
    opened = sent & (random.random(count) < OPENED)
    steps = (usual[member] + (before - 300) + EFFECT * opened + random.normal(0, 100, count)).clip(0).round()
    phone = (steps + random.normal(0, 40, count)).clip(0).round()
    is_worn = random.random(count) < expit(1 + sent * (phone - 700) / 100)

    people = pl.DataFrame({"id": [f"{number:03}" for number in range(SIZE)], "usual_steps": usual})
    fitness = np.where(random.random(SIZE) < 0.15, np.nan, usual / 10 + random.normal(size=SIZE))
    people.with_columns(
        start=date(2026, 1, 1),
        sex=random.choice(["female", "male"], SIZE),
        clinic=random.choice(["north", "south", "west"], SIZE),
        household=np.arange(SIZE) // 2,
        exit_fitness=pl.Series(fitness, nan_to_null=True),
    ).write_csv(folder / "people.csv")
    times = [datetime(2026, 1, 1, 9) + timedelta(hours=12 * int(number)) for number in point]
    log = pl.DataFrame({"id": people["id"].gather(member), "at": times})
    prompts = log.with_columns(available=available * 1, sent=sent * 1, opened=opened * 1, steps_before=before)
    prompts.write_csv(folder / "prompts.csv")
    samples = log.with_columns(pl.col("at") + timedelta(minutes=10))
    samples.with_columns(steps=steps).filter(is_worn).write_csv(folder / "watch.csv")
    samples.with_columns(steps=phone).write_csv(folder / "phone.csv")


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    trial = Trial(tmp_path_factory.mktemp("reviewers"))
    write_trial(trial.folder)
    trial.plan, *additions = (yaml.safe_load(text) for language, text in PAGE if language == "yaml")
    for addition in additions:
        assert list(addition) == ["analyses"]
        assert trial.plan["analyses"].keys().isdisjoint(addition["analyses"])
        trial.plan["analyses"] |= addition["analyses"]
    return trial


@pytest.fixture(scope="module")
def version(trial):
    return trial.publish().version


def test_each_request_gets_what_the_page_promises(trial, version):
    def analyses_in(table):
        return set(version.table(table)["analysis"])

    assert set(version.table("analyses").filter(status="estimated")["analysis"]) == set(trial.plan["analyses"])
    assert analyses_in("tipping") == {"shifted", "fitness_shifted"}
    assert analyses_in("subgroups") == {"in_groups"}
    averages = version.table("averages")
    assert set(averages.drop_nulls("p_holm")["analysis"]) == {"on_phone", "on_fitness"}
    assert "Missing outcomes in each arm" in version.report.read_text()
    by_arm = version.table("checks").filter(check="missingness_unrelated", passed=False)
    severities = dict(by_arm["subject", "severity"].rows())
    assert [severities[name] for name in ("main", "weighted", "imputed")] == ["warning", "info", "info"]

    effects = {row["analysis"]: row for row in averages.to_dicts()}
    errors = {name: abs(row["estimate"] - OPENED * EFFECT) / row["std_error"] for name, row in effects.items()}
    assert errors["main"] > 3 > max(errors["weighted"], errors["imputed"], errors["on_phone"])
    assert effects["if_opened"]["estimate"] > effects["main"]["estimate"]
    assert effects["odds"]["ratio"] > effects["risk"]["ratio"] > 1
    assert "precise" in analyses_in("nuisance")


def assert_are_analysed(rows, version, analysis):
    means = rows.group_by("treatment").agg(pl.len(), pl.mean("steps")).sort("treatment")
    expected = version.table("arm_means").filter(analysis=analysis)
    assert means["len"].to_list() == expected["decision_points"].to_list()
    assert means["steps"].to_list() == pytest.approx(expected["mean"].to_list())


def test_the_analysed_rows_reach_statsmodels(trial, version, monkeypatch):
    if find_spec("statsmodels") is None:
        unavailable("statsmodels is not installed")
    monkeypatch.chdir(trial.folder)
    (snippet,) = (block for block in PAGE if block[0] == "python")
    _, names = run_block(*snippet)
    assert_are_analysed(names["rows"], version, "main")
    mixed = names["mixed"]
    assert (mixed.nobs, len(mixed.random_effects)) == (names["rows"].height, SIZE)
    main = version.table("estimates").filter(analysis="main").row(0, named=True)
    assert mixed.params["treatment"] == pytest.approx(main["estimate"], abs=3 * main["std_error"])


def test_the_filters_for_days_and_a_lag_give_those_analyses_rows(version):
    points = version.table("decision_points")
    is_analysed = (pl.col("eligible") == 1) & pl.col("steps").is_not_null()
    assert_are_analysed(points.filter(is_analysed, pl.col("day").is_between(8, 28)), version, "after_week_one")
    lagged = points.with_columns(pl.col("steps").shift(-1).over("participant"))
    assert_are_analysed(lagged.filter(is_analysed), version, "carried_over")
