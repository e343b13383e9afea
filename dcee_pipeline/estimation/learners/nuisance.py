"""The first stage: a prediction μ of the outcome in each arm, at every decision point."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import DataError, PlanError, listing, warn
from dcee_pipeline.estimation.formulas.formula_values import as_floats
from dcee_pipeline.estimation.formulas.terms import joined
from dcee_pipeline.estimation.learner_names import stack_members
from dcee_pipeline.estimation.learners.additive import KNOTS, predict_additive, warn_of_loose_smooths
from dcee_pipeline.estimation.learners.arm_models import ArmTask, Training, run_arm_tasks
from dcee_pipeline.estimation.learners.controls import Controls, build_controls
from dcee_pipeline.estimation.learners.folds import assign_folds, require_every_arm, shuffled_ranks
from dcee_pipeline.estimation.learners.history_learner import fit_history
from dcee_pipeline.estimation.learners.logistic import predict_logistic
from dcee_pipeline.estimation.learners.regressors import warn_of_too_few_rows
from dcee_pipeline.estimation.linear_algebra import by_parts
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.parallel import MapTasks, map_on_all_cores

LEAST_PROBABILITY = 0.01  # an estimated probability is clipped to this, at both ends
ADDITIVE_LEARNERS = ("lm", "gam")
PARTICIPANTS_PER_BASELINE_COLUMN = 5  # with fewer, a fit that is not cross-fitted can memorize their outcomes

Models = dict[tuple[int, int, int], Any]


@dataclass(frozen=True)
class Nuisance:
    """The fitted first stage. `models` maps (repeat, fold, arm) to a model; repeats and folds count from 1."""

    trial: Trial = field(repr=False)
    mu: np.ndarray = field(repr=False)  # (repeats, arms, rows)
    folds: np.ndarray = field(repr=False)  # (repeats, participants), from 0
    models: Models = field(default_factory=dict)
    imputed: dict[str, int] = field(default_factory=dict)  # how many rows lacked each control
    others: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # further predictions, each (repeats, rows)
    controls: str | None = None  # the formula that the learner was given; None if there was no learner

    @cached_property
    def predictions(self) -> pl.DataFrame:
        """The columns participant, decision (if given), repeat, fold, mu0, mu1 and so on, and any others."""
        return self._coded_predictions().cast({"participant": pl.String})

    @cached_property
    def summary(self) -> pl.DataFrame:
        """How well each arm's predictions fit that arm's rows, averaged over repeats."""
        records = []
        for arm, rows in enumerate(self.trial.assigned & ~np.isnan(self.trial.outcome)):
            outcome = self.trial.outcome[rows]
            squared_error = np.mean((outcome - self.mu[:, arm].compress(rows, axis=1)) ** 2)
            variance = outcome.var()
            records.append(
                {
                    "arm": arm,
                    "decision_points": len(outcome),
                    "r_squared": float(1 - squared_error / variance) if variance > 0 else None,
                    "out_of_fold": bool(self.folds.any()),
                    "imputed_values": sum(self.imputed.values()),
                }
            )
        schema = {"arm": int, "decision_points": int, "r_squared": float, "out_of_fold": bool, "imputed_values": int}
        return pl.DataFrame(records, schema=schema)

    def as_tables(self) -> dict[str, pl.DataFrame]:
        """Return all but the models as tables, which can be stored and given to `from_tables`."""
        imputed = pl.DataFrame(
            {"control": list(self.imputed), "rows": list(self.imputed.values())}, {"control": str, "rows": int}
        )
        return {
            "predictions": self._coded_predictions(),
            "summary": self.summary,
            "controls": pl.DataFrame({"formula": [self.controls]}, {"formula": str}),
            "imputed": imputed,
        }

    @classmethod
    def from_tables(cls, trial: Trial, tables: Mapping[str, pl.DataFrame]) -> "Nuisance":
        """Return the first stage that `as_tables` stored for these rows."""
        keys = _row_keys(trial)
        predictions = _in_order_of(keys, tables["predictions"])
        repeats = predictions.height // keys.height
        arm_columns = [f"mu{arm}" for arm in range(len(trial.arms))]
        mu = np.empty((repeats, len(arm_columns), keys.height))
        for arm, name in enumerate(arm_columns):
            mu[:, arm] = as_floats(predictions[name]).reshape(repeats, -1)
        folds = np.array([predictions["fold"].gather(trial.starts + repeat * keys.height) for repeat in range(repeats)])
        others = predictions.drop("repeat", "fold", *keys.columns, *arm_columns)
        return cls(
            trial,
            mu,
            folds - 1,
            imputed=dict(tables["imputed"].rows()),
            others={column.name: as_floats(column).reshape(repeats, -1) for column in others},
            controls=tables["controls"].item(),
        )

    def randomized(self, repeat: int) -> Trial:
        """Return the trial, with this repeat's estimated probabilities if there are any."""
        estimated = self.others.get("probability")
        return self.trial if estimated is None else replace(self.trial, probabilities=estimated[repeat][None])

    def prediction_errors(self) -> np.ndarray:
        """Return |Y − m| for the mix m of the arms' predictions that the estimate rests on, as (rows,).

        It is the root mean square over repeats, and NaN where the outcome is missing.
        """
        trial = self.trial

        def of_rows(rows: slice) -> np.ndarray:
            probabilities = trial.probabilities[:, rows]
            shares = np.vstack([probabilities.sum(axis=0), 1 - probabilities]) / len(probabilities)
            errors = (shares * (trial.outcome[rows] - self.mu[..., rows])).sum(axis=1)
            return np.sqrt(np.mean(errors**2, axis=0))

        return by_parts(of_rows, len(trial.member))

    def _coded_predictions(self) -> pl.DataFrame:
        """Return the predictions with the ids as an Enum, which suits a long log."""
        return pl.concat(
            _row_keys(self.trial).with_columns(
                repeat=pl.lit(repeat + 1, pl.Int64),
                fold=self.trial.by_row(self.folds[repeat] + 1),
                **{f"mu{arm}": values for arm, values in enumerate(mu)},
                **{name: values[repeat] for name, values in self.others.items()},
            )
            for repeat, mu in enumerate(self.mu)
        )


