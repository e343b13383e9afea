"""The options of an analysis. Each is declared once, for the Python functions, `dcee fit` and the study file."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, WithJsonSchema, model_validator

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.combinations import FOLD_COLUMN, NOT_CROSS_FITTED, ONE_STAGE_PROXIMAL, TWO_STAGE_PROXIMAL
from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.learner_names import check_learner, check_learner_options

MAX_REPEATS = 1_000
MAX_REACH = 1_000


def listed(given: Any) -> tuple[Any, ...]:
    """Return the values of an option that takes one value, or one for each arm."""
    if given is None:
        return ()
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def _named(*values: object) -> set[str]:
    """Return the columns among options that may each be a column's name, a number or None."""
    return {value for value in values if isinstance(value, str)}


def _columns(*formulas: str | None) -> set[str]:
    """Return the columns that these formulas read."""
    columns: set[str] = set()
    for formula in formulas:
        if formula is not None:
            columns |= read_formula(formula).columns
    return columns


def _formula(value: Any) -> Any:
    text = str(value) if type(value) is int else value  # YAML reads `moderators: 1` as a number
    if isinstance(text, str):
        read_formula(text)
    return text


def _has_no_smooth(text: str) -> str:
    if any(variable.smooth for variable in read_formula(text).variables.values()):
        raise PlanError("s() is for controls. For a flexible moderator write bs(x, df=6) or ns(x, df=3).")
    return text


def _has_intercept(text: str) -> str:
    if not read_formula(text).intercept:
        raise PlanError("Controls always have an intercept. Remove the '0 +' or '- 1'.")
    return text


def _are_probabilities(given: Any) -> Any:
    for value in listed(given):
        if isinstance(value, float) and not 0 < value < 1:
            raise PlanError(f"It must be strictly between 0 and 1, not {value:g}.")
    return given


def _enough_folds(folds: int | str) -> int | str:
    if isinstance(folds, int) and folds < 2:
        raise PlanError("Cross-fitting needs at least 2 folds. To do without it, set cross_fit to false.")
    return folds


def _usable_weights(weights: Any) -> Any:
    if isinstance(weights, dict) and (not any(weights.values()) or min(weights.values()) < 0):
        raise PlanError("Time weights cannot be negative, and at least one must be positive.")
    return weights


FormulaText = Annotated[str, BeforeValidator(_formula), WithJsonSchema({"type": ["string", "integer"]})]
Learner = Annotated[Any, BeforeValidator(check_learner), WithJsonSchema({"type": "string"})]
LearnerSettings = Annotated[dict[str, Any], Field(description="Settings of the learner, such as n_estimators.")]
Folds = Annotated[
    int | str,
    AfterValidator(_enough_folds),
    Field(description="The number of cross-fitting folds, or a column with each one's fold."),
]
Repeats = Annotated[int, Field(ge=1, le=MAX_REPEATS, description="How many random splits into folds are averaged.")]
Seed = Annotated[int, Field(ge=0, lt=2**32, description="Seed of the folds, learners, imputations and bands.")]
Variance = Literal["sandwich", "jackknife", "small_sample", "guarded"]
ScaleKey = Annotated[
    Literal["difference", "ratio", "odds_ratio"],
    Field(
        description="ratio compares the means of an outcome that is never negative; odds_ratio compares the odds of "
        "one that is 0 or 1."
    ),
]

Received = Annotated[
    str | None,
    Field(
        description="A column that is 1 where a sent prompt was delivered or opened, and 0 where it was not. The "
        "effect is then that of such a prompt, on the assumption that the others do nothing."
    ),
]


