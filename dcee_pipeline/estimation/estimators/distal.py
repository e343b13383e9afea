"""The distal effect (Qian 2025), of each arm a against arm 0, over a run of k decision points.

ρₐ = 1(A = a) / pₐ if eligible, else 1        Rⱼ = ρₐ(t) ⋯ ρₐ(t + j)        R₋₁ = 1
φₐ = Y + Σⱼ (Rⱼ − Rⱼ₋₁) (Y − μₐ at t + j)      ψ = φₐ − φ₀

With two arms and one step, ψ = I (A − p) / (p (1 − p)) · (Y − (1 − p) μ₁ − p μ₀).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np
import polars as pl
from pydantic import Field, FiniteFloat, model_validator

from dcee_pipeline.errors import TooFewParticipantsError, warn
from dcee_pipeline.estimation.effect import Effect, arm_comparisons, ratio_scale
from dcee_pipeline.estimation.estimators.data_support import require_no_negative_outcome
from dcee_pipeline.estimation.estimators.kind import EXTENSION, arm_in
from dcee_pipeline.estimation.estimators.outcome_warnings import warn_of_outcome
from dcee_pipeline.estimation.estimators.policy_changes import read_change, require_plain_policy
from dcee_pipeline.estimation.estimators.shift_table import ShiftKeys, shift_table
from dcee_pipeline.estimation.estimators.two_stage import TwoStage, time_weights
from dcee_pipeline.estimation.inference.equations import Equations
from dcee_pipeline.estimation.inference.moderator_grids import Moderators
from dcee_pipeline.estimation.learners.nuisance import LEAST_PROBABILITY, Nuisance
from dcee_pipeline.estimation.options import DistalOptions, TwoStageOptions
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.parallel import in_parts

FEWEST_RUNS = 30


class DistalKeys(DistalOptions, ShiftKeys):
    policies: dict[str, str | FiniteFloat] = Field(
        {},
        description="Named changes of the probability, each a number or SQL on pre-treatment columns. Each gets the "
        "gain in the mean outcome that it would bring.",
    )

    @model_validator(mode="after")
    def _tables_can_be_made(self) -> Self:
        if self.sensitivity:
            _require_shiftable(self)
        if self.policies:
            require_plain_policy(self, "policies")
        return self


class Distal(TwoStage[DistalOptions, DistalKeys]):
    """The effect of one prompt on an outcome at the end of the study."""

    name = "distal"
    options, keys = DistalOptions, DistalKeys
    outcome_per_participant = True
    meaning = (
        "A distal effect is what one treatment, not the whole intervention, does to an outcome at the end of the "
        "study. It is averaged over all analysed decision points, and ineligible ones count as zero."
    )
    method = (
        "Distal causal excursion effects are estimated by the two-stage method of Qian (2025), which predicts the "
        "outcome from the controls and then projects the inverse-probability-weighted residuals on the moderators."
    )
    references = {
        "Qian (2025)": "Qian T (2025). Distal causal excursion effects: modeling long-term effects of time-varying "
        "treatments in micro-randomized trials."
    }

    def estimate(self, trial: Trial, options: DistalOptions, nuisance: Nuisance | None) -> Effect:
        assert nuisance is not None
        rows, notes = nuisance.trial, []
        weights = time_weights(rows.keep(rows.analysed), options)
        if options.scale == "ratio":
            require_no_negative_outcome(rows)
        if options.steps > 1:
            last_start = trial.decisions("steps").max() - options.reach
            weights = weights * (rows.decisions("steps") <= last_start)[rows.analysed]
            notes.append(_count_runs(rows, options.steps, weights))
        if options.estimates_probability:
            notes.append(_count_clipped(nuisance, options))
        effect = self.project(trial, options, nuisance, partial(pseudo_outcomes, options), weights, rows.compared_arms)
        warn_of_outcome(nuisance, options)
        scale = ratio_scale(rows.outcome[rows.starts]) if options.scale == "ratio" else options.scale
        return replace(effect, _comparisons=arm_comparisons(rows.arms), _scale=scale, _notes=notes)

    def expressions(self, keys: DistalKeys) -> dict[str, str]:
        return {f"policies.{name}": str(change) for name, change in keys.policies.items()}

    def further_tables(self, trial: Trial, keys: DistalKeys, nuisance: Nuisance | None) -> dict[str, pl.DataFrame]:
        assert nuisance is not None
        tables = {"sensitivity": self.shifted(trial, keys, nuisance, keys.shifts)} if keys.sensitivity else {}
        gains = [
            self.gain(trial, keys, nuisance, column).with_columns(policy=pl.lit(name))
            for name, column in zip(keys.policies, self.expressions(keys), strict=True)
        ]
        return tables | ({"policies": pl.concat(gains)} if gains else {})

    def gain(self, everyone: Trial, options: DistalOptions, nuisance: Nuisance, column: str) -> pl.DataFrame:
        """The mean over participants of Σₜ δ ψ: the first-order gain from moving each probability by δ."""
        trial = nuisance.trial
        change, is_first = read_change(trial, column), np.diff(trial.member, prepend=-1) > 0

        def totals(stage_1: Nuisance, repeat: int) -> np.ndarray:
            return trial.totals(change * pseudo_outcomes(options, stage_1, repeat)[0])[None, trial.member]

        mean = self.project(everyone, options.model_copy(update={"moderators": "1"}), nuisance, totals, 1.0 * is_first)
        prompts = read_change(everyone, column).sum() / len(everyone.ids)
        return mean.estimates.select("estimate", "std_error", "conf_low", "conf_high", "p_value", prompts=prompts)

    def shifted(
        self, everyone: Trial, options: DistalOptions, nuisance: Nuisance | None, shifts: Sequence[float] | None
    ) -> pl.DataFrame:
        """The estimator is linear in the outcome, so a shift adds that much of the effect on having no outcome."""
        _require_shiftable(options)
        weighted = self.estimate(everyone, options.model_copy(update={"missing_outcome": "weight"}), nuisance)
        base, moderators, missing = weighted._inference, weighted._moderators, np.isnan(everyone.outcome)
        assert isinstance(moderators, Moderators)
        design, weights = moderators.design, time_weights(everyone, options)
        matrix = design.matrix({index: design.block(index, everyone.table) for index in design.encodings}, len(weights))
        everyone.refuse(
            ~np.isfinite(matrix).all(axis=1),
            "A moderator is missing, or has a level that nobody with an outcome has,",
            "The sensitivity table needs the moderators of participants with no outcome too.",
        )
        equations, control = Equations.least_squares(everyone, base.rotation(matrix), weights), everyone.followed(0)
        arms = (everyone.followed(arm) - control for arm in range(1, len(everyone.arms)))
        slopes, residuals = zip(*(equations.solve(arm * (missing - missing.mean())) for arm in arms), strict=True)
        noise = np.zeros_like(base.noise)
        noise[: len(everyone.units)] = np.hstack([equations.influence(one, options.variance) for one in residuals])

        def effect_at(shift: float) -> Effect:
            coefficients = base.coefficients + shift * np.concatenate(slopes)
            return replace(
                weighted, _inference=replace(base, coefficients=coefficients, noise=base.noise + shift * noise)
            )

        return shift_table(effect_at, everyone.outcome[everyone.starts], shifts)

    def heading(self, effect: Effect, options: DistalOptions) -> list[str]:
        run = f" of {options.steps} decision points in a row" * (options.steps > 1)
        return [f"Distal causal excursion effect{run}", *self.stage_lines(effect, options)]

    def subject(self, keys: DistalKeys, part: str | None) -> str:
        if keys.steps == 1:
            return super().subject(keys, part)
        return f"a run of {keys.steps} {arm_in(part)}s, against none,"

    def settings(self, keys: DistalKeys) -> list[str]:
        extensions = {
            "The effect is a ratio of means": keys.scale == "ratio",
            f"It is of treating at every eligible one of {keys.steps} decision points in a row": keys.steps > 1,
            f"The probability is a logistic regression on {keys.probability_controls}": keys.estimates_probability,
            "A sensitivity analysis shifts the missing outcomes": keys.sensitivity,
            "The gains of other policies are first-order estimates": keys.policies,
        }
        return [*super().settings(keys), *(f"{text} ({EXTENSION})." for text, used in extensions.items() if used)]


def pseudo_outcomes(options: TwoStageOptions, nuisance: Nuisance, repeat: int) -> np.ndarray:
    trial, phi = nuisance.randomized(repeat), np.zeros(nuisance.mu[repeat].shape)

    def add(arm: int, rise: np.ndarray, later: np.ndarray | None, at: slice) -> None:
        rows = at if later is None else later[at]
        # Subtracting before weighting keeps the digits of an outcome far from zero.
        phi[arm, at] += rise[at] * (trial.outcome[rows] - nuisance.mu[repeat, arm, rows])

    for arm in range(len(phi)):
        for rise, later in _rises(trial, arm, options.steps):
            list(in_parts(partial(add, arm, rise, later), len(rise)))
    return phi + trial.outcome if options.scale == "ratio" else phi[1:] - phi[0]


def _rises(trial: Trial, arm: int, steps: int) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Rⱼ − Rⱼ₋₁, with the rows at t + j if j > 0. A decision point that the log lacks counts as ineligible."""
    run = followed = trial.followed(arm)
    yield run - 1, None
    for rows in trial.later_rows(steps - 1, "steps") if steps > 1 else ():
        before, run = run, run * np.where(rows < 0, 1, followed[rows])
        yield run - before, rows


