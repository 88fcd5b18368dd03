"""Judging an estimate: its scores by any groups, and the observations behind an increment."""
