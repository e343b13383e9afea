"""The keys of a sensor, which are a known vendor's or else guesses, and how the plan summarizes its samples."""

import math
import re
from collections.abc import Collection
from datetime import timedelta

import polars as pl
from pydantic import TypeAdapter

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import EMPTY, RowFilter, sql_name
from dcee_pipeline.drafting.guesses import MOST_STREAMS, TableGuesses
from dcee_pipeline.drafting.path_patterns import telling_words
from dcee_pipeline.drafting.source_draft import SourceDraft, date_order_key, reading_keys, time_keys
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, as_duration, guess, value_of, with_computed, without_keys
from dcee_pipeline.samples.sample_hints import meaning_of
from dcee_pipeline.study.value_types import Duration

LENGTH_KEYS = ("span", "end", "duration")
COUNTER_KEYS = {"cumulative": Line(True, "GUESS: its values almost never fall"), "span": Line("0s")}
DEVICE_KINDS = {"phone": "phone|mobile", "wearable": "watch|band|(^|[^a-z])ring|tracker"}  # the first that fits wins
MOST_HOURS_OFF_A_DAY = 6
SHORTEST_WINDOW_SECONDS = 1_800
LONGEST_WINDOW_SECONDS = 6 * 3_600
# For each unit that a column's name may give, the SQL that turns it into seconds.
_TO_SECONDS = {"sec|s$": "", "ms(?![a-z])|msec|milli": " / 1000", "min": " * 60"}
# The names of quantities that are levels, and make no sense as sums.
_LEVELS = (
    r"(?<![a-z])(heart|hrv?|bpm|pulse|gluc|temp|mood|stress|score|rate|level|weight|pressure|spo|recovery|affect|pain)"
)


def sensor_keys(sensor: TableGuesses) -> tuple[TableGuesses, DraftKeys]:
    """Return the table with only the rows that count, and the keys that read them."""
    keys = reading_keys(sensor)
    if "time" not in keys:
        keys = time_keys(sensor.time, "the start of each sample") | keys
    sensor = _rows_that_count(sensor, time_name=keys["time"].value)
    time = sensor.group.column(keys["time"].value)
    if time and "time_format" not in keys:
        keys |= date_order_key(time)
    if "value" not in keys:
        keys |= _item_keys(sensor) if _is_survey_tool(sensor) else _value_keys(sensor)
    if time and _is_always_midnight(time) and "column_step" not in keys and "duration" not in keys:
        return sensor, _as_dates(keys, time)
    if not (time and time.is_dates):
        keys = _with_length(sensor, keys, time)
    if rows_give_lengths(keys) or value_of(keys, "span", "0s") != "0s":
        keys = _with_device_order(sensor, keys)
    return sensor, keys


def rows_give_lengths(keys: DraftKeys) -> bool:
    """Return whether the keys take each sample's length from its own row."""
    return "end" in keys or "duration" in keys


def with_stream_of_file(sensor: TableGuesses, ids: Collection[str]) -> TableGuesses:
    """Return the table with a column that a correction may use, if only the files' names tell devices apart."""
    words = telling_words(sensor.group.files, ids)
    if not 0 < len(words) <= MOST_STREAMS:
        return sensor
    pattern = rf"(?:^|\PL)({'|'.join(words)})(?:\PL|$)"
    text = sensor.group.file_of_row.str.extract(pattern).fill_null("other")
    sql = f"COALESCE(NULLIF(regexp_extract(_file, '{pattern}', 1), ''), 'other')"
    return sensor.with_columns([*sensor.group.columns, SampledColumn("stream_of_file", text, sql=sql)])


def with_days_by_their_middle(sensor: SourceDraft) -> SourceDraft:
    """Return the sensor with each sample dated by its middle, if samples last about a day and start at any minute.

    A day from sleep to sleep may start on either side of midnight, so its start does not give its date.
    """
    time = sensor.column("time")
    hours = (usual_seconds(sensor) or 0) / 3_600
    if time is None or time.times is None or abs(hours - 24) > MOST_HOURS_OFF_A_DAY:
        return sensor
    if time.times.dt.minute().n_unique() == 1:
        return sensor
    sql = f"strftime({sql_name(time.name)} + INTERVAL 12 HOUR, '%Y-%m-%d')"
    comment = "GUESS: a sample lasts about a day, and counts on the day that holds most of it"
    keys = with_computed(sensor.keys, {"calendar_date": sql}) | {"time": Line("calendar_date", comment)}
    return sensor.with_keys(keys).without(*LENGTH_KEYS, "clock")


