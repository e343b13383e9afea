"""What treatment does to leaving, and what that could do to a `sequential` estimate β.

A leaver whose last step is L has a cost h: 1, or the share of the steps that they missed. The effect γ on that cost
rests on the randomization alone: ψ = W (N − the others' mean N at that step), with N = h Kₜ / K at L + 1.
If leavers' outcomes average δ h above those of stayers with the same history, the effect as run is β + δ γ.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.effect import Effect, is_ratio
from dcee_pipeline.estimation.learners.follow_up import FollowUp
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import added, solve

COLUMNS = pl.Schema(
    {"effect": pl.String, "quantity": pl.String}
    | dict.fromkeys(("shift", "estimate", "std_error", "conf_low", "conf_high", "p_value"), pl.Float64)
)


def leaving_signal(signal: Signal, cost: np.ndarray | float = 1.0) -> Signal:
    """Of the effect on leaving, with the rows and weights of the outcome's `signal`. `cost` is each participant's h."""
    trial, follow_up = signal.trial, FollowUp.of(signal.trial)
    step, has_left = follow_up.step, follow_up.has_left
    costs = np.where(has_left, cost / follow_up.share_due(follow_up.last_step + 1), 0)
    own = trial.by_row(costs) * follow_up.share_due(step)
    others = (np.bincount(step, own)[step] - own) / np.maximum(np.bincount(step)[step] - 1, 1)
    return Signal(
        trial, trial.contrasts * (own - others), signal.weights, signal.variance, most_units=signal.most_units
    )


def leaving_table(signal: Signal, options: EffectOptions) -> pl.DataFrame:
    """For each average effect: on leaving, on the share missed, the tipping points, and if prompts stop."""
    follow_up, options = FollowUp.of(signal.trial), options.model_copy(update={"moderators": "1"})
    if not follow_up.has_left.any():
        return pl.DataFrame(schema=COLUMNS)
    effect = solve(signal, options)
    on_leaving, on_missed = (
        solve(leaving_signal(signal, cost), options, terms_of=effect)
        for cost in (1.0, 1 - follow_up.last_step / follow_up.steps)
    )
    tables = [_rows(on_leaving, "leaving"), _rows(on_missed, "share_missed")]
    if not is_ratio(signal.scale):
        # A guarded interval excludes zero just when the usual one does, but jumps there.
        usual = solve(replace(signal, guard=None), options, terms_of=effect) if signal.guard else effect
        for part, shifts in enumerate(_tipping_points(usual, on_leaving)):
            tables += [_rows(added(usual, on_leaving, shift), "tipping_point", shift)[part] for shift in shifts]
        loss = solve(_loss_signal(signal, follow_up), options, terms_of=effect)
        shift, influence = loss.estimates["estimate"][0], loss.influence["influence"].to_numpy()
        tables.append(_rows(added(effect, on_missed, shift, influence), "prompts_stop", shift))
    return pl.concat(tables)


def _loss_signal(signal: Signal, follow_up: FollowUp) -> Signal:
    """Of δ if prompts stop: the average, additive benefit of all of a whole log's treatments, taken away."""
    trial = signal.trial
    length = np.bincount(trial.member)[trial.has_outcome].mean()
    values = -length * (trial.probabilities * signal.values).sum(axis=1, keepdims=True)
    return Signal(trial, values, 1 / follow_up.share_due(follow_up.step), signal.variance, parts=(), comparisons={})


def _tipping_points(effect: Effect, on_leaving: Effect) -> list[np.ndarray]:
    """For each term, the δ at which the interval of β + δ γ touches zero: the real roots of a quadratic."""
    own, other = effect.vcov.diagonal(), on_leaving.vcov.diagonal()
    shared = (added(effect, on_leaving, 1.0).vcov.diagonal() - own - other) / 2
    beta, gamma = effect.estimates["estimate"].to_numpy(), on_leaving.estimates["estimate"].to_numpy()
    square = scipy.special.stdtrit(effect.estimates["df"].to_numpy(), (1 + effect.options.level) / 2) ** 2
    quadratics = np.column_stack(
        [gamma**2 - square * other, 2 * (beta * gamma - square * shared), beta**2 - square * own]
    )
    return [np.sort(roots[np.isreal(roots)].real) for roots in map(np.roots, quadratics)]


def _rows(effect: Effect, quantity: str, shift: float | None = None) -> pl.DataFrame:
    parts = pl.Series(effect.parts or [None])
    table = effect.estimates.with_columns(effect=parts, quantity=pl.lit(quantity), shift=pl.lit(shift))
    return table.select(COLUMNS.names()).cast(COLUMNS)
