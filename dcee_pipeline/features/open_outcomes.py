"""How many earlier proximal outcomes are still being measured at each decision point, so that its treatment counts."""

import polars as pl

from dcee_pipeline.estimation.estimators.person_effects import PersonSpecific
from dcee_pipeline.study.analysis_keys import BaseAnalysis
from dcee_pipeline.study.late_columns import Reach, declared_reach, late_columns
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variable_keys import ProximalColumn

OVERLAP = "open outcomes"


def outcome_reach(study: Study, analysis: BaseAnalysis) -> Reach | None:
    """Return how long an analysis's outcome stays open, or None if that is not needed or not stated."""
    if analysis.reads_earlier_outcomes:
        return declared_reach(study, analysis.outcome)
    if analysis.kind != PersonSpecific.name:
        return None
    # This kind runs even if the plan does not say, and then checks the data.
    definition = study.proximal_outcomes[analysis.outcome]
    if isinstance(definition, ProximalColumn) and definition.lead:
        # The value at the next decision point is taken before that point's treatment, unless it is itself late.
        is_late = definition.column in study.sources.decisions.known_after
        return Reach(points=definition.lead if is_late else definition.lead - 1)
    late = late_columns(study).get(study.proximal_column(analysis.outcome))
    return Reach(time=late.delay) if late and late.delay and study.sources.decisions.time else Reach()


def with_overlap(rows: pl.DataFrame, log: pl.DataFrame, reach: Reach) -> pl.DataFrame:
    """Return an analysis's rows with the column OVERLAP. `log` has each one's participant, decision and time."""
    if not reach.time:
        return rows.with_columns(pl.lit(reach.points, pl.Int64).alias(OVERLAP))
    times = rows.select("participant", "decision").join(log, on=["participant", "decision"], maintain_order="left")
    # The search needs times that never fall, so a missing or backward time takes its neighbour's.
    time = pl.col("time").forward_fill().backward_fill().cum_max()
    already_closed = time.search_sorted(time - reach.time, side="right")
    still_open = (pl.int_range(pl.len()) - already_closed).clip(lower_bound=0).over("participant") + reach.points
    return rows.with_columns(times.select(still_open).to_series().alias(OVERLAP))
