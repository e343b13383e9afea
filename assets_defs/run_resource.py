"""The resource through which the steps of one process share a run of the study."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import dagster as dg

from assets_defs.asset_metadata import AssetOutput
from dcee_pipeline.errors import PlanError
from dcee_pipeline.pipeline.run_start import publishing_run
from dcee_pipeline.pipeline.step_runner import as_instant
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study


@dataclass(frozen=True)
class RunSettings:
    """What a deployment fixes for every run of a study."""

    study: Path
    store: Path
    as_of: datetime | str | None = None
    scheduler: str | None = None
    unblind: bool = False


class SharedRun:
    """One run for all steps. It starts when a step first asks, so that a faulty study file is that step's failure."""

    def __init__(
        self, store: Path, start: Callable[[], AbstractContextManager[Run]], loaded: str | None = None
    ) -> None:
        self.store = store
        self.loaded = loaded  # the outline of the code location that requested the run, if it is out of date
        self.outputs: dict[dg.AssetKey, AssetOutput] = {}  # those that were computed on the present run
        self.reported_checks: dict[dg.AssetCheckKey, dg.AssetCheckResult] = {}
        self._start = start
        self._stack = ExitStack()
        self._run: Run | None = None

    def get(self) -> Run:
        """Return the run, and start it if this is the first step to ask."""
        if self._run is None:
            self._run = self._stack.enter_context(self._start())
        return self._run

    def close(self) -> None:
        """End the run. The next step to ask gets a new run, with the files and the clock as they are then."""
        self._run = None
        self.outputs.clear()
        self._stack.close()


def run_resource(settings: RunSettings) -> dg.ResourceDefinition:
    """Return the resource that gives each Dagster run a `SharedRun`, and ends it afterwards."""

    @dg.resource(
        description="One run of the study: its plan, files and clock.",
        config_schema={
            "lock": dg.Field(str, is_required=False, description="Makes this run a lock of that name."),
            "reason": dg.Field(str, is_required=False, description="Why the lock is made, or the plan was changed."),
            "supersedes": dg.Field(str, is_required=False, description="The lock to take again, on corrected data."),
            "as_of": dg.Field(str, is_required=False, description="Stops this run's clock at that ISO time."),
            "loaded": dg.Field(str, is_required=False, description="Only the sensor and the schedule set this."),
        },
    )
    def run(context: dg.InitResourceContext) -> Iterator[SharedRun]:
        config = context.resource_config or {}
        shared = SharedRun(settings.store, partial(_start, settings, config), config.get("loaded"))
        try:
            yield shared
        finally:
            shared.close()

    return run


def _start(settings: RunSettings, config: Mapping[str, str]) -> AbstractContextManager[Run]:
    """Read the study file as it is now, and return the context of a run that publishes."""
    # A lock that supersedes another has that one's time, whatever the deployment fixes.
    as_of = config.get("as_of", None if "supersedes" in config else settings.as_of)
    try:
        moment = as_instant(as_of) if as_of else None
    except ValueError:
        raise PlanError(f"as_of: '{as_of}' is not a time. Write 2026-11-12 or 2026-11-12T09:30:00Z.") from None
    study_file = load_study(settings.study)
    store = Store(settings.store)
    return publishing_run(
        study_file,
        store,
        moment,
        settings.scheduler,
        lock=config.get("lock"),
        reason=config.get("reason"),
        supersedes=config.get("supersedes"),
        unblind=settings.unblind,
    )
