"""Lists of key/value pairs, whose items must be found by their key: their order may differ from row to row."""

import re
from dataclasses import dataclass, field

import polars as pl

from dcee_pipeline.drafting.drafted_sql import sql_name, sql_text

MOST_KEYS = 40
_KEY = r"(?i)(\w*(key|name|label|code|field|type|question|item|variable|param(eter)?)|id)(_?id)?"
_VALUE = r"(?i)val|answer|response|score|result"
_ITEM_NAMES = (
    r"(?P<list>[^\[]+)\[(?P<place>\d+)\]\.?(?P<field>.*)",  # answers[0].key, as our reader names it
    r"(?P<list>.+?)[._/](?P<place>\d+)[._/](?P<field>\D.*)",  # answers.0.key, as other tools flatten it
    r"(?P<list>)(?P<field>\D+?)[._ ]?(?P<place>\d+)",  # key1, as one of numbered columns
)
_NUMBERED = ""  # the name of the list that numbered columns make


@dataclass
class KeyedCells:
    """A table in which each key of a list has a column of its own."""

    cells: pl.DataFrame
    sql: dict[str, str] = field(default_factory=dict)  # computes each column that was added
    other_lists: list[str] = field(default_factory=list)  # those with no keys, whose items were dropped


@dataclass(frozen=True)
class _FlatList:
    """A list that is spread over columns, one for each field of each of its items."""

    name: str
    cells: pl.DataFrame  # the whole table
    columns: dict[str, dict[str, str]]  # the columns' names, by field and then by place in the list

    def labels(self, key_field: str) -> pl.Series:
        """Return the values of this field in all items of all rows."""
        return pl.concat([self.cells[column] for column in self.columns[key_field].values()]).drop_nulls()

    def holds_keys(self, candidate: str) -> bool:
        """Return whether a field is named like a key, has several values, and repeats none within a row."""
        if not re.fullmatch(_KEY, _last_step(candidate)) or re.search(_VALUE, candidate):
            return False
        keys_of_row = self.cells.select(pl.concat_list(self.columns[candidate].values()).list.drop_nulls()).to_series()
        return self.labels(candidate).n_unique() > 1 and (keys_of_row.list.len() == keys_of_row.list.n_unique()).all()

    def pairs(self, key_field: str, value_field: str) -> list[tuple[str, str]]:
        """Return the columns of the key and the value, for each place that has both."""
        values = self.columns[value_field]
        return [(key, values[place]) for place, key in self.columns[key_field].items() if place in values]

    def look_up(self, key_field: str, value_field: str, label: str) -> pl.Series:
        """Return, for each row, the value of the item whose key is `label`."""
        choices = [
            pl.when(pl.col(key) == label).then(pl.col(value)) for key, value in self.pairs(key_field, value_field)
        ]
        first_choice = pl.coalesce(*choices, pl.lit(None, pl.String))
        return self.cells.with_columns(first_choice.alias("")).get_column("")

    def look_up_sql(self, key_field: str, value_field: str, label: str) -> str:
        """Return SQL that does what `look_up` does."""
        # A cell that holds the whole list as JSON is best, since it serves for later lists of any length.
        json_column = self.name.partition(".")[0]
        if json_column in self.cells.columns:
            expected = self.look_up(key_field, value_field, label)
            for pattern in _json_patterns(key_field, value_field, label):
                if self.cells[json_column].str.extract(pattern).equals(expected):
                    return f"regexp_extract({sql_name(json_column)}, {sql_text(pattern)}, 1)"
        branches = [
            f"WHEN {sql_name(key)} = {sql_text(label)} THEN {sql_name(value)}"
            for key, value in self.pairs(key_field, value_field)
        ]
        return f"CASE {' '.join(branches)} END"


def by_key_not_position(cells: pl.DataFrame) -> KeyedCells:
    """Return the table with the columns of each list's items replaced by one column for each of its keys."""
    keyed = KeyedCells(cells)
    for flat in _flat_lists(cells):
        item_columns = [column for places in flat.columns.values() for column in places.values()]
        key_field = next((name for name in flat.columns if flat.holds_keys(name)), None)
        value_fields = [name for name in flat.columns if name != key_field and re.search(_VALUE, name)]
        if key_field is not None and value_fields:
            keyed.cells = keyed.cells.drop(item_columns)
            for label in flat.labels(key_field).unique(maintain_order=True).head(MOST_KEYS):
                _add_key(keyed, flat, key_field, value_fields, label)
        elif "[" in item_columns[0] and any(len(places) > 1 for places in flat.columns.values()):
            keyed.cells = keyed.cells.drop(item_columns)
            keyed.other_lists.append(flat.name)
    return keyed


def _flat_lists(cells: pl.DataFrame) -> list[_FlatList]:
    """Return the lists that the columns' names show."""
    lists: dict[str, dict[str, dict[str, str]]] = {}
    for column in cells.columns:
        for pattern in _ITEM_NAMES:
            if match := re.fullmatch(pattern, column):
                fields = lists.setdefault(match["list"], {})
                places = fields.setdefault(match["field"], {})
                places[match["place"]] = column
                break
    # Numbered columns are one list only as far as they are keys and values.
    numbered = lists.pop(_NUMBERED, {})
    keys_and_values = {name: places for name, places in numbered.items() if re.search(f"{_VALUE}|^key|^name", name)}
    if keys_and_values:
        lists[_NUMBERED] = keys_and_values
    return [_FlatList(name, cells, columns) for name, columns in lists.items()]


def _add_key(keyed: KeyedCells, flat: _FlatList, key_field: str, value_fields: list[str], label: str) -> None:
    """Add a column for one key, from the field of values that it fills most often."""
    value_field = max(value_fields, key=lambda name: flat.look_up(key_field, name, label).count())
    text = flat.look_up(key_field, value_field, label)
    if not text.count():
        return
    is_taken = label.casefold() in map(str.casefold, keyed.cells.columns)
    column = f"{flat.name}_{label}" if is_taken or not label[0].isalpha() else label
    keyed.cells = keyed.cells.with_columns(text.alias(column))
    keyed.sql[column] = flat.look_up_sql(key_field, value_field, label)


def _json_patterns(key_field: str, value_field: str, label: str) -> tuple[str, str]:
    """Return patterns that capture the label's value, in JSON that has the key before the value, and after it."""
    key = pl.escape_regex(_last_step(key_field))
    value = pl.escape_regex(_last_step(value_field))
    has_key = f'"{key}":"{pl.escape_regex(label)}"'
    has_value = f'"{value}":(?:null|"?([^",}}]+))'
    return f"{has_key}[^}}]*{has_value}", f"{has_value}[^{{]*{has_key}"


def _last_step(nested_name: str) -> str:
    """Return `c` for `a.b.c`."""
    return nested_name.rpartition(".")[2]
