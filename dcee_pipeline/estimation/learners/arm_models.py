"""Fits one arm of one fold with any learner, as a task that can run on another machine, and blends a `stack`."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcee_pipeline.estimation.learner_names import stack_members
from dcee_pipeline.estimation.learners.additive import AdditiveLearner, AdditiveModel
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.estimation.learners.regressors import fit_regressor, make_regressor
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.parallel import MapTasks

STACK_FOLDS = 3


@dataclass(frozen=True)
class Training:
    """A learner, and the rows that it is to be fitted on."""

    learner: Any
    options: dict[str, Any]
    seed: int
    controls: Controls
    outcome: np.ndarray  # (rows,)
    participant: np.ndarray  # (rows,) each row's participant or team, numbered in a random order

    def take(self, rows: np.ndarray) -> "Training":
        """Return the same learner with only these rows."""
        return replace(
            self, controls=self.controls.take(rows), outcome=self.outcome[rows], participant=self.participant[rows]
        )


@dataclass(frozen=True)
class ArmTask:
    """One model to fit, and the rows to predict with it."""

    all_rows: Training  # shared by the tasks, each of which takes its own rows only when it runs
    training_rows: np.ndarray  # (rows,) bool
    predicted_rows: np.ndarray  # (rows,) bool
    keep_model: bool  # a forest is large to send back


@dataclass(frozen=True)
class StackModel:
    """A blend of fitted models. What the weights leave short of 1 goes to the training mean."""

    learners: list[Any]
    weights: np.ndarray  # (learners,)
    models: list[Any]
    mean: float

    def predict(self, controls: Controls) -> np.ndarray:
        """Return the (rows,) predictions."""
        deviations = [model.predict(controls) - self.mean for model in self.models]
        return self.mean + self.weights @ deviations


def run_arm_tasks(tasks: list[ArmTask], map_tasks: MapTasks) -> list[tuple[np.ndarray, Any]]:
    """Return each task's predictions and model. A task has one thread, so they are the same wherever it runs."""
    _import_regressors(tasks[0].all_rows)
    # Threads share these settings, and each saves and restores them. Set here too, they are right again at the end.
    with warnings.catch_warnings(), one_thread():
        # With few rows, a forest would give this advice about our own default once for every model.
        warnings.filterwarnings("ignore", "Using the fractional value max_samples")
        return list(map_tasks(run_arm_task, tasks))


def run_arm_task(task: ArmTask) -> tuple[np.ndarray, Any]:
    """Return the predictions for the task's rows, and its model or None."""
    with one_thread():
        model = _fit(task.all_rows.take(task.training_rows))
        predictions = model.predict(task.all_rows.controls.take(task.predicted_rows))
    return predictions, model if task.keep_model else None


def _import_regressors(training: Training) -> None:
    """Load scikit-learn before the threads start. Loading a library while other threads list them can hang."""
    learners = [(training.learner, training.options)]
    if training.learner == "stack":
        learners = stack_members(training.options)
    for learner, options in learners:
        if not _is_additive(learner, training.controls):
            make_regressor(learner, options, training.seed)


def _is_additive(learner: Any, controls: Controls) -> bool:
    """With an intercept alone every learner gives the mean, so `lm` stands in for it."""
    return learner in ("lm", "gam") or len(controls.names) == 1


def _fit(training: Training) -> Any:
    if _is_additive(training.learner, training.controls):
        return _fit_additive(training)
    if training.learner == "stack":
        return _fit_stack(training)
    return fit_regressor(training.learner, training.options, training.seed, training.controls, training.outcome)


def _fit_additive(training: Training) -> AdditiveModel:
    controls = training.controls
    if training.learner != "gam":
        controls = replace(controls, smooths=[])
    learner = AdditiveLearner(controls, training.outcome, gamma=training.options.get("gamma", 1.0))
    gram = learner.gram(np.arange(len(training.outcome)))
    participants = int(np.count_nonzero(np.bincount(training.participant)))
    return learner.fit(gram, participants)


def _fit_stack(training: Training) -> StackModel:
    members = [replace(training, learner=name, options=options) for name, options in stack_members(training.options)]
    weights = _stack_weights(training, members)
    return StackModel(
        learners=[member.learner for member in members],
        weights=weights,
        models=[_fit(member) for member in members],
        mean=float(training.outcome.mean()),
    )


def _stack_weights(training: Training, members: list[Training]) -> np.ndarray:
    """Return the non-negative weights, with a sum of at most 1, that best predict held-out participants."""
    from scipy.optimize import nnls

    _, participant_numbers = np.unique(training.participant, return_inverse=True)
    folds = participant_numbers % training.options.get("folds", STACK_FOLDS)
    if not folds.any():  # a single participant, with nobody to validate on
        return np.zeros(len(members))
    # Both are measured from the mean of the other folds.
    predictions = np.empty((len(folds), len(members)))
    target = np.empty(len(folds))
    for fold in range(folds.max() + 1):
        held_out = folds == fold
        training_mean = training.outcome[~held_out].mean()
        target[held_out] = training.outcome[held_out] - training_mean
        for column, member in enumerate(members):
            model = _fit(member.take(~held_out))
            predictions[held_out, column] = model.predict(training.controls.take(held_out)) - training_mean
            del model  # a forest is large, so free it before the next is grown
    sd = target.std() or 1.0
    weights, _ = nnls(predictions / sd, target / sd)
    return weights / max(weights.sum(), 1)
