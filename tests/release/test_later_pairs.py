"""No result of release f3b4d00 moves, for the options, tables and looks that 33edcd3's record lacks."""

import json
from itertools import product

import numpy as np
import pytest
from scipy import stats

from dcee_pipeline import anytime_multiplier
from tests.release.later_pairs import FUNCTIONS, STUDY_KINDS, function_result, study_options, study_results
from tests.release.monitored_trial import MONITORED
from tests.release.test_option_pairs import is_single

RELEASED = json.loads((MONITORED / "option_pairs.json").read_text())
PLANNED_PARTICIPANTS = 47


def recorded(subject):
    return {name.split(": ")[1]: result for name, result in RELEASED.items() if name.startswith(f"{subject}: ")}


def is_close(computed, released):
    if computed is None or len(computed) != len(released):
        return False
    # A null becomes NaN here.
    return np.allclose(np.array(computed, float), np.array(released, float), rtol=1e-6, atol=1e-9, equal_nan=True)


def assert_unmoved(computed, released):
    """Every released column has its values. New columns may have joined them."""
    assert released
    moved = [
        f"{pair}: {column} was {values}, and is {computed[pair].get(column)}"
        for pair, columns in released.items()
        for column, values in columns.items()
        if not is_close(computed[pair].get(column), values)
    ]
    assert not moved, "\n".join(moved)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_each_option_alone_gives_its_released_results(function):
    released = {pair: result for pair, result in recorded(function).items() if is_single(pair)}
    assert_unmoved({pair: function_result(function, pair) for pair in released}, released)


@pytest.mark.system
@pytest.mark.parametrize("function", [name for name in FUNCTIONS if not all(map(is_single, recorded(name)))])
def test_pairs_of_options_give_their_released_results(function):
    released = {pair: result for pair, result in recorded(function).items() if not is_single(pair)}
    assert_unmoved({pair: function_result(function, pair) for pair in released}, released)


def with_corrected_count(result):
    """A discovery uses only eligible decision points, but the release counted all of them beside its mean."""
    _ineligible, *by_arm = result["allocation.decision_points"]
    return result | {"arm_means.decision_points": [sum(by_arm)]}


def with_corrected_anytime_intervals(result, options):
    """The release counted participants for a proximal effect. Here only a range of decisions gives planned points."""
    corrected = dict(result)
    for table, end in product(("estimates", "averages"), ("anytime_low", "anytime_high")):
        if f"{table}.{end}" not in result:
            continue
        names = ("estimate", "std_error", "df", "decision_points", end)
        estimate, std_error, df, points, released = (np.array(result[f"{table}.{name}"], float) for name in names)
        released_multiplier = (released - estimate) / std_error
        if "decisions" in options:
            first, last = options["decisions"]
            planned_points = PLANNED_PARTICIPANTS * (last - first + 1)
            multiplier = np.sign(released_multiplier) * anytime_multiplier(points[0], planned_points, 0.95)
        else:
            multiplier = stats.t.ppf(stats.norm.cdf(released_multiplier), df)
        corrected[f"{table}.{end}"] = list(estimate + multiplier * std_error)
    return corrected


@pytest.mark.system
@pytest.mark.parametrize("kind", STUDY_KINDS)
def test_a_running_trial_gives_its_released_results_between_looks_and_at_one(kind, tmp_path):
    released = {pair: result for pair, result in recorded("study").items() if pair.split()[0] == kind}
    if kind == "discovery":
        released = {pair: with_corrected_count(result) for pair, result in released.items()}
    proximal = [pair for pair in released if study_options(pair)["outcome"] in ("count", "count_gaps")]
    released |= {pair: with_corrected_anytime_intervals(released[pair], study_options(pair)) for pair in proximal}
    assert_unmoved(study_results(tmp_path, list(released)), released)
