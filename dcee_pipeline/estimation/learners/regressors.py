"""The learners `forest` and `boosting`, and any other scikit-learn regressor."""

from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dcee_pipeline.errors import DataError, PlanError, suggestion, warn
from dcee_pipeline.estimation.learner_names import SKLEARN_NAME
from dcee_pipeline.estimation.learners.controls import Controls
from dcee_pipeline.messages import Message

# Each one's regressor and default options. They are smoother than scikit-learn's: a participant's rows share one
# outcome, so they say less than their number suggests. For the same reason boosting does not stop early, which would
# validate on rows of the training participants.
TREE_LEARNERS: dict[str, tuple[str, dict[str, Any]]] = {
    "forest": (
        "sklearn.ensemble.RandomForestRegressor",
        {"n_estimators": 100, "min_samples_leaf": 20, "max_features": "sqrt", "max_samples": 0.5},
    ),
    "boosting": (
        "sklearn.ensemble.HistGradientBoostingRegressor",
        {"max_iter": 100, "learning_rate": 0.05, "max_depth": 3, "min_samples_leaf": 40, "early_stopping": False},
    ),
}


@dataclass(frozen=True)
class RegressorModel:
    """A fitted scikit-learn regressor, and the names of the columns that it was given."""

    regressor: Any
    features: list[str]
    # The regressor sees the features and the outcome less these means and over these SDs.
    _feature_means: np.ndarray | float = 0.0
    _feature_sds: np.ndarray | float = 1.0
    _outcome_mean: float = 0.0
    _outcome_sd: float = 1.0

    def _inputs(self, controls: Controls) -> np.ndarray:
        without_intercept = controls.matrix[:, 1:]
        return (without_intercept - self._feature_means) / self._feature_sds

    def predict(self, controls: Controls) -> np.ndarray:
        """Return the (rows,) predictions, in the outcome's units."""
        with threadpool_limits(1):
            standardized = np.ravel(self.regressor.predict(self._inputs(controls)))
        predictions = self._outcome_mean + self._outcome_sd * standardized
        if not np.isfinite(predictions).all():
            raise DataError(
                f"{type(self.regressor).__name__} predicted a value that is not finite. Try another learner."
            )
        return predictions


def fit_regressor(
    learner: Any, options: dict[str, Any], seed: int, controls: Controls, outcome: np.ndarray
) -> RegressorModel:
    """Fit a regressor to all these rows. The `learner` is a name, or a regressor that is copied first."""
    regressor = make_regressor(learner, options, seed)
    model = RegressorModel(regressor, features=controls.names[1:])
    if isinstance(learner, str) and learner in TREE_LEARNERS:
        # Trees work in single precision, in which epoch seconds or an outcome near 1e9 would lose their detail.
        features = controls.matrix[:, 1:]
        sds = features.std(axis=0)
        model = replace(
            model,
            _feature_means=features.mean(axis=0),
            _feature_sds=np.where(sds > 0, sds, 1),
            _outcome_mean=outcome.mean(),
            _outcome_sd=outcome.std() or 1.0,
        )
    target = (outcome - model._outcome_mean) / model._outcome_sd
    try:
        with threadpool_limits(1):  # so that a laptop and a cluster give the same sums
            regressor.fit(model._inputs(controls), target)
    except (ValueError, TypeError) as error:
        error_class = PlanError if isinstance(error, TypeError) else DataError
        message = Message("{regressor} could not be fitted: {quote}", regressor=type(regressor).__name__, quote=error)
        raise error_class(message) from error
    return model


def warn_of_too_few_rows(learner: Any, options: dict[str, Any], rows_per_arm: float) -> None:
    """Warn if an arm is too small to fill two leaves, as it may be with one row for each participant."""
    if not isinstance(learner, str) or learner not in TREE_LEARNERS:
        return
    _, defaults = TREE_LEARNERS[learner]
    leaf = (defaults | options)["min_samples_leaf"]
    if isinstance(leaf, int) and rows_per_arm < 2 * leaf:
        warn(
            f"The learner '{learner}' needs {2 * leaf:,} rows of an arm to use the controls, and there are about "
            f"{rows_per_arm:.0f}. This costs precision but adds no bias. Use gam, or a smaller min_samples_leaf."
        )


def make_regressor(learner: Any, options: dict[str, Any], seed: int) -> Any:
    """Return an unfitted regressor with these options. Any `random_state` that it leaves open gets the seed."""
    from sklearn.base import clone, is_classifier

    if isinstance(learner, str):
        name, defaults = TREE_LEARNERS.get(learner, (learner, {}))
        if options.get("bootstrap") is False:
            defaults = {**defaults, "max_samples": None}  # scikit-learn allows it only with the bootstrap
        regressor = _named_regressor(name)
        options = defaults | options
    else:
        regressor = clone(learner)
        if is_classifier(regressor):
            raise PlanError(f"{type(regressor).__name__} is a classifier. The learner must be a regressor.")
    parameters = regressor.get_params()
    for option in options:
        if option not in parameters:
            raise PlanError(f"{type(regressor).__name__} has no option '{option}'. {suggestion(option, parameters)}")
    seeds = {name: seed for name, value in parameters.items() if name.endswith("random_state") and value is None}
    return regressor.set_params(**(seeds | options))


def _named_regressor(name: str) -> Any:
    """Return a new regressor of the class with this name, such as sklearn.linear_model.Ridge."""
    match = SKLEARN_NAME.fullmatch(name)
    classes = _regressor_classes(match["module"]) if match else {}
    class_name = name.rpartition(".")[2]
    if class_name not in classes:
        hint = suggestion(class_name, classes) if classes else "Name one like sklearn.linear_model.Ridge."
        raise PlanError(f"'{name}' is not a scikit-learn regressor. {hint}")
    try:
        return classes[class_name]()
    except TypeError:
        raise PlanError(f"{name} is built from other regressors. Build it in Python and pass it to dcee().") from None


def _regressor_classes(module: str) -> dict[str, type]:
    """Return the regressors in a public module of scikit-learn, by name. Any other module is not even imported."""
    import sklearn
    from sklearn.base import RegressorMixin

    if module not in sklearn.__all__ or find_spec(f"sklearn.{module}") is None:
        return {}
    members = vars(import_module(f"sklearn.{module}"))
    return {
        name: member
        for name, member in members.items()
        if isinstance(member, type) and issubclass(member, RegressorMixin)
    }
