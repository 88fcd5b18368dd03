"""Ensembles on disk: member files, safe outputs, and reading more than fits in memory."""
