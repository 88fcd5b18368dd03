"""The layered ocean's states, as labelled data."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from xda.kernels.random import Seed
from xda.perturbing.fields import Scales
from xda.perturbing.perturb import perturb

WIDTH, LENGTH = 4000.0, 4800.0
#: Each layer's temperature, which for the mixed layer varies, and its thickness at rest.
TEMPERATURES = np.array([np.nan, 22, 20, 18, 16, 14, 12, 10, 8, 6, 4])
_THICKNESSES = np.array([50.0, 30, 40, 50, 60, 70, 90, 110, 150, 250, 1100])
DIMS = {
    "thickness": ("layer", "y", "x"),
    "u": ("layer", "y", "x_u"),
    "v": ("layer", "y_v", "x"),
    "sst": ("y", "x"),
    "temp": ("layer", "y", "x"),
}
_ATTRIBUTES = {
    "thickness": ("cell_thickness", "layer thickness", "m"),
    "u": ("sea_water_x_velocity", "eastward velocity", "m s-1"),
    "v": ("sea_water_y_velocity", "northward velocity", "m s-1"),
    "sst": ("sea_surface_temperature", "mixed-layer temperature", "degC"),
    "temp": ("sea_water_temperature", "layer temperature", "degC"),
}


def coordinates(resolution: float) -> dict[str, tuple[str, np.ndarray, Mapping[str, object]]]:
    """The ocean's coordinates: the layers, the cells' centres, and their faces with the walls."""
    down = {"axis": "Z", "positive": "down", "long_name": "layer"}
    found: dict[str, tuple[str, np.ndarray, Mapping[str, object]]] = {
        "layer": ("layer", np.arange(len(TEMPERATURES)), down)
    }
    for centres, faces, extent, way in (("x", "x_u", WIDTH, "east"), ("y", "y_v", LENGTH, "north")):
        edges = np.linspace(0, extent, round(extent / resolution) + 1)
        attrs = {"axis": centres.upper(), "units": "km", "long_name": f"distance {way}"}
        found[centres] = centres, (edges[1:] + edges[:-1]) / 2, attrs
        found[faces] = faces, edges, attrs | {"c_grid_axis_shift": -0.5}
    return found


def least_thickness() -> xr.DataArray:
    """The least thickness of each layer, which is zero for all but the mixed layer."""
    from xda.kernels.dynamics.mixed_layer import SHALLOWEST

    layers = np.arange(len(TEMPERATURES))
    return xr.DataArray(SHALLOWEST * (layers == 0), {"layer": layers})


def at_rest(resolution: float) -> xr.Dataset:
    """See `LayeredOcean.at_rest`."""
    state = xr.Dataset(coords=coordinates(resolution), attrs={"Conventions": "CF-1.11"})
    for name, dims in DIMS.items():
        attrs = dict(zip(("standard_name", "long_name", "units"), _ATTRIBUTES[name], strict=True))
        state[name] = dims, np.zeros([state.sizes[dim] for dim in dims]), attrs
    state["thickness"].values[:] = _THICKNESSES[:, None, None]
    state["temp"].values[:] = TEMPERATURES[:, None, None]
    state["temp"].values[0] = state["sst"].values[:] = 26 - 20 * state["y"].values[:, None] / LENGTH
    return state.assign_coords(time=((), 0.0, {"long_name": "time in days"}))


def interpolated(state: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Interpolate `state` linearly to the grid of `like`, and hold it constant beyond the edges."""
    result = like.assign_coords(time=state["time"])
    for name, dims in DIMS.items():
        ends = {dim: state[dim].values[[0, -1]] for dim in dims[-2:]}
        found = state[name].interp({dim: like[dim].values.clip(*ends[dim]) for dim in ends})
        result[name] = result[name].copy(data=np.ascontiguousarray(found.values))
    result["thickness"].values[result["thickness"].values < 0] = 0  # by round-off
    return result


def _move_interfaces(thickness: np.ndarray, noise: np.ndarray) -> np.ndarray:
    depth = np.cumsum(thickness, axis=-1, dtype=float)
    depth = np.maximum(depth + np.minimum(0.1 * depth, 50) * noise, least_thickness().values[0])
    return np.diff(np.maximum.accumulate(depth, axis=-1), prepend=0).astype(thickness.dtype)


def with_perturbed_interfaces(state: xr.Dataset, members: int, rng: Seed | None) -> xr.Dataset:
    """See `LayeredOcean.ensemble`."""
    blank = state.assign(interface=xr.zeros_like(state["thickness"]).drop_attrs(deep=False))
    scales = Scales(length_scale=1000.0, layer_correlation=0.8)
    ensemble = perturb(blank, members, {"interface": 1.0}, rng=rng, scales=scales)
    assert isinstance(ensemble, xr.Dataset)
    thickness = ensemble["thickness"]
    moved = xr.apply_ufunc(
        _move_interfaces,
        thickness,
        ensemble["interface"],
        input_core_dims=[["layer"]] * 2,
        output_core_dims=[["layer"]],
        dask="parallelized",
        output_dtypes=[thickness.dtype],
    )
    moved = moved.transpose(*thickness.dims)
    ensemble = ensemble.drop_vars("interface").assign(thickness=thickness.copy(data=moved.data))
    # With labels, a member keeps its weather when it is selected.
    return ensemble.assign_coords({thickness.dims[0]: np.arange(members)})


def heaving(state: xr.Dataset | xr.DataTree, resolution: float) -> xr.DataArray:
    """See `LayeredOcean.imbalance`."""
    thickness, outflow = state["thickness"].variable, 0
    for name, centres, faces in (("u", "x", "x_u"), ("v", "y", "y_v")):
        walled = thickness.pad({centres: 1}, mode="edge")
        between = (walled[{centres: slice(1, None)}] + walled[{centres: slice(-1)}]) / 2
        flux = (between * state[name].rename({faces: centres}).variable).sum("layer")
        outflow += flux[{centres: slice(1, None)}] - flux[{centres: slice(-1)}]
    rate = xr.DataArray(outflow * 86.4 / resolution, name="imbalance")
    rate = (rate**2).mean(["y", "x"]) ** 0.5
    kept = {n: c for n, c in state["sst"].coords.items() if set(c.dims) <= set(rate.dims)}
    return rate.assign_coords(kept).assign_attrs(units="m day-1")
