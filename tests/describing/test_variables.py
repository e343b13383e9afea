"""The `variables` table of a simulated trial, against plain numpy, and what blinding and erasure leave of it."""

import re
from collections import Counter

import numpy as np
import polars as pl
import pytest

from dcee_pipeline.checks.variable_profile import VariableProfile
from dcee_pipeline.describing.variable_tables import MOST_BARS, MOST_HOLDERS, _value_rows
from dcee_pipeline.store.variable_figures import QUANTILES, figure_rows, without_own_figures
from tests.pipeline.small_trial import files_with
from tests.support import FINAL, Trial, assert_same_tables, dcee

SIZE, DAYS = 14, 4
IDS = np.array([f"P{number:02}" for number in range(SIZE)])
RANDOM = np.random.default_rng(4)
AGE = np.array([8_765, *RANDOM.integers(20, 24, SIZE - 1)])
HEIGHT = np.round(RANDOM.normal(1.7, 0.1, SIZE), 2)
SCORE = np.round(RANDOM.normal(50, 10, SIZE), 1)
SENT = RANDOM.integers(0, 2, (SIZE, DAYS))
MOOD = np.where(RANDOM.random((SIZE, DAYS)) < 0.2, np.nan, np.round(RANDOM.normal(size=(SIZE, DAYS)), 3))
RATES = RANDOM.integers(55, 90, (SIZE, DAYS)).astype(float)
RATES[0] = 7_654  # the commonest rate too
RATES[3, 2] = np.nan
PLACES = np.where(np.arange(SIZE * DAYS) < DAYS, "Thule", np.where(np.arange(SIZE * DAYS) % 3, "home", "work"))
PLAN = {
    "sources.decisions.path": "log.csv",
    "sources.participants": {"path": "people.csv", "participant": "id", "enrolled": "start", "baseline": ["age"]},
    "sources.surveys.intake": {"path": "intake.csv", "participant": "id", "measured": "before"},
    "sources.sensors.rate": {"path": "rate.csv", "participant": "id", "time": "at", "value": "bpm"},
    "follow_up": {"days": DAYS},
    "features": {"mood_before": {"lag": "mood", "fill": 0}, "sent_before": {"lag": "sent", "fill": 0}},
    "outcomes": {"final": {"participant_column": "score"}, "dose": {"column": "sent", "aggregate": "sum"}},
    "proximal_outcomes.soon": {"sensor": "rate", "window": "2h", "aggregate": "max"},
    "analyses.far": {"outcome": "final", "controls": "mood_before + place", "learner": "lm", "cross_fit": False},
}


def simulated(folder):
    """Participant i enrols on day i + 1 of March, and has a decision point and a sample on each of four days."""
    trial = Trial(folder).edit(PLAN)
    dates = [f"2026-03-{person + day + 1:02}" for person in range(SIZE) for day in range(DAYS)]
    ids = np.repeat(IDS, DAYS)
    times = [f"{date}T10:00:00Z" for date in dates]
    files = {
        "people": {"id": IDS, "start": dates[::DAYS], "age": AGE, "score": SCORE, "unused": 1},
        "intake": {"id": IDS[1:], "height": HEIGHT[1:], "name": [f"Name {one}" for one in IDS[1:]]},
        "log": {"id": ids, "at": times, "sent": SENT.ravel(), "mood": MOOD.ravel(), "place": PLACES},
        "rate": {"id": ids, "at": [f"{date}T11:00:00Z" for date in dates], "bpm": RATES.ravel()},
    }
    for name, columns in files.items():
        pl.DataFrame(columns, nan_to_null=True).write_csv(folder / f"{name}.csv")
    return trial


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    return simulated(tmp_path_factory.mktemp("variables"))


@pytest.fixture(scope="module")
def tables(shared):
    return shared.tables()


def row_of(variables, name):
    return variables.row(by_predicate=pl.col("variable") == name, named=True)


def lagged(values):
    return np.column_stack([np.full(SIZE, np.nan), values[:, :-1]])


# Each variable's source, its values at its own level, and how many of them are filled.
EXPECTED = {
    "treatment": ("decisions", SENT, 0),
    "sent": ("decisions", SENT, 0),
    "mood": ("decisions", MOOD, 0),
    "age": ("participants", AGE, 0),
    "score": ("participants", SCORE, 0),
    "intake.height": ("surveys.intake", np.array([np.nan, *HEIGHT[1:]]), 0),
    "rate": ("sensors.rate", RATES, 0),
    "mood_before": ("features", np.nan_to_num(lagged(MOOD)), np.isnan(lagged(MOOD)).sum()),
    "sent_before": ("features", np.nan_to_num(lagged(SENT)), SIZE),
    "soon": ("proximal_outcomes", RATES, 0),
    "final": ("outcomes", SCORE, 0),
    "dose": ("outcomes", SENT.sum(axis=1), 0),
}


def test_it_lists_what_the_plan_uses_and_nothing_else(tables):
    assert sorted(tables["variables"]["variable"]) == sorted([*EXPECTED, "place"])


@pytest.mark.parametrize("name", EXPECTED)
def test_the_figures_and_the_histogram_are_numpys(tables, name):
    source, values, filled = EXPECTED[name]
    present = values[~np.isnan(values)]
    row = row_of(tables["variables"], name)
    counts = (row["source"], row["count"], row["missing"], row["filled"])
    assert counts == (source, present.size, values.size - present.size, filled)
    quantiles = np.quantile(present, [0, 0.25, 0.5, 0.75, 1])
    assert [row[figure] for figure in ("min", "q1", "median", "q3", "max")] == pytest.approx(quantiles, rel=1e-12)
    commonest = Counter(sorted(present)).most_common(3)
    assert row["commonest"] == ("; ".join(f"{value:g} ({count})" for value, count in commonest if count > 1) or None)
    bars = figure_rows(tables["variable_values"].filter(variable=name), "bar")
    assert bars["count"].sum() == present.size
    for low, high, count in bars["value", "upper", "count"].rows():
        assert count == ((low <= present) & (present < high)).sum()


