"""Ensemble forecast sensitivity to observations (Kalnay et al. 2012)."""

from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xda.analysis.settings import Settings
from xda.analysis.solution import Solution
from xda.analysis.update.groups import Group, Level
from xda.analysis.update.solvers import Reach
from xda.analysis.update.updater import Updater
from xda.diagnostics.scores import Truth, Weights, errors_of
from xda.forecasting.frame import Arrays
from xda.grids.fields import align, real_cells, require_variables
from xda.grids.state import Labelled, State, is_planar
from xda.kernels.ensemble.neighbours import GROUP, fill_groups
from xda.kernels.ensemble.transforms import centre
from xda.messages import warn
from xda.obs_tools.impact import observed, self_weights, summed
from xda.obs_tools.innovations import innovations
from xda.observing.status import Status

_LEEWAY = 1.6
_REMEDY = (
    "Forecast sensitivity reads the gain from the posterior's spread. Make a posterior for it by "
    "the ETKF, with no RTPS, RTPP or other inflation afterwards, and give the same keywords here."
)


def forecast_sensitivity(
    prior: Labelled,
    obs: xr.Dataset,
    posterior: Labelled,
    runs: tuple[Labelled, Labelled],
    truth: Truth,
    *,
    weights: Weights,
    settings: Settings,
    by: Hashable | None,
) -> xr.DataArray:
    """Each observation's impact, where `runs` are the forecasts from the posterior and prior.

    The impact of observation o is d R⁻¹ Σⱼ ρⱼ (yᵃ · gⱼ) / (N − 1), where yᵃ are its anomalies in
    the posterior, ρ is the taper, and g is what `_gradients` gives for each cell j.
    """
    state, after = State(prior, is_planar(obs)), State(posterior, is_planar(obs))
    if settings.inflation.steps:
        raise ValueError(f"The inflation acts after the analysis. {_REMEDY}")
    gradients = _gradients(state, runs, truth, weights, settings)
    step, screened, solution = observed(state, obs, settings, by)
    used, screen = screened.status == Status.USED, step.observation_pass.screen
    plain = Settings.parse(operator=settings.operator, mask=settings.mask, rng=0)
    _require_same_members(state, after, "The posterior")
    analysed = innovations(posterior, obs, plain)["predicted"].values.T[used]
    # The bounds of an analysis may have moved a sea floor past an observation.
    anomalies = np.nan_to_num(centre(analysed, axis=1)[0])
    _warn_if_relaxed(anomalies / screen.error_std[used, None], self_weights(solution))
    overlap = np.zeros(len(anomalies))
    verified = step.only(list(gradients)).updaters
    for updater in verified if len(anomalies) else ():
        for level in updater.group.levels:
            gradient = _over_rows(gradients, updater.group, level)
            overlap += _overlap(anomalies, gradient, updater, level, solution)
    scaled = (screen.value - screened.mean)[used] / screen.error_std[used] ** 2
    return summed("impact", scaled * overlap / (anomalies.shape[1] - 1), screened, obs, by)


def _warn_if_relaxed(anomalies: np.ndarray, weights: np.ndarray) -> None:
    """Warn if the posterior's spread at the observations is not that of a Kalman analysis."""
    found, expected = np.vdot(anomalies, anomalies) / (anomalies.shape[1] - 1), weights.sum()
    if not expected / _LEEWAY <= found <= expected * _LEEWAY:
        warn(
            f"At the observations, the posterior has {found / expected:.2g} times the variance of "
            f"a Kalman analysis with these keywords, so the impacts are off by as much. {_REMEDY}"
        )


def _require_same_members(prior: State, other: State, what: str) -> None:
    labels = prior.geometry.member_labels
    if other.geometry.member != prior.geometry.member or not np.array_equal(
        other.geometry.member_labels, labels
    ):
        raise ValueError(f"{what} must have the prior's {len(labels)} members, in the same order.")


