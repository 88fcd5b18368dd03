"""Fitting a model's parameters to observations, by repeating the one analysis step."""
