"""The questions about a sensor's values: which rows and columns hold them, and whether they are amounts or levels."""

import re

import polars as pl

from dcee_pipeline.drafting.columns import SampledColumn
from dcee_pipeline.drafting.drafted_sql import RowFilter
from dcee_pipeline.drafting.guesses import TableGuesses
from dcee_pipeline.drafting.questions import Candidate, Question, candidates_of
from dcee_pipeline.drafting.vendor_layouts import BY_FILE
from dcee_pipeline.drafting.yaml_lines import DraftKeys, Line, as_duration, value_of
from dcee_pipeline.errors import listing
from dcee_pipeline.samples.sample_hints import meaning_of

FEWEST_NUMBERED_COLUMNS = 12
HIGHEST_RATING = 10
_EVENTS = Candidate("no column", "each row is an event, worth 1")
_SUM = Candidate("sum", "an amount, such as steps; a window with no sample has 0")
_MEAN = Candidate("mean", "a level, such as a heart rate or a rating; a window with no sample is missing")


def of_one_kind(sensor: TableGuesses, column: SampledColumn) -> TableGuesses:
    """Return the table with the rows of one of this column's labels. The likeliest is steps, or the commonest."""
    values = sensor.measures[0]
    labels = column.where(values.text.is_not_null()).labels
    candidates = []
    for label in sorted(labels, key=lambda label: ("step" not in label.lower(), "cumul" in label.lower())):
        (examples,) = candidates_of([values.where(column.text == label)])
        candidates.append(examples._replace(name=label))
    text = f"Which '{column.name}' marks the rows to use?"
    question = sensor.question(f"kind in {column.name}", text, candidates, is_settled=len(labels) == 1)
    return sensor.narrowed(RowFilter(column.name, (question.best,), question=question)) if labels else sensor


def value_keys(sensor: TableGuesses, time: SampledColumn | None) -> DraftKeys:
    """Return `value`, with the keys that numbered columns or a running total need."""
    measures = [column for column in sensor.measures if not sensor.counts_rows(column)]
    choices = _choices_of_several(sensor, measures, time) if len(measures) > 1 else {}
    are_ratings = all(_is_rating(column.numbers) and not _names_steps(column.name) for column in measures)
    singles = candidates_of(measures)
    candidates = [*choices, *singles] if are_ratings or _numbered(measures) else [*singles, *choices]
    candidates += [_EVENTS, *candidates_of([column for column in sensor.numeric if column not in measures])]

    # The content settles it if no other column could say what happened.
    others = sensor.numeric if measures else [column for column in sensor.group.columns if column.times is None]
    rivals = [column for column in others if column not in measures[:1] and meaning_of(column.name) != "duration"]
    rivals = [column for column in rivals if column not in sensor.participant[:1] and len(column.labels) > 1]
    has_rival = any(not (measures and sensor.counts_rows(column)) for column in rivals)
    question = sensor.question("value", "Which column holds what was measured?", candidates, is_settled=not has_rival)

    best = question.candidates[0]
    keys = choices.get(best, {"value": Line(best.name)})
    if best == _EVENTS:
        keys = {"value": Line(None, _EVENTS.examples)}
    elif (column := sensor.group.column(best.name)) and sensor.is_counter(column):
        keys |= counter_keys(sensor, column.name)
    return keys | {"value": keys["value"]._replace(question=question)}


def counter_keys(sensor: TableGuesses, value: str) -> DraftKeys:
    """Return the keys for values that almost never fall. Unless they are steps, they may be a level that is rising."""
    total = Candidate("true", "each sample is the rise since the one before")
    candidates = [total, Candidate("false", "each value stands for itself")]
    text = f"'{value}' almost never falls. Is it a running total?"
    question = sensor.question("cumulative", text, candidates, is_settled=_names_steps(value))
    if question.best != total.name:
        return {"cumulative": Line(False)}
    return {"cumulative": Line(True, total.examples, question), "span": Line("0s")}


