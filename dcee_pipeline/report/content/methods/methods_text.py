"""The paragraphs of the methods, which describe only what this version ran, and the works that they cite."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence
from dcee_pipeline.estimation.references import HOLM_1979, LAN_DEMETS_1983, WAUDBY_SMITH_2024, Reference
from dcee_pipeline.report.content.history.past_versions import PastVersion
from dcee_pipeline.report.content.methods.outcome_definitions import outcome_sentence
from dcee_pipeline.report.content.methods.trial_sentences import blinding_sentences, design_sentences, sample_sentences
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.phrases import and_list, span

SPENDING_FUNCTIONS = {"obrien_fleming": "O'Brien–Fleming", "pocock": "Pocock"}

# A plain string is a sentence that cites nothing.
Paragraph = Sequence[Sentence | str]


@dataclass(frozen=True)
class Methods:
    """The text of the methods, and the entries of its list of references."""

    paragraphs: list[str]
    references: list[str]

    @classmethod
    def of(cls, paragraphs: Iterable[Paragraph]) -> "Methods":
        """Join each paragraph's sentences, and list the works that they cite in order of author."""
        texts = []
        cited: set[Reference] = set()
        for paragraph in filter(None, paragraphs):
            sentences = [Sentence(sentence) if isinstance(sentence, str) else sentence for sentence in paragraph]
            texts.append(" ".join(sentence.text for sentence in sentences))
            for sentence in sentences:
                cited.update(sentence.references)
        in_order = sorted(cited, key=lambda reference: (reference.authors, reference.year))
        return cls(texts, [reference.entry for reference in in_order])


def methods(published: Published, versions: Sequence[PastVersion]) -> Methods:
    """Write the methods of a version. A blinded one has fitted nothing, so it gives the plan.

    `versions` are this one and those that led up to it. They tell when blinding ended, and whom earlier looks analysed.
    """
    study = published.study
    labels = published.labels
    status = dict(published.table("analyses")["analysis", "status"].rows())
    described = [name for name in study.analyses if status.get(name) in ("estimated", "blinded")]
    unestimated = [f"“{labels.name(name)}”" for name in study.analyses if name not in described]
    outcomes = study.outcomes | study.proximal_outcomes

    paragraphs: list[Paragraph] = [
        design_sentences(published),
        sample_sentences(published) + blinding_sentences(published, versions),
        [outcome_sentence(name, outcome, labels) for name, outcome in outcomes.items()],
    ]
    if described:
        paragraphs.append(_estimation_sentences(published, described))
    paragraphs.append(_monitoring_sentences(published))
    paragraphs += [_analysis_sentences(published, name, versions) for name in described]
    if unestimated:
        paragraphs.append([f"The plan also has {and_list(unestimated)}, which this version could not estimate."])
    return Methods.of(paragraphs)


def _estimation_sentences(published: Published, names: list[str]) -> Paragraph:
    """Say what these analyses share: their estimators, their intervals, and any allowance for their number."""
    study = published.study
    sentences: list[Sentence | str] = list(dict.fromkeys(published.method_text(name).method for name in names))
    sentences.append(
        "The ordinary intervals of average effects use the t distribution, and allow neither for repeated looks nor "
        "for the number of analyses."
    )
    without_teams = [name for name in names if not study.analyses[name].cluster]
    if without_teams == names:
        sentences.append("Standard errors treat participants as independent.")
    elif without_teams:
        sentences.append("Standard errors treat participants as independent, unless an analysis names teams.")

    # The table of average effects does not list a search, so what only a search has is shown nowhere.
    planned = [result for result in published.results.values() if not result.analysis.estimator.exploratory]
    effects = [effect for result in planned for effect in result.effects]
    if any(effect.p_holm is not None for effect in effects):
        text = f"The p-values of the primary effects are also adjusted by the method of {HOLM_1979.citation}."
        sentences.append(Sentence(text, (HOLM_1979,)))
    if published.table("curves").height:
        sentences.append("Simultaneous bands come from the simulated distribution of a curve's largest t statistic.")
    if study.planned_participants and any(effect.anytime for effect in effects):
        text = (
            f"Anytime-valid intervals apply the asymptotic confidence sequence of {WAUDBY_SMITH_2024.citation}, tuned "
            f"to {counted(study.planned_participants, 'planned participant')}; their use here is {EXTENSION}."
        )
        sentences.append(Sentence(text, (WAUDBY_SMITH_2024,)))
    if not published.is_blinded:
        release = published.version.manifest["packages"].get("dcee-pipeline", "")
        software = f"dcee-pipeline {release}".strip()
        sentences.append(f"The analyses were run with {software}.")
    return sentences


