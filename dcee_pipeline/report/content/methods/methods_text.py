"""The paragraphs of the methods, which describe only what this version ran, and the works that they cite."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.method_text import Sentence
from dcee_pipeline.estimation.references import HOLM_1979, Reference
from dcee_pipeline.report.content.history.past_versions import PastVersion
from dcee_pipeline.report.content.methods.anytime_sentences import anytime_sentences
from dcee_pipeline.report.content.methods.outcome_definitions import outcome_sentence
from dcee_pipeline.report.content.methods.record_sentences import monitoring_sentences, revision_sentences
from dcee_pipeline.report.content.methods.trial_sentences import (
    blinding_sentences,
    component_sentences,
    design_sentences,
    sample_sentences,
)
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.subgroup_effects import subgroup_methods
from dcee_pipeline.report.result import Result, families_of
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import effect_kind
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import and_list, span
from dcee_pipeline.study.analysis_keys import PRIMARY_FAMILY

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
        *map(component_sentences, published.components[1:]),
        sample_sentences(published) + blinding_sentences(published, versions),
        [outcome_sentence(name, outcome, labels) for name, outcome in outcomes.items()],
    ]
    if described:
        paragraphs.append(_estimation_sentences(published, described))
    paragraphs += [revision_sentences(published), monitoring_sentences(published)]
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

    sentences += _family_sentences(published)
    if published.table("curves").height:
        sentences.append("Simultaneous bands come from the simulated distribution of a curve's largest t statistic.")
    sentences += anytime_sentences(published)
    if not published.is_blinded:
        release = published.version.manifest["packages"].get("dcee-pipeline", "")
        software = f"dcee-pipeline {release}".strip()
        sentences.append(f"The analyses were run with {software}.")
    return sentences


def _family_sentences(published: Published) -> Paragraph:
    """Say which p-values are adjusted together. A family that has no adjusted p-value yet is given as planned."""
    adjusted = {family.name: family for family in families_of(published.results.values())}
    method = f"adjusted by the method of {HOLM_1979.citation}."

    def quoted(analyses: list[str]) -> str:
        return and_list(f"“{published.labels.name(name)}”" for name in analyses)

    sentences: list[Sentence | str] = []
    for name, analyses in published.study.families.items():
        family = adjusted.get(name)
        if family:
            members = "" if family.is_primary else f", from {quoted(analyses)},"
            sentences.append(Sentence(f"The p-values of {family.text}{members} are also {method}", (HOLM_1979,)))
            if unestimated := [analysis for analysis in analyses if analysis not in published.results]:
                sentences.append(f"That number counts one for each analysis with no estimate: {quoted(unestimated)}.")
        elif name != PRIMARY_FAMILY:
            text = f"The p-values of the family “{name}”, from {quoted(analyses)}, will also be {method}"
            sentences.append(Sentence(text, (HOLM_1979,)))
    return sentences


def _analysis_sentences(published: Published, name: str, versions: Sequence[PastVersion]) -> Paragraph:
    """Say what one analysis estimates and from whom, and then give its parts' own sentences."""
    analysis = published.study.analyses[name]
    labels = Labels.of_analysis(published.study, name)
    text = published.method_text(name)
    kind = effect_kind(text, labels)
    role = "primary analysis" if analysis.primary else "analysis"
    registration = published.revisions.registration(name)
    if registration.prespecified is False:
        role = f"post hoc {role}"
    terms = labels.formula(analysis.moderators)
    moderators = f"moderated by {terms}, with" if terms else "with no moderators and"
    extent = f" over {span(analysis.days, analysis.decisions)}" if analysis.days or analysis.decisions else ""
    sentences = [
        f"The {role} “{labels.name(name)}” estimates the {kind} on “{labels.name(analysis.outcome)}”{extent}, "
        f"{moderators} {digits.level(analysis.level)} intervals."
    ]
    if registration.prespecified and registration.is_new_primary:
        sentences.append("It was made primary after the first lock.")
    if analysis.where:
        sentences.append(f"It uses only the {labels.point}s where {labels.sql(analysis.where)}.")
    if draws := labels.draws_among(analysis.columns()):
        names = and_list(f"“{draw}”" for draw in draws)
        sentences.append(f"It reads the latest draw of {names} at or before each of its own.")
    if len(labels.arms) > 2 and not labels.compares_regimes:
        compared = "the other arms, pooled," if analysis.pool_arms else "each other arm"
        sentences.append(f"It compares {compared} with the reference arm.")
    if name in published.results:
        sentences += _analysed_sentences(published, published.results[name], versions)
    assumptions = [f"Assumed, and not checkable: {assumption}" for assumption in text.assumptions]
    subgroups = subgroup_methods(analysis, labels, published.results.get(name))
    return [*sentences, *text.settings, *subgroups, *assumptions]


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

    # An earlier release's table of looks has only those who had finished. Its lock's record may say who was analysed.
    fits_by_lock = {version.lock: version.fits for version in versions if version.lock}
    analysed = []
    for look, lock, count in result.table("looks")["look", "label", "analysed"].unique(maintain_order=True).rows():
        fit = fits_by_lock.get(lock, {}).get(result.name)
        participants = fit.participants if fit and count is None else count
        if participants is not None:
            analysed.append(f"{counted(participants, 'participant')} at look {look}")
    if analysed:
        sentences.append(f"It analysed {and_list(analysed)}.")
    return sentences
