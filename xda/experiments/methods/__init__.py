"""Each method compared with the plain local ETKF, on the same truths and observations."""

import warnings

import numpy as np

from xda.experiments.methods.cases import TOPICS, Case, Trial
from xda.experiments.results import Results, each
from xda.messages import XdaWarning

#: A score within this share of the ETKF's is a draw.
_CLOSE = 0.02
_VERDICTS = {-1: ("#4c9bd1", "wins"), 0: ("0.75", ""), 1: ("#e8834a", "loses")}


def _scores(trial: Trial, seed: int, share: float) -> dict[str, float]:
    with warnings.catch_warnings():
        # Some runs are meant to start lost, and open water has no spread of ice.
        expected = r"The innovations of|.* left out: \d+ outlier|.* had no spread"
        warnings.filterwarnings("ignore", expected, XdaWarning)
        return trial(seed, share)


def run(results: Results, quick: bool) -> None:
    """Run every comparison, and report the mean of five seeds."""
    seeds, share = (range(1), 0.25) if quick else (range(5), 1.0)
    trials = [t for cases in TOPICS.values() for case in cases for t in case.trials.values()]
    work = [(trial, seed, share) for trial in trials for seed in seeds]
    found = iter(each(_scores, work, "Trials"))
    for topic, cases in TOPICS.items():
        panels = []
        for case in cases:
            scores = {method: [next(found) for _ in seeds] for method in case.trials}
            panels.append((case, *_report(results, case, scores)))
        _draw(results, topic, panels)


def _report(
    results: Results, case: Case, scores: dict[str, list[dict[str, float]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Add a case's rows. Returns its scores (method, seed), and each method's −1 win or +1 loss."""
    for method, seeds in scores.items():
        for name in (name for name in (case.score, *case.also) if name in seeds[0]):
            mean = np.mean([one[name] for one in seeds])
            results.add(f"{case.title}; {method}: {name}", None, mean)
    own = np.array([[one[case.score] for one in seeds] for seeds in scores.values()])
    excess = np.nan_to_num(own.mean(axis=1) / own[0].mean() - 1, nan=np.inf)
    for method, amount in zip(scores, excess, strict=True):
        if amount > _CLOSE and not method.startswith("ETKF"):
            results.remark(
                f"{case.title}: {method} loses to the ETKF, "
                f"with {1 + amount:.3g} times its {case.score}."
            )
    return own, np.sign(excess) * (abs(excess) > _CLOSE)


def _draw(results: Results, topic: str, panels: list[tuple[Case, np.ndarray, np.ndarray]]) -> None:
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
