"""What is recorded about each parsed file, whichever source it belongs to."""

from dataclasses import dataclass

from dcee_pipeline.messages import Message

AMBIGUOUS_NUMBER = "could have a decimal or a thousands mark. Set the source's 'decimal' to '.' or ','."


@dataclass(frozen=True, kw_only=True)
class UnreadRepeats:
    """The values that a column of XML or JSON leaves unread, because a row has several of them."""

    values: int
    records: str  # the path that gives a row for each
    name: str  # the column's name in those rows


@dataclass(frozen=True, kw_only=True)
class FileRecord:
    """What is kept of a parsed file. `RawTable` explains the fields."""

    columns: list[str]
    open_line: int | None
    encoding: str | None
    is_csv: bool
    writes_points: bool
    sparse: bool
    short_rows: int
    stated_zone: str | None
    stated_span: float | None  # in seconds
    clock_set_at: str | None  # in ISO 8601
    time_units: dict[str, str]
    records: str | None
    unread_repeats: dict[str, UnreadRepeats]
    absent: list[str]
    filtered: list[int] | None


def file_and_line(file: str, line: int) -> Message:
    """Return a row's place, as messages give it."""
    return Message("{file}, line {line}", file=file, line=line)


def cut_off(file: str, line: int) -> str:
    """Return the fault of a file that ends inside its last line."""
    return f"{file}, line {line}: the file is cut off in its last line. Wait until it is copied, or mend the line."
