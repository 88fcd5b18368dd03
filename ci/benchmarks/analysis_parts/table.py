"""Printing rows against their targets."""

import math


class Table:
    def __init__(self, peers):
        self.peers, self.passed = peers, True

    def row(self, name, seconds, note="", *checks):
        """Each check is a value, the least and the most that it may be, and its format."""
        for value, least, most, form in checks:
            met = least <= value <= most
            limit = f"≥ {least:g}" if most == math.inf else f"≤ {most:g}"
            note += f"{'; ' * bool(note)}{form.format(value)} ({limit}{'' if met else ' MISSED'})"
            self.passed &= met
        print(f"  {name:<36}{seconds:10.4g} s  {note}", flush=True)


def at_least(value, limit, form="{:.2f}× as fast"):
    return value, limit, math.inf, form


def at_most(value, limit, form):
    return value, -math.inf, limit, form


def agreement(found, expected, limit):
    return at_most(float(abs(found - expected).max()), limit, "differs by {:.0e}")
