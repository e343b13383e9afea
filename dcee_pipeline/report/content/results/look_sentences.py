"""What the report and the terminal say of the planned looks. It loads no matplotlib."""

import polars as pl

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.result import Result
from dcee_pipeline.report.words import digits
from dcee_pipeline.report.words.digits import Row


def looks_sentence(published: Published, result: Result) -> str:
    """What this version's look found for each of an analysis's effects, or else where each stands."""
    sentences = []
    for (part,), looks in result.table("looks").group_by("effect", maintain_order=True):
        own = looks.filter(pl.col("label").eq_missing(published.version.lock))
        text = _this_look(own.row(0, named=True), looks) if own.height else boundary_state(looks)
        sentences.append(f"{result.labels.part(part)}: {text}" if part else text)
    if result.is_primary and (last_look := last_look_sentence(published)):
        sentences.append(last_look)
    return " ".join(sentences)


def last_look_sentence(published: Published) -> str:
    """That the last look is still to be taken, and when, if that is so."""
    study = published.study
    looks = published.table("looks")
    if published.is_blinded or not study.monitoring or looks["final"].any():
        return ""
    if not published.is_interim:
        return "The trial is over, but the last look is still to be taken: lock the study to take it."
    if looks.is_empty():
        return ""
    planned = counted(study.planned_participants or 0, "participant")
    return f"The last look is still to be taken, with {planned} finished or at the close."


def conditional_power_sentence(look: Row) -> str:
    """The conditional power and the direction that it supposes. The final look has none."""
    if look["conditional_power"] is None:
        return ""
    power = digits.percent(look["conditional_power"])
    return f"The conditional power is {power}, if the estimated {direction(look)} is the truth."


def _this_look(look: Row, looks: pl.DataFrame) -> str:
    which = f"look {look['look']} (“{look['label']}”){', the last' if look['final'] else ''}"
    outcome = f"crossed, by the estimated {direction(look)}" if look["crossed"] else "not crossed"
    if looks["crossed"].any():
        sentences = [f"This is {which}, and its boundary was {outcome}.", boundary_state(looks)]
    else:
        sentences = [boundary_state(looks), f"This is {which}."]
    return " ".join(filter(None, [*sentences, conditional_power_sentence(look)]))


def direction(look: Row) -> str:
    """Which way the estimate points. That of a ratio is stored as its log."""
    return "increase" if look["estimate"] > 0 else "decrease"


def boundary_state(looks: pl.DataFrame) -> str:
    """Say at which of these looks a boundary was first crossed, or that none has been."""
    crossed = looks.filter("crossed")
    if crossed.is_empty():
        return f"No boundary has been crossed in {counted(looks.height, 'formal look')}."
    return f"A boundary was first crossed at look {crossed['look'][0]} (“{crossed['label'][0]}”)."
