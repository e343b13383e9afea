"""The proximal effect of each arm, as a difference (WCLS; Boruvka et al. 2018) or a ratio (EMEE; Qian et al. 2021).

With controls g, moderators f, and w = I p̃/p of the arm received:

difference:      D = w (g, f, (A − p̃) f)      r = Y − gᵀα − fᵀγ − (A − p̃) fᵀβ
ratio:           D = w (g, (A − p̃) f)         r = Y exp(−A fᵀβ) − exp(gᵀα)
centred ratio:   D = I (g, (A − p) f)         r = Y exp(−(A − p) fᵀβ) − exp(gᵀα)
"""

from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from dcee_pipeline.errors import LogsTooShortError, PlanError, counted, warn
from dcee_pipeline.estimation.across import fewest_units
from dcee_pipeline.estimation.combinations import ONE_STAGE_PROXIMAL, TWO_STAGE_PROXIMAL, Clash
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.estimators.estimator import Estimator
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.learners.controls import build_controls
from dcee_pipeline.estimation.learners.nuisance import Nuisance
from dcee_pipeline.estimation.method_text import Sentence, Vocabulary, and_list, controls_in_words
from dcee_pipeline.estimation.missing_outcomes.shift_table import ShiftKeys
from dcee_pipeline.estimation.options import ProximalOptions, listed
from dcee_pipeline.estimation.scales import SCALES, Scale
from dcee_pipeline.estimation.selection import Reason, Selection
from dcee_pipeline.estimation.signal import Regression, Signal
from dcee_pipeline.estimation.trial import ROLES, Trial
from dcee_pipeline.estimation.trial_reading import read_probabilities
from dcee_pipeline.estimation.variances import VARIANCES, ManclDeRouen, VarianceMethod

if TYPE_CHECKING:
    from dcee_pipeline.estimation.analysis import Analysis

ROWS_PER_CELL = 10  # where a continuous moderator is binned
UNEXPLAINED = 0.25  # the share of a numerator probability's variance that may then lie within the bins


class ProximalKeys(ProximalOptions, ShiftKeys):
    pass


