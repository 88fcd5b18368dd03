"""The modes of a vertical taper, which modulate the members (Bishop et al. 2017)."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.analysis.localization.options import Localization
from xda.analysis.localization.reach import require_verticals
from xda.analysis.localization.taper import taper_of
from xda.analysis.methods import GETKF
from xda.grids.detect.layout import Geometry
from xda.grids.vertical.levels import Vertical
from xda.grids.vertical.varying import Varying
from xda.messages import by_front_end, keyword

MODE = "vertical mode"


def vertical_modes(
    geometry: Geometry, names: list[Hashable], localization: Localization, method: GETKF
) -> dict[Hashable, xr.Variable]:
    """For each variable, the modes at its levels. Their products sum to the taper.

    A surface field takes those of the nearest level. A parameter takes their mean, which
    correlates it with all levels about alike.
    """
    layouts = [geometry[name] for name in names]
    depths = {
        one: _depths(one, method) for one in require_verticals(layouts, method.depths is None)
    }
    levels = np.unique(np.concatenate(list(depths.values())))
    assert localization.vertical is not None
    taper = abs(levels[:, None] - levels) / max(localization.vertical, 1e-300)
    taper_of(localization.taper)(taper.reshape(-1))
    values, vectors = (found[..., ::-1] for found in np.linalg.eigh(taper))
    values = values[values > 1e-14 * values[0]]
    count = min(np.searchsorted(values.cumsum(), method.share * values.sum()) + 1, len(values))
    # A level that is far from all others has a mode to itself, which may be a weak one.
    held = (vectors[:, : len(values)] ** 2 * values).cumsum(axis=1).min(axis=0)
    count = max(count, min(np.searchsorted(held, method.share / 2) + 1, len(values)))
    modes = _unit(vectors[:, :count].T * np.sqrt(values[:count, None]))
    found = {}
    for layout in layouts:
        if (vertical := layout.vertical) is not None:
            own = modes[:, levels.searchsorted(depths[vertical])]
            found[layout.name] = xr.Variable((MODE, vertical.dim), own)
        elif layout.grid is not None:
            found[layout.name] = xr.Variable(MODE, modes[:, abs(levels).argmin()])
        else:
            found[layout.name] = xr.Variable(MODE, _unit(modes.mean(axis=1)))
    return found


def _unit(modes: np.ndarray) -> np.ndarray:
    return modes / np.linalg.norm(modes, axis=0)


def _depths(vertical: Vertical, method: GETKF) -> np.ndarray:
    count = vertical.labels.size
    if method.depths is None:
        if isinstance(vertical, Varying):
            raise ValueError(
                f"The depths along {vertical.dim!r} differ from column to column, but all columns "
                "share the modes of 'getkf'. Give a typical one for each level, as in "
                + by_front_end(
                    python="method=xda.GETKF(depths=[5, 15, ...]).",
                    command=keyword("method_option", {"depths": [5, 15, 30]}),
                )
            )
        return vertical.depths
    given = np.array(method.depths, float)
    if count not in (len(given), len(given) + 1):
        raise ValueError(
            f"GETKF has {len(given)} depths, but there are {count} levels along {vertical.dim!r}. "
            "Give one for each."
        )
    # With one level more than depths, the levels are the interfaces between those depths.
    return (
        given if count == len(given) else np.convolve(np.pad(given, 1, "edge"), [0.5] * 2, "valid")
    )
