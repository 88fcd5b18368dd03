"""Refusing work that cannot fit, before any of it is done."""

import psutil


def require_memory(needed: float, what: str, remedy: str) -> None:
    """`what` would take `needed` bytes."""
    if needed > (total := psutil.virtual_memory().total):
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB, and the machine has "
            f"{total / 2**30:.1f} GiB. {remedy}"
        )
