"""The results of a version, gathered for the page and the manuscript."""

from collections.abc import Collection
from dataclasses import dataclass, replace

from dcee_pipeline.estimation.formulas.terms import read_formula
from dcee_pipeline.estimation.inference.anytime_valid import FEWEST_PARTICIPANTS
from dcee_pipeline.report.content.blocks import Plot, Table
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.arm_outcomes import arm_outcomes_sentence, arm_outcomes_table
from dcee_pipeline.report.content.results.curve_plots import curve_plot, paired_plot
from dcee_pipeline.report.content.results.effect_tables import diagnostics, effect_tables, leaving_table
from dcee_pipeline.report.content.results.exploration import Exploration, exploration
from dcee_pipeline.report.content.results.forest_plot import forest_plot
from dcee_pipeline.report.content.results.headlines import Headline, headlines, summary_table
from dcee_pipeline.report.content.results.look_sentences import looks_sentence
from dcee_pipeline.report.content.results.looks_section import formal_looks
from dcee_pipeline.report.content.results.missing_by_arm import missing_by_arm_table
from dcee_pipeline.report.content.results.person_plot import (
    caterpillar_plot,
    heterogeneity_sentence,
    heterogeneity_table,
)
from dcee_pipeline.report.content.results.revised_plan import (
    deviations_table,
    locked_primary_sentences,
    locked_primary_table,
    revision_cautions,
    superseded_sentences,
)
from dcee_pipeline.report.content.results.subgroup_effects import subgroup_plots, subgroup_table
from dcee_pipeline.report.content.results.tipping_points import tipping_sentences
from dcee_pipeline.report.result import Result, randomization_notes
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.component_words import undrawn_sentences
from dcee_pipeline.report.words.phrases import and_list, with_unit
from dcee_pipeline.study.analysis_keys import ALL_MODERATORS


@dataclass(frozen=True, kw_only=True)
class AnalysisSection:
    """The sentences, plots and tables that show one result."""

    result: Result
    title: str
    kind: str  # what is estimated, such as "distal effect"
    leads: bool  # it is primary, or the first of a plan that has no primary analysis
    headlines: list[Headline]
    cautions: list[str]  # they stand beside the verdict
    remarks: list[str]  # sentences that go with the headlines
    assumptions: list[str]  # what it rests on that the data cannot check
    basis: str  # whom and what it is from
    which_interval: str
    plots: list[Plot]
    tables: list[Table]
    diagnostics: list[str]  # they name participants, so they stay out of a manuscript


@dataclass(frozen=True, kw_only=True)
class Results:
    """Everything that a version shows of its effects."""

    analyses: list[AnalysisSection]
    summary: Table
    paper_summary: Table  # with sample sizes in place of the verdicts
    arms: Table
    record_notes: list[str]  # what has been done to the trial's locks and primary analyses
    locked_primaries: Table
    deviations: Table
    plots: list[Plot]
    looks: list[tuple[Table, Plot]]
    searches: list[Exploration]
    advice: tuple[str, str] | None  # which interval to rely on, and why
    meanings: list[str]  # of each kind
    has_curves: bool


def results(published: Published) -> Results:
    """The version's results, with the primary analyses first and the exploratory ones apart."""
    study = published.study
    planned: list[Result] = []
    searches: list[Exploration] = []
    for result in sorted(published.results.values(), key=lambda result: not result.is_primary):
        if result.analysis.estimator.exploratory:
            searches += [exploration(published, headline) for headline in headlines(published, result)]
        else:
            planned.append(result)

    has_primary = any(analysis.primary for analysis in study.analyses.values())
    sections = [
        _section(published, result, leads=result.is_primary if has_primary else result is planned[0])
        for result in planned
    ]
    listed = [headline for section in sections for headline in section.headlines]
    curves = {result.name: result.table("curves") for result in planned if result.table("curves").height}
    plots = [forest_plot(study, listed), paired_plot(study, curves)] if planned else []
    return Results(
        analyses=sections,
        summary=summary_table(listed, with_verdicts=True),
        paper_summary=summary_table(listed, with_verdicts=False),
        arms=arm_outcomes_table(published, listed),
        record_notes=[
            " ".join(sentences)
            for sentences in (locked_primary_sentences(published), superseded_sentences(published))
            if sentences
        ],
        locked_primaries=locked_primary_table(published),
        deviations=deviations_table(published),
        plots=[plot for plot in plots if plot],
        looks=formal_looks(published),
        searches=searches,
        advice=_advice(published, listed) if planned else None,
        meanings=list(dict.fromkeys(result.text.meaning for result in planned)),
        has_curves=bool(curves),
    )


def _section(published: Published, result: Result, leads: bool) -> AnalysisSection:
    own_headlines = headlines(published, result)
    curve = result.table("curves")
    remarks = [
        looks_sentence(published, result),
        result.average_sentence,
        eligibility_sentence(result),
        result.received_sentence,
        arm_outcomes_sentence(published, own_headlines[0]),
        settings_sentence(result),
        moderation_sentence(result, tests=published.study.analyses[result.name].tests),
        heterogeneity_sentence(result),
        tipping_sentences(result),
    ]
    plots = [
        curve_plot(published.study, result.name, curve) if curve.height else None,
        caterpillar_plot(published, result),
        *subgroup_plots(result),
    ]
    return AnalysisSection(
        result=result,
        title=result.title,
        kind=result.kind,
        leads=leads,
        headlines=own_headlines,
        cautions=_cautions(published, result),
        remarks=[remark for remark in remarks if remark],
        assumptions=result.text.assumptions,
        basis=published.basis(result.name),
        which_interval=own_headlines[0].which_interval if len(own_headlines) == 1 else "",
        plots=[replace(plot, caption=_marked_caption(result, plot.caption)) for plot in plots if plot],
        tables=[
            *effect_tables(published, result),
            subgroup_table(result),
            heterogeneity_table(result),
            missing_by_arm_table(published, result),
            leaving_table(result),
        ],
        diagnostics=diagnostics(result),
    )


