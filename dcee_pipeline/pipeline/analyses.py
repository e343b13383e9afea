"""The steps of one analysis: its rows, its nuisance predictions and its estimates."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import polars as pl

from dcee_pipeline.cache import Draft, Entry
from dcee_pipeline.errors import DceeError, DceeWarning, PlanError, TooFewParticipantsError
from dcee_pipeline.estimation.errors import CollinearError
from dcee_pipeline.estimation.formulas.terms import INTERCEPT
from dcee_pipeline.features.outcomes import within
from dcee_pipeline.parallel import MapTasks
from dcee_pipeline.study.analyses import ALL_MODERATORS, DistalAnalysis, ProximalAnalysis
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variables import ProximalColumn

if TYPE_CHECKING:
    from dcee_pipeline.estimation.fit import Fit

MODEL_COLUMNS = ("participant", "decision", "treatment", "probability", "eligible")


def with_outcome(points: pl.DataFrame, outcomes: pl.DataFrame, outcome: str) -> tuple[pl.DataFrame, str]:
    """The rows of participants who have finished, with the outcome in a column whose name is returned."""
    column = f"{outcome} (outcome)" if outcome in points.columns else outcome
    finished = outcomes.filter(pl.col("outcome") == outcome, pl.col("status") != "pending")
    values = finished.select("participant", pl.col("value").alias(column))
    return points.join(values, on="participant", maintain_order="left"), column


def select_rows(
    draft: Draft, study: Study, name: str, points: pl.DataFrame, outcomes: Callable[[], pl.DataFrame]
) -> None:
    """Saves `rows`: just what the estimator reads, so that no other change refits the analysis."""
    analysis = study.analyses[name]
    points = points.filter(within(analysis.days, analysis.decisions))
    columns = [*MODEL_COLUMNS, *sorted(analysis.columns().difference(MODEL_COLUMNS))]
    if isinstance(analysis, DistalAnalysis):
        rows, outcome = with_outcome(points.select(columns), outcomes(), analysis.outcome)
    else:
        source, outcome = study.proximal_outcomes[analysis.outcome], analysis.outcome
        value = pl.col(source.column if isinstance(source, ProximalColumn) else outcome).cast(pl.Float64)
        rows = points.select(*columns, value.alias(outcome))
    observed = rows.drop_nulls(outcome)
    draft.save(rows=rows)
    draft.facts = {
        "outcome": outcome,
        "participants": observed["participant"].n_unique(),
        "decision_points": observed.height,
    }


@contextmanager
def estimating(draft: Draft, name: str, rows: Entry) -> Iterator[None]:
    """Records the estimator's warnings, and the faults that more data may cure, as facts of the entry."""
    draft.facts = {"waiting": None, "collinear": False, "warnings": []}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DceeWarning)
        try:
            yield
        except (TooFewParticipantsError, CollinearError) as error:
            reason = str(error) if rows.facts["participants"] else "No participant has an outcome yet."
            draft.facts |= {"waiting": reason, "collinear": isinstance(error, CollinearError)}
        except DceeError as error:
            raise type(error)(f"analyses.{name}: {error}") from None
    draft.facts["warnings"] = list(dict.fromkeys(str(one.message) for one in caught if one.category is DceeWarning))


def predict(draft: Draft, name: str, analysis: DistalAnalysis, rows: Entry, map_tasks: MapTasks) -> None:
    from dcee_pipeline.estimation.stages import predict_nuisance

    with estimating(draft, name, rows):
        draft.save(**predict_nuisance(rows.table("rows"), rows.facts["outcome"], analysis.options, map_tasks))


def estimate(
    draft: Draft, name: str, analysis: DistalAnalysis | ProximalAnalysis, rows: Entry, nuisance: Entry | None
) -> None:
    """Saves this analysis's part of each table of effects."""
    if nuisance and nuisance.facts["waiting"]:
        draft.facts = dict(nuisance.facts)
        return
    from dcee_pipeline.estimation.dropout import shift_sensitivity
    from dcee_pipeline.estimation.stages import estimate_effect, estimate_proximal

    data, outcome = rows.table("rows"), rows.facts["outcome"]
    unknown_terms: list[str] = []
    with estimating(draft, name, rows):
        tables = {}
        if isinstance(analysis, DistalAnalysis) and nuisance:
            fitted = nuisance.tables()
            fit = estimate_effect(data, outcome, analysis.options, fitted)
            tables["nuisance"] = fitted["summary"]
            if analysis.sensitivity:
                shifts = None if analysis.sensitivity is True else analysis.sensitivity
                tables["sensitivity"] = shift_sensitivity(data, outcome, analysis.options, shifts, fitted)
        elif isinstance(analysis, ProximalAnalysis):
            fit = estimate_proximal(data, outcome, analysis.options)
        draft.save(**tables, **_fit_tables(fit, analysis), **_term_tables(fit, analysis, unknown_terms))
        draft.facts |= {"participants": fit.participants, "decision_points": fit.decision_points}
    earlier = nuisance.facts["warnings"] if nuisance else []
    draft.facts |= {"warnings": list(dict.fromkeys(earlier + draft.facts["warnings"])), "unknown_terms": unknown_terms}


def _fit_tables(fit: "Fit", analysis: DistalAnalysis | ProximalAnalysis) -> dict[str, pl.DataFrame]:
    sizes = {"participants": fit.participants, "decision_points": fit.decision_points}
    tables = {
        "estimates": fit.estimates.with_columns(**sizes),
        "averages": fit.average().with_columns(**sizes),
        "influence": fit.influence,
    }
    if analysis.curve:
        curve = fit.curve(analysis.curve, analysis.curve_by)
        tables["curves"] = curve if curve["x"].dtype.is_numeric() else curve.rename({"x": "x_level"})
    return tables


def _term_tables(
    fit: "Fit", analysis: DistalAnalysis | ProximalAnalysis, unknown: list[str]
) -> dict[str, pl.DataFrame]:
    """Contrasts and tests. One that names a term the fit lacks, such as a site with nobody finished, is noted."""
    # Without an intercept, that all terms are zero would not mean that the effect is constant.
    varies = {ALL_MODERATORS: None} if INTERCEPT in fit.terms and len(fit.terms) > 1 else {}
    wanted: dict[str, tuple[Callable[[Any], pl.DataFrame], dict[str, Any]]] = {
        "contrast": (fit.contrast, analysis.contrasts),
        "test": (fit.test, varies | analysis.tests),
    }
    tables = {}
    for kind, (compute, named) in wanted.items():
        parts = []
        for name, terms in named.items():
            try:
                parts.append(compute(terms).with_columns(pl.lit(name).alias(kind)))
            except (PlanError, TooFewParticipantsError, CollinearError) as error:
                unknown += [f"{kind}s.{name}: {error}"] if terms is not None else []
        if parts:
            tables[f"{kind}s"] = pl.concat(parts)
    return tables
