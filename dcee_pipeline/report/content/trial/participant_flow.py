"""The flow of participants and decision points, from screening to each analysis.

As CONSORT 2025 asks, it gives everyone who was randomized, and then those who were excluded. The decision points in a
box are those of the participants in it, so other rows of the log, such as repeats, are only mentioned in a note.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import polars as pl

from dcee_pipeline.checks.identity_checks import EXCLUDED
from dcee_pipeline.errors import counted
from dcee_pipeline.features.timeline import AFTER_WITHDRAWAL
from dcee_pipeline.report.content.blocks import Table, table_of
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.digits import Row, count_and_percent
from dcee_pipeline.report.words.phrases import and_list, capitalized

STATUS_WORDS = {"finished": "Finished", "pending": "Still in follow-up", "withdrawn": "Withdrew"}

_WHEN_LEFT_OUT = "A participant is left out with the last of their decision points."


@dataclass(frozen=True)
class Count:
    """A labelled number of participants, of decision points, or of both."""

    label: str
    participants: int | None = None  # None where it is not a count of those
    points: int | None = None

    @property
    def amounts(self) -> str:
        units = {"participant": self.participants, "decision point": self.points}
        return ", ".join(counted(number, unit) for unit, number in units.items() if number is not None)


@dataclass(frozen=True)
class Stage:
    """A box of the diagram. The stage before it, less `left_out`, is its `total`."""

    total: Count
    left_out: list[Count] = field(default_factory=list)
    parts: list[Count] = field(default_factory=list)  # they add up to the total


@dataclass(frozen=True)
class Branch:
    """The stages from the end of the trunk to what was analysed."""

    analyses: list[str]  # the titles of those that have these same counts
    stages: list[Stage]


@dataclass(frozen=True)
class Flow:
    """The stages that all of a component's analyses share, and then each one's own."""

    name: str  # of its figure's files
    caption: str
    trunk: list[Stage]
    branches: list[Branch]
    note: str  # how to read the counts, and which rows of the log are in none of them


def flows(published: Published) -> list[Flow]:
    """The flow of each component. The main one's starts at screening, and the others' at those followed up."""
    main, *others = published.components
    enrolment = EnrolmentCounts.of(main)
    trunk = _trunk(main, enrolment)
    return [_flow(main, trunk, enrolment.randomized, _note(enrolment)), *map(_component_flow, others)]


def _component_flow(published: Published) -> Flow:
    first, *exits, last = published.table("flow", published.component.subject).to_dicts()
    randomized = Count("Randomized", last["participants"], last["decision_points"])
    followed_up = Count("Followed up", first["participants"], first["decision_points"])
    trunk = [Stage(followed_up, parts=[randomized, *(_left_out(published, step) for step in exits)])]
    if published.labels.is_drawn_once:
        return _in_participants(_flow(published, trunk, last["participants"], "Each participant has one draw at most."))
    sentences = [_WHEN_LEFT_OUT]
    if published.component.form == "log":
        sentences += _uncounted_rows_sentences(_rows_not_kept(published))
    return _flow(published, trunk, last["participants"], " ".join(sentences))


def _rows_not_kept(published: Published) -> dict[str, int]:
    """The rows of a component's own log that are not among its decision points, by reason."""
    source = published.component.source
    set_aside = published.table("set_aside").filter(source=source).group_by("reason").agg(pl.sum("rows"))
    rows = {"repeated": published.table("sources").filter(source=source)["repeats"][0]}
    rows |= dict(set_aside.sort("reason").rows())
    return {reason: count for reason, count in rows.items() if count}


def _in_participants(flow: Flow) -> Flow:
    """The flow of a component that is drawn once, where each decision point is a participant."""

    def people(count: Count) -> Count:
        return Count(count.label, count.points if count.participants is None else count.participants)

    def stages(counted_stages: list[Stage]) -> list[Stage]:
        return [
            Stage(people(stage.total), list(map(people, stage.left_out)), list(map(people, stage.parts)))
            for stage in counted_stages
        ]

    branches = [Branch(branch.analyses, stages(branch.stages)) for branch in flow.branches]
    return replace(flow, trunk=stages(flow.trunk), branches=branches)


