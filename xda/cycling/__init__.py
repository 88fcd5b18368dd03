"""Runs: the loop of forecast and analysis, the smoothers, and what is recorded of them."""
