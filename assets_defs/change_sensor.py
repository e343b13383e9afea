"""Starts a run when a study's inputs change, again if that run fails, and when they stay out of reach."""

import json
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple

import dagster as dg

from assets_defs.asset_keys import store_tag
from assets_defs.dagster_internals import RecordedRun, recorded_runs
from assets_defs.run_resource import RunSettings
from assets_defs.study_parts import Placement
from assets_defs.upstream_activity import work_on
from dcee_pipeline.errors import DceeError, StoreError
from dcee_pipeline.ingest.files.input_files import NoFilesError
from dcee_pipeline.pipeline.input_watching import look
from dcee_pipeline.store.cache_keys import content_hash
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.plan import Study
from dcee_pipeline.study.study_file import load_study

INPUTS_TAG = "dcee/inputs"  # the fingerprint of the inputs that a run was started for
ATTEMPT_TAG = "dcee/attempt"  # counts the runs that were started for those inputs, from 1
AS_OF_TAG = "dcee/as_of"  # marks a run whose clock was set
LOADED_TAG = "dcee/loaded"  # the hash of the plan that the code location had loaded when a run was requested
UNSEEN = "unseen"  # stands for the fingerprint when the inputs cannot be looked at

LOOK_SECONDS = 30  # Dagster ends a tick after 60 seconds
INTERVAL_SECONDS = 10
LONGEST_BACKOFF_SECONDS = 3_600
# A run whose process was killed can look unfinished for ever. Runs may overlap safely, so waiting is only a courtesy.
QUEUE_SECONDS = 1_800  # for a run that has yet to start
LEASE_SECONDS = 10  # for a started one to take its lease on the store
LAUNCH_SECONDS = 300  # for a requested run to appear
# Alerts see failed runs, and no skipped ticks. So once the inputs have been unseen this long, a run is started anyway.
FAULT_SECONDS = 60  # if looking at them fails
SILENCE_SECONDS = 600  # if they give no answer

# Given the study as it is now, or None, it returns what makes a request for the right assets.
RequestFor = Callable[[Study | None], Callable[..., dg.RunRequest]]


class _Cursor(NamedTuple):
    """What the sensor remembers between ticks. Dagster stores it as a JSON list, so the fields' order is fixed."""

    request: list[Any] | None = None  # the inputs, attempt and previous run of the last request
    requested_at: float = 0
    unseen_since: float | None = None


@dataclass(frozen=True)
class Seen:
    """The plan that a look found, and a fingerprint that changes with the study file or any source."""

    study: Study
    inputs: str


class TimedLook:
    """Looks at a study's inputs in a thread, so that a slow source cannot outlast a sensor's tick."""

    def __init__(self, study: Path, store: Path) -> None:
        self._study = study
        self._store = store
        self._under_way: Future[Seen] | None = None

    def __call__(self) -> Seen | None:
        """Return what was seen, or None if the look is not over in time. The next call then waits for the same look."""
        answer = self._under_way
        if answer is None:
            answer = Future()
            self._under_way = answer
            # An executor's thread would keep the code server from stopping while a source is silent.
            Thread(target=self._look, args=[answer], daemon=True).start()
        if not wait([answer], timeout=LOOK_SECONDS).done:
            return None
        self._under_way = None
        return answer.result()

    def _look(self, answer: Future[Seen]) -> None:
        try:
            study_file = load_study(self._study)
            inputs = look(study_file, Store(self._store))
            answer.set_result(Seen(study_file.study, inputs))
        except Exception as error:
            answer.set_exception(error)


def plan_hash(plan: Study | None) -> str:
    """Return the value of `LOADED_TAG` for a run whose assets were made from this plan."""
    return content_hash(plan)[:16]


