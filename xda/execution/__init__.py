"""Carrying out the analysis step: the choice of a route, and the two back ends."""
