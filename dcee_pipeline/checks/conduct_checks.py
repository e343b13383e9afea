"""Checks of how a trial is run: its withdrawals, its blinding and its formal looks."""

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.checks.dropout_checks import DROPOUT_ALPHA
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.messages import Message, Text


@declare(
    stage="outcome",
    description="Withdrawal is unrelated to treatment.",
    remedy=(
        "Prompts may drive people away, or keep them. Report that as a result. For a distal effect, see how much it "
        "could matter with 'missing_outcome: sequential' or 'sensitivity: true'."
    ),
    applies=lambda study: study.sources.participants and study.sources.participants.withdrew,
    can_unblind=True,
)
def withdrawal_unrelated(withdrawn: int, p_value: float | None) -> Faults:
    """Judge the test that withdrawal follows treatment. `p_value` is None if there could be no test."""
    if p_value is None or not p_value < DROPOUT_ALPHA:
        return Faults(0)
    people = counted(withdrawn, "participant")
    return Faults(withdrawn, f"The withdrawals of {people} are related to their treatment (p = {p_value:.2g}).")


@declare(
    stage="decision_points",
    description="A blinded study's store holds no estimates from before it was blinded.",
    remedy=(
        "To start afresh, hand this store to the independent statistician and use an empty one, with a new 'copy_to'. "
        "In a Dagster deployment, also wipe the study's assets and delete its earlier runs."
    ),
    applies=lambda study: study.blinded,
)
def no_open_versions(numbers: list[int]) -> Faults:
    """Report the versions of a blinded study's store that hold estimates."""
    versions_hold = f"version {numbers[0]} holds" if len(numbers) == 1 else f"versions {listing(numbers)} hold"
    message = (
        f"The study is blinded, but {versions_hold} its estimates. They remain in the store's tables, reports and "
        "cache, in any copy in a bucket, and in Dagster's history and plots of the assets."
    )
    return Faults(len(numbers), message)


@declare(
    stage="analysis",
    description="The plan is that of the last formal look.",
    remedy="A change made after seeing results can raise the error rate. Undo it, or report it to the committee.",
    applies=lambda study: study.planned_participants,  # not `monitoring`, whose deletion is one such change
)
def plan_unchanged(analysis: str, last_look: str | None, changes: list[str], is_monitored: bool) -> Faults:
    """Report the keys of the plan that have changed since the last look."""
    # A key such as exclude.P07 holds an id.
    keys = Message.listing(changes, most=10, kind="quote")
    message = Message("The plan has changed since the look '{look}': {keys}.", look=last_look, keys=keys)
    if not is_monitored:
        message += " Without 'monitoring' no further look is taken, but the alpha of the earlier looks stays spent."
    return Faults(len(changes), message, subject=analysis)


@declare(
    stage="analysis",
    description="A lock of a monitored trial is a formal look.",
    remedy="The lock is kept, but it has no boundary and spends no alpha. Do not stop the trial on its estimates.",
    applies=lambda study: study.monitoring,
)
def lock_is_a_look(analysis: str, lock: str | None, why_not: Text | None) -> Faults:
    """Report why this lock is no formal look at the analysis, if it is not."""
    template = "The lock '{lock}' is not a look at the analysis '{analysis}'. {why_not}"
    message = Message(template, lock=lock, analysis=analysis, why_not=why_not)
    return Faults(why_not is not None, message, subject=analysis)


@declare(
    stage="analysis",
    description="The open results of a monitored trial are in the store that holds its looks.",
    remedy=(
        "Take the last look, and write the paper, in the committee's store: `dcee lock STUDY NAME --store DIR`, with "
        "--unblind while the plan says 'blinded'. The results here hold only if the committee took no look."
    ),
    applies=lambda study: study.monitoring and not study.blinded,
)
def looks_in_this_store(analysis: str, was_blinded: bool) -> Faults:
    """Report that the store was blinded. A store that `--unblind` opened never was."""
    message = Message(
        "This store was blinded, so it lacks any looks that the committee took in its own. The boundary and intervals "
        "of '{analysis}' here do not allow for them.",
        analysis=analysis,
    )
    return Faults(was_blinded, message, subject=analysis)


@declare(
    stage="analysis",
    description="A formal look can tell who has finished.",
    remedy=(
        "Add 'follow_up'. The boundaries hold only if a participant's data are complete when they first enter a look."
    ),
    applies=lambda study: study.monitoring and not study.follow_up and study.sources.decisions.time,
)
def follow_up_declared(analysis: str, still_logging: int) -> Faults:
    """Report the participants whom a look counts as finished, though their logs go on."""
    message = Message(
        "A look at '{analysis}' counts everyone as finished, but the log has recent decision points of {people}.",
        analysis=analysis,
        people=counted(still_logging, "participant"),
    )
    return Faults(still_logging, message, subject=analysis)
