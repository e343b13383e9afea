"""The learners `lm` and `gam`.

One pass over the rows gives a Gram matrix for each fold and arm, and every fit is made from a sum of those. Its
columns are the standardized linear terms, then each smooth's curved part, and last the centred outcome.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import chain, pairwise

import numpy as np

from dcee_pipeline.errors import listing, warn
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.learners.smoothing import PenalizedProblem, minimize_gcv
from dcee_pipeline.estimation.linear_algebra import BLOCK_ROWS, CHUNK_ROWS, Rotation, independent_columns, standardize
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.parallel import in_parts

KNOTS = 10  # of a smooth, by default
# A smooth of a participant-level column sees only one outcome for each participant. GCV counts rows, and so would
# undersmooth it, unless each degree of freedom costs more.
PARTICIPANT_LEVEL_COST = 3
ROWS_PER_COLUMN = 4  # with fewer in an arm, GCV sometimes lets a smooth run through every outcome


@dataclass(frozen=True)
class AdditiveModel:
    """A fitted `lm` or `gam`."""

    coefficients: dict[str, float]  # of the unpenalized columns, in the data's units
    edf: dict[str, float]  # each smooth's effective degrees of freedom; 1 is a straight line
    _outcome_mean: float
    _rotation: Rotation
    _basis_coefficients: np.ndarray  # of the rotated columns, and then of the smooths' columns

    def predict(self, controls: Controls) -> np.ndarray:
        """Return the (rows,) predictions."""
        blocks = [self._rotation(controls.matrix)]
        if self.edf:  # an `lm` in a stack is given controls with smooths that it did not fit
            blocks += [smooth.columns() for smooth in controls.smooths]
        return self._outcome_mean + np.hstack(blocks) @ self._basis_coefficients


class AdditiveLearner:
    """Fits models to any subsets of the rows, all on one basis. Each `rows` is an array of row numbers."""

    def __init__(self, controls: Controls, outcome: np.ndarray, gamma: float = 1.0) -> None:
        self._controls = controls
        self._outcome = outcome
        self._gamma = gamma
        self._outcome_mean = float(np.nanmean(outcome))
        self._rotation = standardize(controls.matrix)
        self._linear_count = self._rotation.matrix.shape[1]
        smooth_edges = np.cumsum([0, *(len(smooth.penalty) for smooth in controls.smooths)])
        # Each smooth's place among the columns that follow the linear ones.
        self._smooth_spans = [slice(start, end) for start, end in pairwise(smooth_edges)]

    def gram(self, rows: np.ndarray) -> np.ndarray:
        """Return the (columns, columns) Gram matrix of these rows."""

        def chunk_grams(block: slice) -> list[np.ndarray]:
            columns = self._all_columns(rows[block])
            chunks = np.hsplit(columns, range(CHUNK_ROWS, columns.shape[1], CHUNK_ROWS))
            return [chunk @ chunk.T for chunk in chunks]

        grams_by_block = in_parts(chunk_grams, len(rows), BLOCK_ROWS)
        return reduce(np.add, chain.from_iterable(grams_by_block))

    def fit(self, gram: np.ndarray, participants: int) -> AdditiveModel:
        """Return the model for the rows with this Gram matrix, which come from this many participants."""
        linear_count = self._linear_count
        # A control that is constant or redundant in these rows gets no coefficient, as in R.
        kept = independent_columns(gram[:linear_count, :linear_count])
        # Regress the smooths' columns and the outcome on the linear columns. The outcome's regression is the last.
        cross_products = gram[kept, linear_count:]
        regressions = np.linalg.solve(gram[np.ix_(kept, kept)], cross_products)
        basis_coefficients = np.zeros(len(gram) - 1)
        edf: dict[str, float] = {}
        if self._controls.smooths:
            residual_gram = gram[linear_count:, linear_count:] - cross_products.T @ regressions
            row_count = gram[0, 0] / self._rotation.matrix[0, 0] ** 2  # from the intercept's sum of squares
            basis_coefficients[linear_count:], edf = self._fit_smooths(
                residual_gram, row_count=row_count, unpenalized=len(kept), participants=participants
            )
        basis_coefficients[kept] = regressions[:, -1] - regressions[:, :-1] @ basis_coefficients[linear_count:]

        in_data_units = self._rotation.matrix @ basis_coefficients[:linear_count]
        in_data_units[0] += self._outcome_mean - self._rotation.centre @ in_data_units
        return AdditiveModel(
            coefficients=dict(zip(self._controls.names, in_data_units.tolist(), strict=True)),
            edf=edf,
            _outcome_mean=self._outcome_mean,
            _rotation=self._rotation,
            _basis_coefficients=basis_coefficients,
        )

    def _fit_smooths(
        self, residual_gram: np.ndarray, row_count: float, unpenalized: int, participants: int
    ) -> tuple[np.ndarray, dict[str, float]]:
        """Return the coefficients of the smooths' columns, and each smooth's effective degrees of freedom.

        `residual_gram` is of those columns and the outcome, once the `unpenalized` linear columns are regressed out.
        """
        column_count = len(residual_gram) - 1
        smooths = list(zip(self._controls.smooths, self._smooth_spans, strict=True))
        penalties = []
        costs = np.ones(column_count)
        for smooth, span in smooths:
            geometric_mean = np.exp(np.log(smooth.penalty.diagonal()).mean())
            penalty = np.zeros((column_count, column_count))
            penalty[span, span] = smooth.penalty / geometric_mean
            penalties.append(penalty)
            if smooth.per_participant:
                costs[span] = 1 + PARTICIPANT_LEVEL_COST * max(row_count / participants - 1, 0)
        # B-splines lie between 0 and 1, so their mean products are on the penalties' scale.
        mean_products = residual_gram / row_count
        problem = PenalizedProblem(
            gram=mean_products[:-1, :-1],
            moments=mean_products[:-1, -1],
            total_squares=mean_products[-1, -1],
            rows=row_count,
            unpenalized=unpenalized,
            penalties=penalties,
            gamma=self._gamma,
            costs=costs,
        )
        best = minimize_gcv(problem)
        edf = {smooth.name: 1 + float(best.edf[span].sum()) for smooth, span in smooths}  # the 1 is its straight line
        return best.coefficients, edf

    def predict(self, models: list[AdditiveModel], rows: np.ndarray, predictions: np.ndarray) -> None:
        """Fill these rows of the (models, all rows) array of predictions."""
        coefficients = np.array([model._basis_coefficients for model in models])
        linear_coefficients = coefficients[:, : self._linear_count]
        smooth_coefficients = coefficients[:, self._linear_count :]
        # A weighted sum of a smooth's columns is one spline, which is quicker to evaluate than they are.
        curves = [
            (smooth.x, smooth.spline.combined(smooth_coefficients[:, span].T))
            for smooth, span in zip(self._controls.smooths, self._smooth_spans, strict=True)
        ]

        def fill(block: slice) -> None:
            block_rows = rows[block]
            linear_part = linear_coefficients @ self._linear_columns(block_rows)
            curved_part = sum(spline(x[block_rows]).T for x, spline in curves)
            fitted = linear_part + curved_part + self._outcome_mean
            for model_predictions, values in zip(predictions, fitted, strict=True):
                model_predictions[block_rows] = values  # several times quicker than indexing both axes

        list(in_parts(fill, len(rows), BLOCK_ROWS))

    def _linear_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return the standardized linear terms, as (columns, rows)."""
        controls = self._controls.matrix.T.take(rows, axis=1).T  # through the transpose, to stay stored by column
        return self._rotation(controls).T

    def _all_columns(self, rows: np.ndarray) -> np.ndarray:
        """Return the linear columns, each smooth's and the outcome, as (columns, rows)."""
        smooth_columns = [smooth.columns(rows).T for smooth in self._controls.smooths]
        return np.vstack([self._linear_columns(rows), *smooth_columns, self._outcome[rows] - self._outcome_mean])


