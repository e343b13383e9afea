"""Says what the anytime-valid intervals counted, from the record that the version keeps of each analysis's."""

from collections import defaultdict

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.inference.anytime_valid import ConfidenceSequence
from dcee_pipeline.estimation.method_text import EXTENSION, Sentence
from dcee_pipeline.estimation.references import WAUDBY_SMITH_2024
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.phrases import and_list


def anytime_sentences(published: Published) -> list[Sentence]:
    """Describe the anytime-valid intervals of the average effects, if any has one."""
    names = [
        name
        for name, result in published.results.items()
        # The table of average effects does not list a search, so its interval is shown nowhere.
        if not result.analysis.estimator.exploratory and any(effect.anytime for effect in result.effects)
    ]
    if not names:
        return []
    analyses_by_tuning = defaultdict(list)
    for name in names:
        analyses_by_tuning[_tuning(published, name)].append(f"“{published.labels.name(name)}”")

    opening = f"Anytime-valid intervals apply the asymptotic confidence sequence of {WAUDBY_SMITH_2024.citation}"
    sentences = [Sentence(f"{opening}; their use here is {EXTENSION}.", (WAUDBY_SMITH_2024,))]
    for tuning, analyses in analyses_by_tuning.items():
        subject = "They" if len(analyses_by_tuning) == 1 else f"For {and_list(analyses)}, they"
        sentences.append(Sentence(f"{subject} {tuning}."))
    return sentences


def _tuning(published: Published, name: str) -> str:
    """Return what an analysis's intervals count and are tuned to, as the predicate of a sentence."""
    participants = counted(published.study.planned_participants or 0, "planned participant")
    by_participants = f"count the participants analysed, and are tuned to {participants}"
    record = published.version.manifest.get("anytime", {}).get(name)
    if record is None:  # an earlier release always counted participants
        return by_participants
    sequence = ConfidenceSequence(**record)
    if sequence.counting == "decision points":
        points = counted(sequence.planned, "planned decision point")
        return f"count the decision points observed, and are tuned to {points}"
    if sequence.counting == "participants, widened":
        return (
            f"{by_participants}; as the logs may still grow and the plan fixes no number of decision points, the "
            "multiplier is the t quantile with the same tail area as the sequence's normal one"
        )
    return by_participants
