"""How much of an increment a model really started from, as its own output shows."""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xda.files import with_gaps
from xda.forecasting.frame import Arrays
from xda.grids.units import conversion
from xda.models.program.files import elapsed, times_of
from xda.models.program.members import Members

#: A model that starts from less than this share of a field's increment ignores that field.
LEAST_SHARE = 0.5
#: A history in single precision shows an increment only if it is this share of the field.
_VISIBLE = 100 * float(np.finfo("f4").eps)


def share_of(given: np.ndarray, found: np.ndarray) -> float | None:
    """The share of the increment `given` that is in the difference `found`, by least squares.

    None means that there was no increment.
    """
    counts = np.isfinite(given) & np.isfinite(found)
    given, found = given[counts].astype(float), found[counts].astype(float)
    return float(given @ found / size) if (size := given @ given) else None


def record_at_start(
    members: Members,
    records: Sequence[Path],
    since: xr.Variable | None,
    dated: bool,
    like: Mapping[Hashable, xr.Variable],
) -> Arrays:
    """The fields of a member's history at the time `since`, shaped `like` those of its restart."""
    found: Arrays = {}
    for path in records:
        with members.reading.member([path], is_restart=False) as data:
            times = times_of(data)
            passed = elapsed(times, since, dated)
            if times is None or passed is None or not (at_start := abs(passed) < 1e-6).any():
                continue
            record = data.isel({times.dims[0]: at_start.argmax()}, missing_dims="ignore")
            for field, own in like.items():
                name = members.setup.history_names.get(str(field), field)
                if name in record.data_vars and _is_alike(record.variables[name], own):
                    values = with_gaps(record.variables[name].to_base_variable().compute()).values
                    found[field] = values.reshape(own.shape)
    return found


def _is_alike(one: xr.Variable, other: xr.Variable) -> bool:
    """Whether two variables have the same shape, and units that need no conversion."""
    shapes = [[size for size in variable.shape if size > 1] for variable in (one, other)]
    units = (str(variable.attrs.get("units", "")) for variable in (one, other))
    return shapes[0] == shapes[1] and conversion(*units) in (None, (1, 0))


def ignored_fields(forecast: Arrays, analysis: Arrays, start: Arrays) -> list[Hashable]:
    """The fields whose increment the model did not `start` from."""
    shares = {}
    for name, values in start.items():
        given = analysis[name].astype(float) - forecast[name]
        visible = abs(given) > _VISIBLE * abs(forecast[name])
        shares[name] = share_of(given[visible], (values - forecast[name])[visible])
    return [name for name, share in shares.items() if share is not None and share < LEAST_SHARE]
