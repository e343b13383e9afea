"""Enrolment over time against the target, and when it will end at the rate so far."""

import math
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import polars as pl
from matplotlib.artist import Artist
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dcee_pipeline.errors import counted
from dcee_pipeline.report.content.blocks import Plot
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.report.drawing.monitoring_axes import ROUND_STEPS, labelled, monitoring_axes
from dcee_pipeline.report.drawing.plot_style import COLOURS, GREY
from dcee_pipeline.report.words.digits import number

LONGEST_PROJECTION = 3_650  # days


@dataclass(frozen=True)
class Enrolment:
    """How enrolment has gone, in words and as a plot."""

    summary: str
    plot: Plot


def enrolment(published: Published, people: pl.DataFrame) -> Enrolment | None:
    """The enrolment so far, or None if nobody has started or the logs have no dates.

    `people` is the `participants` table with each one's `days_over`.
    """
    starts = people.filter(pl.col("days_over") >= 0)["first_day"].sort().to_list()
    if not starts:
        return None
    target = published.study.planned_participants
    summary = f"{counted(len(starts), 'participant')} started from {starts[0]} to {starts[-1]}"
    summary += f", of {target:,} planned." if target else "."
    if "excluded" in people["status"]:
        summary += " Those whom the plan excludes are not counted."
    today = max(published.data_end.date(), starts[-1])
    projected_end = None
    if target and len(starts) < target and published.is_interim:
        projected_end, projection = _projection(published, starts, target, today)
        summary += f" {projection}"
    until = today if projected_end else starts[-1]
    drawing = Drawing.of(_draw, starts=starts, until=until, target=target, end=projected_end)
    plot = Plot("enrolment", f"Enrolment over time. {summary}", "The number enrolled by each date.", drawing)
    return Enrolment(summary, plot)


def _projection(published: Published, starts: list[date], target: int, today: date) -> tuple[date | None, str]:
    """The day on which the target would be reached, unless that is too far off to say, and a sentence about it."""
    days_so_far = (today - starts[0]).days + 1
    weekly_rate = 7 * len(starts) / days_so_far
    days_to_go = math.ceil((target - len(starts)) * days_so_far / len(starts))
    opening = f"At the rate so far, {number(weekly_rate, weekly_rate)} a week, enrolment is projected to"
    if days_to_go > LONGEST_PROJECTION:
        return None, f"{opening} take more than ten years."
    end = today + timedelta(days_to_go)
    follow_up = published.study.follow_up
    if follow_up is None:
        return end, f"{opening} end on {end}."
    return end, f"{opening} end on {end}, and follow-up on {end + timedelta(follow_up.days - 1)}."


def _draw(starts: list[date], until: date, target: int | None, end: date | None) -> Figure:
    """Draw the number enrolled by each date up to `until`, and a dotted line from there to the projected `end`."""
    days, counts = np.unique(date2num(starts), return_counts=True)
    left = days[0]
    latest = date2num(until)
    right = date2num(end or until)
    margin = max(0.03 * (right - left), 3)
    with monitoring_axes((left - margin, right + margin), 1.7) as ax:
        totals = [0, *counts.cumsum(), len(starts)]
        key: list[Artist] = []
        key += ax.step([left, *days, latest], totals, where="post", color=COLOURS[0], label="Enrolled")
        if end and target:
            key += ax.plot([latest, right], [len(starts), target], ":", color=COLOURS[0], label="At the rate so far")
        if target:
            key.append(ax.axhline(target, color=GREY, linewidth=1, linestyle="--", label="Target"))
        ax.set_ylim(0, 1.08 * max(len(starts), target or 0))
        dates = AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set(major_locator=dates, major_formatter=ConciseDateFormatter(dates))
        ax.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=ROUND_STEPS))
        return labelled(ax, key, "Date of study day 1", "Participants")
