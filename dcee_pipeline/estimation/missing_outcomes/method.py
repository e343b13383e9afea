"""What a method for missing outcomes must state. The estimators know a method through this alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import polars as pl

from dcee_pipeline.errors import warn
from dcee_pipeline.estimation.combinations import Clash
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import Sentence, Vocabulary, and_list
from dcee_pipeline.estimation.missing_outcomes.by_arm import rows_due
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.messages import Message

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

# Gives, as (rows,), how many times a shift is added to each of a trial's outcomes if it is missing.
Multiples = Callable[[Trial], np.ndarray]


@dataclass(frozen=True)
class MissingOutcomes:
    """A method for missing outcomes. Unless a subclass says otherwise, it analyses just the rows that have one."""

    options: Any  # of the analysis
    across: tuple[str, ...] = ()  # the components that the analysis sets, for its words

    key: ClassVar[str]  # the value of the option `missing_outcome`
    is_complete_case: ClassVar[bool] = False  # whether nothing makes up for the rows that are left out
    uses_unfinished: ClassVar[bool] = False  # whether participants still in follow-up are analysed, by the calendar
    imputes: ClassVar[bool] = False  # whether rows with no outcome are analysed, once that outcome is due
    basis: ClassVar[str] = ""  # a clause on whom the effect is about, if the method changes that
    refusals: ClassVar[tuple[Clash, ...]] = ()
    ignored: ClassVar[tuple[Clash, ...]] = ()

    def rows_left_out(self, trial: Trial) -> np.ndarray:
        """Return the (rows,) mask of the rows that are not analysed because they have no outcome."""
        return np.isnan(trial.outcome)

    def modelled_rows(self, trial: Trial) -> Trial:
        """Return the rows that the first stage predicts."""
        trial.require_outcomes()
        return trial.keep(~self.rows_left_out(trial))

    def follow_up_ends(self, log_ends: np.ndarray, longest: int) -> np.ndarray | int:
        """Return the last decision number at which a lagged outcome is expected, from each row's log's last.

        By default it is expected up to the longest log's end, since treatment may be what ended a log.
        """
        return longest

    def check_proximal_outcomes(self, selection: Selection) -> None:
        """Stop unless every arm has an outcome, and warn of the missing ones if the method does."""
        selection.trial.require_outcomes(among=selection.is_in_scope)
        self.warn_of_left_out(selection)

    def later_predictors(self, roles: Roles) -> list[str]:
        """Return the columns that the method reads to make up for missing outcomes, and that may follow treatment."""
        if self.is_complete_case:
            return []
        return sorted(self.options.auxiliary_columns().difference(roles.earlier))

    def warn_of_left_out(self, selection: Selection) -> None:
        """Warn of what the method cannot make up for. By default, warn of gaps in the `later_predictors`."""
        trial = selection.trial
        is_due = rows_due(selection, self.options.reach) & trial.eligible
        is_missing = is_due & np.isnan(trial.outcome)
        if not is_missing.any():
            return
        for name in self.later_predictors(trial.roles):
            column = trial.table[name]
            if column.dtype.is_float():
                column = column.fill_nan(None)
            is_unrecorded = is_due & column.is_null().to_numpy()
            if is_unrecorded.any():
                template = (
                    "'{column}' is in dropout_controls, so it must always be recorded. It is missing on {gaps:,} of "
                    "{total:,} eligible decision points, {both:,} of which lack the outcome too. There it corrects "
                    "nothing, so the effect may still be biased. Give it a 'fill' if no record means a known value, "
                    "such as no steps, or use another column. Gaps do no harm in one that is known before the "
                    "treatment: list it among the controls too."
                )
                both = np.count_nonzero(is_unrecorded & is_missing)
                warn(Message(template, column=name, gaps=int(is_unrecorded.sum()), total=int(is_due.sum()), both=both))

    def warn_of_few_outcomes(self, trial: Trial) -> None:
        """Warn if too few participants have the outcome for this method."""

    def extend_first_stage(self, nuisance: Nuisance) -> Nuisance:
        """Add to the first stage whatever else the method predicts."""
        return nuisance

    def complete(self, nuisance: Nuisance) -> list[Nuisance]:
        """Return first stages that have an outcome on every row, and that between them hold each repeat once."""
        return [nuisance]

    def adjust(self, signal: Signal, selection: Selection, nuisance: Nuisance | None) -> Signal:
        """Return the estimator's signal with whatever makes up for the missing outcomes, such as weights."""
        return signal

    def estimate(self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None) -> Effect:
        """Fit the analysis as often as the method needs, and pool the fits."""
        return analysis.estimate_selected(analysis.select(trial), nuisance)

    def for_shifts(self) -> "MissingOutcomes":
        """Return the method whose assumption a sensitivity table departs from."""
        return self

    def signal_of_unit_shift(self, signal: Signal, selection: Selection, multiples: Multiples) -> Signal | None:
        """Return the signal of what a shift of 1 adds to the effect, or None if each shift needs its own fit."""
        return None

    def tables(self, analysis: "Analysis[Any]", trial: Trial, nuisance: Nuisance | None) -> dict[str, pl.DataFrame]:
        """Return the method's own tables, by name."""
        return {}

    def describe(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        """Say what was done about missing outcomes, which is nothing if there were none."""
        if done is None or done.missing_outcomes:
            return self.sentences(done, labels, per_participant)
        return [Sentence(f"No {'participant' if per_participant else 'eligible decision point'} lacks the outcome.")]

    def assumptions(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[str]:
        """Say what is assumed of the missing outcomes, which is nothing if there were none."""
        if done is None or done.missing_outcomes:
            return self.assumed(labels, per_participant)
        return []

    def sentences(self, done: FitRecord | None, labels: Vocabulary, per_participant: bool) -> list[Sentence]:
        """Say what the method does where outcomes are missing."""
        raise NotImplementedError

    def assumed(self, labels: Vocabulary, per_participant: bool) -> list[str]:
        """Say what the method assumes where outcomes are missing."""
        return []

    def other_draws_in_words(self, labels: Vocabulary) -> str:
        """Return the words that follow "the treatment" if the method's model also holds other components' draws."""
        return f" (with the draws of {and_list(map(labels.name, self.across))})" if self.across else ""