def warn_of_loose_smooths(controls: Controls, rows_per_arm: float) -> None:
    """Warn if an arm has too few rows for its smooths, as it may with one row for each participant."""
    columns = len(controls.names) + sum(len(smooth.penalty) for smooth in controls.smooths)
    if controls.smooths and rows_per_arm < ROWS_PER_COLUMN * columns:
        warn(
            f"An arm has about {rows_per_arm:.0f} rows, which is too few for "
            f"{listing(smooth.name for smooth in controls.smooths)}. The predictions may be wild, and the interval "
            "needlessly wide. Write such a control without s(), or give it fewer knots, as in s(x, k=4)."
        )


def predict_additive(
    controls: Controls, trial: Trial, training: np.ndarray, split: np.ndarray, gamma: float, mu: np.ndarray
) -> list[list[AdditiveModel]]:
    """Fill the (arms, rows) predictions `mu` by cross-fitting, and return the models by fold and arm.

    `training` is the (arms, rows) mask of the rows that each arm's model may use, and `split` has each participant's
    fold. With one fold, that fold is also the training set.
    """
    learner = AdditiveLearner(controls, trial.outcome, gamma)
    fold_count = int(split.max()) + 1
    rows_by_fold = [np.flatnonzero(trial.by_row(split == fold)) for fold in range(fold_count)]
    grams = np.array(  # (folds, arms, columns, columns)
        [[learner.gram(rows[is_training[rows]]) for is_training in training] for rows in rows_by_fold]
    )
    outcomes_by_fold = np.bincount(split, weights=trial.has_outcome).astype(int)
    models = []
    for fold, rows in enumerate(rows_by_fold):
        training_folds = (np.arange(fold_count) != fold) | (fold_count == 1)
        participants = outcomes_by_fold[training_folds].sum()
        arm_models = [learner.fit(gram, participants) for gram in grams[training_folds].sum(axis=0)]
        learner.predict(arm_models, rows, predictions=mu)
        models.append(arm_models)
    return models
