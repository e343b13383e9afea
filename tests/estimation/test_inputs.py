"""Odd tables give the right answer, and bad ones a message that names the cause."""

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from dcee_pipeline import CollinearError, DataError, DceeWarning, PlanError, TooFewParticipantsError

pytestmark = pytest.mark.filterwarnings("error")

MODEL = {"moderators": "Z + site", "controls": "s(X) + Z"}


def at_second_point(column, value):
    return pl.when(id=1, t=2).then(pl.lit(value)).otherwise(column).alias(column)


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        (at_second_point("Y", 3.0), {}, DataError, "'Y' varies within.*participant '1' at t 2, where it is 3.0"),
        (at_second_point("Y", None), {}, DataError, "'Y' varies within"),
        (pl.lit(np.inf).alias("Y"), {}, DataError, "'Y' is infinite"),
        (pl.lit("n/a").alias("Y"), {}, DataError, "'Y' is not a number.*'n/a'"),
        (at_second_point("A", 2), {}, DataError, "'A' is not 0 or 1.*where it is 2"),
        (at_second_point("A", None), {}, DataError, "'A' is not 0 or 1.*missing"),
        (at_second_point("eligible", None), {}, DataError, "'eligible' is not 0 or 1"),
        (at_second_point("p", 60.0), {}, DataError, "'p' is not strictly between.*60.0"),
        (at_second_point("p", np.nan), {}, DataError, "'p' is not strictly between"),
        (at_second_point("t", 1), {}, DataError, "repeats"),
        (at_second_point("id", None), {}, DataError, "'id' is missing on row 2"),
        (at_second_point("X", np.nan), {"moderators": "I(X > 0)"}, DataError, "moderator 'X' is missing"),
        (at_second_point("X", np.inf), {"controls": "X"}, DataError, "X is infinite"),
        (at_second_point("fold", 9), {"folds": "fold"}, DataError, "'fold' varies within"),
        (at_second_point("omega", -1.0), {"time_weights": "omega"}, DataError, "'omega' is unusable"),
        ((0.4 + 0.2 * pl.col("A")).alias("p"), {}, DataError, "arm received"),
        (pl.when(A=1).then("p").otherwise(1 - pl.col("p")), {}, DataError, "arm received"),
        (pl.col("t").cast(pl.Date).alias("date"), {"moderators": "date"}, DataError, "dates or times"),
        (pl.col("t").cast(pl.String), {}, DataError, "numbers or times"),
        (pl.col("X").cast(pl.String), {"controls": "X"}, DataError, "category with 1,7.. levels"),
        (pl.lit(0).alias("A"), {}, TooFewParticipantsError, "is treated"),
        (pl.lit(None).alias("Y"), {}, TooFewParticipantsError, "No participant has"),
        ((2 * pl.col("t") - 7).alias("u"), {"moderators": "t + Z + u"}, CollinearError, "u is a combination of t\\."),
        ((pl.col("X") / 7 + 1.7e9).alias("u"), {"moderators": "u + X"}, CollinearError, "X is a combination of u"),
        (pl.lit(0.1).alias("u"), {"moderators": "u"}, CollinearError, "u does not vary"),
        (pl.lit("x").alias("site"), {"moderators": "site"}, CollinearError, "site takes too few"),
        ([], {"moderators": "t", "time_weights": {3: 1}}, CollinearError, "t does not vary"),
        ([], {"folds": 61}, TooFewParticipantsError, r"more folds \(61\) than participants \(60\)"),
        ([], {"moderators": "factor(id)"}, TooFewParticipantsError, "no degrees of freedom"),
        ([], {"controls": "x"}, DataError, "no column 'x'. Did you mean 'X'"),
        ([], {"controls": "I(X * A)"}, PlanError, "treatment 'A' is not known before"),
        ([], {"moderators": "Y"}, PlanError, "outcome 'Y' is not known before"),
        ([], {"moderators": "s(X)"}, PlanError, "is for controls"),
        ([], {"probability": 1}, PlanError, "strictly between"),
        ([], {"outcome": np.ones(1800)}, PlanError, "name of a column"),
        ([], {"level": 95}, PlanError, "level: .*less than 1, not 95"),
        ([], {"learner": "ranger"}, PlanError, "'forest' here"),
        ([], {"learner": "os.system"}, PlanError, "no learner"),
        ([], {"learner_options": {"knot": 5}}, PlanError, "Did you mean 'knots'"),
        ([], {"repeats": 2, "cross_fit": False}, PlanError, "needs cross-fitting"),
        ([], {"learner": "history", "decision": None}, PlanError, "needs the order"),
        ([], {"time_weights": {1: 1}, "decision": None}, PlanError, "Name it as `decision`"),
    ],
)
def test_a_fault_is_named(change, options, error, message, trial, fit):
    with pytest.raises(error, match=message):
        fit(trial.with_columns(change), **options)


