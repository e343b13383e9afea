"""`subgroups`: the effect at each level of a pre-treatment column, and a test that the levels' effects are equal.

The analysis is fitted again with the column as one more moderator, so a row is what its Python function would give.
Nothing here stops the analysis itself: a level or a column that cannot be estimated keeps its counts and says why.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.errors import CollinearError, DceeError, DceeWarning, TooFewParticipantsError, warn
from dcee_pipeline.estimation.across import Setting, Settings, sets_own_treatment
from dcee_pipeline.estimation.analysis import Analysis, analysis_of
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.estimators.two_stage import TwoStage
from dcee_pipeline.estimation.formulas.formula_values import Category, as_category, column_values
from dcee_pipeline.estimation.formulas.terms import joined
from dcee_pipeline.estimation.input_tables import select_columns
from dcee_pipeline.estimation.selection import Selection
from dcee_pipeline.estimation.trial import Roles, Trial
from dcee_pipeline.messages import Message

MOST_NUMBERS = 10  # distinct values of a numeric column
MOST_LEVELS = 30  # of any other
FEWEST_UNITS = 5  # participants, or teams, for a level to have an estimate
FEWEST_IN_AN_ARM = 2
# A level gets the small-sample variance with the equivalent of fewer units than both this number and this share of all.
SMALL_LEVEL = 15
SMALL_SHARE = 0.75

_CODE = "subgroup level"  # the column that numbers the levels for the fit
_TERM = f"factor(`{_CODE}`)"


class Status(StrEnum):
    """What was done for a row of the table `subgroups`."""

    ESTIMATED = "estimated"
    SMALL_SAMPLE = "small sample"  # estimated, with the small-sample variance in place of the analysis's
    TOO_FEW = "too few"  # it is in the fit, but its estimate is withheld
    LEFT_OUT = "left out"  # it has too few, and the fit succeeded only without its decision points
    FAILED = "failed"
    TOO_MANY_LEVELS = "too many levels"  # the row stands for the whole column


@dataclass(frozen=True)
class _Level:
    """One value of a column, with what the analysis has of it."""

    name: str | None  # None where the column is missing
    rows: np.ndarray  # (rows,) mask of the trial's rows that have it, analysed or not
    counts: dict[str, tuple[int, int]]  # its participants and decision points, at each setting or under ""
    status: Status

    def counts_for(self, part: str | None) -> tuple[int, int]:
        """Return its participants and decision points in one effect, whose name starts with that of any setting."""
        return next(
            counts for setting, counts in self.counts.items() if not setting or f"{part}:".startswith(f"{setting}:")
        )


@dataclass(frozen=True)
class _Estimates:
    """What may be shown of one column's fit."""

    intervals: dict[tuple[str | None, str | None], dict[str, float]] = field(default_factory=dict)  # by effect, level
    p_values: dict[str | None, float | None] = field(default_factory=dict)  # of the interaction, by effect


def subgroup_table(
    analysis: Analysis[Any], data: pl.DataFrame, trial: Trial, parts: Sequence[str], columns: Sequence[str]
) -> pl.DataFrame:
    """Return the analysis's rows of `subgroups`. `parts` names its effects, if it has several.

    `trial` was read from `data`, whose rows must be in order of participant, as text, and then of decision.
    """
    selection = analysis.select(trial)
    tables = [_column_table(analysis, data, selection, parts, column) for column in columns]
    return pl.concat(tables, how="diagonal_relaxed")


def has_too_many_levels(values: pl.Series) -> bool:
    """Say whether a column's analysed values are too many to be subgroups, and warn if so."""
    count = values.drop_nulls().n_unique()
    if count <= (MOST_NUMBERS if values.dtype.is_numeric() else MOST_LEVELS):
        return False
    remedy = "Merge them with a feature whose expr is a CASE, and list that."
    if values.dtype.is_numeric():
        remedy = (
            'Cut it with a feature such as {{expr: "{column} >= CUT"}}, and list that. If the numbers are codes, '
            'use {{expr: "CAST({column} AS VARCHAR)"}}. For a trend, make it a moderator of another analysis.'
        )
    template = "There are no subgroups by '{column}', since it has {count:,} distinct values. " + remedy
    warn(Message(template, column=values.name, count=count))
    return True


def _column_table(
    analysis: Analysis[Any], data: pl.DataFrame, selection: Selection, parts: Sequence[str], column: str
) -> pl.DataFrame:
    """Return the rows of one column."""
    effects = pl.Series(parts or [None], dtype=pl.String)
    values = select_columns(data, {column})[column]
    if has_too_many_levels(values.filter(selection.is_analysed)):
        return pl.DataFrame({"effect": effects, "variable": column, "status": Status.TOO_MANY_LEVELS.value})
    if values.dtype.is_temporal():
        values = values.cast(pl.String)
    levels = _levels(analysis, selection, as_category(column_values(values)))
    _warn_of_withheld(column, levels, selection.trial.unit_name)
    levels, estimates = _estimate_what_can_be(analysis, data, selection.trial, column, levels)

    rows = []
    for part in effects:
        test = {"interaction_p": estimates.p_values.get(part)}
        for level in levels:
            participants, decision_points = level.counts_for(part)
            row = {"effect": part, "variable": column, "level": level.name, "status": level.status.value}
            row |= {"participants": participants, "decision_points": decision_points}
            rows.append(row | estimates.intervals.get((part, level.name), {}) | test)
    return pl.DataFrame(rows, infer_schema_length=None)


