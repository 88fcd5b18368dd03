"""The analysis step, which every filter, smoother and command calls.

    locate → inflate → predict → screen → whiten → localize → solve → apply → relax → bound
    └ plan ┘ └─────────────────────── solve ────────────────────────┘ └────── apply ──────┘

Callers differ only in the members that they hand it, the rows, and the `AnalysisRequest`.
"""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np

from xda.analysis.backend import Backend, Prior
from xda.analysis.correlation import Correlation
from xda.analysis.hybrid.extra_members import ExtraMembers
from xda.analysis.inflation import AdditiveInflation
from xda.analysis.localization.depths import DepthField
from xda.analysis.localization.footprints import Footprints
from xda.analysis.localization.land import Land
from xda.analysis.localization.reach import can_localize, find_footprints
from xda.analysis.localization.stride import fitting_lattice
from xda.analysis.localization.tabulated import places_of
from xda.analysis.obs_bias import BiasModel
from xda.analysis.obs_space.errors import errors_from_covariance, plan_correlation
from xda.analysis.obs_space.marginals import Marginals
from xda.analysis.obs_space.misfits import Fields
from xda.analysis.obs_space.observation_pass import ObservationPass
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.obs_space.screening import Screen
from xda.analysis.obs_space.transformed import FieldTransforms
from xda.analysis.options.errors import Moderated
from xda.analysis.options.static import scale_keyword
from xda.analysis.request import AnalysisRequest
from xda.analysis.settings import Settings
from xda.analysis.tuning.tuner import Tuner
from xda.analysis.update.bounds import limits_of
from xda.analysis.update.groups import chosen_variables, make_groups, updatable, with_tied
from xda.analysis.update.updater import Updater
from xda.forecasting.frame import Arrays
from xda.grids.detect.roles import require_member_dim
from xda.grids.fields import require_variables, warn_of_fixed, warn_of_unknown
from xda.grids.state import State
from xda.messages import keyword, listing
from xda.observing.status import Status
from xda.observing.table import Table

P = TypeVar("P")
S = TypeVar("S")


class Located(NamedTuple):
    """The observations once they are placed on a state's grid, and brought to its units."""

    predictor: Predictor
    screen: Screen
    footprints: Footprints | None
    depth_fields: dict[Hashable, DepthField]
    land: Land | None
    correlation: Correlation | None


def locate(
    state: State,
    table: Table,
    settings: Settings,
    names: list[Hashable],
    extra_members: ExtraMembers | None = None,
) -> Located:
    """Locate the observations for an update of the variables `names`. It reads only coordinates."""
    if settings.error_covariance is not None:
        table.use_errors(errors_from_covariance(settings.error_covariance, table.present))
    predictor, outliers = Predictor.plan(state, table, settings), settings.outliers
    limit, k = (
        (outliers.reject, outliers.k) if isinstance(outliers, Moderated) else (outliers, None)
    )
    bounds = limits_of(settings.bounds_for(state), state) if predictor.defers else {}
    predictor.transforms = FieldTransforms.plan(state, table, settings, bounds)
    screen = Screen(table.value, table.error_std, limit, Fields.of(table), k)
    screen.inflates = predictor.defers
    screen.augmented = None if extra_members is None else extra_members.augmented
    if settings.obs_bias is not None:
        screen.bias = BiasModel.plan(settings.obs_bias, table)
    if settings.ranks:
        require_variables(settings.anamorphosis, state.dataset, "anamorphosis")
        screen.marginals = Marginals.plan(state, table, predictor, settings, bounds)
    operated, status = [call.rows for call in predictor.calls], predictor.network.status
    operated += [np.arange(table.count)] * (predictor.supplied is not None)
    footprints, depth_fields, land, correlation = None, dict[Hashable, DepthField](), None, None
    if (local := settings.reach) is not None:
        footprints, depth_fields, land = find_footprints(
            state, names, table, local, status=status, operated=operated, mask=settings.mask
        )
    if settings.correlated is not None:
        correlation = plan_correlation(
            settings.correlated, state, table, names, status == Status.USED
        )
    check_rows(screen, settings.error_covariance if correlation is None else correlation)
    return Located(predictor, screen, footprints, depth_fields, land, correlation)