class EffectOptions(BaseModel):
    """What every kind of analysis has."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    moderators: Annotated[FormulaText, AfterValidator(_has_no_smooth)] = Field(
        "1", description="R-style formula for how the effect varies; 1 for its average."
    )
    controls: Annotated[FormulaText, AfterValidator(_has_intercept)] = Field(
        "1", description="R-style formula of pre-treatment variables that reduce noise."
    )
    level: float = Field(0.95, gt=0, lt=1, description="Confidence level of intervals and bands.")
    cluster: str | None = Field(None, description="A column with each participant's team. Teams must be independent.")

    defaults_with_across: ClassVar[dict[str, Any]] = {}  # those that differ for an effect at each of some settings

    def features(self) -> set[str]:
        """Return what is asked for, as the tables of clashes name it."""
        fields = type(self).model_fields
        changed = {key for key, value in self if value != fields[key].default and value != ()}
        values = {f"{key}: {str(value).lower()}" for key, value in self if isinstance(value, str | int)}
        if not _columns(self.controls):
            changed.discard("controls")
        return values | changed

    def moderator_columns(self) -> set[str]:
        """Return the columns along which the fit can give a curve."""
        return _columns(self.moderators)

    def pre_treatment_columns(self) -> set[str]:
        """Return the columns that must be known before their row's treatment."""
        return _columns(self.moderators, self.controls)

    def settled_columns(self) -> set[str]:
        """Return the columns that treatment must not affect. A model of dropout may use later ones."""
        return self.pre_treatment_columns()

    def columns(self) -> set[str]:
        """Return every column of the data that these options name."""
        return self.settled_columns() | _named(self.cluster, self.received_column)

    def outcome_columns(self) -> set[str]:
        """Return the columns that follow their row's treatment. In a study they are proximal outcomes."""
        return set()

    def auxiliary_columns(self) -> set[str]:
        """Return the columns that only a model of missing outcomes reads, and that may follow their row's treatment."""
        return set()

    @property
    def received_column(self) -> str | None:
        """The column that says whether a sent prompt was received, if the effect is that of such a prompt."""
        return None

    @property
    def has_fieller_intervals(self) -> bool:
        """Whether the intervals are Fieller's, which do not grow in proportion to their quantile."""
        return self.received_column is not None

    @property
    def reach(self) -> int:
        """How many later decision points the effect at one looks at."""
        return 0

    @property
    def reads_earlier_outcomes(self) -> bool:
        """Whether its learner adjusts for earlier proximal outcomes, and so asks when each is complete."""
        return False

    @property
    def probability_formula(self) -> str | None:
        """The formula from which the probability of treatment is estimated, if it is."""
        return None

    @property
    def estimates_probability(self) -> bool:
        """Whether the probability of treatment is estimated, and not read from the log."""
        return self.probability_formula is not None

    @property
    def missing_outcome_key(self) -> str:
        """The method for missing outcomes. A kind that offers no choice leaves them out."""
        return "omit"

    @property
    def random_seed(self) -> int:
        """The seed of whatever is drawn at random, such as a curve's band."""
        return 0

    @property
    def fold_count(self) -> int | None:
        """How many folds the participants are split into at random, if they are."""
        return None

    @property
    def has_time_weights(self) -> bool:
        """Whether the plan weights some decision points more than others."""
        return False

    def time_weight_columns(self) -> set[str]:
        """Return the column of those weights, if they are in one."""
        return set()


class Unmoderated(EffectOptions):
    """The options of a kind that takes no moderators."""

    moderators: ClassVar[str] = "1"  # type: ignore[misc]


class MissingOutcomeOptions(EffectOptions):
    """The options of a kind that offers a choice of methods for missing outcomes."""

    missing_outcome: Literal["omit", "weight", "sequential", "impute"] = Field(
        "omit",
        description="omit leaves out the participants, or decision points, with no outcome; weight also weights the "
        "others by the inverse of their probability of having one; sequential uses the logs of those who left or have "
        "not finished, for a distal effect; impute draws the missing outcomes from a regression, and pools the fits.",
    )
    dropout_controls: FormulaText | None = Field(
        None,
        description="Formula for the probability of having an outcome; by default, the treatment and the controls. "
        "To weight a distal outcome, each column is averaged over a participant's decision points, and may be the "
        "treatment. For sequential, it models leaving after each decision point. For a proximal outcome it may name "
        "what follows the treatment, such as another sensor's window, if that is always recorded. For impute, it "
        "predicts the outcome.",
    )
    imputations: int = Field(20, ge=2, le=MAX_REPEATS, description="How many times a missing outcome is imputed.")

    def columns(self) -> set[str]:
        return super().columns() | _columns(self.dropout_controls)

    def auxiliary_columns(self) -> set[str]:
        return _columns(self.dropout_controls) - self.pre_treatment_columns()

    @property
    def missing_outcome_key(self) -> str:
        return self.missing_outcome


