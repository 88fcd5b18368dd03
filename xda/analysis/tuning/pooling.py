"""One choice of the radius and the inflation for many analyses that no model links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.analysis.localization.footprints import Footprints
from xda.analysis.tuning.tuner import Memory, Tuned, Tuner
from xda.kernels.ensemble.transforms import Whitened

#: The observations of one analysis, and where they are if it is localized.
Evidence = tuple[Whitened, Footprints | None]


@dataclass(frozen=True, eq=False)
class SettledTuner(Tuner):
    """A tuner that has `chosen`, and learns nothing more."""

    chosen: Tuned | None = None

    def __call__(
        self, whitened: Whitened | None, footprints: Footprints | None, memory: Memory | None
    ) -> Tuned:
        assert self.chosen is not None
        return self.chosen


def pooled(tuner: Tuner, evidence: Sequence[Evidence]) -> SettledTuner:
    """Choose from all the analyses' `evidence`, of which none counts more for coming later.

    The inflation needs only each innovation and its expected size, so all analyses count as one.
    The radius is cross-validated within each analysis, with the inflation of the whole domain.
    """
    memory, radius = tuner.fresh(), None
    if evidence:
        whole = Whitened(*map(np.concatenate, zip(*(one for one, _ in evidence), strict=True)))
        inflation_alone = replace(tuner, search=None)
        if tuner.search is not None:
            rough = np.ones(1)
            if tuner.nodes is not None:
                rough = inflation_alone(whole, None, None).at_observations(None)
            memory |= _radius_evidence(tuner, evidence, rough)
            radius = tuner.radius(memory)
        if tuner.nodes is not None:
            everywhere = _joined([footprints for _, footprints in evidence], radius)
            memory |= inflation_alone(whole, everywhere, None).memory
    tuner.warn_if_unsure(memory)
    chosen = Tuned(memory, tuner.nodes, radius)
    return SettledTuner(tuner.grid, tuner.search, tuner.nodes, tuner.least, chosen=chosen)


def _radius_evidence(tuner: Tuner, evidence: Sequence[Evidence], factor: np.ndarray) -> Memory:
    radius_alone = replace(tuner, nodes=None)
    memory = radius_alone.fresh(settled=True)
    # Shuffled, since the first analyses decide which candidates the others try.
    for number in np.random.default_rng(0).permutation(len(evidence)):
        whitened, footprints = evidence[number]
        inflated = whitened._replace(predicted=whitened.predicted * factor)
        memory = radius_alone(inflated, footprints, memory).memory
    return memory


def _joined(parts: Sequence[Footprints | None], radius: float | None) -> Footprints | None:
    """The horizontal footprints of several analyses' observations, as those of one."""
    if (first := parts[0]) is None:
        return None
    names = ("points", "placed", "radius", "depth", "time")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    whole = replace(first, field=None, permits=None, errors=None, **arrays)  # type: ignore[arg-type]
    return whole if radius is None else whole.with_radius(radius)
