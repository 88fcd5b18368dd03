"""A panel of bars for each case."""

import numpy as np

from xda.experiments.methods.cases import Case
from xda.experiments.results import Results

_VERDICTS = {-1: ("#4c9bd1", "wins"), 0: ("0.75", ""), 1: ("#e8834a", "loses")}


def draw(results: Results, topic: str, panels: list[tuple[Case, np.ndarray, np.ndarray]]) -> None:
    """Draw a panel for each case, from its scores (method, seed) and each method's win or loss."""
    heights = [len(scores) + 0.5 for _, scores, _ in panels]
    figure = results.figure(topic, 8, 0.27 * sum(heights) + 0.85 * len(panels))
    axes = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for ax, (case, scores, signs) in zip(axes, panels, strict=True):
        colours, words = zip(*(_VERDICTS[int(sign)] for sign in signs), strict=True)
        means, rows = scores.mean(axis=1), np.arange(len(scores))
        ax.barh(list(case.trials), means, color=colours)
        ax.plot(scores, rows, "|", color="0.15", ms=7)
        ax.axvline(means[0], color="0.3", lw=0.8, ls=":")
        for row, mean, word in zip(rows, means, words, strict=True):
            ax.text(
                1.01, row, f"{mean:#.3g} {word}", va="center", transform=ax.get_yaxis_transform()
            )
        ax.set_title(case.title, loc="left", fontsize="medium", fontweight="bold")
        ax.set(xlabel=f"{case.score} (a tick for each seed)", ylim=(len(scores) - 0.4, -0.6))
        ax.spines[["top", "right"]].set_visible(False)
