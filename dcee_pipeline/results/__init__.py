"""The version store, its audit trail, plots and the report."""
