"""The participant-by-day map of each sensor's coverage."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dcee_pipeline.errors import counted, listing
from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.report.drawing.monitoring_axes import draw_boxes, labelled, monitoring_axes, show_shares, swatch
from dcee_pipeline.report.drawing.plot_style import PALE_BLUE
from dcee_pipeline.report.words.digits import percent
from dcee_pipeline.report.words.phrases import shortened
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.value_types import slug
from dcee_pipeline.study.variable_keys import SensorOutcome

MOST_DAYS = 730
MOST_MAPS = 8
MOST_NAMED = 50  # participants, on a map's axis
MOST_DISTINCT = 200  # with more participants the rows blur, so each day's totals are drawn too
PIXELS = 500  # at least, along each side of a map
FEW = 0.25  # of the median day's samples
# In order of lightness, so that the map also reads in greyscale.
STATES = {"Not yet reached": "#ffffff", "Samples": PALE_BLUE, "Few samples": "#e69f00", "No samples": "#5c2400"}
NOT_REACHED, SAMPLES, FEW_SAMPLES, NO_SAMPLES = range(len(STATES))


@dataclass(frozen=True)
class Coverage:
    """On which days one sensor has samples, in words and as plots."""

    sensor: str
    summary: str
    plots: list[Plot]


def coverage(published: Published, people: pl.DataFrame) -> list[Coverage]:
    """Each sensor's coverage. `people` is the `participants` table with each one's `days_over`."""
    study = published.study
    people = people.filter(pl.col("status") != "excluded")
    if not study.sources.sensors or people.is_empty():
        return []
    people = people.sort("first_day", "participant", nulls_last=True)
    sensor_days = published.table("sensor_days")
    coverages = []
    for index, sensor in enumerate(study.sources.sensors):
        days = sensor_days.filter(sensor=sensor)
        last = last_sampled_day(study, sensor, days, published.points)
        states = _day_states(people, days, last)
        summary = _summary(people, states)
        plots = [_map(sensor, people, states, summary)] if index < MOST_MAPS else []
        if plots and people.height > MOST_DISTINCT and states.any():
            plots.append(_daily_shares(sensor, states, summary))
        coverages.append(Coverage(published.labels.name(sensor), summary, plots))
    return coverages


def last_sampled_day(study: Study, sensor: str, days: pl.DataFrame, points: pl.DataFrame) -> int:
    """The last study day up to which `sensor_days` is complete. Past it, an absent row need not mean no samples."""
    ends = [
        outcome.days[1]
        for outcome in study.outcomes.values()
        if isinstance(outcome, SensorOutcome) and outcome.sensor == sensor and outcome.days and outcome.days[1] > 0
    ]
    if study.follow_up:
        ends.append(study.follow_up.days)
    else:
        last_logged = points.select(pl.max("day")).item()
        last_sampled = days.select(pl.max("day")).item()
        ends.append(last_logged or last_sampled or 1)
    return int(min(max(ends), MOST_DAYS))


def _day_states(people: pl.DataFrame, days: pl.DataFrame, last: int) -> NDArray[np.uint8]:
    """Each day's place in STATES, as (participants, days).

    A day that is under way counts as not reached, since its samples are still to come.
    """
    is_over = np.arange(1, last + 1) <= people["days_over"].to_numpy()[:, None]
    rows = people.select("participant").with_row_index().join(days.filter(pl.col("day") <= last), on="participant")
    samples = np.zeros(is_over.shape, np.int64)
    samples[rows["index"].to_numpy(), rows["day"].to_numpy() - 1] = rows["samples"].to_numpy()
    filled = samples[is_over & (samples > 0)]
    few = FEW * np.median(filled) if len(filled) else 0
    states = np.select([~is_over, samples == 0, samples < few], [NOT_REACHED, NO_SAMPLES, FEW_SAMPLES], SAMPLES)
    return states.astype(np.uint8)


def _summary(people: pl.DataFrame, states: NDArray[np.uint8]) -> str:
    days_over = (states != NOT_REACHED).sum(axis=1)
    empty_days = (states == NO_SAMPLES).sum(axis=1)
    total = int(days_over.sum())
    covered = total - int(empty_days.sum())
    if not total:
        return "No participant has completed a study day yet."
    text = (
        f"There are samples on {covered:,} of {counted(total, 'completed participant-day')} "
        f"({percent(covered, total)}) up to study day {states.shape[1]}."
    )
    emptiest = [row for row in np.argsort(-empty_days, kind="stable")[:3].tolist() if empty_days[row]]
    if not emptiest:
        return text
    gaps = [f"{shortened(people['participant'][row], 40)} ({empty_days[row]} of {days_over[row]})" for row in emptiest]
    return f"{text} Most days without any: {listing(gaps)}."


def _map(sensor: str, people: pl.DataFrame, states: NDArray[np.uint8], summary: str) -> Plot:
    names = people["participant"].to_list() if people.height <= MOST_NAMED else []
    drawing = Drawing.of(_draw_map, states=states, participants=names)
    caption = (
        "One row for each participant, earliest start first. Few samples means under a quarter of the median day's. "
        "A day that was still under way, or came after a withdrawal, counts as not yet reached."
    )
    description = f"Map of {sensor} samples by participant and day. {summary}"
    return Plot(f"{slug(sensor)}_coverage", description, caption, drawing)


def _draw_map(states: NDArray[np.uint8], participants: list[str]) -> Figure:
    """Draw a cell for each participant's day. `participants` names the rows, and is empty if they are too many."""
    count, last = states.shape
    is_named = bool(participants)
    height = max(count * 0.11, 0.9) if is_named else min(max(count * 0.028, 3), 5.3)
    with monitoring_axes((0.5, last + 0.5), height) as ax:
        # Cells are several pixels wide, so that a viewer's smoothing leaves their edges sharp.
        colours = (to_rgba_array(list(STATES.values())) * 255).round().astype(np.uint8)[states]
        pixels = colours.repeat(max(PIXELS // count, 1), axis=0).repeat(max(PIXELS // last, 1), axis=1)
        ax.imshow(pixels, aspect="auto", interpolation="none", extent=(0.5, last + 0.5, count + 0.5, 0.5))
        ax.spines[:].set_visible(True)
        if is_named:
            names = [shortened(participant, 11) for participant in participants]
            ax.set_yticks(range(1, count + 1), names, size=7)
            ax.tick_params(axis="y", length=0)
        key = [swatch(colour, label) for label, colour in STATES.items()]
        return labelled(ax, key, "Study day", "Participant" if is_named else "Participants, in order of start")


def _daily_shares(sensor: str, states: NDArray[np.uint8], summary: str) -> Plot:
    description = f"Share of participants with {sensor} samples by day. {summary}"
    caption = "The map's columns as shares of the participants who have completed each day."
    return Plot(f"{slug(sensor)}_days", description, caption, Drawing.of(_draw_shares, states=states))


def _draw_shares(states: NDArray[np.uint8]) -> Figure:
    """Draw each study day's states as a stacked bar."""
    reached = (states != NOT_REACHED).sum(axis=0)  # how many participants have completed each day
    days = np.arange(1, len(reached) + 1)
    bottom = np.zeros(len(days))
    key = []
    with monitoring_axes((0.5, len(days) + 0.5), 1.4) as ax:
        show_shares(ax)
        for state, (label, colour) in list(enumerate(STATES.items()))[SAMPLES:]:
            top = bottom + (states == state).sum(axis=0) / np.maximum(reached, 1)
            key.append(draw_boxes(ax, zip(days - 0.44, days + 0.44, bottom, top, strict=True), colour, label))
            bottom = top
        return labelled(ax, key, "Study day", "Share of participants")
