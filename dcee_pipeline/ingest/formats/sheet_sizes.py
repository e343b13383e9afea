"""Measures a workbook before it is read. The reader holds a sheet as one rectangle, so a stray cell can fill memory."""

import re
import struct
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO
from xml.parsers import expat

from dcee_pipeline.errors import DataError
from dcee_pipeline.ingest.files.archives import require_within_limits

MOST_CELLS = 200_000_000
MOST_SPARSE_CELLS = 5_000_000
LEAST_FILLED = 1 / 20  # the share of its cells that a rectangle past MOST_SPARSE_CELLS must fill
# These are the kinds of record in .xlsb.
_ROW = 0
_FILLED_CELLS = range(2, 12)
_SHEET = 156
_LISTS_OF_SHEETS = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels", "xl/_rels/workbook.bin.rels")


@dataclass
class _SheetSize:
    """The size of a sheet so far, and the cell that has been reached. OpenDocument may repeat a row or a cell."""

    row: int = 0
    column: int = 0
    columns_here: int = 1  # how many times the current cell is repeated
    last_row: int = 0
    last_column: int = 0
    filled: int = 0

    def start_element(self, tag: str, attributes: dict[str, str]) -> None:
        """Take in an element of Excel's or OpenDocument's XML."""
        tag = tag.rpartition(":")[2]
        if tag in ("row", "table-row"):
            rows_here = int(attributes.get("table:number-rows-repeated", 1))
            self.row = int(attributes.get("r", self.row + rows_here))
            self.column = 0
        elif tag in ("c", "table-cell", "covered-table-cell"):
            self.columns_here = int(attributes.get("table:number-columns-repeated", 1))
            self.column += self.columns_here
            address = re.fullmatch(r"([A-Z]+)(\d+)", attributes.get("r", "").upper())
            if address:
                self.column = _column_number(address[1])
                self.row = int(address[2])
        elif tag == "table":
            self.row = 0
        if tag in ("v", "is") or "office:value-type" in attributes:
            self._fill()

    def follow_binary(self, part: IO[bytes]) -> None:
        """Take in a whole sheet of an .xlsb file."""
        for kind, body in _binary_records(part):
            if kind == _ROW:
                self.row = struct.unpack_from("<I", body)[0] + 1
            elif kind in _FILLED_CELLS:
                self.column = struct.unpack_from("<I", body)[0] + 1
                self._fill()

    def _fill(self) -> None:
        self.last_row = max(self.last_row, self.row)
        self.last_column = max(self.last_column, self.column)
        self.filled += self.columns_here


def _column_number(letters: str) -> int:
    """Return the number of a column, so that A is 1 and AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def sheet_guard(path: Path, name: str) -> Callable[[str], None]:
    """Refuse a workbook that unpacks too far. Return a function that refuses a named sheet if it is too large."""
    parts: dict[str, str] = {}
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as book:
            unpacked = sum(member.file_size for member in book.infolist())
            require_within_limits(name, unpacked=unpacked, packed=path.stat().st_size)
            parts = _parts_by_sheet(book)

    @cache
    def require_readable(sheet: str) -> None:
        if sheet in parts:
            _require_small_enough(_measure(path, parts[sheet]), name, sheet)

    if "" in parts:
        require_readable("")  # OpenDocument's reader loads every sheet as it opens the file
    return require_readable


def _measure(path: Path, part: str) -> _SheetSize:
    """Return the size of the sheet that is in this part of the workbook."""
    size = _SheetSize()
    with zipfile.ZipFile(path) as book, book.open(part) as content:
        if part.lower().endswith(".bin"):
            size.follow_binary(content)
        else:
            _follow_xml(content, size.start_element)
    return size


def _require_small_enough(size: _SheetSize, file: str, sheet: str) -> None:
    cells = size.last_row * size.last_column
    is_sparse = cells > MOST_SPARSE_CELLS and size.filled < LEAST_FILLED * cells
    if cells > MOST_CELLS or is_sparse:
        which = f"the sheet {sheet!r}" if sheet else "a sheet"
        raise DataError(
            f"{file}: {which} reaches row {size.last_row:,} and column {size.last_column:,}. Its {cells:,} "
            f"cells are past the limit, with {size.filled:,} filled. Delete the stray cells beyond the table, "
            "or save it as CSV."
        )


def _parts_by_sheet(book: zipfile.ZipFile) -> dict[str, str]:
    """Return the part of the archive that holds each sheet. OpenDocument has one for all, under the empty name."""
    parts = {name.lower(): name for name in book.namelist()}
    if "content.xml" in parts:
        return {"": parts["content.xml"]}
    # A sheet names a link, and the link names a part.
    links: dict[str, str] = {}
    targets: dict[str, str] = {}

    def note_element(_tag: str, prefixed: dict[str, str]) -> None:
        attributes = {key.rpartition(":")[2]: value for key, value in prefixed.items()}
        if "Target" in attributes:
            targets[attributes["Id"]] = "xl/" + re.sub("^/?(xl/)?", "", attributes["Target"].lower())
        if "sheetId" in attributes and "name" in attributes:
            links[attributes["name"]] = attributes["id"]

    for name in _LISTS_OF_SHEETS:
        if name in parts:
            with book.open(parts[name]) as content:
                _follow_xml(content, note_element)
    if "xl/workbook.bin" in parts:
        with book.open(parts["xl/workbook.bin"]) as content:
            links.update(_binary_links(content))
    return {sheet: parts[targets[link]] for sheet, link in links.items()}


def _binary_links(workbook: IO[bytes]) -> Iterator[tuple[str, str]]:
    """Yield the name and the link of each sheet of an .xlsb file."""
    for kind, body in _binary_records(workbook):
        if kind == _SHEET:
            # After eight bytes come the link and the name, each in UTF-16 after four bytes that give its length.
            link_end = 12 + 2 * struct.unpack_from("<I", body, 8)[0]
            link = body[12:link_end].decode("utf-16-le")
            sheet = body[link_end + 4 :].decode("utf-16-le")
            yield sheet, link


def _binary_records(part: IO[bytes]) -> Iterator[tuple[int, bytes]]:
    """Yield the kind and the body of each record in a part of an .xlsb file."""
    while part.peek(1):  # type: ignore[attr-defined]
        kind = _read_number(part)
        length = _read_number(part)
        yield kind, part.read(length)


def _read_number(part: IO[bytes]) -> int:
    """Read a number that is written seven bits to a byte. The eighth bit says that another byte follows."""
    value = 0
    for shift in range(0, 28, 7):
        byte = int.from_bytes(part.read(1))
        value |= (byte & 127) << shift
        if byte < 128:
            break
    return value


def _follow_xml(content: IO[bytes], start_element: Callable[[str, dict[str, str]], None]) -> None:
    """Call `start_element` with the tag and the attributes of each element."""
    parser = expat.ParserCreate()
    parser.StartElementHandler = start_element
    parser.ParseFile(content)
