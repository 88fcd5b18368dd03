"""Observations: the table, where each one is, what the ensemble predicts, and which count."""
