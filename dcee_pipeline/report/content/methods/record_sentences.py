"""What the methods say of the trial's record: its locks, the changes of its plan and its formal looks."""

from datetime import UTC, datetime

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.estimation.method_text import Sentence
from dcee_pipeline.estimation.references import LAN_DEMETS_1983
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.content.results.revised_plan import (
    locked_primary_sentences,
    no_reason,
    reason_sentence,
    superseded_sentences,
)
from dcee_pipeline.report.words.digits import Row
from dcee_pipeline.report.words.phrases import and_list

SPENDING_FUNCTIONS = {"obrien_fleming": "O'Brien–Fleming", "pocock": "Pocock"}
MOST_CHANGES = 8  # that are spelled out after one lock


def revision_sentences(published: Published) -> list[str]:
    """Say which lock fixed the plan, what was changed after it and why, and which locks were taken again."""
    first = published.revisions.first_lock
    if first is None:
        return []
    made_on = datetime.fromisoformat(first.time).astimezone(UTC).date()
    data_as_of = datetime.fromisoformat(first.as_of).astimezone(UTC).date()
    lock = f"the first lock, “{first.name}” (made on {made_on}, with data as of {data_as_of})"
    deviations = published.table("deviations")
    if published.revisions.since_first_lock is None:
        sentences = [f"This release cannot read the plan of {lock}, so it cannot say what was pre-specified."]
    elif deviations.is_empty():
        sentences = [f"The plan is that of {lock}."]
    else:
        sentences = [f"The plan was fixed by {lock}, and was changed afterwards, as the table of deviations lists."]
        for changes in deviations.partition_by("after_lock", maintain_order=True):
            sentences += _change_sentences(published, changes)

    post_hoc = published.table("analyses").filter(~pl.col("prespecified"))["analysis"]
    if len(post_hoc):
        names = and_list(f"“{published.labels.name(name)}”" for name in post_hoc)
        subject = f"The analysis {names} is" if len(post_hoc) == 1 else f"The analyses {names} are"
        sentences.append(f"{subject} therefore post hoc.")
    return [*sentences, *locked_primary_sentences(published), *superseded_sentences(published)]


def _change_sentences(published: Published, changes: pl.DataFrame) -> list[str]:
    """Say what was changed between one lock and the next, and why."""
    rows = changes.to_dicts()
    clauses = [_change_in_words(row) for row in rows[:MOST_CHANGES]]
    if len(rows) > MOST_CHANGES:
        clauses.append(f"the table has {counted(len(rows) - MOST_CHANGES, 'further change')}")
    listed = f"After the lock “{rows[0]['after_lock']}”, {'; '.join(clauses)}"
    if rows[0]["reason"]:
        return [f"{listed}.", reason_sentence(rows[0]["reason"])]
    return [f"{listed} ({no_reason(published, rows[0])})."]


def _change_in_words(change: Row) -> str:
    if change["before"] is None:
        return f"{change['key']} was added"
    if change["after"] is None:
        return f"{change['key']} was removed"
    return f"{change['key']} was changed from “{change['before']}” to “{change['after']}”"


def monitoring_sentences(published: Published) -> list[Sentence | str]:
    """Say how the primary effects are monitored, how they share alpha, and which looks have been taken."""
    looks = published.table("looks")
    is_monitored = published.study.monitoring is not None
    if not is_monitored and looks.is_empty():
        return []
    plans = {lock.name: lock.plan for lock in published.revisions.ledger.locks}
    spent_by = [plans[label].get("monitoring") for label in looks["label"] if label in plans]
    functions = dict.fromkeys(filter(None, [*spent_by, published.study.monitoring]))
    types = ", and then of ".join(f"the {SPENDING_FUNCTIONS[function]} type" for function in functions)
    text = (
        f"The primary effects {'are' if is_monitored else 'were'} monitored by the two-sided alpha spending of "
        f"{LAN_DEMETS_1983.citation}, {f'of {types}, ' if types else ''}on the participants whose follow-up is over. A "
        "repeated interval is the t interval at its look's nominal level."
    )
    sentences: list[Sentence | str] = [Sentence(text, (LAN_DEMETS_1983,))]
    if is_monitored:
        sentences += _shared_alpha_sentences(published)
    sentences += _looks_sentences(published)
    if not is_monitored:
        sentences.append("Monitoring was then taken out of the plan, and the alpha that was spent stays spent.")
    return sentences


def _shared_alpha_sentences(published: Published) -> list[str]:
    primary = published.study.primary_analyses
    # A primary analysis that was chosen after the final look has no share.
    if any(not published.was_looked_at(name) for name in primary) and published.table("looks")["final"].any():
        return []
    consequence = "share alpha equally (a Bonferroni split), so their boundaries and repeated intervals allow for"
    if all(name in published.results for name in primary):
        effects = sum(len(published.results[name].effects) for name in primary)
        return [f"The {effects} primary effects {consequence} their number."] if effects > 1 else []
    if len(primary) > 1:
        return [f"The primary effects {consequence} their number."]
    # Only a fit shows how many effects one analysis has, such as one for each arm or path.
    return [f"If the primary analysis has several effects, they {consequence} their number."]


def _looks_sentences(published: Published) -> list[str]:
    if published.is_blinded:  # any looks are in the unblinded store
        return []
    looks = published.table("looks").unique("look", keep="first").sort("look")
    if looks.is_empty():
        return ["No formal look has been taken."]
    subject = "A formal look was" if looks.height == 1 else "Formal looks were"
    finished = and_list(f"{count:,}" for count in looks["participants"])
    sentences = [f"{subject} taken at {finished} participants whose follow-up was over, analysed or not."]
    if published.table("looks")["correlation"].count():
        sentences.append("The boundaries take the correlation between looks from the participants that each analysed.")
    for look in looks.filter(pl.col("plan_changes").is_not_null())["look"]:
        sentences.append(f"The plan changed before look {look}.")

    for result in published.results.values():
        if result.is_primary and result.registration.missed_a_look:
            interval = "It has no repeated interval."
            if result.is_at_look:
                interval = (
                    "Its repeated interval uses only the alpha that was left, and does not allow for that choice."
                )
            title = published.labels.name(result.name)
            sentences += [f"The present “{title}” was not a primary analysis at every formal look.", interval]
    return sentences
