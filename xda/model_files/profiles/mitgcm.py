"""What MITgcm's profile cannot say as data: how to read its grid, and whether it uses ``EtaH``."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from xda.files.domains import GRID_NAMES
from xda.files.mitgcm import FACES, SOURCE
from xda.messages import keyword, listing
from xda.model_files.profiles.draft import LabelledDraft
from xda.model_files.profiles.schema import LevelRule, Names, Profile
from xda.model_files.profiles.stagger import on_sphere, shifted_positions

_DEGREES = (
    {"standard_name": "longitude", "units": "degrees_east"},
    {"standard_name": "latitude", "units": "degrees_north"},
)
_METRES = {"axis": "X", "units": "m"}, {"axis": "Y", "units": "m"}
#: Between two faces of a cube, a step is at least this many times as long as those beside it.
_JUMP = 5


def _is_mitgcms(profile: Profile) -> bool:
    """Whether a profile is MITgcm's or extends it, and so asks for the masks that are made here."""
    return any("wetC" in point.mask for point in profile.points.values())


def for_set_up(profile: Profile, data: xr.Dataset) -> Profile:
    """The profile, with ``EtaH`` tied to the sea level that `data` has, or else left alone.

    Without ``exactConserv`` the model never sets ``EtaH``, which then is zero.
    """
    level = next((name for name in ("EtaN", "Eta") if name in data), None)
    if not _is_mitgcms(profile) or level is None or "EtaH" not in data:
        return profile
    follows = {name: leader for name, leader in profile.follows.items() if name != "EtaH"}
    if (abs(data["EtaH"]) > 0).any() or not (abs(data[level]) > 0).any():
        return dataclasses.replace(profile, follows=follows | {"EtaH": level})
    return dataclasses.replace(profile, follows=follows, fixed=Names([*profile.fixed, "EtaH"]))


def fitted_draft(data: xr.Dataset, grids: Sequence[xr.Dataset], profile: Profile) -> LabelledDraft:
    """A draft to label. If the profile is MITgcm's, it and the grids are fitted to the files."""
    if _is_mitgcms(profile):
        grids, profile = _with_one_grid(grids, profile), for_set_up(profile, data)
        if not any("Z" in one.variables for one in (data, *grids)):
            # Binary files only count their levels, and counts must not pass for metres.
            profile = dataclasses.replace(profile, levels={"Z": (LevelRule(),)})
    return LabelledDraft(data, grids, profile)


def _with_one_grid(grids: Sequence[xr.Dataset], profile: Profile) -> Sequence[xr.Dataset]:
    """The `grids`, with MITgcm's own made into one that has positions, levels and masks."""
    is_own = [grid.attrs.get("source") == SOURCE or "hfacc" in _by_name([grid]) for grid in grids]
    if not any(is_own):
        return grids
    found = _by_name([grid for grid, own in zip(grids, is_own, strict=True) if own])
    if lacking := [name for name in GRID_NAMES if name.lower() not in found and name != "DXG"]:
        raise ValueError(
            f"MITgcm's grid lacks {listing(lacking)}. Give {profile.grid} as {keyword('grid')}."
        )
    levels, (rows, columns) = found["rc"].values.ravel().astype(float), found["xc"].shape
    if (levels > 0).all():
        raise ValueError(
            "This MITgcm grid has its levels above zero, as in pressure coordinates, but the "
            f"profile is for an ocean in metres. Give your own as {keyword('model')}."
        )
    # The netCDF grid has one more face than the binary one, which repeats the first.
    arrays = {
        name: found[name].values[..., :rows, :columns]
        for name in found.keys() & set(map(str.lower, GRID_NAMES)) - {"rc"}
    }
    masks = _masks(arrays, len(levels))
    coords = {"Z": xr.Variable("Z", levels, {"units": "m", "positive": "up", "axis": "Z"})}
    grid = xr.Dataset(masks, coords | _positions(arrays, masks["wetC"].any("Z").values))
    return [grid, *(other for other, own in zip(grids, is_own, strict=True) if not own)]


def _by_name(grids: Sequence[xr.Dataset]) -> dict[str, xr.Variable]:
    """The variables by their names in lower case, since releases spell them in several ways."""
    return {str(n).lower(): v for grid in reversed(grids) for n, v in grid.variables.items()}


