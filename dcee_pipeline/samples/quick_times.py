"""Recognizes the spellings of a time that can be read in one pass."""

import re
from dataclasses import dataclass

from dcee_pipeline.study.source_keys import TIME_FORMAT_WORDS

_EPOCH = re.compile(r"1(\d{9}|\d{12}|\d{15}|\d{18})")
_ISO = re.compile(r"(\d{4}-\d\d-\d\d([T ])\d\d:\d\d(:\d\d(\.\d{1,6})?)? ?)(Z|\+00(?::00)?|[+-]\d\d:?\d\d)?")
_DAY_AND_MONTH = re.compile(r"\d\d?([/.])\d\d?\1(\d\d|\d{4}) \d\d?:\d\d(:\d\d)?( [AP]M)?")


@dataclass(frozen=True)
class Spelling:
    """One way in which all of a file's times may be written."""

    pattern: str = "%Y"
    offset_from: int = 0  # the place of the offset's sign, counted from 1
    epoch_digits: int = 0  # 0 unless the times are numbers
    has_zone: bool = False
    separator: str | None = None  # of a date whose order is not known from its spelling
    day_first: bool = False


def likely_spellings(first: str, time_format: str | None, day_first: list[str] | None) -> list[Spelling]:
    """Return how a file whose first time is this may spell all of them.

    `day_first` are the separators that are known to put the day first, or None if the order is not known yet.
    """
    if time_format and time_format not in TIME_FORMAT_WORDS:
        has_hour = re.search("%-?[HI]", time_format)
        has_zone = re.search("(?i)%z|z$", time_format)
        return [Spelling(time_format)] if has_hour and not has_zone else []
    if time_format == "excel":
        return []
    if _EPOCH.fullmatch(first):
        return [Spelling(epoch_digits=len(first), has_zone=True)]
    iso = _ISO.fullmatch(first)
    if iso:
        return [_iso_spelling(iso)]
    day_and_month = _DAY_AND_MONTH.fullmatch(first)
    return _day_and_month_spellings(day_and_month, day_first) if day_and_month else []


def _iso_spelling(match: re.Match[str]) -> Spelling:
    wall, before_clock, seconds, fraction, zone = match.groups("")
    clock = "%H:%M" + (":%S" if seconds else "") + (".%f" if fraction else "")
    pattern = f"%Y-%m-%d{before_clock}{clock}" + (" " if wall.endswith(" ") else "")
    has_minutes_of_offset = len(zone) > len("+00")
    if has_minutes_of_offset:
        return Spelling(pattern, offset_from=len(wall) + 1, has_zone=True)
    return Spelling(pattern + zone, has_zone=bool(zone))


def _day_and_month_spellings(match: re.Match[str], day_first: list[str] | None) -> list[Spelling]:
    separator, year, seconds, am_or_pm = match.groups("")
    after_hour = "%M:%S" if seconds else "%M"
    clock = f"%I:{after_hour} %p" if am_or_pm else f"%H:{after_hour}"
    year_pattern = "%y" if len(year) == 2 else "%Y"
    spellings = []
    for is_day_first in (False, True) if day_first is None else (separator in day_first,):
        fields = ["%d", "%m", year_pattern] if is_day_first else ["%m", "%d", year_pattern]
        spellings.append(Spelling(f"{separator.join(fields)} {clock}", separator=separator, day_first=is_day_first))
    return spellings