def _flow(published: Published, trunk: list[Stage], randomized: int, note: str) -> Flow:
    """A component's flow, with the primary analyses first. Analyses with the same counts share a branch."""
    is_own = pl.col("analysis").is_in(list(published.view.analyses))
    analyses = published.table("analyses").filter(is_own).drop_nulls("participants")
    primary_first = analyses.sort(pl.col("primary").fill_null(False), descending=True, maintain_order=True)
    branches: list[Branch] = []
    for analysis in primary_first.to_dicts():
        stages = _analysis_stages(published, analysis, start=trunk[-1].total, randomized=randomized)
        title = published.labels.name(analysis["analysis"])
        twin = next((branch for branch in branches if branch.stages == stages), None)
        if twin:
            twin.analyses.append(title)
        else:
            branches.append(Branch([title], stages))
    caption = "Flow of participants" if published.labels.is_drawn_once else "Flow of participants and decision points"
    return Flow(published.plot_name("flow"), published.titled(caption), trunk, branches, note)


@dataclass(frozen=True, kw_only=True)
class EnrolmentCounts:
    """What happened before any analysis chose its rows."""

    not_enrolled: list[Count]
    exclusions: list[Count]  # of those who were enrolled
    followed_up: Count  # the enrolled, less the exclusions
    never_randomized: Count  # those of the enrolled who have no eligible decision point
    uncounted_rows: dict[str, int]  # the log's rows that are no enrolled participant's decision point, by reason
    has_excluded_rows: bool

    @classmethod
    def of(cls, published: Published) -> "EnrolmentCounts":
        people = published.table("participants")
        excluded = _excluded_people(published)
        steps: Sequence[Row] = published.table("flow").filter(pl.col("analysis").is_null()).to_dicts()
        if not steps:
            steps = _steps_of_an_earlier_release(published, excluded)
        not_enrolled = []
        exclusions = []
        set_aside = {}
        for step in steps[1:-1]:
            kind, _, reason = step["step"].partition(": ")
            if kind == "not enrolled":
                not_enrolled.append(Count(f"Not enrolled: {published.labels.name(reason)}", step["participants"]))
            elif kind == "excluded":
                own = excluded.filter(reason=reason)
                exclusions.append(_exclusion(published.labels.name(reason), step["participants"], own["points"]))
            else:
                set_aside[reason] = step["decision_points"]

        excluded_rows = set_aside.pop(EXCLUDED, 0)
        # An erasure takes the id from a participant's rows, so that they can no longer be matched to a reason.
        unmatched_rows = excluded_rows - int(excluded["points"].sum())
        if unmatched_rows > 0:
            exclusions.append(Count("Of excluded participants who were erased", points=unmatched_rows))
        if AFTER_WITHDRAWAL in set_aside:
            exclusions.append(Count("After withdrawal", points=set_aside.pop(AFTER_WITHDRAWAL)))

        kept = people.filter(pl.col("status") != "excluded")["participant"]
        never_eligible = _never_eligible(published, kept)
        excluded_without_rows = int((excluded["points"] == 0).sum())
        return cls(
            not_enrolled=not_enrolled,
            exclusions=exclusions,
            followed_up=Count("Followed up", steps[-1]["participants"], steps[-1]["decision_points"]),
            never_randomized=Count("With no randomized decision point", never_eligible + excluded_without_rows),
            uncounted_rows=set_aside,
            has_excluded_rows=excluded_rows > 0,
        )

    @property
    def enrolled(self) -> Count:
        return total_of("Enrolled", [self.followed_up, *self.exclusions])

    @property
    def randomized(self) -> int:
        """How many participants were randomized at least once, whether or not they were excluded later."""
        return (self.enrolled.participants or 0) - (self.never_randomized.participants or 0)


