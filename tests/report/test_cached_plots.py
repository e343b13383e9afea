"""A report has the same bytes whatever the cache holds."""

import shutil

import polars as pl
import pytest

from dcee_pipeline.report import write_report
from dcee_pipeline.report.drawing.drawings import Drawing
from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study


def report_files(original, folder, cache):
    shutil.rmtree(folder, ignore_errors=True)
    version = Version(shutil.copytree(original.folder, folder, ignore=shutil.ignore_patterns("plots")), original.number)
    write_report(version, Study.model_validate(version.manifest["plan"]), [], None, cache)
    return {path.name: path.read_bytes() for path in (version.report, *folder.glob("plots/*"))}


@pytest.mark.system
def test_a_report_is_the_same_with_no_cache_and_after_other_reports(walk_reports, tmp_path):
    cache = Cache(tmp_path / "cache")
    folder = tmp_path / "version"
    final = walk_reports["final"].version
    uncached = report_files(final, folder, None)
    report_files(walk_reports["interim"].version, folder, cache)
    assert report_files(final, folder, cache) == uncached
    entries = sorted(cache.folder.glob("entries/*/*"))
    assert entries
    assert report_files(final, folder, cache) == uncached
    assert sorted(cache.folder.glob("entries/*/*")) == entries


def draw(table):
    raise AssertionError("Making a key draws nothing.")


def test_a_drawings_key_follows_each_cell_and_column_of_its_table():
    tables = [{"x": [0.3, None]}, {"x": [0.1 + 0.2, None]}, {"x": [None, 0.3]}, {"y": [0.3, None]}]
    keys = [Drawing.of(draw, table=pl.DataFrame(table)).key for table in (*tables, *tables)]
    assert len(set(keys)) == 4 and keys[:4] == keys[4:]
