"""Guesses which columns of any table hold the id, the time and the measures. Each list has the likeliest first.

The lists are sorted by tuples of reasons against a column, the weightiest reason first.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import polars as pl

from dcee_pipeline.checks.sample_checks import rises_like_a_counter
from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import RowFilter
from dcee_pipeline.drafting.folder_survey import FileGroup
from dcee_pipeline.drafting.questions import Answer, Candidate, Question, candidates_of
from dcee_pipeline.drafting.vendor_layouts import BOOKKEEPING
from dcee_pipeline.ingest.times.time_zones import known_zones
from dcee_pipeline.samples.sample_hints import meaning_of

_PERSON = r"participant|user|subj|alias|external|record|person|patient|respondent"
_PARTICIPANT = r"participant|user|subj|person|patient|respondent|[psu]id(?![a-z])|ppt|alias|external.?ref|id(?![a-z])"
_PLAIN_ID = rf"((study|{_PERSON})[a-z]*_?)?(id|index|number|no|code|identifier)?"
_HANDLED = r"sync|upload|receiv|creat|modif|updat|insert|export|import|server"  # such times come after the event
_NOT_MEASURED = r"(id|uuid|index|idx|seq|version|offset|date|timestamp|zone)$|index|session.?num"
_CLOCK = r"local|utc|gmt"
MOST_ON_ANOTHER_DATE = 0.25  # the share of rows; a local date and a time in UTC differ around midnight
QUARTER_HOUR = 900  # in seconds, as is the next
LARGEST_OFFSET = 14 * 3_600
SHORT_GAPS = 0.05  # the quantile of the gaps between samples that counts as their shortest
MOST_STREAMS = 10
LONGEST_STREAM_GAP = 3_600  # in seconds. Past it, a label may be a time of day, such as 'morning'
LEAST_TIMED = 0.8  # the share of rows that must have a time


@dataclass(frozen=True, eq=False)
class TableGuesses:
    """A group of files, and what its columns probably are."""

    group: FileGroup
    id_name: str | None = None  # the id column, where other files have shown which it is
    answers: frozenset[Answer] = frozenset()  # the user's so far, about any table

    @property
    def title(self) -> str:
        """The table as the user knows it: its first file, and its sheet."""
        return ", ".join(filter(None, [self.group.files[0], self.group.sheet]))

    def is_answer(self, topic: str, name: str) -> bool:
        """Return whether the user chose this candidate."""
        return Answer(self.title, topic, name) in self.answers

    def question(
        self, topic: str, text: str, candidates: list[Candidate], *, is_settled: bool = False, has_best: bool = True
    ) -> Question:
        """Return a question about this table. The user's answer, if there is one, settles it and comes first."""
        chosen = [candidate for candidate in candidates if self.is_answer(topic, candidate.name)]
        ranked = tuple(dict.fromkeys([*chosen, *candidates]))
        return Question(self.title, topic, text, ranked, is_open=not (is_settled or chosen), has_best=has_best)

    def column_question(self, topic: str, text: str, columns: list[SampledColumn]) -> Question:
        """Return the question of which of these columns to use. It is settled if they all hold the same values."""
        are_alike = all(column.text.equals(columns[0].text) for column in columns)
        return self.question(topic, text, candidates_of(columns), is_settled=are_alike)

    def answer_first(self, topic: str, columns: list[SampledColumn]) -> list[SampledColumn]:
        """Return the columns with the one that the user chose in front."""
        return sorted(columns, key=lambda column: not self.is_answer(topic, column.name))

    def narrowed(self, rule: RowFilter, names_the_rest: bool = True) -> Self:
        """Return the guesses for only the rows that pass."""
        return replace(self, group=self.group.narrowed(rule, names_the_rest))

    def with_columns(self, columns: list[SampledColumn]) -> Self:
        """Return the guesses for these columns in place of the group's own."""
        return replace(self, group=replace(self.group, columns=columns))

    def columns(self, fits: Callable[[SampledColumn], object], named: str = "") -> list[SampledColumn]:
        """Return the columns that fit and are named like the pattern, the shortest name first."""
        fitting = [column for column in self.group.columns if column.named_like(named) and fits(column)]
        return sorted(fitting, key=lambda column: len(column.name))

    def columns_meaning(self, meaning: str) -> list[SampledColumn]:
        """Return the columns whose names say that they give a sample's "type", "device", "end" and so on."""
        return [column for column in self.group.columns if meaning_of(column.name) == meaning]

    @cached_property
    def participant(self) -> list[SampledColumn]:
        """The columns that may hold the participant's id."""
        if self.id_name:
            return [column for column in self.group.columns if column.name == self.id_name]

        def could_be_ids(column: SampledColumn) -> bool:
            has_fractions = column.numbers is not None and (column.numbers % 1 != 0).any()
            return column.is_complete and column.times is None and not has_fractions

        def unlikeliness(column: SampledColumn) -> tuple[bool, ...]:
            never_repeats = column.text.n_unique() == len(column.text)
            return not column.is_named(_PLAIN_ID), not column.named_like(_PERSON), never_repeats, not _in_runs(column)

        return sorted(self.columns(could_be_ids, named=_PARTICIPANT), key=unlikeliness)

    @cached_property
    def owners(self) -> pl.Series:
        """Whose each row is. With no id column, each file is taken to be someone's."""
        return self.participant[0].text if self.participant else self.group.file_of_row

    def rows(self, **columns: pl.Series | None) -> pl.DataFrame:
        """Return these columns beside `owner`, which tells apart both participants and files: exports may overlap."""
        owner = self.group.file_of_row + "/" + self.owners.fill_null("")
        return pl.DataFrame({"owner": owner, **columns})

    @property
    def is_one_row_each(self) -> bool:
        """Whether there is an id column, and no file has two rows of one participant."""
        return bool(self.participant) and self.rows()["owner"].is_unique().all()

    @cached_property
    def time(self) -> list[SampledColumn]:
        """The columns that may say when each row's event began."""

        def is_mostly_times(column: SampledColumn) -> bool:
            if column.times is None or column.text.count() < LEAST_TIMED * len(column.text):
                return False
            # What all of a participant's rows share, such as the time of enrolment, is not the time of any of them.
            return self.varies(column) or not self.participant or self.is_one_row_each or bool(self.group.layout)

        def unlikeliness(column: SampledColumn) -> tuple[int, ...]:
            meaning = meaning_of(column.name)
            return (
                not self.varies(column),
                column.is_dates,
                not column.is_complete,
                column.named_like(_HANDLED),
                meaning == "end",
                meaning != "start",
                -column.text.n_unique(),
            )

        return self.answer_first("time", sorted(self.columns(is_mostly_times), key=unlikeliness))

    def time_question(self, text: str) -> Question:
        """Return the question of which time a row belongs to. It is open if the likeliest has a rival."""
        rivals = [column for column in self.time[1:] if self._is_rival_time(column)]
        return self.question("time", text, candidates_of(self.time), is_settled=bool(self.time) and not rivals)

    def _is_rival_time(self, other: SampledColumn) -> bool:
        """Return whether this column could place the rows as well as the likeliest does, and would do so otherwise."""
        best = self.time[0]
        if self.varies(best) and not self.varies(other):
            return False
        times = pl.DataFrame({"best": best.times, "other": other.times}).drop_nulls()
        if other.is_dates:
            return (times["best"].dt.date() != times["other"].dt.date()).sum() > MOST_ON_ANOTHER_DATE * times.height
        gaps = (times["other"] - times["best"]).dt.total_seconds()
        is_same_instant = (gaps % QUARTER_HOUR == 0).all() and (gaps.abs() <= LARGEST_OFFSET).all()
        if (gaps == 0).all() or (is_same_instant and (best.named_like(_CLOCK) or other.named_like(_CLOCK))):
            return False
        # An end, or a time of upload, is settled by its name only if its values follow too.
        is_named_later = meaning_of(other.name) == "end" or other.named_like(_HANDLED)
        return not (is_named_later and (gaps >= 0).all() and not best.named_like(_HANDLED))

    def spacing(self, time: SampledColumn) -> int:
        """Return the usual seconds from one sample to the next, or less if some come sooner; 0 for irregular events."""
        gaps = self._gaps(time, self.stream(time))
        gaps = gaps.filter(gaps > 0)
        if gaps.is_empty():
            return 0
        commonest = gaps.mode().sort()[0]
        seconds = int(min(commonest, _shortest(gaps)))
        steps = gaps / seconds
        is_whole_steps = (steps - steps.round()).abs() < 0.02
        # Any gaps are whole seconds, so a grid finer than a minute shows only where most samples follow at once.
        is_on_grid = seconds >= 60 and is_whole_steps.sum() >= 0.8 * len(gaps)
        is_regular = steps.is_between(0.9, 1.1).sum() > 0.5 * len(gaps)
        return seconds if is_on_grid or is_regular else 0

    def _gaps(self, time: SampledColumn, stream: SampledColumn | None = None) -> pl.Series:
        """Return the seconds from each sample to the next of its participant, and of its stream."""
        rows = self.rows(stream=stream.text if stream else self.owners, time=time.times).sort("time")
        gap = pl.col("time").diff().over("owner", "stream").dt.total_seconds()
        return rows.select(gap).to_series().drop_nulls()

    @cached_property
    def label_columns(self) -> list[SampledColumn]:
        """The columns that sort the rows into a few kinds."""

        def holds_labels(column: SampledColumn) -> bool:
            if column.times is not None or column in (*self.participant[:1], *self.measures[:1]):
                return False
            if column.numbers is not None and not column.is_flag and not column.named_like("source|device|type"):
                return False
            return 1 < column.text.n_unique() <= MOST_STREAMS and not column.text.str.contains(r"^[\[{]").any()

        return [column for column in self.group.columns if holds_labels(column)]

    def stream(self, time: SampledColumn) -> SampledColumn | None:
        """Return a column, whatever its name, that tells apart series that run side by side, such as two devices'."""
        gap_when_mixed = _shortest(self._gaps(time))
        for column in self.label_columns:
            gap_when_apart = _shortest(self._gaps(time, column))
            if 1.5 * gap_when_mixed < gap_when_apart <= LONGEST_STREAM_GAP:
                return column
        return None

    def varies(self, column: SampledColumn) -> bool:
        """Return whether the column changes within any participant."""
        rows = pl.DataFrame({"owner": self.owners, "value": column.text}).drop_nulls()
        return rows.n_unique() > rows["owner"].n_unique()

    def is_counter(self, column: SampledColumn) -> bool:
        """Return whether the column is a running total."""
        changes = self._changes(column)
        rises = int((changes > 0).sum())
        falls = int((changes < 0).sum())
        return rises_like_a_counter(rises, falls)

    def counts_rows(self, column: SampledColumn) -> bool:
        """Return whether the column rises by 1 from each of a participant's rows to the next."""
        changes = self._changes(column).drop_nulls()
        return changes.len() > 0 and bool((changes == 1).all())

    def _changes(self, column: SampledColumn) -> pl.Series:
        """Return the change in the column from each of a participant's rows to the next."""
        rows = self.rows(value=column.numbers)
        return rows.select(pl.col("value").diff().over("owner"))["value"]

    @property
    def timezone(self) -> list[SampledColumn]:
        """The columns that hold only names of time zones."""
        zones = list(known_zones())
        return self.columns(lambda column: column.text.count() and column.text.str.to_lowercase().is_in(zones).all())

    @property
    def enrolled(self) -> list[SampledColumn]:
        """The columns that may hold the date of enrolment."""
        return self.columns(lambda column: column.times is not None, named=r"enrol|start|begin|day.?1")

    @cached_property
    def numeric(self) -> list[SampledColumn]:
        """The columns of numbers, other than ids, times and what a known tool records about every row."""
        return [
            column
            for column in self.group.columns
            if column.numbers is not None
            and column.times is None
            and column not in self.participant[:1]
            and not self.is_bookkeeping(column)
        ]

    def is_bookkeeping(self, column: SampledColumn) -> bool:
        """Return whether the column is one that a known tool records about every row."""
        return bool(self.group.layout and BOOKKEEPING.fullmatch(column.name))

    @cached_property
    def measures(self) -> list[SampledColumn]:
        """The columns that may hold what a sensor measured."""

        def could_be_measured(column: SampledColumn) -> bool:
            return meaning_of(column.name) != "duration" and not column.named_like(_NOT_MEASURED)

        def unlikeliness(column: SampledColumn) -> tuple[int, ...]:
            return (
                not self.varies(column),
                self.counts_rows(column),
                not column.named_like(r"(outcome|step|value|count$|y$)[^.]*$"),
                self.is_counter(column),
                -column.text.n_unique(),
            )

        return sorted(filter(could_be_measured, self.numeric), key=unlikeliness)


def with_unnamed_ids(table: TableGuesses) -> TableGuesses:
    """Return the table; if no column is named like an id, the first whose values come in long runs is taken for it."""
    if table.participant or len(table.group.files) > 1:
        return table
    for column in table.group.columns:
        if not column.is_complete or column.times is not None or column.is_flag:
            continue
        if _in_runs(column) and 1 < column.text.n_unique() <= len(column.text) / 2:
            return replace(table, id_name=column.name)
    return replace(table, id_name=None)


def _in_runs(column: SampledColumn) -> bool:
    """Return whether each value's rows are together, as a participant's usually are."""
    return column.text.rle().len() == column.text.n_unique()


def _shortest(gaps: pl.Series) -> float:
    """Return the shortest gap but for a few strays, or 0 if there are no gaps."""
    return gaps.quantile(SHORT_GAPS, "lower") or 0
