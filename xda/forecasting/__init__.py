"""Advancing members by any model."""
