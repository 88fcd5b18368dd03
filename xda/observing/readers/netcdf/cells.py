"""Reading a variable's values, with NaN for the missing ones that xarray does not mask."""

import numpy as np
import pandas as pd
import xarray as xr

from xda.accounting.attributes import misspelt, number_in
from xda.grids.times import is_dated
from xda.observing.readers.numbers import as_text

#: netCDF's default fill values, found in cells that were never written. Bytes have none.
DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def cells_of(variable: xr.Variable, ranged: bool = False) -> np.ndarray:
    """A variable's values, with NaN for fill values and, if `ranged`, outside the valid range."""
    values = variable.values
    if values.dtype.kind in "SUT" or (values.dtype.kind == "O" and not is_dated(values)):
        return as_text(values.ravel()).reshape(values.shape)
    if values.dtype.kind not in "fiu":
        return values
    absent = _unwritten(values, variable)
    if ranged:
        absent |= _beyond_valid_range(values, variable)
    return np.where(absent, np.nan, values) if absent.any() else values


def doubtful_bytes(values: np.ndarray, variable: xr.Variable) -> int:
    """How many signed bytes hold the default fill, which the conventions count as data."""
    encoding, (scale, offset) = variable.encoding, _packing(variable)
    if encoding.get("dtype") != np.int8 or encoding.keys() & {"_FillValue", "_Unsigned"}:
        return 0
    return int((abs(values - (offset - 127 * scale)) < abs(scale) / 2).sum())


def _as_read(stored: object, variable: xr.Variable) -> float:
    """A stored whole number, with the sign that _Unsigned gives it."""
    number, encoding = np.asarray(stored), variable.encoding
    unsigned = str(encoding.get("_Unsigned", "")).lower()
    if number.dtype.kind not in "iu" or unsigned not in ("true", "false"):
        return number.item()
    size = np.dtype(encoding.get("dtype", number.dtype)).itemsize
    if unsigned == "true":
        return int(number) + 256**size * (int(number) < 0)
    return int(number) - 256**size * (int(number) >= 256**size // 2)


def _packing(variable: xr.Variable) -> tuple[float, float]:
    scale, offset = (
        float(np.ravel(variable.encoding.get(key, usual))[0])
        for key, usual in (("scale_factor", 1), ("add_offset", 0))
    )
    return scale, offset


def _unwritten(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Where values equal netCDF's default fill, or a fill whose attribute xarray ignores."""
    encoding, absent = variable.encoding, np.zeros(values.shape, bool)
    stored = np.dtype(encoding.get("dtype", values.dtype))
    stated = variable.attrs.get(misspelt(variable.attrs, "_FillValue"))
    fills = [np.asarray(stated)] if isinstance(stated, np.number) else []
    if not fills and (number := number_in(stated)) is not None:
        fills = [np.asarray(number)]
    # xarray declares NaN as the fill of every float that it copies from another file.
    declared = not pd.isna(encoding.get("_FillValue", np.nan))
    if stored.str[1:] in DEFAULT_FILLS and not declared:
        fills.append(np.array(DEFAULT_FILLS[stored.str[1:]], stored))
    scale, offset = _packing(variable)
    for fill in fills:
        unpacked = _as_read(fill, variable) * scale + offset
        if values.dtype.kind != "f":
            absent |= values == _as_read(fill, variable)
        else:
            slack = abs(scale) / 2 if stored.kind != "f" else 0
            rough = 1e-7 if stored.kind == "f" else np.finfo(values.dtype).eps
            slack = max(slack, rough * abs(unpacked))
            absent |= (values >= unpacked - slack) & (values <= unpacked + slack)
    return absent


def _beyond_valid_range(values: np.ndarray, variable: xr.Variable) -> np.ndarray:
    """Where values are outside CF's valid range. Limits that are integers are in packed units."""
    attrs, beyond = variable.attrs, np.zeros(values.shape, bool)
    limits = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    scale, offset = _packing(variable)
    for limit, sign in zip(np.ravel(np.array(limits, object)), (1, -1), strict=False):
        if limit is None or isinstance(limit, str):
            continue
        compared = values
        if (scale, offset) != (1, 0) and not isinstance(limit, float | np.floating):
            compared = np.rint((values - offset) / scale)
        bound = _as_read(limit, variable)
        beyond |= compared < bound if sign > 0 else compared > bound
    return beyond
