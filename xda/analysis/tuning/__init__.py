"""Choosing the radius and the inflation from the observations themselves."""
