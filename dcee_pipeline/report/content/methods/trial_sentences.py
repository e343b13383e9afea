"""What the methods say of the trial itself: its design, its sample and its blinding."""

from collections.abc import Sequence
from datetime import UTC

import polars as pl

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.features.decision_points import NOT_RANDOMIZED
from dcee_pipeline.report.content.history.past_versions import PastVersion
from dcee_pipeline.report.content.methods.outcome_definitions import duration
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.trial.participant_flow import EnrolmentCounts
from dcee_pipeline.report.words.phrases import and_list
from dcee_pipeline.study.components import MAIN
from dcee_pipeline.study.late_columns import ingredients

MOST_RULES = 12


def design_sentences(published: Published) -> list[str]:
    """Say what was randomized and how, which decision points were eligible, and how long follow-up lasts."""
    follow_up = published.study.follow_up
    sentences = [
        f"In this micro-randomized trial, the {published.labels.treatment} was randomized at each eligible decision "
        f"point {_how_randomized(published)}."
    ]
    sentences += [*_per_day_sentences(published), _eligibility_sentence(published)]
    if follow_up:
        grace = f"{duration(follow_up.grace)} after " if follow_up.grace else ""
        sentences.append(
            f"Follow-up lasts until {grace}the end of study day {follow_up.days} in each participant's time zone."
        )
    if others := [component.labels.component_name for component in published.components[1:]]:
        count = counted(len(others), "further component")
        sentences.append(f"The trial also randomized {count}: {and_list(others)}.")
    return sentences


def component_sentences(published: Published) -> list[str]:
    """Say who was drawn for a further component, when, with what probability, and how many draws there were."""
    component = published.component
    labels = published.labels
    log = component.log
    if component.form == "once":
        who = "each eligible participant" if log.eligible else "each participant"
        when = "at enrolment" if component.is_at_enrolment else f"at the time given by {labels.name(log.time or '')}"
        occasion = f"once for {who}, {when},"
    elif component.form == "columns":
        main = published.of_component(MAIN).labels.treatment
        occasion = f"at each of the {main}'s decision points that was eligible for it,"
    else:
        occasion = "at each eligible one of its own decision points,"
    sentences = [f"The component “{labels.component_name}” was randomized {occasion} {_how_randomized(published)}."]
    if component.form == "log":
        sentences += _per_day_sentences(published)
    if component.form != "once":
        sentences.append(_eligibility_sentence(published))
    elif log.eligible:
        sentences.append(f"A participant is eligible where {labels.name(log.eligible)} is 1.")

    first, *_, last = published.table("flow", component.subject).to_dicts()
    if component.form == "once":
        sentences.append(
            f"It was drawn for {last['participants']:,} of {counted(first['participants'], 'participant')}."
        )
    else:
        points = counted(first["decision_points"], "decision point")
        people = counted(last["participants"], "participant")
        sentences.append(f"It has {points}, of which {last['decision_points']:,} were eligible, in {people}.")
    return sentences + _own_feature_sentences(published)


def _own_feature_sentences(published: Published) -> list[str]:
    """Say where a further component's features are taken, and that the treatment in them is its own."""
    view = published.view
    if not view.features:
        return []
    text = "Its features are taken at its own decision points"
    of_treatment = [published.labels.name(name) for name in view.features if MAIN in ingredients(view, (name,))]
    if of_treatment:
        text += f", and the earlier treatments in {and_list(of_treatment)} are its own"
    return [f"{text}."]


def _per_day_sentences(published: Published) -> list[str]:
    log = published.component.log
    if not log.per_day:
        return []
    gaps = "; those absent from the log count as ineligible" if log.gaps == "ineligible" else ""
    return [f"The design has {counted(log.per_day, 'decision point')} a day{gaps}."]


def _how_randomized(published: Published) -> str:
    """Return the words for the probability of treatment, or for the arms and their probabilities."""
    log = published.component.log
    probabilities = [_probability_in_words(probability) for probability in log.probabilities.values()]
    if not probabilities:
        return "with a probability that was not logged"
    if not log.arms:
        return f"with {probabilities[0]}"
    arms = [f"“{published.labels.arm(arm)}”" for arm in log.arms]
    if len(set(probabilities)) == 1:
        allocation = f"{and_list(arms, 'or')}, each with {probabilities[0]}"
    else:
        pairs = zip(arms, probabilities, strict=True)
        allocation = and_list([f"{arm} with {probability}" for arm, probability in pairs], "or")
    return f"to {allocation}; the first is the reference arm"


def _probability_in_words(number_or_column: float | str) -> str:
    if isinstance(number_or_column, str):
        return "the probability that the app logged"
    return f"probability {number_or_column:.4g}"


