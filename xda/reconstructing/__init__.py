"""Turning a record of observations into a gridded product, by one analysis for each time."""
