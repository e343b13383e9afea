"""HeartSteps as an analysis table, built with plain loops so that it does not depend on the pipeline."""

from pathlib import Path

import numpy as np
import polars as pl

LOG = Path(__file__).parents[2] / "shared" / "studies" / "heartsteps" / "decisions.csv"
WINDOW = np.timedelta64(1435, "m")


def heartsteps_table(path: Path = LOG) -> pl.DataFrame:
    """Weeks 1 to 5 of each participant who has a week-6 outcome, with the columns of `paper_model.COLUMNS`."""
    log = pl.read_csv(path, null_values="NA", infer_schema_length=None).sort("user.index", "decision.index")
    tables = []
    for rows in log.partition_by("user.index", maintain_order=True):
        steps = rows["step_count_in_window"].cast(pl.Float64)
        week_6 = steps[175:210].drop_nulls()
        if len(week_6) < 5:
            continue
        times = rows["sugg.decision.utime"].str.to_datetime().to_numpy()
        table = rows.select(
            participant="user.index",
            decision=pl.int_range(1, rows.height + 1),
            treatment="send",
            probability=0.6,
            eligible="avail",
            Y=week_6.mean(),
            steps_30m=pl.col("jbsteps30pre.zero"),
            home_work=pl.col("dec.location.category").is_in(["home", "work"]).fill_null(False),
            earlier_steps=pl.Series(
                [steps[:t].filter(times[:t] + WINDOW <= times[t]).mean() for t in range(len(times))], dtype=float
            ),
        )
        tables.append(table.head(175))
    return pl.concat(tables).with_columns(elapsed=pl.col("decision") - 1, trial_day=(pl.col("decision") - 1) // 5 + 1)


def heartsteps_proximal(path: Path = LOG) -> pl.DataFrame:
    """Every decision point, with the steps in the day after it as the outcome."""
    log = pl.read_csv(path, null_values="NA", infer_schema_length=None).sort("user.index", "decision.index")
    tables = []
    for rows in log.partition_by("user.index", maintain_order=True):
        times = rows["sugg.decision.utime"].str.to_datetime().to_numpy()
        table = rows.select(
            participant="user.index",
            decision=pl.int_range(1, rows.height + 1),
            treatment="send",
            probability=0.6,
            eligible="avail",
            Y="step_count_in_window",
            log_steps_before=pl.col("jbsteps30pre.zero").log1p(),
            home_work=pl.col("dec.location.category").is_in(["home", "work"]).fill_null(False),
            hour=pl.col("sugg.decision.utime").str.to_datetime().dt.hour(),
            open_outcomes=pl.Series([int((times[:t] + WINDOW > times[t]).sum()) for t in range(len(times))]),
        )
        tables.append(table)
    return pl.concat(tables)
