"""A study as Dagster definitions: a component, and a plain function that builds the same."""

from assets_defs.component import DceeStudy
from assets_defs.definitions import build_definitions

__all__ = ["DceeStudy", "build_definitions"]