def change_sensor(
    settings: RunSettings,
    placement: Placement,
    job: Any,
    request_for: RequestFor,
    stopped: bool,
    loaded: Study | None = None,
) -> dg.SensorDefinition:
    """Return the sensor that requests a run of `job` whenever the last run is not of the present inputs.

    `loaded` is the plan that the job's assets were made from.
    """
    keys = placement.keys
    loaded_hash = plan_hash(loaded)
    timed_look = TimedLook(settings.study, settings.store)

    @dg.sensor(
        name=keys.named("on_change"),
        job=job,
        minimum_interval_seconds=INTERVAL_SECONDS,
        default_status=dg.DefaultSensorStatus.STOPPED if stopped else dg.DefaultSensorStatus.RUNNING,
        description="Runs the study when its sources or its study file change, and retries after a failure.",
    )
    def on_change(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        instance = context.instance
        if waiting := work_on(instance, placement.upstream_assets):
            return dg.SkipReason(waiting)

        # These two apply if nothing is seen: why not, and how long to wait before starting a run anyway.
        obstacle = "The sources have not answered yet."
        patience_seconds = SILENCE_SECONDS
        try:
            seen = timed_look()
        except DceeError as error:
            if isinstance(error, NoFilesError) and not any(settings.store.glob("versions/*")):
                return dg.SkipReason(str(error))  # the trial has not begun
            seen = None
            obstacle = str(error)
            patience_seconds = FAULT_SECONDS
        now = time.time()
        cursor = _record_look(context, seen, now)
        if cursor.unseen_since and now - cursor.unseen_since < patience_seconds:
            return dg.SkipReason(obstacle)

        inputs = seen.inputs if seen else UNSEEN
        last_run = _last_run(instance, keys.job, settings.store)
        attempt = _next_attempt(last_run, inputs, loaded_hash, settings)
        if isinstance(attempt, str):
            return dg.SkipReason(attempt if seen else f"{obstacle} {attempt}")
        request = [inputs, attempt, last_run.run.run_id if last_run else None]
        if cursor.request == request and now - cursor.requested_at < LAUNCH_SECONDS:
            return dg.SkipReason("A run has been requested.")
        if waiting := work_on(instance, placement.upstream_assets):  # it began during the look
            return dg.SkipReason(waiting)

        context.update_cursor(json.dumps(cursor._replace(request=request, requested_at=now)))
        make_request = request_for(seen.study if seen else None)
        return make_request(
            run_key=f"{inputs}-{attempt}-{time.time_ns()}",  # a key stays used after its run fails, so each is new
            tags={INPUTS_TAG: inputs, ATTEMPT_TAG: str(attempt), LOADED_TAG: loaded_hash} | store_tag(settings.store),
        )

    return on_change


def _record_look(context: dg.SensorEvaluationContext, seen: Seen | None, now: float) -> _Cursor:
    """Store since when the inputs have been unseen, and return the new cursor."""
    cursor = _Cursor(*json.loads(context.cursor or "[]"))
    if seen:
        cursor = cursor._replace(unseen_since=None)
    elif cursor.unseen_since is None:
        cursor = cursor._replace(unseen_since=now)
    context.update_cursor(json.dumps(cursor))
    return cursor


def _last_run(instance: dg.DagsterInstance, job_name: str, store: Path) -> RecordedRun | None:
    """Return the latest run that this sensor or `dcee run` started. Only those say which inputs they had."""
    records = recorded_runs(instance, dg.RunsFilter(job_name=job_name, tags=store_tag(store)), limit=50)
    return next((record for record in records if INPUTS_TAG in record.run.tags), None)


def _next_attempt(last_run: RecordedRun | None, inputs: str, loaded_hash: str, settings: RunSettings) -> int | str:
    """Return the number of the attempt to start, or the reason to start none."""
    if last_run is None:
        return 1
    run = last_run.run
    idle_seconds = time.time() - last_run.updated.timestamp()
    if _may_be_at_work(run, idle_seconds, settings.store):
        return "The last run has not finished."
    if run.tags[INPUTS_TAG] != inputs:
        return 1
    if run.tags.get(LOADED_TAG, loaded_hash) != loaded_hash:
        return 1  # the last run came before a reload, so it did not materialize the present assets and checks
    if run.is_success and inputs == UNSEEN:
        return 1 if idle_seconds >= LONGEST_BACKOFF_SECONDS else "A run read them within the last hour."
    if run.is_success:
        was_as_of = AS_OF_TAG in run.tags or _has_as_of_version(Store(settings.store), since=last_run.updated)
        return 1 if was_as_of and settings.as_of is None else "Nothing has changed."
    if run.status in (dg.DagsterRunStatus.CANCELED, dg.DagsterRunStatus.CANCELING):
        return "The last run was cancelled, and nothing has changed since."
    failures = int(run.tags.get(ATTEMPT_TAG, 1))
    seconds_left = _backoff_seconds(failures) - idle_seconds
    if seconds_left > 0:
        return f"{failures} runs failed. The next is in {seconds_left:.0f} s."
    return failures + 1


def _may_be_at_work(run: dg.DagsterRun, idle_seconds: float, store: Path) -> bool:
    """Return whether a run is unfinished, and either was heard of lately or may hold a lease on the store."""
    if run.is_finished:
        return False
    has_started = run.status in (dg.DagsterRunStatus.STARTED, dg.DagsterRunStatus.CANCELING)
    allowed_seconds = LEASE_SECONDS if has_started else QUEUE_SECONDS
    return idle_seconds < allowed_seconds or Store(store).leases.any_held()


def _backoff_seconds(failures: int) -> int:
    """Return the pause after this many failures in a row: 0, 1, 3, 7, … minutes, up to an hour."""
    doublings = min(failures - 1, 10)
    return min(60 * (2**doublings - 1), LONGEST_BACKOFF_SECONDS)


def _has_as_of_version(store: Store, since: datetime) -> bool:
    """Return whether `dcee run --as-of` has published since then, which another Dagster instance does not hear of."""
    with suppress(StoreError):
        latest = store.version()
        started = datetime.fromisoformat(latest.manifest["started"])
        return started > since and abs(started - latest.as_of) > timedelta(minutes=1)
    return False
