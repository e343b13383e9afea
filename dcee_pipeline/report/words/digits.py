"""How numbers are written: with the digits that their uncertainty warrants, and with halves rounded away from zero."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import MAX_PREC, ROUND_HALF_UP, Context, Decimal
from typing import Any

ABSENT = "–"
UNBOUNDED = "unbounded"  # stands for an interval that has no ends
MOST_DECIMALS = 8
LARGEST_IN_FULL = 1e12  # a larger number is written with an exponent
Row = Mapping[str, Any]  # of one of a version's tables


def _as_decimal(value: float) -> Decimal:
    """The decimal that the value prints as. The float 0.675 is a little off that half, and should round as one."""
    return Decimal(repr(float(value)))


def rounded(value: float, decimals: int = 0) -> float:
    """The value to this many decimals. Unlike `round`, it takes a half away from zero."""
    if not math.isfinite(value):
        return value
    last_place = Decimal(f"1e{-decimals}")
    return float(Context(MAX_PREC, ROUND_HALF_UP).quantize(_as_decimal(value), last_place))


def fixed(value: float, decimals: int) -> str:
    """The value with exactly this many decimals, and no sign if they are all zero."""
    return f"{rounded(value, decimals):z.{decimals}f}"


def significant(value: float, count: int) -> str:
    """The value to this many significant digits, without trailing zeros."""
    nearest = Context(count, ROUND_HALF_UP).create_decimal(_as_decimal(value))
    return f"{float(nearest):.{count}g}"


def _decimals_for(uncertainty: float, digit: int) -> int:
    """How many decimals reach this significant digit of the uncertainty."""
    return max(0, digit - 1 - math.floor(math.log10(abs(uncertainty))))


@dataclass(frozen=True, kw_only=True)
class NumberFormat:
    """The precision and the punctuation with which one output writes its numbers."""

    error_digits: int | None  # the digit of its uncertainty to which a number is written; None ignores uncertainty
    own_digits: int = 3  # the significant digits of a number that is written without regard to an uncertainty
    fewest_decimals: int = 0
    thousands: str = ","
    minus: str = "-"
    interval_pattern: str = "[{}, {}]"

    def number(self, value: float | None, uncertainty: float | None = None) -> str:
        """The value, as precisely as `uncertainty` warrants. That is a standard error or a standard deviation."""
        if value is None or not math.isfinite(value):
            return ABSENT
        if self.error_digits is None:
            return self._to_own_digits(value)
        if uncertainty and math.isfinite(uncertainty):
            decimals = _decimals_for(uncertainty, self.error_digits)
        else:
            decimals = _decimals_for(value, self.own_digits) if value else 0
        return self.to_decimals(value, max(decimals, self.fewest_decimals))

    def ratio(self, value: float, uncertainty: float | None, is_interval_end: bool = False) -> str:
        """A ratio to the second digit of `uncertainty`, and to at least two decimals while it is under 10."""
        if self.error_digits is None or not math.isfinite(value):
            return self.number(value)
        decimals = _decimals_for(uncertainty, 2) if uncertainty and math.isfinite(uncertainty) else 2
        decimals = max(decimals, 2 if value < 10 else self.fewest_decimals)
        # An interval that only just excludes 1 must not seem to end on it.
        while is_interval_end and value != 1 and rounded(value, decimals) == 1 and decimals < MOST_DECIMALS:
            decimals += 1
        return self.to_decimals(value, decimals)

    def interval(self, low: str, high: str) -> str:
        """An interval, from the texts of its two ends."""
        return self.interval_pattern.format(low, high)

    def to_decimals(self, value: float, decimals: int) -> str:
        """The value to this many decimals, unless that would be very long, or would hide that it is not zero."""
        if not value:
            text = fixed(0, min(decimals, MOST_DECIMALS))
        elif decimals > MOST_DECIMALS or abs(value) >= LARGEST_IN_FULL:
            text = significant(value, 4)
        elif nearest := rounded(value, decimals):
            text = f"{nearest:{self.thousands}.{decimals}f}"
        else:
            text = significant(value, 1)  # an interval that only just excludes zero must not seem to end on it
        return text.replace("-", self.minus)

    def _to_own_digits(self, value: float) -> str:
        if 10 ** (self.own_digits - 1) <= abs(value) < LARGEST_IN_FULL:
            return self.to_decimals(value, 0)
        return significant(value, self.own_digits).replace("-", self.minus)


PROSE = NumberFormat(error_digits=2, minus="−", interval_pattern="{} to {}")  # the report, the manuscript, sentences
TERMINAL = NumberFormat(error_digits=3, fewest_decimals=1, thousands="")  # the table that a run prints
PYTHON = NumberFormat(error_digits=None, own_digits=4)  # a printed fit
VALUES = NumberFormat(error_digits=None, own_digits=4, minus="−")  # the range and quartiles of a variable


def number(value: float | None, uncertainty: float | None = None) -> str:
    """The value to the second digit of `uncertainty`, a standard error or deviation, or without one to three digits."""
    return PROSE.number(value, uncertainty)


def whole_number(value: float) -> str:
    """The nearest whole number, with commas between its thousands."""
    return PROSE.to_decimals(value, 0)


def signed(value: float, style: NumberFormat = PROSE) -> str:
    """A change, to one decimal and with its sign."""
    return f"{rounded(value, 1):+z{style.thousands}.1f}".replace("-", style.minus)


def mean_and_sd(mean: float | None, sd: float | None, precision: float | None = None) -> str:
    """A mean with its SD in brackets, both to the second digit of `precision`, which by default comes from the SD."""
    precision = precision or precision_of(sd)
    if mean is None or sd is None:
        return number(mean, precision)
    return f"{number(mean, precision)} ({number(sd, precision)})"


def precision_of(sd: float | None) -> float | None:
    """The SD itself, except that one from 10 to 100, such as that of age, still gives one decimal."""
    return 1 if sd and 10 <= sd < 100 else sd


def side_by_side(values: Sequence[float | None]) -> list[str]:
    """Means of one variable, all to the third digit of the largest."""
    largest = max((abs(value) for value in values if value is not None), default=0)
    return [number(value, largest / 10) for value in values]


def before_and_after(*values: str | None) -> list[str]:
    """Two values from a table of changes, with the digits that tell them apart. A word such as "missing" stays."""
    numbers = {text: float(text) for text in values if text and re.fullmatch(r"-?[\d.]+(e[-+]?\d+)?", text)}
    change = max(numbers.values()) - min(numbers.values()) if numbers else None
    return [number(numbers[text], change) if text in numbers else text or ABSENT for text in values]


def p_value(value: float | None) -> str:
    """A p-value for a table's cell, to three decimals."""
    if value is None or math.isnan(value):
        return ABSENT
    return "<0.001" if value < 0.001 else fixed(value, 3)


