"""Drafts a study file from a folder of logs, for `dcee init`."""
