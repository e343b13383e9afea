"""What an analysis's effect is called, and its unit."""

from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import capitalized, shortened
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import slug


def outcome_unit(study: Study, outcome: str) -> str | None:
    """The unit that the plan gives a distal or proximal outcome, if any."""
    return (study.outcomes | study.proximal_outcomes)[outcome].unit


def effect_scale(study: Study, analysis: str) -> Scale:
    """The scale that the plan asks for. It is known before there is a result."""
    return study.analyses[analysis].method.scale


def effect_unit(study: Study, analysis: str) -> str | None:
    """The effect's unit, which is the outcome's unless the scale has its own."""
    return effect_scale(study, analysis).unit or outcome_unit(study, study.analyses[analysis].outcome)


def effect_label(study: Study, analysis: str, width: int = 200, separator: str = " ") -> str:
    """What an axis of effects measures."""
    labels = Labels.of_analysis(study, analysis)
    outcome = labels.name(study.analyses[analysis].outcome)
    cause = "the regime" if labels.compares_regimes else shortened(labels.component_name, width // 2)
    effect = f"Effect of {cause}{separator}" if labels.component_names else "Effect "
    label = f"{effect}on {shortened(outcome, width - 10)}"
    unit = effect_unit(study, analysis)
    return f"{label}{separator}({shortened(unit, 30)})" if unit else label


def estimate_heading(scale: Scale, usual: str = "Estimate") -> str:
    """The heading over an estimate. One that is shown as a multiple is headed by what it is, such as "Ratio"."""
    return capitalized(scale.noun) if scale.is_logarithmic else usual


def no_effect_in_words(scale: Scale) -> str:
    """The value that means no effect, for a sentence."""
    return f"{scale.no_effect:g}" if scale.no_effect else "zero"


def file_stem(analysis: str, part: str | None = None) -> str:
    """The start of the names of an effect's plot files."""
    return slug(f"{analysis}: {part}" if part else analysis)
