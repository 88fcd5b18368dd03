"""The keywords that cannot go together in one analysis, and why."""

from collections.abc import Hashable, Mapping

import numpy as np

from xda.analysis.correlation import Correlation
from xda.analysis.inflation import AdditiveInflation
from xda.analysis.obs_space.screening import Screen
from xda.analysis.options.static import scale_keyword
from xda.analysis.settings import Settings
from xda.messages import keyword, listing


def check_combination(settings: Settings, members: int, updated: list[Hashable]) -> None:
    """Refuse settings that contradict each other, or that an ensemble of this size cannot meet."""
    method, inflation = settings.method, settings.inflation
    name, traits = type(method).__name__, settings.algorithm.traits
    if settings.ranks and (settings.static is not None or settings.modulates):
        raise ValueError(
            "Probits are ranks among the ensemble's own members, and static or modulated members "
            f"have none. With {keyword('static')} or 'getkf', keep values in range by "
            f"{keyword('bounds')} alone."
        )
    if settings.anamorphosis and not traits.is_gaussian:
        raise ValueError(
            f"An anamorphosis makes variables Gaussian for a method that needs it, and {name} "
            f"does not. Leave out {keyword('anamorphosis')}, or use 'etkf'."
        )
    for step in inflation.steps:
        if isinstance(step, AdditiveInflation):
            noisy = step.std if isinstance(step.std, Mapping) else updated
            if ranked := [one for one in noisy if settings.is_ranked(one)]:
                raise ValueError(
                    f"Additive inflation would take {listing(ranked)} off their bounds and across "
                    "them. Give it only for other variables, or use a factor or xda.RTPS."
                )
    if settings.static is None:
        return
    if members == 1 and (inflation.parts != [1] or method.rotate):
        raise ValueError(
            "One state has no anomalies to inflate or rotate. To trust the observations more, "
            f"raise {scale_keyword()}."
        )
    if not traits.needs_only_covariance:
        raise ValueError(
            f"{name} with these options takes each member for a draw from the prior, which a "
            f"static member is not. With {keyword('static')}, use 'etkf', 'denkf', 'stochastic' or "
            "'eakf'."
        )
    if inflation.adaptive:
        raise ValueError(
            f"{keyword('inflation', 'auto')} puts all of a misfit down to the ensemble's spread, "
            "and would take the static part for that. Give a factor."
        )


def check_rows(screen: Screen, errors: np.ndarray | Correlation | None) -> None:
    """Refuse correlated errors, biases and rank histograms that clash on the same observations."""
    group = np.full(len(screen.value), -1) if screen.bias is None else screen.bias.group
    if isinstance(errors, Correlation):
        linked, crossing = errors.block >= 0, errors.uneven(group[:, None]).any()
    elif errors is not None:
        pairs = np.nan_to_num(errors) != 0
        linked, crossing = pairs.sum(axis=1) > 1, pairs[group[:, None] != group].any()
    else:
        linked, crossing = np.zeros(len(group), bool), np.False_
    if crossing:
        raise ValueError(
            "The errors are correlated between observations that are in different groups of "
            "obs_bias, and each group's bias is estimated by itself. Correlate them only within a "
            f"group: add 'field' and the bias's column to {keyword('within')}."
        )
    if (
        screen.marginals is not None
        and (rows := screen.marginals.ranked & (linked | (group >= 0))).any()
    ):
        raise ValueError(
            f"A rank histogram is updated by one observation at a time, so those of "
            f"{screen.fields.names[screen.fields.number[rows][0]]!r} can share neither an error "
            "nor a bias. Leave that field out of error_covariance and obs_bias, or use 'etkf' "
            f"with {keyword('bounds')} alone."
        )
