"""Types the columns of a source of rows, over all its files, and notes each cell that does not fit."""

from collections.abc import Mapping, Sequence

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.column_checks import typing_checks
from dcee_pipeline.checks.file_record import AMBIGUOUS_NUMBER, cut_off, file_and_line
from dcee_pipeline.checks.identity_checks import EXCLUDED
from dcee_pipeline.checks.source_checks import file_checks
from dcee_pipeline.errors import counted
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.ingest.formats.raw_table import find_column
from dcee_pipeline.ingest.rows.file_facts import require_same_units
from dcee_pipeline.ingest.rows.row_account import combined, filtered_out, lines_set_aside
from dcee_pipeline.ingest.rows.source_cells import ID_FROM_NAME, Cells, gather_cells
from dcee_pipeline.ingest.rows.text_files import TextFile
from dcee_pipeline.ingest.sql_runner import Connection, query, register, run
from dcee_pipeline.ingest.times.timestamps import (
    TIME_REMEDY,
    Evidence,
    parse_times,
    plain_times,
    settle_order,
    settle_times,
    stated_order,
)
from dcee_pipeline.internal_columns import FILE, LINE
from dcee_pipeline.messages import Message, Text
from dcee_pipeline.study.source_keys import Source

MOST_CODES = 5  # more distinct numbers than a rating scale has
MOST_WORDS = 20
_TRUTHS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(("false", "f", "no", "n"), 0.0)
_TWO_READINGS = r"^[+\-−]?[1-9]\d{0,2}[.,]\d{3}$"  # such as 1,234
_LIKE_A_DATE = r"\d[-./ ]\w+[-./ ,]+\d"


