"""Reads R's .rds and .rda files."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

from dcee_pipeline.errors import DataError, listing, suggestion
from dcee_pipeline.ingest.formats.python_rows import from_rows
from dcee_pipeline.ingest.formats.r_columns import Attributes, column_texts, time_unit
from dcee_pipeline.ingest.formats.raw_table import RawTable, Reading, header_score, tidy_name

MAX_R_BYTES = 500_000_000  # unpacked; the file is held in memory several times over


def read_r_file(reading: Reading) -> RawTable:
    """Read the data frame that the source names as its `sheet`, or else the one that has most of its columns."""
    with _r_reader(reading.name) as rdata:
        encoding = reading.options.encoding or "utf-8"
        convert = partial(rdata.conversion.convert, constructor_dict={}, default_encoding=encoding)
        root = _parse(reading.name, reading.path.stat().st_size, reading.path.read_bytes)
        return _read_frame(reading, root, convert)


def missing_codes(file: str, serialized: bytes) -> tuple[list[str], list[float]]:
    """Return the values that haven calls missing in a serialized R vector, and the two ends of any range of them."""
    with _r_reader(file) as rdata:
        vector = _parse(file, len(serialized), lambda: serialized)
        attributes = rdata.conversion.convert(vector.attributes, constructor_dict={}, default_encoding="utf-8")
    codes = [str(code) for code in attributes.get("na_values", ())]
    bounds = [float(bound) for bound in attributes.get("na_range", ())]
    return codes, bounds


@contextmanager
def _r_reader(file: str) -> Iterator[ModuleType]:
    """Lend the rdata package, and turn its errors into plain words."""
    try:
        import rdata
    except ImportError:
        raise DataError(f"To read {file}, install dcee-pipeline with its 'stats-files' extra.") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # rdata warns of each class that it leaves to us
            yield rdata
    except (DataError, OSError):
        raise
    except Exception:  # the parser lets every kind of error through
        raise DataError(
            f"{file} is not a whole R data file, or holds more than plain data frames. Save the table alone "
            "with saveRDS(), or as CSV."
        ) from None


def _parse(file: str, length: int, content: Callable[[], bytes]) -> Any:
    """Return the tree of R's objects. R stores 1:n as its ends, so that is held to the limit before it expands."""
    from rdata.parser import DEFAULT_ALTREP_MAP, parse_data

    size = 0

    def require_room(added: float) -> None:
        nonlocal size
        size += int(added)
        if size > MAX_R_BYTES:
            raise DataError(f"{file} unpacks past the limit of {MAX_R_BYTES:,} bytes. Save it as Parquet or CSV.")

    def expand(kind: bytes, state: Any) -> Any:
        require_room(8 * abs(state.value[0]))
        return DEFAULT_ALTREP_MAP[kind](state)

    require_room(length)
    sequences = {kind: partial(expand, kind) for kind in (b"compact_intseq", b"compact_realseq")}
    constructors: dict[bytes, Any] = {b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"], **DEFAULT_ALTREP_MAP, **sequences}
    return parse_data(content(), altrep_constructor_dict=constructors).object


def _read_frame(reading: Reading, root: Any, convert: Callable[[Any], Any]) -> RawTable:
    """Choose one of the file's data frames, and read its columns."""
    lists = {name: node for name, node in _named_objects(root, convert) if node.info.type.name == "VEC"}
    list_attributes = {name: _attributes(node, convert) for name, node in lists.items()}
    frames = {name: attributes for name, attributes in list_attributes.items() if _is_frame(attributes)}
    name = _chosen_frame(reading, frames)
    header = _header(frames[name])
    row_count = _row_count(frames[name])
    texts = []
    time_units = {}
    for column, node in zip(header, lists[name].value, strict=True):
        # rdata drops the class of a vector that R has wrapped to share its memory, so attributes are converted apart.
        values = convert(replace(node, attributes=None))
        attributes = _attributes(node, convert)
        texts.append(column_texts(values, attributes, row_count))
        time_units[tidy_name(column)] = time_unit(attributes)
    rows = zip(*texts, strict=True)
    table = from_rows(reading, header, enumerate(rows, start=1))
    table.time_units = {column: unit for column, unit in time_units.items() if unit}
    table.sheets = [sheet for sheet in dict.fromkeys([name, *frames]) if sheet]
    return table


def _named_objects(root: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """Yield the file's object under the empty name, and then the items of a list or the objects of an .rda file."""
    yield "", root
    if root.info.type.name == "VEC":
        attributes = _attributes(root, convert)
        if not _is_frame(attributes):
            yield from zip(map(str, attributes.get("names", ())), root.value, strict=False)
    link = root
    while link.info.type.name == "LIST":
        yield str(convert(link.tag)), link.value[0]
        link = link.value[1]


def _attributes(node: Any, convert: Callable[[Any], Any]) -> Attributes:
    return convert(node.attributes) if node.attributes else {}


def _is_frame(attributes: Attributes) -> bool:
    return "data.frame" in attributes.get("class", ())


def _header(frame: Attributes) -> list[str]:
    return [str(name) for name in frame["names"]]


def _row_count(frame: Attributes) -> int:
    """Return a frame's number of rows. Where rows have no names, R stores NA and that number in their place."""
    names = frame["row.names"].tolist()
    return abs(names[1]) if len(names) == 2 and names[0] is None else len(names)


def _chosen_frame(reading: Reading, frames: dict[str, Attributes]) -> str:
    """Return the frame that the source names, or else the longest of those that have most of its columns."""
    if not frames:
        raise DataError(f"{reading.name} holds no data frame. Save the table with saveRDS().")
    chosen = reading.options.sheet
    if chosen:
        if chosen not in frames:
            raise DataError(f"{reading.name} has no data frame '{chosen}'. {suggestion(chosen, frames)}")
        return chosen
    scores = {name: header_score(_header(frame), reading.wanted) for name, frame in frames.items()}
    fitting = [name for name, score in scores.items() if score == len(reading.wanted)]
    if reading.wanted and len(fitting) > 1:
        raise DataError(f"{reading.name}: {listing(fitting)} all have the columns. Name one as the source's 'sheet'.")
    return max(scores, key=lambda name: (scores[name], _row_count(frames[name])))
