"""Each average effect in words: its verdict and its sentences, and the table that sums them all up."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from dcee_pipeline.estimation.received import unbounded_note
from dcee_pipeline.report.content.blocks import Table
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.result import AverageEffect, Estimate, Result, average_notes, families_of, randomization_notes
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import randomized_name, reference_regime_notes
from dcee_pipeline.report.words.effect_names import estimate_heading, no_effect_in_words
from dcee_pipeline.report.words.phrases import capitalized, unit_in_brackets, with_unit

BORDERLINE = 0.1  # a clear effect is borderline if its interval's near end is under this share of its far end
MARKS = {"ordinary": "", "anytime-valid": " †", "repeated": " ‡", "left over": " §"}
MARK_NOTES = {
    "anytime-valid": "† Holds however often the results are looked at.",
    "repeated": "‡ Allows for the planned looks, and rests on the participants who had finished.",
    "left over": (
        "§ Uses only the alpha that earlier looks had left, and rests on the participants who had finished. The "
        "analysis became primary after a look, and the interval does not allow for that choice."
    ),
}


@dataclass(frozen=True, kw_only=True)
class Headline:
    """One average effect of a result, in a reader's words."""

    result: Result
    effect: AverageEffect
    is_binary: bool = False  # whether the outcome is 0 or 1

    @property
    def estimate(self) -> Estimate:
        """The estimate and the interval that decide."""
        return self.effect.deciding

    @property
    def part(self) -> str:
        """The label of its arm or path, or nothing if the analysis has one effect."""
        return self.result.labels.part(self.effect.part) if self.effect.part else ""

    @property
    def full_title(self) -> str:
        return self.result.marked(self.plain_title)

    @property
    def plain_title(self) -> str:
        return self.result.labels.effect(self.result.name, self.effect.part)

    @property
    def mark_kind(self) -> str:
        """Which of the marks its interval has in a table."""
        kind = self.effect.interval_kind
        return "left over" if kind == "repeated" and self.result.is_chosen_after_a_look else kind

    @property
    def is_in_points(self) -> bool:
        """Whether it is a difference of two shares."""
        return self.is_binary and not self.result.scale.unit

    @property
    def in_points(self) -> Estimate:
        """A difference of two shares, in percentage points."""

        def hundredfold(share: float | None) -> float | None:
            return None if share is None else 100 * share

        estimate = self.estimate
        return replace(
            estimate,
            value=hundredfold(estimate.value),
            std_error=hundredfold(estimate.std_error),
            low=hundredfold(estimate.low),
            high=hundredfold(estimate.high),
        )

    @property
    def is_clear(self) -> bool:
        return self.estimate.is_clear

    @property
    def is_borderline(self) -> bool:
        if not self.is_clear:
            return False
        near_end, far_end = _sizes_of_ends(self.estimate)
        return near_end < BORDERLINE * far_end

    @property
    def is_provisional(self) -> bool:
        """Whether the trial is still running, and the interval does not allow for that."""
        return self.result.is_interim and self.effect.interval_kind == "ordinary"

    @property
    def is_firm(self) -> bool:
        """Whether it is clear, with nothing to qualify it."""
        is_qualified = self.is_borderline or self.is_provisional or self.result.randomization_doubts
        return self.is_clear and not is_qualified

    @property
    def verdict(self) -> str:
        """The conclusion in a few words, such as "Borderline increase"."""
        direction = "increase" if self.estimate.is_increase else "decrease"
        if self.estimate.is_unbounded:
            verdict = f"too few {self.result.labels.treatments} received"
        elif not self.is_clear:
            verdict = "no clear effect yet" if self.result.is_interim else "no clear effect"
        elif self.is_provisional:
            verdict = f"provisional {direction}"
        elif self.is_borderline:
            verdict = f"borderline {direction}"
        else:
            verdict = direction
        if self.result.options.moderator_columns() and not self.estimate.is_unbounded:
            verdict += " on average"
        if self.result.randomization_doubts:
            verdict += ", but a randomization check failed"
        return capitalized(verdict)

    @property
    def amount(self) -> str:
        """The estimate with its unit."""
        scale = self.result.scale
        return with_unit(self.estimate.text(), scale.multiple if scale.is_logarithmic else self.result.unit)

    @property
    def sentence(self) -> str:
        """The result, and how sure it is, in plain words."""
        if self.estimate.is_unbounded:
            subject = self.result.subject(self.effect.part)
            return (
                f"Too few {self.result.labels.treatments} were opened or received to say how much {subject} changed "
                f"{self.result.outcome_label}: the interval is unbounded."
            )
        if self.estimate.low is None:  # a look that has no alpha to spend has no interval
            finding = f"had no clear effect on {self.result.outcome_label}: the estimate is {self.amount}"
        elif self.result.scale.is_logarithmic:
            finding = self._multiplied()
        else:
            finding = self._added()
        return f"On average, {self.result.subject(self.effect.part)} {finding}."

    def _multiplied(self) -> str:
        estimate = self.estimate
        outcome = self.result.outcome_label
        comparison = self.result.scale.comparison(self.is_binary)
        low = estimate.end_text(estimate.low)
        high = estimate.end_text(estimate.high)
        if not self.is_clear:
            return f"had no clear effect on {outcome}: anywhere from {low} to {high} {comparison}"
        ends = f"{low} to {high}"
        if self.is_borderline:
            ends = f"almost no change to {high if estimate.is_increase else low}"
        return f"{self.result.scale.finding(outcome, estimate.text(), self.is_binary)}: anywhere from {ends} times"

    def _added(self) -> str:
        estimate = self.in_points if self.is_in_points else self.estimate
        unit = "percentage points" if self.is_in_points else self.result.unit
        outcome = self.result.outcome_label

        def size(number: float | None) -> str:
            return estimate.written(abs(number or 0))

        if not self.is_clear:
            ends = f"a fall of {size(estimate.low)} to a rise of {with_unit(size(estimate.high), unit)}"
            return f"had no clear effect on {outcome}: anywhere from {ends}"
        verb = "raised" if estimate.is_increase else "lowered"
        near_end, far_end = _sizes_of_ends(estimate)
        least = "almost nothing" if self.is_borderline else size(near_end)
        most = with_unit(size(far_end), unit)
        return f"{verb} {outcome} by about {with_unit(size(estimate.value), unit)}: anywhere from {least} to {most}"

    @property
    def figures(self) -> str:
        """The numbers behind the sentence, with their signs."""
        result = self.result
        interval = f"{result.level} interval {self.estimate.interval_text()}"
        if self.mark_kind == "left over":
            interval += ", from the alpha that earlier looks had left"
        elif self.mark_kind != "ordinary":
            interval += ", allowing for repeated looks"
        people = result.sample_of(self.effect.part).people
        if result.is_at_look and result.is_interim:
            people += " whose follow-up had ended"
        return f"{estimate_heading(result.scale)} {self.estimate.text()}, {interval}; {people}.{self._adjusted_p}"

    @property
    def _adjusted_p(self) -> str:
        family = self.effect.family
        if family is None or self.effect.p_holm is None:
            return ""
        looks = ", but not for repeated looks" if self.result.is_interim else ""
        return f" Allowing for {family.text}{looks}, Holm's {digits.p_statement(self.effect.p_holm)}."

    @property
    def which_interval(self) -> str:
        """Names the deciding interval, and gives the other."""
        effect = self.effect
        level = self.result.level
        if effect.interval_kind == "ordinary":
            return f"The anytime-valid {level} interval is {effect.anytime.interval_text()}." if effect.anytime else ""
        text = f"The result uses the {effect.interval_kind} {level} interval, {self.estimate.interval_text()}"
        if self.estimate.value != effect.ordinary.value:
            text += (
                f", of the participants who had finished. With all the data, from {self.result.all_data.people}, the "
                f"estimate is {effect.ordinary.text()}"
            )
        text += f". The ordinary interval is {effect.ordinary.interval_text()}"
        if effect.ordinary.is_clear and not self.is_clear:
            text += f": it excludes {no_effect_in_words(self.result.scale)}, but does not allow for repeated looks"
        return f"{text}."


