"""The methods, written from the plan."""

from datetime import timedelta

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.results.report import wording
from dcee_pipeline.study.analyses import DistalAnalysis, ProximalAnalysis
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.variables import (
    BaseOutcome,
    ColumnOutcome,
    ParticipantOutcome,
    ProximalColumn,
    ProximalWindow,
    SensorOutcome,
)

EXTENSION = "an extension of dcee-pipeline, not part of the published method"
REFERENCES = {
    "Qian (2025)": "Qian T (2025). Distal causal excursion effects: modeling long-term effects of time-varying "
    "treatments in micro-randomized trials.",
    "Boruvka et al. (2018)": "Boruvka A, Almirall D, Witkiewitz K, Murphy SA (2018). Assessing time-varying causal "
    "effect moderation in mobile health. Journal of the American Statistical Association.",
    "Mancl and DeRouen (2001)": "Mancl LA, DeRouen TA (2001). A covariance estimator for GEE with improved "
    "small-sample properties. Biometrics.",
    "Waudby-Smith et al. (2024)": "Waudby-Smith I, Arbour D, Sinha R, Kennedy EH, Ramdas A (2024). Time-uniform "
    "central limit theory and asymptotic confidence sequences. Annals of Statistics.",
}
LEARNERS = {
    "lm": "least squares",
    "gam": "a generalized additive model",
    "forest": "a random forest",
    "boosting": "gradient boosting",
    "stack": "a cross-validated blend of learners",
    "history": f"the history learner ({EXTENSION})",
}
AGGREGATES = {"min": "minimum", "max": "maximum", "last": "last value"}
MOST_RULES = 12


def methods(study: Study) -> list[str]:
    """Paragraphs: the design with its outcomes, the estimators, and then one for each analysis."""
    outcomes = [_outcome(name, outcome) for name, outcome in (study.outcomes | study.proximal_outcomes).items()]
    paragraphs = [[*_design(study), *outcomes], _estimators(study)]
    paragraphs += [_analysis(name, analysis) for name, analysis in study.analyses.items()]
    return [" ".join(sentences) for sentences in paragraphs if sentences]


def references(paragraphs: list[str]) -> list[str]:
    return [entry for citation, entry in REFERENCES.items() if any(citation in text for text in paragraphs)]


