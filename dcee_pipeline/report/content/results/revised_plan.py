"""What a reader must know of a plan that was changed after its first lock, and of a lock that was taken again."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.estimation.scales import Scale
from dcee_pipeline.report.content.blocks import Columns, Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.result import Estimate, Result, Sample
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.effect_names import effect_scale, effect_unit, estimate_heading
from dcee_pipeline.report.words.labels import Labels
from dcee_pipeline.report.words.phrases import and_list, unit_in_brackets

NOT_SET = "not set"


@dataclass(frozen=True, kw_only=True)
class LockedEstimate:
    """One estimate of an effect of a locked primary analysis."""

    part: str | None
    estimate: Estimate
    participants: str  # as a table gives it
    data: str  # which data it is from, such as "this version's data"
    interval_kind: str


@dataclass(frozen=True, kw_only=True)
class LockedPrimary:
    """A primary analysis of the first lock that is primary no more."""

    name: str  # in the first lock's plan
    labels: Labels
    outcome: str
    unit: str | None
    level: str
    estimates: list[LockedEstimate]

    def title(self, part: str | None = None) -> str:
        return self.labels.effect(self.name, part)


def locked_primaries(published: Published) -> list[LockedPrimary]:
    """Return the first lock's primary analyses that the plan has since changed, demoted or dropped."""
    comparison = published.revisions.since_first_lock
    if comparison is None:
        return []
    locked = comparison.earlier
    # Today's label of an analysis may describe another one that has taken its name.
    present_labels = {name: text for name, text in published.labels.texts.items() if name not in locked.analyses}
    relabelled = locked.model_copy(update={"labels": present_labels | dict(Labels.of(locked).texts)})

    primaries = []
    for name, present_name in published.revisions.displaced_primaries.items():
        labels = Labels.of_analysis(relabelled, name)
        scale = effect_scale(locked, name)
        if present_name in published.results:
            estimates = _present_estimates(published.results[present_name])
        else:
            estimates = _recorded_estimates(published, name, scale)
        primaries.append(
            LockedPrimary(
                name=name,
                labels=labels,
                outcome=labels.name(locked.analyses[name].outcome),
                unit=effect_unit(locked, name),
                level=digits.level(locked.analyses[name].level),
                estimates=[*_last_look_estimates(published, name, scale), *estimates],
            )
        )
    return primaries


def _present_estimates(result: Result) -> list[LockedEstimate]:
    return [
        LockedEstimate(
            part=effect.part,
            estimate=effect.deciding,
            participants=result.analysed.text(),
            data="this version's data",
            interval_kind=effect.interval_kind,
        )
        for effect in result.effects
    ]


def _recorded_estimates(published: Published, name: str, scale: Scale) -> list[LockedEstimate]:
    """Return what the run recorded of an analysis that its own plan does not have."""
    record = published.version.manifest.get("locked_primaries", {}).get(name)
    if record is None:
        return []
    data = "this version's data"
    if lock := record["lock"]:
        state = "superseded lock" if lock in published.revisions.ledger.superseded else "lock"
        data = f"the data of the {state} “{lock}”"
    return [
        LockedEstimate(
            part=row["effect"],
            estimate=Estimate.of_row(row, scale),
            participants=Sample(row["participants"]).text(),
            data=data,
            interval_kind="ordinary",
        )
        for row in record["effects"]
    ]


def _last_look_estimates(published: Published, name: str, scale: Scale) -> list[LockedEstimate]:
    looks = published.looks_of_locked(name)
    estimates = []
    for row in looks.filter(pl.col("look") == pl.col("look").max()).iter_rows(named=True):
        analysed = Sample(row["analysed"] or row["participants"], is_upper_bound=row["analysed"] is None)
        estimate = LockedEstimate(
            part=row["effect"],
            estimate=Estimate.of_row(row, scale),
            participants=analysed.text(),
            data=f"look {row['look']} (“{row['label']}”)",
            interval_kind="repeated",
        )
        estimates.append(estimate)
    return estimates


