"""Finds the repeated items inside a row of XML or JSON, and the `records` that would make a row of each.

Their columns have an index, as `Lap[1].Time` has. The same name without it, `Lap.Time`, holds one value of a row.
"""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from dcee_pipeline.checks.file_record import UnreadRepeats

_INDEX = re.compile(r"\[\d+\]")


def without_indices(column: str) -> str:
    """Return a column's name as if nothing on its path were repeated."""
    return _INDEX.sub("", column)


def unread_repeats(cell_counts: Mapping[str, int], records: str | None) -> dict[str, UnreadRepeats]:
    """Return what each column leaves unread, given how many cells each has in the rows at `records`."""
    repeats = {}
    for column, indexed in _indexed_forms(cell_counts).items():
        if column in cell_counts:
            path, name = _as_rows(indexed, records)
            repeats[column] = UnreadRepeats(values=sum(cell_counts[one] for one in indexed), records=path, name=name)
    return repeats


def records_hint(name: str, columns: Iterable[str], records: str | None) -> str | None:
    """Return the advice to set `records`, if the name seems to mean a value of items that a row has several of."""
    # A list of plain values is read whole through its own column.
    inside_items = [column for column in columns if not column.endswith("]")]
    forms = _indexed_forms(inside_items)
    spelled_like = Counter(map(without_indices, inside_items))
    plain_names = {column.casefold(): column for column in spelled_like}
    sought = without_indices(name).casefold()
    nested = [plain for plain in plain_names if f".{plain}".endswith(f".{sought}")]
    matches = [plain_names[plain] for plain in nested or difflib.get_close_matches(sought, plain_names, n=1)]
    repeated = [column for column in matches if any(_is_later_item(one) for one in forms.get(column, ()))]
    if not repeated:
        return None
    commonest = max(repeated, key=lambda column: spelled_like[column])
    path, own_name = _as_rows(forms[commonest], records)
    return (
        f"Did you mean '{own_name}', in a row for each of the repeated items? Set the source's 'records' to '{path}'."
    )


def _is_later_item(column: str) -> bool:
    return any(index != "[0]" for index in _INDEX.findall(column))


def _indexed_forms(columns: Iterable[str]) -> dict[str, list[str]]:
    """Return the columns that have an index, grouped by their name without it."""
    forms = defaultdict(list)
    for column in columns:
        if _INDEX.search(column):
            forms[without_indices(column)].append(column)
    return forms


def _as_rows(indexed: list[str], records: str | None) -> tuple[str, str]:
    """Return the path of the innermost repeated item of these columns, and their name in that item's own row."""
    items = [without_indices(column[: column.rindex("]") + 1]) for column in indexed]
    innermost = max(items, key=len)
    name = without_indices(indexed[0]).removeprefix(innermost).lstrip(".")
    path = f"{records or ''}.{innermost}".strip(".")
    return path, name or "text"
