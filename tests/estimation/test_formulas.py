import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError
from scipy.interpolate import BSpline

from dcee_pipeline import DataError, DceeWarning, PlanError
from dcee_pipeline.estimation.formulas.bases import regression_spline
from dcee_pipeline.estimation.formulas.design_matrix import learn_design
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.options import DistalOptions, ProximalOptions

R_DESIGNS = json.loads(Path(__file__).with_name("r_designs.json").read_text())


@pytest.mark.parametrize("formula", R_DESIGNS)
def test_design_is_rs_model_matrix(formula, trial):
    table = trial.gather_every(61)
    design, blocks = learn_design(read_formula(formula), table, refuse=None, moderators=True)
    matrix = design.matrix(blocks, table.height)
    assert_allclose(np.cos(np.arange(1, table.height + 1)) @ matrix, R_DESIGNS[formula], rtol=1e-10, atol=1e-11)
    # Knots, levels and centres are remembered, so two rows alone get the same columns.
    again = design.matrix({index: design.block(index, table[3:5]) for index in blocks}, 2)
    assert_allclose(again, matrix[3:5], atol=1e-12)


@pytest.mark.parametrize("degree", [1, 3, 5])
@pytest.mark.parametrize("interior", [(), (0.2, 0.7), (0.4, 0.4, 0.9), (0.0, 0.0, 0.5)])
def test_b_splines_equal_scipys_with_tied_knots_and_beyond_the_ends(degree, interior):
    basis = regression_spline(np.array([0.0, 1.0]), False, {"degree": degree, "knots": interior, "intercept": True})
    knots = np.concatenate([[0] * (degree + 1), interior, [1] * (degree + 1)])
    x = np.linspace(0, 1.2, 50)
    assert_allclose(basis(x), BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x), atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ t * Z", ["t", "Z", "t:Z"]),
        ("site", ["site[north]", "site[west]"]),
        ("ns(t, df=2) + factor(Z)", ["ns(t, df=2)[1]", "ns(t, df=2)[2]", "factor(Z)[1]"]),
        ("log(t) + log( t ) + `steps (30 min)` + a.b", ["log(t)", "`steps (30 min)`", "a.b"]),
    ],
)
def test_terms_are_spelled_as_written(formula, terms, trial, fit):
    table = trial.with_columns(pl.col("X").alias("steps (30 min)"), pl.col("Z").alias("a.b"))
    assert fit(table, moderators=formula).terms == ["Intercept", *terms]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("__import__('os')", "not allowed"),
        ("I(open('file'))", "not allowed"),
        ("np.log(X)", "not allowed"),
        ("X.__class__", "attribute"),
        ("I(X).real", "out of place"),
        ("X[0]", "not allowed"),
        ("{X + 1}", "not allowed"),
        ("bs(X, df=len(X))", "whole number"),
        ("bs(X, df=2)", "too small"),
        ("bs(X, dof=4)", "cannot take"),
        ("log(bs(X))", "several columns"),
        ("Y ~ X", "right-hand side"),
        ("X +", "ends too early"),
        ("", "ends too early"),
        ("2 * X", "not a term"),
        ("X > 0", r"Write I\(X > 0\)"),
        ("s(X):Z", "interaction"),
        ("poly(X, 1e9)", "from 1 to 20"),
        ("(" + "+".join(f"x{i}" for i in range(150)) + ")^9", "more than 200 terms"),
        ("*".join(f"x{i}" for i in range(40)), "more than 200 terms"),
        ("(" * 1000 + "X" + ")" * 1000, "nested"),
        ("I(" + "+".join("x" * 1000) + ")", "operators"),
        ("x" * 5000, "characters"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_formula_is_refused_quickly(formula, message):
    start = time.process_time()
    with pytest.raises(PlanError, match=message):
        read_formula(formula)
    assert time.process_time() - start < 1
    with pytest.raises(ValidationError, match=message):
        DistalOptions(controls=formula)


def test_the_longest_allowed_sum_can_be_evaluated(trial, fit):
    long = fit(trial, moderators="I(" + "+".join("Z" * 300) + ")").estimates
    assert_allclose(long["statistic"], fit(trial, moderators="Z").estimates["statistic"])


def test_a_bare_power_reads_as_in_r_but_warns(trial, fit):
    with pytest.warns(DceeWarning, match=r"I\(t\^2\)"):
        assert fit(trial, moderators="t + t^2").terms == ["Intercept", "t"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [("log(Z)", "infinite or undefined"), ("sqrt(X)", "infinite or undefined"), ("s(site)", "holds text")],
)
def test_an_undefined_control_is_not_taken_for_a_missing_one(formula, message, trial, fit):
    with pytest.raises(DataError, match=message):
        fit(trial, controls=formula)


def test_options_list_their_columns():
    options = DistalOptions(
        moderators="bs(`a b`, df=4)",
        controls="s(c.d) + I(e %in% c('f'))",
        folds="g",
        time_weights="h",
        dropout_controls="i",
    )
    assert options.columns() == {"a b", "c.d", "e", "g", "h", "i"}
    assert options.pre_treatment_columns() == {"a b", "c.d", "e", "h"}
    assert ProximalOptions(moderators=1, numerator_probability="q").columns() == {"q"}


def test_checking_options_imports_nothing_heavy():
    code = (
        "import sys; from dcee_pipeline.estimation.options import DistalOptions as D;"
        "D(controls='s(x)', learner='sklearn.linear_model.Ridge').columns(); D.model_json_schema();"
        "print([name for name in ('numpy', 'scipy', 'polars', 'pandas', 'sklearn') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"
