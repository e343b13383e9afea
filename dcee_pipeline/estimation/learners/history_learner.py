"""The `history` learner: one linear prediction m from the controls, the past and later coin flips.

Regressing Y on running sums learns slowly, because the whole future is noise in every row. So the learner first asks
how Y accrues: a ridge regression, over participants, of Y on each event's total. That prices every decision point.
The past is then known exactly, and the worth of the present state and of a coin flip is learned from the prices of
the points just after it, which are many and far less noisy than Y.

A second regression gives what is left to the controls and their running means. In both, each term has its own penalty,
which counts participants and not rows, so a useless control costs little. The fit is averaged with one that has
no accrual, by their cross-validated errors. All is linear in the same terms, so one Gram matrix for each cell
of participants serves every fit. docs/method.md gives the argument for unbiasedness.
"""

import math
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy

from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.learners.history_terms import Chunk, HistoryTerms
from dcee_pipeline.estimation.learners.relevance import relevance_regression
from dcee_pipeline.estimation.linear_algebra import CHUNK_ROWS
from dcee_pipeline.estimation.trial import Trial

INNER_FOLDS = 4
# Taken from the log weight of the fit with accrual, so the simpler fit wins unless accrual clearly predicts better.
ACCRUAL_PENALTY = 1
MOST_CHUNKS_KEPT = 8  # the terms of a longer trial are built twice, to save memory
TIME_PRIOR = 0.2  # how large an effect's change over time is expected to be, beside its mean
JITTER = 1e-8


@dataclass(frozen=True)
class HistoryModel:
    """How much, from 0 to 1, the penalties and cross-validation leave of each block's strongest term."""

    controls: float
    running_means: float
    accrued_past: float
    later_flips: float


@dataclass(frozen=True)
class HistoryFit:
    """`forecasts` is empty unless someone lacks the outcome. Then it has, for each row:

    forecast    the prediction of the outcome from the log up to this row's treatment
    flip_worth  the part of that which is due to this row's coin flip
    """

    prediction: np.ndarray  # (rows,) m
    forecasts: dict[str, np.ndarray]
    models: list[HistoryModel]  # each fold's


