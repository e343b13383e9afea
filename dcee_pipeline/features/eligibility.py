"""Decides which decision points were eligible, and checks what the log says of them."""

import polars as pl

from dcee_pipeline.checks import Check, check
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.features.gaps import NOT_LOGGED
from dcee_pipeline.features.row_expressions import evaluate
from dcee_pipeline.features.timeline import places
from dcee_pipeline.ingest.text_source import FILE
from dcee_pipeline.study.plan import Study

NOT_RANDOMIZED, LOGGED_INELIGIBLE = "not randomized", "logged as ineligible"


def with_eligibility(study: Study, rows: pl.DataFrame) -> tuple[pl.DataFrame, list[Check]]:
    """Adds `eligible` and `failed_rule`, which is null on eligible rows."""
    failures = [
        pl.when(~evaluate(rule, rows, f"eligibility.{name}", as_condition=True)).then(pl.lit(name))
        for name, rule in study.eligibility.items()
    ]
    is_gap = pl.col(FILE).is_null()
    rows = rows.with_columns(failed_rule=pl.coalesce(pl.when(is_gap).then(pl.lit(NOT_LOGGED)), *failures))
    failed, passes = pl.col("failed_rule"), pl.col("failed_rule").is_null()
    checks = []
    if study.sources.decisions.eligible:
        logged = pl.col("eligible") == 1
        if study.eligibility:
            differing = rows.filter(logged != passes)
            message = f"The rules and the log disagree at {counted(differing.height, 'decision point')}"
            checks.append(check("rules_match_log", differing.height, f"{message}: {places(differing)}."))
        failed = pl.when(~logged).then(failed.fill_null(LOGGED_INELIGIBLE))
    elif study.eligibility:
        unrandomized = passes & pl.col("probability").is_null() & (pl.col("treatment") == 0)
        found = rows.filter(unrandomized)
        message = f"Counted as ineligible: {counted(found.height, 'decision point')} that passed the rules, but had"
        checks.append(check("eligible_were_randomized", found.height, f"{message} no probability ({places(found)})."))
        failed = pl.when(unrandomized).then(pl.lit(NOT_RANDOMIZED)).otherwise(failed)
    return rows.with_columns(failed_rule=failed, eligible=failed.is_null().cast(pl.Int64)), checks


def log_checks(study: Study, rows: pl.DataFrame, treatment_absent: pl.Series) -> list[Check]:
    source = study.sources.decisions
    eligible = pl.col("eligible") == 1
    impossible = rows.filter(eligible & ~pl.col("probability").is_between(0, 1, closed="none").fill_null(False))
    values = impossible["probability"].unique(maintain_order=True)
    shown = listing(("empty or not a number" if value is None else f"{value:g}" for value in values), 3)
    absent = rows.filter(eligible & treatment_absent)
    treated = rows.filter(~eligible & (pl.col("treatment") == 1))
    return [
        check(
            "probability_in_range",
            impossible.height,
            f"The probability (column '{source.probability}') is {shown} at "
            f"{counted(impossible.height, 'eligible decision point')}: {places(impossible)}. "
            "It must be strictly between 0 and 1.",
        ),
        check(
            "treatment_logged",
            absent.height,
            f"The treatment (column '{source.treatment}') is missing at "
            f"{counted(absent.height, 'eligible decision point')}: {places(absent)}.",
        ),
        check(
            "treated_while_ineligible",
            treated.height,
            f"{counted(treated.height, 'decision point')} treated while ineligible: {places(treated)}.",
        ),
    ]
