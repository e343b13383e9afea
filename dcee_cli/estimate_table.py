"""The terminal's table of estimates."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from dcee_cli.terminal import print_table, printable
from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.formulas.terms import INTERCEPT
from dcee_pipeline.report.result import (
    AverageEffect,
    Estimate,
    Result,
    Sample,
    average_notes,
    families_of,
    randomization_notes,
)
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import randomized_name, reference_regime_notes, undrawn_sentences
from dcee_pipeline.report.words.digits import TERMINAL
from dcee_pipeline.report.words.phrases import and_list, capitalized, unit_in_brackets
from dcee_pipeline.study.plan import Study

Truths = dict[tuple[str, str], float]  # of a simulated trial, by analysis and term or policy
WIDTH = 100
NARROWEST_NAMES = 22
REPEATED_MARK = "*"


@dataclass(frozen=True, kw_only=True)
class _Numbers:
    """What one line of the table says."""

    estimate: Estimate
    sample: Sample | None
    level: str
    anytime: Estimate | None = None
    is_repeated: bool = False
    p_holm: float | None = None
    truth: float | None = None


_Line = tuple[str, _Numbers | None]  # a heading has no numbers


def print_estimates(results: Sequence[Result], study: Study, truths: Truths) -> None:
    """Print each result's average effects, then its terms if it has moderators, and then its contrasts."""
    levels_differ = len({result.level for result in results}) > 1
    lines = [
        (name, _cells(numbers, levels_differ) if numbers else {})
        for result in results
        for name, numbers in _lines(result, list(study.analyses[result.name].contrasts), truths)
    ]
    widths = _column_widths([cells for _, cells in lines if cells])
    if WIDTH - sum(widths.values()) < NARROWEST_NAMES:
        widths.pop("SE", None)  # the interval says the same
    name_width = max(WIDTH - sum(widths.values()), NARROWEST_NAMES)
    rows: list[list[str | None]] = []
    for name, cells in lines:
        rows += _wrapped(name, [cells.get(heading) for heading in widths], name_width)
    print_table(["Effect", *widths], rows)


def table_notes(results: Sequence[Result]) -> list[str]:
    """The sentences under the table: which interval decides, and what qualifies the estimates."""
    kinds = {effect.interval_kind for result in results for effect in result.effects}
    notes = []
    if "repeated" in kinds:
        allowance = "It allows for the planned looks"
        if any(result.is_chosen_after_a_look for result in results):
            allowance = "It cannot allow for an analysis that was made primary after a look"
        notes.append(
            f"{REPEATED_MARK} This is the repeated interval. {allowance}, and its line is of the participants who had "
            "finished. The other lines use all the data."
        )
    if any(result.registration.is_new_primary for result in results):
        notes.append("The primary analyses are not those of the first lock. The report says what was changed.")
    if "anytime-valid" in kinds:
        notes.append("The trial is still running, so rely on the anytime-valid interval where there is one.")
    notes += reference_regime_notes(result.labels for result in results)
    notes += average_notes(results)
    for family, members in families_of(results).items():
        notes.append(f"For {and_list(member.title for member in members)}, Holm's p allows for {family.text}.")
    for result in results:
        if undrawn := result.undrawn_participants:
            people = counted(undrawn, "participant")
            notes.append(f"{result.title}: the effect counts as zero for the {people} not eligible for the draw.")
        if diluted := undrawn_sentences(result.done, result.labels):
            notes.append(f"{result.title}: {' '.join(diluted)}")
    notes += [_received_note(result) for result in results if result.options.received_column]
    if doubts := randomization_notes(results):
        notes.append(" ".join(doubts))
    return notes


def _received_note(result: Result) -> str:
    treatment = result.labels.treatment
    meaning = f"{result.title} is the effect of a received {treatment}, if one that is not received has none."
    return " ".join(filter(None, (meaning, result.received_sentence, result.unbounded_sentence)))


