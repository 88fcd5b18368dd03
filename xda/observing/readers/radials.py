"""What the text and netCDF files of HF radar share: the direction, the flags and the errors."""

from collections.abc import Mapping

import numpy as np

from xda.grids.units import scale_between
from xda.messages import keyword, tell_left_out, warn
from xda.observing.quantities.recipes import BEARING, RADIALS
from xda.observing.readers.flags import bad_bits
from xda.observing.readers.records import Column, Records, Request, find_name
from xda.observing.table import column_keyword

#: The bits of CODAR's vector flag that reject: deleted, no solution, too fast, invalid, outside
#: the site's valid area (which is mostly land), and too coarse in angle.
VECTOR_FLAG = bad_bits(1 | 8 | 32 | 64 | 128 | 256)
#: A direction fits the components if it gives the velocities back to within this share of them.
_MISFIT = 0.02
#: The direction at a cell and the bearing at the radar differ by far less than this many degrees.
_CONVERGENCE = 20.0


def with_bearing(
    records: Records,
    stated: Mapping[str, np.ndarray],
    at_radar: str | None,
    components: tuple[str | None, str | None],
) -> Records:
    """Add the direction away from the radar, as the rest of the file bears it out.

    `stated` has what a column gives for it, if one does, and `at_radar` is the column of bearings
    from the site. Files that were converted often have the first reversed, or wrongly scaled.
    """
    bearing = None if at_radar is None else records.columns[at_radar].values.astype(float)
    options = {repr(name): degrees for name, degrees in stated.items()}
    if bearing is not None:
        options = {n: np.where(np.isnan(d), bearing, d) for n, d in options.items()}
        options[repr(at_radar)] = bearing
    if not options:
        return records
    first = next(iter(options))
    options = {
        label: degrees + turn
        for name, degrees in options.items()
        for label, turn in ((name, 0), (f"the reverse of {name}", 180))
    }
    fitting = _fitting_components(records, options, components)
    if not fitting and bearing is not None:
        apart = {name: abs((d - bearing + 180) % 360 - 180) for name, d in options.items()}
        fitting = [name for name, gaps in apart.items() if not (gaps > _CONVERGENCE).any()]
    if (chosen := next(iter(fitting), first)) != first:
        warn(
            f"In {records.source}, the direction that {first} gives does not fit the file's other "
            f"columns, so {chosen} was taken, which does. To choose, name a column as "
            f"{column_keyword(BEARING)}."
        )
    records.columns[BEARING] = Column(options[chosen] % 360, {"units": "degree", "complete": True})
    return records


def _fitting_components(
    records: Records, options: Mapping[str, np.ndarray], names: tuple[str | None, str | None]
) -> list[str]:
    """The directions along which the eastward and northward components give the velocities."""
    if names[0] is None or names[1] is None:
        return []
    radial = records.columns[str(records.value)]
    away = radial.values * RADIALS[str(radial.attrs["standard_name"])]
    parts = (records.columns[names[0]], records.columns[names[1]])
    east, north = (part.values * scale_between(part.units, radial.units) for part in parts)
    if not (known := np.isfinite(away + east + north)).any():
        return []

    def fits(degrees: np.ndarray) -> bool:
        misfit = east * np.sin(np.radians(degrees)) + north * np.cos(np.radians(degrees)) - away
        return bool(np.nansum(misfit[known] ** 2) <= _MISFIT**2 * np.sum(away[known] ** 2))

    if not (fitting := [name for name, degrees in options.items() if fits(degrees)]):
        warn(
            f"In {records.source}, {names[0]!r} and {names[1]!r} are not the components of "
            f"{records.value!r} along any direction that the file gives. Check its sign and units."
        )
    return fitting


def with_known_errors(records: Records, request: Request) -> Records:
    """Leave out the radials that lack an error in the column that `error_std` names.

    A radar writes 999 cm/s, or zero, where it had too few measurements to work one out.
    """
    named = request.error_std
    if not isinstance(named, str) or (name := find_name(named, records.columns)) is None:
        return records
    errors = records.columns[name]
    centimetres = errors.values * scale_between(errors.units, "cm s-1")
    unknown = ~((centimetres > 0) & (centimetres < 998))
    if count := (unknown & np.isfinite(records.columns[str(records.value)].values)).sum():
        tell_left_out(
            f"{count} values of {records.value!r} were dropped, because {name!r} has no error for "
            f"them. To keep them, give {keyword('error_std')} as a number."
        )
    return records.take(~unknown)