def _updated_variables(
    state: State, table: Table, settings: Settings
) -> tuple[list[Hashable], ExtraMembers | None]:
    """Check the settings against the state. Returns what to update, and any extra members."""
    if settings.static is None:
        require_member_dim(state.dataset)
    updated = chosen_variables(state, settings)
    check_combination(settings, len(state.geometry.member_labels), updated)
    _check_supplied_and_transformed(state, settings)
    if (extra_members := ExtraMembers.plan(state, settings)) is not None:
        updated = extra_members.with_covariance(updated, settings.variables is not None)
    if settings.variables is None:
        warn_of_fixed(table.fields, updated, state.geometry)
        warn_of_unknown(updated, state.geometry)
    for after in settings.inflation.steps:
        if isinstance(after, AdditiveInflation) and isinstance(after.std, Mapping):
            require_variables(after.std, state.dataset, "The additive inflation")
    return updated, extra_members


def _check_supplied_and_transformed(state: State, settings: Settings) -> None:
    """Refuse what cannot go with `predicted`, `transform` and `skip_gaps`."""
    if not isinstance(settings.skip_gaps, bool):
        require_variables(settings.skip_gaps, state.dataset, "skip_gaps")
    reasons = {
        "predicted": (settings.predicted is not None, "no run has predicted anything for them"),
        "transform": (bool(settings.transform), "their anomalies are not the transformed ones"),
        "skip_gaps": (bool(settings.skip_gaps), "their gaps are not those of the ensemble"),
    }
    for name, (is_given, reason) in reasons.items():
        if is_given and (settings.static is not None or settings.modulates):
            raise ValueError(
                f"{keyword(name)} cannot go with static members, or those that 'getkf' modulates, "
                f"since {reason}. Leave out one or the other."
            )
    if both := [name for name in settings.transforms_for(state) if settings.is_ranked(name)]:
        raise ValueError(
            f"{listing(both)} would be analysed both by ranks and after a transform. Leave it out "
            f"of {keyword('transform')}, or use 'etkf' without {keyword('anamorphosis')}."
        )


def _plan_tuner(settings: Settings, updaters: list[Updater]) -> Tuner:
    grids = [updater.group.grid for updater in updaters if updater.group.grid is not None]
    least = max((u.lattice.diagonal for u in updaters if u.lattice), default=0.0)
    return Tuner.plan(settings, grids, least)


