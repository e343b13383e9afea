"""Parquet, Arrow, Excel and the files of statistics packages."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from dcee_pipeline.errors import DataError, listing, suggestion
from dcee_pipeline.ingest.raw_table import (
    HEADER_SEARCH_ROWS,
    RawTable,
    Reading,
    checked_header,
    from_rows,
    header_position,
    header_score,
)
from dcee_pipeline.ingest.sql import literal_path, run

STATISTICS_READERS = {
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".dta": "read_dta",
}


def damaged(file: str, kind: str) -> DataError:
    return DataError(
        f"{file} is not a whole {kind} file. If it is still being copied, wait; otherwise export it again."
    )


def read_parquet(reading: Reading) -> RawTable:
    try:
        with reading.path.open("rb") as file:
            columns = checked_header(pq.read_schema(file).names, reading.name)
    except (pa.ArrowException, OSError):
        raise damaged(reading.name, "Parquet") from None
    run(reading.connection, "read_parquet", path=literal_path(reading.path))
    return RawTable(columns, listed_at=[[index] for index in range(len(columns))])


def read_arrow(reading: Reading) -> RawTable:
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
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None):
            raise
        raise damaged(reading.name, "Arrow") from None
    return read_parquet(replace(reading, path=copy))


def read_excel(reading: Reading) -> RawTable:
    import fastexcel

    try:
        workbook = fastexcel.read_excel(reading.path.read_bytes())
        name = _sheet_name(workbook, reading)
        texts, numbers = (_sheet(workbook, name, dtype) for dtype in ("string", "float"))
    except fastexcel.FastExcelError:
        raise damaged(reading.name, "Excel") from None
    if texts.is_empty():
        raise DataError(f"{reading.name}: the sheet '{name}' is empty. Set the source's 'sheet'.")
    # As text, a number has only nine decimals; as a number, the id 007 is 7. Each cell takes the faithful one.
    exact = pl.DataFrame(
        pl.select(pl.when(text.cast(pl.Float64, strict=False) != number).then(number.cast(pl.String)).otherwise(text))
        .to_series()
        .alias(text.name)
        for text, number in zip(texts, numbers, strict=True)
    ).fill_null("")
    start = header_position(exact.head(HEADER_SEARCH_ROWS).rows(), reading.wanted)
    return from_rows(reading, exact.row(start), enumerate(exact.slice(start + 1).iter_rows(), start + 2))


def _sheet(workbook: Any, name: str, dtype: str, rows: int | None = None) -> pl.DataFrame:
    return pl.DataFrame(workbook.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype).to_polars())


def _sheet_name(workbook: Any, reading: Reading) -> str:
    names: list[str] = workbook.sheet_names
    if chosen := reading.options.sheet:
        if chosen not in names:
            raise DataError(f"{reading.name} has no sheet '{chosen}'. {suggestion(chosen, names)}")
        return chosen
    if len(names) == 1 or not reading.wanted:
        return names[0]
    heads = [_sheet(workbook, name, "string", HEADER_SEARCH_ROWS).fill_null("").rows() for name in names]
    scores = [max((header_score(row, reading.wanted) for row in rows), default=0) for rows in heads]
    fitting = [name for name, score in zip(names, scores, strict=True) if score == len(reading.wanted)]
    if len(fitting) > 1:
        raise DataError(
            f"{reading.name}: the sheets {listing(fitting)} all have the columns. Set the source's 'sheet'."
        )
    return names[scores.index(max(scores))]


def read_statistics_file(reading: Reading, suffix: str) -> RawTable:
    try:
        import pyreadstat
    except ImportError:
        raise DataError(f"To read {reading.name}, install dcee-pipeline with its 'stats-files' extra.") from None
    read = getattr(pyreadstat, STATISTICS_READERS[suffix])
    try:
        columns, _ = read(str(reading.path), output_format="dict")
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError):
        raise damaged(reading.name, suffix) from None

    def rows() -> Iterator[list[str]]:
        for row in zip(*columns.values(), strict=True):
            yield ["" if cell is None else str(cell) for cell in row]

    return from_rows(reading, list(columns), enumerate(rows(), 1))
