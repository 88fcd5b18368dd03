"""A record of observations as a gridded product, by one analysis with a model for each time."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.step import locate
from xda.covariances.domain import INDEX
from xda.covariances.parsing import Choices, as_text
from xda.grids.state import Labelled, State, as_given
from xda.history import history_line
from xda.kalman.mapping.analysis import LAZY_TEXT, Analysis, first_guess, in_double, with_fitted
from xda.kalman.mapping.mapper import Mapper, check_keywords, with_errors
from xda.kalman.mapping.observed import Arrays, Observed
from xda.messages import once_each, silenced
from xda.observing.table import TIME_SPAN, Table
from xda.reconstructing.calendar import Frequency
from xda.reconstructing.priors import StaticPrior, is_record
from xda.reconstructing.product import labelled_product, lazy_arrays, spread_key, times_per_chunk
from xda.reconstructing.times import AnalysisTimes
from xda.spill.graph import Graph


@dataclass(frozen=True, eq=False)
class _Series:
    """The analyses of all times. Time t has the observations from ``first[t]`` to ``first[t + 1]``.

    `like` has a variable shaped like each of a time's results, and `arrays` the first guess.
    """

    analysis: Analysis
    first: np.ndarray
    like: dict[Hashable, xr.Variable]
    arrays: Arrays
    text: str = ""

    def settled(self, arrays: Arrays) -> Self:
        """A copy with the first guess's values, and with the models fitted once to all times."""
        arrays, mapper, observed = in_double(arrays), self.analysis.mapper, self.analysis.observed
        period = np.repeat(np.arange(len(self.first) - 1.0), np.diff(self.first))
        with once_each():
            prediction, variables, models = observed.predict(arrays), {}, {}
            screened = observed.unscreened(prediction)
            for variable, _, rows, seen in mapper.each(arrays, observed, prediction):
                # As a further index, the period keeps observations of different times apart.
                seen.places.labels[INDEX, None] = period[rows]
                model = models[variable.name] = variable.model_for(seen)
                variable.screen(model, seen, mapper.settings.inflation.factor, screened, rows)
                variables[variable.name] = replace(variable, choice=model, trusts_mean=True)
            self.analysis.report(arrays, screened, prediction.values[:, 0])
        analysis = replace(self.analysis, mapper=replace(mapper, variables=variables))
        return replace(
            self, analysis=analysis, arrays=arrays, text=as_text(models, named=analysis.named)
        )

    def chunk(self, times: np.ndarray, draw: int) -> dict[Hashable, np.ndarray]:
        """The means and the spreads (time, ...) of some times."""
        found = {key: np.empty((len(times), *v.shape), v.dtype) for key, v in self.like.items()}
        for place, time in enumerate(times):
            observed = self.analysis.observed.take(slice(*self.first[time : time + 2]))
            with silenced():
                mapped = self.analysis.mapper(self.arrays, observed, observed.predict(self.arrays))
            for name, values in mapped.values.items():
                found[name][place], found[spread_key(name)][place] = values, mapped.spreads[name]
        return found

    def fitted(self) -> np.ndarray:
        """The text of the models, as an array."""
        return np.array(self.text, object)


def reconstruct(
    data: Labelled, obs: xr.Dataset, choices: Choices, freq: Frequency | None, settings: Settings
) -> xr.Dataset:
    """The lazy product of independent analyses of one first guess. See `.kalman.reconstruct`."""
    check_keywords(settings)
    table, given = Table(with_errors(obs, choices)), first_guess(data, obs)
    times = AnalysisTimes.plan(table, freq)
    if is_record(data):
        raise ValueError(
            "Every time of the product starts from the same first guess, but this state has "
            "several times. Select one, or take their mean. To analyse each of the state's own "
            "times, use .kalman.analyze with xda.Matern(..., time=0)."
        )
    if times.window.any():
        raise ValueError(
            f"With a covariance model, an observation's {TIME_SPAN} must be one period of the "
            "product. Give a freq= that matches it, or drop that column."
        )
    guess = as_given(given.dataset, given.is_array, given.anonymous)
    state = StaticPrior(guess, times, planar=given.geometry.planar, static=None).at(0)
    analysis = _plan(state, table, times, choices, settings)
    variables, arrays = state.geometry.variables, analysis.arrays(state)
    like = {
        key: xr.Variable(v.dims, np.broadcast_to(np.zeros((), v.dtype), v.shape))
        for name in analysis.mapper.leaders
        for key, v in ((name, variables[name]), (spread_key(name), variables[name]))
    }
    series, graph = _Series(analysis, times.first, like, {}), Graph()
    text: Any
    if any(variables[name].chunks is not None for name in arrays):
        whole = {name: graph.whole(variables[name].chunk().data) for name in arrays}
        parts = graph.constant("series", series), graph.mapping("first guess", whole)
        shared = graph.call("fit", _Series.settled, *parts)
        text = graph.array(graph.map("covariance", _Series.fitted, {(): (shared,)}), (), LAZY_TEXT)
    else:
        series = series.settled(arrays)
        shared, text = graph.constant("series", series), series.fitted()
    length = times_per_chunk(len(times), sum(v.nbytes for v in like.values()))
    lazy = lazy_arrays(
        graph, _Series.chunk, shared, like, times=len(times), chunk=length, draws=None
    )
    told = {"covariance": choices, "freq": freq} | settings.summary() | {"method": None}
    product = labelled_product(state, lazy, times, None, history_line("kalman.reconstruct", told))
    return with_fitted(product, text) if analysis.mapper.fits else product


def _plan(
    state: State, table: Table, times: AnalysisTimes, choices: Choices, settings: Settings
) -> Analysis:
    """One plan for the observations of all times, in their order, and then those of no time."""
    table = table.part(np.concatenate([times.rows, np.flatnonzero(~table.present)]))
    observed = Observed.of(table, state.geometry, *locate(state, table, settings, [])[:2])
    mapper = Mapper.plan(state, choices, settings, observed.variables)
    return Analysis(mapper, observed, None, len(state.geometry.fields) > 1)
