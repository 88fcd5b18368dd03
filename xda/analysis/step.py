"""All of an analysis that follows from labels alone. Bad input is refused here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Self

from xda.analysis.inflation import AdditiveInflation
from xda.analysis.localization.depths import DepthField
from xda.analysis.localization.reach import find_footprints
from xda.analysis.localization.stride import Lattice
from xda.analysis.obs_space.predictor import Predictor
from xda.analysis.settings import Settings
from xda.analysis.solution import ObservationPass
from xda.analysis.tuning.tuner import Tuner
from xda.analysis.update.groups import make_groups, select_variables
from xda.analysis.update.updater import Updater
from xda.grids.detect.roles import require_member_dim
from xda.grids.fields import require_variables
from xda.grids.state import State
from xda.observing.table import Table


@dataclass(frozen=True, eq=False)
class Plan:
    """The three stages: predict the observations, make the pass over them, update the tiles."""

    predictor: Predictor
    observation_pass: ObservationPass
    updaters: list[Updater]

    @classmethod
    def make(cls, state: State, table: Table, settings: Settings) -> Self:
        """Plan an analysis. No values of the ensemble are read."""
        require_member_dim(state.dataset)
        method, localization, streams = settings.method, settings.localization, settings.streams
        names = select_variables(state, settings)
        for step in settings.inflation.steps:
            if isinstance(step, AdditiveInflation) and isinstance(step.std, Mapping):
                require_variables(step.std, state.dataset, "The additive inflation")
        predictor = Predictor.plan(state, table, settings)
        footprints = None
        depth_fields: dict[Hashable, DepthField] = {}
        if localization is not None:
            status = predictor.network.status
            footprints, depth_fields = find_footprints(state, names, table, localization, status)
        groups = make_groups(state, names, settings)
        stride = localization.stride if localization is not None else 1
        updaters = [
            Updater(
                group,
                method,
                settings.inflation,
                Lattice(group.grid, stride) if stride > 1 and group.grid is not None else None,
                predictor.network.members,
            )
            for group in groups
        ]
        grids = [group.grid for group in groups if group.grid is not None]
        observation_pass = ObservationPass(
            predictor.screen,
            method,
            streams,
            settings.error_covariance,
            footprints if any(group.local for group in groups) else None,
            depth_fields,
            needs_transform=not all(group.local for group in groups),
            tuner=Tuner.plan(settings, grids) if settings.tunes else None,
        )
        return cls(predictor, observation_pass, updaters)
