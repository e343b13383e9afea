"""What treatment does to leaving, and what that could do to a `sequential` estimate β.

A leaver whose last step is L has a cost h: 1, or the share of the steps that they missed. The effect γ on that cost
rests on the randomization alone: ψ = W (N − the others' mean N at that step), with N = h Kₜ / K at L + 1.
If leavers' outcomes average δ h above those of stayers with the same history, the effect as run is β + δ γ.
"""

from dataclasses import replace

import numpy as np
import polars as pl
import scipy

from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.learners.attendance import Attendance
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.signal import Signal
from dcee_pipeline.estimation.solver import add_effects, solve

COLUMNS = pl.Schema(
    {"effect": pl.String, "quantity": pl.String}
    | dict.fromkeys(("shift", "estimate", "std_error", "conf_low", "conf_high", "p_value"), pl.Float64)
)


def leaving_signal(signal: Signal, cost: np.ndarray | float = 1.0) -> Signal:
    """Return the signal of the effect on leaving, with the rows and weights of the outcome's `signal`.

    `cost` is each participant's h.
    """
    trial = signal.trial
    attendance = Attendance.of(trial)
    step = attendance.step
    costs = np.where(attendance.has_left, cost / attendance.share_due(attendance.last_step + 1), 0)
    own = trial.by_row(costs) * attendance.share_due(step)
    others_total = np.bincount(step, own)[step] - own
    others_mean = others_total / np.maximum(np.bincount(step)[step] - 1, 1)
    values = trial.contrasts * (own - others_mean)
    return Signal(trial, values, signal.weights, signal.variance, most_units=signal.most_units)


def leaving_table(signal: Signal, options: EffectOptions) -> pl.DataFrame:
    """Give each average effect on leaving and on the share missed, its tipping points, and that if prompts stop."""
    attendance = Attendance.of(signal.trial)
    if not attendance.has_left.any():
        return pl.DataFrame(schema=COLUMNS)
    options = options.model_copy(update={"moderators": "1"})
    effect = solve(signal, options)
    share_missed = 1 - attendance.last_step / attendance.steps
    on_leaving = solve(leaving_signal(signal), options, terms_of=effect)
    on_missed = solve(leaving_signal(signal, share_missed), options, terms_of=effect)
    tables = [_rows(on_leaving, "leaving"), _rows(on_missed, "share_missed")]
    if not signal.scale.is_linear:
        return pl.concat(tables)

    # A guarded interval excludes zero just when the usual one does, but jumps there.
    unguarded = solve(replace(signal, guard=None), options, terms_of=effect) if signal.guard else effect
    for part, shifts in enumerate(_tipping_points(unguarded, on_leaving)):
        for shift in shifts:
            tipped = add_effects(unguarded, on_leaving, shift)
            tables.append(_rows(tipped, "tipping_point", shift)[part])
    loss = solve(_loss_signal(signal, attendance), options, terms_of=effect)
    shift = loss.estimates["estimate"][0]
    if_prompts_stop = add_effects(effect, on_missed, shift, loss.influence["influence"].to_numpy())
    tables.append(_rows(if_prompts_stop, "prompts_stop", shift))
    return pl.concat(tables)


def _loss_signal(signal: Signal, attendance: Attendance) -> Signal:
    """Return the signal of δ if prompts stop: the average, additive benefit of a whole log's treatments, taken away."""
    trial = signal.trial
    log_length = np.bincount(trial.member)[trial.has_outcome].mean()
    values = -log_length * (trial.probabilities * signal.values).sum(axis=1, keepdims=True)
    return Signal(trial, values, 1 / attendance.share_due(attendance.step), signal.variance, parts=(), comparisons={})


def _tipping_points(effect: Effect, on_leaving: Effect) -> list[np.ndarray]:
    """Return, for each term, the δ at which the interval of β + δ γ touches zero: the real roots of a quadratic."""
    beta = effect.estimates["estimate"].to_numpy()
    gamma = on_leaving.estimates["estimate"].to_numpy()
    beta_variance = effect.vcov.diagonal()
    gamma_variance = on_leaving.vcov.diagonal()
    sum_variance = add_effects(effect, on_leaving, 1.0).vcov.diagonal()
    covariance = (sum_variance - beta_variance - gamma_variance) / 2
    quantile = scipy.special.stdtrit(effect.estimates["df"].to_numpy(), (1 + effect.options.level) / 2)
    quadratics = np.column_stack(
        [
            gamma**2 - quantile**2 * gamma_variance,
            2 * (beta * gamma - quantile**2 * covariance),
            beta**2 - quantile**2 * beta_variance,
        ]
    )
    return [np.sort(roots[np.isreal(roots)].real) for roots in map(np.roots, quadratics)]


def _rows(effect: Effect, quantity: str, shift: float | None = None) -> pl.DataFrame:
    parts = pl.Series(effect.parts or [None])
    table = effect.estimates.with_columns(effect=parts, quantity=pl.lit(quantity), shift=pl.lit(shift))
    return table.select(COLUMNS.names()).cast(COLUMNS)
