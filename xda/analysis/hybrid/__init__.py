"""Covariances that are more than the ensemble's own: static, hybrid and modulated."""
