"""For each check that a draft may fail, the changes worth trying. The checks then judge each.

A correction yields changed copies of a source, the likeliest first, or nothing if it does not apply.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import EMPTY, RowFilter, sql_name
from dcee_pipeline.drafting.sensor_keys import DEVICE_KINDS, LENGTH_KEYS, rows_give_lengths, usual_seconds
from dcee_pipeline.drafting.sensor_values import counter_keys, of_one_kind
from dcee_pipeline.drafting.source_draft import SourceDraft
from dcee_pipeline.drafting.yaml_lines import Line, as_duration, value_of, with_computed
from dcee_pipeline.samples.sample_hints import meaning_of

Correction = Callable[[SourceDraft], Iterator[SourceDraft]]
LEAST_EQUAL = 0.8  # the share of simultaneous samples whose values agree, for two streams to be copies
_MARKED_UTC_OR_EPOCH = r"(Z|UTC|\+00:?(00)?)$|^[\d.]+$"
_NEGATIVE_CODE = r"-(1|7+|8+|9+)"


def _other_clock(source: SourceDraft) -> Iterator[SourceDraft]:
    """Read local times as UTC, or the reverse, unless the files state their zone."""
    time = source.column("time")
    if source.table.group.stated_zone or time is None:
        return
    if source.value("clock") == "local":
        yield source.with_keys({"clock": Line("utc", "read as local, the nights would be active")})
        return
    keys = {"clock": Line("local", "read as UTC, the times of day would be implausible")}
    if time.text.str.contains(_MARKED_UTC_OR_EPOCH).any():
        keys["ignore_offset"] = Line(True, "the times look like UTC, and hold the wall clock")
    yield source.with_keys(keys)


def _no_clock(source: SourceDraft) -> Iterator[SourceDraft]:
    """Leave the clock to the times' own offsets."""
    yield source.without("clock")


