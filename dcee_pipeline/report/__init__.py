"""The report and plots of a version. jinja2 and matplotlib are imported only when something is drawn."""

from collections.abc import Sequence

import polars as pl

from dcee_pipeline.store.cache import Cache
from dcee_pipeline.store.version import Version
from dcee_pipeline.study.plan import Study


def write_report(
    version: Version, study: Study, earlier: Sequence[Version], changes: pl.DataFrame | None, cache: Cache | None = None
) -> None:
    """Write `version.report` and the files in `plots/`. `changes` compares it with the last of `earlier`.

    A `cache` spares drawing the plots that an earlier report showed. The files are the same without it.
    """
    from dcee_pipeline.report.page.report_page import write_page

    write_page(version, study, earlier, changes, cache)


def curve_image(study: Study, analysis: str, curve: pl.DataFrame) -> bytes:
    """A small PNG of one analysis's rows of the `curves` table."""
    from dcee_pipeline.report.content.results.curve_plots import curve_preview

    return curve_preview(study, analysis, curve)