def test_text_has_its_commonest_values_unless_each_occurs_once(tables):
    place = row_of(tables["variables"], "place")
    assert (place["count"], place["median"], place["commonest"]) == (56, None, "home (35); work (17); Thule (4)")
    assert _value_rows(VariableProfile.of("name", "participants", pl.Series(IDS), pl.Series(IDS))) == []


@pytest.mark.parametrize(
    "values",
    [[0.1, 0.3, 0.7, 2.0], [5, 5], [-0.0, 0.0], [0.3, 0.1 + 0.2], [-1.797e308, 1.7976e308], [1e-320, 3e-320], [1e300]],
)
def test_every_value_is_in_one_of_a_few_bars(values):
    profile = VariableProfile.of("x", "decisions", pl.Series(IDS[: len(values)]), pl.Series(values))
    bars = {(row["value"], row["upper"], row["count"]) for row in _value_rows(profile) if row["figure"] == "bar"}
    assert sum(count for _, _, count in bars) == len(values) and len(bars) <= MOST_BARS + 1
    assert all(any(low <= value <= high for low, high, _ in bars) for value in values)
    assert min(values) <= profile.quantile(0.5) <= max(values)


def test_a_rare_value_late_in_a_long_log_has_its_holder():
    participants = pl.Series(np.repeat(IDS, 5_000))
    profile = VariableProfile.of("x", "decisions", participants, pl.Series([*[1] * (len(participants) - 1), 900]))
    rows = pl.DataFrame(_value_rows(profile))
    assert rows.filter(value=900)["figure", "participant"].rows() == [("max", IDS[-1]), ("bar", IDS[-1])]
    assert rows.filter(figure="min")["participant"].to_list() == list(IDS[:MOST_HOLDERS])


def test_an_interim_version_has_no_later_value_and_a_rerun_equals_a_rebuild(shared, tables, tmp_path):
    as_of = "2026-03-10T12:00:00Z"  # ten have enrolled, and six have finished
    rerun = shared.tables(as_of)
    assert row_of(rerun["variables"], "age")["count"] == 10
    for name in ("score", "final"):
        row = row_of(rerun["variables"], name)
        assert (row["count"], row["missing"], row["max"]) == (6, 0, SCORE[:6].max())
    assert_same_tables(rerun, shared.tables(as_of, tmp_path / "store"), ["variables", "variable_values"])
    with shared.run("2027-01-01T00:00:00Z") as run:
        assert run.variables().reused


def test_a_blinded_version_leaves_out_the_treatment_and_what_is_made_from_it(tables, tmp_path):
    blinded = simulated(tmp_path).tables(blinded=True)
    is_hidden = pl.col("variable").is_in(["treatment", "sent", "sent_before", "dose"])
    for name in ("variables", "variable_values"):
        assert blinded[name].equals(tables[name].filter(~is_hidden))


def test_check_prints_the_table(shared):
    printed = dcee("check", shared.saved(), "--as-of", FINAL).stdout
    assert re.search(r"^age +participants +14 +0 +0 +2\d .* 8,765  2\d \(\d\)", printed, re.MULTILINE)


def test_a_figure_goes_with_the_last_participant_who_has_its_value(tables):
    """Whoever is erased, and in whichever order, each figure that stays rests on values that someone else has."""
    variables, values = tables["variables"], tables["variable_values"]
    order = np.random.default_rng(0).permutation(SIZE)
    for erased in range(1, SIZE + 1):
        latest = IDS[order[erased - 1]]
        variables = without_own_figures([latest], variables, values)
        values = values.filter(pl.col("participant") != latest)
        at_once = without_own_figures(IDS[order[:erased]], tables["variables"], tables["variable_values"])
        assert variables.equals(at_once)
        for name in ("age", "score", "mood", "rate"):
            everyones = EXPECTED[name][1]
            for figure, share in QUANTILES.items():
                around = [np.nanquantile(everyones, share, method=method) for method in ("lower", "higher")]
                is_shared = np.isin(around, everyones[order[erased:]]).all()
                is_kept = row_of(variables, name)[figure] is not None
                assert is_kept == is_shared or (is_shared and erased >= MOST_HOLDERS), (name, figure)


@pytest.mark.system
def test_erasure_takes_their_values_from_the_table_and_the_report(tmp_path):
    trial = simulated(tmp_path)
    before = trial.publish().version.table("variables")
    theirs = ("8,765", "7,654", "7654", "Thule")
    assert all(value in trial.store.version().report.read_text() for value in theirs)
    dcee("erase", trial.saved(exclude={"P00": "withdrew"}), "P00", "--yes")
    version = trial.store.version()
    after = version.table("variables")
    section = version.report.read_text().partition('id="variables"')[2].partition("</section>")[0]
    assert "<rect" in section and not any(value in section for value in theirs)
    assert not files_with(trial.store, "Thule")
    assert version.table("variable_values")["value"].max() < 100
    assert after["count"].equals(before["count"])
    for name in ("age", "rate", "soon"):
        assert (row_of(after, name)["min"], row_of(after, name)["max"]) == (row_of(before, name)["min"], None)
    assert row_of(after, "place")["commonest"] == "home (35); work (17)"
    assert "every table matches" in dcee("verify", trial.study).stdout
    assert pl.read_csv(dcee("export", trial.study, "variables").stdout_bytes)["max"].equals(after["max"])
