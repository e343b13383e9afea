"""The code location that `dcee ui` serves."""

import os
import shutil
from contextlib import suppress
from pathlib import Path

import dagster as dg

from assets_defs.asset_keys import Keys
from assets_defs.definitions import plan_or_fault, study_definitions
from assets_defs.run_resource import RunSettings
from assets_defs.study_parts import Placement
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import salvaged_name

_SHOWN = "DCEE_UI_SHOWN_STUDY"


def _shown_study(study: Path) -> Path:
    """Return a copy of the study file as the code server loaded it.

    Each run's process loads this module again, and must find the assets that the UI offered. It inherits the variable
    from the code server, and a reloaded code server starts without it.
    """
    if _SHOWN not in os.environ:
        copy = Path(os.environ["DAGSTER_HOME"], "shown", str(os.getpid()), study.name)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            shutil.copyfile(study, copy)
        os.environ[_SHOWN] = str(copy)
    return Path(os.environ[_SHOWN])


def _definitions(study: Path, store: Store) -> dg.Definitions:
    """Return the study's definitions, in a code location that runs every step in one process."""
    plan, fault = plan_or_fault(_shown_study(study))
    settings = RunSettings(study, store.folder, unblind=store.is_unblinded)
    keys = Keys(plan.name if plan else salvaged_name(study))
    of_study = study_definitions(settings, Placement(keys), plan, fault)
    # "Materialize all" uses the code location's executor, and the default one starts a process for each step.
    return dg.Definitions.merge(of_study, dg.Definitions(executor=dg.in_process_executor))


defs = _definitions(Path(os.environ["DCEE_UI_STUDY"]), Store(Path(os.environ["DCEE_UI_STORE"])))