class TextSource:
    """A source's rows as text, to be typed a column at a time.

    A method that types a column returns one value for each of `rows`, and notes what it cannot read in `problems`.
    """

    def __init__(
        self,
        name: str,
        source: Source,
        files: Sequence[InputFile],
        parsed: Sequence[TextFile],
        optional: Sequence[str],
        connection: Connection,
        devices: Mapping[str, str] | None = None,
    ) -> None:
        self.name = name
        self.source = source
        self._connection = connection
        self._records = {file.name: text.record for file, text in zip(files, parsed, strict=True)}
        self.columns = list(dict.fromkeys(column for text in parsed for column in text.record.columns if column))
        self.problems: list[Text] = []
        self.strays: dict[str, Message] = {}  # columns of numbers that a word made text, with that word and its place
        self.spoiled: dict[str, Message] = {}  # those of them that hold measurements, and not a few codes
        self.not_numbers: dict[str, str] = {}  # the words that `number` found, each by its first file and line
        self._alike: dict[str, list[str]] = {}  # by column, the values that look like one another
        self._has_wall_times: bool | None = None  # once its times are read
        names = list(dict.fromkeys([*source.roles.values(), *optional]))
        require_same_units(source.inputs_of(names), self._records)
        self._written = gather_cells(source, files, parsed, names)
        self._lacking = {column: self._files_without(column) for column in names}
        self._ids = self._participants(names[0], devices or {})
        self.set_aside = filtered_out(name, self._records)
        self.rows_read = self._written.height + int(self.set_aside["rows"].sum())

    @property
    def coded_rows(self) -> pl.DataFrame:
        """Each row's FILE, LINE and `participant`, which is an Enum that sorts as text does."""
        return self._written.select(FILE, LINE).with_columns(participant=self._ids)

    @property
    def rows(self) -> pl.DataFrame:
        """Each row's FILE, LINE and `participant`, which is text."""
        return self.coded_rows.cast({"participant": pl.String})

    def has(self, column: str) -> bool:
        """Return whether this column was asked for, and any file has it."""
        return column in self._lacking and len(self._lacking[column]) < len(self._records)

    def exclude(self, participants: Sequence[str]) -> None:
        """Set these participants' rows aside, so that faults in them stop nothing."""
        if not participants:
            return
        unwanted = self._ids.cast(pl.String).is_in(list(participants)).fill_null(False)
        if unwanted.any():
            aside = lines_set_aside(self.coded_rows.filter(unwanted), self.name, EXCLUDED)
            self.set_aside = combined([self.set_aside, aside])
            self._written = self._written.filter(~unwanted)
            self._ids = self._ids.filter(~unwanted)

    def text(self, column: str, sentinels: bool = True) -> pl.Series:
        """Return the column's trimmed cells. With `sentinels`, the source's `missing_values` are null."""
        return self._column(column, sentinels).by_row()

    def number(self, column: str) -> pl.Series:
        """Return the column's numbers, with null where the cell is not one."""
        cells = self._column(column)
        numbers = self._numbers(column, cells)
        word_rows = (numbers.is_null() & cells.by_row(cells.texts.is_not_null())).arg_true()
        is_first_of_its_word = cells.places.gather(word_rows).is_first_distinct()
        for row in word_rows.filter(is_first_of_its_word).head(MOST_WORDS):
            self.not_numbers[str(self._place(row))] = cells.texts[cells.places[row]][:40]
        return numbers

    def ordinal(self, column: str) -> pl.Series:
        """Return the column's numbers, or its dates or times."""
        cells = self._column(column, sentinels=False)
        numbers = self._numbers(column, cells)
        if not numbers.count() and cells.texts.str.contains(_LIKE_A_DATE).any():
            return self.moments(column)
        remedy = "Mend or remove the row."
        if numbers.null_count() > len(numbers) / 10:
            example = f"CASE {column} WHEN 'am' THEN 1 ELSE 2 END"
            remedy = f"Number it under the source's 'columns', as in {{n: \"{example}\"}}."
        self._refuse(numbers.is_null(), column, cells, f"is not a number. {remedy}")
        return numbers

    def indicator(self, column: str, required: bool) -> pl.Series:
        """Return the column as 0 or 1. A missing cell is a fault only if it is `required`."""
        cells = self._column(column)
        values = self._numbers(column, cells).fill_null(cells.by_row(truth_values(cells.texts)))
        is_flag = values.is_in([0.0, 1.0]).fill_null(False)
        wrong = ~is_flag & cells.by_row(cells.texts.is_not_null() | required)
        remedy = "Mend the row."
        if wrong.sum() > len(wrong) / 10:
            remedy = (
                f"Compute a 0/1 column from it under the source's 'columns', as in {{flag: \"{column} <> 'none'\"}}."
            )
        self._refuse(wrong, column, cells, f"is not 0 or 1 (or true, false, yes, no). {remedy}")
        return values.cast(pl.Int8, strict=False)

    def inferred(self, column: str) -> pl.Series:
        """Return the column in the narrowest type that holds every row: whole numbers, numbers or text."""
        cells = self._column(column)
        earlier_problems = len(self.problems)
        values = self._numbers(column, cells)
        truths = cells.by_row(truth_values(cells.texts))
        # Where true and false outnumber the numbers other than 0 and 1, it is those numbers that are strays.
        is_flag = values.is_in([0.0, 1.0]).fill_null(False)
        if truths.count() > values.count() - is_flag.sum():
            values = values.zip_with(is_flag, truths)
        is_text = values.is_null() & cells.by_row(cells.texts.is_not_null())
        if not is_text.any():
            is_whole = ((values == values.round()) & (values.abs() < 2**53)).all()
            return values.cast(pl.Int64) if is_whole else values
        text = cells.by_row()
        if not text.filter(is_text).unique().str.contains(_TWO_READINGS).all():
            del self.problems[earlier_problems:]  # a column of text has no ambiguous numbers
        self._note_words(column, cells, values, is_text)
        return text

    def times(self, column: str, required: bool, zero_is_blank: bool = False, sentinels: bool = True) -> pl.DataFrame:
        """Return each row's `wall` time as written, its `offset_seconds` where one is stated, and `is_date`."""
        cells = self._column(column, sentinels=sentinels and not required)
        if zero_is_blank:
            cells = cells.blanked(cells.texts.cast(pl.Float64, strict=False) == 0)
        is_plain = not (self.source.time_format or self.source.ignore_offset)
        parsed = plain_times(self._connection, cells.texts.to_frame()) if is_plain else None
        if parsed is None or parsed["wall"].null_count() > cells.texts.null_count():
            parsed = self._spelled_times(column, cells)
        wrong = parsed["wall"].is_null() & (cells.texts.is_not_null() | required)
        self._refuse(cells.by_row(wrong), column, cells, f"is not a date or time. {TIME_REMEDY}")
        if parsed["wall"].count():
            self._has_wall_times = bool((parsed["wall"].is_not_null() & parsed["offset_seconds"].is_null()).any())
        return parsed[cells.places]

    def moments(self, column: str) -> pl.Series:
        """Return times that serve only to order the rows, so one with no offset is taken as UTC."""
        offset = pl.duration(seconds=pl.col("offset_seconds").fill_null(0))
        return self.times(column, required=True).select(pl.col("wall") - offset).to_series()

    def as_ids(self, text: pl.Series) -> pl.Series:
        """Return the id that each text spells, so that 7.0 is 7."""
        register(self._connection, id_cells=text.unique().to_frame("text"))
        ids = query(self._connection, "cells/participant_ids")
        return text if ids["text"].equals(ids["participant"]) else text.replace(ids["text"], ids["participant"])

    def complain(self, wrong: pl.Series, column: str, text: pl.Series, fault: str) -> None:
        """Note a problem with the first of the `wrong` rows, and say how many there are."""
        rows = wrong.arg_true()
        if rows.is_empty():
            return
        row = rows[0]
        value = "a missing value" if text[row] is None else f"'{text[row][:80]}'"
        others = f" {counted(len(rows), 'row')} are like this." if len(rows) > 1 else ""
        cell = Message("{place}, column '{column}': {quote}", place=self._place(row), column=column, quote=value)
        self.problems.append(cell + f" {fault}{others}")
        file = self._written[FILE][row]
        line = self._written[LINE][row]
        if self._records[file].open_line == line:
            self.problems.append(cut_off(file, line))

    def checks(self) -> list[Check]:
        """Return the checks of the files, and of the columns that have been typed."""
        files_with_rows = set(self._written[FILE].unique())
        lacking = {}
        for column, files in self._lacking.items():
            lacking_files = [file for file in files if file in files_with_rows]
            if lacking_files and self.has(column):
                lacking[column] = lacking_files
        typing = typing_checks(self.name, lacking, self.strays, self._alike)
        used = list(self._lacking)
        return [*file_checks(self.name, self.source, self._records, self._has_wall_times, other_columns=used), *typing]

    def _files_without(self, column: str) -> list[str]:
        return [file for file, record in self._records.items() if find_column(column, record.columns, file) is None]

    def _refuse(self, wrong: pl.Series, column: str, cells: Cells, fault: str) -> None:
        if wrong.any():
            self.complain(wrong, column, cells.by_row(), fault)

    def _place(self, row: int) -> Message:
        return file_and_line(self._written[FILE][row], self._written[LINE][row])

    def _column(self, column: str, sentinels: bool = True) -> Cells:
        cells = Cells.of(self._written[column], self._connection)
        if not sentinels or not self.source.missing_values:
            return cells
        as_number = cells.texts.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        is_sentinel = cells.texts.is_in(self.source.missing_values) | as_number.is_in(self.source.missing_numbers)
        return cells.blanked(is_sentinel)

    def _participants(self, column: str, devices: Mapping[str, str]) -> pl.Series:
        """Return each row's participant as an Enum, with a device's id replaced by its owner's."""
        if self.source.participant_from_name:
            written = self._column(ID_FROM_NAME, sentinels=False)
            column = "participant"
        else:
            written = self._column(column, sentinels=False)
        ids = self.as_ids(written.texts)
        self._refuse(written.by_row(ids.is_null()), column, written, "is not a participant id. Mend or remove the row.")
        if ids.n_unique() < written.texts.n_unique():
            spellings = pl.DataFrame({"file": self._written[FILE], "id": written.by_row(ids), "text": written.by_row()})
            clash = (pl.col("text").n_unique().over("file", "id") > 1) & (pl.col("text") != pl.col("id"))
            fault = "is read as the whole number, which this file also has as an id. Spell them alike, or rename one."
            self._refuse(spellings.select(clash).to_series(), column, written, fault)
        owners = ids.replace(dict(devices)) if devices else ids
        everyone = owners.drop_nulls().unique().sort()
        return written.by_row(owners.cast(pl.Enum(everyone)))

    def _numbers(self, column: str, cells: Cells) -> pl.Series:
        if not cells.texts.str.contains(_TWO_READINGS).any():
            distinct_texts = cells.texts.to_frame().with_columns(file=pl.lit(""))
            return cells.by_row(self._read_numbers(distinct_texts)["number"])
        # Such a number is judged by the other cells of its own file.
        texts = pl.DataFrame({"text": cells.by_row(), "file": self._written[FILE].cast(pl.String)})
        numbers = self._read_numbers(texts)
        self._refuse(numbers["ambiguous"], column, cells, AMBIGUOUS_NUMBER)
        return numbers["number"]

    def _read_numbers(self, texts: pl.DataFrame) -> pl.DataFrame:
        """Add `number` and `ambiguous` to each `text` and its `file`."""
        writes_points = pl.col("file").is_in([name for name, record in self._records.items() if record.writes_points])
        register(self._connection, number_cells=texts.unique().with_columns(writes_points=writes_points))
        run(self._connection, "cells/parse_numbers", decimal=self.source.decimal or "")
        return texts.join(self._connection.table("numbers").pl(), ["file", "text"], "left", maintain_order="left")

    def _note_words(self, column: str, cells: Cells, values: pl.Series, is_text: pl.Series) -> None:
        """Note a word that strayed into a column of numbers, and words that differ only in their spelling."""
        words = cells.by_row().filter(is_text)
        levels = words.unique().sort()
        distinct_numbers = values.drop_nulls().n_unique()
        is_initials = cells.texts.str.contains("^[A-Za-z]$").all() and distinct_numbers == 1  # F beside M
        is_mostly_numbers = values.count() > len(words)
        is_numbers_and_one_word = values.count() > 0 and len(levels) == 1
        if not is_initials and (is_mostly_numbers or is_numbers_and_one_word):
            row = is_text.arg_true()[0]
            self.strays[column] = Message(
                "'{quote}' ({place})", quote=words[0][:40], place=self._place(row), about=[self._ids[row]]
            )
            if distinct_numbers > MOST_CODES:
                self.spoiled[column] = self.strays[column]
        plain = levels.str.normalize("NFKC").str.to_lowercase().str.strip_chars_end(".")
        alike = levels.filter(plain.is_duplicated())
        if len(alike):
            self._alike[column] = alike.to_list()

    def _spelled_times(self, column: str, cells: Cells) -> pl.DataFrame:
        """Return a row of `times` for each of the cells' texts, whatever their spelling."""
        texts = cells.texts.to_frame()
        register(self._connection, time_cells=texts)
        evidence = parse_times(self._connection, self.source.time_format)
        day_first = stated_order(self.source.time_format)
        if day_first is None:
            day_first = settle_order(self._placed_examples(evidence, cells), column)
        settle_times(self._connection, day_first, self.source.ignore_offset)
        parsed = texts.join(self._connection.view("settled_times").pl(), on="text", how="left", maintain_order="left")
        return parsed.drop("text")

    def _placed_examples(self, evidence: Sequence[Evidence], cells: Cells) -> list[Evidence]:
        """Return each example date as evidence of its own, so that a message can give its line."""
        placed = []
        for examples in evidence:
            for kind in ("day_first", "month_first", "either"):
                date = examples[kind]
                row = cells.by_row(cells.texts == date).index_of(True) if date else None
                if row is not None:
                    own = {"separator": examples["separator"], kind: date, "file": str(self._place(row))}
                    placed.append(dict.fromkeys(examples) | own)
        return placed


def truth_values(text: pl.Series) -> pl.Series:
    """Return 1 for true or yes, 0 for false or no, and null for any other cell."""
    return text.str.to_lowercase().replace_strict(_TRUTHS, default=None, return_dtype=pl.Float64)


def is_word(text: pl.Series) -> pl.Series:
    """Return whether each cell is neither missing, nor a number, nor a truth value."""
    numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    return text.is_not_null() & numbers.is_null() & truth_values(text).is_null()
