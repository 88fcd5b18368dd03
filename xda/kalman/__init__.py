"""Filters and smoothers for one state with an explicit covariance."""
