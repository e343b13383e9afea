"""The selection of rows, the record of a fit, and the sentences that are written from it."""

import doctest
import inspect

import numpy as np
import polars as pl
import pytest

import dcee_pipeline as dp
from dcee_pipeline import api
from dcee_pipeline.estimation.analysis import analysis_of
from dcee_pipeline.estimation.selection import Reason
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.report.words.labels import Labels

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
COLUMNS = {name: name for name in ("participant", "decision", "treatment", "eligible")} | {"probability": 0.5}
FUNCTIONS = [name for name in dp.__all__ if hasattr(api, name) and inspect.isfunction(getattr(api, name))]


def simulated(seed, people=60, points=12):
    """Logs with gaps and early ends. P00 to P04 are never eligible, and P05 has no eligible outcome."""
    random = np.random.default_rng(seed)
    who, decision = np.indices((people, points)).reshape(2, -1)
    eligible = (who >= 5) & (random.random(len(who)) < 0.8)
    is_recorded = (random.random(len(who)) < 0.85) & ~((who == 5) & eligible)
    final = np.where(random.random(people) < 0.8, random.normal(size=people), np.nan)
    table = pl.DataFrame(
        {
            "participant": [f"P{number:02}" for number in who],
            "decision": decision + 1,
            "eligible": eligible,
            "treatment": eligible * random.integers(2, size=len(who)),
            "x": random.normal(size=len(who)),
            "patchy": np.where(random.random(len(who)) < 0.9, random.normal(size=len(who)), np.nan),
            "soon": np.where(is_recorded, random.gamma(2, size=len(who)), np.nan),
            "final": final[who],
            "late": (decision >= 9).astype(float),
            "team": who // 2,
        }
    )
    log_length = np.where(random.random(people) < 0.8, points, random.integers(4, 9, size=people))
    return table.filter((decision < log_length[who]) & (random.random(len(who)) < 0.95)).fill_nan(None)


def analysed_by_plain_loop(table, outcome, is_proximal, lag=0, time_weights=None, missing_outcome="omit", **_):
    """The analysed rows, as (participant, decision)."""
    outcomes = {(who, decision): value for who, decision, value in table["participant", "decision", outcome].rows()}
    has_weight = set(table.filter(pl.col(time_weights) > 0)["participant"] if time_weights else table["participant"])
    return [
        (who, decision)
        for who, decision, eligible in table["participant", "decision", "eligible"].rows()
        if (outcomes.get((who, decision + lag)) is not None or missing_outcome == "sequential")
        and (eligible or not is_proximal)
        and who in has_weight
    ]


PLANS = [
    (dp.wcls, "soon", {}),
    (dp.wcls, "soon", {"lag": 2}),
    (dp.wcls, "soon", {"lag": 1, "missing_outcome": "weight", "cluster": "team"}),
    (dp.emee, "soon", {"moderators": "x"}),
    (dp.effect_size, "soon", {}),
    (dp.dcee, "final", {"learner": "lm"}),
    (dp.dcee, "final", {"learner": "lm", "time_weights": "late", "missing_outcome": "weight"}),
    (dp.dcee, "final", {"learner": "lm", "missing_outcome": "sequential"}),
    (dp.mcee, "final", {"learner": "lm", "mediator": "x"}),
]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("function", "outcome", "options"), PLANS)
def test_the_fit_and_the_blinded_selection_count_the_same_rows(function, outcome, options, seed):
    table = simulated(seed)
    expected = analysed_by_plain_loop(table, outcome, outcome == "soon", **options)
    fit = function(table, **COLUMNS, outcome=outcome, **options)
    assert fit.participants == len({who for who, _ in expected})
    assert fit.done.decision_points == len(expected)
    chosen = analysis_of(fit.options).reasons_and_outcomes(table.drop("treatment"), Roles(outcome))
    assert table.filter(chosen["reason"] == Reason.ANALYSED)["participant", "decision"].rows() == expected


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (dp.wcls, {"controls": "x"}),
        (dp.wcls, {"moderators": "bs(x, df=4)", "variance": "small_sample"}),
        (dp.wcls, {"lag": 1, "missing_outcome": "weight"}),
        (dp.wcls, {"cluster": "team"}),
        (dp.emee, {"controls": "patchy"}),
        (dp.effect_size, {}),
    ],
)
def test_people_who_were_never_eligible_change_nothing_in_a_proximal_effect(function, options):
    table = simulated(0, people=53)  # with them there are over 50 people, and WCLS would drop its correction
    everyone = function(table, **COLUMNS, outcome="soon", **options)
    others = function(table.filter(pl.col("participant") >= "P05"), **COLUMNS, outcome="soon", **options)
    assert everyone.participants == others.participants <= 48
    assert everyone.done == others.done
    assert everyone.estimates.equals(others.estimates)


def test_the_degrees_of_freedom_are_those_of_the_analysed():
    fit = dp.wcls(simulated(1), **COLUMNS, outcome="soon", controls="x")
    assert (fit.participants, fit.estimates["df"][0]) == (54, 54 - 3)


def said(fit):
    text = analysis_of(fit.options).describe(fit.done, Labels())
    return " ".join([*(sentence.text for sentence in text.settings), *text.assumptions])


@pytest.mark.parametrize(
    ("function", "options", "true", "false"),
    [
        (dp.wcls, {"outcome": "soon"}, "Decision points with a missing outcome are left out", "Mancl"),
        (dp.wcls, {"outcome": "soon", "cluster": "team"}, "Mancl and DeRouen (2001).", "or fewer"),
        (dp.wcls, {"outcome": "x", "missing_outcome": "weight"}, "No eligible decision point lacks", "weighted by"),
        (dp.wcls, {"outcome": "soon", "controls": "x + patchy"}, "Missing values of patchy were imputed", "of x"),
        (dp.emee, {"outcome": "soon", "centred": True}, "unweighted form", "Qian"),
        (dp.effect_size, {"outcome": "x"}, "over 33% of the decision points", "25%"),
        (dp.dcee, {"outcome": "final", "controls": "s(patchy)"}, "were imputed", "Decision points with"),
        (
            dp.wcls,
            {"outcome": "soon", "missing_outcome": "weight", "dropout_controls": "patchy"},
            "Missing values of patchy were imputed",
            "No eligible",
        ),
        (dp.dcee, {"outcome": "final", "learner": "zero", "controls": "patchy"}, "not predicted", "imputed"),
        (
            dp.dcee,
            {"outcome": "final", "probability": None, "probability_controls": "x", "moderators": "late"},
            "logistic regression on x and late",
            "no controls",
        ),
    ],
)
def test_the_sentences_say_what_the_fit_did(function, options, true, false):
    sentences = said(function(simulated(0), **COLUMNS | options))
    assert true in sentences
    assert false not in sentences


@pytest.mark.parametrize("name", FUNCTIONS)
def test_help_explains_each_argument_and_its_example_runs(name):
    function = getattr(dp, name)
    documented = {line.split(" : ")[0] for line in function.__doc__.splitlines()}
    parameters = inspect.signature(function).parameters.values()
    assert {one.name for one in parameters if one.kind != one.VAR_KEYWORD} <= documented
    (example,) = doctest.DocTestFinder().find(function, globs={})
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0
    assert result.failed == 0
