"""The methods for outcomes that are missing, and the tables that show how much those could matter."""
