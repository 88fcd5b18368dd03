"""The plan of an analysis with covariance models, which `analyze`, `cycle` and others share."""

from collections.abc import Collection, Hashable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from xda.analysis.inflation import PosteriorInflation
from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.analysis.step import locate
from xda.analysis.update.bounds import limits_of
from xda.covariances.domain import Key
from xda.covariances.models import Covariance, nugget_of
from xda.covariances.parsing import Choices
from xda.execution.analyze import doubt_as_one_moment
from xda.grids.fields import free, leader_of, require_variables, with_followers
from xda.grids.state import State
from xda.kalman.analysis import check_settings
from xda.kalman.mapping.observed import Arrays, Observed
from xda.kalman.mapping.variable import MappedVariable, Seen, spread_on
from xda.messages import keyword, listing
from xda.observing.network import Prediction
from xda.observing.status import Status
from xda.observing.table import Table, along_obs

#: The error of an observation that states none, where a model supplies it. Zero would be refused.
NO_ERROR = 1e-20


class Mapped(NamedTuple):
    """An analysis: each variable's `values` or members, its spread and its model.

    `screened` has every observation's prediction, with the model's mean, and its whole error.
    """

    values: dict[Hashable, np.ndarray]
    spreads: dict[Hashable, np.ndarray]
    models: dict[Hashable, Covariance]
    screened: Screened


def check_keywords(settings: Settings) -> None:
    """Refuse the keywords that cannot work with a covariance model."""
    if settings.localization is not None:
        raise ValueError(
            "A covariance model has no sampling noise to localize, and its length already says "
            f"how far an observation reaches. Leave out {keyword('localization')}."
        )
    steps = settings.inflation.parts[1:]
    if settings.inflation.adaptive or not all(isinstance(s, PosteriorInflation) for s in steps):
        raise ValueError(
            f"With a covariance model, {keyword('inflation')} must be a plain factor, or "
            "xda.PosteriorInflation. To have "
            f"the variance chosen, give {keyword('covariance', 'auto')}."
        )
    check_settings(settings)
    if settings.operator:
        raise ValueError(
            "A covariance model needs each observation to be of one variable at one place, and "
            f"{keyword('operator')} may predict anything. Draw an ensemble from the model with "
            ".da.perturb(members=..., covariance=...), and analyse that with .enkf."
        )
    if settings.error_covariance is not None or settings.correlated is not None:
        raise ValueError(
            "A covariance model takes the observations' errors to be independent. Leave out "
            f"{keyword('error_covariance')}, and thin or average observations that share errors."
        )


def supplies_errors(choices: Choices) -> bool:
    """Whether every model gives the observations an error: a fitted one, or its own."""
    models = choices.values() if isinstance(choices, dict) else [choices]
    return all(not isinstance(model, Covariance) or nugget_of(model) for model in models)


def with_errors(obs: xr.Dataset, choices: Choices) -> xr.Dataset:
    """The table, with `NO_ERROR` for each field that states none, if the models supply them."""
    if not supplies_errors(choices):
        return obs
    obs = along_obs(obs)
    if "error_std" not in obs.variables or obs["error_std"].isnull().all():
        return obs.assign(error_std=("obs", np.full(obs.sizes["obs"], NO_ERROR)))
    if (stated := obs["error_std"].notnull()).all() or "field" not in obs.variables:
        return obs
    has_errors = obs["field"].isin(np.unique(obs["field"].broadcast_like(stated)[stated]))
    return obs.assign(error_std=obs["error_std"].where(has_errors, NO_ERROR))


def observe(state: State, obs: xr.Dataset, settings: Settings) -> Observed:
    """Locate a table's observations on one state. It reads only coordinates."""
    table = Table(obs)
    predictor, screen, *_ = locate(state, table, settings, [])
    doubt_as_one_moment(table, state.geometry, settings)
    return Observed.of(table, state.geometry, predictor, screen)


