"""Boundaries by alpha spending, against rpact and against simulated random walks."""

import json
import math

import numpy as np
import pytest

from dcee_pipeline.estimation.inference.group_sequential import (
    Boundary,
    LookSeries,
    alpha_spent,
    conditional_power,
    correlation_of_looks,
    next_boundary,
)
from tests.support import ROOT

RPACT = json.loads((ROOT / "tests/data/reference/boundaries.json").read_text())["cases"]


def boundaries(spending, alpha, fractions, planned=100):
    looks = []
    for fraction in fractions:
        z = next_boundary(looks, fraction * planned, alpha_spent(spending, alpha, fraction))
        looks.append(Boundary(fraction * planned, z))
    return looks


def share_crossing(looks, walks=400_000):
    sizes, limits = np.array(looks).T
    steps = np.random.default_rng(0).normal(size=(walks, len(looks))) * np.sqrt(np.diff(sizes, prepend=0))
    return (np.abs(steps.cumsum(axis=1)) > limits * np.sqrt(sizes)).any(axis=1).mean()


@pytest.mark.parametrize("case", RPACT, ids=lambda case: f"{case['spending']}-{case['level']}-{case['fractions']}")
def test_they_match_rpact(case):
    found = boundaries(case["spending"], 1 - case["level"], case["fractions"])
    assert [one.z for one in found] == pytest.approx(case["z"], abs=0.001)


@pytest.mark.parametrize("spending", ["obrien_fleming", "pocock"])
@pytest.mark.parametrize("fractions", [(0.001, 0.01, 0.02, 1), (0.5, 0.501, 0.999, 1), (0.4, 1.3)])
def test_very_early_close_and_overrun_looks_spend_alpha(spending, fractions):
    assert share_crossing(boundaries(spending, 0.05, fractions, planned=1_000)) == pytest.approx(0.05, abs=0.001)


@pytest.mark.parametrize("participants", [60, 61, 70])
def test_an_early_close_spends_all_that_is_left(participants):
    earlier = boundaries("pocock", 0.05, (0.3, 0.6))
    last = Boundary(participants, next_boundary(earlier, participants, 0.05))
    assert share_crossing([*earlier, last]) == pytest.approx(0.05, abs=0.001)


def test_nothing_is_left_to_spend_after_a_change_to_a_stricter_function():
    earlier = boundaries("pocock", 0.05, (0.5,))
    assert next_boundary(earlier, 60, alpha_spent("obrien_fleming", 0.05, 0.6)) == math.inf


@pytest.mark.parametrize(
    "samples",
    [
        (range(55), range(7, 55)),  # seven are excluded
        (range(55), range(15, 70)),  # as many as before, but not the same
        (range(20), range(55), range(7, 55)),  # those excluded were all in the first look
        (range(20), range(20), range(60)),
        (range(20), range(20, 60)),
    ],
    ids=str,
)
def test_a_series_spends_alpha_whoever_leaves_between_its_looks(samples):
    scores = np.random.default_rng(0).normal(size=(200_000, 70)).astype(np.float32)
    series = LookSeries()
    crossed = np.zeros(len(scores), dtype=bool)
    for previous, sample, alpha in zip(
        (None, *samples), samples, (0.04, 0.01) if len(samples) == 2 else (0.02, 0.02, 0.01), strict=False
    ):
        correlation = previous and correlation_of_looks(len(previous), len(sample), len(set(previous) & set(sample)))
        z = series.next_boundary(correlation, alpha)
        series = series.followed_by(correlation, z)
        crossed |= np.abs(scores[:, sample.start : sample.stop].sum(axis=1)) > z * math.sqrt(len(sample))
    assert crossed.mean() == pytest.approx(0.05, abs=0.0015)  # three standard errors


@pytest.mark.parametrize("z", [0.1, -1.4])
def test_conditional_power_is_the_share_of_walks_that_end_beyond_the_boundary(z):
    fraction = 0.4
    so_far = z * math.sqrt(fraction)
    ends = so_far + np.random.default_rng(0).normal(so_far / fraction * (1 - fraction), math.sqrt(1 - fraction), 10**6)
    assert conditional_power(z, fraction, 1.97) == pytest.approx((np.abs(ends) > 1.97).mean(), abs=0.002)
