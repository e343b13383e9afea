"""The `history` learner: one linear prediction m from the controls, the past and later coin flips.

Regressing Y on running sums learns slowly, because the whole future is noise in every row. So the learner first asks
how Y accrues: a ridge regression, over participants, of Y on each event's total. An event's coefficient there is its
price, which is what it adds to Y each time that it occurs. The past is then known exactly, and the worth of the present
state and of a coin flip is learned from the priced events just after it, which are many and far less noisy than Y.

A second regression gives what is left to the controls and their running means. In both, each term has its own penalty,
which counts participants and not rows, so a useless control costs little. The fit is averaged with one that has no
accrual, by their cross-validated errors.

All is linear in the terms of `history_terms.py`, so one Gram matrix for each cell of participants serves every fit. A
cell is a fold, or a part of one. Several training sets are fitted at once, along the first axis of each array.
docs/method.md gives the argument for unbiasedness.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy

from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.learners.history_terms import HistoryTerms, PaddedTerms
from dcee_pipeline.estimation.linear_algebra import CHUNK_ROWS
from dcee_pipeline.estimation.trial import Trial

INNER_FOLDS = 4
# Taken from the log weight of the fit with accrual, so the simpler fit wins unless accrual clearly predicts better.
ACCRUAL_PENALTY = 1
MOST_CHUNKS_KEPT = 8  # the terms of a longer trial are built twice, to save memory
TIME_PRIOR = 0.2  # how large an effect's change over time is expected to be, beside its mean
JITTER = 1e-8

# Of the ridge regression that learns each term's penalty.
EVIDENCE = 3  # the squared t that a term needs to keep any weight; plain empirical Bayes asks for 1
GROUP_WEIGHT = 5  # in a term's penalty, of its group's mean evidence against its own
RIDGE_ROUNDS = 8
FIRST_PRIOR_VARIANCE = 0.1
LARGEST_PRIOR_VARIANCE = 1e4


@dataclass(frozen=True)
class HistoryModel:
    """How much, from 0 to 1, the penalties and cross-validation leave of each block's strongest term."""

    controls: float
    running_means: float
    accrued_past: float
    later_flips: float


@dataclass(frozen=True)
class HistoryFit:
    """The cross-fitted predictions. `forecasts` is empty unless someone lacks the outcome. Then it has, for each row:

    forecast    the prediction of the outcome from the log up to this row's treatment
    flip_worth  the part of that which is due to this row's coin flip
    """

    prediction: np.ndarray  # (rows,) m
    forecasts: dict[str, np.ndarray]
    models: list[HistoryModel]  # each fold's


class _CrossProducts(NamedTuple):
    """All that a fit needs to know of some sets of participants."""

    of_terms: np.ndarray  # (sets, terms, terms), summed over decision points
    of_totals: np.ndarray  # (sets, events + 2, events + 2), summed over participants


class _RidgeFit(NamedTuple):
    coefficients: np.ndarray
    retained: np.ndarray  # how much of each penalized term its penalty leaves, from 0 to 1


def fit_history(trial: Trial, controls: Controls, folds: np.ndarray) -> HistoryFit:
    """Predict every row from the other folds' participants who have an outcome. `folds` has each participant's."""
    terms = HistoryTerms(trial, controls)
    fold_count = int(folds.max()) + 1
    # With few folds, each is split into cells, so that every training set has enough of them to cross-validate.
    cells_per_fold = math.ceil(INNER_FOLDS / (fold_count - 1))
    cell_folds = np.arange(fold_count).repeat(cells_per_fold)
    cells = _assign_cells(trial, folds, cells_per_fold)
    with_outcome = np.flatnonzero(trial.has_outcome)
    with_outcome = with_outcome[np.argsort(cells[with_outcome], kind="stable")]  # each cell's members side by side
    without_outcome = np.flatnonzero(~trial.has_outcome)
    is_short = len(trial.member) <= MOST_CHUNKS_KEPT * CHUNK_ROWS
    kept_chunks = list(terms.chunks(with_outcome)) if is_short else None

    by_cell = _sum_by_cell(terms, kept_chunks or terms.chunks(with_outcome), cells, cell_count=len(cell_folds))
    coefficients = np.empty((fold_count, terms.count))
    models = []
    for fold in range(fold_count):
        coefficients[fold], model = _fit_fold(terms, by_cell, training_cells=cell_folds != fold)
        models.append(model)
    coefficients[:, terms.blocks["surprise"]] = 0  # a prediction must not know its own treatment

    all_chunks = chain(kept_chunks or terms.chunks(with_outcome), terms.chunks(without_outcome))
    if len(without_outcome) == 0:
        (prediction,) = _predict(terms, all_chunks, folds, [coefficients])
        return HistoryFit(terms.outcome_mean + prediction, forecasts={}, models=models)
    of_forecast, of_flip = _forecast_coefficients(terms, coefficients)
    prediction, forecast, flip_worth = _predict(terms, all_chunks, folds, [coefficients, of_forecast, of_flip])
    forecasts = {"forecast": terms.outcome_mean + forecast, "flip_worth": flip_worth}
    return HistoryFit(terms.outcome_mean + prediction, forecasts, models)


