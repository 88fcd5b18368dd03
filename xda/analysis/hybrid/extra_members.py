"""The further members of an augmented ensemble, as states that can predict observations."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from xda.analysis.augmented import AugmentedEnsemble, static_labels
from xda.analysis.hybrid.modes import MODE, vertical_modes
from xda.analysis.hybrid.static import static_variables
from xda.analysis.methods import GETKF
from xda.analysis.obs_space.predictor import Predictor, ensemble_mean
from xda.analysis.settings import Settings
from xda.grids.state import State, as_given
from xda.messages import keyword, listing, warn

#: Reads a variable of the ensemble or, if the flag is true, of the static ensemble.
Read = Callable[[Hashable, bool], xr.Variable]


@dataclass(frozen=True, eq=False)
class ExtraMembers:
    """The `static` members and the `modes` of each variable that has any."""

    augmented: AugmentedEnsemble
    static: dict[Hashable, xr.Variable]
    modes: dict[Hashable, xr.Variable]

    @classmethod
    def plan(cls, state: State, settings: Settings) -> Self | None:
        """Plan the extra members. Returns None if the ensemble's own covariance is the only one."""
        geometry, static, modes = state.geometry, {}, {}
        members, weights, scale, count = len(geometry.member_labels), (1.0, 0.0), 1.0, 0
        if settings.static is not None:
            found, scale = static_variables(settings.static, state), settings.static.scale
            weights = settings.static.weights(members)
            if weights[1]:
                static, count = found, next(iter(found.values())).sizes[geometry.member]
        if settings.modulates:
            assert settings.localization is not None
            assert isinstance(settings.method, GETKF)
            names = [n for n in geometry.fields if geometry.member in geometry.variables[n].dims]
            modes = vertical_modes(geometry, names, settings.localization, settings.method)
        if not (static or modes or weights[0] != 1):
            return None
        depth = next((one.sizes[MODE] for one in modes.values()), 0)
        return cls(
            AugmentedEnsemble(members, weights[0], count, weights[1], scale, depth), static, modes
        )

    def with_covariance(self, names: list[Hashable], chosen: bool) -> list[Hashable]:
        """The variables among `names` that have a covariance. `chosen`: the user named them."""
        lacking = [name for name in names if self.static and name not in self.static]
        if not lacking:
            return names
        told = f"The static ensemble lacks {listing(lacking)}"
        if self.augmented.weight:
            if not chosen:
                warn(
                    f"{told}, which then have only the ensemble's share of the covariance. If that "
                    f"is meant, name all that is to be updated with {keyword('variables')}."
                )
            return names
        if chosen or lacking == names:
            raise ValueError(f"{told}, and there is no other covariance. Add them to it.")
        warn(
            f"{told}, which stay as they are. If that is meant, name the others with "
            f"{keyword('variables')}."
        )
        return [name for name in names if name in self.static]

    def states(
        self, state: State, read: Read, predictor: Predictor, factor: float
    ) -> Iterator[tuple[State, Predictor, float]]:
        """Yield each further part's members, their predictor, and a factor still to be applied.

        The members are the ensemble's mean plus the part's anomalies, which have had the inflation
        `factor` or the static scale. Land is the ensemble's.
        """
        member, variables, data = state.geometry.member, state.geometry.variables, state.dataset
        varying = [name for name, variable in variables.items() if member in variable.dims]
        seen = {*predictor.network.axes, *(data.data_vars if predictor.calls else ())}
        fixed, names = data.drop_vars(varying), [name for name in varying if name in seen]
        for is_static, mode in self.augmented.others:
            count = self.augmented.static_members if is_static else self.augmented.members
            gain, found = self.augmented.scale if is_static else factor, {}
            plain = mode is None and predictor.linear is None
            for name in names:
                like = variables[name]
                if name not in (self.static if is_static else self.modes):
                    values = ensemble_mean(read(name, False), member)
                elif plain:
                    values = _on_land_of(read(name, False).isel({member: 0}), read(name, True))
                else:
                    own = gain if mode is None else gain * self.modes[name].isel({MODE: mode})
                    mean, centre = (
                        ensemble_mean(read(name, s), member) for s in (is_static, False)
                    )
                    values = ((read(name, is_static) - mean) * own + centre).astype(like.dtype)
                values = values.set_dims({**like.sizes, member: count})
                found[name] = xr.Variable(like.dims, values.data, like.attrs)
            members = fixed.assign(found).assign_coords({member: np.arange(count)})
            labels = static_labels(count) if is_static else predictor.network.members
            network = replace(predictor.network, members=labels)
            whole = as_given(members, state.is_array and bool(found), state.anonymous)
            yield State(whole), replace(predictor, network=network), gain if plain else 1.0


def _on_land_of(state: xr.Variable, static: xr.Variable) -> xr.Variable:
    """`static`, with NaN wherever `state`, a single member, has NaN."""
    if state.chunks is None and not np.isnan(state.values).any():
        return static
    return static.where(state.notnull())
