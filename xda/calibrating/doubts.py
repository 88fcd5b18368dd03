"""Checks of a calibration's prior, and warnings about results that should not be trusted."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xda.analysis.update.block import Block
from xda.calibrating.problem import Problem
from xda.calibrating.schemes import Iterate
from xda.kernels.ensemble.transforms import centre
from xda.messages import keyword, listing, warn
from xda.observing.network import Prediction
from xda.observing.status import Status
from xda.run_names import FAILURES

#: A mean of (misfit / error)² above the first is a loose fit, and above the second it is none.
_LOOSE_FIT, _NO_FIT = 4.0, 9.0
#: The spread has collapsed at these shares of the prior's: whatever else holds, and if the fit is
#: loose or a field has more values than there are members.
_COLLAPSED, _SUSPECT = 1e-3, 0.05
#: Members pile on a bound if this share of them is on it, in that share of a field's cells.
_PILED, _OF_CELLS = 0.25, 0.05
#: The prior is at fault if it cannot reach this share of the observations.
_OUT_OF_REACH = 0.1


def check_prior(problem: Problem) -> None:
    """Refuse a prior with gaps, with no spread, or that a transform cannot take."""
    varies, beyond = False, dict[Hashable, None]()
    for (block,) in problem.blocks(problem.state.dataset, transformed=False):
        name, values = block.target.name, block.values
        if name not in problem.step.updated:
            continue
        varies = varies or bool(((values != values[0]) & block.real).any())
        if block.target.transform is not None:
            block.apply_transform(block.target.transform)
        if block.target.limits is not None:
            lower, upper = block.limits
            beyond |= (
                {name: None} if (((values < lower) | (values > upper)) & block.real).any() else {}
            )
    if not varies:
        raise ValueError(
            f"All members have the same values of {listing(problem.step.updated)}, so nothing can "
            "be learnt. Draw them from a prior, as xda.parameters does."
        )
    dataset, named = problem.state.dataset, problem.settings.variables
    whole = [n for n in problem.evolving if dataset[n].dtype.kind in "iu" and dataset[n].ndim == 1]
    if whole := [n for n in whole if not named and np.ptp(dataset[n].values)]:
        warn(
            f"{listing(whole)} holds whole numbers, which a calibration cannot update, so each "
            "member keeps its own. Give it as floats and round it in the model, or name the "
            f"parameters in {keyword('variables')}."
        )
    if beyond:
        warn(
            f"Some members of the prior of {listing(beyond)} lie beyond its bounds. The model gets "
            "them as they are, and only the updates are clipped. Choose a prior within the bounds."
        )


def warn_if_out_of_reach(problem: Problem, prediction: Prediction) -> None:
    """Warn if many observations lie well outside all that the prior's members predict."""
    rows = np.flatnonzero(prediction.status <= Status.OUTLIER)
    values, screen = prediction.values[rows], problem.screen
    value, error_std = screen.value[rows], screen.error_std[rows]
    excess = np.maximum(values.min(axis=1) - value, value - values.max(axis=1))
    far = np.asarray(excess > 3 * error_std + values.std(axis=1) / 2)
    if (count := np.count_nonzero(far)) > _OUT_OF_REACH * len(rows):
        worst = np.argmax(np.where(far, excess / error_std, 0))
        warn(
            f"The prior cannot reach the data: {count} of {len(rows)} observations lie well "
            f"outside the range that its members predict. Observation {rows[worst]} is "
            f"{value[worst]:.4g}, and its predictions are from {values[worst].min():.4g} to "
            f"{values[worst].max():.4g}. Widen the prior, check the units, or allow for the "
            "model's own error in error_std."
        )


