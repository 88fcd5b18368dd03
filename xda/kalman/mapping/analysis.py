"""One analysis with a covariance model, from a labelled first guess to a labelled result."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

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

#: The coordinate in which a result tells the model that was fitted.
FITTED = "covariance"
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


def with_fitted(result: Labelled, text: Any) -> Labelled:
    """Record the `text` of the fitted models, which is an array of no dimensions, maybe lazy."""
    return result.assign_coords({FITTED: xr.Variable((), text, _FITTED_ATTRS)})


@dataclass(frozen=True, eq=False)
class Analysis:
    """One analysis, planned from labels alone. Calling it with the values carries it out.

    `named` tells whether the fitted models are to be recorded under their variables' names.
    """

    mapper: Mapper
    observed: Observed
    members: int | None
    named: bool

    def __call__(self, arrays: Arrays) -> tuple[Mapped, np.ndarray]:
        """The analysis, and the text of its models."""
        arrays = {name: np.asarray(values, float) for name, values in arrays.items()}
        with once_each():
            prediction = self.observed.predict(arrays)
            mapped = self.mapper(arrays, self.observed, prediction, self.members)
        self._report(arrays, mapped, prediction.values[:, 0])
        return mapped, np.array(as_text(mapped.models, named=self.named), object)

    def _report(self, arrays: Arrays, mapped: Mapped, predicted: np.ndarray) -> None:
        """Warn of what was left out, and of innovations that are too large to be chance."""
        screened, mean = mapped.screened, mapped.screened.mean.copy()
        for name, variable in self.mapper.variables.items():
            # A fitted mean would hide a mix-up of units. A constant first guess has no such units.
            rows, guess = self.observed.observes(name), arrays[name][variable.wet(arrays)]
            if not isinstance(variable.choice, Covariance) and np.ptp(guess) > 0:
                mean[rows] = predicted[rows]
        assert screened.errors is not None
        replace(self.observed.screen, error_std=screened.errors).report(
            screened._replace(mean=mean)
        )


def analyze(
    data: Labelled, obs: xr.Dataset, choices: Choices, settings: Settings, members: int | None
) -> Labelled:
    """Analyse one state with covariance models. See `.kalman.analyze`."""
    check_keywords(settings)
    members, obs = whole_or_none("members", members, 1), with_errors(obs, choices)
    state = first_guess(data, obs)
    observed, variables = observe(state, obs, settings), state.geometry.variables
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
    analysis = Analysis(mapper, observed, members, len(state.geometry.fields) > 1)
    arrays = {name: variables[name].data for name in mapper.reads(observed)}
    if any(variables[name].chunks is not None for name in arrays):
        values, spreads, text = _lazily(analysis, arrays, variables)
    else:
        (values, spreads, *_), text = analysis(arrays)

    told = settings.summary(random=members is not None) | {"method": None}
    note = history_line("kalman.analyze", {"covariance": choices, "members": members} | told)
    state = state if members is None else _as_members(state, members)
    result = state.relabel({n: v.astype(variables[n].dtype) for n, v in values.items()}, note)
    result = with_spreads(result, spreads)
    return with_fitted(result, text) if mapper.fits else result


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
    import dask.array as da
    from dask.delayed import delayed

    mapped, text = delayed(analysis.__call__, nout=2)(arrays)
    members = [] if analysis.members is None else [analysis.members]

    def lazy(part: Any, name: Hashable) -> Any:
        like = variables[name]
        chunks = [1] * len(members) + [max(sizes) for sizes in like.chunks or zip(like.shape)]
        return da.from_delayed(part[name], (*members, *like.shape), float).rechunk(tuple(chunks))

    values = {name: lazy(mapped[0], name) for name in analysis.mapper.leaders}
    spreads = {} if members else {name: lazy(mapped[1], name) for name in values}
    return values, spreads, da.from_delayed(text, (), object)
