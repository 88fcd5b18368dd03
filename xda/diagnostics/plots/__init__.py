"""Plots of ensembles and runs. matplotlib is loaded when the first is drawn."""
