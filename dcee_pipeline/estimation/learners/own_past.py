"""The `history` learner of a proximal outcome: an additive model, and then the participant's own earlier outcomes.

The first step is `gam`, with a smooth of each control that moves from one decision point to the next, and with the
controls' products in pairs. The second fits it again with fading means of the participant's closed outcomes, and of
their residuals from the first. All but the linear terms are penalized, so that they cost little if they are useless.

Both steps are fitted on the other folds. So a prediction uses nothing of its own participant but their past.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.closed_outcomes import last_closed_rows, overlap_from_correlation, warn_if_still_open
from dcee_pipeline.estimation.formulas.bases import penalized_spline
from dcee_pipeline.estimation.learners.additive import KNOTS, AdditiveLearner, AdditiveModel
from dcee_pipeline.estimation.learners.controls import Controls, Products, Smooth
from dcee_pipeline.estimation.running_sums import sums_so_far
from dcee_pipeline.estimation.trial import Trial

DISCOUNTS = (0, 0.7, 0.93, 1)  # for each row further back: the latest outcome alone, two fading means, and the mean
GAMMA = 2  # each degree of freedom counts double, since a participant's rows are not independent
MOST_EXPANDED = 10  # at most this many controls get smooths and products, and any others stay linear
ROWS_PER_COLUMN = 10  # with fewer, the controls are left as they were written
TAIL = 0.005  # an earlier outcome is clipped to this quantile at each end, so that one outlier does not linger


@dataclass(frozen=True)
class Past:
    """What the modelled rows may know of the outcomes before them."""

    log: Trial  # every row, with its own outcome even if the analysis has a lag
    is_modelled: np.ndarray  # (the log's rows,)
    last_outcome: np.ndarray  # (modelled rows,) the log's latest row with a closed outcome, or −1
    last_residual: np.ndarray  # the same for the outcome that the analysis gives a row, which a lag delays
    discounts: Sequence[float]  # of the means that the model is given

    @classmethod
    def of(cls, log: Trial, is_modelled: np.ndarray, lag: int) -> "Past":
        """Find the closed outcomes. If nobody has said when they close, judge it from the data."""
        if log.roles.decision is None:
            raise PlanError("The learner 'history' needs the order of decision points. Name that column as `decision`.")
        discounts: Sequence[float] = DISCOUNTS
        if log.roles.overlap is None:
            log = replace(log, roles=replace(log.roles, overlap=overlap_from_correlation(log)))
            # In the mean so far, an open outcome that was taken for closed has little weight.
            discounts = (1,)
        last_outcome = last_closed_rows(log)[is_modelled]
        last_residual = last_closed_rows(log, lag)[is_modelled]
        return cls(log, is_modelled, last_outcome, last_residual, discounts)

    def warn_if_open(self, modelled: Trial) -> None:
        """Warn if the data contradict what was said of when the outcomes close."""
        is_recorded = ~np.isnan(self.log.outcome)
        latest, mean = self._fading_means(self.log.outcome, is_recorded, self.last_outcome, discounts=(0, 1))
        warn_if_still_open(modelled, 2 * latest - mean)  # a mean of one value is shrunk by half

    def summaries(self, residuals: np.ndarray, is_training: np.ndarray) -> np.ndarray:
        """Return the fading means of outcomes and of `residuals`, as (modelled rows, means).

        `is_training` is the mask of the log's rows that belong to the other folds.
        """
        in_log = np.full(len(self.is_modelled), np.nan)
        in_log[self.is_modelled] = residuals
        of_outcomes = self._fading_means(self.log.outcome, is_training, self.last_outcome, self.discounts)
        of_residuals = self._fading_means(in_log, is_training, self.last_residual, self.discounts)
        return np.array(of_outcomes + of_residuals).T

    def _fading_means(
        self, values: np.ndarray, is_training: np.ndarray, last: np.ndarray, discounts: Sequence[float]
    ) -> list[np.ndarray]:
        """Return a mean for each discount, in standard deviations. One of few values is shrunk toward zero."""
        is_known = ~np.isnan(values)
        training = values[is_known & is_training]
        if not training.size:
            return [np.zeros(len(last))] * len(discounts)
        low, high = np.quantile(training, [TAIL, 1 - TAIL])
        training = training.clip(low, high)
        standardized = np.where(is_known, values.clip(low, high) - training.mean(), 0) / (training.std() or 1)
        means = []
        for discount in discounts:
            mean = sums_so_far(self.log, standardized, discount) / (sums_so_far(self.log, is_known, discount) + 1)
            means.append(np.where(last < 0, 0, mean[last]))
        return means


def with_curves_and_products(trial: Trial, controls: Controls) -> Controls:
    """Add to the controls a smooth of each continuous one that varies within participants, and their products.

    All are of normal scores, even a smooth that the formula asks for. On a skewed control's own scale, a curve or a
    product can go wild at another fold's outlier.
    """
    columns = dict(zip(controls.names[1:], controls.matrix.T[1:], strict=True))
    moving = [name for name, x in columns.items() if not trial.never_varies(x)]
    continuous = [name for name in moving if pl.Series(columns[name]).n_unique() >= KNOTS]
    expanded = list(dict.fromkeys([*continuous, *moving, *columns]))[:MOST_EXPANDED]
    scores = {name: _normal_scores(columns[name]) for name in expanded}

    # Each curve's scores and its number of knots.
    written = {smooth.name: (_normal_scores(smooth.x), len(smooth.penalty) + 2) for smooth in controls.smooths}
    unwritten = {name: (scores[name], KNOTS) for name in expanded if name in continuous}
    blocks = _curves(trial, unwritten | written)
    # The own past takes care of what never changes within a participant.
    pairs = [pair for pair in combinations(range(len(expanded)), 2) if expanded[pair[0]] in moving]
    if pairs:
        blocks.append(_ridge("products", np.array(list(scores.values())).T, pairs))
    column_count = len(controls.names) + sum(len(block.penalty) for block in blocks)
    if len(trial.member) < ROWS_PER_COLUMN * column_count:
        blocks = _curves(trial, written)
    return replace(controls, smooths=blocks)


def _curves(trial: Trial, curves: Mapping[str, tuple[np.ndarray, int]]) -> list[Smooth]:
    """Return a smooth for each control's scores and knots, and one block for the straight lines that those lack."""
    smooths = []
    for name, (scores, knots) in curves.items():
        basis = penalized_spline(scores, knots)
        if basis is not None:
            smooths.append(Smooth(name, scores, *basis, per_participant=trial.never_varies(scores)))
    lines = [smooth.x for smooth in smooths if not smooth.per_participant]
    return [*smooths, _ridge("normal scores", np.array(lines).T)] if lines else smooths


