"""The words that tell one component's effects from another's, and those of an effect at other components' settings."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from dcee_pipeline.estimation.analysis import Analysis
from dcee_pipeline.estimation.fit_record import FitRecord
from dcee_pipeline.estimation.method_text import MethodText, Sentence, and_list
from dcee_pipeline.report.words.digits import percent
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.study.plan import ARM


def randomized_name(labels: Labels) -> str:
    """Return the name of an analysis's component, or of all those that make up its regimes."""
    if labels.compares_regimes:
        return and_list(other.component_name for other in labels.across)
    return labels.component_name


def effect_kind(text: MethodText, labels: Labels) -> str:
    """Return what an analysis estimates, such as "proximal effect of “planning”"."""
    if labels.compares_regimes:
        names = and_list(f"“{other.component_name}”" for other in labels.across)
        return f"effect of each regime of {names}"
    return f"{text.title} of “{labels.component_name}”" if labels.component_names else text.title


def _reference_regime(labels: Labels) -> str:
    return f"the regime {next(iter(labels.settings.values()))}"


def effect_subject(analysis: Analysis[Any], part: str | None, labels: Labels) -> str:
    """Return the words for what has one of an analysis's effects, as the subject of a sentence."""
    setting, arm = labels.setting_and_rest(part)
    if labels.compares_regimes:
        return f"the regime {setting}, against {_reference_regime(labels)},"
    if labels.is_drawn_once and (arm is None or arm.startswith(f"{ARM}[")):
        given = labels.part(arm) if arm else labels.arm("1", is_pooled=True)
        verb = "receiving" if analysis.options.received_column else "being assigned"
        subject = f"{verb} {given}, against {labels.arm('0', is_pooled=True)},"
    else:
        subject = analysis.subject(arm, labels)
    return f"{setting}, {subject}" if setting else subject


def reference_regime_notes(analyses: Iterable[Labels]) -> list[str]:
    """Return what the effects of regimes are measured from, if any of these analyses compares regimes."""
    references = dict.fromkeys(_reference_regime(labels) for labels in analyses if labels.compares_regimes)
    if not references:
        return []
    return [f"A regime's effect compares its mean outcome with that of {and_list(references, 'or of')}."]


def undrawn_sentences(done: FitRecord | None, labels: Labels) -> list[str]:
    """Say how much of an analysis with `across` had no draw of each component, and so counts in all its arms."""
    # A regime is meant to leave the ineligible alone, so its contrasts are not diluted.
    consequence = "" if labels.compares_regimes else ", which dilutes the contrasts between them"
    sentences = []
    for other in labels.across:
        share = done.undrawn_shares.get(other.component) if done else None
        if share:
            sentences.append(
                f"For {percent(share)} of the analysed {labels.point}s there was no draw of {other.component_name}, "
                f"because they were ineligible or it was still to come. They count in each of its arms{consequence}."
            )
    return sentences


def method_text(analysis: Analysis[Any], done: FitRecord | None, labels: Labels, is_distal: bool) -> MethodText:
    """Return what the analysis says of itself, with what follows from its component's form, and its settings."""
    text = analysis.describe(done, labels, is_distal)
    is_as_assigned = not analysis.options.received_column
    if labels.is_drawn_once and is_distal and is_as_assigned and not labels.compares_regimes:
        meaning = (
            "The effect of a component that is drawn once is what an arm does to the outcome, against the reference "
            "arm. It is averaged over all analysed participants, and any who were not eligible count as zero."
        )
        text = replace(text, meaning=meaning)
    elif labels.component_names:  # it is said once for all the components
        text = replace(text, meaning=analysis.describe(done, Labels(), is_distal).meaning)
    if not labels.across:
        return text
    settings = "; ".join(labels.settings.values())
    if labels.compares_regimes:
        listed = f"The regimes are these, and the first is the reference: {settings}."
    else:
        listed = f"It gives the effect at each of these settings: {settings}."
    return replace(text, settings=[Sentence(listed), *text.settings])