def aggregate_of(sensor: SourceDraft) -> str:
    """Return "mean" for levels and answers, and "sum" for amounts."""
    names = [sensor.name]
    for rule in sensor.table.group.filters:
        if rule.keeps:
            names += rule.labels
    is_level = re.search(_LEVELS, " ".join(names).lower())
    return "mean" if is_level or items_of(sensor) else "sum"


def items_of(sensor: SourceDraft) -> list[str]:
    """Return the items of a repeated survey, or nothing for a sensor that has one value."""
    value = sensor.value("value")
    return value if isinstance(value, list) else []


def usual_seconds(sensor: SourceDraft) -> float | None:
    """Return how long a sample usually lasts, or None if the draft gives it no length."""
    time = sensor.column("time")
    end = sensor.column("end")
    if time and end and time.times is not None and end.times is not None:
        lengths = (end.times - time.times).dt.total_seconds()
        return lengths.quantile(0.5) or 0
    duration = sensor.column("duration")
    if duration and duration.numbers is not None:
        return duration.numbers.quantile(0.5) or 0
    if span := sensor.value("span"):
        length: timedelta = TypeAdapter(Duration).validate_python(span)
        return length.total_seconds()
    return 0 if rows_give_lengths(sensor.keys) else None


def window_of(sensor: SourceDraft) -> str | None:
    """Return a window that holds a whole sample wherever it starts; None for a survey's items or a day's totals."""
    seconds = usual_seconds(sensor)
    if seconds is None or items_of(sensor) or 2 * seconds > LONGEST_WINDOW_SECONDS:
        return None
    half_hours = max(math.ceil(2 * seconds / SHORTEST_WINDOW_SECONDS), 1)
    return as_duration(half_hours * SHORTEST_WINDOW_SECONDS)


def _is_survey_tool(sensor: TableGuesses) -> bool:
    """Return whether the files come from a known tool for questionnaires."""
    layout = sensor.group.layout
    return layout is not None and layout.sensor is None


def _rows_that_count(sensor: TableGuesses, time_name: str) -> TableGuesses:
    """Return the table with the rows that have a time, and are of the vendor's chosen kind or else of one kind."""
    vendor_rules = sensor.group.layout.rows if sensor.group.layout else ()
    for rule in vendor_rules:
        sensor = sensor.narrowed(rule)
    time = sensor.group.column(time_name)
    if time and not time.is_complete:
        sensor = sensor.narrowed(RowFilter(time.name, (EMPTY,), keeps=False, is_guess=True))
    if vendor_rules or _is_survey_tool(sensor):
        return sensor
    one_kind = _type_filter(sensor)
    return sensor.narrowed(one_kind) if one_kind else sensor


def _type_filter(sensor: TableGuesses) -> RowFilter | None:
    """Return a filter that keeps steps or else the commonest kind, if the rows are of several kinds."""
    if not sensor.measures:
        return None
    value = sensor.measures[0]
    type_columns = sensor.columns_meaning("type")
    type_columns += sensor.columns(lambda column: column.is_named(r"event_(type|name)"))
    # A column named only `value` may hold several quantities, which a column of labels tells apart.
    if sensor.time and value.named_like("values?$"):
        stream = sensor.stream(sensor.time[0])
        if stream and not stream.is_flag and not meaning_of(stream.name):
            type_columns.append(stream)
    for column in type_columns:
        labels = column.where(value.text.is_not_null()).labels
        if not labels:
            continue
        best = min(labels, key=lambda label: ("step" not in label.lower(), "cumul" in label.lower()))
        if len(column.labels) > 1 or "step_count" in best:
            return RowFilter(column.name, (best,), is_guess=True)
    return None


def _item_keys(survey: TableGuesses) -> DraftKeys:
    """Return `value` as the list of a repeated survey's items."""
    items = [column.name for column in survey.measures]
    return {"value": Line(items, "the items")} if items else {}


def _value_keys(sensor: TableGuesses) -> DraftKeys:
    """Return `value`, with the keys that numbered columns or a running total need; nothing for a log of events."""
    if sensor.wide_prefix:
        return {
            "value": Line(sensor.wide_prefix, "GUESS: the start of the numbered columns' names"),
            "column_step": Line("1m", "GUESS: the time from one of them to the next"),
            "span": Line("1m", "GUESS"),
        }
    if not sensor.measures:
        return {}
    keys = {"value": guess(sensor.measures, "what was measured")}
    if sensor.is_counter(sensor.measures[0]):
        keys |= COUNTER_KEYS
    return keys


