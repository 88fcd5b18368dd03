"""Kalman filters and smoothers on Lorenz-96, after Miyoshi (2004)."""

from xda.experiments.miyoshi import figures, tables
from xda.experiments.miyoshi.twin import Twins
from xda.experiments.results import Results, divergence_expected


def run(results: Results, quick: bool) -> None:
    """Report the medians of five seeds, or one short run of each case if `quick`."""
    twins = Twins(seeds=range(1 if quick else 5), share=0.12 if quick else 1.0)
    with divergence_expected():
        tables.add_rows(results, twins)
        figures.draw(results, twins)
