"""Stage 1: a prediction μ of the outcome in each arm, at every decision point."""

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
from dcee_pipeline.estimation.learners.additive import KNOTS, predict_additive
from dcee_pipeline.estimation.learners.arm_models import ArmTask, Training, run_arm_tasks
from dcee_pipeline.estimation.learners.controls import Controls, build_controls
from dcee_pipeline.estimation.learners.folds import assign_folds, require_every_arm, shuffled_ranks
from dcee_pipeline.estimation.learners.history_learner import fit_history
from dcee_pipeline.estimation.learners.logistic import predict_logistic
from dcee_pipeline.estimation.options import TwoStageOptions
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.parallel import MapTasks, map_on_all_cores

LEAST_PROBABILITY = 0.01  # an estimated one is clipped to this, at both ends

Models = dict[tuple[int, int, int], Any]


@dataclass(frozen=True)
class Nuisance:
    """The fitted stage 1. `models` maps (repeat, fold, arm) to a model; repeats and folds count from 1."""

    trial: Trial = field(repr=False)
    mu: np.ndarray = field(repr=False)  # (repeats, arms, rows)
    folds: np.ndarray = field(repr=False)  # (repeats, participants), from 0
    models: Models = field(default_factory=dict)
    imputed: dict[str, int] = field(default_factory=dict)
    others: dict[str, np.ndarray] = field(default_factory=dict, repr=False)  # each (repeats, rows)

    @cached_property
    def predictions(self) -> pl.DataFrame:
        """participant, decision (if given), repeat, fold, mu0, mu1 and so on, and whatever else was predicted."""
        return self.coded_predictions().cast({"participant": pl.String})

    def coded_predictions(self) -> pl.DataFrame:
        """The same with the ids as an Enum, which suits a long log."""
        return pl.concat(
            _row_keys(self.trial).with_columns(
                repeat=pl.lit(repeat + 1, pl.Int64),
                fold=self.trial.by_row(self.folds[repeat] + 1),
                **{f"mu{arm}": values for arm, values in enumerate(mu)},
                **{name: values[repeat] for name, values in self.others.items()},
            )
            for repeat, mu in enumerate(self.mu)
        )

    @cached_property
    def summary(self) -> pl.DataFrame:
        """How well each arm's predictions fit that arm's rows, averaged over repeats."""
        records = []
        for arm, rows in enumerate(self.trial.assigned & ~np.isnan(self.trial.outcome)):
            outcome = self.trial.outcome[rows]
            error, variance = np.mean((outcome - self.mu[:, arm].compress(rows, axis=1)) ** 2), outcome.var()
            r_squared = float(1 - error / variance) if variance > 0 else None
            records.append((arm, len(outcome), r_squared, bool(self.folds.any()), sum(self.imputed.values())))
        schema = {"arm": int, "decision_points": int, "r_squared": float, "out_of_fold": bool, "imputed_values": int}
        return pl.DataFrame(records, schema=schema, orient="row")

    @classmethod
    def from_predictions(cls, trial: Trial, predictions: pl.DataFrame) -> "Nuisance":
        keys, repeats = _row_keys(trial), predictions.select(pl.max("repeat")).item()
        expected = pl.concat([keys] * repeats, rechunk=False)
        if not (predictions["repeat"].is_sorted() and predictions.select(keys.columns).equals(expected)):
            predictions = predictions.sort("repeat", *keys.columns)
            if not predictions.select(keys.columns).equals(expected):
                raise DataError("The nuisance predictions were made for other decision points. Predict them again.")
        arms = [f"mu{arm}" for arm in range(len(trial.arms))]
        mu = np.empty((repeats, len(arms), keys.height))
        for arm, name in enumerate(arms):
            mu[:, arm] = as_floats(predictions[name]).reshape(repeats, -1)
        folds = np.array([predictions["fold"].gather(trial.starts + repeat * keys.height) for repeat in range(repeats)])
        others = predictions.drop("repeat", "fold", *keys.columns, *arms)
        return cls(trial, mu, folds - 1, others={one.name: as_floats(one).reshape(repeats, -1) for one in others})

    def randomized(self, repeat: int) -> Trial:
        """The trial, with the estimated probabilities if there are any."""
        estimated = self.others.get("probability")
        return self.trial if estimated is None else replace(self.trial, probabilities=estimated[repeat][None])


def _row_keys(trial: Trial) -> pl.DataFrame:
    keys = {"participant": trial.ids.cast(pl.Enum(trial.ids)).gather(trial.member)}
    if trial.roles.decision is not None:
        keys["decision"] = trial.table[trial.roles.decision]
    return pl.DataFrame(keys)


