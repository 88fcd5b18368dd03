"""From members to what they predict, and on to the numbers that an analysis takes."""

import numpy as np

from xda.kernels.compiling import kernel, part


@part
def _hole(position: int) -> int:
    """What a NaN adds to a checksum. More holes give a larger sum."""
    return (1 << 31) + position * position % (2**31 - 1) % 1021


@kernel
def checksum_holes(values: np.ndarray) -> np.ndarray:
    """For `values` (members, cells): a checksum of which are NaN, or −1 if any is infinite."""
    holes = np.zeros(len(values), np.int64)
    for m in range(len(values)):
        for cell in range(values.shape[1]):
            if np.isinf(values[m, cell]):
                holes[m] = -1
                break
            if np.isnan(values[m, cell]):
                holes[m] += _hole(cell)
    return holes


def interpolate(
    values: np.ndarray,
    cells: np.ndarray,
    real: np.ndarray,
    corner_weight: np.ndarray,
    term_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Weigh ``values[:, cells]``, for `cells` (obs, corners, terms), leaving out land corners.

    Land is NaN, or false in `real` unless that is empty. An extra last term is the top level.
    Returns the predictions (members, obs); for each observation 0 if there is one, 1 if only
    the top level would give one, or else 2; and each member's `checksum_holes`.
    """
    predicted, lost = np.empty((len(values), len(cells))), np.zeros(len(cells), np.int8)
    holes = np.zeros(len(values), np.int64)
    _interpolate(values, cells, real, corner_weight, term_weight, predicted, lost, holes)
    return predicted, lost, holes


@kernel
def _interpolate(
    values: np.ndarray,
    cells: np.ndarray,
    real: np.ndarray,
    corner_weight: np.ndarray,
    term_weight: np.ndarray,
    predicted: np.ndarray,
    lost: np.ndarray,
    holes: np.ndarray,
) -> None:
    (count, corners, width), terms, masked = cells.shape, term_weight.shape[1], len(real) > 0
    for m in range(len(values)):
        member, infinite = values[m], False
        for o in range(count):
            total = share = top_share = 0.0
            for k in range(corners):
                column = 0.0
                for t in range(width):
                    value = (
                        np.nan if masked and not real[o, k, t] else float(member[cells[o, k, t]])
                    )
                    if not abs(value) < np.inf:
                        infinite |= value == value
                        holes[m] += _hole((o * corners + k) * width + t)
                    if t < terms:
                        column += term_weight[o, t] * value
                    elif value == value:
                        top_share += corner_weight[o, k]
                if column == column:
                    total += corner_weight[o, k] * column
                    share += corner_weight[o, k]
            predicted[m, o] = total / share if share > 1e-9 else np.nan
            if share <= 1e-9:
                lost[o] = 1 if top_share > 1e-9 else 2
        if infinite:
            holes[m] = -1


@kernel
def centre_rows(values: np.ndarray, factor: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each row, and its anomalies times `factor`. Equal members give exactly zero."""
    count, members = values.shape
    mean, anomalies = np.empty(count), np.empty((count, members))
    for o in range(count):
        offset = 0.0
        for m in range(members):
            anomalies[o, m] = values[o, m] - values[o, 0]
            offset += anomalies[o, m]
        offset /= members
        mean[o] = values[o, 0] + offset
        for m in range(members):
            anomalies[o, m] = (anomalies[o, m] - offset) * factor
    return mean, anomalies


@kernel
def standardise(
    anomalies: np.ndarray, mean: np.ndarray, value: np.ndarray, error_std: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """S and d, both over error_std · √(N − 1), and whether their squares are finite."""
    count, members = anomalies.shape
    scaled, innovation, total = np.empty((count, members)), np.empty(count), 0.0
    for o in range(count):
        scale = 1 / (error_std[o] * np.sqrt(members - 1))
        innovation[o] = (value[o] - mean[o]) * scale
        total += innovation[o] ** 2
        for m in range(members):
            scaled[o, m] = anomalies[o, m] * scale
            total += scaled[o, m] ** 2
    return scaled, innovation, total < np.inf
