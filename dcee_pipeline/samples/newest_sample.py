"""Finds a sensor's newest sample at an as-of time, for a source that also has later ones."""

from collections.abc import Sequence

import polars as pl

from dcee_pipeline.internal_columns import micros
from dcee_pipeline.samples.extents import SAMPLES
from dcee_pipeline.samples.sample_files import stored_samples
from dcee_pipeline.samples.sensor_index import StoredBatch


def newest_sample(extents: pl.DataFrame, batches: Sequence[StoredBatch], now: int) -> int | None:
    """Return the latest time that is not after `now`, in microseconds. Only batches that span `now` are opened."""
    ends = pl.concat([extents["first_time"], extents["last_time"]])
    times = [ends.filter(ends <= now).max()]
    spanning = extents.filter(pl.col("first_time") <= now, pl.col("last_time") > now)
    for batch in spanning["batch"].unique():
        path = stored_samples(batches[batch].task).folder / SAMPLES
        samples = pl.scan_parquet(path, glob=False, hive_partitioning=False)
        times.append(samples.select(micros("time")).filter(pl.col("time") <= now).max().collect().item())
    return max((time for time in times if isinstance(time, int)), default=None)
