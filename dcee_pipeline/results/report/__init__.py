"""The report and plots of a version."""

from collections.abc import Sequence

import polars as pl

from dcee_pipeline.results.version import Version
from dcee_pipeline.study.plan import Study


def write_report(version: Version, study: Study, earlier: Sequence[Version], changes: pl.DataFrame | None) -> None:
    version.report.write_text(f"<!doctype html><title>Version {version.number}</title>", "utf-8")


def curve_image(study: Study, analysis: str, curve: pl.DataFrame) -> bytes:
    """A small PNG of one analysis's rows of the `curves` table."""
    import io

    from matplotlib.figure import Figure

    from dcee_pipeline.estimation.plots import draw_curve

    figure, image = Figure(), io.BytesIO()
    draw_curve(figure.subplots(), curve, study.analyses[analysis].curve or "", "Effect")
    figure.savefig(image, format="png")
    return image.getvalue()
