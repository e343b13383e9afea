"""The exports that `dcee init` knows, each with the general keys that read it. docs/vendors.md lists them."""

import re
from dataclasses import dataclass, field
from typing import Any, Literal

import polars as pl

from dcee_pipeline.drafting.drafted_sql import EMPTY, RowFilter

BY_FILE = "*"  # in place of a sensor's name, where only its files' names say what they measure


@dataclass(frozen=True, eq=False)
class VendorLayout:
    """How one kind of export is recognized, and the keys of a source that reads it."""

    vendor: str
    columns: str  # those by which it is known, with commas between
    keys: dict[str, Any] = field(default_factory=dict)  # what is left out is guessed
    files: str = ""  # a pattern that the path must also hold
    lists: str = ""  # a column whose cells must be lists
    sensor: str | None = "steps"  # its name; None for a tool whose tables may play any part
    role: Literal["time_zones", "deleted"] | None = None
    rows: tuple[RowFilter, ...] = ()  # those that count; each applies where the files have its column


_FITABASE = {"clock": "local", "time_format": "month_first"}
_TAKEOUT = {"time": "dateTime", "time_format": "month_first", "clock": "utc"}
_GOOGLE_FIT = {"time": "startTimeNanos", "end": "endTimeNanos"}
_GOOGLE_STEPS = "com.google.step_count.delta"
# The app shows the first, which leaves out what was counted while driving or cycling. The second stands in for it.
_GOOGLE_STREAMS = ("estimated_steps", "merge_step_deltas")
_WITHINGS = {"time": "start", "duration": "duration", "value": "value"}
_GARMIN = {"time": "startTimeInSeconds", "duration": "durationInSeconds", "value": "steps"}
DATE_IN_NAME = r"regexp_extract(_file, '(\d{4}-\d\d-\d\d)[^/]*$', 1)"


def _fitbit_intraday(resource: str, sensor: str, span: str) -> VendorLayout:
    """Return the layout of an intraday response, which gives the date once and a time of day on each row."""
    date = f"activities-{resource}[0].dateTime"
    keys = {
        "records": f"activities-{resource}-intraday.dataset",
        "columns": {"start": f"\"{date}\" || ' ' || time"},
        "time": "start",
        "clock": "local",
        "value": "value",
        "span": span,
    }
    return VendorLayout("Fitbit Web API", columns=f"{date},time,value", keys=keys, sensor=sensor)


def _google_rows(stream_column: str) -> tuple[RowFilter, ...]:
    """Return the filters that keep steps, and of those the first of Google's own streams that the files have."""
    streams = [f"derived:{_GOOGLE_STEPS}:com.google.android.gms:{name}" for name in _GOOGLE_STREAMS]
    one_stream = [RowFilter(stream_column, (stream,), is_optional=True) for stream in streams]
    return RowFilter("dataTypeName", (_GOOGLE_STEPS,)), *one_stream


