"""The keys of a sensor, which are a known vendor's or else guesses, and how the plan summarizes its samples."""

import math
from collections.abc import Collection
from datetime import timedelta

import polars as pl
from pydantic import TypeAdapter

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import EMPTY, RowFilter, sql_name
from dcee_pipeline.drafting.guesses import LONGEST_STREAM_GAP, MOST_STREAMS, TableGuesses
from dcee_pipeline.drafting.path_patterns import telling_words
from dcee_pipeline.drafting.questions import Candidate, Question
from dcee_pipeline.drafting.sensor_values import amount_or_level, of_one_kind, value_keys
from dcee_pipeline.drafting.source_draft import SourceDraft, date_order_key, reading_keys, time_keys
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, as_duration, guess, value_of, with_computed, without_keys
from dcee_pipeline.samples.sample_hints import meaning_of
from dcee_pipeline.study.value_types import Duration

LENGTH_KEYS = ("span", "end", "duration")
DEVICE_KINDS = {"phone": "phone|mobile", "wearable": "watch|band|(^|[^a-z])ring|tracker"}  # the first that fits wins
FEWEST_HOURS_OF_A_NIGHT = 4
MOST_HOURS_OF_A_DAY = 30
SHORTEST_WINDOW_SECONDS = 1_800
LONGEST_WINDOW_SECONDS = 6 * 3_600
# For each unit that a column's name may give, the SQL that turns it into seconds.
_TO_SECONDS = {"sec|s$": "", "ms(?![a-z])|msec|milli": " / 1000", "min": " * 60"}


def sensor_keys(sensor: TableGuesses) -> tuple[TableGuesses, DraftKeys]:
    """Return the table with only the rows that count, and the keys that read them."""
    keys = reading_keys(sensor)
    if "time" not in keys:
        keys = time_keys(sensor, "Which column holds the time or date that a row belongs to?") | keys
    sensor = _rows_that_count(sensor, time_name=keys["time"].value)
    time = sensor.group.column(keys["time"].value)
    if time and "time_format" not in keys:
        keys |= date_order_key(time)
    if "value" not in keys:
        keys |= _item_keys(sensor) if _is_survey_tool(sensor) else value_keys(sensor, time)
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
    """Return the sensor with the question of which day a sample counts on, if samples last a night or a day.

    A night, or a day from sleep to sleep, may start on either side of midnight, so its start does not give its date.
    """
    time = sensor.column("time")
    hours = (usual_seconds(sensor) or 0) / 3_600
    if time is None or time.times is None or not FEWEST_HOURS_OF_A_NIGHT < hours <= MOST_HOURS_OF_A_DAY:
        return sensor
    crosses_midnight = time.times.dt.hour() + hours >= 24
    if time.times.dt.minute().n_unique() == 1 or 4 * crosses_midnight.sum() < len(crosses_midnight):
        return sensor
    middle = Candidate("its middle", "the day that holds most of it")
    text = f"A sample lasts about {hours:.0f} hours. Which moment gives the day that it counts on?"
    question = sensor.table.question("day", text, [middle, Candidate("its start", time.name)])
    if question.best != middle.name:
        return sensor
    sql = f"strftime({sql_name(time.name)} + INTERVAL {hours / 2:.0f} HOUR, '%Y-%m-%d')"
    of_column = sensor.keys["time"].question
    line = Line("calendar_date", middle.examples, of_column if of_column and of_column.is_open else question)
    keys = with_computed(sensor.keys, {"calendar_date": sql}) | {"time": line}
    return sensor.with_keys(keys).without(*LENGTH_KEYS, "clock")


def aggregate_question(sensor: SourceDraft) -> Question:
    """Return the question of whether the sensor's values are amounts or levels."""
    return amount_or_level(sensor.table, sensor.keys)


def aggregate_of(sensor: SourceDraft) -> str:
    """Return "mean" for levels and answers, and "sum" for amounts."""
    return aggregate_question(sensor).best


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
        sensor = sensor.narrowed(RowFilter(time.name, (EMPTY,), keeps=False))
    if vendor_rules or _is_survey_tool(sensor) or not sensor.measures:
        return sensor
    type_columns = sensor.columns_meaning("type")
    type_columns += sensor.columns(lambda column: column.is_named(r"event_(type|name)"))
    # A column named only `value`, or not at all, may hold several quantities, which a column of labels tells apart.
    if time and sensor.measures[0].named_like(r"values?$|^_\d+$"):
        stream = sensor.stream(time)
        if stream and not stream.is_flag and not meaning_of(stream.name):
            type_columns.append(stream)
    for column in type_columns:
        if len(column.labels) > 1 or column.text.str.contains("step_count").any():
            return of_one_kind(sensor, column)
    return sensor


def _item_keys(survey: TableGuesses) -> DraftKeys:
    """Return `value` as the list of a repeated survey's items."""
    items = [column.name for column in survey.measures]
    return {"value": Line(items, "the items")} if items else {}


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
    comment = f"'{time.name}' is always midnight, so it is taken for the participant's calendar day"
    return with_computed(keys, {"calendar_date": sql}) | {"time": Line("calendar_date", comment, keys["time"].question)}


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
    if "span" in keys or not isinstance(value_of(keys, "value"), str) or time is None:
        return keys
    if with_duration := _with_duration_column(sensor, keys):
        return with_duration
    seconds = sensor.spacing(time)
    # An amount builds up until the next sample. A level that is taken now and then is of its moment alone.
    if seconds > LONGEST_STREAM_GAP and amount_or_level(sensor, keys).best == "mean":
        seconds = 0
    return keys | {"span": Line(as_duration(seconds), "how long one sample lasts")}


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
            return keys | {"duration": Line("seconds_long", "each sample's length in seconds")}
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
    return keys | {"prefer": Line({"device_kind": ["wearable", "phone"]}, "where two devices count at once")}