def total_of(label: str, counts: Sequence[Count]) -> Count:
    """The sum of these counts, in each unit that any of them has."""
    participants = [count.participants for count in counts if count.participants is not None]
    points = [count.points for count in counts if count.points is not None]
    return Count(label, sum(participants) if participants else None, sum(points) if points else None)


def _excluded_people(published: Published) -> pl.DataFrame:
    """Each excluded `participant`, with the plan's `reason` and how many `points` they have in the decision log."""
    excluded = published.table("participants").filter(status="excluded").select("participant", "reason")
    their_rows = published.table("set_aside").filter(source="decisions", reason=EXCLUDED)
    totals = their_rows.group_by("participant").agg(points=pl.sum("rows"))
    return excluded.join(totals, on="participant", how="left").with_columns(pl.col("points").fill_null(0))


def _steps_of_an_earlier_release(published: Published, excluded: pl.DataFrame) -> list[Row]:
    """The enrolment's rows of `flow`, for a version that has no such table."""
    everyone = published.table("participants").height
    kept_points = published.points.height
    excluded_points = int(excluded["points"].sum())
    reasons = excluded.group_by("reason").len().sort("reason").rows()
    steps = [
        ("screened", everyone, kept_points + excluded_points),
        *((f"excluded: {reason}", count, 0) for reason, count in reasons),
        (f"set aside: {EXCLUDED}", 0, excluded_points),
        ("enrolled", everyone - excluded.height, kept_points),
    ]
    return [{"step": step, "participants": people, "decision_points": points} for step, people, points in steps]


def _exclusion(reason: str, participants: int, points_of_each: pl.Series) -> Count:
    all_were_logged = len(points_of_each) == participants and (points_of_each > 0).all()
    step = "Excluded after randomization" if all_were_logged else "Excluded"
    return Count(f"{step}: {reason}", participants, int(points_of_each.sum()) or None)


def _never_eligible(published: Published, participants: pl.Series) -> int:
    """How many of these participants have no eligible decision point, in any component."""
    never_eligible = set(participants)
    for component in published.components:
        # A lazy query streams, which keeps a long log from being copied.
        eligible_points = component.points.lazy().filter(pl.col("failed_rule").is_null())
        never_eligible -= set(eligible_points.select(pl.col("participant").unique()).collect().to_series())
    return len(never_eligible)


def _trunk(published: Published, enrolment: EnrolmentCounts) -> list[Stage]:
    """The stages from screening to those whom the analyses start from. One that would repeat the last is left out."""
    enrolled = enrolment.enrolled
    status = published.table("participants")["status"]
    statuses = [Count(words, int((status == name).sum())) for name, words in STATUS_WORDS.items() if name in status]
    stages = []
    if enrolment.not_enrolled:
        screened = total_of("Screened", [enrolled, *enrolment.not_enrolled])
        stages.append(Stage(Count(screened.label, screened.participants)))

    randomization = [Count("Randomized", enrolment.randomized)]
    if enrolment.never_randomized.participants:
        randomization.append(enrolment.never_randomized)
    if enrolment.exclusions or enrolment.never_randomized.participants:
        stages.append(Stage(enrolled, left_out=enrolment.not_enrolled, parts=randomization))
        stages.append(Stage(enrolment.followed_up, left_out=enrolment.exclusions, parts=statuses))
    else:
        stages.append(Stage(enrolled, left_out=enrolment.not_enrolled, parts=statuses))
    return stages


def _note(enrolment: EnrolmentCounts) -> str:
    sentences = [_WHEN_LEFT_OUT]
    if enrolment.has_excluded_rows:
        sentences.append("Each row that an excluded participant has in the log counts as a randomized decision point.")
    return " ".join([*sentences, *_uncounted_rows_sentences(enrolment.uncounted_rows)])


