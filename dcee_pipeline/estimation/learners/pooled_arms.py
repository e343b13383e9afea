"""The first stage of a proximal effect: one model of the outcome for all arms, with the treatment among its inputs.

The arms share the controls' coefficients, as in WCLS. A model for each arm would be noisier in a small trial.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dcee_pipeline.estimation.learners.arm_models import ArmTask, run_arm_tasks
from dcee_pipeline.estimation.learners.controls import Controls, build_controls
from dcee_pipeline.estimation.learners.nuisance import training_set
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.parallel import MapTasks


def at_each_arm(trial: Trial, controls: Controls, moderators: str) -> list[Controls]:
    """Return the model's inputs as they would be if every row had the same arm, for each arm.

    They are the controls, the moderators, any other components' draws, and each arm's product with the moderators.
    """
    effect_terms = build_controls(trial, moderators)
    shared = dict(zip(controls.names, controls.matrix.T, strict=True))
    moderator_columns = dict(zip(effect_terms.names, effect_terms.matrix.T, strict=True))
    shared |= moderator_columns
    for draw in trial.draws:
        shared |= {f"{draw.name}[{arm}]": is_drawn for arm, is_drawn in enumerate(draw.assigned)}

    inputs = []
    for given_arm in range(len(trial.arms)):
        columns = dict(shared)
        for arm in range(1, len(trial.arms)):
            for name, values in moderator_columns.items():
                columns[f"arm[{trial.arms[arm]}]:{name}"] = values * (arm == given_arm)
        inputs.append(replace(controls, names=list(columns), matrix=np.array(list(columns.values()), dtype=float).T))
    return inputs


def predict_pooled(
    trial: Trial,
    options: TwoStageOptions,
    inputs: list[Controls],
    split: np.ndarray,
    map_tasks: MapTasks,
    keep_models: bool,
) -> tuple[np.ndarray, list[Any]]:
    """Return the (arms, rows) predictions and each fold's model. `inputs` is what `at_each_arm` gives."""
    arms = len(inputs)
    # The learner's table has each row once for every arm. It is trained on the copies with the arm that was given.
    copies = np.tile(np.arange(len(trial.member)), arms)
    data = training_set(trial, options, inputs[0]).take(copies)
    data = replace(data, controls=replace(data.controls, matrix=np.vstack([each.matrix for each in inputs])))
    held_out = split[trial.member] == np.unique(split)[:, None]
    is_recorded = trial.assigned & ~np.isnan(trial.outcome)  # a row that is to be imputed is only predicted
    tasks = [ArmTask(data, (is_recorded & ~rows).ravel(), rows[copies], keep_models) for rows in held_out]
    mu = np.empty(trial.assigned.shape)
    models = []
    for rows, (predictions, model) in zip(held_out, run_arm_tasks(tasks, map_tasks), strict=True):
        mu[:, rows] = predictions.reshape(arms, -1)
        models.append(model)
    return mu, models