class Proximal(Estimator[ProximalOptions, ProximalKeys]):
    """The effect of one prompt on what follows it directly."""

    name = "proximal"
    options = ProximalOptions
    keys = ProximalKeys
    outcome_per_participant = False
    roles = (*ROLES, "across", "overlap")
    refusals = (
        Clash("centred", ("numerator_probability",), "it centres on the logged probability"),
        Clash("lag: 0", ("between",), "no decision point comes before the outcome"),
        Clash(TWO_STAGE_PROXIMAL, ("centred", "numerator_probability"), "it belongs to WCLS and EMEE alone"),
        Clash(ONE_STAGE_PROXIMAL, ("learner_options", "folds", "repeats"), "it is for a learner, so name one"),
    )
    ignored = (
        Clash("kind: proximal", ("overlap",), "only learner: history reads earlier outcomes", ("learner: history",)),
    )

    def scale(self, options: ProximalOptions) -> Scale:
        return SCALES[options.scale]

    def variance(self, options: ProximalOptions) -> VarianceMethod:
        if options.variance:
            return VARIANCES[options.variance]
        return ManclDeRouen() if options.centred else self.scale(options).published_variance

    def select(self, analysis: "Analysis[ProximalOptions]", trial: Trial) -> Selection:
        """With a lag, give each row the later row's outcome, and leave out the rows for which none is expected."""
        lag = analysis.options.lag
        if not lag:
            return super().select(analysis, trial)
        (later,) = deque(trial.later_rows(lag, "lag"), maxlen=1)
        lagged = replace(trial, outcome=np.where(later < 0, np.nan, trial.outcome[later]))
        decision = trial.decisions("lag")
        log_ends = trial.by_row(np.maximum.reduceat(decision, trial.starts))
        longest = log_ends.max(where=trial.eligible, initial=log_ends.min())
        is_beyond = decision + lag > analysis.missing.follow_up_ends(log_ends, longest)
        return super().select(analysis, lagged).leaving_out(Reason.BEYOND_THE_LOG, is_beyond)

    def require_outcomes(self, analysis: "Analysis[ProximalOptions]", selection: Selection) -> None:
        """Stop unless every arm has an outcome among the selected rows."""
        if not selection.is_in_scope.any():
            raise LogsTooShortError(f"No log is long enough for a lag of {analysis.options.lag}. Shorten it.")
        selection.trial.require_outcomes(among=selection.is_in_scope)

    def signal(self, analysis: "Analysis[ProximalOptions]", selection: Selection, nuisance: Nuisance | None) -> Signal:
        options = analysis.options
        self.require_outcomes(analysis, selection)
        analysis.missing.check_proximal_outcomes(selection)
        is_fitted = fitted_rows(selection, options)
        trial = selection.trial.keep(is_fitted)

        centre = trial.probabilities if options.centred else _numerator_probabilities(trial, options)
        arm_weights = [(1 - centre.sum(axis=0)) / trial.probability_of(0), *(centre / trial.probabilities)]
        weights = trial.eligible * lag_weights(selection, options)[is_fitted]
        weights *= (trial.assigned * arm_weights).sum(axis=0)
        controls = build_controls(trial, options.controls)
        controls.warn_if_imputed()
        centred_treatment = trial.assigned[1:] - centre
        exposure = centred_treatment if options.centred else trial.assigned[1:]
        return Signal(
            trial,
            trial.outcome,
            weights,
            variance=analysis.variance.for_units(fewest_units(trial)),
            scale=analysis.scale.for_outcome(trial, trial.eligible, is_used=weights > 0),
            regression=Regression(controls, centred_treatment, exposure),
            controls=options.controls,
            imputed_controls=list(controls.imputed),
        )

    def warn_of_pooled(self, analysis: "Analysis[ProximalOptions]", selection: Selection) -> None:
        trial = selection.trial.keep(fitted_rows(selection, analysis.options))
        _warn_of_numerator(trial, analysis.options)
        build_controls(trial, analysis.options.controls).warn_if_imputed()

    def further_tables(
        self, analysis: "Analysis[ProximalOptions]", trial: Trial, nuisance: Nuisance | None
    ) -> dict[str, pl.DataFrame]:
        keys: ProximalKeys = analysis.keys
        return keys.shift_tables(analysis, trial, nuisance)

    def heading(self, options: ProximalOptions, scale: Scale) -> str:
        return f"Proximal effect ({'centred ' if options.centred else ''}{scale.proximal_estimator})"

    def meaning(self, labels: Vocabulary) -> str:
        return (
            f"A proximal effect is what one {labels.treatment} does to what follows it directly, among eligible "
            "decision points."
        )

    def method(self, scale: Scale) -> Sentence:
        return scale.proximal_method()

    def subject(self, options: ProximalOptions, part: str | None, labels: Vocabulary) -> str:
        subject = super().subject(options, part, labels)
        if options.lag:
            subject += f" {counted(options.lag, 'decision point')} earlier"
        return f"{subject}, with none in between," if options.between == "untreated" else subject

    def settings(
        self, options: ProximalOptions, done: FitRecord | None, labels: Vocabulary, per_participant: bool
    ) -> list[Sentence]:
        if options.centred:
            centre = "the logged probability, in the estimator's unweighted form"
        else:
            given = (labels.name(str(value)) for value in listed(options.numerator_probability))
            centre = and_list(given) or "the mean probability"
        controls = controls_in_words(options.controls, labels)
        return [Sentence(f"It uses {controls}, and centres treatment on {centre}."), *lag_sentences(options)]

    def table_sentences(self, keys: ProximalKeys) -> list[Sentence]:
        return keys.shift_sentences()

    def assumptions(self, analysis: "Analysis[ProximalOptions]", labels: Vocabulary) -> list[str]:
        if analysis.options.lag and analysis.missing.is_complete_case:
            return ["Treatment does not affect whether the later outcome is recorded."]
        return []