def _gradients(
    prior: State,
    runs: tuple[Labelled, Labelled],
    truth: Truth,
    weights: Weights,
    settings: Settings,
) -> Arrays:
    """For each variable that is verified: the forecast's anomalies times C (eᵃ + eᶠ).

    eᵃ and eᶠ are the errors of the two forecasts' means, and C their weights in the mean square.
    """
    later, member, found = State(runs[0], prior.geometry.planar), prior.geometry.member, {}
    _require_same_members(prior, later, "The forecast")
    if isinstance(weights, Mapping):
        require_variables(weights, prior.dataset, "weights")
    errors, without = (errors_of(run, truth) for run in runs)
    for key, error in errors.items():
        name = next(iter(prior.dataset.data_vars)) if later.is_array and key is None else key
        sizes = dict(prior.dataset[name].sizes) if name in prior.dataset else None
        members = later.dataset[name if key is None else key]
        if key not in without or dict(members.sizes) != sizes:
            raise ValueError(
                f"{name!r} must be in the control too, and have the prior's sizes {sizes}; the "
                f"forecast has {dict(members.sizes)}. Select one time of each."
            )
        total = error + without[key].drop_vars(error.coords.keys() - error.dims, errors="ignore")
        weight = weights.get(name, 0.0) if isinstance(weights, Mapping) else weights
        share = _shares(total, weight, real_cells(settings.mask, prior.geometry, name))
        gradient = (members - members.mean([member])) * (total * share)
        gradient = align(gradient.reset_coords(drop=True), prior.dataset, "The forecast")
        found[name] = gradient.fillna(0).transpose(*sizes).data
    return found


def _shares(
    error: xr.DataArray, weight: float | xr.DataArray | None, real: xr.Variable | None
) -> xr.DataArray:
    """Each cell's share in the mean, where a `weight` that is a number multiplies them all."""
    share = error.notnull() * (1.0 if real is None else xr.DataArray(real))
    if isinstance(weight, xr.DataArray):
        aligned = align(weight, error, "weights").fillna(0)
        share, weight = share * aligned.sum([d for d in aligned.dims if d not in error.dims]), None
    return share / share.sum() * (1.0 if weight is None else weight)


def _over_rows(gradients: Arrays, group: Group, level: Level) -> np.ndarray:
    """Sum the gradients over the variables and cells at one level, as (columns, N)."""
    total: ArrayLike = 0
    for target, rows in zip(group.targets, level.rows, strict=True):
        order, _, count = target.arrangement
        values = gradients[target.name].transpose(order)
        chosen = np.isin(np.arange(count), rows).reshape([target.sizes[d] for d in target.row_dims])
        chosen = chosen.reshape(chosen.shape + (1,) * len(target.column_dims))
        total = total + (values * chosen).sum(tuple(range(1, 1 + len(target.row_dims))))
    total = np.asarray(total, float)
    return total.reshape(len(total), -1).T


def _overlap(
    anomalies: np.ndarray, gradient: np.ndarray, updater: Updater, level: Level, solution: Solution
) -> np.ndarray:
    """The tapered sum Σ ρ (yᵃ · g) over the columns, for each observation."""
    group, total = updater.group, np.zeros(len(anomalies))
    if not group.local:
        return anomalies @ gradient.sum(axis=0)
    if not group.by_column:
        gradient = gradient.sum(axis=0, keepdims=True)
    for tile in updater.all_tiles if group.by_column else [np.zeros(1, int)]:
        tile = tile[gradient[tile].any(axis=1)]
        reach = Reach(solution, group, fill_groups(tile)) if len(tile) else None
        if reach is None or (found := reach.weights(level)) is None:
            continue
        (start, obs, weight), _ = found
        obs = obs if reach.obs is None else reach.obs[obs]
        for number in range(len(start) - 1):
            part, own = slice(*start[number : number + 2]), tile[GROUP * number :][:GROUP]
            tapered = weight[part, : len(own)] @ gradient[own]
            total[obs[part]] += np.vecdot(anomalies[obs[part]], tapered)
    return total
