"""Telling a user what xda makes of their data, and what it doubts."""
