"""Sorts a folder's files into groups that hold one kind of table, and pools the first rows of a few of each."""

import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import Self

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn, typed_column
from dcee_pipeline.drafting.drafted_sql import RowFilter, sql_name
from dcee_pipeline.drafting.file_sample import SAMPLE_ROWS, FileSample, sample_file
from dcee_pipeline.drafting.keyed_lists import KeyedCells, by_key_not_position
from dcee_pipeline.drafting.path_patterns import without_dates
from dcee_pipeline.drafting.vendor_layouts import BY_FILE, DATE_IN_NAME, VendorLayout, layout_of
from dcee_pipeline.errors import DataError, listing
from dcee_pipeline.ingest.files.archives import is_archive, matching_members
from dcee_pipeline.ingest.files.input_files import Location, is_data, table_suffix
from dcee_pipeline.ingest.formats.readers import SUFFIXES
from dcee_pipeline.ingest.sql_runner import Connection, connect

MOST_POOLED = 12  # files of a group
MOST_SORTED_ONE_BY_ONE = 200  # files that are named alike and hold different tables
DATED = r"(19|20)\d\d\D?[01]\d\D?[0-3]\d"
_UUID_OR_NUMBER = r"[\da-f]{8}(-?[\da-f]{4})+|\d+"
_COPY = rf"(?i)({'|'.join(map(re.escape, SUFFIXES))})[^a-z/][^/]*$"  # as in steps.csv.bak


@dataclass(frozen=True, eq=False)
class FileGroup:
    """Files that hold one kind of table, and the pooled first rows of a few of them."""

    files: list[str]  # relative to the folder
    columns: list[SampledColumn]
    file_of_row: pl.Series
    layout: VendorLayout | None
    records: str | None
    sheet: str | None
    header: int | tuple[int, ...] | None
    stated_zone: str | None
    stated_span: timedelta | None
    unused: tuple[str, ...] = ()  # what the files hold besides these columns and rows
    filters: tuple[RowFilter, ...] = ()  # those that the rows have passed

    def column(self, name: str) -> SampledColumn | None:
        """Return the column of this name, in any letter case, if there is one."""
        return next((column for column in self.columns if column.name.casefold() == name.casefold()), None)

    def narrowed(self, rule: RowFilter, names_the_rest: bool = True) -> Self:
        """Return the group with the rows that pass. With `names_the_rest`, the others are noted as unused.

        If no sampled row passes, they all stay, to show what the columns are.
        """
        filtered = self.column(rule.column)
        if filtered is None:
            return self
        passes = rule.passes(filtered.text)
        filters = (*self.filters, rule)
        if not passes.any():
            return self if rule.is_optional else replace(self, filters=filters)
        unused = self.unused
        other_labels = filtered.text.filter(~passes).fill_null("empty").unique().sort()
        if names_the_rest and len(other_labels):
            unused += (f"the rows whose '{filtered.name}' is {listing(other_labels, 20)}",)
        return replace(
            self,
            columns=[column.where(passes) for column in self.columns],
            file_of_row=self.file_of_row.filter(passes),
            filters=filters,
            unused=unused,
        )


@dataclass
class _Pool:
    """The files of one kind of table, and samples of some of them."""

    samples: list[FileSample] = field(default_factory=list)
    files: list[str] = field(default_factory=list)

    def absorb(self, other: Self) -> None:
        """Take in all of another pool's files, and its samples until there are enough."""
        self.files += other.files
        for sample in other.samples:
            pooled_rows = sum(pooled.cells.height for pooled in self.samples)
            if len(self.samples) < MOST_POOLED and pooled_rows < SAMPLE_ROWS:
                self.samples.append(sample)


