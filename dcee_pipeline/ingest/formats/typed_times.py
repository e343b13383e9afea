"""Writes the times of typed files, which are counts from some origin, as the text that every format is parsed from."""

import math
from datetime import datetime, timedelta

DAY_SECONDS = 86_400
UNIX_ORIGIN = datetime(1970, 1, 1)
# The units in which R's packages and Arrow state a length of time.
SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1e-9: "ns nanosecond nanoseconds",
        1e-6: "us µs microsecond microseconds",
        1e-3: "ms msec millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3_600.0: "h hr hour hours",
        86_400.0: "d day days",
        604_800.0: "week weeks",
    }.items()
    for spelling in spellings.split()
}


def moment_text(origin: datetime, seconds: float, zone: str = "") -> str:
    """Return the time that is so many seconds after the origin.

    A count too large for a date stays a number, so that it is a fault only in a column that is used.
    """
    try:
        moment = origin + timedelta(seconds=seconds)
    except OverflowError:
        return f"{seconds:g}"
    return moment.isoformat("T" if zone else " ") + zone


def date_text(origin: datetime, days: float) -> str:
    """Return the date that is so many days after the origin."""
    return moment_text(origin, math.floor(days) * DAY_SECONDS).removesuffix(" 00:00:00")


def month_text(first_year: int, months: float) -> str:
    """Return the first day of the month that is so many months after the start of a year."""
    years, month = divmod(int(months), 12)
    return f"{first_year + years:04}-{month + 1:02}-01"


def clock_text(seconds: float) -> str:
    """Return a time of day, or a length of time, as hours, minutes and seconds. The hours may pass 24."""
    all_minutes, micros = divmod(round(abs(seconds) * 1e6), 60_000_000)
    hours, minutes = divmod(all_minutes, 60)
    text = f"{hours:02}:{minutes:02}:{micros / 1e6:09.6f}".removesuffix(".000000")
    return f"-{text}" if seconds < 0 else text