def _sizes_of_ends(estimate: Estimate) -> list[float]:
    """How far the interval's ends are from no effect, the nearer first."""
    return sorted(abs(end or 0) for end in (estimate.low, estimate.high))


def headlines(published: Published, result: Result) -> list[Headline]:
    """The headline of each of the result's average effects."""
    is_binary = published.of_analysis(result.name).is_binary(result.outcome)
    return [Headline(result=result, effect=effect, is_binary=is_binary) for effect in result.effects]


def summary_table(listed: list[Headline], with_verdicts: bool) -> Table:
    """One table of all the average effects. A paper's has each one's N in place of its verdict."""
    columns: dict[str, Callable[[Headline], str]] = {"Analysis": _marked_title}
    if any(headline.result.names_component for headline in listed):
        columns["Component"] = lambda headline: randomized_name(headline.result.labels)
    columns["Outcome"] = lambda headline: unit_in_brackets(headline.result.outcome_label, headline.result.unit)
    if with_verdicts:
        columns["Verdict"] = lambda headline: headline.verdict
    text_columns = len(columns)
    if not with_verdicts:
        columns["N"] = lambda headline: headline.result.sample_of(headline.effect.part).text()
    columns["Estimate"] = lambda headline: headline.estimate.text()
    columns[interval_heading(listed)] = lambda headline: (
        headline.estimate.interval_text() + interval_suffix(headline, listed)
    )
    columns["p"] = lambda headline: digits.p_value(headline.estimate.p_value)
    if any(headline.effect.p_holm is not None for headline in listed):
        columns["Holm's p"] = lambda headline: digits.p_value(headline.effect.p_holm)
    rows = [[cell(headline) for cell in columns.values()] for headline in listed]
    notes = _summary_notes(listed, list(columns)) if listed else []
    return Table("Summary of the average effects", list(columns), rows, text_columns, note=" ".join(notes))


