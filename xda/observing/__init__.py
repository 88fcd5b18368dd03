"""Observations: reading and checking them, locating them on a grid, and predicting them."""
