"""Reads XML, such as Apple Health's, as a stream. Its DOCTYPE is never read, so no entity is expanded or fetched."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from xml.parsers import expat

from dcee_pipeline.errors import DataError, suggestion
from dcee_pipeline.ingest.formats.nested_records import MAX_NESTING, MOST_INDEXED, Record
from dcee_pipeline.ingest.formats.python_rows import from_records
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, header_score
from dcee_pipeline.ingest.formats.repeated_items import unread_repeats
from dcee_pipeline.ingest.formats.text_lines import MAX_LINE, TextLines

_DOCTYPE = re.compile(r"<!DOCTYPE[^\[>]*(\[.*?\]\s*)?>", re.DOTALL)
# XML forbids control characters, even as references such as &#11;, but Apple and others write them in notes.
_FORBIDDEN = re.compile("[\x01-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_FORBIDDEN_REFERENCE = re.compile(r"&#(x0*([0-8bcefBCEF]|1[\da-fA-F])|0*([0-8]|1[124-9]|2\d|3[01]));")
_BLOCK_CHARACTERS = 1 << 20
_UNKEPT = f"[{MOST_INDEXED}]"  # the index of every element past the MOST_INDEXED of its name, which are only counted
ELEMENTS_TO_JUDGE = 20_000
_FEWEST_INNER_ROWS = 5  # of an element, on average; fewer are its notes, as Apple's MetadataEntry are


def read_xml(reading: Reading) -> RawTable:
    """Read the elements that the source's `records` names, or else the likeliest children of the root."""
    lines = TextLines(reading)
    paths = [reading.options.records] if reading.options.records else _likely_paths(reading, lines)
    path = paths[0] if paths else ""
    finder = _RowFinder(reading, path)
    records = ((line, record) for line, _, record in _elements(reading, lines, finder))
    table = from_records(reading, records)
    table.encoding = lines.encoding
    table.records = path
    table.other_records = paths[1:]
    table.unread_repeats = unread_repeats(finder.cell_counts, path)
    table.outer_columns = finder.outer_columns
    return table


def _likely_paths(reading: Reading, lines: TextLines) -> list[str]:
    """Return the names of the root's children, sorted by how many wanted columns they have, then by count.

    Where no column is wanted yet, the elements that those children hold many of compete too, as a track's points do.
    """
    counts: Counter[str] = Counter()
    cell_counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for _, name, record in islice(_elements(reading, lines, _RowFinder(reading, None)), ELEMENTS_TO_JUDGE):
        counts[name] += 1
        cell_counts[name].update(record.keys())
    if not reading.wanted:
        for name, cells in cell_counts.items():
            for repeats in unread_repeats(cells, name).values():
                if repeats.values >= _FEWEST_INNER_ROWS * counts[name]:
                    counts[repeats.records] = max(counts[repeats.records], repeats.values)
    return sorted(counts, key=lambda name: (-header_score([*cell_counts[name]], reading.wanted), -counts[name]))


def _elements(reading: Reading, lines: TextLines, finder: "_RowFinder") -> Iterator[tuple[int, str, Record]]:
    """Yield the line, name and cells of each element that the finder takes for a row."""
    try:
        for block in _without_doctype(reading.name, lines):
            allowed = _FORBIDDEN.sub("\ufffd", block)
            finder.feed(_FORBIDDEN_REFERENCE.sub("\ufffd", allowed))
            yield from finder.rows
            finder.rows.clear()
        finder.parser.Parse("", True)
    except expat.ExpatError as error:
        raise DataError(
            f"{reading.name}, line {error.lineno}: this is not whole XML ({expat.ErrorString(error.code)}). "
            "If it is still being copied, wait for it; otherwise export it again."
        ) from None
    yield from finder.rows
    path = finder.path
    if path and reading.options.records and finder.other_paths and not finder.has_found:
        hint = suggestion(path, finder.other_paths)
        raise DataError(f"{reading.name} has no element '{path}' (the source's 'records'). {hint}")


def _without_doctype(file: str, lines: TextLines) -> Iterator[str]:
    """Yield the text in blocks, with blank lines in place of its DOCTYPE.

    Apple's own DOCTYPE is malformed in some releases of iOS. Without one, any entity is an error.
    """
    blocks = lines.chunks(_BLOCK_CHARACTERS)
    head = next(blocks, "").lstrip("\ufeff")
    doctype = _DOCTYPE.search(head)
    if doctype:
        if "<!ENTITY" in doctype[0]:
            raise _declares_entities(file)
        blank_lines = "\n" * doctype[0].count("\n")
        head = head[: doctype.start()] + blank_lines + head[doctype.end() :]
    yield head
    yield from blocks


def _declares_entities(file: str) -> DataError:
    return DataError(f"{file} declares XML entities, which are never expanded. Export it without its DOCTYPE.")


