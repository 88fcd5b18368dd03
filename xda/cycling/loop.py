"""The loop that every run goes through."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import xarray as xr

from xda.analysis.settings import Settings
from xda.cycling.backends.memory import InMemory
from xda.cycling.batches import Batch, batches, check_independent_cycles
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import describe, describe_state
from xda.cycling.output.journal import Journal, StoredJournal
from xda.cycling.output.recorder import Recorder
from xda.cycling.output.tuning import Tuning
from xda.cycling.run import Run
from xda.cycling.schedule import Schedule
from xda.cycling.schemes.filter import Filter, Restart, Smoother
from xda.cycling.schemes.gradual.scheme import GradualFilter
from xda.forecasting.forecaster import Forecaster
from xda.forecasting.frame import Frame
from xda.grids.state import State
from xda.kernels.random import Streams
from xda.memory import require_memory
from xda.messages import once_each, warn
from xda.models.base import SteppedModel
from xda.storage.names import BIAS
from xda.threads import single_threaded_blas
from xda.version import __version__


@dataclass(frozen=True)
class Setup:
    """What one family of methods runs on.

    Attributes
    ----------
    accessor, summary
        For the run's history: the family, and its settings.
    state
        The ensemble whose labels the model and the observations are bound to.
    backend, start
        Make the backend from the first batch's plan, and then what the first cycle starts from.
    described
        Settings that a resumed run must share, besides or in place of the usual ones.
    analyst
        What the scheme analyses with, if not the plan. The model then gets no random noise.
    dtypes
        Those to record, where they are not the ensemble's.
    """

    accessor: str
    state: State
    settings: Settings
    backend: Callable[[Forecaster, Batch], InMemory]
    start: Callable[[InMemory], Restart]
    summary: str
    described: dict[str, Any] = field(default_factory=dict)
    analyst: Any = None
    dtypes: dict[Hashable, Any] = field(default_factory=dict)


def run(
    setup: Setup, model: Any, obs: xr.Dataset, scheme: Filter, options: RunOptions, seeded: bool
) -> xr.DataTree:
    """Make a run. `seeded` says whether the user chose the seed."""
    state, settings = setup.state, setup.settings
    _check_scheme(scheme, options, settings, model)
    with contextlib.ExitStack() as stack:
        journal = (Journal if options.store is None else StoredJournal)(options)
        stack.callback(journal.close)
        if not seeded and "rng" in journal.stored:
            settings = replace(settings, streams=Streams(int(journal.stored["rng"])))
        error = options.model_error if setup.analyst is None else None
        forecaster = Forecaster(model, state, settings.mask, error, settings.streams)
        frame, schedule = forecaster.frame, Schedule(obs, forecaster.timeline, options.times)
        groups = dict.fromkeys(scheme.groups, len(schedule))
        if options.keep_steps is not None:
            steps_run = schedule.stops[-1] + scheme.overrun(schedule)
            groups["trajectory"] = len(schedule) + int(steps_run) // options.keep_steps
        if options.bias is not None:
            groups[BIAS] = len(schedule)
        if options.store is None:
            _require_room(frame, sum(groups.values()), options)
        length = scheme.block(len(schedule))
        check_independent_cycles(schedule, settings.error_covariance, length)
        stack.enter_context(once_each())
        # Every batch is planned once beforehand, so that bad input is refused before any work.
        plans = (Batch(state, schedule, rows, settings) for rows, _ in batches(schedule, length))
        batch = next(plans)
        ready = {other.rows: other for number, other in enumerate(plans) if number < 3}
        ready[batch.rows] = batch
        backend = setup.backend(forecaster, batch)
        stack.callback(backend.close)

        verb = "smooth" if isinstance(scheme, Smoother) else "cycle"
        history = f"xda {__version__}: {setup.accessor}.{verb}({setup.summary})"
        described = _describe(scheme, settings, options, forecaster, setup.described)
        restart = journal.begin(backend, schedule, lambda: setup.start(backend), described, history)
        schedule.warn_of_unused()
        whole = not scheme.one_pass and getattr(scheme, "lag", 1) is None
        if len(schedule) and schedule.first and (whole or schedule.first % length):
            warn(
                "The stored run ended within the smoother's window, and its estimates stay "
                "as they are. A new window starts there, so the result is not that of one long run."
            )
        recorder = Recorder(frame, schedule.timeline, journal.sink, options.keep == "moments")
        recorder.declare(groups, batch.updated, setup.dtypes)
        if settings.mask is not None:
            recorder.declare_masks()
        journal.flush = recorder.flush
        plan = partial(Batch, state, schedule, settings=settings)
        steps = Run(
            backend, recorder, schedule, plan, options.keep_steps, options.bias, setup.analyst
        )
        steps.use(batch)
        if (tuner := batch.plan.observation_pass.tuner) is not None:
            where = frame, schedule.timeline, journal.sink, len(schedule)
            steps.tuning = Tuning(tuner, restart.extras, *where)
        bar = stack.enter_context(_progress_bar(schedule, options.progress))
        if isinstance(model, SteppedModel):
            stack.enter_context(single_threaded_blas())
        for rows, blocks in batches(schedule, length):
            steps.use(ready.pop(rows) if rows in ready else plan(rows))
            for block in blocks:
                try:
                    restart = scheme.advance(steps, restart, block)
                except BaseException:
                    journal.save()
                    raise
                if steps.tuning is not None:
                    steps.tuning.record(block[-1].stop)
                    restart.extras |= steps.tuning.memory
                journal.complete(restart, block[-1])
                bar.update(len(block))
        recorder.flush()
        journal.save()
        scheme.finish(steps, restart)
        recorder.flush()
        journal.save(everything=True)
        recorder.health.report(scheme.uses_spread)
        if steps.tuning is not None:
            steps.tuning.tuner.warn_if_unsure(steps.tuning.memory)
        return journal.result()


def _check_scheme(scheme: Filter, options: RunOptions, settings: Settings, model: Any) -> None:
    if settings.tunes and not scheme.can_tune:
        raise ValueError(
            "'auto' learns from one analysis in each cycle, which this scheme does not make. Give "
            "numbers, such as those that the plain filter, IAU or the 'enks' smoother chooses."
        )
    if settings.inflation.growth and not scheme.one_pass:
        raise ValueError(
            "ForecastInflation acts between one analysis and the next, which this smoother does "
            "not make in turn. Use 'enks', or a plain factor."
        )
    if options.bias is not None and isinstance(scheme, GradualFilter):
        raise ValueError(
            "bias= learns from the increments of an instantaneous update. Leave out update=, or "
            "carry the bias in the state as a parameter."
        )
    if options.keep_steps is not None and not scheme.one_pass:
        raise ValueError(
            "keep_steps records the filter's own path, and this smoother has none. To have its "
            "estimate at more times, give times=."
        )
    if options.bias is not None and not scheme.one_pass:
        raise ValueError(
            "bias= learns from one cycle to the next, which this smoother does not. Use 'enks' or "
            "'rts', or carry the bias in the state as a parameter."
        )
    if options.keep_steps is not None and getattr(model, "dt", None) is None:
        raise ValueError(
            "keep_steps needs the model's step. Give the model a dt, or give times= to have "
            "entries between the observations."
        )


def _require_room(frame: Frame, entries: int, options: RunOptions) -> None:
    share = 2 / len(frame.members) if options.keep == "moments" else 1
    needed = entries * share * sum(variable.nbytes for variable in frame.variables.values())
    remedy = "Stream it to disk with store=, or keep only mean and spread with keep='moments'."
    require_memory(needed, "This run", remedy)


def _describe(
    scheme: Filter,
    settings: Settings,
    options: RunOptions,
    forecaster: Forecaster,
    more: dict[str, Any],
) -> dict[str, str]:
    """The settings that a resumed run must share. Functions cannot be compared, and are not."""
    values = {
        "smoother": scheme if isinstance(scheme, Smoother) else None,
        "update": scheme.update if isinstance(scheme, GradualFilter) else None,
        **{
            key: getattr(settings, key)
            for key in ("method", "localization", "bounds", "mask", "outliers")
        },
        "inflation": settings.inflation.parts,
        "variables": settings.variables and sorted(settings.variables, key=str),
        "operator": settings.operator and "a function",
        "error_covariance": None if settings.error_covariance is None else "a matrix",
        **{key: getattr(options, key) for key in ("model_error", "bias", "keep", "keep_steps")},
        "rng": str(settings.streams.seed),
        "the start time": forecaster.timeline.label(forecaster.timeline.start),
        "the model's dt": forecaster.timeline.dt,
    }
    if type(forecaster.model).__module__.startswith("xda.") and isinstance(
        forecaster.model, SteppedModel
    ):
        values["the model"] = forecaster.model
    return {key: describe(value) for key, value in (values | more).items()} | describe_state(
        forecaster.frame
    )


@contextlib.contextmanager
def _progress_bar(schedule: Schedule, wanted: bool | None) -> Iterator[Any]:
    """By default the bar shows in terminals and notebooks, and not in logs."""
    notebook = "ipykernel" in sys.modules
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    shown = (notebook or sys.stderr.isatty()) if wanted is None else wanted
    total = schedule.first + len(schedule)
    with tqdm(total=total, initial=schedule.first, unit="cycle", disable=not shown) as bar:
        yield bar
