"""The warnings and notes on a version's data, each with what to do."""

from dataclasses import dataclass

import polars as pl

from dcee_pipeline.checks.catalogue import all_checks
from dcee_pipeline.errors import counted, listing
from dcee_pipeline.report.content.history.history_section import History
from dcee_pipeline.report.content.published import Published
from dcee_pipeline.report.words.phrases import file_name
from dcee_pipeline.store.stored_messages import read_message


@dataclass(frozen=True)
class Notice:
    """A warning or a note, and what to do about it."""

    message: str
    remedy: str


@dataclass(frozen=True)
class Notices:
    """All that the report says of a version's data."""

    warnings: list[Notice]
    notes: list[Notice]
    checks_passed: int


def notices(published: Published, history: History) -> Notices:
    """Return the failed checks, and what the store's history adds to them."""
    checks = published.table("checks")
    failed = checks.filter(~pl.col("passed"))
    warnings: list[Notice] = []
    notes: list[Notice] = []
    for check, severity, text, remedy in failed["check", "severity", "message", "remedy"].rows():
        declared = all_checks().get(check)
        if published.is_blinded and declared and declared.can_unblind:
            continue  # an earlier release made these checks in a blinded version too
        notice = Notice(shown_message(published, check, text), remedy)
        if severity == "info":
            notes.append(notice)
        else:
            warnings.append(notice)
    if history.revised_outcomes:
        message = f"{counted(history.revised_outcomes, 'outcome')} changed after being final."
        remedy = "Check that late or corrected data, or a change of plan, explains each one. They are under History."
        warnings.append(Notice(message, remedy))
    if history.damaged:
        message = f"The history leaves out what is damaged and cannot be read: version {listing(history.damaged)}."
        warnings.append(Notice(message, "Run dcee verify, and restore the damaged files from a backup."))
    erased = {erasure["participant_sha256"] for erasure in published.version.erasures}
    if erased:
        message = (
            f"The data of {counted(len(erased), 'participant')} have been erased. What is counted from participants' "
            "own rows leaves them out. The estimates, the flow and the other summaries are as published."
        )
        notes.append(Notice(message, "Nothing. manifest.json records each erasure."))
    if history.current.plan_change:
        message = "This version was unblinded." if history.current.unblinds else "The plan changed in this version."
        notes.append(Notice(message, "Check under History that every change was intended."))
    return Notices(warnings, notes, checks_passed=checks.height - failed.height)


def shown_message(published: Published, check: str, text: str) -> str:
    """Return a check's message with the labels of analyses and outcomes, and without the folders of absolute paths."""
    study = published.study
    manifest = published.version.manifest
    names = [*study.analyses, *study.outcomes, *study.proximal_outcomes]
    labels = {name: published.labels.name(name) for name in names if published.labels.name(name) != name}
    # Where the text has to be searched, another stage's may quote a column that is spelt like an outcome's name.
    declared = all_checks().get(check)
    is_of_results = declared is not None and not {"outcome", "analysis"}.isdisjoint(declared.stages)
    inputs = [file["file"] for file in manifest["inputs"]]
    message = read_message(manifest, text, names=labels if is_of_results else (), files=inputs)
    short_names = {path: file_name(path) for path in message.names("file")}
    return str(message.with_labels(labels).with_file_names(short_names))