class ProximalOptions(MissingOutcomeOptions):
    """Options of `wcls()` and `emee()`."""

    scale: ScaleKey = "difference"
    centred: bool = Field(False, description="On the ratio scale, use the unweighted form that R calls emee2.")
    numerator_probability: Annotated[
        float | str | tuple[float | str, ...] | None, AfterValidator(_are_probabilities)
    ] = Field(
        None,
        description="The probability that treatment is centred on: a number, or a column that depends on the "
        "moderators alone; with several arms, a list. By default, the mean probability over eligible decision points.",
    )
    lag: int = Field(0, ge=0, le=MAX_REACH, description="The outcome is that of this many decision points later.")
    between: Literal["as_randomized", "untreated"] = Field(
        "as_randomized", description="With a lag, what happens at the decision points up to the outcome's."
    )
    variance: Variance | None = Field(
        None,
        description="small_sample is the safest. By default, the published method's own, as in R, or with a learner, "
        "the jackknife.",
    )
    received: Received = None
    learner: Learner | None = Field(
        None,
        description="Predict the outcome from other participants' data, with any learner of a distal effect. history "
        "also uses the participant's own earlier outcomes. By default the controls enter WCLS or EMEE.",
    )
    learner_options: LearnerSettings = {}
    folds: Folds = 5
    repeats: Repeats = 1
    seed: Seed = 0

    @model_validator(mode="after")
    def _learner_takes_its_options(self) -> Self:
        if self.is_two_stage:
            check_learner_options(self._first_stage_learner, self.learner_options)
        return self

    @property
    def _first_stage_learner(self) -> Any:
        return "lm" if self.learner is None else self.learner

    @property
    def is_two_stage(self) -> bool:
        """Whether the outcome is first predicted out of fold. Otherwise the estimator is WCLS or EMEE."""
        return self.learner is not None or self.scale == "odds_ratio" or self.received is not None

    @property
    def reads_earlier_outcomes(self) -> bool:
        return bool(self.learner == "history")

    @property
    def first_stage(self) -> "TwoStageOptions":
        """The options of that prediction, which is linear unless a learner is named."""
        shared = ("moderators", "controls", "cluster", "learner_options", "folds", "repeats", "seed")
        return TwoStageOptions(learner=self._first_stage_learner, **{key: getattr(self, key) for key in shared})

    def features(self) -> set[str]:
        features = super().features()
        if not self.is_two_stage:
            return features | {ONE_STAGE_PROXIMAL}
        return features | {TWO_STAGE_PROXIMAL} | (self.first_stage.features() & {FOLD_COLUMN, NOT_CROSS_FITTED})

    def settled_columns(self) -> set[str]:
        return super().settled_columns() | _named(self.folds)

    @property
    def random_seed(self) -> int:
        return self.seed

    def pre_treatment_columns(self) -> set[str]:
        return super().pre_treatment_columns() | _named(*listed(self.numerator_probability))

    @property
    def received_column(self) -> str | None:
        return self.received

    @property
    def reach(self) -> int:
        return self.lag


