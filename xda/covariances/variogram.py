"""The empirical variogram: half the mean squared difference of two innovations, by distance."""

import numpy as np
import xarray as xr

from xda.covariances.domain import INDEX, Domain, Places
from xda.covariances.models import Covariance

#: Pairs are taken within samples of so many observations, and are sorted into so many bins.
_SAMPLE, _BINS = 800, 16


def variogram_of(
    domain: Domain, model: Covariance, places: Places, innovations: np.ndarray, noise: np.ndarray
) -> xr.Dataset:
    """The `observed` and the `expected` semivariance, and the count of `pairs`, along `distance`.

    Only pairs on one level and at one time count. The model is averaged over those very pairs, so
    the two compare also if it is anisotropic or the errors differ.
    """
    indices = [np.rint(index) for (kind, _), index in places.labels.items() if kind == INDEX]
    sheet = np.unique(np.column_stack([0 * noise, *indices]), axis=0, return_inverse=True)[
        1
    ].ravel()
    columns = []
    for rows in _samples(places.points, sheet):
        sites, points = domain.sites(model, places.take(rows)), places.points[rows]
        i, j = np.nonzero(np.triu(sheet[rows, None] == sheet[rows], 1))
        total = (sites.variance + noise[rows]) / 2
        expected = total[i] + total[j] - sites.covariance(sites)[i, j]
        observed = (innovations[rows[i]] - innovations[rows[j]]) ** 2 / 2
        columns.append([domain.surface.metric.between(points, i, points, j), observed, expected])
    distance, observed, expected = np.concatenate(columns, axis=1)
    if not distance.any():
        raise ValueError(
            "A variogram needs observations at different places on one level and at one time, and "
            "there are none. Check their statuses with .da.innovations(obs)."
        )
    edges = np.geomspace(np.quantile(distance[distance > 0], 1e-3), distance.max(), _BINS + 1)
    number = edges[1:-1].searchsorted(distance)
    pairs = np.bincount(number)

    def mean(values: np.ndarray) -> tuple[str, np.ndarray]:
        return "distance", np.bincount(number, values)[pairs > 0] / pairs[pairs > 0]

    units = {"units": "km"} if domain.surface.metric.spherical else {}
    return xr.Dataset(
        {
            "observed": mean(observed),
            "expected": mean(expected),
            "pairs": ("distance", pairs[pairs > 0]),
        },
        {"distance": (*mean(distance), units)},
    )


def _samples(points: np.ndarray, sheet: np.ndarray) -> list[np.ndarray]:
    """All observations or, of a long table, samples around a few of them, at every scale."""
    if len(sheet) <= _SAMPLE:
        return [np.arange(len(sheet))]
    generator, samples = np.random.default_rng(0), []
    for size in np.geomspace(_SAMPLE, len(sheet), 12).astype(int):
        centre = generator.integers(len(sheet))
        squares = np.square(points - points[centre]).sum(axis=1)
        nearest = np.lexsort([squares, abs(sheet - sheet[centre])])[:size]
        samples.append(generator.choice(nearest, _SAMPLE, replace=False))
    return samples
