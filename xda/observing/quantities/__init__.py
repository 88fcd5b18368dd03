"""Observed quantities that a state does not carry as such: derived ones, and averages."""