def _assign_cells(trial: Trial, folds: np.ndarray, cells_per_fold: int) -> np.ndarray:
    """Return each participant's cell. Those with an outcome are dealt in turn to the cells of their fold."""
    dealt = np.flatnonzero(trial.has_outcome)
    dealt = dealt[np.argsort(folds[dealt], kind="stable")]
    cells = np.zeros_like(folds)
    cells[dealt] = folds[dealt] * cells_per_fold + np.arange(len(dealt)) % cells_per_fold
    return cells


def _sum_by_cell(
    terms: HistoryTerms, chunks: Iterable[PaddedTerms], cells: np.ndarray, cell_count: int
) -> _CrossProducts:
    """Return each cell's cross-products. The chunks' participants must be in the order of their cells."""
    trial = terms.trial
    # The rows weigh E(W²), which is steadier than W² when probabilities are extreme.
    root_weights = trial.eligible * np.sqrt(1 / trial.probability_of(0) + (1 / trial.probabilities).mean(axis=0))
    totals_size = terms.size_of("past") + 2
    of_terms = np.zeros((cell_count, terms.count, terms.count))
    of_totals = np.zeros((cell_count, totals_size, totals_size))

    def add(chunk: PaddedTerms) -> None:
        is_logged = chunk.rows >= 0
        weighted = chunk.terms * (root_weights[chunk.rows] * is_logged)
        chunk_cells = cells[chunk.participants]
        for cell in np.unique(chunk_cells):
            first, end = np.searchsorted(chunk_cells, [cell, cell + 1])
            columns = weighted[:, first:end].reshape(terms.count, -1)
            totals = chunk.totals[first:end]
            of_terms[cell] += columns @ columns.T
            of_totals[cell] += totals.T @ totals

    for chunk in chunks:
        add(chunk)  # a function, so that one chunk's arrays are freed before the next is built
    return _CrossProducts(of_terms, of_totals)


def _predict(
    terms: HistoryTerms, chunks: Iterable[PaddedTerms], folds: np.ndarray, coefficient_sets: list[np.ndarray]
) -> np.ndarray:
    """Apply each set of (folds, terms) coefficients, and return (sets, rows) in the outcome's units, less its mean."""
    predictions = np.empty((len(coefficient_sets), len(terms.trial.member)))
    for chunk in chunks:
        is_logged = chunk.rows >= 0
        for prediction, by_fold in zip(predictions, coefficient_sets, strict=True):
            by_participant = by_fold[folds[chunk.participants]]
            padded = np.einsum("nk,knt->nt", by_participant, chunk.terms)  # n participants, k terms, t points
            prediction[chunk.rows[is_logged]] = terms.outcome_sd * padded[is_logged]
    return predictions


