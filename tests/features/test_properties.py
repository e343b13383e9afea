import math
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcee_pipeline.samples import sample_files
from dcee_pipeline.samples.range_summaries import Summary
from tests.features.plain_loops import FEATURES, SPAN, WINDOW, aggregated, features_of, random_logs, write_logs
from tests.support import assert_same_tables, close_to

OUTCOMES = {"y": {"sensor": "steps", "days": [1, 3], "daily": "mean", "aggregate": "sum"}}


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_features_equal_plain_loops(trial, seed, backwards):
    decisions, samples = random_logs(seed, backwards)
    write_logs(trial, decisions, samples, files=3, seed=seed)
    after = {"after": {"sensor": "steps", "window": "3h", "aggregate": "sum"}}
    points = trial.tables(proximal_outcomes=after)["decision_points"]
    for point, row in zip(decisions, points.select(*FEATURES, "after").to_dicts(), strict=True):
        following = [
            s for s in samples if s["id"] == point["id"] and point["at"] <= s["at"] <= point["at"] + WINDOW - SPAN
        ]
        expected = features_of(point, decisions, samples) | {
            "after": aggregated("sum", [s["steps"] for s in following])
        }
        assert row == {name: close_to(value) for name, value in expected.items()}


@pytest.mark.parametrize("seed", range(1, 4))
def test_shuffling_rows_or_splitting_files_changes_no_bit(trial, seed, monkeypatch):
    decisions, samples = random_logs(seed)
    analyses = {"a": {"outcome": "y", "controls": "steps_mean + x_ever", "learner": "lm", "folds": 3}}
    write_logs(trial, decisions, samples)
    whole = trial.tables(outcomes=OUTCOMES, analyses=analyses)
    assert whole["estimates"].height == 1
    monkeypatch.setattr(sample_files, "PIECE_SAMPLES", 17)
    write_logs(trial, decisions + decisions[:9], samples + samples[:30], files=seed, seed=seed)
    assert_same_tables(whole, trial.tables(), ["decision_points", "outcomes", "estimates", "sensor_days"])


@pytest.mark.parametrize("seed", range(5))
def test_nothing_at_or_after_a_decision_point_changes_its_features(trial, seed):
    decisions, samples = random_logs(seed)
    write_logs(trial, decisions, samples)
    before = trial.tables()["decision_points"]
    cut = random.Random(seed).choice(decisions[3:8])["at"]
    _, other_samples = random_logs(seed + 100)
    decisions = [
        row | ({"sent": 1 - row["sent"], "x": 1e12, "slow": -5} if row["at"] >= cut else {}) for row in decisions
    ]
    samples = [s for s in samples if s["at"] + SPAN <= cut] + [s for s in other_samples if s["at"] + SPAN > cut]
    write_logs(trial, decisions, samples)
    after = trial.tables()["decision_points"]
    so_far = before["time"].dt.replace_time_zone(None) <= cut
    assert before.filter(so_far).select(*FEATURES).equals(after.filter(so_far).select(*FEATURES))
    assert not before.select(*FEATURES).equals(after.select(*FEATURES))


@given(st.lists(st.floats(-1e200, 1e200), min_size=2, max_size=30), st.data())
def test_a_sum_is_the_same_however_it_is_split(values, data):
    def summary(part):
        return Summary.of(np.array(part), np.array([0]), np.array([len(part)]))

    cut = data.draw(st.integers(1, len(values) - 1))
    merged = summary(values[cut:])
    merged.add(np.array([0]), summary(values[:cut]))
    total = summary(values).aggregate("sum")[0]
    assert merged.aggregate("sum")[0] == total
    assert abs(total - math.fsum(values)) <= 1e-14 * max(map(abs, values))


@pytest.mark.parametrize("ranges", [3, 400])
def test_each_aggregate_alone_equals_a_plain_loop_over_few_or_many_ranges(ranges):
    random = np.random.default_rng(0)
    values = np.where(random.random(500) < 0.2, np.nan, random.normal(size=500) * 10.0 ** random.integers(-9, 12, 500))
    starts = np.append(0, random.integers(500, size=ranges - 1))
    ends = np.minimum(starts + random.integers(-2, 12, ranges), 500)
    parts = [
        [one for one in values[start : max(start, end)] if not math.isnan(one)]
        for start, end in zip(starts, ends, strict=True)
    ]
    for how, plain in {"sum": math.fsum, "min": min, "max": max, "count": len, "last": lambda part: part[-1]}.items():
        found = Summary.of(values, starts, ends, wanted=[how]).aggregate(how).to_numpy()
        np.testing.assert_allclose(found, [plain(part) if part else np.nan for part in parts], rtol=1e-14)
