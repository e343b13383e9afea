# Copied into each store's Dagster instance.
telemetry:
  enabled: false
