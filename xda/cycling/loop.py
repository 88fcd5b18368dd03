"""The loop that every run goes through."""

import contextlib
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xda.analysis.obs_bias import warn_of_unmatched
from xda.analysis.obs_space.transformed import require_transformable
from xda.analysis.settings import Settings
from xda.analysis.update.bounds import limits_of, round_inwards
from xda.cycling.batches import Batch, batches, check_independent_cycles
from xda.cycling.carried import Carried
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import describe_attributes, describe_run
from xda.cycling.output.journal import Journal, StoredJournal
from xda.cycling.output.recorder import Recorder
from xda.cycling.output.sinks import RowsLost
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, Schedule, schedule_of
from xda.cycling.schemes.filter import Filter, WindowSmoother
from xda.cycling.schemes.independent import independent, require_own_dates
from xda.execution.memory import RunInMemory
from xda.forecasting.forecaster import Forecaster, ModelFunction
from xda.forecasting.frame import Frame
from xda.forecasting.timeline import Instant
from xda.grids.fields import MASKED_BY
from xda.grids.state import State
from xda.history import history_line
from xda.kernels.random import Streams
from xda.keywords import options_of
from xda.memory import require_memory
from xda.messages import keyword, once_each, warn
from xda.models.base import SteppedModel
from xda.models.climatology import Climatology
from xda.observing.operators import warn_of_idle
from xda.progress import progress_bar
from xda.run_names import BIAS, TRAJECTORY
from xda.spill.files import MembersLost
from xda.threads import single_threaded_blas

#: A run gives up after so many lost workers without a new commit.
_ATTEMPTS = 3


@dataclass(frozen=True)
class Setup:
    """What one family of methods, its `accessor`, runs on.

    Attributes
    ----------
    state
        The ensemble whose labels the model and the observations are bound to.
    backend, start
        Make the back end from the first batch, and then what the first cycle starts from.
    own
        Settings besides or in place of the usual ones, for the history and for a resumed run.
    noisy
        Whether model error is drawn and added to the members.
    dtypes
        The dtypes to record, where they are not the ensemble's.
    """

    accessor: str
    state: State
    settings: Settings
    backend: Callable[[Forecaster, Batch], RunInMemory]
    start: Callable[[RunInMemory], Restart]
    own: dict[str, object] = field(default_factory=dict)
    noisy: bool = True
    dtypes: dict[Hashable, np.dtype] = field(default_factory=dict)


def make_run(
    setup: Setup, model: ModelFunction, obs: xr.Dataset, scheme: Filter, options: RunOptions
) -> xr.DataTree:
    """Check everything, and then go through the cycles, even if a cluster loses workers."""
    _require_possible(setup, model, scheme, options)
    scheme = independent(scheme) if isinstance(model, Climatology) else scheme
    losses: Counter[int] = Counter()
    while True:
        journal = (Journal if options.store is None else StoredJournal)(options)
        try:
            return _attempt(setup, model, obs, scheme, journal)
        except MembersLost as loss:
            losses[done := journal.committed] += 1
            if (again := journal.again()) is None or losses[done] == _ATTEMPTS:
                raise MembersLost(
                    f"{loss} Check the workers' memory and time limits, and that the cluster does "
                    "not scale down. A run that has a store= goes on from its last complete cycle "
                    "if you call it again with resume=True."
                ) from None
            start = f"goes on from cycle {done}" if done else "starts again"
            warn(f"{loss} It {start}, with the same results.")
            options = again
        finally:
            journal.close()


def _attempt(
    setup: Setup, model: ModelFunction, obs: xr.Dataset, scheme: Filter, journal: Journal
) -> xr.DataTree:
    settings, options = setup.settings, journal.options
    if not settings.seeded and "rng" in journal.stored:
        settings = replace(settings, streams=Streams(int(journal.stored["rng"])))
        setup = replace(setup, settings=settings)
    with contextlib.ExitStack() as stack:
        stack.enter_context(once_each())
        planned = _plan(setup, model, obs, scheme, options)
        forecaster, schedule, _, plan, ready = planned
        backend = setup.backend(forecaster, next(iter(ready.values())))
        stack.callback(backend.close)
        run, carried, restart = _begin(setup, scheme, planned, backend, journal)
        done, total = schedule.first, schedule.first + len(schedule)
        bar = progress_bar("Cycling", total, "cycle", options.progress, done)
        progress = stack.enter_context(bar)
        if isinstance(model, SteppedModel):
            stack.enter_context(single_threaded_blas())
        _free_restarts(run, journal, restart)
        for rows, blocks in batches(schedule, scheme.block(len(schedule))):
            run.use(ready.pop(rows) if rows in ready else plan(rows))
            for cycles in blocks:
                restart = _advance(run, scheme, journal, carried, restart, cycles)
                progress(len(cycles))
        run.recorder.flush()
        journal.save()
        scheme.finish(run, restart)
        run.recorder.flush()
        journal.save(everything=True)
        if forecaster.outside is not None:
            last = restart.notes.get("now") or schedule.end
            forecaster.outside.leave(backend.values(restart.states["ensemble"]), Instant(*last))
        run.recorder.health.report(scheme.uses_spread)
        for one in carried:
            one.report()
        return journal.result()


