"""Checks that the ids of all sources, and the excluded ones, belong together."""

import re
import unicodedata

from dcee_pipeline.checks.catalogue import Check, Faults, declare
from dcee_pipeline.checks.source_records import IdsSetAside
from dcee_pipeline.errors import counted
from dcee_pipeline.messages import Message
from dcee_pipeline.study.plan import Study

# The reasons for which a row is set aside because of its id.
EXCLUDED = "excluded participant"
UNKNOWN = "unknown participant"


def identity_checks(study: Study, tallies: list[IdsSetAside]) -> list[Check]:
    """Return the checks of the ids whose rows were set aside. There is a tally for each step that sets rows aside."""
    return [participants_known(study, tallies), exclusions_match(study, tallies)]


@declare(
    stage="decision_points",
    description="Every id in the logs belongs to a known participant.",
    remedy="Add them to the participant table, or list them under 'exclude'. The set_aside table has their rows.",
    applies=lambda study: study.sources.participants or study.sources.sensors,
)
def participants_known(study: Study, tallies: list[IdsSetAside]) -> Faults:
    """Report the rows of ids that are no participant's."""
    unknown = sorted({participant for tally in tallies for participant in tally[UNKNOWN]})
    rows = sum(sum(tally[UNKNOWN].values()) for tally in tallies)
    message = Message(
        "Set aside {rows} of ids that {roster} lacks: {participants}.",
        rows=counted(rows, "row"),
        roster="the participant table" if study.sources.participants else "the decision log",
        participants=unknown,
        about=unknown,
    )
    return Faults(rows, message)


@declare(
    stage="decision_points",
    description="Every excluded id is in the data.",
    remedy="Check the spelling under 'exclude': ids are text, so 007 is not 7.",
    applies=lambda study: study.exclude,
)
def exclusions_match(study: Study, tallies: list[IdsSetAside]) -> Faults:
    """Find the excluded ids that no source has."""
    matched = {participant for tally in tallies for participant in tally[EXCLUDED]}
    unmatched = sorted(set(study.exclude) - matched)
    message = Message("No source has the excluded id {participants}.", participants=unmatched, about=unmatched)
    return Faults(len(unmatched), message)


@declare(
    stage="decision_points",
    description="No two ids differ only in punctuation, letter case or the width of their letters.",
    remedy=(
        "They count as different people. If they are one, unify them under the source's 'columns'; if not, add a "
        "participant table."
    ),
    applies=lambda study: not study.sources.participants,
)
def ids_distinct(ids: list[str]) -> Faults:
    """Find ids that look alike. Without a participant table, every new spelling would be a new person."""
    spellings: dict[str, list[str]] = {}
    for participant in ids:
        spellings.setdefault(_plain_spelling(participant), []).append(participant)
    groups = [Message.join(" and ", map(_quoted_id, alike)) for alike in spellings.values() if len(alike) > 1]
    return Faults(len(groups), "The decision log has the ids " + Message.listing(groups, most=3) + ".")


def _plain_spelling(participant: str) -> str:
    """Return an id without its case and punctuation. A mark between digits leaves a space, or 1-11 would be 11-1."""
    folded = unicodedata.normalize("NFKC", participant).casefold()
    spaced = re.sub(r"(?<=\d)[\W_]+(?=\d)", " ", folded)
    return re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", spaced)


def _quoted_id(participant: str) -> Message:
    """Return an id as Python quotes it, which shows its invisible characters."""
    return Message("{quote!r}", quote=participant, about=[participant])
