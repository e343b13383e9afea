"""The distal effect (Qian 2025), of each arm a against arm 0, over a run of k decision points.

ρₐ = 1(A = a) / pₐ if eligible, else 1        Rⱼ = ρₐ(t) ⋯ ρₐ(t + j)        R₋₁ = 1
φₐ = Y + Σⱼ (Rⱼ − Rⱼ₋₁) (Y − μₐ at t + j)      ψ = φₐ − φ₀

With two arms and one step, ψ = I (A − p) / (p (1 − p)) · (Y − (1 − p) μ₁ − p μ₀).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import polars as pl
from pydantic import Field, FiniteFloat

from dcee_pipeline.errors import LogsTooShortError, warn
from dcee_pipeline.estimation.combinations import PLACEBO_CHECK, POLICY_GAIN, Clash, needs_two_arms
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.estimators.estimator import arm_in_words
from dcee_pipeline.estimation.estimators.policy_gains import estimate_gain, warn_of_large_change
from dcee_pipeline.estimation.estimators.two_stage import TwoStage, warn_of_outcome
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import LEAST_PROBABILITY, Nuisance, with_effect_terms
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence, Vocabulary
from dcee_pipeline.estimation.missing_outcomes.shift_table import ShiftKeys
from dcee_pipeline.estimation.options import DistalOptions, listed
from dcee_pipeline.estimation.references import QIAN_2025
from dcee_pipeline.estimation.scales import SCALES, Scale
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.trial import ROLES, Trial
from dcee_pipeline.parallel import in_parts

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

FEWEST_RUNS = 30


class DistalKeys(DistalOptions, ShiftKeys):
    policies: dict[str, str | FiniteFloat | tuple[str | FiniteFloat, ...]] = Field(
        {},
        description="Named changes of the probability, each a number or SQL on pre-treatment columns. Each gets the "
        "gain in the mean outcome that it would bring. Several arms share a change, or a list gives each its own.",
    )

    def change_columns(self, policy: str) -> dict[str, str]:
        """Return the SQL of a policy's changes, by the name of the column that is to hold each."""
        changes = listed(self.policies[policy])
        if len(changes) == 1:
            return {f"policies.{policy}": str(changes[0])}
        return {f"policies.{policy}[{arm}]": str(change) for arm, change in enumerate(changes, start=1)}


