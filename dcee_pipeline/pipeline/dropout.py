"""Compares the participants who have an outcome with those who finished without one."""

import polars as pl

from dcee_pipeline.checks import Check, check
from dcee_pipeline.pipeline.analyses import MODEL_COLUMNS, with_outcome
from dcee_pipeline.study.plan import Study


def dropout(
    study: Study, outcome: str, points: pl.DataFrame, outcomes: pl.DataFrame
) -> tuple[pl.DataFrame | None, Check]:
    """The baseline variables are the controls and moderators of the outcome's analyses, at the first decision point."""
    if "missing" not in outcomes["status"]:
        return None, check("dropout_unrelated", 0, "", outcome)
    used = [analysis.pre_treatment_columns() for analysis in study.analyses.values() if analysis.outcome == outcome]
    baseline = sorted(set().union(*used).difference(MODEL_COLUMNS, ["day", "time"]))
    rows, column = with_outcome(points.select(*MODEL_COLUMNS, *baseline), outcomes, outcome)
    if not 0 < rows[column].null_count() < rows.height:
        return None, check("dropout_unrelated", 0, "", outcome)
    from dcee_pipeline.estimation.dropout import compare_dropout
    from dcee_pipeline.estimation.log_checks import DROPOUT_ALPHA

    table = compare_dropout(rows, column, baseline)
    p_value = table["p_value"][0]
    missing = rows.filter(pl.col(column).is_null())["participant"].n_unique()
    count = missing if p_value is not None and p_value < DROPOUT_ALPHA else 0
    message = (
        f"Whether participants have the outcome '{outcome}' is related to their treatment (p = {p_value or 0:.2g})."
    )
    return table.with_columns(outcome=pl.lit(outcome)), check("dropout_unrelated", count, message, outcome)
