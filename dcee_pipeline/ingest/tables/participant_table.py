"""Gives types to the participant table, and to the dated table of travellers' time zones."""

from datetime import date, time

import polars as pl

from dcee_pipeline.errors import DataError, PlanError, listing, raise_if_any, suggestion
from dcee_pipeline.ingest.rows.text_source import TextSource
from dcee_pipeline.ingest.tables.distinct_rows import TypedRows, distinct_rows
from dcee_pipeline.ingest.times.time_zones import clock_zone, instants, known_zones, local_dates, wall_times
from dcee_pipeline.internal_columns import FIRST_DAY, WITHDRAWAL_REASON, WITHDREW, ZONE, places
from dcee_pipeline.messages import Message
from dcee_pipeline.study.source_keys import ParticipantSource, TimeZoneSource

DEVICE_ID = r"[^;,|\[\]\x22']+"  # matches each id in a cell that lists several
_EARLIEST_WITHDRAWAL = date(1980, 1, 1)  # a flag of 0 or 1 would read as a time in 1970


def type_participants(text: TextSource, source: ParticipantSource, columns: list[str]) -> TypedRows:
    """Return each participant's zone, dates of enrolment and withdrawal, and the plan's columns."""
    zones = _zones(text, source)
    raise_if_any(text.problems)
    rows = text.rows.with_columns(
        zones.alias(ZONE),
        _local_dates(text, source, source.enrolled, zones).alias(FIRST_DAY),
        *_withdrawals(text, source, zones),
        *(text.inferred(column).alias(column) for column in columns),
    )
    labels = {
        ZONE: source.timezone,
        FIRST_DAY: source.enrolled,
        WITHDREW: source.withdrew,
        WITHDRAWAL_REASON: source.withdrawal_reason,
    }
    return distinct_rows(text, rows, ["participant"], {column: label or "" for column, label in labels.items()})


def device_owners(text: TextSource, source: ParticipantSource) -> pl.DataFrame:
    """Return each `device` with its `participant`.

    Call this before anyone is excluded, so that the rows of an excluded participant's devices are excluded too.
    """
    columns = [column for key, column in source.roles.items() if key.startswith("devices")]
    listed = pl.concat(text.rows.with_columns(device=text.text(column)) for column in columns)
    pairs = listed.with_columns(pl.col("device").str.extract_all(DEVICE_ID)).explode("device")
    pairs = pairs.with_columns(device=text.as_ids(pairs["device"].str.strip_chars()))
    pairs = pairs.drop_nulls(["device", "participant"])
    own_ids = text.rows.with_columns(device="participant")
    _require_one_owner(pl.concat([pairs, own_ids]))
    return pairs.select("device", "participant").unique().sort("device")


def _require_one_owner(pairs: pl.DataFrame) -> None:
    """Stop if an id belongs to more than one participant."""
    distinct = pairs.unique(["device", "participant"])
    shared = distinct.filter(pl.col("device").is_duplicated()).sort("device", "participant")
    if shared.is_empty():
        return
    device = shared["device"][0]
    owners = shared.filter(device=device)
    raise DataError(
        Message(
            "The id '{quote}' belongs to the participants {participants} ({places}). For a device that changed hands, "
            "compute the participant from its id and the date under the other source's 'columns'.",
            quote=device,
            participants=owners["participant"],
            places=places(owners),
        )
    )


def type_moves(text: TextSource, source: TimeZoneSource) -> TypedRows:
    """Return the travellers' changes of time zone, with the columns of `SPELLS`."""
    zones = _zone_names(text, source.zone)
    times = text.times(source.time, required=False, zero_is_blank=True)
    raise_if_any(text.problems)
    clock = clock_zone(text.name, source.clock)
    # A date, or a local time, is on the clock of the zone that the row names.
    is_local = times["is_date"] | (clock is None)
    written_in = pl.select(pl.when(is_local).then(zones).otherwise(pl.lit(clock))).to_series()
    offsets = times.select(pl.duration(seconds="offset_seconds")).to_series()
    from_offset = times["wall"] - offsets
    since = from_offset.fill_null(instants(written_in, times["wall"])["first"])
    rows = text.rows.with_columns(zone=zones, since=since, wall=wall_times(zones, since))
    return distinct_rows(text, rows, ["participant", "since"], labels={"zone": source.zone, "since": source.time})