class Distal(TwoStage[DistalOptions, DistalKeys]):
    """The effect of one prompt on an outcome at the end of the study."""

    name = "distal"
    options = DistalOptions
    keys = DistalKeys
    outcome_per_participant = True
    roles = (*ROLES, "due", "across")
    refusals = (
        needs_two_arms("mu0", "probability_controls"),
        Clash("probability_controls", ("steps", "mu0"), "it would not be doubly robust"),
        Clash("probability_controls", (PLACEBO_CHECK,), "it cannot test what that assumes"),
        Clash(
            "sensitivity", ("steps", "probability_controls"), "the shifts are for one step with a logged probability"
        ),
        Clash(
            "policies",
            ("steps", "probability_controls"),
            "a gain is a difference, summed over single decision points with logged probabilities",
        ),
        Clash(POLICY_GAIN, ("moderators", "time_weights"), "the change says where and by how much"),
        Clash("mu0", ("learner", "learner_options", "controls"), "mu0 and mu1 take the place of a learner"),
        *TwoStage.refusals,
    )
    ignored = (
        Clash("policies", ("time_weights",), "only the effect is weighted, and a gain sums over every decision point"),
        *TwoStage.ignored,
    )

    def scale(self, options: DistalOptions) -> Scale:
        return SCALES[options.scale]

    def has_weight(self, options: DistalOptions, trial: Trial) -> np.ndarray:
        has_weight = super().has_weight(options, trial)
        return has_weight & _starts_a_whole_run(trial, trial, options.steps) if options.steps > 1 else has_weight

    def pseudo_outcomes(self, analysis: "Analysis[DistalOptions]", nuisance: Nuisance) -> np.ndarray:
        values = [
            analysis.scale.pseudo_outcomes(corrections(completed, analysis.options.steps), completed.trial.outcome)
            for completed in analysis.missing.complete(nuisance)
        ]
        return values[0] if len(values) == 1 else np.concatenate(values)  # a long log's are not copied for nothing

    def signal(self, analysis: "Analysis[DistalOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        assert nuisance is not None
        options = analysis.options
        modelled = nuisance.trial
        signal = super().signal(analysis, selection, nuisance)
        scale = analysis.scale.for_outcome(modelled)
        weights = signal.weights
        notes = []
        if options.steps > 1:
            weights = weights * _starts_a_whole_run(signal.trial, selection.trial, options.steps)
            notes.append(_count_runs(modelled, options.steps, weights))
        has_one_draw_each = len(signal.trial.member) == len(signal.trial.ids)
        if has_one_draw_each and not signal.trial.eligible.all() and not options.received:
            notes.append(_count_ineligible(signal.trial))
        if options.probability_formula is not None:
            notes.append(_count_clipped(nuisance))
            _warn_of_unprotected(options)
            formula = with_effect_terms(options.probability_formula, options, modelled.roles.decision)
            imputed = build_controls(modelled, formula).imputed
            signal = replace(signal, imputed_controls=[*signal.imputed_controls, *imputed])
        guard = analysis.variance.guard(modelled, partial(_prediction_errors, analysis, nuisance))
        return replace(signal, scale=scale, weights=weights, notes=notes, guard=guard)

    def warn_of_first_stage(self, analysis: "Analysis[DistalOptions]", nuisance: Nuisance) -> None:
        warn_of_outcome(analysis, nuisance)

    def warn_of_pooled(self, analysis: "Analysis[DistalOptions]", selection: Selection) -> None:
        super().warn_of_pooled(analysis, selection)
        _warn_of_unprotected(analysis.options)
        keys: DistalKeys = analysis.keys
        for policy in keys.policies:
            columns = list(keys.change_columns(policy))
            if set(columns).issubset(selection.trial.roles.computed):  # a blinded study withholds some
                warn_of_large_change(selection.trial, f"policies.{policy}", columns)

    def expressions(self, keys: DistalKeys) -> dict[str, str]:
        expressions: dict[str, str] = {}
        for policy in keys.policies:
            expressions |= keys.change_columns(policy)
        return expressions

    def further_tables(
        self, analysis: "Analysis[DistalOptions]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        keys: DistalKeys = analysis.keys
        tables = keys.shift_tables(analysis, trial, nuisance)
        if not keys.policies:
            return tables
        signal = analysis.signal(analysis.select(trial), nuisance)
        gains = []
        for policy in keys.policies:
            gain = estimate_gain(signal, analysis.options, trial, f"policies.{policy}", [*keys.change_columns(policy)])
            gains.append(gain.with_columns(policy=pl.lit(policy)))
        return tables | {"policies": pl.concat(gains)}

    def heading(self, options: DistalOptions, scale: Scale) -> str:
        run = f" of {options.steps} decision points in a row" if options.steps > 1 else ""
        return f"Distal causal excursion effect{run}"

    def meaning(self, labels: Vocabulary) -> str:
        return (
            f"A distal effect is what one {labels.treatment}, not the whole intervention, does to an outcome at the "
            "end of the study. It is averaged over all analysed decision points, and ineligible ones count as zero."
        )

    def method(self, scale: Scale) -> Sentence:
        text = (
            f"Distal causal excursion effects are estimated by the two-stage method of {QIAN_2025.citation}, which "
            "projects on the moderators the inverse-probability-weighted residuals from any prediction of the outcome."
        )
        return Sentence(text, (QIAN_2025,))

    def subject(self, options: DistalOptions, part: str | None, labels: Vocabulary) -> str:
        if options.steps == 1:
            return super().subject(options, part, labels)
        return f"a run of {options.steps} {arm_in_words(part, labels)}{labels.treatments}, against none,"

    def basis(self, options: DistalOptions, done: FitRecord | None) -> str:
        if done is None or not done.has_one_draw_each or options.has_time_weights:
            return super().basis(options, done)
        ineligible = done.participants - done.eligible_points
        if not ineligible:
            return ""
        return f"the effect is diluted, since it counts as zero for the {ineligible:,} not eligible for the draw"

    def planned_controls(self, options: DistalOptions, per_participant: bool) -> str:
        return with_effect_terms(options.controls, options, "decision")

    def settings(
        self, options: DistalOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        sentences = super().settings(options, done, labels, per_participant)
        if options.steps > 1:
            text = f"It is the effect of treating at every eligible one of {options.steps} decision points in a row"
            sentences.append(Sentence(f"{text} ({EXTENSION})."))
        if options.probability_formula is not None:
            terms = labels.formula(with_effect_terms(options.probability_formula, options, "decision"))
            text = f"The probability of treatment is a logistic regression on {terms or 'a constant'}"
            sentences.append(Sentence(f"{text} ({EXTENSION})."))
        return sentences

    def table_sentences(self, keys: DistalKeys) -> list[Sentence]:
        sentences = keys.shift_sentences()
        if keys.policies:
            sentences.append(Sentence(f"The gains of other policies are first-order estimates ({EXTENSION})."))
        return sentences

    def assumptions(self, analysis: "Analysis[DistalOptions]", labels: Vocabulary) -> list[str]:
        options = analysis.options
        if options.probability_formula is None:
            return []
        terms = labels.formula(options.probability_formula)
        held_by = f"{terms} and the controls" if terms else "the controls"
        return [
            f"The probability of treatment is estimated, so {held_by} must hold every common cause of treatment and "
            "outcome."
        ]


def corrections(nuisance: Nuisance, steps: int = 1) -> np.ndarray:
    """Return each arm's φ − Y, as (repeats, arms, rows)."""
    phi = np.zeros(nuisance.mu.shape)
    outcome = nuisance.trial.outcome

    def add_step(repeat: int, arm: int, rise: np.ndarray, later: np.ndarray | None, part: slice) -> None:
        rows = part if later is None else later[part]
        # Subtracting before weighting keeps the digits of an outcome far from zero.
        phi[repeat, arm, part] += rise[part] * (outcome[rows] - nuisance.mu[repeat, arm, rows])

    for repeat, arm in np.ndindex(phi.shape[:2]):
        for rise, later in _rises(nuisance.randomized(repeat), arm, steps):
            list(in_parts(partial(add_step, repeat, arm, rise, later), len(rise)))
    return phi


def _rises(trial: Trial, arm: int, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Yield Rⱼ − Rⱼ₋₁, with the rows at t + j if j > 0. A decision point that the log lacks counts as ineligible."""
    followed = trial.followed(arm)
    run = followed
    yield run - 1, None
    if steps == 1:
        return
    for later in trial.later_rows(steps - 1, "steps"):
        longer_run = run * np.where(later < 0, 1, followed[later])
        yield longer_run - run, later
        run = longer_run


def _starts_a_whole_run(trial: Trial, everyone: Trial, steps: int) -> np.ndarray:
    """Return the mask of the trial's rows from which a run ends by the last decision point that anyone reached."""
    last_start = everyone.decisions("steps").max() - (steps - 1)
    return np.asarray(trial.decisions("steps") <= last_start)


def _prediction_errors(analysis: "Analysis[DistalOptions]", nuisance: Nuisance) -> np.ndarray:
    """Return the first stage's error on every row, with missing outcomes completed where the method does that."""
    errors = [completed.prediction_errors() for completed in analysis.missing.complete(nuisance)]
    return errors[0] if len(errors) == 1 else np.sqrt(np.mean(np.square(errors), axis=0))


def _count_runs(trial: Trial, steps: int, weights: np.ndarray) -> str:
    """Return the fit's note on how many runs followed each arm throughout. Stop or warn if they are too few."""
    if not weights.any():
        raise LogsTooShortError(f"No log is long enough for a run of {steps} decision points. Use fewer steps.")
    counts = []
    for arm in range(len(trial.arms)):
        run_weight = 1 + sum(rise for rise, _ in _rises(trial, arm, steps))
        # A run with no eligible point has the weight 1, and one that left the arm has 0.
        was_followed = np.asarray(run_weight)[trial.analysed] > 1 + 1e-9
        counts.append(np.count_nonzero(was_followed & (weights > 0)))
    followed = ", ".join(f"{count:,} were {trial.arm_words(arm)}" for arm, count in enumerate(counts))
    note = f"Of {np.count_nonzero(weights):,} runs of {steps} decision points, {followed} at every eligible one."
    if min(counts) == 0:
        raise SparseDataError(f"{note} So there is nothing to compare. Use fewer steps.")
    if min(counts) < FEWEST_RUNS:
        warn(f"{note} That is too few to trust the estimate or its interval. Use fewer steps.")
    return note


def _count_ineligible(trial: Trial) -> str:
    """Return the fit's note on how far those who were not eligible dilute the effect of a single draw."""
    return (
        f"The effect is over all {len(trial.ids):,} participants, and counts as zero for the "
        f"{np.count_nonzero(~trial.eligible):,} not eligible for the draw. For the effect among the eligible, analyse "
        "only their rows: in a study file, with `where: eligible`."
    )


def _count_clipped(nuisance: Nuisance) -> str:
    """Return the fit's note on how many estimated probabilities were clipped, and warn if any were."""
    p = nuisance.others["probability"][:, nuisance.trial.eligible]
    is_clipped = (p <= LEAST_PROBABILITY) | (p >= 1 - LEAST_PROBABILITY)
    clipped = np.count_nonzero(is_clipped.any(axis=0))
    limits = f"[{LEAST_PROBABILITY}, {1 - LEAST_PROBABILITY}]"
    note = f"{clipped:,} of {p.shape[1]:,} estimated probabilities were clipped to {limits}."
    if clipped:
        warn(f"{note} Treatment is all but certain there, so the estimate rests on the outcome's model.")
    return note


def _warn_of_unprotected(options: DistalOptions) -> None:
    """Warn if the probability is estimated, and the learner would not make up for a wrong model of it."""
    if options.estimates_probability and options.learner in ("zero", "history"):
        warn(f"The learner '{options.learner}' gives no protection against a wrong model of the probability. Use gam.")