def _levels(analysis: Analysis[Any], selection: Selection, category: Category) -> list[_Level]:
    """Return the levels that the analysed rows have, in order, with that of missing values last."""
    trial = selection.trial
    settings = Settings(trial, selection.is_analysed).each if trial.draws else []
    with_weight = {setting.name: setting.rows for setting in settings} or {"": selection.is_analysed}
    is_informative = trial.eligible & ~np.isnan(trial.outcome)
    if isinstance(analysis.estimator, TwoStage):
        is_informative &= analysis.estimator.has_weight(analysis.options, trial)

    levels = []
    for code in sorted(np.unique(category.codes[selection.is_analysed]), key=lambda code: code < 0):
        rows = category.codes == code
        counts = {
            setting: (int(trial.has_any(rows & has_weight).sum()), int((rows & has_weight).sum()))
            for setting, has_weight in with_weight.items()
        }
        populations = [has_weight & is_informative for has_weight in with_weight.values()]
        has_enough = all(_can_bear_an_estimate(analysis, trial, rows & population) for population in populations)
        if not has_enough or not _has_every_draw(settings, rows & selection.is_analysed):
            status = Status.TOO_FEW
        elif any(_is_small(analysis, trial, rows, population) for population in populations):
            status = Status.SMALL_SAMPLE
        else:
            status = Status.ESTIMATED
        levels.append(_Level(None if code < 0 else category.levels[code], rows, counts, status))
    return levels


def _rows_by_unit(trial: Trial, rows: np.ndarray) -> np.ndarray:
    """Return how many of the rows in a mask each participant, or team, has."""
    return trial.by_unit(trial.totals(rows.astype(np.int64)))


def _can_bear_an_estimate(analysis: Analysis[Any], trial: Trial, rows: np.ndarray) -> bool:
    """Say whether these rows have enough units, every arm, and outcomes that can show their own noise."""
    if np.count_nonzero(_rows_by_unit(trial, rows)) < FEWEST_UNITS or np.ptp(trial.outcome[rows]) == 0:
        return False
    if sets_own_treatment(trial):  # a regime has only one arm
        return True
    received = analysis.options.received_column
    for arm, is_assigned in enumerate(trial.assigned):
        in_arm = rows & is_assigned
        if received and arm:
            in_arm &= trial.numbers(received, "received column") == 1
        if np.count_nonzero(_rows_by_unit(trial, in_arm)) < FEWEST_IN_AN_ARM:
            return False
        if analysis.scale.is_logarithmic and np.ptp(trial.outcome[in_arm]) == 0:
            return False
    return True


def _has_every_draw(settings: list[Setting], rows: np.ndarray) -> bool:
    """Say whether these rows, as a trial of their own, would have drawn enough units to each setting's arms."""
    with warnings.catch_warnings(action="error", category=DceeWarning):
        try:
            for setting in settings:
                setting.require_draws(rows)
        except (SparseDataError, DceeWarning):
            return False
    return True


def _is_small(analysis: Analysis[Any], trial: Trial, rows: np.ndarray, population: np.ndarray) -> bool:
    """Say whether a level rests on too few units for a variance that takes its degrees of freedom from all of them."""
    if analysis.variance.has_own_degrees_of_freedom:
        return False
    sizes = _rows_by_unit(trial, rows & population)
    effective_units = sizes.sum() ** 2 / (sizes**2).sum()  # Kish's
    return bool(effective_units < min(SMALL_LEVEL, SMALL_SHARE * len(trial.units)))


def _estimate_what_can_be(
    analysis: Analysis[Any], data: pl.DataFrame, trial: Trial, column: str, levels: list[_Level]
) -> tuple[list[_Level], _Estimates]:
    """Fit all the levels, or failing that the sound ones. Return the levels with what became of each."""
    sound = [level for level in levels if level.status != Status.TOO_FEW]
    if not sound:
        return levels, _Estimates()
    try:
        try:
            return levels, _estimate(analysis, data, trial.roles, column, levels)
        except (TooFewParticipantsError, CollinearError):
            if len(sound) == len(levels):
                raise
        in_sound_levels = np.any([level.rows for level in sound], axis=0)
        is_kept, kept_data = _as_if_by_where(data, trial, in_sound_levels)
        kept_levels = [replace(level, rows=level.rows[is_kept]) for level in sound]
        estimates = _estimate(analysis, kept_data, trial.roles, column, kept_levels)
    except DceeError as error:
        warn(Message("The subgroups by '{column}' have no estimates. {fault}", column=column, fault=error.message))
        failed = {Status.ESTIMATED: Status.FAILED, Status.SMALL_SAMPLE: Status.FAILED}
        return _with_statuses(levels, failed), _Estimates()
    return _with_statuses(levels, {Status.TOO_FEW: Status.LEFT_OUT}), estimates


