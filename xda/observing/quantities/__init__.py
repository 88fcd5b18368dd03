"""Predicting observed quantities that are no state variable: derived ones, and averages."""
