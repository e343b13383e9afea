"""Finds the codes that mean "missing" among a variable's numbers: a few values that stand far from the rest.

The more a value looks like a code, the less other evidence it needs. One -999 is enough, but -13 must be both repeated
and very far out, since a skewed amount or a signed score has lone values far out too.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcee_pipeline.checks.catalogue import Check, Faults, declare
from dcee_pipeline.checks.variable_profile import VariableProfile
from dcee_pipeline.errors import counted
from dcee_pipeline.messages import Message
from dcee_pipeline.study.plan import LOCAL_COLUMNS, RESERVED_COLUMNS

MOST_CODES = 6  # at one end of the values
FEWEST_REPEATS = 3
FEWEST_LEVELS = 5  # with fewer distinct values, their spread says little
WIDEST_SCALE = 10  # a rating scale has whole numbers up to this
WIDEST_SLIDER = 100
CODE_LEAD = 2  # a usual code is more than this many times the next value
LONE_CODE_LEAD = 4  # and one of two digits that comes only once is more than this many times
FAR_RANGES = 3  # any other code is further from the rest than this many times their range
# Runs of one digit, nines with another last digit, and the limits of 8-bit and 16-bit integers.
_USUAL_CODE = re.compile(r"-9\d|-?(9[78]|99+\d?|77+|88+|666+)(\.9+)?|255|-128|-?3276[78]|65535")


@dataclass(frozen=True)
class _Tally:
    """Distinct values in ascending order, and how often each occurs."""

    values: NDArray[np.float64]
    counts: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: slice) -> "_Tally":
        return _Tally(self.values[rows], self.counts[rows])

    @property
    def total(self) -> int:
        return int(self.counts.sum())

    @property
    def range(self) -> float:
        return float(self.values[-1]) - float(self.values[0])

    @property
    def are_whole(self) -> bool:
        return bool((self.values == self.values.round()).all())

    @property
    def are_ratings(self) -> bool:
        return self.values[-1] <= WIDEST_SCALE and self.are_whole

    @property
    def are_usual_codes(self) -> bool:
        return all(_is_usual(value) for value in self.values)


def find_codes(tally: pl.DataFrame, is_amount: bool = False) -> list[float]:
    """Return the codes in a table of ascending `value` and `count`. In an amount, such as steps, 0 is never one."""
    everything = _Tally(tally["value"].to_numpy(), tally["count"].to_numpy())
    if 0 < len(everything) <= MOST_CODES and everything.are_usual_codes:
        is_beyond_sliders = (everything.values < 0) | (everything.values > CODE_LEAD * WIDEST_SLIDER)
        if is_beyond_sliders.all():
            return everything.values.tolist()
    # A code at one end widens the rest and so can hide another. The search goes on until it finds no more.
    start = 0
    end = len(everything)
    while True:
        rest = everything[start:end]
        low_sizes = range(min(MOST_CODES - start, len(rest) - 1), 0, -1)
        high_sizes = range(min(MOST_CODES - (len(everything) - end), len(rest) - 1), 0, -1)
        if low := next((size for size in low_sizes if _are_low_codes(rest[:size], rest[size:], is_amount)), 0):
            start += low
        elif high := next((size for size in high_sizes if _are_high_codes(rest[-size:], rest[:-size])), 0):
            end -= high
        else:
            return [*everything.values[:start].tolist(), *everything.values[end:].tolist()]


def _are_high_codes(suspects: _Tally, rest: _Tally) -> bool:
    nearest = float(suspects.values[0])
    highest = float(rest.values[-1])
    if nearest <= WIDEST_SCALE:
        return False
    if not suspects.are_usual_codes:
        return _are_repeated_far_out(suspects, rest, gap=nearest - highest)
    may_be_chance = suspects.total == 1 and nearest < WIDEST_SLIDER
    return nearest > (LONE_CODE_LEAD if may_be_chance else CODE_LEAD) * highest


def _are_low_codes(suspects: _Tally, rest: _Tally, is_amount: bool) -> bool:
    nearest = float(suspects.values[-1])
    lowest = float(rest.values[0])
    if nearest > 0 or (nearest == 0 and (is_amount or len(suspects) > 1)):
        return False
    if suspects.are_usual_codes:
        return nearest < CODE_LEAD * lowest
    gap = lowest - nearest
    are_digits = suspects.values[0] > -WIDEST_SCALE and suspects.are_whole
    if lowest < 0 or not are_digits:
        return _are_repeated_far_out(suspects, rest, gap)
    if nearest == 0:
        return not rest.are_ratings and _are_below_a_floor(suspects, rest, gap)
    if suspects.counts.max() >= FEWEST_REPEATS and set(suspects.values) <= {-1, -7, -8, -9}:
        is_end_of_a_scale = suspects.values[0] == -1 and rest.are_ratings and (lowest == 0 or len(rest) <= 2)
        return not is_end_of_a_scale
    may_be_a_score = rest.are_whole and gap <= WIDEST_SCALE / 2
    return not may_be_a_score and _are_below_a_floor(suspects, rest, gap)


def _are_repeated_far_out(suspects: _Tally, rest: _Tally, gap: float) -> bool:
    """The tail of a skewed amount is far out too, but it does not hit the same value again and again."""
    is_repeated = suspects.counts.min() >= FEWEST_REPEATS
    is_minority = suspects.total < rest.total
    return bool(is_repeated and is_minority and len(rest) >= FEWEST_LEVELS and gap > FAR_RANGES * rest.range)


def _are_below_a_floor(suspects: _Tally, rest: _Tally, gap: float) -> bool:
    """A level, such as a heart rate, stops well above 0. An amount comes close to it."""
    if len(rest) < 2 or suspects.total >= rest.total:
        return False
    if len(rest) < FEWEST_LEVELS:
        return rest.total >= WIDEST_SCALE and gap > FAR_RANGES * rest.range
    median = rest.values[np.searchsorted(rest.counts.cumsum(), rest.total / 2)]
    lower_spread = max(median, rest.values[FEWEST_LEVELS - 1]) - rest.values[0]
    # The least of a few values may be far above the true floor, so a small sample needs a wider gap.
    return bool(gap > (0.6 + 40 / rest.total) * lower_spread)


def _written(value: float) -> str:
    return f"{value + 0.0:.15g}"


def codes_checks(profiles: Iterable[VariableProfile]) -> list[Check]:
    """Return the check of each table's columns.

    A sensor is checked in its own step. A feature or an outcome gets its codes from a column or a sensor, where they
    are easier to see and can be mended.
    """
    by_source: dict[str, list[VariableProfile]] = {}
    for profile in profiles:
        kind, _, name = profile.source.partition(".")
        is_components_log = kind == "components" and "." not in name  # and not its features or outcomes
        is_of_a_table = kind in ("decisions", "participants", "surveys") or is_components_log
        is_standard = profile.variable in (*RESERVED_COLUMNS, *LOCAL_COLUMNS)
        if is_of_a_table and not is_standard and not profile.variable.startswith("probability"):
            by_source.setdefault(profile.source, []).append(profile)
    return [samples_not_codes(source, columns) for source, columns in by_source.items()]


@declare(
    stage=("decision_points", "outcome"),
    description="No value of a sensor or a column looks like a code for a missing one.",
    remedy="If it means missing, list it under the source's 'missing_values'.",
)
def samples_not_codes(source: str, profiles: Sequence[VariableProfile], is_amount: bool = False) -> Faults:
    """Count the values that look like codes in these variables of one source."""
    count = 0
    clauses = []
    all_codes: set[float] = set()
    for profile in profiles:
        codes = find_codes(profile.tally, is_amount) if profile.is_numeric else []
        if codes:
            count += int(profile.tally.filter(pl.col("value").is_in(codes))["count"].sum())
            clauses.append(_describe(profile, codes))
            all_codes.update(codes)
    listed = ", ".join(_written(code) for code in sorted(all_codes))
    remedy = f"If that means missing, set 'missing_values: [{listed}]' under sources.{source}."
    if not source.startswith("sensors."):
        remedy += " That key covers every column. For one alone, use NULLIF under the source's 'columns'."
    message = f"In {source}, " + Message.join(". Also, ", clauses) + "."
    # Erasure removes only the message, so the remedy must not repeat one person's value.
    return Faults(count, message, subject=source, remedy=None if message.about else remedy)


def _describe(profile: VariableProfile, codes: list[float]) -> Message:
    holders = [profile.participants_with([code]) for code in codes if code != 0 and not _is_usual(code)]
    owners = [ids[0] for ids in holders if len(ids) == 1]  # an odd value that one person has may be a true one
    listed = ", ".join(_written(code) for code in codes)
    return Message(
        "{codes} {verb} as a value of '{column}', {times}, and {stand} apart from its other values",
        codes=Message.value(listed) if owners else listed,
        verb="counts" if len(codes) == 1 else "count",
        stand="stands" if len(codes) == 1 else "stand",
        column=profile.variable,
        times=counted(int(profile.tally.filter(pl.col("value").is_in(codes))["count"].sum()), "time"),
        about=owners,
    )


def _is_usual(value: float) -> bool:
    return bool(_USUAL_CODE.fullmatch(_written(value)))