def _duration(length: timedelta) -> str:
    seconds = length.total_seconds()
    for unit, size in (("day", 86_400), ("hour", 3_600), ("minute", 60), ("second", 1)):
        if seconds % size == 0:
            return counted(int(seconds // size), unit)
    return f"{seconds:g} seconds"


def _design(study: Study) -> list[str]:
    log = study.sources.decisions
    p = log.probability
    chance = f"the probability logged in the column {p}" if isinstance(p, str) else f"probability {p:.10g}"
    sentences = [
        f"In this micro-randomized trial, treatment was randomized at each eligible decision point with {chance}."
    ]
    if log.per_day:
        gaps = "; those absent from the log count as ineligible" if log.gaps == "ineligible" else ""
        sentences.append(f"The design has {counted(log.per_day, 'decision point')} a day{gaps}.")
    if log.eligible:
        sentences.append(f"Eligibility is as logged in the column {log.eligible}.")
    elif study.eligibility:
        rules = listing((f"“{name}” ({rule})" for name, rule in study.eligibility.items()), MOST_RULES)
        sentences.append(f"A decision point is eligible when it passes every rule: {rules}.")
    else:
        sentences.append("Every logged decision point is eligible.")
    if study.follow_up:
        grace = f"{_duration(study.follow_up.grace)} after " if study.follow_up.grace else ""
        sentences.append(
            f"A participant is pending, and in no distal analysis, until {grace}the end of study day "
            f"{study.follow_up.days} in their own time zone."
        )
    if study.exclude:
        sentences.append(f"The plan excludes {counted(len(study.exclude), 'participant')}.")
    return sentences


def _outcome(name: str, outcome: BaseOutcome) -> str:
    def word(aggregate: str) -> str:
        return AGGREGATES.get(aggregate, aggregate)

    described = ", in ".join(filter(None, (outcome.label or name, outcome.unit)))
    subject = f"The outcome “{name}”" + (f" ({described})" if described != name else "")
    if isinstance(outcome, ParticipantOutcome):
        return f"{subject} is the column {outcome.participant_column} of the participant table."
    if isinstance(outcome, ProximalColumn):
        return f"{subject} is the column {outcome.column} at each decision point."
    if isinstance(outcome, ProximalWindow):
        fill = "" if outcome.fill is None else f", or {outcome.fill:.10g} if there are no samples"
        window = f"in the {_duration(outcome.window)} from each decision point"
        return f"{subject} is the {word(outcome.aggregate)} of the sensor {outcome.sensor} {window}{fill}."
    assert isinstance(outcome, SensorOutcome | ColumnOutcome)
    if isinstance(outcome, SensorOutcome):
        source, values = f"the daily {word(outcome.daily)} of the sensor {outcome.sensor}", "day"
        span = wording.span(outcome.days, None) if outcome.days else "all study days"
    else:
        source, values = f"the column {outcome.column}", "decision point"
        span = wording.span(outcome.days, outcome.decisions)
    worn = "" if outcome.worn_at_least is None else f" of at least {outcome.worn_at_least:.10g}"
    needs = f"it is missing unless there is a value{worn} for at least {counted(outcome.min_count, values)}"
    only = ", and lower values are left out" if worn else ""
    return f"{subject} is the {word(outcome.aggregate)}, over {span}, of {source}; {needs}{only}."


def _estimators(study: Study) -> list[str]:
    kinds, sentences = {analysis.kind for analysis in study.analyses.values()}, []
    if "distal" in kinds:
        sentences.append(
            "Distal causal excursion effects are estimated by the two-stage method of Qian (2025), which predicts the "
            "outcome from the controls and then projects the inverse-probability-weighted residuals on the moderators."
        )
    if "proximal" in kinds:
        sentences.append(
            "Proximal effects are estimated by the weighted and centred least squares of Boruvka et al. (2018), with "
            "the correction of Mancl and DeRouen (2001) when there are 50 participants or fewer."
        )
    if kinds:
        sentences.append(
            "Standard errors treat participants as independent, and are sandwich estimates unless stated otherwise. "
            "Intervals use the t distribution, and are not adjusted for the number of analyses."
        )
    if any(analysis.curve for analysis in study.analyses.values()):
        sentences.append("Simultaneous bands come from the simulated distribution of the largest |t| along a curve.")
    if kinds and study.planned_participants:
        sentences.append(
            "Anytime-valid intervals apply the asymptotic confidence sequence of Waudby-Smith et al. (2024), tuned to "
            f"{counted(study.planned_participants, 'planned participant')}; their use here is {EXTENSION}."
        )
    if kinds and study.blinded:
        sentences.append("This version is blinded, so none of these effects has been computed for it.")
    return sentences


def _analysis(name: str, analysis: DistalAnalysis | ProximalAnalysis) -> list[str]:
    moderators = f"with the moderators {analysis.moderators}" if analysis.moderator_columns() else "with no moderators"
    opening = (
        f"The analysis “{name}” estimates the {analysis.kind} effect on “{analysis.outcome}” "
        f"over {wording.span(analysis.days, analysis.decisions)}, {moderators} and "
        f"{wording.level(analysis.level)} intervals."
    )
    controls = "no controls" if analysis.controls.strip("~ ") == "1" else f"the controls {analysis.controls}"
    if isinstance(analysis, DistalAnalysis):
        return [opening, _predictions(analysis, controls), *_distal_options(analysis)]
    centre = analysis.numerator_probability or "the mean probability"
    return [opening, f"It uses {controls}, and centres treatment on {centre}."]


def _predictions(analysis: DistalAnalysis, controls: str) -> str:
    if analysis.mu0 is not None:
        return f"The outcome's predictions are given, in the columns {analysis.mu0} and {analysis.mu1}."
    if analysis.learner == "zero":
        return "The outcome is not predicted: this is plain inverse probability weighting."
    settings = ", ".join(f"{key} = {value}" for key, value in analysis.learner_options.items())
    learner = LEARNERS.get(analysis.learner, str(analysis.learner)) + (f" ({settings})" if settings else "")
    if not analysis.cross_fits:
        folds = "without cross-fitting"
    elif isinstance(analysis.folds, str):
        folds = f"cross-fitted over the folds in the column {analysis.folds}"
    else:
        repeats = f", averaged over {analysis.repeats} splits" if analysis.repeats > 1 else ""
        folds = f"cross-fitted over {analysis.folds} folds of participants (seed {analysis.seed}){repeats}"
    return f"The outcome is predicted by {learner} with {controls}, {folds}."


def _distal_options(analysis: DistalAnalysis) -> list[str]:
    sentences = []
    if analysis.time_weights:
        given = (
            f"the column {analysis.time_weights}"
            if isinstance(analysis.time_weights, str)
            else "the plan's time weights"
        )
        sentences.append(f"Decision points are weighted by {given}.")
    if analysis.variance == "jackknife":
        sentences.append(f"Standard errors are from the jackknife over participants ({EXTENSION}).")
    if analysis.missing_outcome == "weight":
        sentences.append(
            "Participants are weighted by the inverse of their probability of having an outcome, modelled on "
            f"{analysis.dropout_controls or 'the treatment and the controls'} ({EXTENSION})."
        )
    else:
        sentences.append("Participants with a missing outcome are left out.")
    if analysis.sensitivity:
        sentences.append(f"A sensitivity analysis shifts the missing outcomes ({EXTENSION}).")
    return sentences
