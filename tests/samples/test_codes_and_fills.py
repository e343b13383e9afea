"""Values that mean "missing", rows that say "not measured", and nights that fall on the wrong day."""

from collections import Counter
from datetime import datetime, timedelta

import polars as pl
import pytest

from dcee_pipeline.checks.missing_codes import codes_checks, find_codes
from dcee_pipeline.checks.variable_profile import VariableProfile
from dcee_pipeline.pipeline.corrected_methods import Comparison, leave_out_corrected
from dcee_pipeline.pipeline.version_tables import version_tables

START = datetime(2026, 6, 1)
HEIGHTS = [1.6 + step / 50 for step in range(18)]
HEART_RATES = [*range(42, 180), *list(range(55, 95)) * 20]


def profile(values):
    return VariableProfile.of(
        "x", "surveys.intake", pl.Series(map(str, range(len(values)))), pl.Series(values, dtype=float)
    )


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*HEIGHTS, -99, -95], [-99, -95]),
        ([*HEIGHTS, -99, 0, 999], [-99, 0, 999]),
        ([*HEART_RATES, 0], [0]),
        ([55, 65] * 38 + [0] * 4, [0]),
        ([1, 2, 3, 4, 5] * 4 + [98, 99], [98, 99]),
        ([*range(-20, 20), -999], [-999]),
        ([*range(20), -200, -200, -200], [-200]),
        ([0, 3, 4, 5] * 30, []),
        ([0] * 99 + [1], []),
        ([-1, 1] * 50, []),
        ([0, 50, 100] * 20, []),
        ([0] * 20 + [2**power for power in range(2, 16)], []),
        ([*range(100)], []),
        ([], []),
    ],
)
def test_codes_stand_apart(values, codes):
    assert find_codes(profile(values).tally) == codes


def test_the_warning_names_the_codes_the_column_and_the_key():
    (check,) = codes_checks([profile([*HEIGHTS, -99, -95])])
    assert check["count"] == 2
    assert "-99, -95 count as a value of 'x'" in check["message"]
    assert "'missing_values: [-99, -95]' under sources.surveys.intake" in check["remedy"]


def warnings_of(run):
    return {
        check["check"]: check["message"] for check in run.sensor_summary("steps").record.checks if not check["passed"]
    }


def test_windows_of_empty_rows(trial):
    trial.people(f"a,UTC,{START:%F}")
    trial.write(
        "decisions.csv", "id,at,sent", *(f"a,{START + timedelta(hours=hour)},{hour % 2}" for hour in (9, 12, 15))
    )
    cells = {8: 7, 9: 1.23456, 11: "", 12: ""}  # and no row near 15:00
    trial.steps(*(f"a,{START + timedelta(hours=hour)},{cell}" for hour, cell in cells.items()), span="1h")
    window = {"sensor": "steps", "window": "1h", "aggregate": "sum", "fill": 0}
    with trial.run(features={"before": dict(window)}, proximal_outcomes={"after": dict(window)}) as run:
        for name in ("before", "after"):
            assert f"1 of the 3 windows of '{name}'" in warnings_of(run)["fills_have_samples"]
        assert run.decision_points().record.filled == {"before": 2, "after": 2}
        values = run.sensor_summary("steps").table("values")
        assert Counter(dict(values.select("value", "count").rows())) == Counter([7, 1.235, None, None])

    trial.edit({"features.before.fill_empty_days": False, "proximal_outcomes.after.fill_empty_days": False})
    with trial.run() as run:
        assert "fills_have_samples" not in warnings_of(run)
        assert run.decision_points().record.filled == {"before": 1, "after": 1}
        tables = version_tables(run)
        assert tables["decision_points"].select("before", "after").rows() == [(7, 1.23456), (None, None), (0, 0)]
        released = tables | {"decision_points": tables["decision_points"].with_columns(pl.col("after").fill_null(0))}
        comparison = Comparison(released, tables)
        assert any("after" in text for text in leave_out_corrected(4, run, comparison))
        assert comparison.stored["decision_points"].equals(comparison.computed["decision_points"])


@pytest.mark.parametrize(("bedtimes", "warns"), [((23.5, 24.5), True), ((22, 23.5), False)])
def test_nights_on_both_sides_of_midnight(trial, bedtimes, warns):
    trial.people(f"a,UTC,{START:%F}")
    trial.write("decisions.csv", "id,at,sent", f"a,{START + timedelta(hours=9)},1")
    trial.steps(*(f"a,{START + timedelta(days=day, hours=bedtimes[day % 2])},{400 + day % 3}" for day in range(7)))
    with trial.run(outcomes={"y": {"sensor": "steps", "daily": "sum", "aggregate": "mean"}}) as run:
        assert ("twice on 3 days, and never on 3" in warnings_of(run).get("samples_apart", "")) == warns
