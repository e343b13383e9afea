"""Draws an analysis's curve for Dagster. It is a step so that a run with nothing new need not load matplotlib."""

from dcee_pipeline.report import curve_image
from dcee_pipeline.store.cache import Draft, Entry
from dcee_pipeline.store.table_schemas import conformed
from dcee_pipeline.study.plan import Study

PREVIEW = "curve.png"


def draw_preview(draft: Draft, study: Study, name: str, estimates: Entry) -> None:
    """Saves the PNG of the curve in `estimates` as the file PREVIEW."""
    curves = conformed("curves", estimates.table("curves"))
    (draft.folder / PREVIEW).write_bytes(curve_image(study, name, curves))
