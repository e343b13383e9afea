"""Where a treatment helps. The mean of ψ given anything before the treatment is the effect there, so ψ can be searched.

Only eligible decision points are searched, since only there can an app choose. `estimate` gives their average effect.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from pydantic import Field, field_validator

from dcee_pipeline.estimation.combinations import PROXIMAL_OUTCOME, Clash
from dcee_pipeline.estimation.discovery.candidate_columns import candidate_features, candidate_names
from dcee_pipeline.estimation.discovery.moderator_search import Search, search
from dcee_pipeline.estimation.estimators.distal import corrections
from dcee_pipeline.estimation.estimators.two_stage import TwoStage
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.terms import joined
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary
from dcee_pipeline.estimation.options import FormulaText, OwnPredictionOptions, Unmoderated
from dcee_pipeline.estimation.references import WAGER_2024
from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.variances import SANDWICH, VarianceMethod
from dcee_pipeline.parallel import MapTasks

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis


class DiscoveryOptions(Unmoderated, OwnPredictionOptions):
    """Options of `discover()`."""

    candidates: FormulaText = Field(description="The pre-treatment columns that the effect may vary with: a + b + c.")

    @field_validator("candidates")
    @classmethod
    def _are_columns(cls, text: str) -> str:
        candidate_names(text)
        return text

    def pre_treatment_columns(self) -> set[str]:
        return super().pre_treatment_columns() | set(candidate_names(self.candidates))


class Discovery(TwoStage[DiscoveryOptions, DiscoveryOptions]):
    """An exploratory search for where a prompt helps, for a distal or a proximal outcome."""

    name = "discovery"
    options = DiscoveryOptions
    keys = DiscoveryOptions
    outcome_per_participant = None
    exploratory = True
    refusals = (
        Clash(PROXIMAL_OUTCOME, ("learner: history",), "a discovery has it for distal outcomes only, so use gam"),
        Clash("kind: discovery", ("primary", "family"), "it is exploratory"),
    )
    ignored = (Clash("kind: discovery", ("variance: small_sample",), "the search has its own jackknife"),)

    def select(self, analysis: "Analysis[DiscoveryOptions]", trial: Trial) -> Selection:
        """Choose the eligible rows. The outcome is a distal one if neither it nor its being missing ever varies."""
        is_distal = trial.never_varies(trial.outcome) and trial.never_varies(np.isnan(trial.outcome))
        return replace(super().select(analysis, trial), outcome_per_participant=is_distal)

    def predict(
        self, analysis: "Analysis[DiscoveryOptions]", trial: Trial, map_tasks: MapTasks, keep_models: bool
    ) -> Nuisance:
        controls = self.planned_controls(analysis.options, per_participant=trial.never_varies(trial.outcome))
        options = analysis.options.model_copy(update={"controls": controls})
        return super().predict(replace(analysis, options=options), trial, map_tasks, keep_models)

    def planned_controls(self, options: DiscoveryOptions, per_participant: bool) -> str:
        """A proximal outcome has enough rows to adjust for every candidate too."""
        return options.controls if per_participant else joined(options.controls, options.candidates)

    def pseudo_outcomes(self, analysis: "Analysis[DiscoveryOptions]", nuisance: Nuisance) -> np.ndarray:
        return analysis.scale.pseudo_outcomes(corrections(nuisance), nuisance.trial.outcome)

    def signal(self, analysis: "Analysis[DiscoveryOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        if not selection.outcome_per_participant:
            analysis.missing.check_proximal_outcomes(selection)
        signal = super().signal(analysis, selection, nuisance)
        return replace(signal, weights=signal.weights * signal.trial.eligible)

    def warn_of_pooled(self, analysis: "Analysis[DiscoveryOptions]", selection: Selection) -> None:
        super().warn_of_pooled(analysis, selection)
        is_searched = selection.is_analysed & self.has_weight(analysis.options, selection.trial)
        candidate_features(selection.trial.keep(is_searched), analysis.options.candidates)

    def search(self, analysis: "Analysis[DiscoveryOptions]", trial: Trial, nuisance: Nuisance | None) -> Search:
        """Rank the candidates, and judge the groups and the rule that are learned from them."""
        options = analysis.options
        analysis = replace(analysis, variance=SANDWICH)  # the search has its own jackknife, so this needs no refit
        signal = analysis.signal(analysis.select(trial), nuisance)
        signal.trial.require_varying_outcome()
        return search(signal, options.candidates, options.level, options.seed)

    def further_tables(
        self, analysis: "Analysis[DiscoveryOptions]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        result = self.search(analysis, trial, nuisance)
        summary = result.gain
        if not trial.compared_arms:
            summary = summary.with_columns(p_value=result.p_value, rule=pl.lit(result.rule))
        return {"discoveries": summary, "ranking": result.ranking, "groups": result.groups, "rule": result.leaves}

    @property
    def title(self) -> str:
        return "exploratory effect"

    def meaning(self, labels: Vocabulary) -> str:
        return "A discovery searches many candidates for where the effect is larger. It is exploratory."

    def method(self, scale: Scale) -> Sentence:
        text = (
            "The search for moderators tests the independent units' scores by flipping their signs, and judges what it "
            f"learns by the sequential validation of {WAGER_2024.citation}; it is {EXTENSION}."
        )
        return Sentence(text, (WAGER_2024,))

    def basis(self, options: DiscoveryOptions, done: FitRecord | None) -> str:
        return "the effect is among the eligible ones"

    def settings(
        self, options: DiscoveryOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        candidates = Sentence(f"Its candidates are {labels.formula(options.candidates)}.")
        return [candidates, *super().settings(options, done, labels, per_participant)]

    def variance_sentences(self, variance: VarianceMethod, units: str) -> list[Sentence]:
        of_search = Sentence(f"The intervals of the groups and of the rule are from the jackknife over {units}.")
        return [of_search, *(sentence.of_the_average_effect() for sentence in variance.describe(units))]
