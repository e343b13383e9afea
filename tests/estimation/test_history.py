import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from dcee_pipeline import DceeWarning, dcee
from dcee_pipeline.estimation.learners import history_learner as history
from dcee_pipeline.estimation.learners import history_terms
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.options import DistalOptions
from dcee_pipeline.estimation.trial import Roles
from dcee_pipeline.estimation.trial_reading import read_trial
from dcee_pipeline.simulation.paper_model import COLUMNS, paper_trial


@pytest.fixture(scope="module")
def uneven():
    return paper_trial(200, np.random.default_rng(0)).filter(pl.col("decision") <= 12 + pl.col("participant") % 19)


def predictions(table, **options):
    return dcee(table, **COLUMNS, controls="X + Z", learner="history", **options).nuisance.predictions


def test_terms_equal_plain_loops(uneven):
    trial = read_trial(uneven, Roles("Y"), DistalOptions(controls="X"), outcome_per_participant=True)
    terms = history_terms.HistoryTerms(trial, build_controls(trial, "X"))
    chunk = next(terms.chunks(np.arange(20)))
    rows = np.flatnonzero(trial.member == 3)
    assert len(rows) < chunk.rows.shape[1]
    x, a, flips = terms.controls[0, rows], terms.treatment[0, rows], terms.flips[0, rows]
    own = terms.expected_flip[0, rows]
    for t in range(len(rows)):
        found = {name: chunk.terms[span, 3, t] for name, span in terms.blocks.items()}
        assert_allclose(found["means"][0], x[: t + 1].mean())
        assert_allclose(found["past"][:4], [t, x[:t].sum(), a[:t].sum(), a[:t] @ x[:t]], atol=1e-12)
        assert_allclose(found["later"][1], flips[t + 1 :] @ x[t + 1 :] + own[t] * x[t], atol=1e-12)
        assert_allclose(found["soon"][1], x[t:] @ history_terms.DISCOUNT ** np.arange(len(rows) - t))


def test_the_future_enters_only_through_coin_flips(uneven):
    """With no flips after point 5, neither that point's treatment, later controls nor the log's length matter there."""
    own, later = pl.col("participant") == 7, pl.col("decision") > 5
    base = uneven.with_columns(pl.when(own & later).then(0.0).otherwise(pl.col("eligible", "treatment")).name.keep())
    base = base.with_columns(eligible=pl.when(own, decision=5).then(1.0).otherwise("eligible"))
    changed = base.filter(~own | (pl.col("decision") < 10)).with_columns(
        X=pl.when(own & later).then(2.0).otherwise("X"),
        treatment=pl.when(own, decision=5).then(1 - pl.col("treatment")).otherwise("treatment"),
    )
    before, after = (predictions(table).filter(participant="7")["mu0"].to_numpy() for table in (base, changed))
    # Columns are centred and scaled over all rows, which is the only way in.
    assert abs(before[4] - after[4]) < 1e-3 * uneven["Y"].std()
    assert abs(before[7] - after[7]) > 0.05 * uneven["Y"].std()


def test_chunks_do_not_change_the_result(uneven, monkeypatch):
    whole = predictions(uneven)
    for module in (history, history_terms):
        monkeypatch.setattr(module, "CHUNK_ROWS", 200)
    assert_allclose(predictions(uneven)["mu0"], whole["mu0"], rtol=1e-7)


def test_it_always_cross_fits(uneven):
    with pytest.warns(DceeWarning, match="always cross-fitted"):
        assert predictions(uneven, cross_fit=False).equals(predictions(uneven))


def test_it_is_more_precise_on_the_papers_model():
    table = paper_trial(1_000, np.random.default_rng(0))
    gam, ours = (dcee(table, **COLUMNS, controls="X + Z", learner=learner) for learner in ("gam", "history"))
    assert gam.vcov[0, 0] / ours.vcov[0, 0] > 1.5
    assert ours.nuisance.models[1, 1, 0].later_flips > 0.9


@pytest.mark.filterwarnings("ignore:Part of the effect rests")
@pytest.mark.parametrize(
    ("participants", "points", "folds", "controls"),
    [(2, 30, 2, "X"), (8, 30, 8, "1"), (40, 1, 3, "X"), (40, 30, 5, "bs(X, df=15) + Z")],
)
def test_small_and_wide_tables_give_a_sane_error(participants, points, folds, controls):
    table = paper_trial(participants, np.random.default_rng(0)).filter(pl.col("decision") <= points)
    ours, mean_only = (
        dcee(table, **COLUMNS, controls=controls, learner="history", folds=folds),
        dcee(table, **COLUMNS, folds=folds),
    )
    assert 0 < ours.estimates["std_error"][0] < 1.5 * mean_only.estimates["std_error"][0]
