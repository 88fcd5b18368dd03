"""Estimates of a whole trajectory at once, as the minimum of a cost or as draws around it."""