def locked_primary_sentences(published: Published) -> list[str]:
    """Say which primary analyses the first lock had in place of today's, and what they show."""
    sentences = []
    for primary in locked_primaries(published):
        sentences.append(
            f"The pre-specified primary analysis, “{primary.title()}” in the first lock's plan, is of the effect on "
            f"“{primary.outcome}”. The plan has since changed it, or no longer has it as primary."
        )
        for found in primary.estimates:
            of_part = f" for {primary.labels.part(found.part)}" if found.part else ""
            noun = estimate_heading(found.estimate.scale).lower()
            sentences.append(
                f"As it was locked, its {noun}{of_part} from {found.data} is {found.estimate.text()} "
                f"({found.interval_kind} {primary.level} interval {found.estimate.interval_text()}; "
                f"N = {found.participants})."
            )
        if not primary.estimates and not published.is_blinded:
            sentences.append("It cannot be estimated from this version's data, and no lock holds a result for it.")
    return sentences


def locked_primary_table(published: Published) -> Table:
    """A table of the same results."""
    rows = [
        [
            f"{primary.title(found.part)} (as locked)",
            unit_in_brackets(primary.outcome, primary.unit),
            f"From {found.data}",
            f"{primary.level} {found.interval_kind}",
            found.participants,
            found.estimate.text(),
            found.estimate.interval_text(),
            digits.p_value(found.estimate.p_value),
        ]
        for primary in locked_primaries(published)
        for found in primary.estimates
    ]
    headings = ["Analysis", "Outcome", "Data", "Kind of interval", "N", "Estimate", "Interval", "p"]
    note = (
        "Each is defined as it was in the first lock's plan. A repeated interval is that of the last formal look at "
        "it. Neither an ordinary interval nor a p-value allows for repeated looks."
    )
    return Table("The pre-specified primary analysis, as it was locked", headings, rows, text_columns=4, note=note)


def deviations_table(published: Published) -> Table:
    """A table of each change of the plan since the first lock."""
    columns: Columns = {
        "After the lock": lambda row: row["after_lock"],
        "Key": lambda row: row["key"],
        "Before": lambda row: row["before"] or NOT_SET,
        "After": lambda row: row["after"] or NOT_SET,
        "Reason": lambda row: row["reason"] or no_reason(published, row).capitalize(),
    }
    return table_of(
        "Deviations from the first lock's plan",
        published.table("deviations"),
        columns,
        text_columns=len(columns),
        note="Keys and values are those of the study file. A reason is that of the lock that first held the change.",
    )


def no_reason(published: Published, deviation: Row) -> str:
    """Return the words for a deviation that has no reason."""
    is_locked = deviation["after_lock"] != published.revisions.ledger.locks[-1].name
    return "no reason was given" if is_locked else "not yet locked"


def revision_cautions(published: Published, result: Result) -> list[str]:
    """Say how one analysis differs from what the first lock fixed, if it does."""
    first_lock = published.revisions.first_lock
    if first_lock is None:
        return []
    registration = result.registration
    lock = f"the first lock, “{first_lock.name}”"
    cautions = []
    if result.is_post_hoc:
        cautions.append(f"This analysis is post hoc: it was added or changed after {lock}.")
    elif registration.is_new_primary:
        cautions.append(f"This analysis was made primary after {lock}.")
    if registration.revised_results:
        revised = and_list(sorted(registration.revised_results))
        cautions.append(f"Its {revised} settings are post hoc: they were added or changed after {lock}.")
    if result.is_primary and registration.missed_a_look:
        cautions.append("It was not a primary analysis at every formal look, and no interval allows for that choice.")
    return cautions


def superseded_sentences(published: Published) -> list[str]:
    """Say which locks were taken again on corrected data, and why."""
    sentences = []
    for name, successor in published.revisions.ledger.superseded.items():
        sentences.append(
            f"The lock “{name}” was superseded by “{successor.name}”, which took it again on corrected data as of the "
            "same time."
        )
        sentences.append(reason_sentence(successor.reason))
    return sentences


def reason_sentence(reason: str | None) -> str:
    """Quote a lock's reason."""
    if not reason:
        return "No reason was given."
    return f"The reason given was: “{reason}”" + ("" if reason.endswith((".", "?", "!")) else ".")
