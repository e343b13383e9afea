"""Subgroups, through a study: each row against the Python function, or against means worked out by hand."""

import numpy as np
import polars as pl
import pytest
import scipy
from polars.testing import assert_frame_equal

import dcee_pipeline as dp
from dcee_pipeline.errors import DceeError
from dcee_pipeline.pipeline.version_tables import effect_tables

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")

INTERVAL = ["estimate", "std_error", "conf_low", "conf_high"]
COLUMNS = {"participant": "id", "decision": "t", "treatment": "a", "probability": 0.5, "eligible": "ok"}
FAR = {"outcome": "final", "learner": "lm", "controls": "x"}
NEAR = {"kind": "proximal", "outcome": "next", "controls": "x"}
IMPUTED = {"missing_outcome": "impute", "imputations": 5}
HOSTILE = "<b>R&D_50%$"


def simulated_log(people=60, points=12):
    """`site` has levels of 30, 20, 8 and 1 people, and one who lacks it. `home` changes between decision points."""
    random = np.random.default_rng(0)
    size = people * points
    site = np.array(["north"] * 30 + ["south"] * 20 + [HOSTILE] * 8 + ["Oslo", None])
    log = pl.DataFrame(
        {
            "id": np.repeat([f"P{number:02}" for number in range(people)], points),
            "t": np.tile(np.arange(1, points + 1), people),
            "ok": random.binomial(1, 0.8, size),
            "x": random.normal(size=size).round(3),
            "home": random.binomial(1, 0.5, size),
            "sex": np.repeat(np.resize(["f", "m"], people), points),
            "site": np.repeat(site, points).tolist(),
            "team": np.repeat(np.arange(people) // 3, points),
            "age": np.repeat(20 + np.arange(people), points),
            "country": "NO",
        }
    )
    log = log.with_columns(a=pl.col("ok") * random.binomial(1, 0.5, size))
    log = log.with_columns(y=pl.col("x") + pl.col("a") * (1 + pl.col("home")) + random.normal(size=size).round(3))
    is_event = (pl.col("y") > 1) & pl.col("site").ne_missing("Oslo")
    return log.with_columns(
        total=pl.col("y").sum().over("id").round(3),
        opened=pl.col("a") * random.binomial(1, 0.7, size) * pl.col("site").ne_missing("south"),
        event=is_event.cast(pl.Int8),
        gappy=pl.when(pl.Series(random.random(size) > 0.15)).then("y"),
    )


LOG = simulated_log()


def study_of(trial, log=LOG, **analyses):
    trial.write("log.csv", log.write_csv().encode())
    source = {"path": "log.csv", "participant": "id", "order": "t", "treatment": "a", "probability": 0.5}
    plan = {
        "sources": {"decisions": source | {"eligible": "ok"}},
        "outcomes": {"final": {"column": "total", "aggregate": "last"}},
        "proximal_outcomes": {"next": {"column": "y"}, "any": {"column": "event"}, "some": {"column": "gappy"}},
        "analyses": analyses,
    }
    return trial.edit(plan)


def results_of(trial, analysis, log=LOG):
    """The analysis's tables of effects, and its fit's warnings."""
    with study_of(trial, log, main=analysis).run() as run:
        return effect_tables(run, "main"), " ".join(map(str, run.estimates("main").record.fit_warnings))


def assert_rows_of(rows, fit, column):
    expected = fit.curve(column).filter(
        pl.col("x").cast(pl.String).str.strip_suffix(".0").is_in(rows["level"].implode())
    )
    assert_frame_equal(rows.select(INTERVAL), expected.select(INTERVAL), rel_tol=1e-8)


@pytest.mark.parametrize(
    ("keys", "function", "arguments"),
    [
        (FAR, dp.dcee, {"outcome": "total", "learner": "lm"}),
        (FAR | {"moderators": "x"}, dp.dcee, {"outcome": "total", "learner": "lm"}),
        (NEAR, dp.wcls, {"outcome": "y"}),
        (NEAR | {"cluster": "team"}, dp.wcls, {"outcome": "y", "cluster": "team"}),
        (NEAR | {"lag": 1}, dp.wcls, {"outcome": "y", "lag": 1}),
        (NEAR | {"learner": "gam"}, dp.wcls, {"outcome": "y", "learner": "gam"}),
        (NEAR | {"outcome": "any", "scale": "ratio"}, dp.emee, {"outcome": "event"}),
        (NEAR | {"outcome": "any", "scale": "odds_ratio"}, dp.emee, {"outcome": "event", "scale": "odds_ratio"}),
        (NEAR | {"outcome": "some"} | IMPUTED, dp.wcls, {"outcome": "gappy"} | IMPUTED),
        (NEAR | {"received": "opened"}, dp.wcls, {"outcome": "y", "received": "opened"}),
        (
            NEAR | {"outcome": "some", "missing_outcome": "weight"},
            dp.wcls,
            {"outcome": "gappy", "missing_outcome": "weight"},
        ),
    ],
)
def test_rows_are_the_functions_with_that_moderator_and_nothing_else_moves(trial, keys, function, arguments):
    tables, _ = results_of(trial, keys | {"subgroups": ["sex", "home"]})
    for column in ("sex", "home"):
        moderators = f"{keys.get('moderators', 1)} + {column}"
        fit = function(LOG, **COLUMNS, **arguments, controls="x", moderators=moderators)
        rows = tables["subgroups"].filter(variable=column)
        assert_rows_of(rows, fit, column)
        assert rows["interaction_p"].to_list() == pytest.approx([fit.test(column)["p_value"][0]] * 2)
    without, _ = results_of(trial, keys)
    for name in ("estimates", "averages", "tests", "influence"):
        assert_frame_equal(tables[name], without[name], check_exact=True)


def test_levels_and_their_test_equal_plain_means(trial):
    tables, _ = results_of(trial, {"outcome": "final", "learner": "zero", "subgroups": "sex"})
    weighted = pl.col("ok") * (4 * pl.col("a") - 2) * pl.col("total")
    own = LOG.group_by("id", "sex").agg(effect=weighted.mean())
    levels = own.group_by("sex").agg(mean=pl.col("effect").mean(), variance=pl.col("effect").var(0) / pl.len())
    means, variances = levels.sort("sex")["mean", "variance"].to_numpy().T
    p_value = 2 * scipy.stats.t.sf(abs(means[0] - means[1]) / np.sqrt(variances.sum()), 58)
    rows = tables["subgroups"]
    assert rows["level", "participants", "decision_points"].rows() == [("f", 30, 360), ("m", 30, 360)]
    assert rows["estimate"].to_list() == pytest.approx(means)
    assert rows["std_error"].to_list() == pytest.approx(np.sqrt(variances))
    assert rows["interaction_p"][0] == pytest.approx(p_value)


@pytest.mark.parametrize(
    ("keys", "function", "arguments"),
    [(FAR, dp.dcee, {"outcome": "total", "learner": "lm"}), (NEAR, dp.wcls, {"outcome": "y"})],
)
def test_small_thin_and_missing_levels(trial, keys, function, arguments):
    tables, warned = results_of(trial, keys | {"subgroups": "site"})
    rows = tables["subgroups"]
    assert rows["level", "participants", "status"].rows() == [
        (HOSTILE, 8, "small sample"),
        ("Oslo", 1, "too few"),
        ("north", 30, "estimated"),
        ("south", 20, "estimated"),
        (None, 1, "too few"),
    ]
    assert rows["decision_points"].sum() == (LOG.height if keys is FAR else LOG["ok"].sum())
    assert rows.filter(status="too few").select(INTERVAL).count().row(0) == (0, 0, 0, 0)
    assert not warned

    filled = LOG.with_columns(pl.col("site").fill_null("unknown"))
    arguments = COLUMNS | arguments | {"controls": "x", "moderators": "site"}
    assert_rows_of(rows.filter(status="estimated"), function(filled, **arguments), "site")
    corrected = function(filled, **arguments, variance="small_sample")
    assert_rows_of(rows.filter(status="small sample"), corrected, "site")
    assert rows["interaction_p"][0] == pytest.approx(corrected.test(["site[north]", "site[south]"])["p_value"][0])


@pytest.mark.parametrize("lag", [0, 1])
def test_a_level_with_no_events_is_left_out_of_a_ratio(trial, lag):
    tables, _ = results_of(trial, NEAR | {"outcome": "any", "scale": "ratio", "lag": lag, "subgroups": "site"})
    rows = tables["subgroups"]
    assert rows.filter(status="left out")["level"].to_list() == ["Oslo", None]
    assert rows["interaction_p"].count() == rows.height
    others = LOG.filter(pl.col("site") != "Oslo")
    fit = dp.emee(others, **COLUMNS, outcome="event", controls="x", moderators="site", lag=lag)
    assert_rows_of(rows.filter(status="estimated"), fit, "site")
    assert rows["ratio"].drop_nulls().to_list() == pytest.approx(np.exp(rows["estimate"].drop_nulls()).to_list())


def test_a_level_that_received_nothing_leaves_the_others_estimated(trial):
    rows = results_of(trial, NEAR | {"received": "opened", "subgroups": "site"})[0]["subgroups"]
    assert rows.filter(level="south")["status"].to_list() == ["too few"]
    assert rows.filter(level="north")["conf_low"].is_finite().all()
    assert rows.drop_nulls("estimate")["level"].to_list() == [HOSTILE, "north"]


def test_decision_points_with_no_time_weight_do_not_make_a_level_large(trial):
    log = LOG.with_columns(late=((pl.col("t") > 2) | (pl.col("id") < "P03")).cast(pl.Int8))
    rows = results_of(trial, FAR | {"time_weights": {1: 1, 2: 1}, "subgroups": "late"}, log)[0]["subgroups"]
    assert rows["status"].to_list() == ["estimated", "too few"]


def test_columns_that_give_nothing_to_compare(trial):
    tables, warned = results_of(trial, NEAR | {"primary": True, "subgroups": ["age", "country", "sex"]})
    rows = tables["subgroups"]
    assert rows.filter(variable="age")["status"].to_list() == ["too many levels"]
    assert 'expr: "age >= CUT"' in warned
    only = rows.filter(variable="country")
    assert only.select(INTERVAL).row(0) == pytest.approx(tables["averages"].select(INTERVAL).row(0))
    assert only["interaction_p"][0] is None
    assert "by 'country' cannot be compared" in warned
    assert rows.filter(variable="sex")["estimate"].count() == 2


def test_a_column_that_repeats_a_moderator_fails_alone(trial):
    log = LOG.with_columns(female=(pl.col("sex") == "f").cast(pl.Int8))
    tables, warned = results_of(trial, NEAR | {"moderators": "female", "subgroups": ["sex", "female"]}, log)
    assert tables["subgroups"]["status"].to_list() == ["failed", "failed", "estimated", "estimated"]
    assert "by 'sex' have no estimates" in warned


def test_a_value_that_is_missing_only_where_ineligible_is_no_level_of_a_proximal_effect(trial):
    log = LOG.with_columns(home=pl.when(pl.col("ok") == 1).then("home"))
    rows = results_of(trial, NEAR | {"subgroups": "home"}, log)[0]["subgroups"]
    assert rows["level"].to_list() == ["0", "1"]
    assert_rows_of(rows, dp.wcls(log, **COLUMNS, outcome="y", controls="x", moderators="home"), "home")


def test_each_arm_has_its_own_rows_and_test(trial):
    log = LOG.with_columns(a=pl.col("ok") * np.random.default_rng(1).integers(0, 3, LOG.height))
    study_of(trial, log, main=NEAR | {"subgroups": "sex"})
    trial.edit({"sources.decisions.probability": None, "sources.decisions.arms": {"0": 0.4, "1": 0.3, "2": 0.3}})
    rows = trial.tables()["subgroups"]
    fit = dp.wcls(log, **COLUMNS | {"probability": [0.3, 0.3]}, outcome="y", controls="x", moderators="sex")
    assert_rows_of(rows, fit, "sex")
    tests = [fit.test(f"{arm}:sex")["p_value"][0] for arm in rows["effect"]]
    assert rows["interaction_p"].to_list() == pytest.approx(tests)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (NEAR | {"subgroups": "y"}, "'y'"),
        (NEAR | {"subgroups": "treatment"}, "'treatment'"),
        (NEAR | {"subgroups": "participant"}, "person_effects"),
        (NEAR | {"subgroups": ["sex", "sex"]}, "twice"),
        ({"kind": "effect_size", "outcome": "next", "subgroups": "sex"}, "does not go with subgroups"),
    ],
)
def test_what_cannot_be_a_subgroup_is_refused(trial, keys, words):
    with pytest.raises(DceeError, match=words):
        study_of(trial, main=keys | {"primary": True}).tables()


def test_a_blinded_version_has_none_but_warns_of_too_many_levels(trial):
    tables = study_of(trial, main=NEAR | {"subgroups": ["sex", "age"]}).tables(blinded=True)
    assert tables["subgroups"].is_empty()
    assert "no subgroups by 'age'" in tables["checks"].filter(check="model_fit")["message"][0]


def test_each_setting_has_its_own_rows_and_counts(trial):
    log = LOG.with_columns(b=np.random.default_rng(2).binomial(1, 0.5, LOG.height))
    study_of(trial, log, main=NEAR | {"across": "other", "subgroups": "sex"})
    rows = trial.edit({"sources.components.other": {"treatment": "b", "probability": 0.5}}).tables()["subgroups"]
    across = {"treatment": "b", "probability": 0.5}
    fit = dp.wcls(log, **COLUMNS, outcome="y", controls="x", moderators="sex", across=across)
    assert_rows_of(rows, fit, "sex")
    assert (
        rows["decision_points"].to_list()
        == log.filter(ok=1).group_by("b", "sex").len().sort("b", "sex")["len"].to_list()
    )

    with pytest.raises(DceeError, match="fixed at each setting"):
        trial.edit({"analyses.main.subgroups": "other"}).tables()
