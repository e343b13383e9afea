"""What a parsed batch holds for each participant, so that later steps can leave most files unopened."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from dcee_pipeline.ingest.formats.raw_table import NO_CELL
from dcee_pipeline.ingest.sql_runner import Connection, literal_path, run, statement

EXTENTS = pl.Schema(
    {"piece": pl.Int64, "segment": pl.Int64, "participant": pl.String, "counter": pl.String, "has_value": pl.Boolean}
    | dict.fromkeys(("rows", "first_line", "last_line", "first_time", "last_time", "longest"), pl.Int64)
)
SAMPLES = "samples.parquet"
_PLAUSIBLE = range(365 * 86_400 * 10**6, 84_000 * 86_400 * 10**6)  # within the years that sql/session/setup.sql allows


@dataclass(frozen=True, kw_only=True)
class Stored:
    """Describes an entry's file SAMPLES."""

    stored: list[str]  # its columns: line, participant, time, value, and those of the others that it needs
    piece_lines: int
    extents: dict[str, list[Any]]  # the columns of EXTENTS


def segment_column(stored: list[str]) -> dict[str, str]:
    """Fill `{segment}` in a query of SAMPLES. Only a batch of several segments has that column."""
    return {"segment": "segment" if "segment" in stored else "0::INT"}


def find_extents(
    connection: Connection, path: Path, stored: list[str], piece_lines: int, is_counter: bool | None
) -> tuple[dict[str, list[Any]], bool]:
    """Return the columns of EXTENTS, and whether all times are plausible, all values finite and no length negative."""
    apart = [column for column in ("key", "prefer") if column in stored and is_counter]
    filled = segment_column(stored) | {
        "counter": statement("samples/counter_name", columns=", ".join(apart)) if apart else NO_CELL,
        "length": "length" if "length" in stored else "0",
    }
    is_simple = not apart and "length" not in stored and "segment" not in stored
    extents = _from_footer(path, piece_lines) if is_simple else None
    if extents:
        return extents, True
    rows = run(connection, "samples/sample_extents", {"path": literal_path(path), "piece_lines": piece_lines}, filled)
    is_plain = all(row[-1] for row in rows)
    return {name: [row[index] for row in rows] for index, name in enumerate(EXTENTS)}, is_plain


def _from_footer(path: Path, piece_lines: int) -> dict[str, list[Any]] | None:
    """Return the extents of a plain file of one participant from its own statistics. A trial may have thousands."""
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        footer = pq.read_metadata(file)
    if footer.num_row_groups != 1:
        return None
    found = {name: footer.row_group(0).column(index).statistics for index, name in enumerate(footer.schema.names)}
    needed = [found[name] for name in ("line", "participant", "time", "value")]
    if not all(one is not None and one.has_min_max and one.null_count == 0 for one in needed):
        return None
    line, participant, time, value = needed
    is_plain = time.min_raw in _PLAUSIBLE and time.max_raw in _PLAUSIBLE and abs(value.min) + abs(value.max) < 1e300
    if not is_plain or participant.min_raw != participant.max_raw or line.max >= piece_lines:
        return None
    return {
        "piece": [0],
        "segment": [0],
        "participant": [participant.min],
        "counter": [""],
        "has_value": [True],
        "rows": [footer.num_rows],
        "first_line": [line.min],
        "last_line": [line.max],
        "first_time": [time.min_raw],
        "last_time": [time.max_raw],
        "longest": [0],
    }