def warn_of_result(problem: Problem, prior: xr.Dataset, last: Iterate, fit: xr.DataTree) -> None:
    """Warn of failures, a poor fit, a collapsed spread, and members that pile on a bound."""
    misfit = float(np.median(last.misfit))
    if count := fit[FAILURES].sizes["failure"]:
        redrawn = np.count_nonzero(fit.children[FAILURES].variables["outcome"] == "redrawn")
        warn(
            f"{count} of the members' runs failed: {count - redrawn} got through on a retry, and "
            f"{redrawn} had to be redrawn from other members. The result's group {FAILURES!r} "
            "tells why."
        )
    if misfit > _NO_FIT:
        warn(
            f"The calibrated model misses the observations by about {misfit**0.5:.3g} times their "
            "error, so the parameters are more uncertain than their spread says. Allow for the "
            "model's own error in error_std, widen the prior, or give more iterations."
        )
    if not problem.settings.algorithm.traits.is_random and problem.is_clumped(last.prediction):
        warn(
            "A few members carry most of the spread of the final predictions, and the others lie "
            f"in a clump, so the posterior's quantiles may be too narrow. Compare with "
            f"{keyword('method', 'stochastic')}."
        )
    _warn_of_collapse(problem, prior, last.ensemble, misfit)
    _warn_of_piles(problem, prior, last.ensemble)


def _warn_of_collapse(
    problem: Problem, prior: xr.Dataset, posterior: xr.Dataset, misfit: float
) -> None:
    ratios = defaultdict(list)
    for blocks in problem.blocks(prior, posterior, transformed=True):
        real = blocks[0].real & blocks[1].real
        before, after = (centre(block.values[:, real], axis=0)[0].std(axis=0) for block in blocks)
        if blocks[0].target.name in problem.step.updated:
            ratios[blocks[0].target.name].append(after[before > 0] / before[before > 0])
    collapsed = {}
    for name, parts in ratios.items():
        ratio = np.concatenate(parts)
        is_suspect = misfit > _LOOSE_FIT or len(ratio) >= len(problem.labels)
        if len(ratio) and (typical := np.median(ratio)) < (_SUSPECT if is_suspect else _COLLAPSED):
            collapsed[name] = typical
    if collapsed:
        warn(
            f"The spread of {listing(collapsed)} has collapsed, to {min(collapsed.values()):.2g} "
            "of the prior's, and probably understates the uncertainty. Check that error_std "
            "includes the model's own error, and that the errors are independent. For many "
            f"parameters, use more members or {keyword('localization')}."
        )


def _warn_of_piles(problem: Problem, prior: xr.Dataset, posterior: xr.Dataset) -> None:
    if all(t.limits is None for updater in problem.step.updaters for t in updater.group.targets):
        return
    shares: dict[tuple[Hashable, str], list[np.ndarray]] = defaultdict(list)
    for before, after in problem.blocks(prior, posterior, transformed=False):
        if after.target.limits is not None and after.target.name in problem.step.updated:
            for number, side in enumerate(("lower", "upper")):
                shares[after.target.name, side].append(_share_on_bound(before, after, number))
    found = []
    for (name, side), parts in shares.items():
        share = np.concatenate(parts)
        if (piled := share >= _PILED).sum() > _OF_CELLS * len(share):
            where = f" in {piled.sum()} of its {len(share)} cells" * (len(share) > 1)
            found.append(f"{share[piled].mean():.0%} of {name!r} on its {side} bound{where}")
    if found:
        warn(
            f"Members pile on a bound: {'; '.join(found)}. The data ask for values beyond it, so "
            "widen the prior and its bounds if such values are possible. If they are not, the "
            "parameter may be making up for an error in the model."
        )


def _share_on_bound(before: Block, after: Block, side: int) -> np.ndarray:
    """For each cell, the share of members that have come to its lower (0) or upper (1) bound.

    A logit keeps them off it, so the nearest hundredth of the range counts too, unless much of
    the prior was there already, as it is for a quantity that spans orders of magnitude.
    """
    real = before.real & after.real & np.isfinite(after.limits[side])
    limits = after.limits[:, real]
    first, last = (abs(block.values[:, real] - limits[side]) for block in (before, after))
    width = np.nan_to_num(limits[1] - limits[0], posinf=0)
    near = (last == 0) | (last < np.minimum(width / 100, np.quantile(first, 0.05, axis=0)))
    return np.asarray(near.mean(axis=0) - (first == 0).mean(axis=0))
