"""What Dagster shows of a check's results. It holds no participant's id or value."""

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from assets_defs.asset_keys import as_code
from assets_defs.known_ids import KnownIds
from dcee_pipeline.checks.catalogue import Check, CheckType
from dcee_pipeline.messages import Message
from dcee_pipeline.pipeline.study_run import Run

_SOURCE_STAGES = {"source", "table", "sensor"}
_MARKUP = re.compile(r"!\[|\]\(|<[\w/]")  # an image, a link or a tag


@dataclass(frozen=True)
class CheckText:
    """The description and metadata of one evaluation of a check."""

    description: str
    metadata: dict[str, int | str]


def check_text(declared: CheckType, results: Sequence[Check], run: Run) -> CheckText:
    """Describe the `results` of one check on one asset."""
    failed = [result for result in results if not result["passed"]]
    metadata: dict[str, int | str] = {"count": sum(result["count"] for result in results)}
    if not failed:
        return CheckText(declared.description, metadata)
    subjects = [result["subject"] for result in failed if result["subject"]]
    if subjects:
        metadata["about"] = ", ".join(subjects)
    metadata["files and lines"] = _where_to_look(declared, run)
    message = Message.join("\n", (result["typed_message"] for result in failed))
    faults = KnownIds(run, _sources_read(declared, subjects, run), message).anonymous_text()
    if _MARKUP.search(faults):
        faults = as_code(faults)
    remedies = dict.fromkeys(result["remedy"] for result in failed if result["remedy"])
    return CheckText("\n".join([faults, *remedies]), metadata)


def _sources_read(declared: CheckType, subjects: Sequence[str], run: Run) -> list[str]:
    """Return the sources that were read before this check. The others may still wait for an upstream asset."""
    sources = run.study.sources
    if _SOURCE_STAGES.isdisjoint(declared.stages):
        return list(sources.by_name())
    own = [subject for subject in subjects if subject in sources.by_name()]
    return [*own, *(needed for name in own for needed in sources.needed_by(name))]


def _where_to_look(declared: CheckType, run: Run) -> str:
    study = shlex.quote(str(run.steps.study_file.path))
    store = shlex.quote(str(run.steps.store.folder))
    export = f"`dcee export {study} checks --store {store}`"
    if declared.stages == ("analysis",):  # some of these fail only when a lock is made
        return f"Once a version is published, {export} gives the full message."
    return f"`dcee check {study} --store {store}` prints them. For a published version, so does {export}."
