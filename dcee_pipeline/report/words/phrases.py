"""How times, ranges, lists and long names are written."""

import re
import unicodedata
from datetime import UTC, datetime
from itertools import accumulate
from pathlib import PureWindowsPath

from dcee_pipeline.estimation.method_text import and_list as and_list  # the estimators' sentences need it too
from dcee_pipeline.report.words.digits import Row, p_statement


def moment(instant: datetime) -> str:
    """An instant, to the minute, in UTC."""
    return instant.astimezone(UTC).strftime("%Y-%m-%d %H:%M UTC")


def capitalized(text: str) -> str:
    """The text with a capital first letter. Unlike `str.capitalize`, it leaves the other letters alone."""
    return text[:1].upper() + text[1:]


def with_unit(amount: str, unit: str | None) -> str:
    """An amount followed by its unit, if it has one."""
    return f"{amount} {unit}" if unit else amount


def unit_in_brackets(name: str, unit: str | None) -> str:
    """A heading followed by its unit in brackets, if it has one."""
    return f"{name} ({unit})" if unit else name


def printable(text: str) -> str:
    """The text on one line, and without the characters that XML forbids."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]", " ", text)


def shortened(text: str, width: int) -> str:
    """The text as one line of about `width` Latin letters. Both ends are kept."""
    text = printable(text)
    widths = [2 if unicodedata.east_asian_width(letter) in ("W", "F") else 1 for letter in text]
    if sum(widths) <= width:
        return text
    first_letters = sum(total <= width * 2 // 3 for total in accumulate(widths))
    last_letters = sum(total < width // 3 for total in accumulate(reversed(widths)))
    return f"{text[:first_letters]}…{text[len(text) - last_letters :]}"


def file_name(path: str) -> str:
    """The name to show for a file. A report is sent to other people, so an absolute path loses its folders."""
    parsed = PureWindowsPath(path)  # reads both kinds of separator
    return parsed.name if parsed.root else path


def span(days: tuple[int, int] | None, decisions: tuple[int, int] | None) -> str:
    """The words for a range of study days or of decision points."""
    ends = days or decisions
    if not ends:
        return "all decision points"
    first, last = ends
    text = f"{'study days' if days else 'decision points'} {first} to {last}".replace("-", "−")
    return f"{text}, where −1 is each participant's last" if min(ends) < 0 else text


def direction(row: Row) -> str:
    """How the effect goes with the candidate in a row of a discovery's `ranking`."""
    partner = row["interacts_with"]
    if partner:
        return "curved in it" if partner == row["candidate"] else f"tied to {partner} too"
    level = "high" if row["level"] is None else row["level"]
    return f"{row['direction']} where it is {level}"


def search_verdict(p: float, level: float) -> str:
    """Whether a search for moderators with this p-value found anything."""
    if p < 1 - level:
        return f"There is evidence that the effect varies with the candidates ({p_statement(p)})."
    return (
        f"Nothing was found ({p_statement(p)}), which is the usual result in a small trial. The ranking and the rule "
        "may be pure chance."
    )
