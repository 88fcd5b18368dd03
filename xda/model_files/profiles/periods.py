"""Labelling the coordinates along which a model's domain is periodic."""

from collections.abc import Hashable

import numpy as np

from xda.model_files.profiles.catalogue import holds
from xda.model_files.profiles.draft import LabelledDraft, set_labels
from xda.model_files.profiles.schema import Names


def mark_periods(draft: LabelledDraft) -> None:
    """Give a ``modulo`` to each set of coordinates whose condition in the profile holds."""
    for patterns, when in draft.profile.periodic.items():
        names = Names(patterns.split()).among(draft.variables)
        if names and holds(when, draft.data, None, draft.grids):
            # Staggered coordinates must agree on it to the last bit.
            period = _period(draft, names[0])
            for name in names if period else ():
                set_labels(draft.variables[name], {"modulo": period})


def _period(draft: LabelledDraft, name: Hashable) -> float | None:
    """The period of a coordinate that runs along one dimension. None for any other."""
    variable = draft.static(name, draft.variables[name])
    rounding = 1e-6 * np.ptp(variable.values)
    along = [
        d for axis, d in enumerate(variable.dims) if np.ptp(variable.values, axis).max() > rounding
    ]
    if len(along) != 1:
        return None
    values = variable.isel({dim: 0 for dim in variable.dims if dim not in along}).values
    for dims, count in draft.profile.overlap.items():
        if Names(dims.split()).match(along[0]):
            return float(abs(values[-count] - values[0]))
    seam = (values[1] - values[0] + values[-1] - values[-2]) / 2
    return float(abs(values[-1] - values[0] + seam))
