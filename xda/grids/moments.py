"""The mean and the spread of an ensemble, which may be kept in place of its members."""

from typing import Any


def moments(members: Any, axis: int) -> tuple[Any, Any]:
    """The mean and the spread of a NumPy or dask array of members, summed in double precision."""
    count = members.shape[axis]
    mean = (members.sum(axis, float, keepdims=True) / count).astype(members.dtype)
    anomalies = members - mean
    anomalies *= anomalies
    variance = anomalies.sum(axis, float) / max(count - 1, 1)
    return mean.squeeze(axis), (variance**0.5).astype(members.dtype)
