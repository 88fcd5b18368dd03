"""What a run learns from cycle to cycle, besides its members."""

from typing import Any

from xda.cycling.schedule import Cycle


class Carried:
    """Something that a run learns. It is made from the `checkpoint` that the run starts from."""

    def record(self, cycles: list[Cycle]) -> None:
        """Add to the run's groups what a block of cycles has left to be recorded."""

    def checkpoint(self) -> dict[str, Any]:
        """The arrays from which a resumed run goes on learning. Their keys are stored."""
        return {}

    def report(self) -> None:
        """Warn of whatever the user should know, once the run has ended."""