def _choices_of_several(
    sensor: TableGuesses, measures: list[SampledColumn], time: SampledColumn | None
) -> dict[Candidate, DraftKeys]:
    """Return the keys for each way to read several columns at once, the likeliest first.

    They may be a survey's items. Numbered ones may also be consecutive samples, if they fill the time between rows.
    """
    numbered = _numbered(sensor.numeric)
    items = [column.name for column in numbered or sensor.numeric if numbered or column in measures]
    as_items = {Candidate("several items", listing(items, 4)): {"value": Line(items, "the items")}}
    seconds = sensor.spacing(time) / len(numbered) if numbered and time else 0
    if not seconds or (seconds % 60 and 60 % seconds) or seconds % 1:
        return as_items
    prefix = items[0].rstrip("0123456789")
    step = as_duration(seconds)
    keys = {"value": Line(prefix, "the start of their names"), "column_step": Line(step), "span": Line(step)}
    as_series = {Candidate("consecutive samples", f"{items[0]} to {items[-1]}, {step} apart"): keys}
    are_ratings = all(_is_rating(column.numbers) for column in numbered) and not _names_steps(prefix)
    return as_items | as_series if are_ratings else as_series | as_items


def _numbered(columns: list[SampledColumn]) -> list[SampledColumn]:
    """Return the longest run of columns such as Steps00 to Steps59, or nothing if there is no long one."""
    runs: dict[str, list[SampledColumn]] = {}
    for column in columns:
        if match := re.fullmatch(r"(.*\D)\d+", column.name):
            runs.setdefault(match[1], []).append(column)
    longest = max(runs.values(), key=len, default=[])
    return longest if len(longest) >= FEWEST_NUMBERED_COLUMNS else []


def amount_or_level(sensor: TableGuesses, keys: DraftKeys) -> Question:
    """Return the question of whether the values that these keys read are summed or averaged."""
    value = value_of(keys, "value")
    known_name = sensor.group.layout.sensor if sensor.group.layout else None
    kinds = [label for rule in sensor.group.filters if rule.keeps for label in rule.labels]
    is_settled = True
    if isinstance(value, list):
        is_amount = False
    elif value is None or value_of(keys, "cumulative"):
        is_amount = True
    elif known_name and known_name != BY_FILE:
        is_amount = _names_steps(known_name)
    elif any(map(_names_steps, [value, *kinds])):
        is_amount = True
    else:
        is_settled = False
        columns = _numbered(sensor.numeric) if "column_step" in keys else [sensor.group.column(value)]
        is_amount = any(_looks_like_amounts(column) for column in columns if column)
    text = f"Is '{value}' an amount to be summed, or a level to be averaged?"
    candidates = [_SUM, _MEAN] if is_amount else [_MEAN, _SUM]
    return sensor.question("aggregate", text, candidates, is_settled=is_settled)


def _names_steps(name: str) -> bool:
    """Return whether the name is that of a count of steps, and not of their length, rate or goal."""
    return re.search(r"(?i)(steps|step.?counts?)([._](delta|count))?_?$", name) is not None


def _is_rating(numbers: pl.Series | None) -> bool:
    """Return whether these are small whole numbers, as ratings and states are, but for a few codes of "missing"."""
    values = pl.Series(numbers).drop_nulls()
    values = values.filter(values != 0)
    return (values % 1 == 0).all() and (values.abs() <= HIGHEST_RATING).sum() >= 0.8 * len(values)


def _looks_like_amounts(column: SampledColumn) -> bool:
    """Return whether the values start near zero and have a long upper tail. A level stays around its middle."""
    values = column.numbers
    if values is None:  # each cell may be a list
        values = column.text.str.extract_all(r"-?[\d.]+").explode().cast(pl.Float64, strict=False)
    values = values.drop_nulls()
    if values.is_empty() or _is_rating(values):
        return False
    low = values.quantile(0.05) or 0
    median = values.quantile(0.5) or 0
    return 0 <= low <= median / 2 and values.sum() > 1.1 * median * len(values)
