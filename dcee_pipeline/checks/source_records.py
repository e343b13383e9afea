"""What a run records of each source, for the checks and for later steps."""

from dataclasses import dataclass, field

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.messages import Message

# A participant, an offset from UTC in seconds, and the first and last microsecond that it is logged at.
LoggedOffset = tuple[str, int, int, int]
IdsSetAside = dict[str, dict[str, int]]  # by reason and id, the number of rows


@dataclass(frozen=True, kw_only=True)
class SourceRecord:
    """What is recorded of every source."""

    rows_read: int
    columns: list[str]  # of its files
    checks: list[Check]
    found: list[str] = field(default_factory=list)  # the plan's columns that it has
    last_time: int | None = None  # in microseconds
    offsets: list[LoggedOffset] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class TableRecord(SourceRecord):
    """The record of any source but a sensor. The decision log's repeats are counted later, in the timeline."""

    rows_kept: int
    repeats: int
    ids: IdsSetAside
    strays: dict[str, Message]  # columns of numbers that a word made text, each with that word and its place
    spoiled: dict[str, Message]  # those of them that hold measurements, and not a few codes
    not_numbers: dict[str, str]  # the words among the probabilities, each by its first file and line
    same_as_table: list[str] = field(default_factory=list)  # columns that equal the participant table's