def test_no_rows_means_waiting(trial, fit):
    with pytest.raises(TooFewParticipantsError):
        fit(trial.clear())


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ([], {"eligible": None}, "column 'eligible'|eligible decision points were treated"),
        (at_second_point("eligible", 0), {}, "treated while ineligible"),
        (at_second_point("X", 1e5), {"controls": "X"}, "times worse than its mean"),
        ([], {"probability": 0.9}, "probability implies 90.0%"),
        (pl.col("p") / 10 + 0.4, {}, "predicts treatment better"),
        ([], {"controls": "factor(id)", "cross_fit": False}, "memorize"),
        (
            pl.when(id=1).then(pl.lit("south")).otherwise("site").alias("site"),
            {"moderators": "site"},
            r"two participants \('1'\)",
        ),
        (pl.lit(5.0).alias("Y"), {"controls": "s(X)"}, "same for every participant"),
        ([], {"time_weights": {1: 1, 99: 1}}, "no analysed participant has: 99"),
    ],
)
def test_a_doubtful_result_carries_a_warning(change, options, message, trial, fit):
    with pytest.warns(DceeWarning, match=message) as caught:
        fit(trial.with_columns(change), **options)
    assert caught[0].filename == __file__


def test_column_types_do_not_matter(trial, fit):
    expected = fit(trial, **MODEL).estimates
    typed = trial.with_columns(
        pl.col("A", "Z", "eligible").cast(pl.Boolean),
        pl.col("id").cast(pl.Float64),
        pl.col("t").cast(pl.Datetime),
        pl.col("site").cast(pl.Enum(["west", "unused", "north", "east"])),
        unused=pl.concat_list("X"),
    )
    frame = trial.to_pandas().astype({"id": "category", "A": "Int64", "Z": "boolean", "X": object})
    frame["site"] = pd.Categorical(frame["site"], ["west", "unused", "north", "east"])
    frame["unused"] = [object()] * len(frame)
    relation = duckdb.from_arrow(trial.to_arrow()).select("* REPLACE (id::HUGEINT AS id, Y::DECIMAL(18, 5) AS Y)")
    for data in (typed, typed.lazy(), frame, relation, trial.to_dict(as_series=False)):
        estimates = fit(data, **MODEL).estimates
        assert estimates["term"].equals(expected["term"])
        assert_allclose(estimates.drop("term"), expected.drop("term"), rtol=1e-12)


def test_ids_as_an_enum_in_any_order_are_the_same_ids(trial, fit):
    text = trial.cast({"id": pl.String})
    coded = text.cast({"id": pl.Enum(["unused", *text["id"].unique().sort(descending=True)])})
    expected, found = fit(text, **MODEL), fit(coded, **MODEL)
    assert found.estimates.equals(expected.estimates)
    assert found.influence.equals(expected.influence)


def test_a_categorical_of_numbers_is_a_category(trial, fit):
    frame = trial.with_columns(dose=pl.col("t") % 3 * 5).to_pandas().astype({"dose": "category"})
    assert fit(frame, moderators="dose").terms == ["Intercept", "dose[5]", "dose[10]"]


@pytest.mark.parametrize("learner", ["lm", "gam", "history"])
def test_units_and_origins_do_not_matter(learner, trial, fit):
    options = {"moderators": "t * Z + I(t^2)", "controls": "s(X) + t * Z + I(t^2)", "learner": learner}
    if learner == "history":  # its ridge penalty is on the columns as written, so keep to main effects
        options["controls"] = "X + Z + t"
    plain = fit(trial, **options)
    moved = fit(
        trial.with_columns(t=pl.col("t") * 86_400 + 1_700_000_000, X=pl.col("X") * 1e-9, Y=pl.col("Y") + 1e9), **options
    )
    for column in ("estimate", "std_error", "band_high"):
        assert_allclose(moved.curve("t")[column], plain.curve("t")[column], rtol=1e-5)
    assert_allclose(moved.test()["statistic"], plain.test()["statistic"], rtol=1e-5)


def test_a_narrow_moderator_far_from_zero_keeps_its_slope(trial, fit):
    far = fit(trial.with_columns(t=pl.col("t") + 1_700_000_000), moderators="t").estimates
    assert_allclose(far.row(1)[1:], fit(trial, moderators="t").estimates.row(1)[1:], rtol=1e-9)


@pytest.mark.parametrize("learner", ["lm", "gam", "history"])
def test_useless_controls_do_no_harm(learner, trial, fit):
    table = trial.with_columns(
        constant=0.1,
        word=pl.lit("a"),
        empty=pl.lit(None, pl.Float64),
        no_text=pl.lit(None, pl.String),
        twin=2 * pl.col("X"),
        rare=(pl.col("id") == 7) & (pl.col("t") == 3),
        level=pl.when(id=9, t=2).then(pl.lit("a")).otherwise(pl.lit("b")),
    )
    plain = fit(table, controls="s(X) + Z", learner=learner).estimates
    with pytest.warns(DceeWarning, match=r"s\(empty\) on 1,800"):
        controls = "s(X) + s(Z) + s(constant) + poly(constant, 2) + word + s(empty) + no_text + twin + rare + level"
        padded = fit(table, controls=controls, learner=learner).estimates
    assert abs(padded["estimate"][0] - plain["estimate"][0]) < 0.1 * plain["std_error"][0]
    assert_allclose(padded["std_error"], plain["std_error"], rtol=0.05)


def test_a_missing_control_is_its_mean_with_an_indicator(trial, fit):
    gaps = trial.with_columns(pl.when(pl.col("t") % 7 > 0).then(pl.col("X", "site")))
    by_hand = gaps.with_columns(pl.col("X").fill_null(0), pl.col("site").fill_null("?"), gap=pl.col("X").is_null())
    with pytest.warns(DceeWarning, match="X on 240, site on 240"):
        imputed = fit(gaps, controls="X + site")
    assert_allclose(imputed.estimates["estimate"], fit(by_hand, controls="X + site + gap").estimates["estimate"])
    assert imputed.nuisance.summary["imputed_values"][0] == 480
