"""Takes out of a version's summaries the values, such as an age or a site, that only the erased participants had."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import polars as pl

from dcee_pipeline.store.variable_figures import without_own_figures
from dcee_pipeline.study.plan import RESERVED_COLUMNS, Study

ERASED = "(erased)"
# Each table that lists levels, and its column that says what they are levels of.
_LEVEL_OF = {"ranking": "candidate", "subgroups": "variable", "baseline": "variable", "baseline_by_outcome": "variable"}
# These compare the participants who have an outcome with those who lack it.
_BY_OUTCOME_STATUS = ("dropout", "baseline_by_outcome")


class OwnValues:
    """The values in a version's decision points and variables that only these participants had."""

    def __init__(self, ids: Collection[str], study: Study, table_of: Callable[[str], pl.DataFrame]) -> None:
        """`table_of` gives the version's tables, with their rows still in them."""
        self._ids = ids
        self._study = study
        self._table_of = table_of
        self._outcomes_that_single_them_out = _outcomes_that_single_out(ids, table_of("outcomes"))
        self._text_columns: set[str] = set()
        self._spellings: dict[str, set[str]] = {}  # by column
        for name, component in study.components.items():
            view = study.view(name)
            design_columns = (*RESERVED_COLUMNS, *view.arm_columns, *view.other_components)
            self._add_own_values(table_of(component.table), design_columns)

    def _add_own_values(self, decision_points: pl.DataFrame, design_columns: Collection[str]) -> None:
        """Note what only they have among one component's decision points. A value of the design is nobody's own."""
        self._text_columns.update(decision_points.select(pl.selectors.string()).columns)
        is_theirs = decision_points["participant"].is_in(list(self._ids))
        for column in decision_points.select(pl.selectors.numeric() | pl.selectors.string()):
            if column.name in design_columns:
                continue
            their_values = column.filter(is_theirs).drop_nulls().unique()
            is_shared = their_values.is_in(column.filter(~is_theirs).implode())
            own_values = their_values.filter(~is_shared)
            spellings = self._spellings.setdefault(column.name, set())
            spellings.update(text for value in own_values for text in _spellings(value))

    def removed_from(self, name: str, table: pl.DataFrame) -> pl.DataFrame:
        """Return the table called `name` without these values.

        A curve loses their points. A term or a level keeps its numbers, and loses its name.
        """
        if name == "variables":
            return without_own_figures(self._ids, table, self._table_of("variable_values"))
        if name in _BY_OUTCOME_STATUS:  # the means of a group that holds only them are their own values
            table = table.filter(~pl.col("outcome").is_in(self._outcomes_that_single_them_out))
        if name == "curves":
            is_their_point = [self._is_their_point(row) for row in table.iter_rows(named=True)]
            return table.filter(~pl.Series(is_their_point, dtype=pl.Boolean))
        if name in _LEVEL_OF:
            rows = table[_LEVEL_OF[name], "level"].rows()
            levels = [ERASED if self._is_own(column, level) else level for column, level in rows]
            table = table.with_columns(level=pl.Series(levels, dtype=pl.String))
        may_name_terms = "analysis" in table.columns or name in ("checks", "dropout")
        if may_name_terms:
            for column in table.select(pl.selectors.string().exclude("analysis", "participant", "participants")):
                rewordings = {text: self._reword(text) for text in column.drop_nulls().unique()}
                table = table.with_columns(column.replace(rewordings))
        return table

    def _is_own(self, column: str | None, value: Any) -> bool:
        if column is None or value is None:
            return False
        return not _spellings(value).isdisjoint(self._spellings.get(column, ()))

    def _is_their_point(self, row: Mapping[str, Any]) -> bool:
        analysis = self._study.analyses[row["analysis"]]
        x = row["x"] if row.get("x_level") is None else row["x_level"]
        return self._is_own(analysis.curve, x) or self._is_own(analysis.curve_by, row.get("by"))

    def _reword(self, text: str) -> str:
        """Replace each of their values that follows its column's name, as in site[Oslo], C(age)[87], site = 'Oslo'."""
        for column, spellings in self._spellings.items():
            column_pattern = rf"(?<!\w){re.escape(column)}(?!\w)"
            if not re.search(column_pattern, text):
                continue
            for value in [spelling for spelling in spellings if spelling in text]:
                text = re.sub(rf"({column_pattern}[^\[\]:]*\[){re.escape(value)}\]", rf"\1{ERASED}]", text)
                if column in self._text_columns:  # a quoted number is another participant's id
                    text = text.replace(f"'{value}'", f"'{ERASED}'")
        return text


def _outcomes_that_single_out(ids: Collection[str], outcomes: pl.DataFrame) -> list[str]:
    """Return the outcomes that only these participants have, or only they lack."""
    groups = outcomes.filter(pl.col("status") != "pending").group_by("outcome", "status")
    are_alone = pl.col("participant").is_in(list(ids)).all()
    return groups.agg(are_alone=are_alone).filter("are_alone")["outcome"].to_list()


def _spellings(value: str | float) -> set[str]:
    """Return the texts that a value may be written as."""
    if isinstance(value, str):
        return {value}
    number = float(value)
    return {str(number), str(int(value))} if number.is_integer() else {str(number)}