def survey(folder: Path, scratch: Path) -> tuple[list[FileGroup], list[str]]:
    """Return the groups of files, and a sentence for each other file that says why it was not read."""
    unread: list[str] = []
    named_alike: dict[str, dict[str, Location]] = {}
    for name, location in _every_file(folder, unread):
        if table_suffix(name) not in SUFFIXES and re.search(_COPY, name):
            unread.append(f"{name} is named like a backup copy. If it is none, add it to a source's 'path'.")
        else:
            shape = re.sub(_UUID_OR_NUMBER, "0", without_dates(name, "0"))
            named_alike.setdefault(shape, {})[name] = location
    pools: dict[Hashable, _Pool] = {}
    for files in named_alike.values():
        for pool in _pools_of(files, unread, scratch):
            kind = _kind_of(pool.samples)
            pools.setdefault(kind, _Pool()).absorb(pool)
    with connect(scratch) as connection:
        groups = [_group_of(connection, pool) for pool in pools.values()]
    return groups, unread


def _every_file(folder: Path, unread: list[str]) -> Iterator[tuple[str, Location]]:
    """Yield the name and place of each file, also inside archives. An archive's fault is added to `unread`."""
    for path in sorted(folder.rglob("*")):
        name = path.relative_to(folder).as_posix()
        is_hidden = any(part.startswith(".") for part in name.split("/"))
        if is_hidden or not is_data(name) or not path.is_file():
            continue
        if not is_archive(name):
            yield name, Location(path)
            continue
        try:
            for member in matching_members(path, name, None):
                yield f"{name}/{member}", Location(path, member)
        except DataError as error:
            unread.append(str(error))


def _pools_of(files: dict[str, Location], unread: list[str], scratch: Path) -> Iterator[_Pool]:
    """Yield the kinds of table in files whose names differ only in numbers. Faults are added to `unread`.

    Such files hold one kind, unless a look at a few shows otherwise. Each further sheet of a workbook is another.
    """
    names = list(files)
    largest = max(names[:20], key=lambda name: files[name].path.stat().st_size)
    a_few = {name: files[name] for name in (largest, *names[:3], names[-1])}
    samples, faults = _sample_each(a_few, scratch)
    if not samples:
        unread += faults.values()
        unread += [f"{name} was not tried, as it is named like {largest}." for name in names if name not in faults]
        return
    if _are_alike(samples) or len(names) > MOST_SORTED_ONE_BY_ONE:
        yield _Pool(samples, names)
    else:
        samples, faults = _sample_each(files, scratch)
        unread += faults.values()
        for sample in samples:
            yield _Pool([sample], [sample.name])
    workbook = samples[0]
    for sheet in workbook.table.sheets[1:]:
        try:
            yield _Pool([sample_file(workbook.name, files[workbook.name], scratch, sheet)], names)
        except DataError as error:
            unread.append(str(error).splitlines()[0])


def _sample_each(files: dict[str, Location], scratch: Path) -> tuple[list[FileSample], dict[str, str]]:
    """Return samples of the files that can be read, and the faults of the others by their names."""
    samples = []
    faults = {}
    for name, location in files.items():
        try:
            sample = sample_file(name, location, scratch)
        except DataError as error:
            faults[name] = str(error).splitlines()[0]
            continue
        if sample.cells.width:
            samples.append(sample)
        else:
            faults[name] = f"{name} has no rows."
    return samples, faults


def _are_alike(samples: list[FileSample]) -> bool:
    """Return whether the samples are of one kind of table."""
    if all(re.search(DATED, sample.name) for sample in samples):
        return True  # a day's file may leave out the columns that were empty on that day
    column_sets = [set(map(str.casefold, sample.cells.columns)) for sample in samples]
    return all(columns <= column_sets[0] or columns >= column_sets[0] for columns in column_sets)


def _kind_of(samples: list[FileSample]) -> Hashable:
    """Return a value that is equal for all files that belong in one group."""
    first = samples[0]
    layout = _layout_among(samples)
    if layout and layout.sensor != BY_FILE:
        return layout, first.sheet
    columns = [SampledColumn(name, pl.Series()) for name in first.cells.columns]
    quantity = ""
    if first.header == 0 or any(column.named_like(r"values?($|\[)") for column in columns):
        # Many exports call every quantity `value`, and only the file's name says which it is.
        file_name = first.name.rpartition("/")[2]
        quantity = re.sub(r"[\d\W_]", "", without_dates(file_name, ""))
    names_without_items = frozenset(re.sub(r"\[\d+\].*", "", column.name.casefold()) for column in columns)
    return names_without_items, quantity, first.table.records, first.sheet, first.header