def _eligibility_sentence(published: Published) -> str:
    study = published.view
    labels = published.labels
    if study.sources.decisions.eligible:
        return "Eligibility is as the app logged it."
    if not study.eligibility:
        return "Every logged decision point is eligible."
    rules = [labels.texts.get(name) or f"“{name}” ({labels.sql(sql)})" for name, sql in study.eligibility.items()]
    sentence = f"A decision point is eligible when it passes every rule: {listing(rules, MOST_RULES)}."
    if (published.points["failed_rule"].cast(pl.String) == NOT_RANDOMIZED).any():
        sentence += " An untreated one with no logged probability was not randomized, and counts as ineligible too."
    return sentence


def sample_sentences(published: Published) -> list[str]:
    """Count everyone who was enrolled and randomized, then the exclusions, and then those who were followed up."""
    counts = EnrolmentCounts.of(published)
    enrolled = counts.enrolled.participants or 0
    followed_up = counts.followed_up.participants or 0
    if published.is_closed:
        opening = f"The trial closed on {published.study.closed}"
    else:
        opening = f"The data are as of {published.data_end.date()}"
    opening += f", with {counted(enrolled, 'participant')} enrolled"
    if published.study.planned_participants:
        opening += f" ({published.study.planned_participants:,} were planned)"
    sentences = [f"{opening} and {counts.randomized:,} randomized at least once."]

    eligible = published.points["failed_rule"].null_count()
    of_component = f" for “{published.component_title}”" if published.component_title else ""
    points = f"{counted(published.points.height, 'decision point')}{of_component} ({eligible:,} eligible)"
    if followed_up < enrolled:
        sentences.append(f"The plan excludes {enrolled - followed_up:,} of those enrolled from every analysis.")
        sentences.append(f"That leaves {counted(followed_up, 'participant')}, with {points}.")
    else:
        sentences.append(f"They have {points}.")
    return sentences + _follow_up_sentences(published)


def _follow_up_sentences(published: Published) -> list[str]:
    """Say who withdrew, who is still in follow-up, and whose follow-up the close cut short."""
    people = published.table("participants")
    withdrawn = people.filter(status="withdrawn").height
    pending = people.filter(status="pending").height
    cut_short = people.filter(pl.col("follow_up_end") > published.data_end, status="finished").height
    sentences = []
    if withdrawn:
        sentences.append(f"{counted(withdrawn, 'participant')} withdrew; their data up to that day are kept.")
    if pending:
        sentences.append(f"Follow-up has not ended for {counted(pending, 'participant')}.")
    if cut_short:
        sentences.append(f"The close cut follow-up short for {counted(cut_short, 'participant')}.")
    return sentences


def blinding_sentences(published: Published, versions: Sequence[PastVersion]) -> list[str]:
    """Say whether the analysis was blinded, and until when. `versions` are this one and those that led up to it."""
    in_order = sorted(versions, key=lambda version: version.number)
    if published.version.manifest.get("unblinded") and any(version.plan.get("blinded") for version in in_order):
        return [
            "The plan called for blinding. These results come from a separate, unblinded analysis, whose first "
            f"version on record is {_dated(in_order[0])}."
        ]
    if not any(version.blinded for version in in_order):
        return ["The analysis was not blinded, in this version or in any earlier one on record."]
    sentences = _history_of_blinding(in_order)
    if published.is_blinded:
        return ["This version is blinded, so no effect has been computed for it.", *sentences]
    return sentences


def _history_of_blinding(versions: list[PastVersion]) -> list[str]:
    """Say when effects were first computed, given versions in the order of publishing, of which some are blinded."""
    first_open = next((version for version in versions if not version.blinded), None)
    blinded_until = (first_open or versions[-1]).number
    # A version that is damaged, deleted or dated out of order is not in the history, and may have held effects.
    unknown = sorted(set(range(1, blinded_until)) - {version.number for version in versions})
    if first_open is None:
        sentences = ["Every earlier version on record was blinded too."] if len(versions) > 1 else []
    elif first_open is versions[0]:
        sentences = [f"The analysis was not blinded in its first version on record, {_dated(first_open)}."]
    else:
        sentences = [f"The analysis was blinded, with no effect computed, until {_dated(first_open)}."]

    blinded_later = [version for version in versions if version.blinded and version.number > blinded_until]
    if blinded_later:
        sentences.append(f"It was blinded after that, in {_dated(blinded_later[0])}.")
    if unknown:
        sentences.append(f"This version's history lacks version {listing(unknown)}, which may not have been blinded.")
    return sentences


def _dated(version: PastVersion) -> str:
    """Name a version by its number, the day on which it was published, and the day of its data, both in UTC."""
    published_on = version.created.astimezone(UTC).date()
    data_as_of = version.as_of.astimezone(UTC).date()
    return f"version {version.number} (published on {published_on}, with data as of {data_as_of})"
