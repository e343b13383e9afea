"""Reads the files of SAS, SPSS and Stata. They hold a time as a number, whose display format says what it counts."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.archives import damaged
from dcee_pipeline.ingest.formats.python_rows import from_rows
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading
from dcee_pipeline.ingest.formats.typed_times import DAY_SECONDS, clock_text, date_text, moment_text, month_text

_ORIGIN = datetime(1960, 1, 1)  # of SAS and Stata
_SPSS_ORIGIN = datetime(1582, 10, 14)
# A leap second came just before each of these months. Stata's %tC counts them.
_LEAP_MONTHS = [(year, 1) for year in (*range(1973, 1981), 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017)]
_LEAP_MONTHS += [(year, 7) for year in (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)]
_LEAP_SECONDS = [
    (datetime(*month, 1) - _ORIGIN).total_seconds() + earlier for earlier, month in enumerate(sorted(_LEAP_MONTHS))
]
# The function that writes a value, by a pattern for the start of its display format. The first that fits applies.
TimeWriters = dict[str, Callable[[float], str]]


def _time_text(origin: datetime, seconds: float) -> str:
    """Return a time of day or a length of time, unless the value holds a date that its format does not show."""
    return clock_text(seconds) if seconds < 366 * DAY_SECONDS else moment_text(origin, seconds)


def _stata_time(seconds: float) -> str:
    """Return a time. One on the origin's own day is a time of day, for which Stata has no type."""
    return clock_text(seconds) if 0 <= seconds < DAY_SECONDS else moment_text(_ORIGIN, seconds)


def _stata_week(weeks: float) -> str:
    """Return the first day of a week. Stata gives every year 52 weeks, and starts the first on 1 January."""
    year = 1960 + int(weeks // 52)
    year = min(max(year, 1), 9999)
    return date_text(datetime(year, 1, 1), weeks % 52 * 7)


_STATA: TimeWriters = {
    r"%-?t[cC][Hh][^DdNnYyCcJjLlo]*$": lambda ms: _time_text(_ORIGIN, ms / 1e3),
    "%-?tc": lambda ms: _stata_time(ms / 1e3),
    "%-?tC": lambda ms: _stata_time(ms / 1e3 - bisect_right(_LEAP_SECONDS, ms / 1e3)),
    "%-?t?d": lambda days: date_text(_ORIGIN, days),
    "%-?tw": _stata_week,
    "%-?tm": lambda months: month_text(1960, months),
    "%-?tq": lambda quarters: month_text(1960, 3 * quarters),
    "%-?th": lambda halves: month_text(1960, 6 * halves),
}
_WIDTH = r"\d*\.?\d*$"
_SAS: TimeWriters = {
    "(E|B|IS)8601D[ZX]": lambda seconds: moment_text(_ORIGIN, seconds, "Z"),
    "(E|B|IS)8601(D[TN]|LX)|DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|W[EK]|YEAR|YYQC)|NLDATM|[A-Z]{3}DFDT": (
        lambda seconds: moment_text(_ORIGIN, seconds)
    ),
    f"(E|B|IS)8601(T[MZX]|LZ)|NLTIM|(TIME|TIMEAMPM|TOD|HHMM){_WIDTH}": lambda seconds: _time_text(_ORIGIN, seconds),
    (
        "(E|B|IS)8601DA|NLDATE|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX)|((DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?"
        "|DATE|DAY|DOWNAME|H(EB)?DATE|JULDAY|JULIAN|MINGUO|MONNAME|MONTH|MONYY|NENGO|PDJUL[GI]|QTRR?|(WEEK|WORD)DAT[EX]"
        f"|WEEKDAY|(YY)?WEEK[UVW]|YEAR|YYMON){_WIDTH}"
    ): lambda days: date_text(_ORIGIN, days),
}
_SPSS: TimeWriters = {
    "DATETIME|YMDHMS": lambda seconds: moment_text(_SPSS_ORIGIN, seconds),
    "[AEJS]?DATE|QYR|MOYR|WKYR": lambda seconds: date_text(_SPSS_ORIGIN, seconds / DAY_SECONDS),
    "D?TIME": lambda seconds: _time_text(_SPSS_ORIGIN, seconds),
}
# The name of pyreadstat's function, and the writers of times, by a file's suffix.
STATISTICS_READERS = {
    ".sas7bdat": ("read_sas7bdat", _SAS),
    ".xpt": ("read_xport", _SAS),
    ".sav": ("read_sav", _SPSS),
    ".zsav": ("read_sav", _SPSS),
    ".por": ("read_por", _SPSS),
    ".dta": ("read_dta", _STATA),
}


def read_statistics_file(reading: Reading) -> RawTable:
    """Read a file of SAS, SPSS or Stata, as its suffix says."""
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"To read {reading.name}, install dcee-pipeline with its 'stats-files' extra.") from None
    function_name, writers = STATISTICS_READERS[reading.suffix]
    read = getattr(pyreadstat, function_name)
    try:
        # pyreadstat's own conversion knows only the commonest formats. It does make every missing code None or NaN.
        columns, metadata = read(str(reading.path), output_format="dict", disable_datetime_conversion=True)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        raise damaged(reading.name, reading.suffix) from None
    display_formats = metadata.original_variable_types
    texts = [_texts(values, display_formats.get(name) or "", writers) for name, values in columns.items()]
    rows = zip(*texts, strict=True)
    return from_rows(reading, list(columns), enumerate(rows, start=1))


def _texts(values: list[Any], display_format: str, writers: TimeWriters) -> Iterator[str]:
    """Yield a column's cells as text, with times written as its display format means them."""
    if writers is not _STATA:  # only Stata's formats differ by letter case
        display_format = display_format.upper()
    write = next((writer for pattern, writer in writers.items() if re.match(pattern, display_format)), str)
    for value in values:
        if isinstance(value, int | float) and math.isfinite(value):
            yield write(value)
        elif value is None or (isinstance(value, float) and math.isnan(value)):
            yield ""
        else:
            yield str(value)
