"""Optimal interpolation of one state with a covariance model, which needs no matrix."""
