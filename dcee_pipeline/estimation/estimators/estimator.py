"""What the estimator of a kind of analysis must state. The pipeline and the report know a kind through this alone."""

from inspect import getdoc
from typing import TYPE_CHECKING, ClassVar, Generic, TypeVar

import polars as pl

from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import Sentence, Vocabulary, controls_in_words
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.received import per_received
from dcee_pipeline.estimation.scales import DIFFERENCE, Scale
from dcee_pipeline.estimation.selection import Reason, Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import solve
from dcee_pipeline.estimation.trial import ROLES, Roles, Trial
from dcee_pipeline.estimation.variances import SANDWICH, VarianceMethod
from dcee_pipeline.parallel import MapTasks

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

Options = TypeVar("Options", bound=EffectOptions)
Keys = TypeVar("Keys", bound=EffectOptions)


class Estimator(Generic[Options, Keys]):
    """A subclass gives a `signal`, or its own `estimate`. Its docstring describes it in the schema and the report."""

    name: ClassVar[str]  # the study file's `kind`
    options: type[Options]  # of its Python function; no two estimators share the class
    keys: type[Keys]  # of the study file: the options, or a subclass that asks for further tables

    # True: it takes one of `outcomes`, and the rows of finished participants. False: one of `proximal_outcomes`.
    outcome_per_participant: ClassVar[bool | None]  # None: either
    roles: ClassVar[tuple[str, ...]] = ROLES  # the fields of `Roles` that its Python function takes
    exploratory: ClassVar[bool] = False  # the report keeps it apart from the planned results
    has_nuisance: ClassVar[bool] = False  # whether `predict` fits a first stage, which is then an asset of its own
    refusals: ClassVar[tuple[Clash, ...]] = ()
    ignored: ClassVar[tuple[Clash, ...]] = ()

    # The other parts of its analyses.

    def scale(self, options: Options) -> Scale:
        """Return the scale that these options ask for."""
        return DIFFERENCE

    def variance(self, options: Options) -> VarianceMethod:
        """Return the variance that these options ask for."""
        return SANDWICH

    # Its mathematics.

    def check_roles(self, roles: Roles, options: Options) -> None:
        """Stop if the options give a column a use that its role forbids."""

    def select(self, analysis: "Analysis[Options]", trial: Trial) -> Selection:
        """Choose the rows to analyse, without looking at the treatment.

        By default a proximal effect is among eligible rows, and a distal one counts the others as no effect.
        """
        left_out = {
            Reason.ONLY_LOOKED_AHEAD_TO: ~trial.analysed,
            Reason.NO_OUTCOME: analysis.missing.rows_left_out(trial),
        }
        if not self.outcome_per_participant:
            left_out[Reason.INELIGIBLE] = ~trial.eligible
        return Selection(trial, left_out, bool(self.outcome_per_participant))

    def modelled_rows(self, analysis: "Analysis[Options]", trial: Trial) -> Trial:
        """Return the rows that the first stage predicts, if there is one."""
        return analysis.missing.modelled_rows(trial)

    def predict(
        self, analysis: "Analysis[Options]", trial: Trial, map_tasks: MapTasks, keep_models: bool
    ) -> Nuisance | None:
        """Fit the first stage, if there is one."""
        return None

    def signal(self, analysis: "Analysis[Options]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        """Return the signal of the selected rows. `nuisance` is what `predict` gave."""
        raise NotImplementedError(f"The kind '{self.name}' has no signal.")

    def estimate(self, analysis: "Analysis[Options]", selection: Selection, nuisance: Nuisance | None) -> Effect:
        """Estimate the effect on the selected rows."""
        signal = analysis.signal(selection, nuisance)
        effect = solve(signal, analysis.options)
        return per_received(effect, signal) if analysis.options.received_column else effect

    def warn_of_first_stage(self, analysis: "Analysis[Options]", nuisance: Nuisance) -> None:
        """Warn of what the recorded outcomes and their predictions show, once however many fits are pooled."""

    def warn_of_pooled(self, analysis: "Analysis[Options]", selection: Selection) -> None:
        """Raise the warnings of its fit that need no treatment, by calling the functions that the fit calls.

        This is for a blinded study. The trial's treatments and probabilities are placeholders.
        """

    # Its tables.

    def further_tables(
        self, analysis: "Analysis[Options]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        """Return its tables of effects, by name, besides those that every effect gives."""
        return {}

    def expressions(self, keys: Keys) -> dict[str, str]:
        """Return the SQL that `further_tables` needs, by the name of the column that is to hold each result."""
        return {}

    # Its words.

    @property
    def title(self) -> str:
        """What it estimates, in a few words."""
        return f"{self.name.replace('_', ' ')} effect"

    def heading(self, options: Options, scale: Scale) -> str:
        """Return the first line of a printed fit."""
        return self.title.capitalize()

    def meaning(self, labels: Vocabulary) -> str:
        """Say what such an effect is, for an investigator."""
        return getdoc(self) or ""

    def method(self, scale: Scale) -> Sentence:
        """Say how such an effect is estimated."""
        return Sentence(f"The kind “{self.name}” estimates this: {getdoc(self)}")

    def subject(self, options: Options, part: str | None, labels: Vocabulary) -> str:
        """Return the words for what has the effect. `part` names one of several effects."""
        one = "a received" if options.received_column else "one"
        return f"{one} {arm_in_words(part, labels)}{labels.treatment}"

    def basis(self, options: Options, done: FitRecord | None) -> str:
        """Return a clause on which of the analysed decision points the effect averages over, if one is needed."""
        return ""

    def first_stage_summary(self, options: Options) -> str:
        """Return a few words on what the first stage fits."""
        return "in each arm"

    def settings(
        self, options: Options, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        """Say what the estimator did in this analysis, or without a record, what it will do."""
        controls = options.controls if done is None else done.controls
        return [Sentence(f"It uses {controls_in_words(controls, labels)}.")]

    def variance_sentences(self, variance: VarianceMethod, units: str) -> list[Sentence]:
        """Say how the standard errors were found. `units` is "participants" or "teams"."""
        return variance.describe(units)

    def table_sentences(self, keys: Keys) -> list[Sentence]:
        """Say how the further tables that the study file asks for were made."""
        return []

    def assumptions(self, analysis: "Analysis[Options]", labels: Vocabulary) -> list[str]:
        """Say what the estimator rests on beyond the randomization, which the data cannot check."""
        return []


def arm_in_words(part: str | None, labels: Vocabulary) -> str:
    """Return an arm's name as it stands before the word for a treatment, or nothing if there is only one effect."""
    return f"“{labels.part(part)}” " if part else ""
