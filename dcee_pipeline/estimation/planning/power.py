"""Participants needed, power, or the detectable effect, for a two-sided test."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.planning.power_models import DistalPowerModel, PowerModel, ProximalPowerModel


@dataclass(frozen=True)
class Power:
    """What `power()` returns: a sample size, an effect and the power that they give together."""

    participants: int  # to enrol
    effect: float
    power: float
    std_error: float  # of the estimate, with that many participants
    level: float
    dropout: float = 0.0

    @property
    def completers(self) -> int:
        """The number of participants who are expected to have an outcome."""
        return _completers(self.participants, self.dropout)


def power(
    *,
    participants: int | None = None,
    effect: float | None = None,
    power: float | None = None,
    decision_points: int | None = None,
    eligibility: float = 1.0,
    probability: float | Sequence[float] | None = None,
    outcome_sd: float | None = None,
    r_squared: float = 0.0,
    pilot_std_error: float | None = None,
    pilot_participants: int | None = None,
    level: float = 0.95,
    outcome_rate: float | None = None,
    proximal: bool = False,
    initial_effect: float | None = None,
    peak: float | None = None,
    dropout: float = 0.0,
    distal_placebo: bool = False,
) -> Power:
    """Find the sample size, the power or the detectable effect of a micro-randomized trial, for a two-sided test.

    Give two of `participants`, `effect` and `power`, and the third is solved for. Then describe either a design, with
    `decision_points`, `probability`, and `outcome_sd` or `outcome_rate`; or a pilot, with `pilot_std_error` and
    `pilot_participants`.

    Parameters
    ----------
    participants : int, optional
        The number to enrol, including those who will drop out.
    effect : float, optional
        The marginal distal effect, as `dcee()` defines it: averaged over all decision points, with ineligible ones as
        0. With `proximal`, it is the mean effect among eligible points; with `outcome_rate` too, it is the log of the
        risk ratio.
    power : float, optional
        The probability of detecting the effect, such as 0.8.
    decision_points : int, optional
        The number for each participant, eligible or not.
    eligibility : float, default 1
        The share of decision points that are eligible.
    probability : float or sequence of float, optional
        The probability of treatment at an eligible point. With several arms, list that of each but the reference. The
        plan is then for the rarest of them against the reference, at `level`.
    outcome_sd : float, optional
        The standard deviation of the outcome between participants or, with `proximal`, of one decision point's outcome.
    r_squared : float, default 0
        The share of the outcome's variance that the controls explain. A proximal risk ratio cannot take it.
    pilot_std_error : float, optional
        The standard error of the effect in a pilot that had the same design.
    pilot_participants : int, optional
        The number of participants in that pilot's estimate.
    level : float, default 0.95
        The confidence level. The test's alpha is 1 − level.
    outcome_rate : float, optional
        The mean of a binary outcome, in place of `outcome_sd`. With `proximal`, it is the rate without treatment.
    proximal : bool, default False
        Plan a design for a proximal effect in place of a distal one.
    initial_effect : float, optional
        The proximal effect at the first decision point. The effect then follows a line whose mean is `effect`. By
        default it is constant.
    peak : float, optional
        The decision point, counted from 1, at which the effect turns. It makes that line a parabola.
    dropout : float, default 0
        The share of participants who give no outcome at all.
    distal_placebo : bool, default False
        Say that `pilot_std_error` is that of a distal effect under placebo treatments. It then lacks the effect² of the
        formula in the notes, which is added.

    Returns
    -------
    Power
        It has `participants`, `effect`, `power`, `std_error`, `level`, `dropout` and `completers`. Its `power` is that
        of the whole number of participants, and so may be a little above the power asked for.

    Raises
    ------
    PlanError
        If the arguments are out of range or do not fit together, or the outcome as described cannot have the effect.

    Notes
    -----
    For a distal design with treatment probability p, n times the estimate's variance is

        eligibility · outcome_sd² (1 − r_squared) / (decision_points · p (1 − p)) + effect² (1 − 2 / decision_points)

    A proximal design follows Liao et al. (2016), or Cohn et al. (2023) for a binary outcome.

    Examples
    --------
    The number to enrol, to detect that each prompt adds 40 steps to a distal outcome:

    >>> import dcee_pipeline as dp
    >>> design = dict(decision_points=210, eligibility=0.7, probability=0.4, outcome_sd=3000, r_squared=0.3)
    >>> plan = dp.power(effect=40, power=0.8, dropout=0.2, **design)
    >>> plan.participants, plan.completers
    (538, 430)

    The effect that 300 participants could detect, given a pilot of 35:

    >>> plan = dp.power(participants=300, power=0.8, pilot_std_error=105, pilot_participants=35)
    >>> round(plan.effect)
    101
    """
    _check_question(participants, effect, power, level, dropout)
    _require(proximal or initial_effect is None, "initial_effect belongs to a proximal design", "a distal one")
    _require(peak is None or initial_effect is not None, "peak needs initial_effect", "by itself")
    mentions_design = any(value is not None for value in (decision_points, probability, outcome_sd, outcome_rate))
    mentions_pilot = pilot_std_error is not None or pilot_participants is not None
    has_one_outcome = (outcome_sd is None) != (outcome_rate is None)
    model: PowerModel
    if pilot_std_error is not None and pilot_participants is not None and not mentions_design:
        model = _pilot_model(level, pilot_std_error, pilot_participants, distal_placebo)
        has_design_defaults = eligibility == 1 and r_squared == 0 and initial_effect is None
        _require(has_design_defaults, "eligibility, r_squared and initial_effect belong to a design", "a pilot")
    elif decision_points is not None and probability is not None and has_one_outcome and not mentions_pilot:
        design = _TrialDesign(
            decision_points=decision_points,
            eligibility=eligibility,
            probabilities=np.ravel(probability),
            outcome_sd=outcome_sd,
            outcome_rate=outcome_rate,
            r_squared=r_squared,
        )
        model = design.proximal_model(level, initial_effect, peak) if proximal else design.distal_model(level)
    else:
        raise PlanError(
            "Describe either a design (decision_points, probability, and outcome_sd or outcome_rate) "
            "or a pilot (pilot_std_error and pilot_participants)."
        )
    return _solve(model, participants=participants, effect=effect, power=power, dropout=dropout)


def _check_question(
    participants: int | None, effect: float | None, power: float | None, level: float, dropout: float
) -> None:
    if [participants, effect, power].count(None) != 1:
        raise PlanError("Give exactly two of participants, effect and power; the third is solved for.")
    _require(0 < level < 1, "level must be between 0 and 1", level)
    if participants is not None:
        is_count = participants >= 2 and participants % 1 == 0
        _require(is_count, "participants must be a whole number, 2 or more", participants)
    if effect is not None:
        _require(math.isfinite(effect), "effect must be a finite number", effect)
    if power is not None:
        _require(1 - level < power < 1, f"power must be between {1 - level:g} and 1", power)
    _require(0 <= dropout < 1, "dropout must be at least 0 and below 1", dropout)


def _solve(
    model: PowerModel, participants: int | None, effect: float | None, power: float | None, dropout: float
) -> Power:
    """Find whichever one of `participants`, `effect` and `power` is None."""
    if effect is not None:
        model.require_possible(effect)
    if participants is None:
        assert effect is not None and power is not None
        to_enrol = model.participants_needed(effect, power) / (1 - dropout)
        participants = math.ceil(round(to_enrol, 9))  # so that a rounding error adds nobody
    completers = _completers(participants, dropout)
    _require(completers >= 2, "2 or more participants must be left after dropout", completers)
    if effect is None:
        assert power is not None
        effect = model.detectable_effect(completers, power)
        model.require_possible(effect)
    return Power(
        participants=int(participants),
        effect=effect,
        power=model.power(completers, effect),
        std_error=model.std_error(completers, effect),
        level=model.level,
        dropout=dropout,
    )


def _completers(participants: int, dropout: float) -> int:
    return math.floor(round(participants * (1 - dropout), 6))  # so that a rounding error loses nobody


def _pilot_model(level: float, std_error: float, participants: int, is_distal_placebo: bool) -> DistalPowerModel:
    _require(0 < std_error < math.inf, "pilot_std_error must be positive", std_error)
    _require(participants >= 2, "pilot_participants must be 2 or more", participants)
    return DistalPowerModel(
        level, null_variance=std_error**2 * participants, product_share=1 if is_distal_placebo else 0
    )


@dataclass(frozen=True)
class _TrialDesign:
    """The arguments of `power()` that describe a design, checked."""

    decision_points: int
    eligibility: float
    probabilities: np.ndarray  # of each arm but the reference
    outcome_sd: float | None
    outcome_rate: float | None
    r_squared: float

    def __post_init__(self) -> None:
        _require(self.decision_points >= 1, "decision_points must be 1 or more", self.decision_points)
        _require(0 < self.eligibility <= 1, "eligibility must be above 0 and at most 1", self.eligibility)
        probabilities = self.probabilities
        are_possible = probabilities.size > 0 and probabilities.min() > 0 and probabilities.sum() < 1 - 1e-9
        _require(are_possible, "probability must be between 0 and 1", " + ".join(f"{p:g}" for p in probabilities))
        if self.outcome_sd is not None:
            _require(0 < self.outcome_sd < math.inf, "outcome_sd must be positive", self.outcome_sd)
        if self.outcome_rate is not None:
            _require(0 < self.outcome_rate < 1, "outcome_rate must be between 0 and 1", self.outcome_rate)
        _require(0 <= self.r_squared < 1, "r_squared must be at least 0 and below 1", self.r_squared)

    @property
    def _outcome_variance(self) -> float:
        if self.outcome_rate is not None:
            return self.outcome_rate * (1 - self.outcome_rate)
        assert self.outcome_sd is not None
        return self.outcome_sd**2

    def _rarest_comparison(self) -> tuple[float, float]:
        """Return the share of draws that give the rarest arm or the reference, and that arm's probability in them."""
        rarest = float(self.probabilities.min())
        other_arms = float(self.probabilities.sum()) - rarest
        compared_share = 1 - other_arms
        return compared_share, rarest / compared_share

    def distal_model(self, level: float) -> DistalPowerModel:
        compared_share, p = self._rarest_comparison()
        points = self.decision_points
        unadjusted_variance = self.eligibility * self._outcome_variance / (points * compared_share * p * (1 - p))
        compared_points = points * self.eligibility * compared_share
        return DistalPowerModel(
            level,
            null_variance=unadjusted_variance * (1 - self.r_squared),
            product_share=max(1 - 2 / points, 0),
            unadjusted_variance=unadjusted_variance,
            rate=self.outcome_rate,
            flip_skewness=(1 - 2 * p) / math.sqrt(compared_points * p * (1 - p)),
        )

    def proximal_model(self, level: float, initial_effect: float | None, peak: float | None) -> ProximalPowerModel:
        if self.outcome_rate is not None:
            _require(not self.r_squared, "r_squared belongs to a continuous outcome", "a ratio")
        if initial_effect is not None:
            _require(self.decision_points >= 3, "a trend needs 3 decision points", self.decision_points)
        compared_share, p = self._rarest_comparison()
        return ProximalPowerModel(
            level,
            decision_points=self.decision_points,
            eligibility=self.eligibility * compared_share,
            probability=p,
            residual_variance=self._outcome_variance * (1 - self.r_squared),
            rate=self.outcome_rate,
            initial_effect=initial_effect,
            peak=peak,
        )


def _require(holds: bool, rule: str, value: object) -> None:
    """Unless the rule holds, raise an error that reads "<rule>, not <value>."."""
    if not holds:
        raise PlanError(f"{rule}, not {value}.")
