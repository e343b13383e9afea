"""The steps of one analysis: its nuisance predictions and its estimates."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import polars as pl

from dcee_pipeline.errors import (
    CollinearError,
    DceeError,
    DceeWarning,
    LogsTooShortError,
    PlanError,
    TooFewParticipantsError,
)
from dcee_pipeline.estimation.analysis import warn_of_ignored
from dcee_pipeline.estimation.data_support import SparseDataError
from dcee_pipeline.estimation.effect import Effect
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.formulas.terms import INTERCEPT
from dcee_pipeline.estimation.linear_algebra import one_thread
from dcee_pipeline.estimation.options import EffectOptions
from dcee_pipeline.estimation.stages import predict_nuisance, restore_nuisance
from dcee_pipeline.estimation.subgroups import subgroup_table
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.analysis_rows import AnalysisRows
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.study.analysis_keys import ALL_EFFECTS, ALL_MODERATORS, BaseAnalysis


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """What came of a step. Only an estimate that is not waiting has the fields from `done` on."""

    participants: int
    decision_points: int
    why_waiting: Message | None = None
    waits_for: Literal["participants", "variety", "longer logs"] | None = None
    fit_warnings: list[Message] = field(default_factory=list)
    done: FitRecord | None = None
    units: int = 0
    notes: str | None = None
    unknown_terms: list[str] = field(default_factory=list)  # the faults of contrasts and tests that were left out

    @property
    def waiting(self) -> str | None:
        """Why there is no result yet, as plain text."""
        return None if self.why_waiting is None else str(self.why_waiting)

    @property
    def scale(self) -> str | None:
        """The name of the estimate's scale."""
        return None if self.done is None else self.done.scale


def predict(draft: Draft, name: str, options: EffectOptions, rows: Entry[AnalysisRows]) -> Fitted:
    """Save the tables of the analysis's first stage."""

    def fit() -> Fitted:
        draft.save(**predict_nuisance(rows.table("rows"), rows.record.roles, options, draft.map_tasks))
        return _unfitted(rows)

    return _attempt(fit, name, rows)


def estimate(
    draft: Draft, name: str, analysis: BaseAnalysis, rows: Entry[AnalysisRows], nuisance: Entry[Fitted] | None
) -> Fitted:
    """Save this analysis's part of each table of effects."""
    if nuisance and nuisance.record.waiting:
        return nuisance.record
    method = analysis.method

    def fit() -> Fitted:
        warn_of_ignored(analysis.features())
        with one_thread():
            trial = method.read(rows.table("rows"), rows.record.roles)
            first_stage = restore_nuisance(method, trial, nuisance.tables() if nuisance else None)
            effect = method.estimate(trial, first_stage)
            tables = method.further_tables(trial, first_stage) | _effect_tables(effect, analysis)
            if (missingness := method.missingness(trial)) is not None:
                tables["missingness"] = missingness
            if analysis.subgroups:
                tables["subgroups"] = subgroup_table(
                    method, rows.table("rows"), trial, effect.parts, analysis.subgroups
                )
        if nuisance:
            tables["nuisance"] = nuisance.table("summary")
        term_tables, unknown_terms = _term_tables(effect, analysis)
        draft.save(**tables, **term_tables)
        return Fitted(
            participants=effect.participants,
            decision_points=effect.decision_points,
            done=effect.done,
            units=effect.units,
            notes=" ".join(effect.notes) or None,
            unknown_terms=unknown_terms,
        )

    result = _attempt(fit, name, rows)
    earlier_warnings = nuisance.record.fit_warnings if nuisance else []
    return replace(result, fit_warnings=list(dict.fromkeys(earlier_warnings + result.fit_warnings)))


def _unfitted(rows: Entry[AnalysisRows]) -> Fitted:
    return Fitted(participants=rows.record.participants, decision_points=rows.record.decision_points)


def _attempt(fit: Callable[[], Fitted], name: str, rows: Entry[AnalysisRows]) -> Fitted:
    """Fit, and record the estimator's warnings and any fault that more data may cure."""
    unfitted = _unfitted(rows)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DceeWarning)
        try:
            result = fit()
        except (CollinearError, SparseDataError) as error:
            result = replace(unfitted, why_waiting=error.message, waits_for="variety")
        except LogsTooShortError as error:
            result = replace(unfitted, why_waiting=error.message, waits_for="longer logs")
        except TooFewParticipantsError as error:
            reason = error.message if unfitted.participants else Message("No participant has an outcome yet.")
            result = replace(unfitted, why_waiting=reason, waits_for="participants")
        except DceeError as error:
            raise type(error)(Message("analyses.{analysis}: {fault}", analysis=name, fault=error.message)) from None
    ours = [record.message for record in caught if isinstance(record.message, DceeWarning)]
    standing = [warning.message for warning in ours if not (result.waiting and warning.is_of_estimate)]
    return replace(result, fit_warnings=list(dict.fromkeys(standing)))


def _effect_tables(effect: Effect, analysis: BaseAnalysis) -> dict[str, pl.DataFrame]:
    """Return the tables that every effect gives."""
    sizes = {"participants": effect.participants, "decision_points": effect.decision_points}
    parts = pl.Series(effect.parts or [None], dtype=pl.String)
    tables = {
        "estimates": effect.estimates.with_columns(**sizes),
        "averages": effect.average().with_columns(**sizes, effect=parts),
        "influence": effect.influence,
    }
    if effect.control_estimates is not None:
        tables["control_estimates"] = effect.control_estimates.with_columns(**sizes)
    if analysis.curve:
        curve = effect.curve(analysis.curve, analysis.curve_by)
        tables["curves"] = curve if curve["x"].dtype.is_numeric() else curve.rename({"x": "x_level"})
    return tables


def _term_tables(effect: Effect, analysis: BaseAnalysis) -> tuple[dict[str, pl.DataFrame], list[str]]:
    """Return the contrasts and tests, and the faults of those that name a term the fit lacks, such as an empty site."""
    automatic_tests: dict[str, Any] = {}
    # Without an intercept, that all terms are zero would not mean that the effect is constant.
    if INTERCEPT in effect.moderator_terms and len(effect.moderator_terms) > 1:
        automatic_tests[ALL_MODERATORS] = None
    if effect.parts:
        automatic_tests[ALL_EFFECTS] = effect.parts

    contrasts, contrast_faults = _compute_each("contrast", effect.contrast, analysis.contrasts)
    tests, test_faults = _compute_each("test", effect.test, automatic_tests | analysis.tests)
    comparisons = effect.comparisons()
    if comparisons is not None:
        contrasts.insert(0, comparisons.with_columns(contrast="term"))

    faults = [f"contrasts.{name}: {fault}" for name, fault in contrast_faults.items()]
    faults += [f"tests.{name}: {fault}" for name, fault in test_faults.items() if name in analysis.tests]
    rows = {"contrasts": contrasts, "tests": tests}
    return {table: pl.concat(parts) for table, parts in rows.items() if parts}, faults


def _compute_each(
    column: str, compute: Callable[[Any], pl.DataFrame], named: Mapping[str, Any]
) -> tuple[list[pl.DataFrame], dict[str, DceeError]]:
    """Return a row for each named contrast or test, with its name in `column`, and the faults of the others."""
    rows = []
    faults: dict[str, DceeError] = {}
    for name, terms in named.items():
        try:
            rows.append(compute(terms).with_columns(pl.lit(name).alias(column)))
        except (PlanError, TooFewParticipantsError, CollinearError) as error:
            faults[name] = error
    return rows, faults
