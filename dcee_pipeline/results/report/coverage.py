"""The participant-by-day map of each sensor's coverage."""

import struct
import zlib
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.results.report.blocks import Plot
from dcee_pipeline.results.report.chart import Chart, round_ticks
from dcee_pipeline.results.report.wording import percent, shortened
from dcee_pipeline.results.version import Version
from dcee_pipeline.study.fields import slug
from dcee_pipeline.study.plan import Study

MOST_DAYS, MOST_MAPS, MOST_NAMED = 730, 8, 50
MOST_DISTINCT = 200  # with more participants the rows blur, so each day's totals are drawn too
FEW = 0.25  # of the median day's samples
# In order of lightness, so that the map also reads in greyscale.
STATES = {"Not yet reached": "#ffffff", "Samples": "#bcd9ec", "Few samples": "#e69f00", "No samples": "#5c2400"}
NOT_REACHED, SAMPLES, FEW_SAMPLES, NO_SAMPLES = range(len(STATES))


@dataclass(frozen=True)
class Coverage:
    sensor: str
    summary: str
    plots: list[Plot]


def coverage(version: Version, study: Study, people: pl.DataFrame, points: pl.DataFrame) -> list[Coverage]:
    """`people` comes from `with_days_over`, and `points` is the `decision_points` table."""
    people = people.filter(pl.col("status") != "excluded")
    if not study.sources.sensors or people.is_empty():
        return []
    people = people.sort("first_day", "participant", nulls_last=True)
    sensor_days = version.table("sensor_days")
    found = []
    for index, sensor in enumerate(study.sources.sensors):
        days = sensor_days.filter(sensor=sensor)
        last = _last_day(study, sensor, days, points)
        states = _day_states(people, days, last)
        summary = _summary(people, states)
        plots = [_map(sensor, people, states, summary)] if index < MOST_MAPS else []
        if plots and people.height > MOST_DISTINCT and states.any():
            plots.append(_daily_shares(sensor, states, summary))
        found.append(Coverage(sensor, summary, plots))
    return found


def _last_day(study: Study, sensor: str, days: pl.DataFrame, points: pl.DataFrame) -> int:
    """`sensor_days` is complete up to here; past it, an absent row need not mean absent samples."""
    outcomes = [one for one in study.outcomes.values() if getattr(one, "sensor", None) == sensor]
    ends = [span[1] for one in outcomes if (span := getattr(one, "days", None))]
    if study.follow_up:
        ends.append(study.follow_up.days)
    else:
        ends += [points.select(pl.max("day")).item() or days.select(pl.max("day")).item() or 1]
    return int(min(max(ends), MOST_DAYS))


def _day_states(people: pl.DataFrame, days: pl.DataFrame, last: int) -> NDArray[np.uint8]:
    """(participants, days). A day that is under way counts as not reached, since its samples are still to come."""
    is_over = np.arange(1, last + 1) <= people["days_over"].to_numpy()[:, None]
    rows = people.select("participant").with_row_index().join(days.filter(pl.col("day") <= last), on="participant")
    samples = np.zeros(is_over.shape, np.int64)
    samples[rows["index"].to_numpy(), rows["day"].to_numpy() - 1] = rows["samples"].to_numpy()
    filled = samples[is_over & (samples > 0)]
    few = FEW * np.median(filled) if len(filled) else 0
    states = np.select([~is_over, samples == 0, samples < few], [NOT_REACHED, NO_SAMPLES, FEW_SAMPLES], SAMPLES)
    return states.astype(np.uint8)


def _summary(people: pl.DataFrame, states: NDArray[np.uint8]) -> str:
    over, empty = (states != NOT_REACHED).sum(axis=1), (states == NO_SAMPLES).sum(axis=1)
    total, covered = int(over.sum()), int(over.sum() - empty.sum())
    if not total:
        return "No participant has completed a study day yet."
    text = (
        f"There are samples on {covered:,} of {counted(total, 'completed participant-day')} "
        f"({percent(covered, total)}) up to study day {states.shape[1]}."
    )
    worst = [row for row in np.argsort(-empty, kind="stable")[:3].tolist() if empty[row]]
    gaps = listing(f"{shortened(people['participant'][row], 40)} ({empty[row]} of {over[row]})" for row in worst)
    return f"{text} Most days without any: {gaps}." if worst else text


def _map(sensor: str, people: pl.DataFrame, states: NDArray[np.uint8], summary: str) -> Plot:
    count, last = states.shape
    is_named = count <= MOST_NAMED
    height = max(count * 11, 90) if is_named else min(max(count * 3, 300), 560)
    chart = Chart((0.5, last + 0.5), (count + 0.5, 0.5), height, left=104 if is_named else 72)
    chart.image(_png(states))
    if is_named:
        chart.y_ticks(enumerate((shortened(one, 12) for one in people["participant"]), 1), grid=False, size=10)
    else:
        chart.y_ticks(((tick, f"{tick:,.0f}") for tick in round_ticks(1, count, 8, whole=True)), grid=False)
    for label, colour in STATES.items():
        chart.swatch(colour, label)
    caption = (
        "One row for each participant, earliest start first. Few samples means under a quarter of the median day's. "
        "A day that was still under way counts as not yet reached."
    )
    svg = chart.svg("Study day", "Participant" if is_named else "Participants, in order of start")
    return Plot(f"{slug(sensor)}_coverage", f"Map of {sensor} samples by participant and day. {summary}", caption, svg)


def _daily_shares(sensor: str, states: NDArray[np.uint8], summary: str) -> Plot:
    over = (states != NOT_REACHED).sum(axis=0)
    chart, bottom = Chart((0.5, len(over) + 0.5), (0, 1), height=140), np.zeros(len(over))
    chart.y_ticks((tick, f"{tick:.0%}") for tick in round_ticks(0, 1, 5))
    for state, (label, colour) in list(enumerate(STATES.items()))[SAMPLES:]:
        top = bottom + (states == state).sum(axis=0) / np.maximum(over, 1)
        chart.boxes(((day + 0.56, day + 1.44, bottom[day], top[day]) for day in range(len(over))), colour, label)
        bottom = top
    caption = "The map's columns as shares of the participants who have completed each day."
    svg = chart.svg("Study day", "Share of participants")
    return Plot(f"{slug(sensor)}_days", f"Share of participants with {sensor} samples by day. {summary}", caption, svg)


def _png(states: NDArray[np.uint8]) -> bytes:
    """A PNG with a palette. Cells are many pixels wide, so that a viewer's smoothing leaves their edges sharp."""
    pixels = states.repeat(max(1_000 // states.shape[0], 1), axis=0).repeat(max(1_400 // states.shape[1], 1), axis=1)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 3, 0, 0, 0),
        b"PLTE": bytes.fromhex("".join(colour[1:] for colour in STATES.values())),
        b"IDAT": zlib.compress(np.pad(pixels, ((0, 0), (1, 0))).tobytes()),  # each row starts with filter type 0
        b"IEND": b"",
    }
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))
        for kind, body in chunks.items()
    )