class TwoStageOptions(MissingOutcomeOptions):
    """What the analyses that first predict the outcome have in common."""

    learner: Learner = Field(
        "gam",
        description="How the outcome is predicted from the controls: zero, lm, gam, forest, boosting, stack, history, "
        "or a scikit-learn regressor such as sklearn.linear_model.Ridge.",
    )
    learner_options: LearnerSettings = {}
    cross_fit: bool = Field(True, description="Predict each participant's outcome from other participants' data.")
    folds: Folds = 5
    repeats: Repeats = 1
    time_weights: Annotated[str | dict[int, float] | None, AfterValidator(_usable_weights)] = Field(
        None,
        description="Each decision point's weight in the effect: a column, or a mapping from decision to weight in "
        "which unlisted decisions weigh 0. By default all are equal.",
    )
    seed: Seed = 0
    variance: Variance = Field(
        "sandwich",
        description="sandwich is the paper's and R's; small_sample is safer; guarded is that with an interval for "
        "skewed or rare distal outcomes; jackknife is the default with a cluster or across.",
    )

    # A setting may rest on a small share of the participants, for whom the sandwich is too small.
    defaults_with_across: ClassVar[dict[str, Any]] = {"variance": "jackknife"}

    @model_validator(mode="before")
    @classmethod
    def _jackknife_for_few_units(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("across"):  # a study file's analysis has it among its keys
            return cls.defaults_with_across | given
        if isinstance(given, dict) and given.get("cluster"):
            return {"variance": "jackknife"} | given
        return given

    @model_validator(mode="after")
    def _learner_takes_its_options(self) -> Self:
        check_learner_options(self.learner, self.learner_options)
        return self

    def features(self) -> set[str]:
        features = super().features()
        if not self.cross_fits:
            features.add(NOT_CROSS_FITTED)
        if isinstance(self.folds, str):
            features.add(FOLD_COLUMN)
        return features

    @property
    def random_seed(self) -> int:
        return self.seed

    @property
    def fold_count(self) -> int | None:
        return self.folds if isinstance(self.folds, int) else None

    @property
    def has_time_weights(self) -> bool:
        return self.time_weights is not None

    def time_weight_columns(self) -> set[str]:
        return _named(self.time_weights)

    @property
    def given_predictions(self) -> tuple[str, ...]:
        """The columns that take the place of a learner, if any."""
        return ()

    @property
    def cross_fits(self) -> bool:
        """Whether participants are split into folds: `history` always does, and `zero` may have nothing to fit."""
        has_model = self.learner != "zero" or self.estimates_probability or bool(self.outcome_columns())
        return not self.given_predictions and has_model and (self.cross_fit or self.learner == "history")

    def pre_treatment_columns(self) -> set[str]:
        named = _named(self.time_weights, *self.given_predictions)
        return super().pre_treatment_columns() | named | _columns(self.probability_formula)

    def settled_columns(self) -> set[str]:
        return super().settled_columns() | _named(self.folds)


class OwnPredictionOptions(TwoStageOptions):
    """The options of a kind whose first stage the user may supply."""

    mu0: str | None = Field(None, description="A column of your own predictions of the outcome without treatment.")
    mu1: str | None = Field(None, description="A column of your own predictions of the outcome with treatment.")

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if (self.mu0 is None) != (self.mu1 is None):
            raise PlanError("Give both mu0 and mu1, or neither.")
        return self

    @property
    def given_predictions(self) -> tuple[str, ...]:
        return () if self.mu0 is None or self.mu1 is None else (self.mu0, self.mu1)


class DistalOptions(OwnPredictionOptions):
    """Options of `dcee()`."""

    scale: ScaleKey = "difference"
    steps: int = Field(1, ge=1, le=MAX_REACH, description="Treat at this many decision points in a row, or at none.")
    probability_controls: FormulaText | None = Field(
        None, description="Formula from which to estimate the probability of treatment, where none was logged."
    )
    received: Received = None

    @property
    def received_column(self) -> str | None:
        return self.received

    @property
    def reach(self) -> int:
        return self.steps - 1

    @property
    def probability_formula(self) -> str | None:
        return self.probability_controls