@dataclass(eq=False)
class Step:
    """The plan of an analysis: all that follows from labels, before any values are read.

    Attributes
    ----------
    whole
        The analysis as the keywords ask for it.
    updated, held
        The variables that are to change, and those that the updaters only carry along.
    extra_members
        What adds to the ensemble's covariance, or tapers it.
    """

    predictor: Predictor
    observation_pass: ObservationPass
    updaters: list[Updater]
    whole: AnalysisRequest
    updated: list[Hashable]
    held: list[Hashable]
    extra_members: ExtraMembers | None = None

    @classmethod
    def plan(cls, state: State, table: Table, settings: Settings, repeated: bool = False) -> Self:
        """Refuse bad input, and plan. No values of the ensemble are read.

        An analysis that is `repeated` with the same observations must see how far it has come.
        It therefore updates the other variables too, and its caller puts them back at the end.
        """
        updated, extra_members = _updated_variables(state, table, settings)
        local, held = settings.reach, []
        changed = with_tied(state.geometry, updated, settings)
        if repeated:
            others = (name for name in updatable(state) if name not in changed)
            held = [name for name in others if can_localize(state, [*updated, name], local)]
        predictor, screen, footprints, depth_fields, land, correlation = locate(
            state, table, settings, updated + held, extra_members
        )
        modes = extra_members.modes if extra_members else {}
        groups = make_groups(state, updated + held, settings, modes, places_of(footprints))
        radii = np.empty(0) if footprints is None else footprints.radius[table.present]
        shortest = radii.min(initial=np.inf)
        updaters = [
            Updater(group, fitting_lattice(group.grid, local, shortest), screen.augmented)
            for group in groups
        ]
        observation_pass = ObservationPass(
            screen,
            footprints if any(group.local for group in groups) else None,
            error_covariance=settings.error_covariance,
            depth_fields=depth_fields,
            needs_transform=not all(group.local for group in groups),
            tuner=_plan_tuner(settings, updaters) if settings.tunes else None,
            land=land,
            correlation=correlation,
        )
        whole = AnalysisRequest(settings.algorithm, settings.inflation, settings.streams)
        held = [name for updater in updaters for name in updater.names if name not in changed]
        return cls(predictor, observation_pass, updaters, whole, changed, held, extra_members)

    def take(self, rows: slice) -> "Step":
        """The step for some of a run's observations."""
        parts = self.predictor.take(rows), self.observation_pass.take(rows)
        return Step(*parts, self.updaters, self.whole, self.updated, self.held, self.extra_members)

    def only(self, names: Collection[Hashable]) -> "Step":
        """The step that updates only the variables `names`."""
        updaters = [u.only(names) for u in self.updaters if any(name in names for name in u.names)]
        is_global = not all(updater.group.local for updater in updaters)
        observation_pass = replace(self.observation_pass, needs_transform=is_global)
        updated, held = ([n for n in own if n in names] for own in (self.updated, self.held))
        return replace(
            self, observation_pass=observation_pass, updaters=updaters, updated=updated, held=held
        )

    def unbounded(self) -> "Step":
        """A copy that ignores bounds, or `self` if there are none."""
        updaters = [updater.unbounded for updater in self.updaters]
        return self if updaters == self.updaters else replace(self, updaters=updaters)

    def for_the_past(self) -> "Step":
        """A copy without static members, for earlier states, which they are not correlated with."""
        extra_members = self.extra_members and replace(self.extra_members, static={})
        return replace(self, extra_members=extra_members)

    def __call__(
        self,
        backend: Backend[P, S],
        prior: Prior,
        request: AnalysisRequest,
        prediction: P | None = None,
    ) -> tuple[Arrays, S]:
        """The posterior, and the solution that gave it."""
        solution = self.solve(backend, prior, request, prediction)
        return self.apply(backend, prior, solution), solution

    def solve(
        self,
        backend: Backend[P, S],
        prior: Prior,
        request: AnalysisRequest,
        prediction: P | None = None,
    ) -> S:
        """Solve in observation space. A run brings the `prediction` that it made on the way."""
        if prediction is None:
            prediction = backend.predict(prior, self.predictor, request.inflation.before)
        others: Sequence[P] = ()
        if self.extra_members is not None:
            others = backend.predict_extra(
                prior, self.predictor, request.inflation.before, self.extra_members
            )
        return backend.solve(prior, self.observation_pass, prediction, request, others)

    def apply(self, backend: Backend[P, S], prior: Prior, solution: S) -> Arrays:
        """Update the state. A smoother applies one solution to the members of many times."""
        if self.extra_members is not None:
            prior = prior._replace(static={n: v.data for n, v in self.extra_members.static.items()})
        return backend.update(prior, self.updaters, solution)

    def restored(self, after: Arrays, before: Arrays) -> Arrays:
        """The members `after` a repeated analysis, with the held variables as they were."""
        return after | {name: before[name] for name in self.held}


def check_combination(settings: Settings, members: int, updated: list[Hashable]) -> None:
    """Refuse settings that contradict each other, or that an ensemble of this size cannot meet."""
    method, inflation = settings.method, settings.inflation
    name, traits = type(method).__name__, settings.algorithm.traits
    if inflation.adaptive and settings.reach and settings.reach.distance is not None:
        raise ValueError(
            f"{keyword('inflation', 'auto')} spreads its factor over the map, which a network or a "
            "distance of your own replaces. Give a factor, or xda.RTPS."
        )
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
