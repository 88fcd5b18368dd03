"""Five SST observations reshape a layered ocean, as at the end of Evensen's chapter on the EnKF.

A cycled twin experiment follows, which the chapter does not have.
"""

from xda.experiments.evensen_ocean import chapter, twin
from xda.experiments.results import Results


def run(results: Results, quick: bool) -> None:
    """Run the chapter's experiment and the twin. `quick` has fewer members and shorter runs."""
    chapter.run(results, quick)
    twin.run(results, quick)