def _row_keys(trial: Trial) -> pl.DataFrame:
    keys = {"participant": trial.ids.cast(pl.Enum(trial.ids)).gather(trial.member)}
    if trial.roles.decision is not None:
        keys["decision"] = trial.table[trial.roles.decision]
    return pl.DataFrame(keys)


def _in_order_of(keys: pl.DataFrame, predictions: pl.DataFrame) -> pl.DataFrame:
    """Return the predictions by repeat, and within each in the order of these rows, which must be theirs."""
    repeats = predictions.select(pl.max("repeat")).item()
    expected = pl.concat([keys] * repeats, rechunk=False)
    if predictions["repeat"].is_sorted() and predictions.select(keys.columns).equals(expected):
        return predictions
    predictions = predictions.sort("repeat", *keys.columns)
    if not predictions.select(keys.columns).equals(expected):
        raise DataError("The nuisance predictions were made for other decision points. Predict them again.")
    return predictions


def fit_nuisance(
    trial: Trial,
    options: TwoStageOptions,
    map_tasks: MapTasks = map_on_all_cores,
    keep_models: bool = False,
    training: np.ndarray | None = None,
) -> Nuisance:
    """Fit the first stage. Rows with no outcome are only predicted.

    `training` is the (arms, rows) mask of the rows for each arm's model. By default each arm has its own.
    """
    training = (trial.assigned if training is None else training) & ~np.isnan(trial.outcome)
    folds = np.zeros((1, len(trial.ids)), dtype=int)
    if options.given_predictions:
        given = [_given_predictions(trial, name) for name in options.given_predictions]
        return Nuisance(trial, np.array([given]), folds)
    if options.learner == "history" and trial.roles.decision is None:
        raise PlanError("The learner 'history' needs the order of decision points. Name that column as `decision`.")
    if options.cross_fits:
        splits = [assign_folds(trial, options.folds, options.seed, repeat) for repeat in range(options.repeats)]
        folds = np.array(splits)
        for split in folds:
            require_every_arm(trial, training, split)

    nuisance = Nuisance(trial, np.zeros((len(folds), *training.shape)), folds)
    if options.probability_formula is not None:
        training = training & trial.eligible  # double robustness needs the regression among eligible points
        predictors = _probability_controls(trial, options, options.probability_formula)
        nuisance.others["probability"] = _estimate_probability(trial, predictors, folds)
    if options.learner == "zero":
        return nuisance

    formula = with_effect_terms(options.controls, options, trial.roles.decision)
    controls = outcome_controls(trial, options, formula)
    for repeat, split in enumerate(folds):
        if options.learner == "history":
            models = _predict_from_history(nuisance, controls, repeat)
        else:
            models = predict_arms(
                trial, options, controls, training, split, map_tasks, keep_models, nuisance.mu[repeat]
            )
        for fold, of_each_arm in enumerate(models, start=1):
            for arm, model in enumerate(of_each_arm):
                if model is not None:
                    nuisance.models[repeat + 1, fold, arm] = model
    return replace(nuisance, imputed=controls.imputed, controls=formula)


def warn_of_controls(trial: Trial, options: TwoStageOptions) -> None:
    """Raise the warnings that `fit_nuisance` does about its models' controls, and fit nothing."""
    if options.probability_formula is not None:
        _probability_controls(trial, options, options.probability_formula)
    if options.learner != "zero" and not options.given_predictions:
        outcome_controls(trial, options, with_effect_terms(options.controls, options, trial.roles.decision))


def outcome_controls(trial: Trial, options: TwoStageOptions, formula: str) -> Controls:
    """Return the controls of the outcome's model, and warn of their faults."""
    controls = build_controls(trial, formula, knots_of(options))
    controls.warn_if_imputed()
    rows_per_arm = len(trial.member) / len(trial.arms)
    if len(controls.names) > 1:
        warn_of_too_few_rows(options.learner, options.learner_options, rows_per_arm)
    warn_of_loose_smooths(controls, rows_per_arm)
    if not options.cross_fits:
        _warn_of_memorizing(trial, options, controls)
    return controls


