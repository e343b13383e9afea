"""How many earlier proximal outcomes are still being measured at each decision point, so that its treatment counts."""

from datetime import timedelta

import polars as pl

from dcee_pipeline.study.late_columns import late_columns
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variable_keys import ProximalColumn

OVERLAP = "open outcomes"


def outcome_reach(study: Study, outcome: str) -> timedelta | int:
    """Return how long a proximal outcome stays open, or past how many later decision points.

    It is 0 if the plan does not say.
    """
    definition = study.proximal_outcomes[outcome]
    if isinstance(definition, ProximalColumn) and definition.lead:
        # The value at the next decision point is taken before that point's treatment, unless it is itself late.
        return definition.lead if definition.column in study.sources.decisions.known_after else definition.lead - 1
    late = late_columns(study).get(study.proximal_column(outcome))
    return late.delay if late and late.delay and study.sources.decisions.time else 0


def with_overlap(rows: pl.DataFrame, log: pl.DataFrame, reach: timedelta | int) -> pl.DataFrame:
    """Return an analysis's rows with the column OVERLAP. `log` has each one's participant, decision and time."""
    if isinstance(reach, int):
        return rows.with_columns(pl.lit(reach, pl.Int64).alias(OVERLAP))
    times = rows.select("participant", "decision").join(log, on=["participant", "decision"], maintain_order="left")
    # The search needs times that never fall, so a missing or backward time takes its neighbour's.
    time = pl.col("time").forward_fill().backward_fill().cum_max()
    already_closed = time.search_sorted(time - reach, side="right")
    still_open = (pl.int_range(pl.len()) - already_closed).clip(lower_bound=0).over("participant")
    return rows.with_columns(times.select(still_open).to_series().alias(OVERLAP))