def _zones(text: TextSource, source: ParticipantSource) -> pl.Series:
    """Return each row's time zone. The source's `timezone` names either a column, or one zone for everyone."""
    known = known_zones()
    if not text.has(source.timezone):
        if source.timezone.lower() not in known:
            raise PlanError(
                f"sources.participants.timezone: '{source.timezone}' is neither a column nor an IANA time zone. "
                + suggestion(source.timezone, [*text.columns, *known.values()])
            )
        return pl.repeat(known[source.timezone.lower()], text.rows.height, dtype=pl.String, eager=True)
    return _zone_names(text, source.timezone)


def _zone_names(text: TextSource, column: str) -> pl.Series:
    """Return a column's zones as IANA spells them, and complain of the cells that name none."""
    written = text.text(column)
    zones = written.str.to_lowercase().replace_strict(known_zones(), default=None, return_dtype=pl.String)
    ids = text.rows["participant"]
    without_zone = ids.filter(zones.is_null())
    with_zone = ids.filter(zones.is_not_null())
    fault = f"is not an IANA time zone (participant {listing(without_zone)}). Write one such as America/Detroit."
    if without_zone.is_in(with_zone.implode()).any():
        fault += " If a participant has a row for each event, choose one with the source's 'where'."
    text.complain(zones.is_null(), column, written, fault)
    return zones


def _withdrawals(text: TextSource, source: ParticipantSource, zones: pl.Series) -> list[pl.Series]:
    """Return the dates and the reasons. A reason with no date is a fault, or later data would be used."""
    dates = _local_dates(text, source, source.withdrew, zones)
    reasons = pl.repeat(None, len(zones), dtype=pl.String, eager=True)
    if source.withdrew:
        fault = "is not a date of withdrawal. Give the date, and leave the cell empty for those who stayed."
        text.complain(dates < _EARLIEST_WITHDRAWAL, source.withdrew, text.text(source.withdrew), fault)
    if source.withdrawal_reason and not text.problems:
        reasons = text.text(source.withdrawal_reason)
        fault = (
            f"is a reason for withdrawal, but '{source.withdrew}' has no date. Give the date; or, if the value means "
            "that they stayed, list it under 'missing_values'."
        )
        text.complain(reasons.is_not_null() & dates.is_null(), source.withdrawal_reason, reasons, fault)
    return [dates.alias(WITHDREW), reasons.alias(WITHDRAWAL_REASON)]


def _local_dates(text: TextSource, source: ParticipantSource, column: str | None, zones: pl.Series) -> pl.Series:
    """Return the date on which each of a column's times falls in its participant's zone."""
    if column is None:
        return pl.repeat(None, len(zones), dtype=pl.Date, eager=True)
    times = text.times(column, required=False)
    wall = pl.col("wall")
    offset = pl.col("offset_seconds")
    moments = times.select(wall - pl.duration(seconds=offset)).to_series()
    if source.clock in ("utc", "local"):
        moments = moments.fill_null(times["wall"])
    else:
        clock = pl.repeat(clock_zone(text.name, source.clock), len(zones), dtype=pl.String, eager=True)
        moments = moments.fill_null(instants(clock, times["wall"])["first"])
    is_plain_date = wall.dt.time() == time(0)  # spreadsheets and databases write a date as its midnight
    is_local = offset.is_null() & (source.clock == "local")
    dates = pl.when(is_plain_date | is_local).then(wall.dt.date()).otherwise(local_dates(zones, moments))
    return times.select(dates).to_series()