def _monitoring_sentences(published: Published) -> Paragraph:
    """Say how the primary effects are monitored, how they share alpha, and which looks have been taken."""
    spending = published.study.monitoring
    if not spending:
        return []
    text = (
        f"The primary effects are monitored by the two-sided alpha spending of {LAN_DEMETS_1983.citation}, of the "
        f"{SPENDING_FUNCTIONS[spending]} type, on the participants whose follow-up is over. A repeated interval is the "
        "t interval at its look's nominal level."
    )
    return [Sentence(text, (LAN_DEMETS_1983,)), *_shared_alpha_sentences(published), *_looks_sentences(published)]


def _shared_alpha_sentences(published: Published) -> list[str]:
    primary = published.study.primary_analyses
    consequence = "share alpha equally (a Bonferroni split), so their boundaries and repeated intervals allow for"
    if all(name in published.results for name in primary):
        effects = sum(len(published.results[name].effects) for name in primary)
        return [f"The {effects} primary effects {consequence} their number."] if effects > 1 else []
    if len(primary) > 1:
        return [f"The primary effects {consequence} their number."]
    # Only a fit shows how many effects one analysis has, such as one for each arm or path.
    return [f"If the primary analysis has several effects, they {consequence} their number."]


def _looks_sentences(published: Published) -> list[str]:
    if published.is_blinded:  # any looks are in the unblinded store
        return []
    looks = published.table("looks").unique("look", keep="first").sort("look")
    if looks.is_empty():
        return ["No formal look has been taken."]
    subject = "A formal look was" if looks.height == 1 else "Formal looks were"
    finished = and_list(f"{count:,}" for count in looks["participants"])
    sentences = [f"{subject} taken at {finished} participants whose follow-up was over, analysed or not."]
    for look in looks.filter(pl.col("plan_changes").is_not_null())["look"]:
        sentences.append(f"The plan changed before look {look}.")
    return sentences


def _analysis_sentences(published: Published, name: str, versions: Sequence[PastVersion]) -> Paragraph:
    """Say what one analysis estimates and from whom, and then give its parts' own sentences."""
    analysis = published.study.analyses[name]
    labels = published.labels
    text = published.method_text(name)
    role = "primary analysis" if analysis.primary else "analysis"
    terms = labels.formula(analysis.moderators)
    moderators = f"moderated by {terms}, with" if terms else "with no moderators and"
    extent = f" over {span(analysis.days, analysis.decisions)}" if analysis.days or analysis.decisions else ""
    sentences = [
        f"The {role} “{labels.name(name)}” estimates the {text.title} on “{labels.name(analysis.outcome)}”{extent}, "
        f"{moderators} {digits.level(analysis.level)} intervals."
    ]
    if analysis.where:
        sentences.append(f"It uses only the decision points where {labels.sql(analysis.where)}.")
    if len(labels.arms) > 2:
        compared = "the other arms, pooled," if analysis.pool_arms else "each other arm"
        sentences.append(f"It compares {compared} with the reference arm.")
    if name in published.results:
        sentences += _analysed_sentences(published, published.results[name], versions)
    assumptions = [f"Assumed, and not checkable: {assumption}" for assumption in text.assumptions]
    return [*sentences, *text.settings, *assumptions]


def _analysed_sentences(published: Published, result: Result, versions: Sequence[PastVersion]) -> list[str]:
    """Say whom the deciding estimate is from, and whom each formal look analysed."""
    size = published.sample_size(result.name)
    if result.done and result.done.teams:
        size += f", in {counted(result.done.teams, 'team')}"
    sentences = [f"It rests on {size}."]
    if any(effect.deciding.value != effect.ordinary.value for effect in result.effects):
        sentences.append(
            "That leaves out anyone still in follow-up. Its ordinary intervals, coefficients and curves use all the "
            "data so far."
        )

    # The table of looks counts those who had finished. Whom a look analysed is in the record of that look's own lock.
    fits_by_lock = {version.lock: version.fits for version in versions if version.lock}
    analysed = []
    for look, lock in result.table("looks")["look", "label"].unique(maintain_order=True).rows():
        fit = fits_by_lock.get(lock, {}).get(result.name)
        if fit:
            analysed.append(f"{counted(fit.participants, 'participant')} at look {look}")
    if analysed:
        sentences.append(f"It analysed {and_list(analysed)}.")
    return sentences