def fit_nuisance(
    trial: Trial,
    options: TwoStageOptions,
    map_tasks: MapTasks = map_on_all_cores,
    keep_models: bool = False,
    training: np.ndarray | None = None,
) -> Nuisance:
    """`training` has the rows for each arm's model; by default its own. Rows with no outcome are only predicted."""
    training = (trial.assigned if training is None else training) & ~np.isnan(trial.outcome)
    folds = np.zeros((1, len(trial.ids)), dtype=int)
    if options.given_predictions:
        own = [_own_predictions(trial, name) for name in options.given_predictions]
        return Nuisance(trial, np.array([own]), folds)
    if options.learner == "history" and trial.roles.decision is None:
        raise PlanError("The learner 'history' needs the order of decision points. Name that column as `decision`.")
    if options.cross_fits:
        folds = np.array([assign_folds(trial, options.folds, options.seed, r) for r in range(options.repeats)])
        for split in folds:
            require_every_arm(trial, training, split)
    nuisance = Nuisance(trial, np.zeros((len(folds), *training.shape)), folds)
    if options.probability_formula is not None:
        # Double robustness needs the regression among eligible points, and both models to have the effect's terms.
        training, shared = training & trial.eligible, (options.moderators, _time_term(trial, options))
        nuisance.others["probability"] = _estimated_probability(
            trial, joined(options.probability_formula, *shared), folds
        )
        options = options.model_copy(update={"controls": joined(options.controls, *shared)})
    if options.learner == "zero":
        return nuisance
    controls = build_controls(trial, options.controls, knots_of(options))
    controls.warn_if_imputed()
    if not options.cross_fits:
        _warn_of_memorizing(trial, options, controls)
    for repeat, split in enumerate(folds):
        by_fold: list[list[Any]]
        if options.learner == "history":
            fitted = fit_history(nuisance.randomized(repeat), controls, split)
            nuisance.mu[repeat] = fitted.prediction  # it predicts m itself, so all arms are one
            for name, values in fitted.forecasts.items():
                nuisance.others.setdefault(name, np.empty((len(folds), len(values))))[repeat] = values
            by_fold = [[model] * len(training) for model in fitted.models]
        else:
            by_fold = predict_arms(
                trial, options, controls, training, split, map_tasks, keep_models, nuisance.mu[repeat]
            )
        for fold, arms in enumerate(by_fold, start=1):
            nuisance.models.update({(repeat + 1, fold, arm): one for arm, one in enumerate(arms) if one is not None})
    return replace(nuisance, imputed=controls.imputed)


def _time_term(trial: Trial, options: TwoStageOptions) -> str:
    if options.time_weights is None:
        return "1"
    return f"`{trial.roles.decision if isinstance(options.time_weights, dict) else options.time_weights}`"


def _estimated_probability(trial: Trial, formula: str, folds: np.ndarray) -> np.ndarray:
    controls, offset = build_controls(trial, formula), np.zeros(len(trial.member))
    if controls.imputed:
        warn(f"The probability's model lacks some values of {listing(controls.imputed)}, and cannot adjust for those.")
    found = [
        predict_logistic(controls.matrix, trial.treatment, trial.eligible, one[trial.member], offset) for one in folds
    ]
    return np.clip(found, LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)


def knots_of(options: TwoStageOptions) -> int | None:
    learners = [(options.learner, options.learner_options)]
    if options.learner == "stack":
        learners = stack_members(options.learner_options)
    return next((settings.get("knots", KNOTS) for name, settings in learners if name == "gam"), None)


def _own_predictions(trial: Trial, name: str) -> np.ndarray:
    values = trial.numbers(name, "prediction")
    unusable = ~np.isfinite(values)
    trial.refuse(unusable & trial.eligible, f"The prediction '{name}' is not finite", "Give every eligible point one.")
    return np.where(unusable, trial.outcome.mean(), values)


def _warn_of_memorizing(trial: Trial, options: TwoStageOptions, controls: Controls) -> None:
    flexible = options.learner not in ("lm", "gam")
    if not flexible:
        # Columns that never change within a participant are fitted to only as many outcomes as there are participants.
        blocks = [controls.matrix[:, 1:], *(smooth.columns() for smooth in controls.smooths)]
        fixed = sum(
            (np.maximum.reduceat(block, trial.starts) == np.minimum.reduceat(block, trial.starts)).all(axis=0).sum()
            for block in blocks
        )
        flexible = fixed > len(trial.ids) / 5
    if flexible:
        warn(
            "Without cross-fitting, this learner and these controls can memorize participants' outcomes, which pulls "
            "the effect toward zero and narrows its interval. Turn cross_fit on."
        )


def training_set(trial: Trial, options: TwoStageOptions, controls: Controls) -> Training:
    unit = shuffled_ranks(trial.units, options.seed, repeat=-1)[trial.place_among(trial.units)]
    return Training(options.learner, options.learner_options, options.seed, controls, trial.outcome, unit[trial.member])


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
    """Fills the (arms, rows) predictions `mu`, and returns the models by fold and arm."""
    if options.learner in ("lm", "gam"):
        return predict_additive(controls, trial, training, split, options.learner_options.get("gamma", 1.0), mu)
    everything, held_out = training_set(trial, options, controls), split[trial.member] == np.unique(split)[:, None]
    tasks = [
        ArmTask(everything, rows & (~held if split.any() else held), held, keep_models)
        for held in held_out
        for rows in training
    ]
    results = iter(run_arm_tasks(tasks, map_tasks))
    models: list[list[Any]] = []
    for held in held_out:
        predictions, fitted = zip(*islice(results, len(training)), strict=True)
        mu[:, held] = predictions
        models.append(list(fitted))
    return models
