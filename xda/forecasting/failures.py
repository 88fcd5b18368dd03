"""What a run does about members that crash, hang or blow up."""

from dataclasses import dataclass

from xda.keywords import choose, is_number, whole_or_none


@dataclass(frozen=True)
class Replace:
    """Run a member that failed again, and then redraw it from the others.

    Parameters
    ----------
    retries
        How often a member is run again before it is redrawn.
    limit
        The largest share of the members that one cycle may redraw. With more, the run stops.
    timeout
        Seconds after which a call of a Python model counts as failed. Python cannot end such a
        call, so it is left behind in a thread. A program has its own ``timeout``, which ends it.

    Examples
    --------
    >>> import xda
    >>> xda.Replace(retries=2, limit=0.1)
    Replace(retries=2, limit=0.1, timeout=None)
    """

    retries: int = 1
    limit: float = 0.25
    timeout: float | None = None

    def __post_init__(self) -> None:
        if whole_or_none("retries", self.retries, 0) is None:
            raise TypeError("retries is None. Give a whole number, such as 0.")
        if not (is_number(self.limit) and 0 <= self.limit < 1):
            raise ValueError(
                f"limit={self.limit!r} is not a share of the members. Give one below 1, such as 0.25."
            )
        if self.timeout is not None and not (is_number(self.timeout) and self.timeout > 0):
            raise ValueError(f"timeout={self.timeout!r} is not understood. Give seconds, above 0.")


def parse_failures(failures: str | Replace) -> Replace | None:
    """None stands for ``"raise"``."""
    if isinstance(failures, Replace):
        return failures
    return Replace() if choose("failures", failures, ("raise", "replace")) == "replace" else None
