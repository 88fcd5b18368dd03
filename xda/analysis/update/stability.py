"""Keeping the water column statically stable, by mixing what an analysis has overturned."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.analysis.update.column import Columns, Values
from xda.grids.detect.layout import Geometry
from xda.grids.thickness import Layers, layers_at_rest
from xda.grids.units import conversion
from xda.grids.vertical.varying import Varying
from xda.messages import keyword, listing
from xda.observing.quantities.finding import canonical

_TEMPERATURES = tuple(
    f"sea_water_{kind}temperature" for kind in ("conservative_", "potential_", "")
)
_SALINITIES = tuple(f"sea_water_{kind}salinity" for kind in ("absolute_", "practical_", ""))
#: Absolute salinity over practical, and the absolute salinity of the standard ocean in g/kg.
_REFERENCE, _STANDARD = 35.16504 / 35, 35.16504
#: A layer that has vanished counts as this many metres thick, so that mixing passes through it.
_FILM = 1e-9
#: A difference of density in kg m⁻³ that is only rounding, in single precision.
_ROUNDING = 1e-5


@dataclass(frozen=True, eq=False)
class StableColumn:
    """Mixes the layers that an analysis has made less stable than neutral and than they were.

    Mixing is what the sea would do, and it keeps the column's heat and salt.

    Attributes
    ----------
    layers
        Those at rest, or the name of the variable that holds their thickness.
    celsius
        The scale and the offset that bring the temperature to °C.
    kinds
        The standard names of the temperature and of any salinity.
    """

    temperature: Hashable
    salinity: Hashable | None
    layers: Layers | Hashable
    dim: Hashable
    top_first: bool
    celsius: tuple[float, float]
    kinds: tuple[str, str]

    @property
    def _mixed(self) -> list[Hashable]:
        return [self.temperature, *filter(None, [self.salinity])]

    @property
    def names(self) -> list[Hashable]:
        return [*self._mixed, *([] if isinstance(self.layers, Layers) else [self.layers])]

    @property
    def whole(self) -> list[Hashable]:
        return [self.dim]

    def __call__(self, columns: Columns) -> Values:
        like = columns.after[self.temperature].transpose(self.dim, ...)
        order = slice(None, None, 1 if self.top_first else -1)

        def flat(variable: xr.Variable) -> np.ndarray:
            values = variable.set_dims(dict(like.sizes)).transpose(*like.dims).values
            return np.array(values[order].reshape(len(values), -1), float)

        at_rest = isinstance(self.layers, Layers)
        layers = self.layers.within(columns.region) if at_rest else columns.after[self.layers]  # type: ignore[union-attr]
        thickness = np.where(flat(columns.wet(self.temperature)) > 0, flat(layers).clip(_FILM), 0)
        old, new = (np.stack([flat(one[n]) for n in self._mixed]) for one in columns[:2])
        changed = (abs(new - old) > 0).any(axis=(0, 1))
        new[..., changed] = self._mix(old[..., changed], new[..., changed], thickness[:, changed])
        mixed = (xr.Variable(like.dims, one[order].reshape(like.shape)) for one in new)
        return dict(zip(self._mixed, mixed, strict=True))

    def _mix(self, old: np.ndarray, new: np.ndarray, thickness: np.ndarray) -> np.ndarray:
        """Mix the values (variables, levels, columns), of which each column is from the top."""
        wet, depth = thickness > 0, np.cumsum(thickness, axis=0)[:-1]
        between = wet[1:] & wet[:-1]
        with np.errstate(invalid="ignore"):
            allowed = np.fmin(self._density_steps(old, depth), 0) - _ROUNDING
        joined, mixed = np.zeros(between.shape, bool), new.copy()
        active = np.arange(new.shape[-1])
        while len(active):
            with np.errstate(invalid="ignore"):
                steps = self._density_steps(mixed[..., active], depth[:, active])
            overturned = (steps < allowed[:, active]) & (between & ~joined)[:, active]
            joined[:, active] |= overturned
            active = active[overturned.any(axis=0)]
            parts = (array[..., active] for array in (new, thickness, joined))
            mixed[..., active] = _means_of_joined(*parts)
        return mixed

    def _density_steps(self, values: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """How much denser each layer is than the one above, if both were at their interface."""
        import gsw

        temperature, salinity = self.celsius[0] * values[0] + self.celsius[1], _STANDARD
        if self.salinity is not None:
            salinity = values[1].clip(0) * (1 if "absolute" in self.kinds[1] else _REFERENCE)
        salinity = salinity + 0 * temperature
        if "potential" in self.kinds[0]:
            temperature = gsw.CT_from_pt(salinity, temperature)
        elif "conservative" not in self.kinds[0]:
            above = np.concatenate([0 * depth[:1], depth])
            temperature = gsw.CT_from_t(salinity, temperature, above)
        lower, upper = (
            gsw.rho(salinity[part], temperature[part], depth) for part in (np.s_[1:], np.s_[:-1])
        )
        return np.asarray(lower - upper)


def _means_of_joined(values: np.ndarray, thickness: np.ndarray, joined: np.ndarray) -> np.ndarray:
    """`values` with each run of layers that are `joined` to the next replaced by its mean."""
    levels, count = thickness.shape
    first = np.concatenate([np.ones((1, count), bool), ~joined])
    run = (np.cumsum(first, axis=0) - 1 + levels * np.arange(count)).ravel()
    weight, alone = thickness.ravel(), np.bincount(run)[run] == 1
    total = np.where(alone, 1, np.bincount(run, weight)[run])
    means = [
        np.bincount(run, np.where(alone, 0, one.ravel()) * weight)[run] / total for one in values
    ]
    return np.where(alone.reshape(levels, count), values, np.reshape(means, values.shape))


def stable_column(geometry: Geometry, analysed: list[Hashable]) -> StableColumn:
    """The rule for a state's temperature and salinity. A state that lacks the first is refused."""

    def find(kinds: tuple[str, ...]) -> tuple[Hashable | None, str]:
        layered = (name for name in geometry.fields if geometry[name].vertical is not None)
        named = {
            canonical(geometry.variables[name].attrs.get("standard_name")): name
            for name in sorted(layered, key=analysed.__contains__)
            if geometry.member in geometry.variables[name].dims
        }
        return next(((named[kind], kind) for kind in kinds if kind in named), (None, ""))

    (temperature, heat), (salinity, salt) = find(_TEMPERATURES), find(_SALINITIES)
    if temperature is None:
        raise ValueError(
            f"{keyword('stable', True)} needs a temperature with levels and members, whose "
            f"standard name is one of {listing(_TEMPERATURES)}. Set that attribute."
        )
    vertical, layers = geometry[temperature].vertical, layers_at_rest(geometry, temperature)
    assert vertical is not None
    moving = isinstance(vertical, Varying) and vertical.rule == "thickness"
    units = str(geometry.variables[temperature].attrs.get("units") or "")
    if (layers is None and not moving) or not units or not (celsius := conversion(units, "degC")):
        raise ValueError(
            f"{keyword('stable', True)} needs the depths of the levels of {temperature!r}, and its "
            "units. Give the model's grid, or set those attributes."
        )
    if salinity is not None and geometry[salinity].sizes != geometry[temperature].sizes:
        raise ValueError(
            f"{keyword('stable', True)} needs {temperature!r} and {salinity!r} on one grid."
        )
    own = vertical.terms["thickness"].name if isinstance(vertical, Varying) and moving else layers
    top_first = bool(vertical.depths[0] <= vertical.depths[-1])
    return StableColumn(temperature, salinity, own, vertical.dim, top_first, celsius, (heat, salt))