def p_statement(value: float) -> str:
    """A p-value for a sentence, such as "p = 0.012"."""
    return "p < 0.001" if value < 0.001 else f"p = {p_value(value)}"


def level(share: float) -> str:
    """A confidence level as it was asked for, such as "97.5%"."""
    return f"{share * 100:.10g}%"


def percentage(part: float, whole: float = 1, decimals: int = 1) -> str:
    """The part as a percentage of the whole, without the percent sign."""
    # In floats, 100 * 0.285 is just under 28.5, and would be rounded down.
    arithmetic = Context(prec=30)
    hundredfold = arithmetic.multiply(100, _as_decimal(part))
    return fixed(float(arithmetic.divide(hundredfold, _as_decimal(whole))), decimals)


def percent(part: float, whole: float = 1, decimals: int = 1) -> str:
    """The part as a percentage of the whole. Only none reads as 0.0%, and only all as 100.0%."""
    if not whole:
        return ABSENT
    text = percentage(part, whole, decimals)
    smallest = 10**-decimals
    if float(text) == 0 and part > 0:
        return f"<{fixed(smallest, decimals)}%"
    if float(text) == 100 and part < whole:
        return f">{fixed(100 - smallest, decimals)}%"
    return f"{text}%"


def count_and_percent(part: int, whole: int) -> str:
    """A count with its percentage of the whole, such as "5 (31.3%)"."""
    return f"{part:,} ({percent(part, whole)})" if whole else ABSENT


def freedom(df: float) -> str:
    """Degrees of freedom, with a decimal only if they need one."""
    return fixed(df, 1).removesuffix(".0")


def freedom_range(dfs: Iterable[float]) -> str:
    """The degrees of freedom of several estimates, such as "12.5 to 38 degrees of freedom"."""
    values = list(dfs)
    fewest = freedom(min(values))
    most = freedom(max(values))
    if fewest != most:
        return f"{fewest} to {most} degrees of freedom"
    return "1 degree of freedom" if most == "1" else f"{most} degrees of freedom"
