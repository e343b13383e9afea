"""Builds small studies on disk and runs them."""

import copy
import csv
import io
import os
import shutil
import socket
import sys
import time
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import polars as pl
import pytest
import yaml
from click.testing import CliRunner
from polars.testing import assert_frame_equal

from dcee_cli.main import main
from dcee_pipeline.pipeline.publish_step import publish_run
from dcee_pipeline.pipeline.study_run import start_run
from dcee_pipeline.pipeline.version_tables import version_tables
from dcee_pipeline.store.store import Store
from dcee_pipeline.study.study_file import load_study

ROOT = Path(__file__).parent.parent
WALK = ROOT / "tests" / "data" / "walk"
CASES = ROOT / "tests" / "data" / "cases"
DCEE = [sys.executable, "-m", "dcee_cli"]
INTERIM, FINAL = "2026-11-12T00:00:00Z", "2026-12-01T00:00:00Z"
DECISIONS = {"path": "decisions*", "participant": "id", "time": "at", "treatment": "sent", "probability": 0.5}
STEPS = {"path": "steps*", "participant": "id", "time": "at", "value": "steps"}
PARTICIPANTS = {"path": "people*", "participant": "id", "timezone": "tz", "enrolled": "start"}


def unavailable(reason):
    """CI must run every test, so there a missing part is a failure."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def third_party(name):
    """Data that may not be committed, from the folder beside the checkout."""
    path = ROOT.parent / "shared" / name
    if not path.exists():
        unavailable(f"the third-party data ../shared/{name} is not here")
    return path


def dcee(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds, what):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return result


def close_to(value):
    return value if value is None or isinstance(value, str) else pytest.approx(value, rel=1e-12)


def csv_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n"} | dialect).writerows(rows)
    return text.getvalue()


def edit_plan(plan, changes):
    """Each change is a dotted place in the plan, and its new value or None to remove it."""
    for place, value in changes.items():
        *parents, key = place.split(".")
        holder = reduce(lambda section, name: section.setdefault(name, {}), parents, plan)
        holder[key] = copy.deepcopy(value)
        if value is None:
            del holder[key]


class Trial:
    def __init__(self, folder):
        self.folder, self.study = folder, folder / "study.yaml"
        self.plan = yaml.safe_load(self.study.read_text()) if self.study.exists() else None
        self.plan = self.plan or {"sources": {"decisions": dict(DECISIONS)}}
        folder.mkdir(parents=True, exist_ok=True)

    @classmethod
    def copy_of(cls, source, folder):
        shutil.copytree(source, folder, ignore=shutil.ignore_patterns("expected", ".dcee"))
        return cls(folder)

    @property
    def sources(self):
        return self.plan["sources"]

    @property
    def store(self):
        return Store.of(self.study)

    def write(self, name, *lines):
        """Lines of text, or the file's bytes."""
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        content = lines[0] if lines and isinstance(lines[0], bytes) else "".join(f"{line}\n" for line in lines).encode()
        (self.folder / name).write_bytes(content)

    def people(self, *lines, **options):
        self.sources["participants"] = PARTICIPANTS | options
        self.write("people.csv", "id,tz,start", *lines)

    def steps(self, *lines, **options):
        self.sources["sensors"] = {"steps": STEPS | options}
        self.write("steps.csv", "id,at,steps", *lines)

    def edit(self, changes):
        edit_plan(self.plan, changes)
        return self

    def saved(self, **sections):
        self.plan |= sections
        self.study.write_text(yaml.safe_dump(self.plan, sort_keys=False, allow_unicode=True), "utf-8")
        return self.study

    @contextmanager
    def run(self, as_of=FINAL, store=None, scheduler=None, **sections):
        with start_run(load_study(self.saved(**sections)), Store.of(self.study, store), as_of, scheduler) as run:
            yield run

    def tables(self, *arguments, **sections):
        with self.run(*arguments, **sections) as run:
            return version_tables(run)

    def publish(self, *arguments, **sections):
        with self.run(*arguments, **sections) as run:
            return publish_run(run)

    def column(self, name, *arguments, **sections):
        return self.tables(*arguments, **sections)["decision_points"][name].to_list()


def failed(tables, check):
    """The one failed check of this name."""
    (row,) = tables["checks"].filter(check=check, passed=False).to_dicts()
    return row


def warnings_in(tables):
    return tables["checks"].filter(severity="warning", passed=False)["check"].to_list()


def assert_same_tables(first, second, names=None):
    for name in names or first:
        assert_frame_equal(first[name], second[name], check_exact=True)


def assert_expected(table_of, folder):
    """Every expected file in the folder is matched to 1e-8."""
    identities = {
        "estimates": ["analysis", "term"],
        "outcomes": ["participant", "outcome"],
        "decision_points": ["participant", "decision"],
    }
    paths = list(folder.glob("*.csv"))
    assert paths
    for path in paths:
        expected = pl.read_csv(path, schema_overrides={"participant": pl.String}).sort(identities[path.stem])
        actual = table_of(path.stem).select(expected.columns).sort(identities[path.stem])
        assert_frame_equal(actual, expected, check_dtypes=False, rel_tol=1e-8, abs_tol=0)


def assert_walk_final(tables):
    assert_expected(tables.get, WALK / "expected" / "final")