def _count_runs(trial: Trial, steps: int, weights: np.ndarray) -> str:
    if not weights.any():
        raise TooFewParticipantsError(f"No log is long enough for a run of {steps} decision points. Use fewer steps.")
    runs = np.array([1 + sum(rise for rise, _ in _rises(trial, arm, steps)) for arm in range(len(trial.arms))])
    counts = ((runs[:, trial.analysed] > 1 + 1e-9) & (weights > 0)).sum(axis=1)
    followed = ", ".join(f"{count:,} were {trial.arm_words(arm)}" for arm, count in enumerate(counts))
    note = f"Of {np.count_nonzero(weights):,} runs of {steps} decision points, {followed} at every eligible one."
    if not counts.all():
        raise TooFewParticipantsError(f"{note} So there is nothing to compare. Use fewer steps.")
    if counts.min() < FEWEST_RUNS:
        warn(f"{note} That is too few to trust the estimate or its interval. Use fewer steps.")
    return note


def _count_clipped(nuisance: Nuisance, options: DistalOptions) -> str:
    p = nuisance.others["probability"][:, nuisance.trial.eligible]
    clipped = np.count_nonzero(((p <= LEAST_PROBABILITY) | (p >= 1 - LEAST_PROBABILITY)).any(axis=0))
    note = (
        f"{clipped:,} of {p.shape[1]:,} estimated probabilities were clipped to [{LEAST_PROBABILITY}, "
        f"{1 - LEAST_PROBABILITY}]."
    )
    if clipped:
        warn(f"{note} Treatment is all but certain there, so the estimate rests on the outcome's model.")
    if options.learner in ("zero", "history"):
        warn(f"The learner '{options.learner}' gives no protection against a wrong model of the probability. Use gam.")
    return note


def _require_shiftable(options: DistalOptions) -> None:
    options.refuse(
        "scale", "steps", "probability_controls", beside="the shift table", why="it is for the plain difference"
    )