def _uncounted_rows_sentences(rows_by_reason: dict[str, int]) -> list[str]:
    if not rows_by_reason:
        return []
    total = counted(sum(rows_by_reason.values()), "other row")
    reasons = and_list([f"{reason} ({rows:,})" for reason, rows in rows_by_reason.items()])
    return [f"The counts leave out {total} of the log: {reasons}."]


def _analysis_stages(published: Published, analysis: Row, start: Count, randomized: int) -> list[Stage]:
    """One analysis's branch, from `start`. `randomized` is how many participants the whole trial randomized."""
    name = analysis["analysis"]
    label = "Analysed" if analysis["status"] == "estimated" else "Ready for analysis"
    steps = published.table("flow", name).to_dicts()
    if not steps:
        return [_stage_without_reasons(Count(label, analysis["participants"], analysis["decision_points"]), start)]

    first, *exits, last = steps
    stages = []
    if first["decision_points"] != start.points:
        stages.append(Stage(Count(capitalized(first["step"]), first["participants"], first["decision_points"])))
    analysed = Count(label, last["participants"], last["decision_points"])
    if published.study.is_distal(name):
        result = published.results.get(name)
        if result and result.imputed_outcomes:
            analysed = replace(analysed, label=f"{label}, {result.imputed_outcomes:,} with an imputed outcome")
        return [*stages, _distal_stage(published, name, analysed, exits)]
    return [*stages, *_proximal_stages(published, name, analysed, exits, randomized)]


def _stage_without_reasons(analysed: Count, start: Count) -> Stage:
    """An earlier release's version does not say why anything was left out."""
    participants = (start.participants or 0) - (analysed.participants or 0)
    points = (start.points or 0) - (analysed.points or 0)
    left_out = Count("Left out", participants or None, points or None)
    return Stage(analysed, [left_out] if left_out.amounts else [])


def _distal_stage(published: Published, name: str, analysed: Count, exits: Sequence[Row]) -> Stage:
    """The last box of a distal analysis. Its ineligible decision points are parts of it, unless they were left out."""
    allocation = published.table("allocation", name).filter(pl.col("rule").is_null() | (pl.col("decision_points") > 0))
    if any(step["step"].startswith("ineligible") for step in exits):
        allocation = allocation.filter(pl.col("rule").is_null())
    parts = []
    for rule, arm, points in allocation["rule", "arm", "decision_points"].rows():
        if rule is not None:
            label = capitalized(published.labels.ineligible(rule, rule in published.view.eligibility))
        elif arm is not None:
            label = f"Randomized to {published.arm(name, arm)}"
        else:
            label = "Randomized"
        parts.append(Count(label, points=points))
    return Stage(analysed, [_left_out(published, step) for step in exits], parts)


def _proximal_stages(
    published: Published, name: str, analysed: Count, exits: Sequence[Row], randomized: int
) -> list[Stage]:
    """Where outcomes are missing, a box of the randomized decision points comes before that of the analysed ones."""
    missing = [_left_out(published, step) for step in exits if step["step"] == "outcome missing"]
    earlier = [_left_out(published, step) for step in exits if step["step"] != "outcome missing"]
    observed_by_arm = _by_arm(published, name, "observed")
    if published.study.analyses[name].method.missing.imputes:
        observed_by_arm = _with_imputed(published, name, analysed, observed_by_arm)
    if not missing:
        return [Stage(analysed, earlier, observed_by_arm)]
    eligible = total_of("Randomized", [analysed, *missing])
    if eligible.participants != randomized:
        # Plain "Randomized" would be read as the whole trial's number.
        eligible = Count("Randomized, and in this analysis", eligible.participants, eligible.points)
    return [
        Stage(eligible, earlier, _by_arm(published, name, "decision_points")),
        Stage(analysed, missing, observed_by_arm),
    ]


def _with_imputed(published: Published, name: str, analysed: Count, observed_by_arm: list[Count]) -> list[Count]:
    """The parts of the analysed decision points: those with a recorded outcome, by arm, and those that are imputed."""
    recorded = int(published.table("allocation", name).filter(pl.col("rule").is_null())["observed"].sum())
    imputed = (analysed.points or 0) - recorded
    if not imputed:
        return observed_by_arm
    parts = [replace(count, label=f"{count.label}, with the outcome") for count in observed_by_arm]
    return [*(parts or [Count("With the outcome", points=recorded)]), Count("With an imputed outcome", points=imputed)]


