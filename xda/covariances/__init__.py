"""Covariance models: their parameters, what they measure distance on, and their fit."""
