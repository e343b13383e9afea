"""Gives types to the sources that have a row for each decision point, participant or change of time zone."""
