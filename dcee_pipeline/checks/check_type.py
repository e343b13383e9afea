"""The former home of `Stage`."""

from dcee_pipeline.checks.catalogue import Stage

__all__ = ["Stage"]