def _lines(result: Result, contrast_names: list[str], truths: Truths) -> Iterator[_Line]:
    """An analysis with one term has its numbers beside its name. Any other has a heading, with lines under it."""
    labels = result.labels
    details = [f"effect of {randomized_name(labels)}"] if result.names_component else []
    if result.scale.is_logarithmic:
        details.append(result.scale.noun)
    title = capitalized(labels.name(result.name))
    heading = result.marked(unit_in_brackets(title, ", ".join(details)))
    terms = result.table("estimates")
    # Without moderators each average effect is a term, so the terms need no lines of their own.
    intercepts = [f"{effect.part}:{INTERCEPT}" if effect.part else INTERCEPT for effect in result.effects]
    is_unmoderated = terms["term"].to_list() == intercepts

    if terms["term"].to_list() == [INTERCEPT]:
        yield heading, _average_numbers(result, result.effects[0], truths.get((result.name, INTERCEPT)))
    else:
        yield heading, None
        for effect, intercept in zip(result.effects, intercepts, strict=True):
            name = f"{labels.part(effect.part)}: average effect" if effect.part else "Average effect"
            truth = truths.get((result.name, intercept)) if is_unmoderated else None
            yield f"  {name}", _average_numbers(result, effect, truth)
    # A term or a contrast of settings rests on only some participants, whom each setting's own line counts.
    sample = None if result.analysis.across else result.all_data
    if not is_unmoderated:
        for row in terms.iter_rows(named=True):
            numbers = _Numbers(
                estimate=result.estimate(row),
                sample=sample,
                level=result.level,
                anytime=None if row["anytime_low"] is None else result.estimate(row, "anytime"),
                truth=truths.get((result.name, row["term"])),
            )
            yield f"  {labels.term(row['term'], result.options.moderators)}", numbers
    contrast_names = [*contrast_names, *result.setting_contrasts["contrast"]]
    for row in result.table("contrasts").filter(pl.col("contrast").is_in(contrast_names)).iter_rows(named=True):
        numbers = _Numbers(estimate=result.estimate(row), sample=sample, level=result.level)
        yield f"  Contrast: {labels.contrast(row['contrast'])}", numbers


def _average_numbers(result: Result, effect: AverageEffect, truth: float | None) -> _Numbers:
    """A repeated interval takes the ordinary one's place. An anytime-valid one has a column of its own."""
    return _Numbers(
        estimate=effect.repeated or effect.ordinary,
        sample=result.sample_of(effect.part),
        level=result.level,
        anytime=None if effect.repeated else effect.anytime,
        is_repeated=effect.repeated is not None,
        p_holm=effect.p_holm,
        truth=truth,
    )


def _cells(numbers: _Numbers, levels_differ: bool) -> dict[str, str]:
    """A line's cells, by heading. A ratio is shown as itself, so the standard error of its log is left out."""
    estimate = numbers.estimate
    level = f" {numbers.level}" if levels_differ else ""
    mark = REPEATED_MARK if numbers.is_repeated else ""
    has_error = estimate.std_error is not None and not estimate.scale.is_logarithmic
    interval_heading = "Interval" if levels_differ else f"{numbers.level} interval"
    return {
        "Truth": "" if numbers.truth is None else estimate.written(numbers.truth, TERMINAL),
        "Estimate": estimate.text(TERMINAL),
        "SE": estimate.written(estimate.std_error, TERMINAL) if has_error else "",
        interval_heading: estimate.interval_text(TERMINAL) + mark + level,
        "p": "" if estimate.p_value is None else digits.p_value(estimate.p_value),
        "Holm's p": "" if numbers.p_holm is None else digits.p_value(numbers.p_holm),
        "Anytime-valid": numbers.anytime.interval_text(TERMINAL) + level if numbers.anytime else "",
        "n": numbers.sample.text(TERMINAL) if numbers.sample else "",
    }


def _column_widths(lines: list[dict[str, str]]) -> dict[str, int]:
    """The room that each column takes, with the gap before it. A column that is empty throughout is left out."""
    widths = {}
    for heading in lines[0]:
        if longest := max(len(cells[heading]) for cells in lines):
            widths[heading] = 2 + max(len(heading), longest)
    return widths


def _wrapped(name: str, numbers: list[str | None], width: int) -> Iterator[list[str | None]]:
    """The rows that a long name takes. The numbers stand on its first."""
    first, *others = textwrap.wrap(printable(name), width, subsequent_indent="    ", break_on_hyphens=False) or [""]
    yield [first, *numbers]
    for line in others:
        yield [line, *(None for _ in numbers)]
