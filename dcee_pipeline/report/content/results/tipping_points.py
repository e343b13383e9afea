"""How far the missing outcomes would have to differ from the recorded ones to change a verdict."""

import polars as pl

from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.result import Estimate, Result
from dcee_pipeline.report.words.digits import Row, number
from dcee_pipeline.report.words.effect_names import estimate_heading
from dcee_pipeline.report.words.phrases import unit_in_brackets, with_unit

MOST_EFFECTS_IN_WORDS = 3  # an analysis with more, such as one with many settings, leaves them to the table


def tipping_table(result: Result) -> Table:
    """Return each average effect under the shifts that follow the treatment, and at both tipping points."""
    labels = result.labels
    # The table of terms has the other shifts of all missing outcomes.
    rows = result.shifted_averages.filter((pl.col("shifted") == "treated") | pl.col("is_tipping_point"))
    parts = rows["effect"].unique(maintain_order=True).to_list()
    if len(parts) > 1:
        rows = pl.concat(rows.filter(effect=part) for part in parts)

    def shifted(row: Row) -> str:
        words = f"Per {labels.treatment}" if row["shifted"] == "treated" else "All alike"
        if row["is_tipping_point"]:
            words += ": tipping point"
        elif row["shift"] == 0:
            words = "None"
        return f"{labels.part(row['effect'])}. {words}" if row["effect"] else words

    def interval(row: Row) -> str:
        if row["is_tipping_point"]:
            # Rounding error would otherwise put the end on one side of no effect.
            nearer_end = min("conf_low", "conf_high", key=lambda end: abs(row[end]))
            row = {**row, nearer_end: 0.0}
        return result.estimate(row).interval_text()

    heading = estimate_heading(result.scale, unit_in_brackets("Average effect", result.unit))
    columns: Columns = {
        "Kind of shift": shifted,
        unit_in_brackets("Shift", result.outcome_unit): lambda row: number(row["shift"]),
        heading: lambda row: result.estimate(row).text(),
        f"{result.level} interval": interval,
    }
    note = (
        f"A shift per {labels.treatment} is how much more one {labels.treatment} is supposed to do where the outcome "
        f"is missing than where it is recorded. {tipping_sentences(result)} {common_shift_caution(result)}"
    )
    return table_of("Tipping points for the missing outcomes", rows, columns, source="the tipping table", note=note)


def tipping_sentences(result: Result) -> str:
    """Say what would have to be true of the missing outcomes for each average effect's verdict to change."""
    rows = result.shifted_averages
    if rows.is_empty():
        return ""
    if len(result.effects) > MOST_EFFECTS_IN_WORDS:
        return "Where an effect has no tipping point in the table of them, no possible shift changes its verdict."
    sentences = []
    for effect in result.effects:
        own = rows.filter(pl.col("effect").eq_missing(effect.part))
        sentences += _sentences(result, own, effect.part, effect.ordinary)
    if result.is_interim or result.is_at_look:
        sentences.append("These intervals use all the data, and do not allow for repeated looks.")
    return " ".join(sentences)


def common_shift_caution(result: Result) -> str:
    """Say why a shift of all missing outcomes may move nothing, and what the shifts start from."""
    caution = (
        "Shifting all missing outcomes alike moves a difference only as far as the arms lose different shares, so an "
        "estimate that hardly moves does not show that the missing outcomes are harmless."
    )
    missing = result.analysis.missing
    if missing.for_shifts().key == missing.key:
        return caution
    return f"{caution} Every row, shift 0 included, is weighted for missing outcomes."


def _sentences(result: Result, rows: pl.DataFrame, part: str | None, reported: Estimate) -> list[str]:
    """Give one effect with no shift, and then its two tipping points."""
    unshifted = result.estimate(rows.filter(shift=0).row(0, named=True))
    points = dict(rows.filter("is_tipping_point").select("shifted", "shift").iter_rows())
    of_part = f" for {result.labels.part(part)}" if part else ""
    size = unshifted.text() if result.scale.is_logarithmic else with_unit(unshifted.text(), result.unit)
    start = (
        f"If missing outcomes are like recorded ones with the same history, the {result.scale.noun}{of_part} is {size} "
        f"({result.level} interval {unshifted.interval_text()})"
    )
    if unshifted.is_clear != reported.is_clear:
        start += ", so weighting for them already changes the verdict"
    change = f"just {'reach' if unshifted.is_clear else 'exclude'} {result.scale.no_effect:g}"
    if not points:
        return [f"{start}.", "No possible shift in the missing outcomes, of either kind, changes that verdict."]

    treatment = result.labels.treatment
    if "treated" in points:
        shift = points["treated"]
        gap = f"{_size(result, shift)} {'more' if shift > 0 else 'less'}"
        by_treatment = (
            f"That interval would {change} if one {treatment} added {gap} to a missing outcome than to a recorded "
            f"one{_against_the_effect(result, shift, unshifted)}."
        )
    else:
        by_treatment = f"No possible shift per {treatment} changes that verdict."
    if "all" in points:
        gap = f"{_size(result, points['all'])} {'higher' if points['all'] > 0 else 'lower'}"
        alike = f"The interval would {change} if all missing outcomes alike were {gap}."
    else:
        alike = "No possible shift of all missing outcomes alike changes the verdict, but that is a weaker test."
    return [f"{start}.", by_treatment, alike]


def _size(result: Result, shift: float) -> str:
    return with_unit(number(abs(shift)), result.outcome_unit)


def _against_the_effect(result: Result, shift: float, unshifted: Estimate) -> str:
    """Return a clause that compares a shift with the effect, if they have the same unit and the effect is clear."""
    if result.scale.is_logarithmic or not unshifted.is_clear or not unshifted.value:
        return ""
    multiple = abs(shift / unshifted.value)
    return f", a gap {number(multiple, multiple)} times the size of the effect itself"
