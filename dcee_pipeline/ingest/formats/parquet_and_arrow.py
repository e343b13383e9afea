"""Reads Parquet files, and Arrow files and streams."""

import re
from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.archives import damaged
from dcee_pipeline.ingest.formats.r_files import missing_codes
from dcee_pipeline.ingest.formats.raw_table import NO_CELL, RawTable, Reading, checked_header
from dcee_pipeline.ingest.sql_runner import literal_path, run, set_variables

# For each frequency of pandas' periods: what they count, from when, and the type of their start.
_PERIODS = {
    "Y-DEC": ("years", "1970-01-01", "DATE"),
    "A-DEC": ("years", "1970-01-01", "DATE"),
    "Q-DEC": ("quarters", "1970-01-01", "DATE"),
    "M": ("months", "1970-01-01", "DATE"),
    "W-SUN": ("weeks", "1969-12-22", "DATE"),
    "D": ("days", "1970-01-01", "DATE"),
    "h": ("hours", "1970-01-01", "TIMESTAMP"),
    "min": ("minutes", "1970-01-01", "TIMESTAMP"),
    "s": ("seconds", "1970-01-01", "TIMESTAMP"),
}
_EXTENSION_NAME = b"ARROW:extension:name"
_EXTENSION_METADATA = b"ARROW:extension:metadata"


def read_parquet(reading: Reading) -> RawTable:
    """Let DuckDB read a Parquet file, with each column's text as its Arrow type means it."""
    try:
        with reading.path.open("rb") as file:
            footer = pq.read_metadata(file)
        schema = footer.schema.to_arrow_schema()
    except (pa.ArrowException, OSError):
        raise damaged(reading.name, "Parquet") from None
    columns = checked_header(schema.names, reading.name)
    positions = reading.positions_to_read(columns)
    selected = "".join(f", #{position + 1}::VARCHAR AS c{position}" for position in positions)
    run(reading.connection, "formats/read_parquet", filled={"cells": selected}, path=literal_path(reading.path))
    is_from_arrow = "parquet-cpp" in (footer.created_by or "")
    cells = [NO_CELL] * len(columns)
    for position in positions:
        cells[position] = _cell(reading, schema.field(position), position, is_from_arrow)
    table = RawTable(columns, cells)
    # DuckDB reads a duration as a bare integer. Its unit is in the Arrow schema alone.
    for name, column_type in zip(columns, schema.types, strict=True):
        item_type = getattr(column_type, "value_type", column_type)
        if pa.types.is_duration(item_type):
            table.time_units[name] = item_type.unit
    return table


def _cell(reading: Reading, field: pa.Field, position: int, is_from_arrow: bool) -> str:
    """Return the SQL for a column's text, as its Arrow type means it."""
    cell = f"c{position}"
    metadata = field.metadata or {}
    described = metadata.get(_EXTENSION_METADATA, b"")
    # A period's frequency is on its type once pandas has registered that, and otherwise in its metadata.
    stated = re.search(rb'"freq": "([\w-]+)"', described)
    frequency = stated[1].decode() if stated else getattr(field.type, "freq", "")
    if frequency in _PERIODS:
        unit, origin, sql_type = _PERIODS[frequency]
        return f"(TIMESTAMP '{origin}' + to_{unit}({cell}::BIGINT))::{sql_type}::VARCHAR"
    # R's arrow package keeps a column's attributes as an empty R vector of its class.
    if metadata.get(_EXTENSION_NAME) == b"arrow.r.vctrs" and re.search(b"na_values|na_range", described):
        codes, bounds = missing_codes(reading.name, described)
        set_variables(reading.connection, **{f"codes{position}": codes, f"bounds{position}": bounds})
        return f"unless_coded({cell}, getvariable('codes{position}'), getvariable('bounds{position}'))"
    # An Arrow time of day has no zone, but older versions of Arrow mark each as UTC when they write Parquet.
    if is_from_arrow and pa.types.is_time(field.type):
        return f"split_part({cell}, '+', 1)"
    if pa.types.is_binary(field.type) or pa.types.is_large_binary(field.type):
        return f"coalesce(try(decode({cell}::BLOB)), {cell})"  # some writers do not mark their text as text
    return cell


def read_arrow(reading: Reading) -> RawTable:
    """Copy an Arrow file or stream to Parquet, and read that."""
    copy = reading.working_file("arrow.parquet")
    try:
        with reading.path.open("rb") as file:
            is_stream = file.read(6) != b"ARROW1"
            file.seek(0)
            reader = pa.ipc.open_stream(file) if is_stream else pa.ipc.open_file(file)
            batches = reader if is_stream else map(reader.get_batch, range(reader.num_record_batches))
            with copy.open("wb") as target, pq.ParquetWriter(target, reader.schema) as writer:
                for batch in batches:
                    writer.write_batch(batch)
    except pa.ArrowNotImplementedError as error:
        raise DataError(
            f"{reading.name} has a type that is not read here ({error}). Cast or drop that column."
        ) from None
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):  # the system's own fault, such as a full disk, is no damage to the file
            raise
        raise damaged(reading.name, "Arrow") from None
    return read_parquet(replace(reading, path=copy))
