"""Compares a run's inputs with the last version's, for files and rows that have gone."""

from collections.abc import Callable
from contextlib import suppress
from datetime import datetime
from typing import cast

import polars as pl

from dcee_pipeline.checks.catalogue import Check
from dcee_pipeline.checks.source_checks import nothing_vanished
from dcee_pipeline.errors import StoreError, counted
from dcee_pipeline.ingest.files.input_files import InputFile
from dcee_pipeline.messages import Message, MessagePiece
from dcee_pipeline.store.store import Store
from dcee_pipeline.store.stored_messages import has_outline, read_message
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study


def vanished(
    study: Study,
    store: Store,
    files: dict[str, list[InputFile]],
    as_of: datetime,
    table_of: Callable[[str], pl.DataFrame],
) -> list[Check]:
    """Return the check `nothing_vanished`, which passes if the store has no readable version.

    `table_of` gives what this run has of a source: its decision points, its samples by day, or its participants.
    """
    with suppress(StoreError, KeyError):
        return [_compare_with(store.version(), study, files, as_of, table_of)]
    return [nothing_vanished(None, [], [])]


def _compare_with(
    last: Version,
    study: Study,
    files: dict[str, list[InputFile]],
    as_of: datetime,
    table_of: Callable[[str], pl.DataFrame],
) -> Check:
    # Both are by source and file name.
    before = {(file["source"], file["file"]): file for file in last.manifest["inputs"] if file["source"] in files}
    now = {(source, file.name): file for source, own_files in files.items() for file in own_files}
    hashes_before = {key: file["sha256"] for key, file in before.items()}
    hashes_now = {key: file.sha256 for key, file in now.items()}
    if hashes_before == hashes_now:
        return _last_result(last)

    contents_now = {(source, sha256) for (source, _), sha256 in hashes_now.items()}
    altered: dict[str, list[str]] = {}  # by source; a file that was only renamed is not altered
    gone = []
    losses = []
    for (source, name), file in before.items():
        if (source, file["sha256"]) in contents_now:
            continue
        altered.setdefault(source, []).append(name)
        if (source, name) not in now:
            gone.append(name)
        elif file["bytes"] and not now[source, name].size:
            losses.append(Message("{file} is now empty", file=name))
    if as_of >= last.as_of:  # a backdated run rightly has fewer rows
        for source, names in altered.items():
            rows = _lost_rows(last, study, source, table_of(source))
            if rows:
                losses.append(f"{source} lacks " + rows + ", after a change of " + Message.listing(names, 3, "file"))
    return nothing_vanished(last.number, gone, losses)


def _last_result(last: Version) -> Check:
    """With the same inputs, what the last version said of them still holds."""
    rows = last.table("checks").filter(check="nothing_vanished").to_dicts()
    if not rows:
        return nothing_vanished(None, [], [])
    text = rows[0]["message"]
    if has_outline(last.manifest, text):
        message = read_message(last.manifest, text)
    else:
        # Nobody knows whom an earlier release's text names, which is what a quote stands for.
        pieces = read_message(last.manifest, text, files=[file["file"] for file in last.manifest["inputs"]]).pieces
        message = Message.from_pieces(
            piece if piece.kind == "file" else MessagePiece(piece.text, "quote") for piece in pieces
        )
    return cast(Check, {"participants": None, **rows[0], "typed_message": message})


def _lost_rows(last: Version, study: Study, source: str, now: pl.DataFrame) -> Message | None:
    """Say how many of the last version's rows the source lacks, and whose they are."""
    sensor = source.removeprefix("sensors.")
    logs = {component.source: component for component in study.components.values() if component.form == "log"}
    if source in logs:
        keys = ["participant", "time" if "time" in now.columns else "decision"]
        before = last.table(logs[source].table, keys)
        if before.columns != keys:
            return None
        return _shortfall(study, _rows_by(keys, before), _rows_by(keys, now), keys, "decision point")
    if sensor in study.sources.sensors:
        before = last.table("sensor_days").filter(sensor=sensor).rename({"samples": "rows"})
        if study.sources.sensors[sensor].deleted or study.sources.sensors[sensor].prefer:
            before = before.with_columns(rows=1)  # a later export may rightly withdraw some of a day's samples
        return _shortfall(study, before, now.rename({"count": "rows"}), ["participant", "day"], "sample")
    if source == "participants":
        keys = ["participant"]
        before = last.table("participants").filter(pl.col("status") != "excluded")
        return _shortfall(study, _rows_by(keys, before), _rows_by(keys, now), keys, "participant")
    fewer = sum(last.table("sources").filter(source=source)["rows_read"]) - now["rows_read"][0]
    if fewer <= 0 or source.startswith("deleted."):
        return None
    return Message.of(counted(int(fewer), "row"))


def _rows_by(keys: list[str], table: pl.DataFrame) -> pl.DataFrame:
    return table.drop_nulls(keys).group_by(keys).agg(rows=pl.len())


def _shortfall(study: Study, before: pl.DataFrame, now: pl.DataFrame, keys: list[str], noun: str) -> Message | None:
    """Compare two counts of `rows` by the `keys`, for the participants who are not excluded."""
    both = before.filter(~pl.col("participant").is_in(list(study.exclude))).join(now, keys, "left")
    lost = pl.col("rows").cast(int) - pl.col("rows_right").fill_null(0)
    short = both.select("participant", lost=lost).filter(pl.col("lost") > 0)
    if short.is_empty():
        return None
    template = "{amount} ({participants})" if noun == "participant" else "{amount} (of {participants})"
    amount = counted(int(short["lost"].sum()), noun)
    return Message(template, amount=amount, participants=short["participant"].unique().sort())