def fit_history(trial: Trial, controls: Controls, folds: np.ndarray) -> HistoryFit:
    """Predicts every row from those participants of the other folds who have an outcome."""
    terms, count = HistoryTerms(trial, controls), int(folds.max()) + 1
    # With few folds, each is split into cells, so that every training set has enough of them to cross-validate.
    parts = math.ceil(INNER_FOLDS / (count - 1))
    known, unknown = np.flatnonzero(trial.has_outcome), np.flatnonzero(~trial.has_outcome)
    known = known[np.argsort(folds[known], kind="stable")]
    cells = np.zeros_like(folds)
    cells[known] = folds[known] * parts + np.arange(len(known)) % parts
    known = known[np.lexsort((known, cells[known]))]
    kept = list(terms.chunks(known)) if len(trial.member) <= MOST_CHUNKS_KEPT * CHUNK_ROWS else None

    size = terms.blocks["past"].stop - terms.blocks["past"].start + 2
    grams, totals = np.zeros((count * parts, terms.count, terms.count)), np.zeros((count * parts, size, size))
    # The rows weigh E(W²), which is steadier than W² when probabilities are extreme.
    root_weights = trial.eligible * np.sqrt(1 / trial.probability_of(0) + (1 / trial.probabilities).mean(axis=0))
    for chunk in kept or terms.chunks(known):
        _accumulate(chunk, cells, root_weights, grams, totals)

    fits = [_fit_fold(terms, grams, totals, np.arange(count * parts) // parts != fold) for fold in range(count)]
    coefficients = np.array([coefficients for coefficients, _ in fits])
    coefficients[:, terms.blocks["surprise"]] = 0  # a prediction must not know its own treatment
    wanted = [coefficients, *_forecast_coefficients(terms, coefficients)] if len(unknown) else [coefficients]
    values = np.empty((len(wanted), len(trial.member)))
    for chunk in chain(kept or terms.chunks(known), terms.chunks(unknown)):
        logged = chunk.rows >= 0
        for of_rows, by_fold in zip(values, wanted, strict=True):
            found = np.einsum("nk,knt->nt", by_fold[folds[chunk.participants]], chunk.terms)
            of_rows[chunk.rows[logged]] = terms.unit * found[logged]
    forecasts = {"forecast": terms.centre + values[1], "flip_worth": values[2]} if len(unknown) else {}
    return HistoryFit(terms.centre + values[0], forecasts, [model for _, model in fits])


def _forecast_coefficients(terms: HistoryTerms, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A forecast knows a row's own coin flip in place of the later ones. Also returns that flip's part alone."""
    flip = np.zeros_like(coefficients)
    flip[:, terms.blocks["flip"]] = coefficients[:, terms.blocks["later"]]
    forecast = coefficients + flip
    forecast[:, terms.blocks["later"]] = 0
    return forecast, flip


def _accumulate(
    chunk: Chunk, cells: np.ndarray, root_weights: np.ndarray, grams: np.ndarray, totals: np.ndarray
) -> None:
    weighted, own = chunk.terms * (root_weights[chunk.rows] * (chunk.rows >= 0)), cells[chunk.participants]
    for cell in np.unique(own):
        members = slice(*np.searchsorted(own, [cell, cell + 1]))
        columns = weighted[:, members].reshape(len(weighted), -1)
        grams[cell] += columns @ columns.T
        totals[cell] += chunk.totals[members].T @ chunk.totals[members]


def _fit_fold(
    terms: HistoryTerms, grams: np.ndarray, totals: np.ndarray, training: np.ndarray
) -> tuple[np.ndarray, HistoryModel]:
    held_out = training & (training.cumsum() % INNER_FOLDS == np.arange(INNER_FOLDS)[:, None])
    sets = np.vstack([training & ~held_out, training]).astype(float)  # the inner training sets, then the whole
    set_grams, set_totals = np.tensordot(sets, grams, 1), np.tensordot(sets, totals, 1)
    set_grams, participants = set_grams / np.maximum(set_grams[:, :1, :1], 1e-12), np.maximum(set_totals[:, 0, :1], 1)
    accrual, priced = _accrual(terms, set_grams, set_totals, participants)
    candidates, used = _with_controls(
        terms, np.stack([np.zeros_like(accrual), accrual], axis=1), set_grams, participants
    )
    residuals = np.eye(1, terms.count, terms.count - 1) - candidates[:-1]
    loss = ((residuals @ np.tensordot(held_out.astype(float), grams, 1)) * residuals).sum(axis=(0, 2))
    # Like a likelihood, the weights sharpen with the number of training participants.
    weights = scipy.special.softmax(-participants[-1] * np.log(np.maximum(loss, 1e-12)) - [0, ACCRUAL_PENALTY])
    current, means = np.split(weights @ used[-1], [2 * len(terms.controls)])
    blocks = current, means, weights[1] * priced[-1], weights[1] * priced[-1, terms.has_treatment]
    return weights @ candidates[-1], HistoryModel(*(float(one.max(initial=0)) for one in blocks))


def _accrual(
    terms: HistoryTerms, grams: np.ndarray, totals: np.ndarray, participants: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(training sets, terms) coefficients, and how much of each event's price its penalty leaves."""
    block = terms.blocks
    # Each participant-level control stands alone, and their products with treatment stand together.
    fixed = terms.fixed_in_events
    groups = np.where(terms.has_treatment & (fixed > 0), fixed.max() + 1, fixed)
    least = terms.lengths[terms.trial.has_outcome].mean() / 4
    prices, priced = relevance_regression(_given(totals, 1)[0], participants, least, _priors(len(fixed)), groups)

    now = slice(block["state"].start, block["flip"].stop)
    ridge = np.eye(now.stop - now.start) * (JITTER + 0.01 / participants[:, None])
    worth = np.linalg.solve(grams[:, now, now] + ridge, grams[:, now, block["soon"]] @ prices[:, :, None])[:, :, 0]
    of_state, of_flip = np.split(worth, [len(terms.fixed_in_state)], axis=1)
    coefficients = np.zeros(grams.shape[:2])
    # A participant-level control does not accrue. It was priced only so that the other prices allow for it.
    coefficients[:, block["past"]] = np.where(terms.has_treatment | (fixed == 0), prices, 0)
    coefficients[:, block["state"]] = np.where(terms.fixed_in_state == 0, of_state, 0)
    coefficients[:, block["later"]] = coefficients[:, block["surprise"]] = of_flip
    return coefficients, priced


def _with_controls(
    terms: HistoryTerms, starts: np.ndarray, grams: np.ndarray, participants: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regresses what (training sets, candidates, terms) coefficients leave on time, the controls and their means."""
    time, current, end = terms.blocks["time"].stop, 2 * len(terms.controls), terms.blocks["means"].stop
    means, shape = end - time - current, (*starts.shape[:2], -1)
    picks = np.tile(np.eye(end + 1, terms.count), (*starts.shape[:2], 1, 1))
    picks[:, :, end] = np.eye(1, terms.count, terms.count - 1) - starts
    products, of_time = _given((picks @ grams[:, None] @ picks.mT).reshape(-1, end + 1, end + 1), time)
    groups = np.concatenate([np.tile(np.arange(current // 2), 2), np.tile(current + np.arange(means // 2), 2)])
    priors, cases = np.concatenate([_priors(current), _priors(means)]), participants.repeat(starts.shape[1], axis=0)
    rest, used = relevance_regression(products * cases[:, None], cases, 0.01, priors, groups)
    coefficients = starts.copy()
    coefficients[..., time:end] = rest.reshape(shape)
    coefficients[..., :time] = (of_time[:, :, -1] - (of_time[:, :, :-1] @ rest[..., None])[..., 0]).reshape(shape)
    return coefficients, used.reshape(shape)


def _priors(count: int) -> np.ndarray:
    """Of terms that come plain and then times τ."""
    return np.repeat([1, TIME_PRIOR], count // 2)


def _given(grams: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The other columns' products once the `first` are regressed out of them, and those regressions."""
    slopes = np.linalg.solve(grams[:, :first, :first] + JITTER * np.eye(first), grams[:, :first, first:])
    return grams[:, first:, first:] - grams[:, first:, :first] @ slopes, slopes