def _begin(
    setup: Setup, scheme: Filter, planned: "_RunPlan", backend: RunInMemory, journal: Journal
) -> tuple[Run, list[Carried], Restart]:
    """Start or resume the journal, and declare the run's groups in it."""
    (forecaster, schedule, groups, plan, ready), options = planned, journal.options
    settings, frame, batch = setup.settings, forecaster.frame, next(iter(ready.values()))
    described = describe_run(_stored_settings(setup, scheme, options), forecaster)
    described |= describe_attributes(settings)
    history = _history(setup, scheme, options, forecaster)
    start = partial(setup.start, backend)
    restart = journal.begin(backend, schedule, start, described, history, settings)
    schedule.warn_of_unused()
    whole = isinstance(scheme, WindowSmoother) and scheme.lag is None
    if len(schedule) and schedule.first and (whole or schedule.first % scheme.block(len(schedule))):
        warn(
            "The stored run ended within the smoother's window, and its estimates stay "
            "as they are. A new window starts there, so the result is not that of one long run."
        )
    recorder = Recorder(frame, schedule.timeline, journal.sink, options.keep == "moments")
    recorder.declare(groups, list(batch.updated), setup.dtypes)
    if settings.mask is not None or any(MASKED_BY in v.attrs for v in frame.variables.values()):
        recorder.declare_masks()
    journal.flush, seen = recorder.flush, batch.planned.observation_pass
    if (tuner := seen.tuner) is not None and not whole:
        tuner = tuner.for_a_run(not isinstance(forecaster.model, Climatology))
    run = Run(backend, recorder, schedule, plan, options.keep_steps)
    run.while_forecasting = journal.while_forecasting
    carried = run.start_carrying(options, tuner, seen.screen.bias, restart.extras)
    run.use(batch)
    return run, carried, restart


class _RunPlan(NamedTuple):
    """A run before it begins. `plan` makes the batch for some rows, and the first are `ready`."""

    forecaster: Forecaster
    schedule: Schedule
    groups: dict[str, int]
    plan: Callable[[range], Batch]
    ready: dict[range, Batch]


def _plan(
    setup: Setup,
    model: ModelFunction,
    obs: xr.Dataset,
    scheme: Filter,
    options: RunOptions,
) -> _RunPlan:
    state, settings = setup.state, setup.settings
    error = options.model_error if setup.noisy else None
    forecaster = Forecaster(
        model, state, settings.mask, error, settings.streams, options.failures, options.forcing
    )
    forecaster.limits = _limits(state, settings, forecaster.frame)
    forecaster.frame.gappy = set(filter(settings.skips_gaps, forecaster.frame.floats))
    require_transformable(settings, state, obs)
    seasons = model._seasons if isinstance(model, Climatology) else None
    frame = forecaster.frame
    if seasons is None:
        instant = scheme.gradual is None
        schedule = schedule_of(obs, forecaster.timeline, options.times, takes_spans=instant)
    else:
        schedule = Schedule(obs, forecaster.timeline, options.times, spans=False)
        require_own_dates(schedule, seasons)
    if forecaster.forcing is not None and len(schedule):
        forecaster.forcing.require_cover(forecaster.timeline, schedule.end)
    groups = _groups(scheme, schedule, options)
    if options.store is None:
        _require_room(frame, sum(groups.values()), options)
    length = scheme.block(len(schedule))
    if scheme.gradual is not None and schedule.has_spans:
        raise ValueError(
            "An observation with a time_span is a mean over a free forecast, and a gradual "
            "update has none, since it forces the model meanwhile. Leave out update=."
        )
    by_time = scheme.gradual is not None and scheme.repeats
    check_independent_cycles(schedule, settings.error_covariance, length, by_time)
    # Every batch is planned once beforehand, so that bad input is refused before any work.
    plan = partial(Batch, state, schedule, settings=settings, repeats=scheme.repeats)
    plans = (plan(rows) for rows, _ in batches(schedule, length))
    ready = {batch.rows: batch for number, batch in enumerate(plans) if number < 4}
    warn_of_idle(settings.operator, schedule.obs)
    warn_of_unmatched(settings.obs_bias, schedule.obs)
    return _RunPlan(forecaster, schedule, groups, plan, ready)


def check_run(
    setup: Setup, model: ModelFunction, obs: xr.Dataset, scheme: Filter, options: RunOptions
) -> tuple[Schedule, dict[str, str]]:
    """Refuse what `make_run` would, but for its store. Gives the settings to be stored."""
    _require_possible(setup, model, scheme, options)
    with once_each():
        forecaster, schedule, *_ = _plan(setup, model, obs, scheme, options)
    schedule.warn_of_unused()
    return schedule, describe_run(_stored_settings(setup, scheme, options), forecaster)


