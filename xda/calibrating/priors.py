"""Drawing an ensemble of parameters from their priors."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.grids.detect.roles import MEMBER_NAMES, find_member_dim
from xda.kernels.random import Seed, Streams
from xda.keywords import is_number, whole_number


def parameters(
    priors: Mapping[Hashable, Any], members: int | None = None, *, rng: Seed | None = None
) -> xr.Dataset:
    """Draw an ensemble of parameters, for `.enkf.calibrate` or to add to a model's state.

    The distributions are sampled by Latin hypercube (McKay et al. 1979): each is cut into as many
    equally likely intervals as there are members, and each interval gets one member.

    Parameters
    ----------
    priors : mapping
        For each name, a continuous SciPy distribution such as ``scipy.stats.lognorm(1.0)``; a
        DataArray along ``member``, for a field that you have drawn yourself; or a number or a
        DataArray without members, which stays fixed.
    members : int, optional
        How many members to draw. By default, as many as the fields have.
    rng : int or numpy.random.Generator, optional
        The seed. A parameter's draws do not depend on which other parameters there are.

    Returns
    -------
    xarray.Dataset
        A variable for each name. If a distribution has a lower or an upper limit, that is in the
        attribute ``xda_bounds``, which analyses keep to and the transform ``"logit"`` uses.

    Raises
    ------
    ValueError
        If a distribution's arguments are invalid, or the fields differ in their members or labels.
    TypeError
        If a prior is of another kind, such as a pair of numbers or a discrete distribution.

    Examples
    --------
    >>> import scipy.stats, xda
    >>> prior = xda.parameters({"porosity": scipy.stats.uniform(0, 1)}, members=4, rng=0)
    >>> sorted((4 * prior["porosity"].values).astype(int).tolist())
    [0, 1, 2, 3]
    """
    if not isinstance(priors, Mapping) or not priors:
        raise TypeError(
            f"The priors are {priors!r}. Give each parameter a name and a distribution, as in "
            "{'k': scipy.stats.lognorm(1.0)}."
        )
    if taken := [name for name in priors if name in (*MEMBER_NAMES, "iteration", "obs")]:
        raise ValueError(f"{taken[0]!r} is the name of a dimension in xda. Rename that parameter.")
    fields = {n: _along_member(one) for n, one in priors.items() if isinstance(one, xr.DataArray)}
    count, streams = _count(fields, members), Streams.from_rng(rng)
    variables = []
    for name, prior in priors.items():
        if name in fields or is_number(prior):
            variables.append(xr.DataArray(fields.get(name, prior)).rename(name))
            continue
        generator = streams.generator(f"prior of {name}")
        shares = (generator.permutation(count) + generator.uniform(1e-9, 1 - 1e-9, count)) / count
        variables.append(from_shares(name, prior, xr.DataArray(shares, dims="member")))
    try:
        found = xr.merge(variables, join="exact", compat="equals", combine_attrs="override")
    except ValueError as error:
        raise ValueError(
            f"The fields among the priors have different labels along a dimension of the same "
            f"name. Make the labels agree, or rename one dimension. The cause: {error}"
        ) from None
    found = found.drop_attrs(deep=False)
    return found if "member" in found.coords else found.assign_coords(member=np.arange(count))


def _along_member(field: xr.DataArray) -> xr.DataArray:
    member = find_member_dim(field.to_dataset(name="field"))
    return field if member in (None, "member") else field.rename({member: "member"})


def _count(fields: Mapping[Hashable, xr.DataArray], members: int | None) -> int:
    sizes = {name: one.sizes["member"] for name, one in fields.items() if "member" in one.dims}
    count = whole_number(
        "members", next(iter(sizes.values()), None) if members is None else members, 2
    )
    for name, size in sizes.items():
        if size != count:
            raise ValueError(
                f"The field {name!r} has {size} members, and the ensemble is to have {count}. Draw "
                "it with that many."
            )
    return count


def from_shares(name: Hashable, prior: Any, shares: xr.DataArray) -> xr.DataArray:
    """The values below which a distribution has some `shares` of its probability."""
    quantile = _quantile_function(name, prior)
    with np.errstate(invalid="ignore"):
        median = quantile(0.5)
        limits = [float(end) for end in prior.support()] if np.ndim(median) == 0 else []
    if not limits:
        raise ValueError(
            f"The prior of {name!r} has arrays as its arguments. Give each number a name of its "
            "own, or draw the values yourself and give them as a DataArray along 'member'."
        )
    if not np.isfinite(median):
        raise ValueError(
            f"The prior of {name!r} has arguments that SciPy does not allow, such as a scale that "
            "is not above zero. Note that scipy.stats.uniform(a, w) is from a to a + w."
        )
    attrs = {"xda_bounds": limits} if np.isfinite(limits).any() else {}
    return xr.DataArray(quantile(shares.values), shares.coords, shares.dims, name, attrs)


def _quantile_function(name: Hashable, prior: Any) -> Callable[[Any], Any]:
    from scipy import stats

    if isinstance(prior, stats.rv_continuous) and not isinstance(prior, stats.rv_histogram):
        raise TypeError(
            f"The prior of {name!r} is the family {prior.name!r}, without its arguments. Call it, "
            "as in scipy.stats.norm(10, 2)."
        )
    # SciPy's newer distributions call it icdf.
    quantile = getattr(prior, "ppf", None) or getattr(prior, "icdf", None)
    is_discrete = isinstance(getattr(prior, "dist", prior), stats.rv_discrete) or any(
        kind.__name__ == "DiscreteDistribution" for kind in type(prior).__mro__
    )
    if quantile is None or is_discrete or not hasattr(prior, "support"):
        kind = "discrete distribution" if is_discrete else type(prior).__name__
        raise TypeError(
            f"The prior of {name!r} is a {kind}. Give a continuous SciPy distribution of one "
            "number, such as scipy.stats.uniform(low, high - low), or your own draws as a "
            "DataArray along 'member'."
        )
    return quantile