@dataclass(frozen=True, eq=False)
class Mapper:
    """Analyses each of some `variables` by itself. It holds none of the state's values.

    `leaders` has every variable that changes, with the variable whose increment it gets: its own,
    unless it is another time level of one.
    """

    variables: dict[Hashable, MappedVariable]
    leaders: dict[Hashable, Hashable]
    settings: Settings

    @classmethod
    def plan(
        cls, state: State, choices: Choices, settings: Settings, observed: Collection[Hashable]
    ) -> Self:
        """Give each variable its model. A single model serves the `observed` variables."""
        geometry, able = state.geometry, state.geometry.fields
        if isinstance(choices, dict):
            require_variables(choices, state.dataset, keyword("covariance"))
            names = settings.variables or list(choices)
        else:
            names = settings.variables or free(observed, geometry)
            # With no observations, there is only the prior's spread to tell.
            names = names or [n for n in free(able, geometry) if geometry[n].grid] or able
            choices = dict.fromkeys(names, choices)
        require_variables(names, state.dataset, "variables")
        if not set(names) <= set(able):
            raise ValueError(
                f"Only floating-point fields can be estimated: {listing(able)}. Convert "
                f"{listing(name for name in names if name not in able)} with .astype(float)."
            )
        names = [
            n for n in names if n == leader_of(n, geometry) or leader_of(n, geometry) not in names
        ]
        if lacking := [name for name in names if name not in choices]:
            raise ValueError(
                f"{keyword('covariance')} has no model for {listing(lacking)}. Add one."
            )
        limits = limits_of(settings.bounds, state)
        variables = {
            n: MappedVariable.plan(geometry, n, choices[n], settings, limits.get(n)) for n in names
        }
        changed = with_followers(names, geometry)
        leaders = {n: n if n in names else leader_of(n, geometry) for n in changed}
        mapper = cls(variables, leaders, settings)
        mapper.require_models(observed)
        return mapper

    def require_models(self, observed: Collection[Hashable]) -> None:
        """Refuse observations that could have no effect."""
        if idle := [name for name in observed if name not in self.variables]:
            raise ValueError(
                f"There are observations of {listing(idle)}, but only {listing(self.variables)} "
                "would be analysed, and covariance models link no two variables. Leave out those "
                f"observations, or name their variable in {keyword('covariance')} and in any "
                f"{keyword('variables')}."
            )

    def reads(self, observed: Observed) -> list[Hashable]:
        """The variables whose values an analysis needs."""
        terms = (name for one in self.variables.values() for name in one.domain.depth_terms)
        return list(dict.fromkeys([*self.leaders, *observed.predictor.network.axes, *terms]))

    def each(
        self, arrays: Arrays, observed: Observed, prediction: Prediction
    ) -> Iterator[tuple[MappedVariable, dict[Key, np.ndarray], np.ndarray, Seen]]:
        """Each variable, with its cells' labels, and its usable observations and their numbers."""
        for name, variable in self.variables.items():
            labels = variable.domain.labels(arrays)
            rows = np.flatnonzero(observed.observes(name) & (prediction.status == Status.USED))
            places = observed.places(name, rows, arrays, labels)
            yield (
                variable,
                labels,
                rows,
                Seen(places, observed.screen.take(rows), prediction.values[rows, 0]),
            )

    @property
    def fits(self) -> bool:
        """Whether any model is to be fitted."""
        return any(not isinstance(one.choice, Covariance) for one in self.variables.values())

    def remembering(self, models: dict[Hashable, Covariance]) -> Self:
        """A copy that falls back on these `models` where it has too few observations to fit."""
        variables = {
            name: replace(one, latest=models[name]) for name, one in self.variables.items()
        }
        return replace(self, variables=variables)

    def prior_spreads(self, arrays: Arrays) -> dict[Hashable, np.ndarray]:
        """The standard deviation of each variable that changes, before any analysis."""
        return {
            n: self.variables[leader].prior_spread(arrays) for n, leader in self.leaders.items()
        }

    def __call__(
        self, arrays: Arrays, observed: Observed, prediction: Prediction, members: int | None = None
    ) -> Mapped:
        """Analyse a state, given in double precision, and what it predicted."""
        mapped, factor = (
            Mapped({}, {}, {}, observed.unscreened(prediction)),
            self.settings.inflation.factor,
        )
        for variable, labels, rows, seen in self.each(arrays, observed, prediction):
            wet = variable.wet(arrays)
            model = mapped.models[variable.name] = variable.model_for(seen)
            own = variable.screen(model, seen, factor, mapped.screened, rows)
            cells = variable.domain.cells(labels, wet)
            increment, std = variable.analyse(model, cells, seen, own, self.settings, members)
            for name in (n for n, leader in self.leaders.items() if leader == variable.name):
                mapped.values[name] = _added(arrays[name], wet, increment, variable.limits)
                if std is not None:
                    mapped.spreads[name] = spread_on(arrays[name], wet, std)
        return mapped


def _added(
    values: np.ndarray, wet: np.ndarray, increments: np.ndarray, limits: list[np.ndarray] | None
) -> np.ndarray:
    """`values` with increments (..., cells) at the `wet` cells. Those that change are bounded."""
    result = np.array(np.broadcast_to(values, (*increments.shape[:-1], *values.shape)))
    changed = values[wet] + increments
    if limits is not None:
        lower, upper = (np.broadcast_to(limit, values.shape)[wet] for limit in limits)
        np.clip(changed, lower, upper, out=changed, where=increments != 0)
    result[..., wet] = changed
    return result
