"""Printing rows against their targets."""

import math


class Table:
    def __init__(self, peers):
        self.peers, self.passed, self.bars = peers, True, {}

    def row(self, name, seconds, note="", *checks):
        """Each check is a value, the least and the most that it may be, and its format."""
        for value, least, most, form in checks:
            met = least <= value <= most
            limit = f"≥ {least:g}" if most == math.inf else f"≤ {most:g}"
            note += f"{'; ' * bool(note)}{form.format(value)} ({limit}{'' if met else ' MISSED'})"
            self.passed &= met
        print(f"  {name:<36}{seconds:10.4g} s  {note}", flush=True)

    def draw(self, path):
        from matplotlib.figure import Figure

        figure = Figure(figsize=(7, 3.2), layout="constrained")
        ax, bars = figure.subplots(), dict(sorted(self.bars.items(), key=lambda bar: bar[1]))
        colours = ["C0" if name.startswith("xda") else "0.7" for name in bars]
        ax.bar_label(
            ax.barh(list(bars), list(bars.values()), color=colours), fmt="{:.3g}", padding=3
        )
        ax.set_xlabel("Seconds for the reference case's local ETKF")
        ax.spines[["top", "right"]].set_visible(False)
        figure.savefig(path, dpi=100)


def at_least(value, limit, form="{:.2f}× as fast"):
    return value, limit, math.inf, form


def at_most(value, limit, form):
    return value, -math.inf, limit, form


def agreement(found, expected, limit):
    return at_most(float(abs(found - expected).max()), limit, "differs by {:.0e}")