def _probability_controls(trial: Trial, options: TwoStageOptions, formula: str) -> Controls:
    """Return the controls of the probability's model, and warn of their faults."""
    controls = build_controls(trial, with_effect_terms(formula, options, trial.roles.decision))
    if controls.imputed:
        warn(f"The probability's model lacks some values of {listing(controls.imputed)}, and cannot adjust for those.")
    return controls


def with_effect_terms(formula: str, options: TwoStageOptions, decision: str | None) -> str:
    """Add the moderators and the time weights to a model's formula, if the probability of treatment is estimated.

    Double robustness then needs both models to have the effect's own terms. `decision` names that column.
    """
    if not options.estimates_probability:
        return formula
    time_term = "1"
    if options.time_weights is not None:
        time_term = f"`{decision if isinstance(options.time_weights, dict) else options.time_weights}`"
    return joined(formula, options.moderators, time_term)


def _estimate_probability(trial: Trial, controls: Controls, folds: np.ndarray) -> np.ndarray:
    no_offset = np.zeros(len(trial.member))
    of_each_repeat = [
        predict_logistic(controls.matrix, trial.treatment, trial.eligible, split[trial.member], no_offset)
        for split in folds
    ]
    return np.clip(of_each_repeat, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)


def knots_of(options: TwoStageOptions) -> int | None:
    """Return the default size of a smooth, or None if no learner fits smooths."""
    learners = [(options.learner, options.learner_options)]
    if options.learner == "stack":
        learners = stack_members(options.learner_options)
    for name, settings in learners:
        if name == "gam":
            return int(settings.get("knots", KNOTS))
    return None


def _given_predictions(trial: Trial, name: str) -> np.ndarray:
    values = trial.numbers(name, "prediction")
    is_unusable = ~np.isfinite(values)
    fault = f"The prediction '{name}' is not finite"
    trial.refuse(is_unusable & trial.eligible, fault, "Give every eligible point one.")
    return np.where(is_unusable, np.nanmean(trial.outcome), values)


def _warn_of_memorizing(trial: Trial, options: TwoStageOptions, controls: Controls) -> None:
    if options.learner in ADDITIVE_LEARNERS:
        # Columns that never change within a participant are fitted to only as many outcomes as there are participants.
        baseline_columns = 0
        for block in (controls.matrix[:, 1:], *(smooth.columns() for smooth in controls.smooths)):
            is_constant = np.maximum.reduceat(block, trial.starts) == np.minimum.reduceat(block, trial.starts)
            baseline_columns += is_constant.all(axis=0).sum()
        if baseline_columns <= len(trial.ids) / PARTICIPANTS_PER_BASELINE_COLUMN:
            return
    warn(
        "Without cross-fitting, this learner and these controls can memorize participants' outcomes, which pulls "
        "the effect toward zero and narrows its interval. Turn cross_fit on."
    )


def training_set(trial: Trial, options: TwoStageOptions, controls: Controls) -> Training:
    """Return what a learner is trained on. The units are numbered at random, for any folds within the learner."""
    unit = shuffled_ranks(trial.units, options.seed, repeat=-1)[trial.place_among(trial.units)]
    return Training(options.learner, options.learner_options, options.seed, controls, trial.outcome, unit[trial.member])


def _predict_from_history(nuisance: Nuisance, controls: Controls, repeat: int) -> list[list[Any]]:
    """Fill in one repeat's predictions and forecasts, and return the models by fold and arm."""
    fitted = fit_history(nuisance.randomized(repeat), controls, nuisance.folds[repeat])
    nuisance.mu[repeat] = fitted.prediction  # it predicts the arms' mix m itself, so all arms get the same
    for name, values in fitted.forecasts.items():
        forecasts = nuisance.others.setdefault(name, np.empty((len(nuisance.folds), len(values))))
        forecasts[repeat] = values
    return [[model] * len(nuisance.trial.arms) for model in fitted.models]


def predict_arms(
    trial: Trial,
    options: TwoStageOptions,
    controls: Controls,
    training: np.ndarray,
    split: np.ndarray,
    map_tasks: MapTasks,
    keep_models: bool,
    mu: np.ndarray,
) -> list[list[Any]]:
    """Fill in the (arms, rows) predictions `mu`, and return the models by fold and arm."""
    if options.learner in ADDITIVE_LEARNERS:
        return predict_additive(controls, trial, training, split, options.learner_options.get("gamma", 1.0), mu)
    data = training_set(trial, options, controls)
    held_out = split[trial.member] == np.unique(split)[:, None]
    tasks = []
    for is_held_out in held_out:
        is_trained_on = ~is_held_out if split.any() else is_held_out
        tasks += [ArmTask(data, arm_rows & is_trained_on, is_held_out, keep_models) for arm_rows in training]
    results = iter(run_arm_tasks(tasks, map_tasks))
    models: list[list[Any]] = []
    for is_held_out in held_out:
        predictions, fitted = zip(*islice(results, len(training)), strict=True)
        mu[:, is_held_out] = predictions
        models.append(list(fitted))
    return models
