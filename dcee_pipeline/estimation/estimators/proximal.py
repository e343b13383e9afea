"""The proximal effect of each arm, as a difference (WCLS; Boruvka et al. 2018) or a ratio (EMEE; Qian et al. 2021).

With controls g, moderators f, and w = I p̃/p of the arm received:

difference:      D = w (g, f, (A − p̃) f)      r = Y − gᵀα − fᵀγ − (A − p̃) fᵀβ
ratio:           D = w (g, (A − p̃) f)         r = Y exp(−A fᵀβ) − exp(gᵀα)
centred ratio:   D = I (g, (A − p) f)         r = Y exp(−(A − p) fᵀβ) − exp(gᵀα)
"""

from dataclasses import replace

import numpy as np
import polars as pl

from dcee_pipeline.errors import LogsTooShortError, PlanError, warn
from dcee_pipeline.estimation.data_support import SparseDataError, ratio_scale
from dcee_pipeline.estimation.estimators.kind import Kind
from dcee_pipeline.estimation.estimators.missing_outcomes import warn_of_missing_outcomes, weighting_of_decision_points
from dcee_pipeline.estimation.estimators.shift_table import ShiftKeys, shift_table
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.options import ProximalOptions, listed
from dcee_pipeline.estimation.signal import Regression, Signal
from dcee_pipeline.estimation.trial import Trial
from dcee_pipeline.estimation.trial_reading import read_probabilities

SMALL_TRIAL = 50  # up to this many participants, WCLS's residuals get Mancl and DeRouen's correction, as in R
ROWS_PER_CELL, UNEXPLAINED = 10, 0.25


class ProximalKeys(ProximalOptions, ShiftKeys):
    pass


class Proximal(Kind[ProximalOptions, ProximalKeys]):
    """The effect of one prompt on what follows it directly."""

    name = "proximal"
    options, keys = ProximalOptions, ProximalKeys
    outcome_per_participant = False

    def signal(self, trial: Trial, options: ProximalOptions, nuisance: Nuisance | None) -> Signal:
        everyone, weights = _lagged(trial, options)
        everyone.require_outcomes()
        if options.missing_outcome == "omit":
            warn_of_missing_outcomes(everyone)
        # An ineligible point has no weight here, so it needs no moderators.
        known = [everyone.table[name].is_not_null().to_numpy() for name in options.moderator_columns()]
        kept = ~np.isnan(everyone.outcome) & (everyone.eligible | np.all(known, axis=0))
        trial, weighting = everyone.keep(kept), weighting_of_decision_points(everyone, kept, options)
        centre = trial.probabilities if options.centred else _numerators(trial, options)
        received = [(1 - centre.sum(axis=0)) / trial.probability_of(0), *(centre / trial.probabilities)]
        weights = trial.eligible * weights[kept] * (trial.assigned * received).sum(axis=0)
        for arm, rows in enumerate(trial.assigned):
            if not weights[rows].any():
                raise SparseDataError(
                    f"No decision point that is {trial.arm_words(arm)} has {options.lag} untreated ones after it. "
                    "Shorten the lag, or wait for more data."
                )
        controls, centred = build_controls(trial, options.controls), trial.assigned[1:] - centre
        controls.warn_if_imputed()
        regression = Regression(
            controls,
            centred,
            exposure=centred if options.centred else trial.assigned[1:],
            steady_jacobian=options.variance is None and not options.centred,
        )
        is_corrected = options.is_ratio or len(trial.units) <= SMALL_TRIAL
        variance = options.variance or ("jackknife" if is_corrected else "sandwich")
        scale = "difference"
        if options.is_ratio:
            scale = ratio_scale(trial.keep(trial.eligible), weights[trial.eligible] > 0)
        return Signal(trial, trial.outcome, weights, variance, scale, regression=regression, weighting=weighting)

    def further_tables(self, trial: Trial, keys: ProximalKeys, nuisance: Nuisance | None) -> dict[str, pl.DataFrame]:
        return {"sensitivity": shift_table(self, trial, keys, nuisance, keys.shifts)} if keys.sensitivity else {}


def _lagged(trial: Trial, options: ProximalOptions) -> tuple[Trial, np.ndarray]:
    """The analysed rows, each with the later outcome, and their weights for being untreated up to it."""
    weights, kept = np.ones(len(trial.member)), trial.analysed
    if options.lag:
        untreated, decision = trial.followed(0), trial.decisions("lag")
        for rows in trial.later_rows(options.lag, "lag"):
            if options.between == "untreated":
                weights *= np.where(rows < 0, 1, untreated[rows])
        # Drop the rows whose outcome would fall after their log's end. Weighting keeps them, as missing, up to the
        # longest log's end, since treatment may be what ended a log.
        ends = np.maximum.reduceat(decision, trial.starts)[trial.member]
        kept = kept & (decision + options.lag <= (ends.max() if options.missing_outcome == "weight" else ends))
        if not kept.any():
            raise LogsTooShortError(f"No log is long enough for a lag of {options.lag}. Shorten it.")
        trial = replace(trial, outcome=np.where(rows < 0, np.nan, trial.outcome[rows]))
    return trial.keep(kept), weights[kept]


def _numerators(trial: Trial, options: ProximalOptions) -> np.ndarray:
    given = listed(options.numerator_probability) or trial.probabilities[:, trial.eligible].mean(axis=1).tolist()
    if len(given) != len(trial.probabilities):
        raise PlanError(
            f"numerator_probability needs one value for each arm but the reference: {len(trial.probabilities)}."
        )
    centre = read_probabilities(trial, given, "numerator probability", trial.eligible)
    for name, values in zip(given, centre, strict=True):
        if isinstance(name, str) and not _is_function_of(
            values[trial.eligible],
            [trial.table[one].filter(trial.eligible) for one in sorted(options.moderator_columns())],
        ):
            warn(
                f"The numerator probability '{name}' is not a function of the moderators, so the estimate is not the "
                "average effect: it is weighted toward the decision points where that is nearest one half. Leave "
                "numerator_probability out, or add what it depends on to the moderators."
            )
    return centre


def _is_function_of(values: np.ndarray, columns: list[pl.Series]) -> bool:
    """Whether rows with equal columns have equal values. A continuous column is binned, and some variation allowed."""
    bins = max(2, int((len(values) / ROWS_PER_CELL) ** (1 / max(len(columns), 1))))
    cells, allowed = {"all": pl.zeros(len(values), eager=True)}, 1e-9
    for index, column in enumerate(columns):
        if column.dtype.is_numeric() and column.n_unique() > bins:
            column, allowed = column.rank("min").cast(pl.Int64) * bins // (len(values) + 1), UNEXPLAINED
        cells[str(index)] = column
    value = pl.col("value")
    within = pl.DataFrame(cells | {"value": values}).select((value - value.mean().over(list(cells))).pow(2).mean())
    return bool(within.item() <= allowed * values.var() + 1e-18)
