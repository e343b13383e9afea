"""Looks for every problem in a study at once, and publishes nothing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import polars as pl

from dcee_pipeline.checks.catalogue import Check, FailedChecksError, stopping, with_remedy
from dcee_pipeline.checks.draft_checks import choices_confirmed
from dcee_pipeline.errors import DceeError
from dcee_pipeline.pipeline.study_run import Run
from dcee_pipeline.pipeline.version_tables import account_tables
from dcee_pipeline.study.study_file import Document, StudyFile, StudyFileError, load_study


@dataclass
class Inspection:
    """Every fault and every check's result that could be found."""

    faults: list[str] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    sources: pl.DataFrame | None = None  # each source's account of rows, if there is no fault
    variables: pl.DataFrame | None = None  # that table, if the outcomes could be built

    def add_checks(self, checks: Iterable[Check]) -> None:
        """Keep the results that are new."""
        self.checks += [result for result in checks if result not in self.checks]

    def add_fault(self, fault: object) -> None:
        """Keep a fault, unless another step has met it already."""
        if str(fault) not in self.faults:
            self.faults.append(str(fault))

    @contextmanager
    def noting_faults(self) -> Iterator[None]:
        """Go on after a fault of the data. One of the study file is raised, since it calls for another plan."""
        try:
            yield
        except StudyFileError:
            raise
        except FailedChecksError as error:
            self.add_checks(error.checks)
        except DceeError as error:
            self.add_fault(error)


def inspect(path: Path, start: Callable[[StudyFile], Run]) -> Inspection:
    """Try each step that can still run: without the analyses that are at fault, or else with the sources alone."""
    inspection = Inspection()
    load: Callable[[], StudyFile] = partial(load_study, path)
    while True:
        try:
            run = start(load())
            _try_sources(run, inspection)
            _try_the_rest(run, inspection)
            break
        except StudyFileError as error:
            inspection.add_fault(error)
            inspection.add_checks([choices_confirmed(error.document.unconfirmed)])
            sound_part = _without_faulty_analyses(error)
            if sound_part is None:
                with suppress(StudyFileError):
                    _try_sources(start(_sources_alone(error.document).checked()), inspection)
                break
            load = sound_part.checked
    for result in stopping(inspection.checks):
        inspection.add_fault(with_remedy(result))
    if not inspection.faults:
        inspection.sources = account_tables(run)["sources"]
    return inspection


def _try_sources(run: Run, inspection: Inspection) -> None:
    for name in run.study.sources.by_name():
        with inspection.noting_faults():
            inspection.add_checks(run.sources.checks(name))
    with inspection.noting_faults():
        inspection.add_checks(run.timeline().record.checks)
    for sensor in run.study.sources.sensors:
        with inspection.noting_faults():
            inspection.add_checks(run.sensor_summary(sensor).record.checks)


def _try_the_rest(run: Run, inspection: Inspection) -> None:
    """Analyses are fitted unless the study is blinded, as some faults show only then."""
    with inspection.noting_faults():
        inspection.add_checks(run.decision_point_checks())
    for steps in run.further_components:
        with inspection.noting_faults():
            inspection.add_checks(steps.checks())
    with inspection.noting_faults():
        inspection.add_checks(run.outcomes().record.checks)
        inspection.add_checks(run.variables().record.checks)
        inspection.variables = run.variables().table("variables")
    for name in run.study.analyses:
        with inspection.noting_faults():
            inspection.add_checks(run.analysis_checks(name))
    # A run would go on without a secondary analysis that failed, but its fault is one all the same.
    for result in list(inspection.checks):
        if result["check"] == "analysis_estimated" and not result["passed"]:
            inspection.add_fault(result["message"])
            inspection.checks.remove(result)


def _without_faulty_analyses(error: StudyFileError) -> Document | None:
    """Return the study file without the analyses that the error blames, or None if anything else is at fault."""
    written = error.document.written
    analyses = written["analyses"] if isinstance(written.get("analyses"), dict) else {}
    faulty = set()
    for place, _ in error.problems:
        blamed = {name for name in analyses if f"{place}.".startswith(f"analyses.{name}.")}
        if not blamed:
            return None
        faulty |= blamed
    sound = {name: analysis for name, analysis in analyses.items() if name not in faulty}
    return replace(error.document, written=written | {"analyses": sound})


def _sources_alone(document: Document) -> Document:
    written = {key: value for key, value in document.written.items() if key in ("sources", "exclude")}
    return replace(document, written=written)