def _with_statuses(levels: list[_Level], changes: dict[Status, Status]) -> list[_Level]:
    return [replace(level, status=changes.get(level.status, level.status)) for level in levels]


def _as_if_by_where(data: pl.DataFrame, trial: Trial, rows: np.ndarray) -> tuple[np.ndarray, pl.DataFrame]:
    """Return the mask of the rows that are needed to analyse just those in `rows`, and their table."""
    if trial.roles.analysed is None:
        return rows, data.filter(rows)
    is_analysed = rows & trial.analysed
    is_kept = trial.by_row(trial.has_any(is_analysed))  # a lag or a run looks ahead to the others
    return is_kept, data.with_columns(pl.Series(trial.roles.analysed, is_analysed)).filter(is_kept)


def _estimate(
    analysis: Analysis[Any], data: pl.DataFrame, roles: Roles, column: str, levels: list[_Level]
) -> _Estimates:
    """Fit the analysis with these levels as a moderator, and return the estimates that may be shown."""
    # The levels that are tested come first, so that the reference level is one of them.
    ordered = sorted(levels, key=lambda level: not _is_tested(level))
    codes = np.select([level.rows for level in ordered], range(len(ordered)), np.nan)
    data = data.with_columns(pl.Series(_CODE, codes, nan_to_null=True))
    moderators = joined(analysis.options.moderators, without=frozenset([column]))
    if len(levels) > 1:
        moderators = joined(moderators, _TERM)
    effects = _fits(analysis, data, roles, moderators, {level.status for level in levels})
    tables = {status: _at_each_level(effect, len(levels)) for status, effect in effects.items()}

    tested = [level for level in ordered if _is_tested(level)]
    has_small_level = any(level.status == Status.SMALL_SAMPLE for level in tested)
    estimates = _Estimates()
    for index, part in enumerate(next(iter(effects.values())).parts or [None]):
        if len(tested) > 1:
            effect = effects[Status.SMALL_SAMPLE if has_small_level else Status.ESTIMATED]
            estimates.p_values[part] = _interaction_p(effect, part, len(tested))
        for code, level in enumerate(ordered):
            if level.status in tables:
                estimates.intervals[part, level.name] = tables[level.status].row(index * len(levels) + code, named=True)
    return estimates


def _is_tested(level: _Level) -> bool:
    return level.name is not None and level.status != Status.TOO_FEW


def _fits(
    analysis: Analysis[Any], data: pl.DataFrame, roles: Roles, moderators: str, statuses: set[Status]
) -> dict[Status, Effect]:
    """Return the fit that each of these statuses takes its rows from. They share a first stage."""
    options = analysis.options.model_copy(update={"moderators": moderators})
    moderated = analysis_of(options)
    of_status = {
        Status.ESTIMATED: moderated,
        Status.SMALL_SAMPLE: analysis_of(options.model_copy(update={"variance": "small_sample"})),
    }
    with warnings.catch_warnings():
        # The analysis's own fit has warned of its data, and the statuses deal with levels that have few units.
        warnings.simplefilter("ignore", DceeWarning)
        trial = moderated.read(data, roles)
        nuisance = moderated.predict(trial)
        return {status: fit.estimate(trial, nuisance) for status, fit in of_status.items() if status in statuses}


def _at_each_level(effect: Effect, level_count: int) -> pl.DataFrame:
    """Return a row for each effect and level, in that order, averaged over the other moderators."""
    table = effect.curve(_CODE) if level_count > 1 else effect.average()
    return table.select(pl.selectors.matches("^(estimate|std_error|conf_.*|ratio.*)$"))


def _interaction_p(effect: Effect, part: str | None, level_count: int) -> float | None:
    """Test that one effect is the same at the first so many levels. Return None if they are too many for the units."""
    prefix = f"{part}:" if part else ""
    try:
        test = effect.test([f"{prefix}{_TERM}[{code}]" for code in range(1, level_count)])
    except (TooFewParticipantsError, CollinearError):
        return None
    return float(test["p_value"][0])


def _warn_of_withheld(column: str, levels: list[_Level], unit: str) -> None:
    """Warn if a column gives nothing to compare. A few thin levels among others are usual, and draw no warning."""
    if sum(map(_is_tested, levels)) > 1:
        return
    template = (
        "The subgroups by '{column}' cannot be compared: fewer than two of its levels have {fewest} {unit}s, every arm "
        "and an outcome that varies. Merge its levels with a feature, or wait for more {unit}s."
    )
    warn(Message(template, column=column, fewest=FEWEST_UNITS, unit=unit))