def _is_always_midnight(time: SampledColumn) -> bool:
    """Return whether a column of whole times has several, all at midnight."""
    times = pl.Series(time.times).drop_nulls()
    return not time.is_dates and times.n_unique() > 1 and (times == times.dt.truncate("1d")).all()


def _as_dates(keys: DraftKeys, time: SampledColumn) -> DraftKeys:
    """Return the keys with the time cut to its date. Read as an instant, a midnight may fall on the day before."""
    cell = sql_name(time.name)
    example = time.labels[0]
    if ":" in example:
        sql = rf"regexp_replace({cell}, '[ T,]+\d\d?:00.*', '')"
    else:
        # An epoch in seconds has ten digits, and each smaller unit adds three.
        digits = len(f"{float(example):.0f}")
        units_per_second = 1_000 ** round((digits - 10) / 3)
        sql = f"strftime(to_timestamp({cell} / {units_per_second}), '%Y-%m-%d')"
    keys = without_keys(keys, (*LENGTH_KEYS, "clock"))
    comment = f"GUESS: '{time.name}' is always midnight, so it is taken for the participant's calendar day"
    return with_computed(keys, {"calendar_date": sql}) | {"time": Line("calendar_date", comment)}


def _with_length(sensor: TableGuesses, keys: DraftKeys, time: SampledColumn | None) -> DraftKeys:
    """Return the keys with how long a sample lasts, from the best evidence that the files give."""
    if rows_give_lengths(keys):
        return keys
    if sensor.group.column("timeStampStop") and "sent_at" in value_of(keys, "columns", {}):  # an export of m-Path
        answered = {"answered_at": "COALESCE(timeStampStop, timeStampSent) - timeZoneOffset"}
        return with_computed(keys, answered) | {"end": Line("answered_at")}
    ends = [
        column
        for column in sensor.columns_meaning("end")
        if column is not time and column.times is not None and not column.is_dates
    ]
    if time and ends:
        return without_keys(keys, ["span"]) | {"end": guess(ends, "each sample's end")}
    if stated := sensor.group.stated_span:
        return keys | {"span": Line(as_duration(stated.total_seconds()), "as the file says")}
    if "span" in keys or "value" not in keys or time is None or _is_survey_tool(sensor):
        return keys
    if with_duration := _with_duration_column(sensor, keys):
        return with_duration
    in_name = re.search(r"(\d+)sec", sensor.group.files[0])
    seconds = int(in_name[1]) if in_name else sensor.spacing(time)
    return keys | {"span": Line(as_duration(seconds), "GUESS: how long one sample lasts")}


def _with_duration_column(sensor: TableGuesses, keys: DraftKeys) -> DraftKeys | None:
    """Return the keys with `duration`, or None if no column of lengths names its unit."""
    for column in sensor.columns_meaning("duration"):
        if column.numbers is None:
            continue
        for unit, conversion in _TO_SECONDS.items():
            if not column.named_like(unit):
                continue
            if not conversion:
                return keys | {"duration": guess([column], "each sample's length in seconds")}
            keys = with_computed(keys, {"seconds_long": sql_name(column.name) + conversion})
            return keys | {"duration": Line("seconds_long", "GUESS: each sample's length in seconds")}
    return None


def _with_device_order(sensor: TableGuesses, keys: DraftKeys) -> DraftKeys:
    """Return the keys with devices ranked by their kind, since later participants' devices will have other names."""
    device_names = [column for column in sensor.columns_meaning("device") if not column.named_like("id$")]
    is_fitbit = sensor.group.layout is not None and sensor.group.layout.vendor.startswith("Fitbit")
    kinds = DEVICE_KINDS | {"wearable": "."} if is_fitbit else DEVICE_KINDS  # every Fitbit that is no phone is worn
    any_kind = "|".join(kinds.values())
    if not any(column.text.str.to_lowercase().str.contains(any_kind).any() for column in device_names):
        return keys
    name_sql = f"concat({', '.join(sql_name(column.name) for column in device_names)})"
    branches = [f"WHEN regexp_matches(lower({name_sql}), '{pattern}') THEN '{kind}'" for kind, pattern in kinds.items()]
    keys = with_computed(keys, {"device_kind": f"CASE {' '.join(branches)} ELSE {name_sql} END"})
    return keys | {"prefer": Line({"device_kind": ["wearable", "phone"]}, "GUESS: where two devices count at once")}