def _forecast_coefficients(terms: HistoryTerms, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of a forecast, which knows a row's own coin flip in place of the later ones, and of that flip."""
    of_flip = np.zeros_like(coefficients)
    of_flip[:, terms.blocks["flip"]] = coefficients[:, terms.blocks["later"]]
    of_forecast = coefficients + of_flip
    of_forecast[:, terms.blocks["later"]] = 0
    return of_forecast, of_flip


def _fit_fold(
    terms: HistoryTerms, by_cell: _CrossProducts, training_cells: np.ndarray
) -> tuple[np.ndarray, HistoryModel]:
    """Return the (terms,) coefficients from the cells in this mask, and a summary of them."""
    inner_folds = training_cells.cumsum() % INNER_FOLDS
    held_out = training_cells & (inner_folds == np.arange(INNER_FOLDS)[:, None])  # (inner folds, cells)
    # The inner training sets come first, and the whole training set is the last.
    sets = np.vstack([training_cells & ~held_out, training_cells]).astype(float)
    grams = np.tensordot(sets, by_cell.of_terms, 1)
    total_weights = np.maximum(grams[:, :1, :1], 1e-12)
    grams = grams / total_weights
    totals = np.tensordot(sets, by_cell.of_totals, 1)
    participants = np.maximum(totals[:, 0, :1], 1)  # (sets, 1)

    accrual = _fit_accrual(terms, grams, totals, participants)
    without_and_with_accrual = np.stack([np.zeros_like(accrual.coefficients), accrual.coefficients], axis=1)
    candidates = _add_controls(terms, without_and_with_accrual, grams, participants)

    residuals = _residual_coefficients(terms, candidates.coefficients[:-1])
    held_out_grams = np.tensordot(held_out.astype(float), by_cell.of_terms, 1)
    squared_errors = ((residuals @ held_out_grams) * residuals).sum(axis=(0, 2))  # (candidates,)
    # Like a likelihood, the weights sharpen with the number of training participants.
    log_weights = -participants[-1] * np.log(np.maximum(squared_errors, 1e-12)) - [0, ACCRUAL_PENALTY]
    weights = scipy.special.softmax(log_weights)

    of_current, of_means = np.split(weights @ candidates.retained[-1], [terms.size_of("current")])
    of_events = weights[1] * accrual.retained[-1]
    model = HistoryModel(
        controls=float(of_current.max(initial=0)),
        running_means=float(of_means.max(initial=0)),
        accrued_past=float(of_events.max(initial=0)),
        later_flips=float(of_events[terms.event_has_treatment].max(initial=0)),
    )
    return weights @ candidates.coefficients[-1], model


def _fit_accrual(terms: HistoryTerms, grams: np.ndarray, totals: np.ndarray, participants: np.ndarray) -> _RidgeFit:
    """Return the (sets, terms) coefficients that the events' prices imply, and what is retained of each price."""
    blocks = terms.blocks
    fixed_control = terms.fixed_in_events
    # Each participant-level control is a group of its own, and their products with treatment make one more.
    groups = np.where(terms.event_has_treatment & (fixed_control > 0), fixed_control.max() + 1, fixed_control)
    centred_totals, _ = _regress_out(totals, first=1)
    prices, retained = _empirical_bayes_ridge(
        centred_totals,
        cases=participants,
        least_variance=terms.log_lengths[terms.trial.has_outcome].mean() / 4,
        prior_sizes=_prior_sizes(len(groups)),
        groups=groups,
    )

    # Regress the priced events that come soon on the present state and flip.
    present = slice(blocks["state"].start, blocks["flip"].stop)
    ridge = np.eye(present.stop - present.start) * (JITTER + 0.01 / participants[:, None])
    moments = grams[:, present, blocks["soon"]] @ prices[:, :, None]
    worth = np.linalg.solve(grams[:, present, present] + ridge, moments)[:, :, 0]
    state_worth, flip_worth = np.split(worth, [terms.size_of("state")], axis=1)

    coefficients = np.zeros(grams.shape[:2])
    # A participant-level control does not accrue. It was priced only so that the other prices allow for it.
    coefficients[:, blocks["past"]] = np.where(terms.event_has_treatment | (fixed_control == 0), prices, 0)
    coefficients[:, blocks["state"]] = np.where(terms.fixed_in_state == 0, state_worth, 0)
    coefficients[:, blocks["later"]] = flip_worth
    coefficients[:, blocks["surprise"]] = flip_worth
    return _RidgeFit(coefficients, retained)


def _add_controls(
    terms: HistoryTerms, candidates: np.ndarray, grams: np.ndarray, participants: np.ndarray
) -> _RidgeFit:
    """Regress what each candidate leaves of Y on time, the controls and their running means, and add that to it.

    `candidates` and the resulting coefficients are (sets, candidates, terms). Time is not penalized.
    """
    set_count, candidate_count, _ = candidates.shape
    time_size = terms.size_of("time")
    current_size = terms.size_of("current")
    means_size = terms.size_of("means")
    regressor_count = time_size + current_size + means_size  # these three blocks come first among the terms

    # Each row of `selection` is a combination of the terms: one for each regressor, and last the candidate's residual.
    selection = np.tile(np.eye(regressor_count + 1, terms.count), (set_count, candidate_count, 1, 1))
    selection[:, :, -1] = _residual_coefficients(terms, candidates)
    products = selection @ grams[:, None] @ selection.mT
    products = products.reshape(set_count * candidate_count, regressor_count + 1, regressor_count + 1)
    products, on_time = _regress_out(products, first=time_size)

    # A term and its product with τ are one group.
    current_groups = np.tile(np.arange(current_size // 2), 2)
    means_groups = np.tile(current_size + np.arange(means_size // 2), 2)
    cases = participants.repeat(candidate_count, axis=0)
    of_controls, retained = _empirical_bayes_ridge(
        products * cases[:, None],
        cases=cases,
        least_variance=0.01,
        prior_sizes=np.concatenate([_prior_sizes(current_size), _prior_sizes(means_size)]),
        groups=np.concatenate([current_groups, means_groups]),
    )
    of_time = on_time[:, :, -1] - (on_time[:, :, :-1] @ of_controls[..., None])[..., 0]

    shape = (set_count, candidate_count, -1)
    coefficients = candidates.copy()
    coefficients[..., :time_size] = of_time.reshape(shape)
    coefficients[..., time_size:regressor_count] = of_controls.reshape(shape)
    return _RidgeFit(coefficients, retained.reshape(shape))


def _residual_coefficients(terms: HistoryTerms, coefficients: np.ndarray) -> np.ndarray:
    """Return the combination of the terms that is Y, which is the last of them, less this prediction."""
    outcome = np.zeros(terms.count)
    outcome[-1] = 1
    return outcome - coefficients


def _prior_sizes(count: int) -> np.ndarray:
    """Return the expected relative sizes of the effects of a block's terms, which come plain and then times τ."""
    return np.repeat([1, TIME_PRIOR], count // 2)


def _regress_out(grams: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the other columns' cross-products once the `first` few are regressed out, and those regressions."""
    regressions = np.linalg.solve(grams[:, :first, :first] + JITTER * np.eye(first), grams[:, :first, first:])
    return grams[:, first:, first:] - grams[:, first:, :first] @ regressions, regressions


def _empirical_bayes_ridge(
    products: np.ndarray, cases: np.ndarray, least_variance: float, prior_sizes: np.ndarray, groups: np.ndarray
) -> _RidgeFit:
    """Fit a ridge regression in which each term learns its own penalty, by MacKay's updates. Both results are by set.

    `products` is (sets, terms + 1, terms + 1): the centred sums of squares and products of the terms and, last, the
    outcome, over the (sets, 1) numbers of `cases`. `prior_sizes` has the expected size of each term's effect, relative
    to the others. Terms with the same number in `groups` pool their evidence.

    A term is not scaled up from below `least_variance`, or new cases could get extreme predictions.
    """
    variances = np.diagonal(products, axis1=1, axis2=2) / cases
    scales = prior_sizes / np.sqrt(np.maximum(variances[:, :-1], least_variance))
    gram = products[:, :-1, :-1] * scales[:, :, None] * scales[:, None]
    moments = products[:, :-1, -1] * scales
    total_squares = np.maximum(products[:, -1, -1:], 1e-12)
    is_same_group = groups[:, None] == groups
    pooling = GROUP_WEIGHT * is_same_group / np.bincount(groups)[groups]

    prior_sds = np.full_like(moments, np.sqrt(FIRST_PRIOR_VARIANCE))  # in units of the residual SD
    for _ in range(RIDGE_ROUNDS):
        # The posterior covariance, with each coefficient in units of its prior SD.
        posterior = np.linalg.inv(gram * prior_sds[:, :, None] * prior_sds[:, None] + np.eye(len(groups)))
        coefficients = prior_sds * (posterior @ (prior_sds * moments)[..., None])[..., 0]
        retained = np.maximum(1 - np.diagonal(posterior, axis1=1, axis2=2), 0)
        explained_squares = (coefficients * moments).sum(axis=1, keepdims=True)
        residual_squares = np.maximum(total_squares - explained_squares, 1e-6 * total_squares)
        # MacKay's next prior variance is a coefficient's square, in residual variances, over what is retained of it.
        squares = coefficients**2 / residual_squares * np.maximum(cases - 1, 0)
        pooled_squares = squares + squares @ pooling
        pooled_retained = EVIDENCE * retained + retained @ pooling + 1e-12
        prior_sds = np.sqrt(np.minimum(pooled_squares / pooled_retained, LARGEST_PRIOR_VARIANCE))
    return _RidgeFit(scales * coefficients, retained)
