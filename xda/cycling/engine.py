"""The loop that every run goes through."""

import contextlib
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import psutil
import xarray as xr

from xda.analysis.methods import ETKF
from xda.analysis.settings import Settings
from xda.analysis.threads import single_threaded_blas
from xda.cycling.backends import InMemory
from xda.cycling.fingerprint import describe, describe_state
from xda.cycling.iterative import IterativeEnKS
from xda.cycling.journal import Journal, StoredJournal
from xda.cycling.network import Batch, batches, check_independent_cycles
from xda.cycling.options import RunOptions, parse_analysis
from xda.cycling.recorder import Recorder
from xda.cycling.schedule import Schedule
from xda.cycling.schemes import EnKS, Filter, Smoother
from xda.cycling.steps import Steps
from xda.grids.roles import require_member_dim
from xda.grids.state import Labelled, State
from xda.kernels.random import Streams
from xda.messages import once_each
from xda.models.base import SteppedModel
from xda.models.forecast import Forecaster
from xda.models.frame import Frame
from xda.version import __version__


def run_ensemble(
    ensemble: Labelled,
    model: Any,
    obs: xr.Dataset,
    scheme: Filter,
    options: RunOptions,
    keywords: dict[str, Any],
) -> xr.DataTree:
    """See `.enkf.cycle` and `.enkf.smooth`. `keywords` are those of the analysis."""
    state, settings = State(ensemble), parse_analysis(keywords)
    require_member_dim(state.dataset)
    _check_scheme(scheme, settings, options, model)
    with contextlib.ExitStack() as stack:
        journal = (Journal if options.store is None else StoredJournal)(options)
        stack.callback(journal.close)
        if keywords.get("rng") is None and "rng" in journal.stored:
            settings = replace(settings, streams=Streams(int(journal.stored["rng"])))
        forecaster = Forecaster(model, state, settings.mask, options.model_error, settings.streams)
        frame, schedule = forecaster.frame, Schedule(obs, forecaster.timeline, options.times)
        groups = dict.fromkeys(scheme.groups, len(schedule))
        if options.keep_steps is not None:
            groups["trajectory"] = len(schedule) + int(schedule.stops[-1]) // options.keep_steps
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
        backend = _backend(forecaster, state, batch)
        stack.callback(backend.close)

        verb = "smooth" if isinstance(scheme, Smoother) else "cycle"
        history = f"xda {__version__}: enkf.{verb}({settings.describe()})"
        described = _describe(scheme, settings, options, forecaster)
        carry = journal.begin(backend, schedule, frame.initial(state), described, history)
        schedule.warn_of_unused()
        recorder = Recorder(frame, schedule.timeline, journal.sink, options.keep == "moments")
        recorder.declare(groups)
        journal.flush = recorder.flush
        steps = Steps(backend, recorder, options.keep_steps)
        bar = stack.enter_context(_progress_bar(schedule, options.progress))
        if isinstance(model, SteppedModel):
            stack.enter_context(single_threaded_blas())
        for rows, blocks in batches(schedule, length):
            steps.batch = (
                ready.pop(rows) if rows in ready else Batch(state, schedule, rows, settings)
            )
            recorder.use(steps.batch)
            for block in blocks:
                try:
                    carry = scheme.advance(steps, carry, block)
                except BaseException:
                    journal.save()
                    raise
                journal.complete(carry, block[-1])
                bar.update(len(block))
        recorder.flush()
        journal.save()
        scheme.finish(steps, carry)
        journal.save(everything=True)
        recorder.health.report()
        return journal.result()


def _backend(forecaster: Forecaster, state: State, batch: Batch) -> InMemory:
    if all(state.geometry.variables[name].chunks is None for name in forecaster.frame.variables):
        return InMemory(forecaster)
    from xda.cycling.on_dask import OnDask

    return OnDask(forecaster, state, batch.plan.updaters)


def _check_scheme(scheme: Filter, settings: Settings, options: RunOptions, model: Any) -> None:
    if isinstance(scheme, IterativeEnKS) and (
        settings.localization is not None or not isinstance(settings.method, ETKF)
    ):
        raise ValueError(
            "The iterative EnKS is a global ETKF. Leave out localization= and method=, or use "
            "smoother='es-mda', which iterates with any of them."
        )
    if options.keep_steps is not None and type(scheme) not in (Filter, EnKS):
        raise ValueError(
            "keep_steps records the filter's own path, and this smoother has none. To have its "
            "estimate at more times, give times=."
        )
    if options.keep_steps is not None and getattr(model, "dt", None) is None:
        raise ValueError(
            "keep_steps needs the model's step. Give the model a dt, or give times= to have "
            "entries between the observations."
        )


def _require_room(frame: Frame, entries: int, options: RunOptions) -> None:
    share = 2 / len(frame.members) if options.keep == "moments" else 1
    needed = entries * share * sum(variable.nbytes for variable in frame.variables.values())
    if needed > (total := psutil.virtual_memory().total):
        raise ValueError(
            f"This run would fill {needed / 2**30:,.1f} GiB, and the machine has "
            f"{total / 2**30:.1f}. Stream it to disk with store=, or keep only mean and spread "
            "with keep='moments'."
        )


def _describe(
    scheme: Filter, settings: Settings, options: RunOptions, forecaster: Forecaster
) -> dict[str, str]:
    """The settings that a resumed run must share. Functions cannot be compared, and are not."""
    values = {
        "smoother": scheme if isinstance(scheme, Smoother) else None,
        **{
            key: getattr(settings, key)
            for key in ("method", "localization", "bounds", "mask", "outliers")
        },
        "inflation": [settings.inflation.factor, *settings.inflation.steps],
        "variables": settings.variables and sorted(settings.variables, key=str),
        "operator": settings.operator and "a function",
        "error_covariance": None if settings.error_covariance is None else "a matrix",
        **{key: getattr(options, key) for key in ("model_error", "keep", "keep_steps")},
        "rng": str(settings.streams.seed),
        "the start time": forecaster.timeline.label(forecaster.timeline.start),
        "the model's dt": forecaster.timeline.dt,
    }
    if type(forecaster.model).__module__.startswith("xda.") and isinstance(
        forecaster.model, SteppedModel
    ):
        values["the model"] = forecaster.model
    return {key: describe(value) for key, value in values.items()} | describe_state(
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
