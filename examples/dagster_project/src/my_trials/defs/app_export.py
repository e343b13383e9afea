"""Your own upstream asset. A real one would fetch the app's log; this one simulates it."""

import random
from datetime import datetime, timedelta
from pathlib import Path

import dagster as dg

LOG = Path(__file__).parents[3] / "data" / "decisions.csv"


@dg.asset
def app_export() -> None:
    """A simulated decision log: 40 participants, one decision point a day for 4 weeks."""
    draw, lines = random.Random(0), ["id,time,sent,mood,steps"]
    for participant in range(40):
        habit = draw.gauss(6_000, 800)
        for day in range(28):
            sent, time = draw.random() < 0.5, datetime(2025, 3, 3, 9) + timedelta(days=day)
            habit += 200 * sent * (day < 21)
            lines.append(f"p{participant},{time},{sent:d},{draw.randint(1, 5)},{draw.gauss(habit, 500):.0f}")
    LOG.parent.mkdir(exist_ok=True)
    LOG.write_text("\n".join(lines) + "\n")
