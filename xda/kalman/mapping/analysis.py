"""One analysis with a covariance model, from a labelled first guess to a labelled result."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, cast

import numpy as np
import xarray as xr

from xda.analysis.screened import Screened
from xda.analysis.settings import Settings
from xda.covariances.models import Covariance
from xda.covariances.parsing import Choices, as_text
from xda.grids.detect.spreads import with_spreads, without_spreads
from xda.grids.state import Labelled, State, as_given, is_planar
from xda.history import history_line
from xda.kalman.mapping.mapper import Mapped, Mapper, check_keywords, observe, with_errors
from xda.kalman.mapping.observed import Arrays, Observed
from xda.keywords import whole_or_none
from xda.memory import require_memory
from xda.messages import keyword, once_each
from xda.observing.status import status_names
from xda.observing.table import along_obs

T = TypeVar("T", bound=Labelled)
#: The coordinate in which a result tells the model that was fitted.
FITTED = "covariance"
#: The type of its lazy text. To write plain objects, xarray would first compute them all.
LAZY_TEXT = np.dtype(object, metadata={"element_type": str})
_FITTED_ATTRS = {"long_name": "covariance model fitted by xda"}


def first_guess(data: Labelled, obs: xr.Dataset) -> State:
    """The state to analyse, without what an earlier analysis told of itself."""
    data = without_spreads(data)
    if FITTED in data.coords and data[FITTED].attrs == _FITTED_ATTRS:
        data = data.drop_vars(FITTED)
    state = State(data, is_planar(obs))
    if (member := state.geometry.member) is None:
        return state
    raise ValueError(
        f"A covariance model is for one state, but this has the ensemble dimension {member!r}. "
        f"Take its .mean({member!r}), or use .enkf, with the model as {keyword('static')}."
    )


def with_fitted(result: T, text: Any) -> T:
    """Record the `text` of the fitted models, which is an array of no dimensions, maybe lazy."""
    labelled: Any = result.assign_coords({FITTED: xr.Variable((), text, _FITTED_ATTRS)})
    return cast(T, labelled)


@dataclass(frozen=True, eq=False)
class Analysis:
    """One analysis, planned from labels alone. Calling it with the values carries it out.

    `named` tells whether the fitted models are to be recorded under their variables' names.
    """

    mapper: Mapper
    observed: Observed
    members: int | None
    named: bool

    @classmethod
    def plan(
        cls,
        state: State,
        obs: xr.Dataset,
        choices: Choices,
        settings: Settings,
        members: int | None,
    ) -> Self:
        """Refuse bad input, and plan. No values of the state are read."""
        check_keywords(settings)
        members, variables = whole_or_none("members", members, 1), state.geometry.variables
        observed = observe(state, with_errors(obs, choices), settings)
        mapper = Mapper.plan(state, choices, settings, observed.variables)
        if mapper.fits and (FITTED in variables or FITTED in state.dataset.dims):
            raise ValueError(
                f"The fitted model is stored as {FITTED!r}, which the state has. Rename that."
            )
        size = sum(variables[name].size for name in mapper.leaders)
        require_memory(
            8 * size * (24 + 4 * (members or 0)),
            f"An analysis of {size:,} values" + f" with {members} members" * bool(members),
            "Take a part of the state at a time, such as one region, level or time.",
        )
        return cls(mapper, observed, members, len(state.geometry.fields) > 1)

    def arrays(self, state: State) -> dict[Hashable, Any]:
        """The arrays of a state that the analysis reads, which are lazy if the state's are."""
        return {
            name: state.geometry.variables[name].data for name in self.mapper.reads(self.observed)
        }

    def __call__(self, arrays: Arrays) -> tuple[Mapped, np.ndarray]:
        """The analysis, and the text of its models."""
        arrays = in_double(arrays)
        with once_each():
            prediction = self.observed.predict(arrays)
            mapped = self.mapper(arrays, self.observed, prediction, self.members)
        self.report(arrays, mapped.screened, prediction.values[:, 0])
        return mapped, np.array(as_text(mapped.models, named=self.named), object)

    def labelled(self, state: State, values: Arrays, spreads: Arrays, text: Any) -> Labelled:
        """A result, labelled as the state is."""
        variables, mapper, members = state.geometry.variables, self.mapper, self.members
        choices = {name: one.choice for name, one in mapper.variables.items()}
        told: dict[str, object] = {
            "covariance": choices if self.named else next(iter(choices.values())),
            "members": members,
        }
        told |= mapper.settings.summary(random=members is not None) | {"method": None}
        state = state if members is None else _as_members(state, members)
        typed = {name: array.astype(variables[name].dtype) for name, array in values.items()}
        result = with_spreads(state.relabel(typed, history_line("kalman.analyze", told)), spreads)
        return with_fitted(result, text) if mapper.fits else result

    def report(self, arrays: Arrays, screened: Screened, predicted: np.ndarray) -> None:
        """Warn of what was left out, and of innovations that are too large to be chance."""
        mean = screened.mean.copy()
        for name, variable in self.mapper.variables.items():
            # A fitted mean would hide a mix-up of units. A constant first guess has no such units.
            rows, guess = self.observed.observes(name), arrays[name][variable.wet(arrays)]
            is_telling = np.ptp(guess) > 0 or variable.is_absurd(self.observed.screen.value[rows])
            if not isinstance(variable.choice, Covariance) and is_telling:
                mean[rows] = predicted[rows]
        assert screened.errors is not None
        replace(self.observed.screen, error_std=screened.errors).report(
            screened._replace(mean=mean)
        )


