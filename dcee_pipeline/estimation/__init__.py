"""The estimators, on tables in memory. Nothing here reads a file or knows the study file."""
