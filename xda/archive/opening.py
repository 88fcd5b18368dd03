"""Opening the archive of a run."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.cycles import note_cycle_times
from xda.archive.format import CALIBRATION, FORMAT, METADATA, PREDICTED, RENAMED, STACKED, WRITER
from xda.archive.location import Location
from xda.archive.media.protocol import Medium
from xda.files import PathLike, existing
from xda.grids.detect.layout import Geometry
from xda.grids.detect.spreads import without_spreads
from xda.grids.fields import CARRIED
from xda.run_names import CHECKPOINT, NOISE_PREFIX


def read_root(medium: Medium) -> dict[str, Any]:
    """Read the root's metadata, and refuse what is no archive that this version can read."""
    path, contents = medium.location, medium.read(METADATA)
    if contents is None and not medium.holds_anything():
        raise FileNotFoundError(f"There is nothing at {path}. Give the store= of a run.")
    try:
        root = json.loads(contents or b"")
        version = root["attributes"]["xda_format"]
    except (KeyError, TypeError, ValueError):
        raise ValueError(
            f"{path} is not the archive of a run: it has no {METADATA} with the attribute "
            "xda_format. Give the store= of a run, or open other data with xarray."
        ) from None
    if not isinstance(version, int) or not 1 <= version <= FORMAT:
        raise ValueError(
            f"{path} has xda_format {version!r}, but this xda knows only up to {FORMAT}. Upgrade "
            "it."
        )
    if not root.get("consolidated_metadata"):
        raise ValueError(
            f"{path} has lost its consolidated metadata, which tells what is complete. If no run "
            "was stopped while writing it, restore that with zarr.consolidate_metadata."
        )
    return root


def open_groups(medium: Medium, root: dict[str, Any]) -> dict[str, xr.Dataset]:
    """Every group as of the commit `root`, lazily, by its path within the store."""
    from xda.archive.snapshot import Snapshot

    groups = xr.open_groups(
        Snapshot(medium, root),  # type: ignore[arg-type]
        engine="zarr",
        consolidated=True,
        zarr_format=3,
        decode_timedelta=False,
    )
    # Not chunks={}: that gives a variable the same dask keys in every group and every commit, so
    # a computation that uses two of them would silently get one.
    for group in groups.values():
        for variable in group.variables.values():
            if not isinstance(variable, xr.IndexVariable):
                chunks = variable.encoding.get("preferred_chunks", {})
                variable.data = variable.chunk(chunks, name=f"run-{uuid.uuid4().hex}").data
    return {name.strip("/"): group for name, group in groups.items()}


def open_run(store: PathLike, *, storage_options: Mapping[str, Any] | None = None) -> xr.DataTree:
    """Open the archive of a run lazily, up to its last complete cycle.

    The run may have been killed, or may still be going.

    Parameters
    ----------
    store : str or path-like
        What was given as ``store=`` to `cycle`, `smooth` or `calibrate`: a path or an fsspec URL.
    storage_options : mapping, optional
        For the URL's file system: credentials, say, or ``endpoint_url``.

    Returns
    -------
    xarray.DataTree
        The groups ``forecast``, ``analysis`` and ``observations``, and any others of the run.
        For a calibration, what `.enkf.calibrate` returns, up to its last complete iteration.

    Raises
    ------
    FileNotFoundError
        If there is nothing there.
    ValueError
        If it is no run of xda's, or is of a later format.

    Examples
    --------
    >>> import tempfile, xda
    >>> model = xda.models.Lorenz63()
    >>> truth = model.run(model.initial_state(rng=0), [0, 0.1, 0.2])
    >>> obs = truth.isel(time=[1, 2]).da.observe(error_std=1.0, rng=1)
    >>> ensemble = truth.isel(time=0).da.perturb(members=5, std=1.0, rng=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = ensemble.enkf.cycle(model, obs, store=f"{folder}/run.zarr")
    ...     xda.open_run(f"{folder}/run.zarr")["analysis"]["time"].values
    array([0.1, 0.2])
    """
    # Here, so that a program with no archive waits for neither fsspec nor zarr.
    from xda.archive.media.connect import connect

    location = Location.parse(store, storage_options)
    if not location.is_url:
        existing(store)
    medium = connect(location)
    return run_at(medium, read_root(medium))


def run_at(medium: Medium, commit: dict[str, Any]) -> xr.DataTree:
    """The run, as the root's metadata `commit` has it."""
    groups = open_groups(medium, commit)
    root = groups.pop("")
    checkpoint = next(
        (group for name, group in groups.items() if name.startswith(f"{CHECKPOINT}/")), None
    )
    groups = {
        name: _tidy(group) for name, group in groups.items() if name.split("/")[0] != CHECKPOINT
    }
    note_cycle_times(groups)
    # Where windows overlap, the checkpoint is halfway through some of them, and is no analysis.
    if (
        checkpoint is not None
        and (json.loads(root.attrs["xda_settings"])["keep"] == "moments" or CARRIED in root.attrs)
        and not root.attrs["xda_progress"]["notes"].get("open")
    ):
        groups[CHECKPOINT] = _last_ensemble(checkpoint, groups["analysis"], root.attrs)
    root.attrs = {
        key: value
        for key, value in root.attrs.items()
        if key not in ("xda_progress", "xda_members", STACKED, CARRIED, RENAMED, WRITER)
    }
    if root.attrs.pop(CALIBRATION, None) and PREDICTED in groups:
        return calibration_tree(root.attrs, groups)
    return xr.DataTree.from_dict({"/": root} | groups)


def calibration_tree(attrs: Mapping[Any, Any], groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """A calibration's result. Its predictions and misfits are variables of the root itself."""
    children = {name: group for name, group in groups.items() if name != PREDICTED}
    return xr.DataTree.from_dict({"/": groups[PREDICTED].assign_attrs(attrs)} | children)


def _tidy(group: xr.Dataset) -> xr.Dataset:
    """A group as a run in memory has it."""
    group = group.copy()
    group.attrs.pop("xda_along", None)
    order = {name: place for place, name in enumerate(group.attrs.pop("xda_order", ()))}
    names = sorted(group.data_vars, key=lambda name: order.get(name, len(order)))
    group = xr.Dataset({name: group.variables[name] for name in names}, group.coords, group.attrs)
    for name, variable in group.data_vars.items():
        if variable.dtype.kind in "OTU" and "units" not in variable.encoding:
            text = variable.astype(object)
            group[name] = text.where(text != "", np.nan)
    for dim, levels in group.attrs.pop(STACKED, {}).items():
        group = group.set_index({dim: levels})
    return group


def _last_ensemble(
    checkpoint: xr.Dataset, analysis: xr.Dataset, attrs: dict[str, Any]
) -> xr.Dataset:
    """The members that a checkpoint holds, with the labels of the last analysis."""
    time, carried = Geometry(analysis).time_dim, json.loads(attrs.get(CARRIED, "{}"))
    result = without_spreads(analysis.isel({time: -1}))
    for label, variable in checkpoint.variables.items():
        part, _, name = str(label).partition(" ")
        if part == "ensemble" and not name.startswith(NOISE_PREFIX):
            members = variable.isel({time: 0}, missing_dims="ignore")
            result[name] = (
                members.dims,
                members.data,
                result[name].attrs if name in result else carried.get(name, {}),
            )
    labels = json.loads(attrs.get("xda_members", "{}"))
    for member, levels in json.loads(attrs.get(STACKED, "{}")).items():
        index = pd.MultiIndex.from_tuples(map(tuple, labels[member]), names=levels)
        labels = xr.Coordinates.from_pandas_multiindex(index, member)
    return result.assign_coords(labels)