def _ridge(name: str, columns: np.ndarray, factors: Sequence[tuple[int, ...]] = ()) -> Smooth:
    """Return the (rows, columns), or these products of them, as a block whose coefficients are all shrunk alike."""
    factors = factors or [(column,) for column in range(columns.shape[1])]
    identity = np.eye(len(factors))
    return Smooth(name, columns, Products(factors, identity), penalty=identity, per_participant=False)


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Return a column with the same order and no long tails, and with a mean of zero."""
    scores = scipy.special.ndtri(pl.Series(x).rank().to_numpy() / (len(x) + 1))
    return np.asarray(scores - scores.mean())


def predict_from_own_past(
    trial: Trial, past: Past, inputs: list[Controls], split: np.ndarray
) -> tuple[np.ndarray, list[AdditiveModel]]:
    """Return the (arms, rows) predictions and each fold's model. `inputs` has the model's inputs at each arm."""
    as_given = replace(inputs[0], matrix=np.select(list(trial.assigned[..., None]), [arm.matrix for arm in inputs]))
    learner = AdditiveLearner(as_given, trial.outcome, GAMMA)
    rows_by_fold = [np.flatnonzero(trial.by_row(split == fold)) for fold in range(split.max() + 1)]
    is_recorded = ~np.isnan(trial.outcome)  # a row that is to be imputed is only predicted
    grams = np.array([learner.gram(rows[is_recorded[rows]]) for rows in rows_by_fold])
    every_row = np.arange(len(trial.member))
    mu = np.empty(trial.assigned.shape)
    models = []
    for fold, held_out in enumerate(rows_by_fold):
        is_training = split != fold
        participants = int(is_training.sum())
        first = learner.fit(np.delete(grams, fold, axis=0).sum(axis=0), participants)
        fitted = np.empty((1, len(every_row)))
        learner.predict([first], every_row, fitted)
        residuals = trial.outcome - fitted[0]

        training_ids = trial.ids.filter(is_training)
        is_training_in_log = past.log.by_row(past.log.ids.is_in(training_ids.implode()).to_numpy())
        summaries = past.summaries(residuals, is_training_in_log)
        own_past = _ridge("own past", summaries)
        # All terms are fitted again, since part of what they seemed to explain may be the participant's own level.
        smooths = [*as_given.smooths, own_past]
        with_past = AdditiveLearner(replace(as_given, smooths=smooths), trial.outcome, GAMMA)
        training_rows = np.flatnonzero(is_recorded & trial.by_row(is_training))
        model = with_past.fit(with_past.gram(training_rows), participants)
        for arm, of_arm in enumerate(inputs):
            mu[arm, held_out] = model.predict(replace(of_arm, smooths=smooths).take(held_out))
        models.append(model)
    return mu, models
