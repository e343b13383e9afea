"""The check that the questions which `dcee init` left in a study file have been answered."""

from dcee_pipeline.checks.catalogue import Faults, declare
from dcee_pipeline.errors import counted
from dcee_pipeline.study.study_file import CONFIRM
from dcee_pipeline.study.yaml_text import Place


@declare(
    stage="decision_points",
    description=f"No key of the study file is marked {CONFIRM}.",
    remedy="A wrong choice there may give wrong results and no error. Check each value, and then delete its comment.",
)
def choices_confirmed(marked: list[Place]) -> Faults:
    """Name every key that is still marked."""
    # The keys under `exclude` are participants' ids.
    keys = ["exclude" if place[0] == "exclude" else ".".join(place) for place in marked]
    return Faults(len(keys), f"The study file has {counted(len(keys), 'key')} marked {CONFIRM}: {', '.join(keys)}.")