def analyze(
    data: Labelled, obs: xr.Dataset, choices: Choices, settings: Settings, members: int | None
) -> Labelled:
    """Analyse one state with covariance models. See `.kalman.analyze`."""
    state = first_guess(data, obs)
    analysis = Analysis.plan(state, obs, choices, settings, members)
    arrays, variables = analysis.arrays(state), state.geometry.variables
    if any(variables[name].chunks is not None for name in arrays):
        return analysis.labelled(state, *_lazily(analysis, arrays, variables))
    mapped, text = analysis(arrays)
    return analysis.labelled(state, mapped.values, mapped.spreads, text)


def analyze_with_table(
    data: Labelled, obs: xr.Dataset, choices: Choices, settings: Settings, members: int | None
) -> tuple[Labelled, xr.Dataset]:
    """Analyse a state that is in memory. Also gives each observation's status and misfits."""
    state = first_guess(data, obs)
    analysis = Analysis.plan(state, obs, choices, settings, members)
    arrays, observed = in_double(analysis.arrays(state)), analysis.observed
    mapped, text = analysis(arrays)
    means = {
        n: values if members is None else values.mean(axis=0) for n, values in mapped.values.items()
    }
    table = along_obs(obs).assign(
        status=("obs", status_names(mapped.screened.status)),
        error_std=("obs", mapped.screened.errors),
        innovation=("obs", observed.screen.value - observed.predict(arrays).values[:, 0]),
        residual=("obs", observed.screen.value - observed.predict(arrays | means).values[:, 0]),
    )
    return analysis.labelled(state, mapped.values, mapped.spreads, text), table


def in_double(arrays: Arrays) -> dict[Hashable, np.ndarray]:
    """Arrays in memory and in double precision, as a `Mapper` takes them."""
    return {name: np.asarray(values, float) for name, values in arrays.items()}


def _as_members(state: State, count: int) -> State:
    """The state as equal members, so that a run can also advance the fields that are not drawn."""
    dataset = state.dataset.drop_vars("member", errors="ignore")
    for name in state.geometry.fields:
        variable = dataset.variables[name]
        wider = variable.set_dims({"member": count, **variable.sizes})
        dataset[name] = wider.copy() if variable.chunks is None else wider.chunk({"member": 1})
    return State(as_given(dataset, state.is_array, state.anonymous), state.geometry.planar)


def _lazily(
    analysis: Analysis, arrays: dict[Hashable, Any], variables: dict[Hashable, xr.Variable]
) -> tuple[dict[Hashable, Any], dict[Hashable, Any], Any]:
    """The values, the spreads and the text, as dask arrays with the state's chunks.

    They are one task, since every observation bears on every cell.
    """
    import dask
    import dask.array as da

    mapped, text = dask.delayed(analysis.__call__, nout=2)(arrays)
    members = [] if analysis.members is None else [analysis.members]

    def lazy(part: Any, name: Hashable) -> Any:
        like = variables[name]
        chunks = [1] * len(members) + [max(sizes) for sizes in like.chunks or zip(like.shape)]
        return da.from_delayed(part[name], (*members, *like.shape), float).rechunk(tuple(chunks))

    values = {name: lazy(mapped[0], name) for name in analysis.mapper.leaders}
    spreads = {} if members else {name: lazy(mapped[1], name) for name in values}
    return values, spreads, da.from_delayed(text, (), LAZY_TEXT)
