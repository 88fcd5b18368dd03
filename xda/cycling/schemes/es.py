"""The ensemble smoother, in one analysis or in several."""

from dataclasses import dataclass, replace

import numpy as np

from xda.analysis.backend import Prior
from xda.analysis.settings import Settings
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle, rows_of
from xda.cycling.schemes.filter import Smoother, WindowSmoother, assimilate, conclude
from xda.forecasting.timeline import Instant
from xda.messages import warn


@dataclass(frozen=True)
class EnsembleSmoother(WindowSmoother):
    """Run freely through `lag` cycles, and then update them all with all their observations."""

    name = "es"

    def check(self, settings: Settings) -> None:
        if settings.modulates:
            refuse_extra_members(self, settings)

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        analyses, _ = assimilate(run, restart, cycles)
        for cycle, analysis in zip(cycles, analyses, strict=True):
            run.record("smoothed", cycle.stop, analysis)
        return Restart({"ensemble": analyses[-1]})


def refuse_extra_members(smoother: Smoother, settings: Settings) -> None:
    """Refuse static and modulated members, which exist at one time only."""
    if settings.static is not None or settings.modulates:
        raise ValueError(
            f"{smoother.name!r} needs the covariances between times that the model gives its "
            "members, and never runs the static members, nor those that 'getkf' modulates. Use "
            "the smoother 'enks'."
        )


def refuse_relaxed_probits(settings: Settings) -> None:
    """Refuse RTPS and RTPP with probits, in a scheme that splits an analysis into parts."""
    if settings.ranks and settings.inflation.relaxations:
        raise ValueError(
            "Each portion of this analysis ranks the members anew, so no probits of the prior are "
            "left for RTPS or RTPP to relax to. Inflate by a factor."
        )


def refuse_forecast_inflation(smoother: Smoother, settings: Settings) -> None:
    """Refuse `ForecastInflation`, in a smoother that reruns the model from a window's start."""
    if settings.inflation.growth:
        raise ValueError(
            f"ForecastInflation widens the anomalies but not an increment of the mean, so "
            f"{smoother.name!r} would expect more of a change to the window's start than the model "
            "then makes of it. Use a plain factor, or the smoother 'enks' or 'es'."
        )


def warn_beyond_time_radius(run: Run, cycles: list[Cycle], start: Instant) -> None:
    """Warn of observations beyond the time radius from `start`, the one time that is updated."""
    footprints, rows = run.batch.planned.observation_pass.footprints, rows_of(cycles)
    if footprints is not None and footprints.time_radius is not None and len(rows):
        elapsed = run.timeline.elapsed
        if elapsed(run.schedule.ticks[rows[-1]]) - elapsed(start.tick) >= footprints.time_radius:
            warn(
                "This smoother updates only the start of its window, and observations that are a "
                "time radius or more after that have no effect. Give a longer radius, or a "
                "shorter lag."
            )


@dataclass(frozen=True)
class MultipleDataAssimilation(EnsembleSmoother):
    """ES-MDA: `iterations` analyses, each with the error variances multiplied by their number.

    Together they are one analysis, so prior inflation, tuning and the test for outliers go with
    the first, and what follows an analysis goes with the last.
    """

    iterations: int = 4

    name = "es-mda"

    @property
    def repeats(self) -> bool:
        return True

    def check(self, settings: Settings) -> None:
        refuse_forecast_inflation(self, settings)
        refuse_extra_members(self, settings)
        refuse_relaxed_probits(settings)

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        step, when = run.batch.step(rows_of(cycles)), cycles[0].start
        warn_beyond_time_radius(run, cycles, when)
        free = forecast = run.forecast(restart.states["ensemble"], cycles)
        start = arrays = run.with_redraws(restart.states["ensemble"])
        request = run.request(cycles[0].number)._replace(weight=1 / self.iterations)
        solution = first = run.solve(step, Prior(start, when), request, free.prediction)
        for sweep in range(1, self.iterations + 1):
            if last := sweep == self.iterations:
                prior = Prior(arrays, when, start if solution.inflation.relaxations else None)
                arrays = step.restored(step.apply(run.backend, prior, solution), start)
            else:
                arrays = step.apply(run.backend, Prior(arrays, when), solution.unfinished())
            mark = len(run.redrawn)
            forecast = run.forecast(arrays, cycles, inflated=False, recorded=last)
            start, arrays = run.with_redraws(start, mark), run.with_redraws(arrays, mark)
            if not last:
                request = request._replace(
                    inflation=request.inflation._replace(spent=True),
                    streams=replace(request.streams, sweep=sweep),
                    judged=True,
                    tuned=first.tuned,
                    errors=first.screened.errors,
                )
                status = np.maximum(forecast.prediction.status, first.screened.status)
                prediction = forecast.prediction._replace(status=status)
                solution = run.solve(step, Prior(arrays, when), request, prediction)
        for cycle, before, after in zip(cycles, free.priors, forecast.priors, strict=True):
            run.record("forecast", cycle.stop, before.arrays)
            run.record("analysis", cycle.stop, after.arrays)
            run.record("smoothed", cycle.stop, after.arrays)
        shift = forecast.prediction.values.mean(axis=1) - first.screened.mean
        run.observed(cycles, first.screened, shift)
        conclude(run, cycles, free.priors[-1].arrays, forecast.priors[-1].arrays)
        return Restart({"ensemble": forecast.priors[-1].arrays})
