"""The outcome in each arm, beside the effect."""

import math
from collections.abc import Sequence
from itertools import groupby

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.headlines import (
    Headline,
    interval_heading,
    interval_suffix,
    mark_notes,
    receipt_notes,
)
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import reference_regime_notes
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.phrases import and_list, unit_in_brackets, with_unit
from dcee_pipeline.study.plan import ARM

SHORT_UNITS = {"standard deviations": "SD"}


def arm_outcomes_sentence(published: Published, headline: Headline) -> str:
    """The outcome's mean in each arm. A distal outcome has none if each participant is in every arm."""
    result = headline.result
    arms = result.table("arm_means").drop_nulls(["arm", "mean"]).to_dicts()
    if len(arms) < 2 or result.labels.compares_regimes:
        return ""

    def mean_in(arm: Row) -> str:
        if headline.is_binary:
            mean = digits.percent(arm["mean"])
        else:
            mean = with_unit(digits.number(arm["mean"], _precision(arms)), result.outcome_unit)
        return f"{mean} with {published.arm(result.name, arm['arm'])}"

    reference, *others = map(mean_in, arms)
    subject = "Its rate was" if headline.is_binary else "Its mean was"
    if result.imputed_outcomes:
        subject = f"Where it was recorded, {subject.lower()}"
    if result.undrawn_participants:
        subject = f"Among the eligible, {subject.lower()}"
    if result.options.received_column:
        subject = f"As randomized, whatever was received, {subject.lower()}"
    if result.labels.across:
        subject = f"Over all settings, {subject.lower()}"
    return f"{subject} {and_list(others)}, against {reference}."


def arm_outcomes_table(published: Published, listed: list[Headline]) -> Table:
    """A group of rows for each analysis: its outcome in each arm, and each arm's effect."""
    rows: list[list[str]] = []
    for _, group in groupby(listed, lambda headline: headline.result.name):
        own = list(group)
        result = own[0].result
        if result.table("arm_means").is_empty():  # an earlier release made this version
            continue
        title = result.labels.name(result.name)
        if title.lower() != result.outcome_label.lower():
            title += f": {result.outcome_label}"
        rows.append([result.marked(unit_in_brackets(title, result.outcome_unit))])
        if _has_one_mean(result):
            rows += _distal_rows(published, own, listed)
        else:
            rows += _arm_rows(published, own, listed)
    headings = ["Arm", "Number", "Mean (SD) or share", f"Effect ({interval_heading(listed).lower()})"]
    return Table("The outcome in each arm, and the effect", headings, rows, note=" ".join(_notes(listed)))


def _has_one_mean(result: Result) -> bool:
    """Whether its outcome is given for all participants together, because they do not fall into separate arms."""
    return result.table("arm_means")["arm"].has_nulls()


def _distal_rows(published: Published, own: list[Headline], listed: list[Headline]) -> list[list[str]]:
    """One row for all participants, with the effect beside it, or with a row below it for each of several."""
    first = own[0]
    pooled = first.result.table("arm_means").row(0, named=True)
    count = published.with_distal_outcome(first.result.name)
    described = ["Participants", f"{count:,}", _outcome_cell(pooled, first.is_binary)]
    if len(own) == 1:
        return [[*described, _effect_cell(first, listed)]]
    effects = [[headline.part, "", "", _effect_cell(headline, listed)] for headline in own]
    return [[*described, ""], *effects]


def _arm_rows(published: Published, own: list[Headline], listed: list[Headline]) -> list[list[str]]:
    """A row for each arm, the reference first. An effect at a setting has its own row, as the means pool those."""
    result = own[0].result
    arms = result.table("arm_means").to_dicts()
    by_part = {headline.effect.part: headline for headline in own}
    rows = []
    for arm in arms:
        headline = by_part.get(f"{ARM}[{arm['arm']}]") or by_part.get(None)
        if arm is arms[0]:
            effect = "Reference"
        elif result.labels.across:
            effect = ""
        else:
            effect = _effect_cell(headline, listed) if headline else "Reference"
        outcome = _outcome_cell(arm, own[0].is_binary, _precision(arms))
        rows.append([published.arm(result.name, arm["arm"]), f"{arm['decision_points']:,}", outcome, effect])
    if result.labels.across:
        rows += [[f"Effect: {headline.part}", "", "", _effect_cell(headline, listed)] for headline in own]
    return rows


def _notes(listed: list[Headline]) -> list[str]:
    results = [headline.result for headline in listed]
    drawn_once = [result for result in results if result.labels.is_drawn_once and not _has_one_mean(result)]
    is_distal = [result.is_distal for result in results if not result.labels.is_drawn_once]
    notes = []
    if not all(is_distal):
        notes.append(
            "An arm's number counts its eligible decision points with an outcome, and its mean is weighted by the "
            "inverse of the arm's probability. An effect allows for the controls, so it may differ from a comparison "
            "of the means."
        )
    if any(is_distal):
        arms = "every arm of a component that is drawn many times" if drawn_once else "every arm"
        notes.append(f"A distal outcome has one value for each participant, who is in {arms}.")
    if drawn_once:
        notes.append(
            "For a component that is drawn once, an arm's number counts its eligible participants with an outcome, and "
            "its mean is weighted by the inverse of the arm's probability."
        )
    if any(result.undrawn_participants for result in results):
        notes.append("Its effect also counts the participants who were not eligible, as zero.")
    with_imputed = {result.name: result for result in results if result.imputed_outcomes}  # each analysis once
    for result in with_imputed.values():
        imputed = counted(result.imputed_outcomes, "imputed one")
        name = result.labels.name(result.name)
        notes.append(f"For {name}, the numbers and means are of recorded outcomes, and the effect also has {imputed}.")
    if any(result.labels.across for result in results):
        notes.append("Where there are settings or regimes, the numbers and means are over all of them.")
    if any(result.options.received_column for result in results):
        notes.append("The arms are as randomized, so the effect of what was received is not their difference.")
        notes += receipt_notes(listed)
    notes += reference_regime_notes(result.labels for result in results)
    if any(headline.result.analysed.is_upper_bound for headline in listed):
        notes.append("The numbers and means are of all the data, as the release that made this version counted them.")
    return [*notes, *mark_notes(listed)]


def _outcome_cell(arm: Row, is_binary: bool, precision: float | None = None) -> str:
    if is_binary and arm["mean"] is not None:
        return digits.percent(arm["mean"])
    return digits.mean_and_sd(arm["mean"], arm["sd"], precision)


def _precision(arms: Sequence[Row]) -> float | None:
    """The arms' means are to be compared, so all are written to the first digit of the least standard error."""
    tenfold_errors = [arm["sd"] * min(10 / math.sqrt(arm["decision_points"]), 1) for arm in arms if arm["sd"]]
    return min(tenfold_errors, default=None)


def _effect_cell(headline: Headline, listed: list[Headline]) -> str:
    """The effect with its interval. Beside two shares, their difference is in percentage points."""
    scale = headline.result.scale
    estimate = headline.in_points if headline.is_in_points else headline.estimate
    text = f"{estimate.text()} ({estimate.interval_text()})"
    if headline.is_in_points:
        text += " % points"
    elif scale.is_logarithmic:
        text = f"{scale.noun} {text}"
    elif scale.unit:
        text += f" {SHORT_UNITS.get(scale.unit, scale.unit)}"
    return text + interval_suffix(headline, listed)
