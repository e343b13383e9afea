"""Agreement with R's MRTAnalysis, and the four inputs on which we must differ from it."""

import json
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from dcee_pipeline import dcee, wcls

REFERENCE = Path(__file__).parents[1] / "data" / "reference"
CASES = {
    f"{function.__name__}-{name}": (function, case)
    for function in (dcee, wcls)
    for name, case in json.loads((REFERENCE / f"{function.__name__}.json").read_text()).items()
}
FORMS = {
    "polars": lambda table: table,
    "shuffled": lambda table: table.sample(fraction=1, shuffle=True, seed=1),
    "pandas": lambda table: table.to_pandas(),
    "pyarrow": lambda table: table.to_arrow(),
    "duckdb": lambda table: duckdb.from_arrow(table.to_arrow()),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CASES)
def test_matches_r(name, form, columns):
    function, case = CASES[name]
    data = FORMS[form](pl.read_csv(REFERENCE / case["data"]))
    fit = function(data, **columns, **{"outcome": "Y"} | case["arguments"])
    assert set(fit.estimates["df"]) == {case["df"]}
    if case.get("exact", True):
        for column in case.keys() & {"estimate", "std_error", "p_value", "conf_low", "conf_high"}:
            assert_allclose(fit.estimates[column], case[column], rtol=1e-8)
        if "vcov" in case:
            assert_allclose(fit.vcov, case["vcov"], rtol=1e-8)
    else:  # mgcv places knots on each training set and stops its search sooner
        assert np.abs((fit.estimates["estimate"].to_numpy() - case["estimate"]) / case["std_error"]).max() < 0.02
        assert_allclose(fit.estimates["std_error"], case["std_error"], rtol=0.01)


def test_a_quadratic_is_not_a_line(trial, fit):
    written = fit(trial, moderators="t + I(t^2)")
    ready = fit(trial.with_columns(square=pl.col("t") ** 2), moderators="t + square")
    assert written.terms == ["Intercept", "t", "I(t^2)"]
    assert_allclose(written.estimates["estimate"], ready.estimates["estimate"], rtol=1e-12)


@pytest.mark.parametrize("decision", ["t", None])
def test_rows_sorted_by_time_give_the_same_bits(trial, fit, decision):
    options = {"moderators": "Z", "controls": "s(X) + Z", "decision": decision}
    assert fit(trial.sort("t", "X"), **options).estimates.equals(fit(trial, **options).estimates)


def test_a_filtered_data_frame_can_be_cross_fitted(trial, fit):
    frame = trial.to_pandas()
    result = fit(frame[frame.id % 3 > 0], controls="X + Z")
    assert result.participants == 40
    assert result.estimates.equals(fit(trial.filter(pl.col("id") % 3 > 0), controls="X + Z").estimates)


@pytest.mark.parametrize("filler", [None, float("nan"), 0.0])
def test_ineligible_rows_need_no_probability_or_treatment(trial, fit, filler):
    blank = trial.with_columns(pl.when(pl.col("eligible") == 1).then(pl.col("p", "A")).otherwise(filler))
    assert fit(blank, controls="X").estimates.equals(fit(trial, controls="X").estimates)
