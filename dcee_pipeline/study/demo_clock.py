"""The demo's own clock. Its logs grow only on request, so by the real clock they would soon look cut off."""

import os
from datetime import UTC, date, datetime, time
from pathlib import Path

from dcee_pipeline.errors import PlanError
from dcee_pipeline.study.plan import Study

CLOCK_FILE = ".dcee-demo-clock"
DEMO_NAME = "demo"
DEMO_LOG = "decisions/*.jsonl"


def demo_time(study: Study, folder: Path) -> datetime | None:
    """Return the time at which the demo's clock stands, or None if the study in `folder` is not the demo."""
    # Someone may make the demo's study file into their own, and a stopped clock would then hide their new rows.
    if study.name != DEMO_NAME or study.sources.decisions.path != DEMO_LOG:
        return None
    if not (folder / CLOCK_FILE).exists():
        return None
    return datetime.combine(read_day(folder / CLOCK_FILE), time(), UTC)


def read_day(path: Path) -> date:
    """Return the date that one of the demo's files holds."""
    try:
        return date.fromisoformat(path.read_text("ascii").strip())
    except ValueError:
        raise PlanError(f"{path} should hold a date, and does not. Make a new demo in another folder.") from None


def write_day(path: Path, day: date) -> None:
    """Replace the date in one of the demo's files at a stroke, since the sensor may be reading it."""
    draft = path.with_name(f"{path.name}.{os.getpid()}")
    draft.write_text(f"{day}\n", "ascii")
    draft.replace(path)