class _RowFinder:
    """Collects the elements at a dotted path as rows, while the parser is fed.

    The path may leave out the root. With no path, each child of the root is a row.
    A row has an element's attributes, its descendants' as `child.name`, and its ancestors' as `Parent.name`.
    """

    def __init__(self, reading: Reading, path: str | None) -> None:
        self.path = path
        self.cell_counts: Counter[str] = Counter()  # of each column inside the rows, with the cells that are not kept
        self.outer_columns: set[str] = set()  # those that the rows take from their ancestors
        self.rows: list[tuple[int, str, Record]] = []  # those finished since the caller last cleared the list
        self.has_found = False
        self.other_paths: set[str] = set()  # of elements that are not rows
        self._file = reading.name
        # The first child of a name has no index, but a plan may write `child[0]` to say that it wants only that one.
        self._first_children = {name: name.replace("[0]", "") for name in reading.wanted if "[0]" in name}
        self._steps = path.split(".") if path else None
        self._ancestors: list[str] = []  # the names of the open elements outside any row
        self._inherited: list[Record] = [{}]  # the cells that a row would take from them, at each depth
        self._open: list[tuple[str, Counter[str]]] = []  # inside a row: each element's column, and its children so far
        self._row: Record = {}
        self._row_line = 0
        self._row_characters = 0
        self._text: list[str] = []
        self._characters_since_end = 0  # those fed since an element last ended
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text.append
        self.parser.StartDoctypeDeclHandler = self._refuse_doctype

    def feed(self, block: str) -> None:
        """Parse the next block of text, and stop if an element has grown too long."""
        self.parser.Parse(block)
        self._characters_since_end += len(block)
        if self._characters_since_end > MAX_LINE + 2 * _BLOCK_CHARACTERS:
            raise self._too_long()

    def _keep(self, cells: Record) -> None:
        """Add cells to the current row."""
        self._row |= cells
        self._row_characters += sum(map(len, cells.values()))
        if self._row_characters > MAX_LINE:
            raise self._too_long()

    def _keep_descendant(self, column: str, cells: Record) -> None:
        """Count the cells of the element in this column, and keep them unless it is past the last index."""
        self.cell_counts.update(cells.keys())
        if _UNKEPT not in column:
            self._keep(cells)

    def _too_long(self) -> DataError:
        return DataError(
            f"{self._file}, line {self.parser.CurrentLineNumber}: an XML element is past the limit of {MAX_LINE:,} "
            "characters. Remove it, or name smaller elements as the source's 'records'."
        )

    def _refuse_doctype(self, *_: object) -> None:
        raise _declares_entities(self._file)

    def _start(self, name: str, attributes: Record) -> None:
        """Open an element, which is inside a row, is a row, or is outside all rows."""
        self._text.clear()
        if len(self._ancestors) + len(self._open) >= MAX_NESTING:
            raise DataError(f"{self._file} is nested deeper than the limit of {MAX_NESTING} levels.")
        if self._open:
            self._start_inside_row(name, attributes)
            return
        steps = [*self._ancestors, name]
        is_row = self._steps in (steps, steps[1:]) if self._steps else len(steps) == 2
        if is_row:
            self._row = {}
            self._row_characters = 0
            self._row_line = self.parser.CurrentLineNumber
            self._keep(attributes | self._inherited[-1])
            self.outer_columns.update(self._inherited[-1])
            self._open.append(("", Counter()))
        else:
            self._ancestors = steps
            cells = {f"{name}.{key}": value for key, value in attributes.items()}
            self._inherited.append(self._inherited[-1] | cells)
            if len(self.other_paths) < 100:
                self.other_paths.add(".".join(steps))

    def _start_inside_row(self, name: str, attributes: Record) -> None:
        """Open a row's descendant. Later children of one name are numbered, as in `child[1]`."""
        parent_column, siblings = self._open[-1]
        index = siblings[name]
        siblings[name] = index + 1
        numbered_name = f"{name}[{min(index, MOST_INDEXED)}]" if index else name
        column = f"{parent_column}.{numbered_name}".lstrip(".")
        if attributes:
            self._keep_descendant(column, {f"{column}.{key}": value for key, value in attributes.items()})
        self._open.append((column, Counter()))

    def _end(self, name: str) -> None:
        """Close an element. Inside a row its text becomes a cell, and the row's own end finishes the row."""
        self._characters_since_end = 0
        text = "".join(self._text).strip()
        self._text.clear()
        if not self._open:
            self._ancestors.pop()
            self._inherited.pop()
            return
        column, _ = self._open.pop()
        if text:
            self._keep_descendant(column, {column or "text": text})
        if not self._open:
            for indexed_name, own_name in self._first_children.items():
                if own_name in self._row:
                    self._row[indexed_name] = self._row[own_name]
            self.rows.append((self._row_line, name, self._row))
            self.has_found = True
