"""Simulated trials whose true effects are known."""