def _advance(
    run: Run,
    scheme: Filter,
    journal: Journal,
    carried: list[Carried],
    restart: Restart,
    cycles: list[Cycle],
) -> Restart:
    """Do one block of cycles, after which the run can be stopped."""
    try:
        restart = scheme.advance(run, restart, cycles)
    except BaseException:
        # Failing that, the last commit stands.
        with contextlib.suppress(RowsLost):
            journal.save()
        raise
    for one in carried:
        one.record(cycles)
        restart.extras |= one.checkpoint()
    journal.complete(restart, cycles[-1])
    _free_restarts(run, journal, restart)
    return restart


def _free_restarts(run: Run, journal: Journal, restart: Restart) -> None:
    """Remove an outside model's old restart files, once no commit needs them."""
    if (outside := run.backend.forecaster.outside) is not None:
        journal.save()
        outside.keep_only(map(run.backend.values, restart.states.values()))


def _require_possible(setup: Setup, model: object, scheme: Filter, options: RunOptions) -> None:
    scheme.check(setup.settings)
    if setup.settings.predicted is not None:
        raise ValueError(
            f"{keyword('predicted')} holds the predictions of fixed members, but a run changes its "
            f"members at every analysis. Give an {keyword('operator')}, or make one analysis."
        )
    if options.forcing is not None and setup.accessor != "enkf":
        raise ValueError(
            "forcing= gives each member of an ensemble its own forcing. With one state, let the "
            "model hold its forcing."
        )
    if options.keep_steps is not None and getattr(model, "dt", None) is None:
        raise ValueError(
            "keep_steps needs the model's step. Give the model a dt, or give times= to have "
            "entries between the observations."
        )
    if options.failures is None:
        return
    if setup.accessor != "enkf":
        raise ValueError("One state has no other members to be redrawn from. Leave out failures=.")
    if not scheme.survives_redraws:
        raise ValueError(
            "'ienks' linearises the model by following each member from the window's start, and a "
            "redrawn one has no such path. Use 'enks' or 'es-mda', or leave out failures=."
        )


def _limits(state: State, settings: Settings, frame: Frame) -> dict[Hashable, list[np.ndarray]]:
    """The bounds, as arrays that broadcast against any of the members."""
    return {
        name: round_inwards(
            lower.set_dims(like.dims).values, upper.set_dims(like.dims).values, like.dtype
        )
        for name, (lower, upper) in limits_of(settings.bounds_for(state), state).items()
        if name in frame.floats and (like := frame.variables[name]) is not None
    }


def _groups(scheme: Filter, schedule: Schedule, options: RunOptions) -> dict[str, int]:
    """The groups of states, each with the most entries that it will get."""
    names = ["forecast", "analysis", *["smoothed"] * (scheme.smoother is not None)]
    groups = dict.fromkeys(names, len(schedule))
    if options.keep_steps is not None:
        steps = int(schedule.stops[-1] + scheme.overrun(schedule))
        groups[TRAJECTORY] = len(schedule) + steps // options.keep_steps
    return groups | ({} if options.bias is None else {BIAS: len(schedule)})


def _require_room(frame: Frame, entries: int, options: RunOptions) -> None:
    share = 2 / len(frame.members) if options.keep == "moments" else 1
    needed = entries * share * sum(variable.nbytes for variable in frame.variables.values())
    remedy = "Stream it to disk with store=, or keep only mean and spread with keep='moments'."
    require_memory(needed, "This run", remedy)


def _stored_settings(setup: Setup, scheme: Filter, options: RunOptions) -> dict[str, object]:
    """The settings that a resumed run must share. Functions cannot be compared, and are not."""
    scheme_settings = {"smoother": scheme.smoother, "update": scheme.gradual}
    run = {key: getattr(options, key) for key in ("model_error", "bias", "keep", "keep_steps")}
    return scheme_settings | setup.settings.for_resuming() | run | setup.own


def _history(setup: Setup, scheme: Filter, options: RunOptions, forecaster: Forecaster) -> str:
    """The run's line for ``history``, with all the settings that decide its estimates."""
    told: dict[str, object] = {"model": forecaster.model}
    if (smoother := scheme.smoother) is not None:
        told |= {"smoother": smoother.name, **(options_of(smoother) or {})}
    told |= setup.settings.summary(forecaster.is_random) | {"update": scheme.gradual}
    told |= {"times": options.times, "model_error": options.model_error, "bias": options.bias}
    told |= {"failures": options.failures}
    told |= {key: value for key, value in setup.own.items() if key != "keep"}
    return history_line(f"{setup.accessor}.{'cycle' if smoother is None else 'smooth'}", told)
