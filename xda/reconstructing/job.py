"""A reconstruction from its arguments to its product, by the route that the prior's size allows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from xda.analysis.hybrid.static import without_members
from xda.analysis.obs_bias import warn_of_unmatched
from xda.analysis.obs_space.transformed import require_transformable
from xda.analysis.options.predicted import given_predictions
from xda.analysis.settings import KEYWORDS, Settings
from xda.analysis.step import Step
from xda.analysis.tuning.pooling import SettledTuner, pooled
from xda.analysis.tuning.tuner import labelled, with_choices, without_choices
from xda.execution.analyze import analyze
from xda.execution.route import Way, choose_route
from xda.forecasting.frame import Arrays
from xda.grids.detect.roles import require_member_dim
from xda.grids.moments import moments
from xda.grids.state import Labelled, State, as_given, is_planar
from xda.grids.times import Duration
from xda.history import history_line
from xda.keywords import choose, require_known, require_number, whole_or_none
from xda.messages import keyword, once_each, silenced
from xda.obs_tools.quality.places import site_numbers
from xda.observing.operators import warn_of_idle
from xda.observing.table import TIME_SPAN, Table
from xda.reconstructing.analyses import Analyses, for_observations, shares_gains, varying
from xda.reconstructing.calendar import Frequency
from xda.reconstructing.checks import check_table
from xda.reconstructing.kinds import kinds_of
from xda.reconstructing.priors import RecordPrior, StaticPrior, is_record, record_step
from xda.reconstructing.product import (
    labelled_product,
    lazy_arrays,
    spread_key,
    times_per_chunk,
)
from xda.reconstructing.times import AnalysisTimes, distinct_times
from xda.spill.graph import Graph, TaskRef
from xda.threads import on_one_core, single_threaded_blas

OWN_KEYWORDS = ("freq", "keep", "draws", "fraction", "members", "window")
#: "auto" is chosen from times that are spread over the whole table, up to so many observations.
_EVIDENCE = 20_000


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """The checked arguments of `.enkf.reconstruct`, which explains them."""

    prior: Labelled
    table: Table
    times: AnalysisTimes
    settings: Settings
    freq: Frequency | None
    keeps_members: bool
    draws: int | None
    fraction: float
    #: The keywords of `.da.ensemble` that were given for a record.
    sampling: dict[str, Any]

    @classmethod
    def parse(
        cls,
        prior: Labelled,
        obs: xr.Dataset,
        *,
        freq: Frequency | None = None,
        keep: str = "moments",
        draws: int | None = None,
        fraction: float | None = None,
        members: int | None = None,
        window: Duration | None = None,
        **analysis: Any,
    ) -> Self:
        """Check the arguments, and sort the observations into the product's times."""
        require_known(analysis, [*KEYWORDS, *OWN_KEYWORDS])
        settings, table, prior = Settings.parse(**analysis), Table(obs), without_choices(prior)
        require_transformable(settings, State(prior), obs)
        if settings.predicted is not None:
            if is_record(prior):
                raise ValueError(
                    f"{keyword('predicted')} is for members of your own, and a record's differ "
                    f"from date to date. Give an {keyword('operator')}."
                )
            given = given_predictions(settings.predicted, State(prior), table)
            dims = "obs", require_member_dim(prior)
            settings = replace(settings, predicted=xr.DataArray(given, dims=dims))
        if settings.inflation.growth:
            raise ValueError(
                "ForecastInflation acts during forecasts, and a reconstruction has none. Give a "
                "plain factor."
            )
        if draws is None and fraction is not None:
            raise ValueError(
                f"{keyword('fraction')} is the share of the sites in each random draw. Give "
                f"{keyword('draws')} too."
            )
        fraction = 0.75 if fraction is None else fraction
        require_number(keyword("fraction"), fraction, lambda v: 0 < v <= 1, "above 0, up to 1")
        sampling = {
            k: v for k, v in {"members": members, "window": window}.items() if v is not None
        }
        if sampling and not is_record(prior):
            raise ValueError(
                f"{keyword(next(iter(sampling)))} chooses the members of a record, and this prior "
                "is an ensemble already. Leave it out."
            )
        step = record_step(prior, distinct_times(table)[1]) if is_record(prior) else None
        times = AnalysisTimes.plan(table, freq, step)
        warn_of_idle(settings.operator, table.dataset)
        warn_of_unmatched(settings.obs_bias, table.dataset)
        keeps_members = choose("keep", keep, ("moments", "members")) == "members"
        draws = whole_or_none(keyword("draws"), draws, 1)
        return cls(prior, table, times, settings, freq, keeps_members, draws, fraction, sampling)

    @cached_property
    def analyses(self) -> Analyses:
        """The analyses, before anything is tuned. Their priors are lazy if the given one is."""
        options: dict[str, Any] = {"planar": is_planar(self.table.dataset)}
        options["static"] = self.settings.static
        if is_record(self.prior):
            priors: StaticPrior = RecordPrior(
                self.prior, self.times, self.freq, self.sampling, **options
            )
        else:
            priors = StaticPrior(self.prior, self.times, **options)
        return Analyses(priors, self.table, self.times, self.settings, kinds_of(self.table))

    @cached_property
    def _sites(self) -> np.ndarray:
        sites = site_numbers(self.table)
        if sites.max() < 1:
            raise ValueError(
                f"{keyword('draws')} needs several sites to draw from, and the observations have "
                f"{sites.max() + 1}. Give them positions, or a column 'site'."
            )
        return sites

    def drawn(self, draw: int) -> np.ndarray | None:
        """Which observations a draw has: all those of its sites, and any that have no site."""
        if self.draws is None:
            return None
        count = self._sites.max() + 1
        order = self.settings.streams.generator("sites", draw).permutation(count)
        return np.append(order < max(round(self.fraction * count), 1), True)[self._sites]

    @property
    def way(self) -> Way:
        """Whether the prior is in memory, is read whole by one task, or is too large for that."""
        others = [] if (static := _static_members(self.settings)) is None else [static]
        return choose_route(State(self.prior).dataset, *others).way

    def tuned(self, step: Step, given: np.ndarray | None = None) -> Analyses:
        """The analyses, with ``"auto"`` settled by all observations or by those `given`."""
        if (tuner := step.observation_pass.tuner) is None:
            return self.analyses
        observed = np.flatnonzero(np.diff(self.times.first))
        count = min(
            len(observed), max(_EVIDENCE * len(observed) // max(len(self.times.rows), 1), 1)
        )
        chosen = observed[((np.arange(count) + 0.5) * len(observed) / max(count, 1)).astype(int)]
        with single_threaded_blas():
            cases = self.analyses.cases(chosen, given) if count else []
            weighed = [case.solved(weigh_only=True) for case in cases]
            evidence = [(one.whitened, one.footprints) for one in weighed if one.whitened]
            return replace(self.analyses, tuner=pooled(tuner, evidence))

    def chunk_length(self, step: Step) -> int:
        """How many times are analysed at once. A shared gain makes each cheaper, and so more."""
        state = self.analyses.priors.at(0)
        members = len(state.geometry.member_labels)
        size = sum(state.geometry.variables[name].nbytes for name in varying(state))
        is_shared = shares_gains(self.settings, step) and not self.keeps_members
        predictions = 8 * members * np.diff(self.times.first).max()
        return times_per_chunk(
            len(self.times), max(size * 2 / members if is_shared else size, predictions)
        )


#: A reconstruction whose prior is in memory, and its analyses once they are tuned.
Ready = tuple[Reconstruction, Analyses]


def reconstruct(job: Reconstruction) -> xr.Dataset:
    """The lazy product of a reconstruction. No value of a prior that is on dask is read."""
    way = job.way
    with once_each():
        step = check_table(job.analyses, values=way is Way.IN_MEMORY)
    job.drawn(0)
    state = job.analyses.priors.at(0)
    one_time = _one_time(state, job.keeps_members)
    choices = None
    if way in (Way.IN_MEMORY, Way.WHOLE):
        arrays, choices = _by_chunks(job, step, one_time)
    else:
        arrays = _by_lazy_analyses(job)
        arrays = {key: arrays[key] for key in _layout(job, one_time)}
    told = {"freq": job.freq, "draws": job.draws, "fraction": job.draws and job.fraction}
    told |= job.sampling
    note = history_line("enkf.reconstruct", told | job.settings.summary(job.draws is not None))
    product = labelled_product(State(one_time), arrays, job.times, job.draws, note)
    return product if choices is None else with_choices(product, choices)  # type: ignore[return-value]


def _one_time(state: State, members: bool) -> xr.Dataset:
    """The labels of one time of the product, which has the `members` or none."""
    data, member = state.dataset, state.geometry.member
    if state.alone:
        return without_members(data)  # type: ignore[return-value]
    if members:
        return data
    kept = varying(state)
    others = [n for n, v in data.variables.items() if member in v.dims and n not in kept]
    return data.drop_vars(others).isel({member: 0})


def _layout(job: Reconstruction, one_time: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """The keys of a chunk's arrays, each with a variable that is shaped like one of its times."""
    state = job.analyses.priors.at(0)
    like = {name: one_time.variables[name] for name in varying(state)}
    if job.keeps_members or state.alone:
        return like
    return like | {spread_key(name): variable for name, variable in like.items()}


def _by_chunks(
    job: Reconstruction, step: Step, one_time: xr.Dataset
) -> tuple[Arrays, xr.Dataset | None]:
    """The arrays of a product whose prior fits in memory, and what ``"auto"`` chose."""
    graph, tuner, chosen = Graph(), step.observation_pass.tuner, Arrays()
    if job.way is Way.IN_MEMORY:
        ready = job, job.tuned(step)
        shared = graph.constant("reconstruction", ready)
        chosen = {name: _choice(ready, name) for name in (tuner.layout if tuner else ())}
    else:
        static = _static_members(job.settings)
        read = (_lazy_values(graph, data) for data in (job.prior, static))
        shared = graph.call("prepare", _prepared, graph.constant("arguments", job), *read)
        for name, sizes in (tuner.layout if tuner else {}).items():
            block = graph.map("choice", _choice, {(0,) * len(sizes): (shared, name)})
            chosen[name] = graph.array(block, tuple((size,) for size in sizes.values()), float)
    extent = {"times": len(job.times), "chunk": job.chunk_length(step), "draws": job.draws}
    arrays = lazy_arrays(graph, _analyse_chunk, shared, _layout(job, one_time), **extent)  # type: ignore[arg-type]
    return arrays, None if tuner is None else labelled(tuner, chosen)


def _static_members(settings: Settings) -> Labelled | None:
    """The static ensemble, unless there is none or it is to be drawn from a covariance model."""
    history = None if settings.static is None else settings.static.history
    return history if isinstance(history, Labelled) else None


def _lazy_values(graph: Graph, data: Labelled | None) -> TaskRef:
    """The task that reads each of the variables of `data` that are on dask."""
    variables = {} if data is None else State(data).geometry.variables
    lazy = {name: graph.whole(v.data) for name, v in variables.items() if v.chunks is not None}
    return graph.mapping("prior", lazy)


def filled(data: Labelled, values: Arrays) -> Labelled:
    """A copy of `data` with other `values` for some of its variables."""
    state = State(data)
    result = state.dataset.copy(deep=False)
    for name, array in values.items():
        result.variables[name].data = array
    return as_given(result, state.is_array, state.anonymous)


def _prepared(job: Reconstruction, prior: Arrays, static: Arrays) -> Ready:
    """Finish the checks and the tuning of a reconstruction, once its prior has been read."""
    job, settings = replace(job, prior=filled(job.prior, prior)), job.settings
    if (given := settings.static) is not None and static:
        history = filled(given.history, static)
        job = replace(job, settings=replace(settings, static=replace(given, history=history)))
    return job, job.tuned(check_table(job.analyses, values=True, planned=True))


def _choice(ready: Ready, name: Hashable) -> np.ndarray:
    tuner = ready[1].tuner
    assert isinstance(tuner, SettledTuner)
    assert tuner.chosen is not None
    return tuner.results(tuner.chosen.memory)[name]


def _analyse_chunk(ready: Ready, times: np.ndarray, draw: int) -> Arrays:
    """The arrays (time, ...) of some consecutive times."""
    job, analyses = ready
    state = analyses.priors.at(int(times[0]))
    variables, member = state.geometry.variables, state.geometry.member
    like = _layout(job, _one_time(state, job.keeps_members))
    chunk = {key: np.empty((len(times), *v.shape), v.dtype) for key, v in like.items()}
    last, summed = None, Arrays()
    with on_one_core(len(times) > 1):
        for posterior in analyses.posteriors(analyses.cases(times, job.drawn(draw), draw)):
            place = posterior.case.time - times[0]
            if job.keeps_members or state.alone:
                for name, values in posterior.whole().items():
                    chunk[name][place] = values.reshape(like[name].shape)
                continue
            if posterior.members is not last:
                last = posterior.members
                summed = {n: moments(v, variables[n].dims.index(member)) for n, v in last.items()}
            for name, (mean, spread) in summed.items():
                shift = posterior.shift.get(name)
                chunk[name][place] = mean if shift is None else mean + shift.reshape(mean.shape)
                chunk[spread_key(name)][place] = spread
    return chunk


def _by_lazy_analyses(job: Reconstruction) -> Arrays:
    """The arrays of a product whose prior is too large for one task: one lazy analysis a time."""
    import dask.array as da

    times, settings = job.times, job.settings
    local = settings.localization
    if settings.tunes or times.window.any() or (local is not None and local.time is not None):
        raise ValueError(
            f"The prior is too large for one task to hold, so each time is a lazy analysis of its "
            f"own. That rules out 'auto', a radius in time, and a {TIME_SPAN} that differs from "
            "the product's periods. Do without those or, if the prior fits in memory, .load() it."
        )
    parts: dict[Hashable, list[Any]] = {}
    for draw, time in np.ndindex(job.draws or 1, len(times)):
        rows, given, state = times.rows_of(time), job.drawn(draw), job.analyses.priors.at(time)
        rows = rows if given is None else rows[given[rows]]
        own = for_observations(settings, rows, np.zeros(len(rows)))
        own = replace(own, streams=replace(settings.streams, cycle=time, sweep=draw))
        prior = as_given(state.dataset, state.is_array, state.anonymous)
        with silenced():
            posterior = State(analyze(prior, job.table.part(rows).dataset, own)).geometry
        for name in varying(state):
            variable = posterior.variables[name]
            values, axis = da.asarray(variable.data), variable.dims.index(posterior.member)
            if job.keeps_members and not state.alone:
                parts.setdefault(name, []).append(values)
            else:
                for key, one in zip((name, spread_key(name)), moments(values, axis), strict=True):
                    parts.setdefault(key, []).append(one)
    by_draw = range(0, (job.draws or 1) * len(times), len(times))
    stacked = {k: [da.stack(v[i : i + len(times)]) for i in by_draw] for k, v in parts.items()}
    return {key: da.stack(own) if job.draws else own[0] for key, own in stacked.items()}