def _marked_caption(result: Result, caption: str) -> str:
    is_unsaid = result.is_post_hoc and result.title not in caption
    return f"{caption} The analysis is post hoc." if is_unsaid else caption


def _cautions(published: Published, result: Result) -> list[str]:
    """What a reader must know beside the verdict."""
    cautions = []
    if revised := revision_cautions(published, result):
        cautions.append(" ".join(revised))
    if result.randomization_doubts:
        cautions.append(" ".join(randomization_notes([result])))
    # A headline that is itself unbounded says so.
    if result.unbounded_sentence and not any(effect.deciding.is_unbounded for effect in result.effects):
        cautions.append(result.unbounded_sentence)
    cautions += map(published.in_words, result.missing_outcome_warnings)
    return cautions


def eligibility_sentence(result: Result) -> str:
    """How those who were not eligible for a single draw, or for one that a setting fixes, enter the effect."""
    sentences = []
    if undrawn := result.undrawn_participants:
        sentences.append(
            f"That is an average over all {result.analysed.people}, in which the {undrawn:,} who were not eligible "
            "count as zero. It is not the effect among the eligible alone."
        )
    return " ".join([*sentences, *undrawn_sentences(result.done, result.labels)])


def settings_sentence(result: Result) -> str:
    """How the effect differs between the settings of other components, which is their interaction."""
    labels = result.labels
    contrasts = result.setting_contrasts
    if contrasts.is_empty() or labels.compares_regimes:
        return ""
    if contrasts.height > 1:
        return "To judge whether the effect differs between the settings, read the table of contrasts."
    contrast = contrasts.row(0, named=True)
    estimate = result.estimate(contrast)
    evidence = "evidence" if estimate.is_clear else "no clear evidence"
    if result.scale.is_logarithmic:
        gap = f"the ratio of the two effects is {estimate.text()}"
    else:
        gap = f"the difference is {with_unit(estimate.text(), result.unit)}"
    interval = f"{result.level} interval {estimate.interval_text()}"
    if result.is_interim or result.is_at_look:
        interval += ", from all the data and not allowing for repeated looks"
    return (
        f"There is {evidence} that the effect differs between the settings: "
        f"{labels.contrast(contrast['contrast'])}, {gap} ({interval})."
    )


def moderation_sentence(result: Result, tests: Collection[str]) -> str:
    """Whether the effect varies with the moderators. `tests` names the plan's own, which may replace that test."""
    options = result.options
    p_values = result.table("tests").filter(test=ALL_MODERATORS)["p_value"].drop_nulls()
    # Without an intercept, the test of all moderators asks whether there is an effect, not whether it varies.
    is_about_variation = read_formula(options.moderators).intercept and ALL_MODERATORS not in tests
    if p_values.is_empty() or not is_about_variation:
        return ""
    moderators = and_list(map(result.labels.name, sorted(options.moderator_columns())), "or")
    evidence = "evidence" if p_values[0] < 1 - options.level else "no clear evidence"
    test = digits.p_statement(p_values[0])
    if result.is_interim:
        test += ", not allowing for repeated looks"
    return f"There is {evidence} that the effect varies with {moderators} ({test})."


def _advice(published: Published, listed: list[Headline]) -> tuple[str, str]:
    """Which interval to rely on, and why."""
    study = published.study
    kinds = {headline.effect.interval_kind for headline in listed}
    if "repeated" in kinds:
        state = "This is a formal look" if published.is_interim else "The trial is over"
        others = "the anytime-valid interval" if "anytime-valid" in kinds else "the ordinary interval"
        allowance = "It allows for the planned looks"
        if any(headline.result.is_chosen_after_a_look for headline in listed):
            allowance = "It cannot allow for an analysis that was made primary after a look"
        why = f"{allowance}, and rests on the participants who have finished. Any other result uses {others}."
        return f"{state}, so the primary results use the repeated interval.", why
    if "anytime-valid" in kinds:
        why = (
            "It holds however often the results are looked at, and each result uses it where there is one. The "
            "ordinary interval and the p-values hold only for one look that was fixed in advance, such as the final "
            "analysis."
        )
        if "pending" not in published.table("participants")["status"]:
            why += " Nobody is pending. If the trial has ended, set closed in the study file."
        return "The trial is still running, so rely on the anytime-valid interval.", why
    if published.is_interim:
        remedy = "For an anytime-valid interval, set planned_participants in the study file."
        if study.planned_participants:
            remedy = (
                f"The anytime-valid interval is withheld below {FEWEST_PARTICIPANTS} analysed participants or teams, "
                "and wherever else it is unreliable."
            )
        why = f"Over many looks, one may well exclude zero by chance, so do not stop the trial on them. {remedy}"
        return "The trial is still running, and these intervals do not allow for repeated looks.", why
    state = "The trial is closed" if published.is_closed else "All participants have finished"
    if published.table("looks").height:
        why = "It does not allow for the formal looks that were taken."
    elif any(headline.effect.anytime for headline in listed):
        why = "If earlier results had any part in deciding when to stop, rely on the anytime-valid interval instead."
    elif study.planned_participants:
        why = "It does not allow for repeated looks."
    else:
        why = "It does not allow for repeated looks: an anytime-valid one needs planned_participants in the study file."
    return f"{state}, so the results use the ordinary interval.", why
