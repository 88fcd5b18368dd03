"""Random perturbations: to make an ensemble from one state, and to stand for a model's error."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.covariances.parsing import parse_models
from xda.grids.detect.layout import Geometry
from xda.grids.fields import (
    Mask,
    check_mask,
    fit,
    leader_of,
    real_cells,
    require_variables,
    with_followers,
)
from xda.grids.units import in_units_of, plain_matrix
from xda.grids.values import stated_bounds
from xda.kernels.random import Streams
from xda.keywords import is_number
from xda.messages import listing
from xda.perturbing.fields import RandomField, Scales
from xda.perturbing.modelled import ModelledField

#: The size of some noise: a number or a DataArray, one for each variable, or a matrix.
Amount = ArrayLike | Mapping[Any, float | xr.DataArray]


class Sampler:
    """Draws noise for a state's variables. A member's noise does not depend on the other members.

    `amount` is a number, a DataArray or a mapping of those: standard deviations, or variances
    if `squared`. A covariance matrix is allowed then too. Covariance models may stand for either.
    """

    def __init__(
        self,
        geometry: Geometry,
        names: list[Hashable],
        amount: Amount,
        mask: Mask | None,
        *,
        keyword: str,
        squared: bool,
        scales: Scales = Scales(),  # noqa: B008  (it is frozen)
    ) -> None:
        check_mask(mask, geometry.data)
        self.root, models = None, parse_models(amount)
        amount = amount if models is None else cast(Amount, models)
        if isinstance(amount, Mapping):
            amount = _with_followers(amount, names, geometry, keyword)
            names = list(amount)
        # The time levels of one field get the same noise, or the model would start with a jolt.
        self._keys = {name: leader_of(name, geometry) for name in names}
        self.sizes = {name: geometry.sizes_of(name) for name in names}
        if squared and not isinstance(amount, Mapping | xr.DataArray) and np.ndim(amount):
            if scales != Scales():
                raise ValueError(
                    f"{keyword} is a matrix, which has its own correlations. Give variances, or "
                    "leave out the scales."
                )
            count = sum(math.prod(sizes.values()) for sizes in self.sizes.values())
            self.root, amount = square_root(plain_matrix(amount, keyword), count, keyword), 1.0
        scales.require_use([geometry[name] for name in names])
        self._fields: dict[Hashable, RandomField | ModelledField]
        if models is None:
            self._fields = {name: RandomField(geometry, name, scales) for name in names}
        elif scales != Scales():
            raise ValueError(
                f"{keyword} is a model, which has its own scales. Leave out the others."
            )
        else:
            each = amount if isinstance(amount, Mapping) else dict.fromkeys(names, amount)
            self._fields, amount = {n: ModelledField(geometry, n, each[n]) for n in names}, 1.0
        self.scales = {}
        for name in names:
            own = amount[name] if isinstance(amount, Mapping) else amount
            if isinstance(own, xr.DataArray):
                what, like = f"{keyword} for {name!r}", geometry.data[name]
                own = in_units_of(own, like, what, "variance" if squared else "difference")
            scale = _parse_amount(own, geometry, name, keyword)
            real = real_cells(mask, geometry, name)
            scale = scale**0.5 if squared else scale
            scale = scale if real is None else scale * real
            self.scales[name] = scale.set_dims(list(self.sizes[name])).values
        self.limits = {n: found for n in names if (found := stated_bounds(n, geometry.variables))}

    def only(self, name: Hashable) -> "Sampler":
        """A sampler that draws the same noise for one variable alone, if they are independent."""
        single = copy.copy(self)
        single.sizes = {key: sizes for key, sizes in self.sizes.items() if key == name}
        return single

    def draw(self, streams: Streams, purpose: str, members: range) -> dict[Hashable, np.ndarray]:
        """Draw the noise (members, ...) of each variable."""
        if self.root is None:
            return {
                name: self._fields[name].draw(streams, f"{purpose} of {self._keys[name]}", members)
                * self.scales[name]
                for name in self.sizes
            }
        shapes = {name: tuple(sizes.values()) for name, sizes in self.sizes.items()}
        white = streams.normal(purpose, members, np.arange(self.root.shape[1]))
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        flat = np.split(white @ self.root.T, ends[:-1], axis=1)
        return {
            name: noise.reshape(len(members), *shape) * self.scales[name]
            for (name, shape), noise in zip(shapes.items(), flat, strict=True)
        }


def _with_followers(
    amounts: Mapping[Hashable, Any], able: list[Hashable], geometry: Geometry, keyword: str
) -> dict[Hashable, Any]:
    """Check the variables that `amounts` names, and give their other time levels the same."""
    require_variables(amounts, geometry.data, keyword)
    if unable := [name for name in amounts if name not in able]:
        raise ValueError(
            f"{keyword} names {listing(unable)}, but only {listing(able)} can be perturbed. Leave "
            "out the others."
        )
    names = (name for name in with_followers(amounts, geometry) if name in able)
    return {n: amounts[n if n in amounts else leader_of(n, geometry)] for n in names}


def _parse_amount(amount: object, geometry: Geometry, name: Hashable, keyword: str) -> xr.Variable:
    """Check one variable's standard deviation or variance, and fit it to the variable's cells."""
    if isinstance(amount, xr.DataArray):
        scale = fit(amount, geometry, name, keyword).fillna(0)
    elif is_number(amount):
        scale = xr.Variable((), float(amount))
    else:
        raise TypeError(
            f"{keyword} is a {type(amount).__name__}. Give a number, a DataArray, or a mapping "
            "from variables to those."
        )
    if not ((scale >= 0) & (scale < np.inf)).all():
        raise ValueError(f"{keyword} is negative or not finite for {name!r}. Correct it.")
    return scale


def added_within(
    values: np.ndarray, noise: np.ndarray, limits: Sequence[ArrayLike] | None
) -> np.ndarray:
    """Add noise in the values' precision, and move no value past a limit, or further past it."""
    total = (values + noise).astype(values.dtype, copy=False)
    if limits is None:
        return total
    lower, upper = (np.asarray(limit, values.dtype) for limit in limits)
    return np.clip(total, np.fmin(lower, values), np.fmax(upper, values))


def square_root(covariance: np.ndarray, size: int, keyword: str) -> np.ndarray:
    """A matrix E (size, rank) with EEᵀ = `covariance`, which may be singular."""
    if covariance.shape != (size, size):
        raise ValueError(
            f"{keyword} has the shape {covariance.shape}, but the state has {size} values. Give a "
            f"variance, or a {size} × {size} matrix over its variables in turn, each in C order."
        )
    std = np.sqrt(abs(np.diag(covariance)))
    # As correlations, so that variables in small units keep their digits.
    scale = np.where(std > 0, std, 1.0)
    correlation = covariance / np.outer(scale, scale)
    if np.isfinite(correlation).all() and np.allclose(correlation, correlation.T, atol=1e-6):
        values, vectors = np.linalg.eigh(correlation)
        if values[0] > -1e-7 * max(values[-1], 1):
            kept = values > 1e-15 * values[-1]
            return std[:, None] * vectors[:, kept] * np.sqrt(values[kept])
    raise ValueError(
        f"{keyword} is not a finite, symmetric matrix with no negative eigenvalue, so it is no "
        "covariance. Correct it."
    )
