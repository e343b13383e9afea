"""The study file as typed, validated models."""
