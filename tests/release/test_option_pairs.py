"""No result of release 33edcd3 moves, for any pair of analysis options that it accepted, unless it was corrected."""

import json

import pytest

from tests.release.option_pairs import DATA, FUNCTIONS, STUDY_KINDS, function_result, study_results

RELEASED = json.loads((DATA / "option_pairs.json").read_text())
# The release's small-sample correction made the standard error of a proximal ratio too small.
CORRECTED = {
    (function, pair): RELEASED.pop(f"{function}: {pair}")
    for function in ("proximal", "proximal_shift_sensitivity")
    for pair in ("small_sample ratio", "small_sample centred")
}


def recorded(subject):
    return {name.split(": ")[1]: values for name, values in RELEASED.items() if name.startswith(f"{subject}: ")}


def is_single(pair):
    return len(set(pair.split())) == 1


def assert_unmoved(found, expected):
    assert found
    assert [
        pair for pair in found if found[pair] != pytest.approx(expected[pair], rel=1e-6, abs=1e-9, nan_ok=True)
    ] == []


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("singly", [True, pytest.param(False, marks=pytest.mark.system)], ids=["singly", "in_pairs"])
def test_a_function_gives_its_released_results(function, singly):
    expected = recorded(function)
    assert_unmoved({pair: function_result(function, pair) for pair in expected if is_single(pair) == singly}, expected)


@pytest.mark.parametrize(("function", "pair"), CORRECTED)
def test_a_small_sample_ratio_keeps_its_estimate_and_has_a_larger_standard_error(function, pair):
    estimate, std_error, *_ = function_result(function, pair)
    released_estimate, released_std_error, *_ = CORRECTED[function, pair]
    assert estimate == pytest.approx(released_estimate, rel=1e-6)
    assert released_std_error < std_error < 1.1 * released_std_error


@pytest.mark.system
@pytest.mark.parametrize("kind", STUDY_KINDS)
def test_a_study_gives_its_released_results(kind, tmp_path):
    expected = recorded("study")
    assert_unmoved(study_results(tmp_path, [pair for pair in expected if pair.startswith(kind)]), expected)
