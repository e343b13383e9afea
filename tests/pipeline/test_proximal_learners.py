"""In a study, a proximal learner has its asset and table, and `history` takes each outcome's window from the plan."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import yaml
from numpy.testing import assert_allclose

from assets_defs import build_definitions
from benchmarks.proximal_learners import MEANS, trial
from dcee_pipeline import wcls
from dcee_pipeline.drafting.study_text import draft_study
from dcee_pipeline.simulation.paper_model import COLUMNS
from dcee_pipeline.study.late_columns import Reach, declared_reach
from dcee_pipeline.study.study_file import load_study
from tests.report.reading import Report
from tests.support import Trial

pytestmark = pytest.mark.filterwarnings("ignore::dcee_pipeline.DceeWarning")
DAY = timedelta(days=1)
HISTORY = {"kind": "proximal", "outcome": "steps", "controls": "x", "learner": "history"}

# Five decision points a day, two hours apart, so four earlier 24-hour outcomes are open at each.
_EARLIER = pl.col("decision") - 1
TABLE = trial(MEANS["curved"], 12, np.random.default_rng(1), points=30, window=5).with_columns(
    at=pl.lit(datetime(2026, 3, 2, 9)) + pl.duration(days=_EARLIER // 5, hours=2 * (_EARLIER % 5))
)


@pytest.fixture
def study(tmp_path):
    study = Trial(tmp_path)
    TABLE.drop("decision").write_csv(tmp_path / "log.csv")
    roles = {name: name for name in ("participant", "treatment", "probability", "eligible")}
    study.plan = {
        "sources": {"decisions": {"path": "log.csv", "time": "at", "known_after": {"Y": "24h"}} | roles},
        "proximal_outcomes": {"steps": {"column": "Y"}},
        "analyses": {"learned": dict(HISTORY), "plain": {"kind": "proximal", "outcome": "steps"}},
    }
    return study


def test_the_study_counts_the_open_outcomes_and_agrees_with_python(study):
    study.edit({"analyses.lagged": HISTORY | {"lag": 1}}).publish()
    version = study.store.version()
    for name, lag in (("learned", 0), ("lagged", 1)):
        fit = wcls(TABLE, **COLUMNS, controls="x", learner="history", overlap=4, lag=lag)
        expected = fit.estimates["estimate", "std_error", "df"]
        assert_allclose(version.table("estimates").filter(analysis=name).select(expected.columns), expected, rtol=1e-8)
        stored = version.table("nuisance").filter(analysis=name)
        assert_allclose(stored["r_squared"], fit.nuisance.summary["r_squared"], rtol=1e-8)
    assert "plain" not in version.table("nuisance")["analysis"]
    assert "leaving out those taken to be still open" in " ".join(Report(version).sections.values())


def test_only_an_analysis_with_a_learner_has_a_nuisance_asset(study):
    names = {spec.key.path[-1] for spec in build_definitions(study.saved()).resolve_all_asset_specs()}
    assert {name for name in names if name.endswith("nuisance")} == {"learned_nuisance"}


def test_history_says_so_if_the_plan_does_not_state_when_the_outcome_closes(study):
    tables = study.edit({"sources.decisions.known_after": None}).tables()
    fit = wcls(TABLE, **COLUMNS, controls="x", learner="history")
    assert_allclose(tables["estimates"].filter(analysis="learned")["estimate"], fit.estimates["estimate"], rtol=1e-8)
    assert "give `known_after`" in tables["analyses"].filter(analysis="learned")["notes"].item()


@pytest.mark.parametrize(
    ("outcome", "known_after", "reach"),
    [
        ({"column": "Y"}, {"Y": "0s"}, Reach()),
        ({"column": "Y", "transform": "value + 1"}, {"Y": "24h"}, Reach(time=DAY)),
        ({"column": "Y", "transform": "value + 1"}, {}, None),
        ({"column": "Y", "lead": 2}, {}, Reach(points=1)),
        ({"column": "Y", "lead": 2}, {"Y": "0s"}, Reach(points=2)),
        ({"column": "Y", "lead": 2}, {"Y": "24h"}, Reach(points=2, time=DAY)),
        ({"sensor": "watch", "window": "24h", "aggregate": "sum"}, {}, Reach(time=DAY)),
        ({"sensor": "watch", "day": 1, "aggregate": "sum"}, {}, Reach(time=2 * DAY)),
    ],
)
def test_each_form_of_outcome_closes_when_the_plan_says(study, outcome, known_after, reach):
    watch = {"path": "watch.csv", "participant": "id", "time": "at", "value": "steps"}
    changes = {"proximal_outcomes.steps": outcome, "sources.decisions.known_after": known_after}
    plan = load_study(study.edit(changes | {"analyses.learned": None, "sources.sensors.watch": watch}).saved())
    assert declared_reach(plan.study, "steps") == reach


@pytest.mark.parametrize(("order", "learner"), [("at", "history"), ("decision", None)])
def test_init_drafts_history_only_if_the_log_has_times(tmp_path, order, learner):
    study = Trial(tmp_path)
    young = TABLE.filter(pl.col("participant") < 3)
    columns = ("participant", order, "treatment", "probability", "eligible")
    young.select(*columns, proximal_outcome="Y").write_csv(tmp_path / "log.csv")
    study.plan = yaml.safe_load(draft_study(tmp_path, tmp_path).text)
    assert study.plan["analyses"]["proximal"].get("learner") == learner
    if learner:
        tables = study.edit({"analyses.marginal": None}).tables()
        assert tables["analyses"]["status"].to_list() == ["estimated"]
