"""Finds and decodes the logs, and parses them with the SQL in sql/."""
