"""Writes an R column's cells as text. R holds most types as plain numbers, whose attributes say what they mean."""

from collections.abc import Callable, Iterator, Mapping
from datetime import datetime
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np
import polars as pl

from dcee_pipeline.ingest.formats.typed_times import (
    DAY_SECONDS,
    SECONDS_IN,
    UNIX_ORIGIN,
    clock_text,
    date_text,
    moment_text,
    month_text,
)
from dcee_pipeline.ingest.times.time_zones import instants, known_zones

Attributes = Mapping[str, Any]
_MISSING_INTEGER64 = -(2**63)


def column_texts(values: Any, attributes: Attributes, rows: int) -> Iterator[str]:
    """Return a column's cells as text.

    A column that cannot be read has its class in every cell, so that it is a fault only if it is used.
    """
    classes = [*attributes.get("class", ()), *attributes.get(".S3Class", ())]
    if "POSIXlt" in classes:
        fields = dict(zip(attributes["names"], values, strict=True))
        return _calendar_times(fields, attributes, rows)
    if isinstance(values, list) and set(classes) <= {"AsIs", "list", "vctrs_list_of", "vctrs_vctr"}:
        return map(_list_text, values)
    if not isinstance(values, np.ndarray) or len(values) != rows:
        return repeat(f"<R's {classes[0] if classes else 'matrix'}>", rows)
    if "integer64" in classes:
        integers = values.view(np.int64).tolist()
        return ("" if integer == _MISSING_INTEGER64 else str(integer) for integer in integers)
    if "Period" in classes:
        if np.any(attributes["year"] > 0) or np.any(attributes["month"] > 0):
            return repeat("<R's Period of months>", rows)
        values = values + 60 * attributes["minute"] + 3_600 * attributes["hour"] + DAY_SECONDS * attributes["day"]
    write = _writer(classes, attributes)
    is_missing = _marked_missing(values, attributes)
    if values.dtype.kind == "f":
        # An infinite number is written as it is, but an infinite time is missing.
        is_missing |= np.isnan(values) if write is str else ~np.isfinite(values)
    cells = zip(values.tolist(), is_missing, strict=True)
    return ("" if missing or value is None else write(value) for value, missing in cells)


def _marked_missing(values: np.ndarray, attributes: Attributes) -> np.ndarray:
    """Return whether each value is NA, or is one of the codes that haven calls missing."""
    is_missing = np.ma.getmaskarray(values) | np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        bounds = attributes["na_range"]
        is_missing |= (bounds[0] <= values) & (values <= bounds[1])
    return is_missing


def time_unit(attributes: Attributes) -> str | None:
    """Return the unit of a length of time that `column_texts` leaves as a number, or None for any other column."""
    classes = set(attributes.get("class", ()))
    unit = attributes.get("units")
    if "nanoduration" in classes:
        return "ns"
    if "units" in classes and isinstance(unit, dict) and not len(unit["denominator"]):
        unit = unit["numerator"]
    if "hms" in classes or not isinstance(unit, np.ndarray) or len(unit) != 1:
        return None
    name = str(unit[0]).lower()
    return name if name in SECONDS_IN else None


def _writer(classes: list[str], attributes: Attributes) -> Callable[[Any], str]:
    """Return the function that writes a value of the first of these classes that needs one."""

    def chron_origin() -> datetime:
        month, day, year = map(int, np.asarray(attributes.get("origin", (1, 1, 1970))))
        return datetime(year, month, day)

    writers: dict[str, Callable[[Any], str]] = {
        "factor": lambda code: str(attributes["levels"][code - 1] or ""),
        "Date": partial(date_text, UNIX_ORIGIN),
        "POSIXct": partial(moment_text, UNIX_ORIGIN, zone="+00:00"),
        "chron": lambda days: moment_text(chron_origin(), round(days * DAY_SECONDS, 3)),
        "dates": lambda days: date_text(chron_origin(), days),
        "times": lambda days: clock_text(round(days * DAY_SECONDS, 3)),
        **dict.fromkeys(("hms", "ITime", "Period"), clock_text),
    }
    return next((writers[name] for name in classes if name in writers), str)


def _list_text(item: Any) -> str:
    """Return a cell of a list column: a single value as it is, and several in brackets."""
    if not hasattr(item, "shape"):
        return ""
    texts = ["" if value is None else str(value) for value in np.ma.ravel(item).tolist()]
    joined = ",".join(texts)
    return f"[{joined}]" if len(texts) > 1 else joined


def _calendar_times(fields: Attributes, attributes: Attributes, rows: int) -> Iterator[str]:
    """Yield the times of a POSIXlt column, which holds each wall-clock time in parts.

    With a known zone or an offset, a time is written in UTC. In the zone of R's session, it stays a wall-clock time.
    """

    def part(name: str) -> np.ndarray:
        values = fields.get(name, np.array([np.nan])).astype(float)
        return np.resize(np.ma.filled(values, np.nan), rows)

    months = 12 * part("year") + part("mon")
    seconds = (part("mday") - 1) * DAY_SECONDS + 3_600 * part("hour") + 60 * part("min") + part("sec")
    wall_texts = pl.Series(_wall_text(month, second) for month, second in zip(months, seconds, strict=True))
    wall_texts = wall_texts.cast(pl.String)
    walls = wall_texts.str.to_datetime("%Y-%m-%d %H:%M:%S%.f", time_unit="us", strict=False)
    stated_zone = str(next(iter(attributes.get("tzone", ())), ""))
    zone = known_zones().get(stated_zone.lower())
    if zone:
        zones = pl.Series([zone] * rows, dtype=pl.String)
        candidates = instants(zones, walls).select(pl.all().dt.epoch("us") / 1e6)
        # Where clocks go back, standard time is the later of the two instants.
        moments = np.where(part("isdst") == 0, candidates["last"], candidates["first"])
    else:
        moments = walls.dt.epoch("us").to_numpy() / 1e6 - part("gmtoff")
    for wall, moment in zip(wall_texts, moments.tolist(), strict=True):
        if np.isfinite(moment):
            yield moment_text(UNIX_ORIGIN, moment, "+00:00")
        elif wall:
            yield f"{wall} {stated_zone}".strip()
        else:
            yield ""


def _wall_text(months: float, seconds: float) -> str | None:
    """Return the time that is so many months after the start of 1900, and so many seconds into that month."""
    if not np.isfinite(months + seconds):
        return None
    month_start = datetime.fromisoformat(month_text(1900, months))
    return moment_text(month_start, seconds)
