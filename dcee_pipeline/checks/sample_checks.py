"""Checks of what a sensor's files say of their samples, in the columns beside the values."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import polars as pl

from dcee_pipeline.checks.catalogue import Check, Faults, declare
from dcee_pipeline.checks.file_record import file_and_line
from dcee_pipeline.errors import counted
from dcee_pipeline.messages import Message
from dcee_pipeline.study.source_keys import SensorSource

# A counter's changes have at most this share of falls. Other values fall about as often as they rise.
MOST_FALLS = 0.22
COUNTER_Z = 4
KINDS_SHOWN = 4
DEVICES_SHOWN = 3
LABELS_KEPT = 20  # for each participant and column, the first in sorted order
PREFERRED_KEPT = 1_000  # of the values in the column that `prefer` names, the first in sorted order


class OwnLength(NamedTuple):
    """A column that says how long a file's samples last, where the plan does not use it."""

    column: str
    meaning: str  # "start", "end", "duration", or "time" for the source's own time if it is named like an end
    longest: float  # in seconds


@declare(
    stage="sensor",
    description="Every sensor row can be read.",
    remedy="See the set_aside table. Mend the rows, or list their values under 'missing_values'.",
)
def samples_readable(source: str, unreadable: pl.DataFrame) -> Faults:
    """Report the rows that were set aside as unreadable, with the first as an example."""
    if unreadable.is_empty():
        return Faults(0, subject=source)
    count = int(unreadable["rows"].sum())
    first = unreadable.row(0, named=True)
    message = Message(
        "Set aside {rows}, such as {place}: {quote}.",
        rows=counted(count, "unreadable row"),
        place=file_and_line(first["file"], first["line"]),
        quote=first["detail"],
        about=[first["participant"]],
    )
    return Faults(count, message, subject=source)


def label_checks(
    source: str,
    parts: list[pl.DataFrame],
    meaning_of: Callable[[str], str | None],
    owners: Mapping[str, str],
    unmatched: Message | None,
) -> list[Check]:
    """Return the checks of the columns that give a sample's type, unit or device.

    Each part has, for an id and a `column`, when each `label` occurs. `owners` has the participant of each id that is
    a device's. `unmatched` comes from `unmatched_preference`.
    """
    kinds = {}
    devices = {}
    if parts:
        # Each batch lists only its first labels. Only the first of all batches are the same however files were cut.
        is_among_first = pl.col("label").rank("dense").over("participant", "column") <= LABELS_KEPT
        all_labels = pl.concat(parts).filter(is_among_first).sort("column")
        for (column,), labels in all_labels.group_by("column", maintain_order=True):
            if meaning_of(column) == "device":
                devices[column] = labels
            else:
                kinds[column] = labels
    return [samples_one_kind(source, kinds, owners), samples_one_device(source, devices, owners, unmatched)]


@declare(
    stage="sensor",
    description="A sensor's samples are of one type and one unit.",
    remedy=(
        "Keep one with the source's 'where', or convert them under 'columns'. If they belong together, name the column "
        "as its 'key'."
    ),
)
def samples_one_kind(source: str, labels_by_column: Mapping[str, pl.DataFrame], owners: Mapping[str, str]) -> Faults:
    """Find the columns of types or units that have more than one value."""
    mixtures = []
    for column, labels in labels_by_column.items():
        kinds = labels["label"].unique().sort()
        if kinds.str.to_lowercase().n_unique() > 1:
            holders = _participants(_sole_holders(labels, kinds[:KINDS_SHOWN]), owners)
            shown = _quoted(kinds, KINDS_SHOWN)
            mixtures.append(Message("'{column}' is {shown}", column=column, shown=shown, about=holders))
    return Faults(len(mixtures), f"{source} mixes samples: " + Message.join("; ", mixtures) + ".", subject=source)


