"""The compute log manager that `dagster.yaml` names."""

from assets_defs.dagster_internals import manager_that_captures_nothing

NoComputeLogs = manager_that_captures_nothing()
