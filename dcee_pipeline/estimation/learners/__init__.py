"""Stage 1: models that predict the outcome from the controls."""
