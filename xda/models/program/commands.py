"""The commands of one forecast in a member's folder: the model's, and the user's around it."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from xda.models.process import execute
from xda.models.program.setup import ModelSetup
from xda.models.program.words import Words, filled


@dataclass(frozen=True)
class Commands:
    """Runs a forecast's commands in a `folder`. Each method returns what went wrong, if anything.

    What they print goes to the folder `logs`, and they inherit the `lock`.
    """

    setup: ModelSetup
    folder: Path
    words: Words
    logs: Path
    cancelled: threading.Event
    lock: Sequence[int] = ()

    def after_analysis(self) -> str | None:
        """Run the user's command for restart files that xda has just written."""
        return self._own("after_analysis")

    def forecast(self) -> str | None:
        """Run the model, and then the user's command for what it wrote."""
        stdin = self.setup.stdin and self.folder / filled(
            self.setup.stdin, self.words, "model.stdin"
        )
        return self._run("command", stdin or None) or self._own("before_analysis")

    def _own(self, key: str) -> str | None:
        fault = self._run(key) if getattr(self.setup, key) else None
        return fault and f"has a model.{key} that {fault}"

    def _run(self, key: str, stdin: Path | None = None) -> str | None:
        command = self.setup.command_in(self.folder, self.words, key)
        limits = self.setup.timeout, self.cancelled, self.lock
        return execute(command, self.folder, self.logs, *limits, stdin)
