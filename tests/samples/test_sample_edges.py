"""However a sensor's samples are divided among pieces and tasks, all that comes of them is the same."""

import random
from datetime import datetime, timedelta
from itertools import pairwise

import pytest

from dcee_pipeline.samples import sample_files, sample_patterns, sensor_windows
from tests.support import Trial, assert_same_tables, dcee

START = datetime(2026, 6, 1)
DAYS = 3
MOST_HIGHS = 6  # so few that most days have more
FORMS = {
    "plain": {"span": "30m"},
    "lengths": {"duration": "seconds"},
    "preferred": {"duration": "seconds", "prefer": {"device": ["watch"]}},
    "counters": {"cumulative": True, "key": "device", "span": "30m"},
}


def series(draw, participant):
    """Times and values from the day before enrolment. `b` has running totals, and `c` has them among increments."""
    at = START - timedelta(hours=5)
    total = 0
    while at < START + timedelta(days=DAYS):
        later = at + timedelta(minutes=draw.choice([10, 30, 30, 30, 70]))
        total = total if later.date() == at.date() else 0
        at = later
        step = draw.randrange(10, 400) / 4
        is_total = participant == "b" or (participant == "c" and draw.random() < 0.4)
        total += 0 if is_total and participant == "c" else step
        yield at, total if is_total else step


def untidy_rows(draw):
    """With strangers, blanks, repeats, late rows, two devices at once and many units."""
    rows = []
    for participant in ("a", "b", "c", "stranger"):
        for at, value in series(draw, participant):
            for _ in range(draw.choice([1, 1, 1, 1, 2])):
                shown = draw.choices([value, value + 1, ""], [8, 1, 1])[0]
                device = draw.choice(["watch", "watch", "phone"])
                line = f"{participant},{at},{shown},{draw.choice([60, 1_800, 5_000])},{device},u{draw.randrange(60)}"
                rows.append((at + timedelta(hours=draw.choices([0, 9], [30, 1])[0]), line))
    return [line for _, line in sorted(rows, key=lambda row: row[0])]


@pytest.fixture
def results(trial, tmp_path, monkeypatch):
    """Gives the sensor's tables, its records with every check, each participant's tallies, and how many tasks ran."""
    trial.people(*(f"{one},UTC,{START:%F}" for one in "abc"))
    points = (f"{one},{START + timedelta(hours=hour)},{hour % 2}" for one in "abc" for hour in range(2, 24 * DAYS, 7))
    trial.write("decisions.csv", "id,at,sent", *points)
    aggregates = ("sum", "last", "max")
    trial.plan["features"] = {f"{how}_9h": {"sensor": "steps", "window": "9h", "aggregate": how} for how in aggregates}
    monkeypatch.setattr(sample_patterns, "MOST_HIGHS", MOST_HIGHS)
    overviews = []
    checks = sensor_windows.sensor_checks
    monkeypatch.setattr(sensor_windows, "sensor_checks", lambda *given: overviews.append(given[-1]) or checks(*given))

    def with_pieces_of(size):
        monkeypatch.setattr(sample_files, "PIECE_SAMPLES", size)
        with trial.run(store=tmp_path / f"store {len(overviews)}") as run:
            summary = run.sensor_summary("steps")
            tables = summary.tables() | {"people": overviews[-1].people, "all_days": overviews[-1].days}
            records = summary.record, run.sources.checks("sensors.steps"), overviews[-1].spacing.counts.tolist()
            return tables, records, summary.parts[1]

    return with_pieces_of


@pytest.mark.parametrize("form", ["plain", *(pytest.param(form, marks=pytest.mark.system) for form in list(FORMS)[1:])])
def test_pieces_of_any_size_give_the_same_tables_tallies_and_checks(trial, results, form):
    draw = random.Random(form)
    trial.steps(**FORMS[form])
    trial.write("steps.csv", "id,at,steps,seconds,device,unit", *untidy_rows(draw))
    tables, records, tasks = results(10**6)
    assert tasks == 1
    assert all(tables["people"][tally].sum() for tally in ("repeats", "clashes", "overlapping"))
    for size in (draw.randint(15, 30), draw.randint(60, 300)):
        cut_tables, cut_records, tasks = results(size)
        assert tasks > 1
        assert cut_records == records
        assert_same_tables(tables, cut_tables)


def plain_tallies(samples):
    counts = dict.fromkeys(("rises", "falls", "overlapping", "changing_days", "rising_days", "highs"), 0)
    counts["summing_highs"] = 0
    for (earlier, before), (later, after) in pairwise(samples):
        counts["rises"] += after > before
        counts["falls"] += after < before
        counts["overlapping"] += later - earlier < timedelta(minutes=22.5)
    for day in range(DAYS):
        values = [value for at, value in samples if (at - START).days == day]
        rises = sum(after > before for before, after in pairwise(values))
        falls = sum(after < before for before, after in pairwise(values))
        counts["changing_days"] += rises + falls >= 5
        counts["rising_days"] += rises + falls >= 5 and 12 * falls <= rises
        highs = [row for row, value in enumerate(values) if all(value > earlier for earlier in values[:row])]
        for before, after in pairwise(highs[-MOST_HIGHS:]):
            rise = values[after] - values[before]
            between = sum(values[before + 1 : after])
            if before > 0 and between > 0 and rise >= 10:
                counts["highs"] += 1
                counts["summing_highs"] += abs(rise - between) <= rise / 10
    return counts


def test_tallies_of_files_cut_at_random_equal_a_plain_loops(trial, results):
    draw = random.Random(0)
    samples = {one: [sample for sample in series(draw, one) if (sample[0] - START).days < DAYS] for one in "abc"}
    rows = [f"{one},{at},{value}" for one in samples for at, value in samples[one]]
    trial.steps(span="30m")
    for start, end in pairwise([0, *sorted(draw.sample(range(1, len(rows)), 8)), len(rows)]):
        trial.write(f"steps{start:03}.csv", "id,at,steps", *rows[start:end])
    tables, _, tasks = results(11)
    assert tasks > 3 * DAYS * 2
    expected = [plain_tallies(samples[one]) for one in samples]
    assert expected[1]["rising_days"] == DAYS
    assert expected[2]["summing_highs"] > DAYS
    assert tables["people"].select(*expected[0]).to_dicts() == expected


def test_a_sensor_beside_a_log_with_no_times(trial):
    draw = random.Random(0)
    log = (f"p{one},{point},{draw.randrange(2)},0.5,{draw.random():.3f}" for one in range(12) for point in range(1, 9))
    trial.write("log.csv", "id,t,send,prob,y", *log)
    rows = (f"p{one},{START + timedelta(hours=hour)},{draw.randrange(99)}" for one in range(12) for hour in range(30))
    trial.write("steps.csv", "id,time,steps", *rows)
    dcee("init", trial.folder)
    tables = Trial(trial.folder).tables()
    assert tables["sources"].filter(source="sensors.steps")["rows_kept"].to_list() == [12 * 30]
