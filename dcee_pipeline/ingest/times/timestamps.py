"""Reads timestamps, and settles whether a source's dates put the day or the month first."""

from collections.abc import Iterable
from typing import Any

import duckdb
import polars as pl

from dcee_pipeline.errors import DataError, PlanError
from dcee_pipeline.ingest.sql_runner import Connection, query, register, run
from dcee_pipeline.messages import Message
from dcee_pipeline.parallel import in_parts
from dcee_pipeline.study.source_keys import TIME_FORMAT_WORDS

SEPARATORS = ["-", ".", "/"]
TIME_REMEDY = (
    "Write it as 2026-10-22 05:35:00, set the source's 'time_format' (to excel, for serial days), "
    "or join a date and a time of day under its 'columns'. A zone abbreviation such as BST has several meanings: "
    "replace it there with its offset."
)
# Evidence holds three dates with one `separator`, where there are such: one that can only be `day_first`, one that
# can only be `month_first`, and one that could be `either`.
Evidence = dict[str, Any]


def parse_times(connection: Connection, time_format: str | None) -> list[Evidence]:
    """Fill the table `times` from the view `time_cells`, and return the evidence on the order of day and month."""
    pattern = None if time_format in TIME_FORMAT_WORDS else time_format
    try:
        result = query(
            connection,
            "cells/parse_times",
            excel=time_format == "excel",
            has_pattern=bool(pattern),
            pattern=pattern or "%Y",
        )
    except duckdb.InvalidInputException as error:
        raise PlanError(f"'{pattern}' is not a usable 'time_format': {str(error).splitlines()[0]}") from None
    return result.to_dicts()


def settle_times(connection: Connection, day_first: list[str], ignore_offset: bool = False) -> None:
    """Make the view `settled_times` from the table `times`."""
    run(connection, "cells/settle_times", day_first=day_first, ignore_offset=ignore_offset)


def stated_order(time_format: str | None) -> list[str] | None:
    """Return the separators that mean "day first", or None if the study file does not say."""
    pattern = (time_format or "").replace("%-", "%")
    if "%d" in pattern and "%m" in pattern and not pattern.lower().startswith("%y"):
        return SEPARATORS if pattern.index("%d") < pattern.index("%m") else []
    return {"day_first": SEPARATORS, "month_first": []}.get(pattern)


def likely_order(evidence: Iterable[Evidence]) -> list[str]:
    """Return the separators of the dates that can only have the day first."""
    return sorted({dates["separator"] for dates in evidence if dates["day_first"]})


def settle_order(evidence: list[Evidence], column: str) -> list[str]:
    """Return the separators that mean "day first", given a whole source's evidence, each piece with its `file`."""
    remedy = "Set the source's 'time_format' to day_first or month_first."
    for separator in SEPARATORS:
        day_first = _example(evidence, separator, "day_first")
        month_first = _example(evidence, separator, "month_first")
        either = _example(evidence, separator, "either")
        if day_first and month_first:
            raise DataError(
                Message(
                    "Column '{column}' mixes day and month order: {day_first} has the day first and {month_first} "
                    "the month. Save the files with one order. {remedy}",
                    column=column,
                    day_first=day_first,
                    month_first=month_first,
                    remedy=remedy,
                )
            )
        if either and not day_first and not month_first:
            raise DataError(
                Message(
                    "Column '{column}': {either} is ambiguous, as no date in the source shows whether the day "
                    "or the month comes first. {remedy}",
                    column=column,
                    either=either,
                    remedy=remedy,
                )
            )
    return likely_order(evidence)


def _example(evidence: list[Evidence], separator: str, kind: str) -> Message | None:
    """Return the first date of this kind that has this separator, with its file."""
    for dates in evidence:
        if dates["separator"] == separator and dates[kind]:
            return Message("'{quote}' in {file}", quote=dates[kind], file=dates["file"])
    return None


def plain_times(connection: Connection, cells: pl.DataFrame) -> pl.DataFrame:
    """Parse each `text` that has the one spelling that can be read without comparing it with the others."""

    def read(rows: slice) -> pl.DataFrame:
        with connection.cursor() as own:
            register(own, time_cells=cells[rows])
            return query(own, "cells/plain_times")

    return pl.concat(in_parts(read, cells.height))