def lag_sentences(options: ProximalOptions) -> list[Sentence]:
    """Say whose outcome a decision point is given, if not its own."""
    if not options.lag:
        return []
    later = counted(options.lag, "decision point")
    between = options.between.replace("_", " ")
    return [Sentence(f"The outcome is that of {later} later, with those in between {between}.")]


def fitted_rows(selection: Selection, options: ProximalOptions) -> np.ndarray:
    """Return the (rows,) mask of the rows of the design."""
    # As in R, ineligible rows stay in the design with no weight. One that lacks a moderator cannot.
    is_fitted = selection.is_recorded_for_the_analysed
    for name in options.moderator_columns():
        is_fitted &= selection.trial.eligible | selection.trial.table[name].is_not_null().to_numpy()
    return is_fitted


def lag_weights(selection: Selection, options: ProximalOptions) -> np.ndarray:
    """Return each row's weight for being untreated up to its lagged outcome, which is 1 if that is not asked for."""
    trial = selection.trial
    weights = np.ones(len(trial.member))
    if options.between == "untreated":
        untreated = trial.followed(0)
        for later in trial.later_rows(options.lag, "lag"):
            weights *= np.where(later < 0, 1, untreated[later])
        for arm, is_assigned in enumerate(trial.assigned):
            if not weights[is_assigned & selection.is_analysed].any():
                raise SparseDataError(
                    f"No decision point that is {trial.arm_words(arm)} has {options.lag} untreated ones after it. "
                    "Shorten the lag, or wait for more data."
                )
    return weights


def _numerator_probabilities(trial: Trial, options: ProximalOptions) -> np.ndarray:
    """Return p̃, as (arms − 1, rows), and warn if it depends on more than the moderators."""
    given = listed(options.numerator_probability) or trial.probabilities[:, trial.eligible].mean(axis=1).tolist()
    if len(given) != len(trial.probabilities):
        raise PlanError(
            f"numerator_probability needs one value for each arm but the reference: {len(trial.probabilities)}."
        )
    centre = read_probabilities(trial, given, "numerator probability", trial.eligible)
    _warn_of_numerator(trial, options)
    return centre


def _warn_of_numerator(trial: Trial, options: ProximalOptions) -> None:
    """Warn of each column of numerator probabilities that depends on more than the moderators."""
    for source in listed(options.numerator_probability):
        if not isinstance(source, str):
            continue
        (values,) = read_probabilities(trial, [source], "numerator probability", trial.eligible)
        moderators = [trial.table[name].filter(trial.eligible) for name in sorted(options.moderator_columns())]
        if not _is_function_of(values[trial.eligible], moderators):
            warn(
                f"The numerator probability '{source}' is not a function of the moderators, so the estimate is not the "
                "average effect: it is weighted toward the decision points where that is nearest one half. Leave "
                "numerator_probability out, or add what it depends on to the moderators."
            )


def _is_function_of(values: np.ndarray, columns: list[pl.Series]) -> bool:
    """Say whether rows with equal columns have equal values. A continuous column is binned, with some slack."""
    cell_count = len(values) / ROWS_PER_CELL
    bins = max(2, int(cell_count ** (1 / max(len(columns), 1))))
    cells = {"all": pl.zeros(len(values), eager=True)}
    allowed_share = 1e-9
    for index, column in enumerate(columns):
        if column.dtype.is_numeric() and column.n_unique() > bins:
            column = column.rank("min").cast(pl.Int64) * bins // (len(values) + 1)
            allowed_share = UNEXPLAINED
        cells[str(index)] = column
    deviation = pl.col("value") - pl.col("value").mean().over(list(cells))
    variance_within = pl.DataFrame(cells | {"value": values}).select(deviation.pow(2).mean()).item()
    return bool(variance_within <= allowed_share * values.var() + 1e-18)
