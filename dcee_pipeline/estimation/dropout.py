"""Missing outcomes: who lacks one, and how much it could matter."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import ndtr, stdtr

from dcee_pipeline.errors import PlanError
from dcee_pipeline.estimation.distal import fit_distal, time_weights
from dcee_pipeline.estimation.formulas.values import Category, column_values
from dcee_pipeline.estimation.linear_algebra import one_thread, orthonormalize
from dcee_pipeline.estimation.nuisance import Nuisance, fit_nuisance
from dcee_pipeline.estimation.options import DistalOptions, EffectOptions
from dcee_pipeline.estimation.regression import Regression
from dcee_pipeline.estimation.trial import Roles, Trial, read_trial

SHIFTS_IN_SD = (-1, -0.5, -0.25, 0, 0.25, 0.5, 1)
MOST_LEVELS = 12

Comparison = tuple[float | None, float | None, float | None]  # mean with an outcome, mean without, p-value


def compare_dropout(data: pl.DataFrame, outcome: str | Roles, baseline: Sequence[str] = ()) -> pl.DataFrame:
    """Participants with and without an outcome: variable, mean_observed, mean_missing, difference, p_value.

    The first row, "treatment", compares the treatment rate in excess of its probability. A baseline variable is read
    at each participant's first decision point; a category gets a row for each level. No effect is computed.
    """
    trial = read_trial(data, Roles.of(outcome), EffectOptions(), distal=True, also=tuple(baseline))
    rows = {"treatment": compare_treatment(trial)}
    for name in baseline:
        first = trial.table[name].gather(trial.starts)
        values = column_values(first.to_physical() if first.dtype.is_temporal() else first)
        if not isinstance(values, Category):
            rows[name] = _compare_means(values, trial.has_outcome)
            continue
        commonest = np.argsort(-np.bincount(values.codes + 1)[1:], kind="stable")[:MOST_LEVELS]
        for code in sorted(commonest):
            share = np.where(values.codes < 0, np.nan, values.codes == code)
            rows[f"{name}[{values.levels[code]}]"] = _compare_means(share, trial.has_outcome)
    schema = {"variable": str, "mean_observed": float, "mean_missing": float, "p_value": float}
    table = pl.DataFrame([(name, *row) for name, row in rows.items()], schema=schema, orient="row")
    return table.insert_column(3, (table["mean_missing"] - table["mean_observed"]).alias("difference"))


def compare_treatment(trial: Trial) -> Comparison:
    """If treatment changes nobody's dropout, Σᵢ (Rᵢ − R̄) Σₜ I (A − p) is a martingale whose variance is known.

    Raw treatment rates would not do: they differ whenever the probability depends on something that predicts dropout.
    """
    observed, flips, points = trial.has_outcome, trial.totals(trial.flips), trial.totals(trial.eligible.astype(float))
    means = [float(flips[g].sum() / points[g].sum()) if points[g].any() else None for g in (observed, ~observed)]
    if None in means:
        return means[0], means[1], None
    centred = observed - observed.mean()
    variance = centred**2 @ trial.totals(trial.eligible * trial.probability * (1 - trial.probability))
    return means[0], means[1], float(2 * ndtr(-abs(centred @ flips) / np.sqrt(variance)))


def _compare_means(values: np.ndarray, observed: np.ndarray) -> Comparison:
    """The pooled two-sample t test, which unlike Welch's holds its level when one group has only a few members."""
    groups = [values[group & np.isfinite(values)] for group in (observed, ~observed)]
    means = [float(group.mean()) if len(group) else None for group in groups]
    df = sum(map(len, groups)) - 2
    if means[0] is None or means[1] is None or df < 1 or np.ptp(np.concatenate(groups)) == 0:
        return means[0], means[1], None
    variance = sum(group.var() * len(group) for group in groups) / df * sum(1 / len(group) for group in groups)
    statistic = abs(means[0] - means[1]) / np.sqrt(variance) if variance else np.inf
    return means[0], means[1], float(2 * stdtr(df, -statistic))


def shift_sensitivity(
    data: pl.DataFrame,
    outcome: str | Roles,
    options: DistalOptions,
    shifts: Sequence[float] | None = None,
    nuisance: dict[str, pl.DataFrame] | None = None,
) -> pl.DataFrame:
    """The effect if missing outcomes average `shift` more than those of observed participants with the same history.

    The estimator is linear in the outcome, so this is the weighted estimate plus `shift` times the effect of treatment
    on having no outcome. Shifts default to fractions of the outcome's standard deviation. Pass the tables of
    `predict_nuisance` to save fitting stage 1 again.
    """
    if shifts is not None and not (len(shifts) and np.isfinite(shifts).all()):
        raise PlanError("shifts must be a list of one or more finite numbers.")
    with one_thread():
        everyone = read_trial(data, Roles.of(outcome), options, distal=True)
        trial, options = everyone.observed(), options.model_copy(update={"missing_outcome": "weight"})
        if nuisance is None:
            fitted = fit_nuisance(trial, options)
        else:
            fitted = Nuisance.from_predictions(trial, nuisance["predictions"], options.repeats)
        fit = fit_distal(everyone, options, fitted)
        base, design, weights = fit._inference, fit._moderators.design, time_weights(everyone, options)
        matrix = design.matrix({index: design.block(index, everyone.table) for index in design.encodings}, len(weights))
        everyone.refuse(
            ~np.isfinite(matrix).all(axis=1),
            "A moderator is missing, or has a level that nobody with an outcome has,",
            "The sensitivity table needs the moderators of participants with no outcome too.",
        )
        features = base.rotation(matrix)
        rotation = orthonormalize(features, weights, intercept=False)
        regression, missing = Regression(everyone, rotation(features), weights), np.isnan(everyone.outcome)
        slope, scores = regression.solve(everyone.contrast_weights * (missing - missing.mean()))
        noise = np.zeros_like(base.noise)
        noise[: len(scores)] = regression.jackknife(scores) if options.variance == "jackknife" else scores
        slope, noise = rotation.matrix @ slope, noise @ rotation.matrix.T
    if shifts is None:
        shifts = [share * trial.outcome[trial.starts].std(ddof=1) for share in SHIFTS_IN_SD]
    return pl.concat(
        replace(base, coefficients=base.coefficients + shift * slope, noise=base.noise + shift * noise)
        .table(fit.terms, np.eye(len(fit.terms)))
        .select(pl.lit(float(shift)).alias("shift"), "term", "estimate", "std_error", "conf_low", "conf_high")
        for shift in shifts
    )