# The first layout that fits a file is taken.
LAYOUTS = (
    _fitbit_intraday("steps", sensor="steps", span="1m"),
    _fitbit_intraday("heart", sensor="heart_rate", span="0s"),
    VendorLayout(
        "Fitbit Takeout",
        columns="dateTime,value",
        keys=_TAKEOUT | {"value": "value", "span": "1m"},
        files=r"(^|/)steps-\d",
    ),
    VendorLayout(
        "Fitbit Takeout",
        columns="dateTime,value.bpm",
        keys=_TAKEOUT | {"value": "value.bpm", "span": "0s"},
        sensor="heart_rate",
    ),
    VendorLayout(
        "Fitbit Takeout",
        columns="dateTime,value",
        keys=_TAKEOUT | {"value": "value"},
        files=r"(^|/)[a-z_]+-[\d-]{10}\.json",
        sensor=BY_FILE,
    ),
    VendorLayout(
        "Fitbit Web API",
        columns="dateTime,value",
        keys={"time": "dateTime", "value": "value"},
        files="(?i)step",
        sensor="daily_steps",
    ),
    VendorLayout(
        "Fitbit Takeout",
        columns="timestamp,steps,data source",
        keys={"time": "timestamp", "value": "steps", "span": "1m"},
    ),
    VendorLayout(
        "Fitabase",
        columns="ActivityMinute,Steps",
        keys=_FITABASE | {"time": "ActivityMinute", "value": "Steps", "span": "1m"},
    ),
    VendorLayout(
        "Fitabase",
        columns="ActivityHour,Steps00",
        keys=_FITABASE | {"time": "ActivityHour", "value": "Steps", "column_step": "1m", "span": "1m"},
    ),
    VendorLayout(
        "Fitabase",
        columns="ActivityHour,StepTotal",
        keys=_FITABASE | {"time": "ActivityHour", "value": "StepTotal", "span": "1h"},
        sensor="hourly_steps",
    ),
    VendorLayout(
        "Fitabase",
        columns="ActivityDay,StepTotal",
        keys=_FITABASE | {"time": "ActivityDay", "value": "StepTotal"},
        sensor="daily_steps",
    ),
    VendorLayout(
        "Fitabase",
        columns="ActivityDate,TotalSteps",
        keys=_FITABASE | {"time": "ActivityDate", "value": "TotalSteps"},
        sensor="daily_steps",
    ),
    VendorLayout(
        "Fitabase",
        columns="Time,Value",
        keys=_FITABASE | {"time": "Time", "value": "Value", "span": "0s"},
        files="heartrate_",
        sensor="heart_rate",
    ),
    VendorLayout(
        "Apple Health",
        columns="type,sourceName,startDate,endDate",
        keys={"records": "Record", "time": "startDate", "end": "endDate", "value": "value"},
        files=r"(?i)\.xml",
        rows=(RowFilter("type", ("HKQuantityTypeIdentifierStepCount",)),),
    ),
    VendorLayout(
        "HealthKit",
        columns="HealthKitSampleKey",
        keys={"id": "HealthKitSampleKey"},
        files="_Steps_Deleted_",
        role="deleted",
    ),
    VendorLayout(
        "HealthKit",
        columns="HealthKitSampleKey,Type,StartDate,Date,Value",
        keys={"time": "StartDate", "end": "Date", "value": "Value"},
        files=r"Samples_(Steps_)?\d|^(?!.*Samples_)",
        rows=(RowFilter("Type", ("Steps",)),),
    ),
    VendorLayout(
        "Google Fit",
        columns="startTimeNanos,value[0].intVal",
        keys=_GOOGLE_FIT | {"value": "value[0].intVal"},
        rows=_google_rows("dataSourceId"),
    ),
    # Takeout holds the same steps once for each device, and again merged. It shortens the files' names.
    VendorLayout(
        "Google Fit",
        columns="startTimeNanos,dataTypeName,fitValue[0].value.intVal",
        keys=_GOOGLE_FIT | {"value": "fitValue[0].value.intVal"},
        rows=_google_rows("Data Source"),
    ),
    VendorLayout(
        "Google Fit",
        columns="Start time,End time,Step count",
        keys={
            "columns": {"start": f"{DATE_IN_NAME} || ' ' || \"Start time\""},
            "time": "start",
            "value": "Step count",
            "span": "15m",
        },
    ),
    VendorLayout(
        "Garmin",
        columns="startTimeInSeconds,activityType,steps,activeTimeInSeconds,intensity",
        keys=_GARMIN | {"key": "activityType"},
    ),
    VendorLayout("Garmin", columns="startTimeInSeconds,calendarDate,steps", keys=_GARMIN, sensor="daily_steps"),
    # Its day runs from 4 in the morning.
    VendorLayout(
        "Oura",
        columns="day,timestamp,steps",
        keys={"time": "timestamp", "value": "steps", "span": "1d"},
        sensor="daily_steps",
    ),
    VendorLayout("Withings", columns="start,duration,value", keys=_WITHINGS, files="_steps"),
    VendorLayout("Withings", columns="start,duration,value", keys=_WITHINGS, lists="value", sensor=BY_FILE),
    VendorLayout(
        "ActiGraph", columns="Timestamp,Axis1,Steps", keys={"time": "Timestamp", "clock": "local", "value": "Steps"}
    ),
    VendorLayout(
        "RADAR-base",
        columns="key.userId,value.time,value.timeInterval,value.steps",
        keys={"time": "value.time", "duration": "value.timeInterval", "value": "value.steps"},
    ),
    VendorLayout(
        "AWARE",
        columns="device_id,timestamp,number_of_steps",
        keys={"time": "timestamp", "value": "number_of_steps", "span": "1m"},
    ),
    VendorLayout(
        "RAPIDS", columns="device_id,tzcode,timestamp", keys={"time": "timestamp", "zone": "tzcode"}, role="time_zones"
    ),
    VendorLayout(
        "RAPIDS",
        columns="device_id,local_date_time,steps",
        keys={"time": "local_date_time", "clock": "local", "value": "steps", "span": "1m"},
    ),
    # The pedometer's counts are running totals for the day, and a Watch counts the same steps as its phone.
    VendorLayout(
        "mindLAMP",
        columns="timestamp,sensor,data.value,data.source",
        keys={"time": "timestamp", "value": "data.value", "span": "0s"},
        rows=(
            RowFilter("sensor", ("lamp.steps",)),
            RowFilter("data.type", ("step_count", EMPTY)),
            RowFilter("data.source", ("daily pedometer", EMPTY), keeps=False),
            RowFilter("data.device_model", ("Watch",), keeps=False, is_optional=True),
        ),
    ),
    # Its epochs hold the phone's wall clock.
    VendorLayout(
        "m-Path",
        columns="connectionId,timeStampSent,timeZoneOffset",
        keys={"columns": {"sent_at": "timeStampSent - timeZoneOffset"}, "time": "sent_at"},
        sensor=None,
    ),
    VendorLayout("Qualtrics", columns="StartDate,EndDate,ResponseId", keys={"time": "StartDate"}, sensor=None),
    VendorLayout("REDCap", columns="redcap_event_name", sensor=None),
    VendorLayout("REDCap", columns="redcap_repeat_instrument", sensor=None),
)
# What these tools record about every response. None of it is an answer.
BOOKKEEPING = re.compile(
    r"connectionId|alias|code|initials|accountCode|legacyCode|\w+BeepId|timeStamp\w+|\w*TimeStampSent|timeZoneOffset|deltaUTC"
    r"|Status|Progress|Finished|Duration \(in seconds\)|Location(Lat|Long)itude|redcap_\w+|\w+_complete"
)


def layout_of(file: str, cells: pl.DataFrame, is_cut_short: bool) -> VendorLayout | None:
    """Return the first layout that fits a file's path, columns and rows. `is_cut_short` says it may have more rows."""
    columns = {text.name.casefold(): text for text in cells}

    def may_keep_rows(rule: RowFilter) -> bool:
        text = columns.get(rule.column.casefold())
        if rule.is_optional or text is None or cells.is_empty() or is_cut_short:
            return True
        return rule.passes(text).any()

    for layout in LAYOUTS:
        has_columns = all(name in columns for name in layout.columns.casefold().split(","))
        if not has_columns or (layout.lists and not columns[layout.lists].str.starts_with("[").any()):
            continue
        if re.search(layout.files, file) and all(may_keep_rows(rule) for rule in layout.rows):
            return layout
    return None
