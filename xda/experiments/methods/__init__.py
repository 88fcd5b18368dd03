"""Each method compared with the plain local ETKF, on the same truths and observations."""

import warnings

import numpy as np

from xda.experiments.methods.cases import TOPICS, Case, Trial
from xda.experiments.methods.figures import draw
from xda.experiments.results import Results, each
from xda.messages import XdaWarning

#: A score within this share of the ETKF's is a draw.
_CLOSE = 0.02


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
        draw(results, topic, panels)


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