def _span_of_spacing(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Let each sample last until the next."""
    time = sensor.column("time") or next(iter(sensor.table.time), None)
    if time and time.times is not None and not rows_give_lengths(sensor.keys):
        span = as_duration(sensor.table.spacing(time))
        yield sensor.with_keys({"span": Line(span, "the samples are this far apart")})


def _as_counter(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Read the values as a running total."""
    yield sensor.without(*LENGTH_KEYS, "prefer").with_keys(counter_keys(sensor.table, str(sensor.value("value"))))


def _without_running_totals(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Leave out the streams that are running totals, where others are not."""
    for column in sensor.table.label_columns:
        streams = _ranked_streams(sensor, column)
        running_totals = streams.filter("is_running_total")["label"].to_list()
        if 0 < len(running_totals) < streams.height:
            yield _without_labels(sensor, column, running_totals)


def _one_stream(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Rank the devices or copies that count the same thing if their samples have lengths, or else keep one."""
    time = sensor.column("time")
    has_lengths = bool(usual_seconds(sensor)) or time is None or time.is_dates
    for column in _label_columns_fewest_first(sensor):
        is_device = meaning_of(column.name) == "device" or column.named_like("source|device|origin|stream")
        if not (is_device or _holds_copies(sensor, column)):
            continue
        labels = _ranked_streams(sensor, column)["label"].to_list()
        if has_lengths:
            ranking = {column.name: [label for label in labels if label != EMPTY]}
            line = Line(ranking, "these count at the same times; the first that has a sample is used")
            yield _without_ranking(sensor).with_keys({"prefer": line})
        else:
            yield _without_labels(sensor, column, labels[1:])
    if "prefer" in sensor.keys:
        yield _without_ranking(sensor)


def _one_quantity(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Keep one of the answers that share a moment, or add up the kinds of activity that do."""
    value = sensor.column("value")
    if value is None or "key" in sensor.keys:
        return
    for column in _label_columns_fewest_first(sensor):
        if value.named_like("val|answer|respon|score|result|rating|reading|measure"):
            yield replace(sensor, table=of_one_kind(sensor.table, column))
        elif column.named_like("activity|intensity|categor"):
            yield sensor.with_keys({"key": Line(column.name, "these are parts of one total, and add up")})


def _codes_as_missing(sensor: SourceDraft) -> Iterator[SourceDraft]:
    """Take as missing the negative codes such as -99, or the largest value, or both."""
    value = sensor.column("value")
    if value is None or value.numbers is None:
        return
    numbers = sorted(value.numbers.drop_nulls().unique())
    negative_codes = [int(number) for number in numbers if re.fullmatch(_NEGATIVE_CODE, f"{number:g}")]
    largest = int(numbers[-1])
    for codes in (negative_codes, [largest], [*negative_codes, largest]):
        if codes:
            yield sensor.with_keys({"missing_values": Line(codes, "these stand apart from the other values")})


def _probability_of_treatment(log: SourceDraft) -> Iterator[SourceDraft]:
    """Take the logged probability for that of the arm that was drawn, and compute P(treatment = 1) from it."""
    treated = sql_name(str(log.value("treatment")))
    logged = sql_name(str(log.value("probability")))
    keys = with_computed(log.keys, {"chance_of_treatment": f"CASE WHEN {treated} THEN {logged} ELSE 1 - {logged} END"})
    line = Line("chance_of_treatment", "the log gives the probability of the arm that was drawn")
    yield log.with_keys(keys | {"probability": line})


CORRECTIONS: dict[str, tuple[Correction, ...]] = {
    "nights_quiet": (_other_clock,),
    "local_times_declared": (_other_clock,),
    "clock_fits": (_no_clock,),
    "totals_have_span": (_span_of_spacing,),
    "samples_not_a_counter": (_without_running_totals, _as_counter),
    "samples_one_device": (_without_running_totals, _one_stream),
    "samples_distinct": (_one_stream, _one_quantity),
    "samples_apart": (_one_stream,),
    "samples_not_codes": (_codes_as_missing,),
    "probability_of_treatment": (_probability_of_treatment,),
}


def _label_columns_fewest_first(sensor: SourceDraft) -> list[SampledColumn]:
    return sorted(sensor.table.label_columns, key=lambda column: len(column.labels))


def _without_ranking(sensor: SourceDraft) -> SourceDraft:
    """Return the sensor without `prefer`, and without the column that was computed for it."""
    computed = value_of(sensor.keys, "columns", {})
    other_columns = {name: sql for name, sql in computed.items() if name != "device_kind"}
    return sensor.without("prefer", "columns").with_keys(with_computed({}, other_columns))


def _without_labels(sensor: SourceDraft, column: SampledColumn, labels: list[str]) -> SourceDraft:
    """Return the sensor without these rows. The filter lists what to leave out, so that a later new device counts."""
    rule = RowFilter(column.name, tuple(labels), keeps=False)
    return replace(sensor, table=sensor.table.narrowed(rule))


def _labelled_samples(sensor: SourceDraft, column: SampledColumn) -> pl.DataFrame:
    """Return each sample's `owner`, `label`, `time` and `value`, in order of time. An event has the value 1."""
    value = sensor.column("value")
    times = sensor.table.time
    samples = pl.DataFrame(
        {
            "owner": sensor.table.owners,
            "label": column.text.fill_null(EMPTY),
            "time": times[0].times if times else pl.Series([None] * len(column.text), dtype=pl.Datetime),
            "value": value.numbers if value and value.numbers is not None else 1.0,
        }
    )
    return samples.sort("time")


def _ranked_streams(sensor: SourceDraft, column: SampledColumn) -> pl.DataFrame:
    """Return each `label` of the column and whether it `is_running_total`, the fittest to stand for all first."""
    change = pl.col("value").diff().over("owner", "label", pl.col("time").dt.date())
    samples = _labelled_samples(sensor, column).with_columns(change=change)
    rises = (pl.col("change") > 0).sum()
    falls = (pl.col("change") < 0).sum()
    streams = samples.group_by("label").agg(
        is_running_total=rises > 4 * falls + 3,
        owners=pl.n_unique("owner"),
        total=pl.sum("value"),
    )
    name = pl.col("label").str.to_lowercase()
    merits = [~pl.col("is_running_total"), name.str.contains("merge|combined")]
    if usual_seconds(sensor):
        merits.append(name.str.contains(DEVICE_KINDS["wearable"]))
    merits += [pl.col("owners"), pl.col("total") / pl.col("owners"), name]
    return streams.sort(merits, descending=True)


def _holds_copies(sensor: SourceDraft, column: SampledColumn) -> bool:
    """Return whether the labels mark copies. Parts of a whole, such as walking and running, would differ in value."""
    samples = _labelled_samples(sensor, column).filter(pl.col("value") != 0)
    moments = samples.group_by("owner", "time").agg(labels=pl.n_unique("label"), values=pl.n_unique("value"))
    shared = moments.filter(pl.col("labels") > 1)
    return shared.height > 0 and (shared["values"] == 1).sum() >= LEAST_EQUAL * shared.height