@declare(
    stage="sensor",
    description="No participant's samples come from two devices at once, and 'prefer' matches their values.",
    remedy=(
        "Say which counts where they overlap, as in 'prefer: {device: [Watch, iPhone]}' with the values as the files "
        "spell them, or keep one with 'where'."
    ),
)
def samples_one_device(
    source: str, labels_by_column: Mapping[str, pl.DataFrame], owners: Mapping[str, str], unmatched: Message | None
) -> Faults:
    """Report a `prefer` that matches nothing, or else find the participants who have two devices at once."""
    if unmatched:
        return Faults(1, f"In {source}, " + unmatched + ".", subject=source)
    overlaps = []
    for column, labels in labels_by_column.items():
        spans = labels.group_by("participant", "label").agg(pl.min("first_time"), pl.max("last_time"))
        spans = spans.sort("participant", "first_time", "label")
        # One device that takes over from another is no fault.
        end_of_earlier = pl.col("last_time").cum_max().shift().over("participant")
        ids = spans.filter(pl.col("first_time") < end_of_earlier)["participant"].unique(maintain_order=True)
        if ids.is_empty():
            continue
        overlap = Message(
            "'{column}' is {devices} for {ids}",
            column=column,
            devices=_quoted(spans.filter(participant=ids[0])["label"], DEVICES_SHOWN),
            ids=Message.listing(ids, most=3, kind="quote"),  # as the files have them, so perhaps the ids of devices
            about=_participants(ids[:3], owners),
        )
        overlaps.append(overlap)
    return Faults(len(overlaps), f"{source} adds up devices: " + Message.join("; ", overlaps) + ".", subject=source)


def _quoted(values: Iterable[str], most: int) -> Message:
    return Message.listing((repr(value[:60]) for value in values), most, kind="quote")


def _participants(ids: Iterable[str], owners: Mapping[str, str]) -> list[str]:
    return [owners.get(logged_id, logged_id) for logged_id in ids]


def _sole_holders(labels: pl.DataFrame, shown: pl.Series) -> list[str]:
    """Return those who alone have one of the labels that a message shows."""
    holders = labels.filter(pl.col("label").is_in(shown.implode())).select("label", "participant").unique()
    return holders.filter(pl.col("label").is_unique())["participant"].sort().to_list()


def unmatched_preference(source: SensorSource, values: list[str]) -> Message | None:
    """Return the fault of the source's `prefer`, if it has one, given the `values` that its column has.

    A listed value that matches nothing is a fault if all are like that, or if it is part of an unlisted one.
    """
    values = sorted(values)[:PREFERRED_KEPT]  # each batch lists this many, so any more depend on how files were cut
    present = {value.lower() for value in values}
    for column, listed in source.prefer.items():
        wanted = {value.lower() for value in listed}
        if not wanted & present:
            return Message(
                "'prefer' lists {listed}, and matches no value of '{column}', which is {values}",
                listed=_quoted(listed, DEVICES_SHOWN),
                column=column,
                values=_quoted(values, DEVICES_SHOWN) if values else "empty",
            )
        unlisted = [value for value in values if value.lower() not in wanted]
        for preferred in listed:
            longer = [value for value in unlisted if preferred.lower() in value.lower()]
            if longer and preferred.lower() not in present:
                template = "'prefer' lists {quote!r}, which matches no whole value of '{column}'. It has {longer}"
                return Message(template, quote=preferred, column=column, longer=_quoted(longer, DEVICES_SHOWN))
    return None


@declare(
    name="sample_lengths_declared",
    stage="sensor",
    description="No sample lasts longer than the plan says.",
    remedy=(
        "Name the start as the source's 'time', and give 'end' or 'duration'. Otherwise a feature can hold what came "
        "after the treatment."
    ),
)
def lengths_declared(name: str, source: SensorSource, own_lengths: Mapping[str, OwnLength]) -> Faults:
    """Report the files whose samples have lengths that the plan does not use, with the first as an example."""
    if not own_lengths:
        return Faults(0, subject=name)
    file = next(iter(own_lengths))
    column, meaning, longest = own_lengths[file]
    if meaning == "start":
        template = "In {file}, samples start at '{column}', before the source's time '{time}'."
    elif meaning == "time":
        template = (
            "In {file}, '{column}' is named like the end of a sample, and is read as its start. Compute the start "
            "under 'columns'."
        )
    else:
        template = "In {file}, '{column}' gives samples of up to {longest:,.0f} s, but 'span' is {span:,.0f} s."
    span = source.span.total_seconds()
    message = Message(template, file=file, column=column, time=source.time, longest=longest, span=span)
    return Faults(len(own_lengths), message, subject=name)


def rises_like_a_counter(rises: int, falls: int) -> bool:
    """Return whether values that changed like this are a running total: they seldom fall, and not by chance."""
    changes = rises + falls
    return falls < MOST_FALLS * changes and rises - falls > COUNTER_Z * math.sqrt(changes)
