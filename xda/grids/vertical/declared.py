"""Levels whose coordinate names the variables that hold their depth, height or pressure."""

from dataclasses import dataclass

import numpy as np

from xda.grids.vertical.varying import Depths, Varying

#: The attributes of a vertical coordinate that name such a variable, the most direct first.
DECLARED = {"xda_depth": "depth", "xda_height": "height", "xda_pressure": "air pressure"}
#: The acceleration of gravity in m s⁻², as WRF has it.
GRAVITY = 9.81


@dataclass(frozen=True, eq=False)
class Declared(Varying):
    """Levels whose depth, height or pressure is the sum of the variables that they name.

    Attributes
    ----------
    by_pressure
        These levels as given by their pressure, if they have that besides a height or depth.
    lacking
        Why another of the variables that they name cannot be used, if any cannot.
    """

    offset: float = 0.0
    by_pressure: "Declared | None" = None
    lacking: str = ""

    def resolve(self, terms: dict[str, np.ndarray]) -> Depths:
        total = self.offset + sum(terms[key] for key in self.terms)
        assert isinstance(total, np.ndarray)
        if total.shape[-1] != self.labels.size:
            if self.rule == "air pressure":
                total = np.exp(_restaggered(np.log(np.maximum(total, 0.01)), self.labels.size))
            else:
                total = _restaggered(total, self.labels.size)
        return super().resolve({self.rule: total})


def _restaggered(values: np.ndarray, count: int) -> np.ndarray:
    """Interpolate from interfaces to the layers between them, or from layers to interfaces."""
    if count > values.shape[-1]:
        ends = [(0, 0)] * (values.ndim - 1) + [(1, 1)]
        values = np.pad(values, ends, "reflect", reflect_type="odd")
    return (values[..., 1:] + values[..., :-1]) / 2