def _marked_title(headline: Headline) -> str:
    result = headline.result
    roles = []
    if result.is_primary:
        is_promoted = result.registration.is_new_primary and not result.is_post_hoc
        roles.append("made primary after the first lock" if is_promoted else "primary")
    family = headline.effect.family
    if family and not family.is_primary:
        roles.append(f"family “{family.name}”")
    if result.is_post_hoc:
        roles.append("post hoc")
    title = unit_in_brackets(headline.plain_title, ", ".join(roles))
    if result.text.assumptions:
        title += " *"
    return title


def cause_in_words(listed: Sequence[Headline]) -> str:
    """Return the words for what has these effects, which is one prompt unless all are of a received one."""
    one = "a received" if all(headline.result.options.received_column for headline in listed) else "one"
    return f"{one} {listed[0].result.labels.treatment}"


def receipt_notes(listed: Sequence[Headline]) -> list[str]:
    """Say which of these effects are of a received prompt, where that needs saying, and why any is unbounded."""
    of_received = [headline.result for headline in listed if headline.result.options.received_column]
    notes = []
    if len(of_received) < len(listed) or listed[0].result.names_component:
        notes += [f"{result.title} is the effect of a received {result.labels.treatment}." for result in of_received]
    notes += [unbounded_note(headline.result.labels) for headline in listed if headline.estimate.is_unbounded]
    return list(dict.fromkeys(notes))


def _summary_notes(listed: list[Headline], headings: list[str]) -> list[str]:
    first = listed[0].result
    cause = "one draw of its component" if first.names_component else cause_in_words(listed)
    notes = [f"Each is the average effect of {cause}, unless the methods say otherwise."]
    notes += receipt_notes(listed)
    notes += reference_regime_notes(headline.result.labels for headline in listed)
    notes += dict.fromkeys(average_notes(headline.result for headline in listed))
    if "N" in headings:
        notes.append("N counts the participants who were analysed.")
        if any(headline.result.labels.across for headline in listed):
            notes.append("Where only some have weight in a setting or regime, their number comes first.")
    if any(headline.result.undrawn_participants for headline in listed):
        notes.append("Participants who were not eligible for a single draw count as an effect of zero.")
    if any(headline.result.text.assumptions for headline in listed):
        notes.append("* Rests on an assumption that the data cannot check, which the methods state.")
    if any(headline.result.is_post_hoc for headline in listed):
        notes.append("A post hoc analysis was added or changed after the first lock.")
    if marks := mark_notes(listed):
        notes += [*marks, "A p-value does not allow for repeated looks."]
    if families := families_of(headline.result for headline in listed):
        notes.append(f"Holm's p allows for {', and separately for '.join(family.text for family in families)}.")
    if any(headline.is_in_points for headline in listed):
        notes.append("For an outcome that is 0 or 1, a difference is one of proportions.")
    if "Verdict" not in headings:
        notes += randomization_notes(headline.result for headline in listed)
    return notes


def interval_heading(listed: list[Headline]) -> str:
    """The heading of a column of these effects' intervals. It names their level if they share one."""
    levels = {headline.result.level for headline in listed}
    return f"{levels.pop()} interval" if len(levels) == 1 else "Interval"


def interval_suffix(headline: Headline, listed: list[Headline]) -> str:
    """What follows an interval: its level, where the table has several, and its mark if it allows for looks."""
    level = headline.result.level
    mark = MARKS[headline.mark_kind]
    levels_differ = any(other.result.level != level for other in listed)
    return f" ({level}){mark}" if levels_differ else mark


def mark_notes(listed: list[Headline]) -> list[str]:
    """The meaning of each mark that these effects' intervals have."""
    kinds = {headline.mark_kind for headline in listed}
    return [note for kind, note in MARK_NOTES.items() if kind in kinds]