def _layout_among(samples: list[FileSample]) -> VendorLayout | None:
    """Return the vendor's layout of the first sample that has one."""
    for sample in samples:
        if layout := layout_of(sample.name, sample.cells, is_cut_short=sample.cells.height >= SAMPLE_ROWS):
            return layout
    return None


def _pooled_cells(samples: list[FileSample]) -> pl.DataFrame:
    """Return the rows of all the samples, under the first spelling of each column's name."""
    spelling: dict[str, str] = {}
    for sample in reversed(samples):
        spelling |= {name.casefold(): name for name in sample.cells.columns}
    tables = [samples[0].cells]
    for sample in samples[1:]:
        tables.append(pl.DataFrame({spelling[text.name.casefold()]: text for text in sample.cells}))
    return pl.concat(tables, how="diagonal")


def _group_of(connection: Connection, pool: _Pool) -> FileGroup:
    """Return the group of a pool's files, with its samples joined and their columns typed."""
    first = pool.samples[0]
    cells = _pooled_cells(pool.samples)
    file_of_row = pl.concat([pl.repeat(sample.name, sample.cells.height, eager=True) for sample in pool.samples])
    layout = _layout_among(pool.samples)
    keyed = KeyedCells(cells) if layout else by_key_not_position(cells)
    columns = [typed_column(connection, text.name, text, keyed.sql.get(text.name)) for text in keyed.cells]
    if layout is None and cells.height:
        columns += _joined_time(connection, file_of_row, columns)
    unused = [f"the list '{name}'" for name in keyed.other_lists if name not in cells.columns]
    around_rows = (first.table.records or "").partition(".")[0]
    unused += [f"the elements '{name}'" for name in first.table.other_records if name != around_rows]
    stated_spans = [sample.table.stated_span for sample in pool.samples if sample.table.stated_span]
    return FileGroup(
        files=pool.files,
        columns=columns,
        file_of_row=file_of_row,
        layout=layout,
        records=first.table.records,
        sheet=first.sheet,
        header=first.header,
        stated_zone=first.table.stated_zone,
        stated_span=max(stated_spans, default=None),
        unused=tuple(unused),
    )


def _joined_time(connection: Connection, file_of_row: pl.Series, columns: list[SampledColumn]) -> list[SampledColumn]:
    """Return a column that joins a date and a time of day, if the table has those and no whole time; or else nothing.

    The date comes from a column, or from the file's name.
    """
    timed = [column for column in columns if column.times is not None]
    clocks = [column for column in columns if column.is_times_of_day and not column.named_like("duration|end|stop")]
    if not clocks or not all(column.is_dates for column in timed):
        return []
    complete_dates = [column for column in timed if column.is_complete]
    if complete_dates:
        dates = complete_dates[0].text
        date_sql = sql_name(complete_dates[0].name)
    else:
        dates = file_of_row.str.extract(r"(\d{4}-\d\d-\d\d)[^/]*$")
        date_sql = DATE_IN_NAME
    if dates.has_nulls():
        return []
    sql = f"{date_sql} || ' ' || {sql_name(clocks[0].name)}"
    joined = typed_column(connection, "local_date_and_time", dates + " " + clocks[0].text, sql)
    if joined.times is None or _are_elapsed(joined.times, file_of_row):
        return []
    return [joined]


def _are_elapsed(times: pl.Series, file_of_row: pl.Series) -> bool:
    """Return whether the times of day count from a session's start: every file's begin at 0, and none fill a day."""
    minutes = pl.DataFrame({"file": file_of_row, "minute": (times - times.dt.truncate("1d")).dt.total_minutes()})
    first_minutes = minutes.group_by("file").agg(pl.min("minute"))["minute"]
    return (first_minutes <= 1).all() and (times.dt.hour() < 23).all()
