"""The iterative ensemble Kalman smoother."""

from dataclasses import dataclass

from xda.analysis.backend import Prior
from xda.analysis.settings import Settings
from xda.cycling.carried import model_bias
from xda.cycling.restart import Restart
from xda.cycling.run import Run
from xda.cycling.schedule import Cycle
from xda.cycling.schemes.es import (
    refuse_extra_members,
    refuse_forecast_inflation,
    warn_beyond_time_radius,
)
from xda.cycling.schemes.filter import Smoother, conclude
from xda.cycling.schemes.gauss_newton import GaussNewton
from xda.forecasting.forecaster import Leg
from xda.forecasting.timeline import Instant


@dataclass(frozen=True)
class IterativeEnKS(Smoother):
    """The iterative EnKS of Bocquet and Sakov (2014), in its transform variant.

    Each cycle's observations update the *anchor*, the ensemble `lag` cycles before them, by
    Gauss-Newton steps. Every step is an ordinary analysis of that same prior, with the model
    linearised by the last estimate's own members.
    """

    lag: int | None = 1
    iterations: int = 10

    name = "ienks"
    one_pass = survives_redraws = False

    @property
    def repeats(self) -> bool:
        return True

    def check(self, settings: Settings) -> None:
        refuse_forecast_inflation(self, settings)
        refuse_extra_members(self, settings)
        local = settings.localization
        if (
            settings.ranks
            or not settings.algorithm.traits.is_gaussian
            or (local and local.correlation)
        ):
            raise ValueError(
                "'ienks' linearises the model by undoing the weights that the members got, so they "
                "must be a Kalman filter's, and the same for all values at a place. Probits, "
                "likelihood weights and a taper by correlation are not. Use 'es-mda'."
            )

    def advance(self, run: Run, restart: Restart, cycles: list[Cycle]) -> Restart:
        (cycle,), legs = cycles, _legs(restart)
        step, when = run.batch.step(cycle.rows), legs[0].start if legs else cycle.start
        anchor = Prior(restart.states.get("anchor", restart.states["ensemble"]), when)
        (forecast,), prediction = run.forecast(restart.states["ensemble"], cycles)
        warn_beyond_time_radius(run, cycles, when)
        first = run.solve(step, anchor, run.request(cycle.number), prediction)
        solution = GaussNewton(run, cycle, anchor, legs).iterate(first, self.iterations - 1)
        updated = step.restored(step.apply(run.backend, anchor, solution), anchor.arrays)
        states = run.rerun(updated, legs)
        (analysis,), prediction = run.forecast(states[-1], cycles, inflated=False, recorded=True)

        run.record("forecast", cycle.stop, forecast.arrays)
        run.record("analysis", cycle.stop, analysis.arrays)
        shift = prediction.values.mean(axis=1) - first.screened.mean
        run.observed(cycles, first.screened, shift)
        states.append(analysis.arrays)
        legs.append(Leg(cycle.start, cycle.stop, cycle.number, cycle.start, run.drift))
        conclude(run, cycles, forecast.arrays, analysis.arrays)
        if self.lag is not None and len(legs) >= self.lag:
            if legs[0].cycle > 0:
                run.record("smoothed", when, states[0])
            del states[0], legs[0]
        kept = {"ensemble": states[-1]} | ({"anchor": states[0]} if legs else {})
        restart = Restart(kept, {"legs": [leg[:3] for leg in legs], "last": cycle.stop})
        for number, leg in enumerate(legs):
            restart.extras |= model_bias.as_extras(leg.drift or {}, f"leg {number} ")
        return restart

    def finish(self, run: Run, restart: Restart) -> None:
        legs = _legs(restart)
        states = run.rerun(restart.states.get("anchor", restart.states["ensemble"]), legs)
        times = [*(leg.start for leg in legs), Instant(*restart.notes["last"])]
        # The start of the run is no analysis, and has no entry.
        first = bool(legs) and legs[0].cycle == 0
        for when, state in zip(times[first:], states[first:], strict=True):
            run.record("smoothed", when, state)


def _legs(restart: Restart) -> list[Leg]:
    """The forecasts from the anchor up to the last analysis."""
    legs = []
    for number, (start, stop, cycle) in enumerate(restart.notes.get("legs", [])):
        drift = model_bias.drift_in(restart.extras, f"leg {number} ") or None
        legs.append(Leg(Instant(*start), Instant(*stop), cycle, Instant(*start), drift))
    return legs