def _masks(arrays: dict[str, np.ndarray], levels: int) -> dict[Hashable, xr.Variable]:
    """A cell or a face is wet if any share of it is open."""
    centre, west, south = (
        (arrays[f"hfac{point}"] > 0).reshape(levels, *arrays["xc"].shape) for point in "cws"
    )
    return {
        "wetC": xr.Variable(("Z", "Y", "X"), centre),
        "wetW": xr.Variable(("Z", "Y", "Xg"), west),
        "wetS": xr.Variable(("Z", "Yg", "X"), south),
        "wetWp1": xr.Variable(("Z", "Y", "Xp1"), np.concatenate([west, west[..., :1]], axis=2)),
        "wetSp1": xr.Variable(("Z", "Yp1", "X"), np.concatenate([south, south[:, :1]], axis=1)),
    }


def _positions(arrays: dict[str, np.ndarray], wet: np.ndarray) -> dict[str, xr.Variable]:
    """Axes for a grid whose rows and columns are straight, and else positions for each cell."""
    # Tiles that the model skips are zero in a file of the whole domain.
    is_blank = ~wet & np.all([arrays[name] == 0 for name in ("xc", "yc", "xg", "yg")], axis=0)
    xc, yc, xg, yg = (
        np.where(is_blank, np.nan, arrays[name].astype(float)) for name in ("xc", "yc", "xg", "yg")
    )
    labels = _METRES if _is_cartesian(xc, yc, xg, arrays.get("dxg")) else _DEGREES
    x, x_west, y, y_south = lines = [_line(array) for array in (xc, xg, yc.T, yg.T)]
    if all(line is not None for line in lines):
        return _axes("X", x, x_west, labels[0]) | _axes("Y", y, y_south, labels[1])
    if labels is _METRES:
        raise ValueError(
            "This MITgcm grid is curvilinear, and not in degrees. Give a profile of your own as "
            f"{keyword('model')}, or a grid file with each cell's longitude and latitude."
        )
    centres = np.stack([xc, yc], axis=-1)
    _require_one_face(np.where(wet[..., None], centres, np.nan))
    rows, columns = wet.shape
    points = {
        "C": (("Y", "X"), (rows, columns), (0, 0)),
        "W": (("Y", "Xg"), (rows, columns), (0, -0.5)),
        "S": (("Yg", "X"), (rows, columns), (-0.5, 0)),
        "Wp1": (("Y", "Xp1"), (rows, columns + 1), (0, -0.5)),
        "Sp1": (("Yp1", "X"), (rows + 1, columns), (-0.5, 0)),
    }
    positions = {}
    for point, (dims, shape, shifts) in points.items():
        pairs = shifted_positions(centres, shape, shifts)
        positions[f"lon{point}"] = xr.Variable(dims, pairs[..., 0], labels[0])
        positions[f"lat{point}"] = xr.Variable(dims, pairs[..., 1], labels[1])
    return positions


def _is_cartesian(
    xc: np.ndarray, yc: np.ndarray, xg: np.ndarray, widths: np.ndarray | None
) -> bool:
    """Whether positions are metres. No file says so, but the cells' `widths` always are."""
    if np.nanmax(abs(yc)) > 90 or np.nanmax(abs(xc)) > 720:
        return True
    return widths is not None and bool(np.isclose(2 * (xc - xg), widths, 0.01, 0).mean() > 0.5)


def _line(positions: np.ndarray) -> np.ndarray | None:
    """The values that every row has, or None if the rows differ."""
    lowest, highest = np.fmin.reduce(positions), np.fmax.reduce(positions)
    is_straight = (highest - lowest <= 1e-6 * np.nanmax(abs(positions))).all()
    return lowest if is_straight else None


def _axes(
    name: str, centres: np.ndarray | None, faces: np.ndarray | None, attrs: dict[str, str]
) -> dict[str, xr.Variable]:
    assert centres is not None
    assert faces is not None
    both_ends = np.append(faces, 2 * centres[-1] - faces[-1])
    axes = {name: centres, f"{name}g": faces, f"{name}p1": both_ends}
    return {dim: xr.Variable(dim, values, attrs) for dim, values in axes.items()}


def _require_one_face(centres: np.ndarray) -> None:
    points = on_sphere(centres)
    for lines in (points, points.swapaxes(0, 1)):
        steps = np.linalg.norm(np.diff(lines, axis=0), axis=-1)
        if (steps[1:-1] > _JUMP * np.maximum(steps[:-2], steps[2:])).any():
            raise ValueError(f"The cells of this grid are laid out by faces, {FACES}")