def _left_out(published: Published, step: Row) -> Count:
    """A row of an analysis's `flow`, in the reader's words."""
    kind, _, rule = step["step"].partition(": ")
    label = step["step"]
    if kind == "ineligible":
        label = published.labels.ineligible(rule, is_planned=rule in published.view.eligibility)
    elif kind == "no decision point" and published.labels.is_drawn_once:
        label = "with no draw so far"
    elif kind == "outcome missing" and published.study.analyses[step["analysis"]].method.missing.imputes:
        label = "outcome not due, and not imputed"
    elif kind == "outcome missing" and published.study.analyses[step["analysis"]].reach:
        label = "outcome missing, or due after the log's end"
    elif kind == "outcome missing" and _has_unfinished(published, step["analysis"]):
        label = "outcome missing, or not yet due"
    elif kind == "condition not met":
        condition = published.study.analyses[step["analysis"]].where or ""
        label = f"{kind}: {published.labels.sql(condition)}"
    return Count(capitalized(label), step["participants"] or None, step["decision_points"] or None)


def _has_unfinished(published: Published, name: str) -> bool:
    """Whether a proximal analysis's flow holds anyone in follow-up. That of a look has left them out."""
    is_anyone_pending = "pending" in published.table("participants")["status"]
    return is_anyone_pending and "still in follow-up" not in published.table("flow", name)["step"]


def _by_arm(published: Published, name: str, column: str) -> list[Count]:
    """A column of `allocation` for each arm. A blinded version names no arm, and so gives none."""
    arms = published.table("allocation", name).drop_nulls("arm")["arm", column].rows()
    return [Count(f"Randomized to {published.arm(name, arm)}", points=points) for arm, points in arms]


def flow_table(trial_flow: Flow) -> Table:
    """The flow as a table, with a group of rows for the trunk and one for each branch."""
    start = Stage(trial_flow.trunk[-1].total)
    sections = [("The trial", trial_flow.trunk)]
    for branch in trial_flow.branches:
        sections.append(("; ".join(branch.analyses), [start, *branch.stages]))
    rows = []
    for title, stages in sections:
        rows.append([title])
        for stage in stages:
            rows += [_cells(count.label, count, sign="−") for count in stage.left_out]
            rows.append(_cells(stage.total.label, stage.total))
            rows += [_cells(f"of which {part.label[0].lower()}{part.label[1:]}", part) for part in stage.parts]
    headings = ["Step", "Participants"] + ([] if start.total.points is None else ["Decision points"])
    rows = [row[: len(headings)] for row in rows]
    return Table(trial_flow.caption, headings, rows, note=f"A minus sign marks what is left out. {trial_flow.note}")


def _cells(label: str, count: Count, sign: str = "") -> list[str]:
    numbers = ["" if number is None else f"{sign}{number:,}" for number in (count.participants, count.points)]
    return [label, *numbers]


def withdrawals(published: Published) -> Table:
    """How many participants withdrew for each reason, the commonest first."""
    people = published.table("participants").filter(pl.col("status") != "excluded")
    reasons = people.filter(status="withdrawn").group_by(pl.col("reason").fill_null("not given")).len()
    has_exclusions = "excluded" in published.table("participants")["status"]
    whole = "those enrolled and not excluded" if has_exclusions else "those enrolled"
    return table_of(
        "Withdrawals by reason",
        reasons.sort("len", "reason", descending=[True, False]),
        {
            "Reason": lambda row: published.labels.name(row["reason"]),
            "Participants": lambda row: count_and_percent(row["len"], people.height),
        },
        "the participants table",
        note=f"Shares are of {whole}. Their data up to the day of withdrawal are used.",
    )
