"""What can be wrong with the files that a forecast left, in a run and in `xda check` alike."""

from pathlib import Path

import numpy as np

from xda.forecasting.timeline import Leg, Timeline

STALLED = "The restart files' time has not moved. Check that the model ran."


def lacking_files(
    patterns: list[str], found: list[list[Path]], several: bool = False
) -> str | None:
    """The fault if a pattern matches no file, or more than one where `several` are not wanted."""
    for pattern, files in zip(patterns, found, strict=True):
        if not files:
            return f"wrote no {pattern}" + ", which is in model.history" * several
        if len(files) > 1 and not several:
            return f"wrote {len(files)} files like {pattern}, where one is to be its restart"
    return None


def wrong_length(passed: float, timeline: Timeline, leg: Leg) -> str | None:
    """The fault if the time that has `passed` on the model's clock is not that of the `leg`."""
    length = timeline.elapsed(leg.stop.tick) - timeline.elapsed(leg.start.tick)
    if passed and np.isclose(passed, length, 1e-4, 0 if timeline.plain else 1):
        return None
    return f"ran for {passed:.10g}{'' if timeline.plain else ' s'} and not {length:.10g}"
