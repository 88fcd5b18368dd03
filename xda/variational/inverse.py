"""Solving a problem, and putting the labels on what comes out."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.forecasting.forecaster import ModelFunction
from xda.grids.detect.spreads import with_spreads
from xda.grids.state import Labelled, State
from xda.history import history_line
from xda.keywords import choose, is_number, whole_or_none
from xda.messages import warn
from xda.threads import single_threaded_blas
from xda.variational.chains import chain
from xda.variational.guesses import first_path
from xda.variational.minimise import METHODS, Search, distance
from xda.variational.problem import Problem

#: A chain that moves less often than this has few independent draws.
_LOW_ACCEPTANCE = 0.4


class Inverse:
    """Minimises a problem's cost. See `.variational.solve` for the keywords."""

    def __init__(
        self,
        data: Labelled,
        model: ModelFunction,
        obs: xr.Dataset,
        settings: Settings,
        *,
        first_guess: object,
        method: str,
        iterations: int | None,
        tolerance: float,
        **problem: Any,
    ) -> None:
        self.method = choose("method", method, METHODS)
        minimise, usual = METHODS[self.method]
        iterations = usual if iterations is None else whole_or_none("iterations", iterations, 0)
        if not (is_number(tolerance) and tolerance > 0):
            raise ValueError(f"tolerance is {tolerance!r}. Give a number above zero.")
        told = {key: value for key, value in settings.summary().items() if key != "method"}
        constraint = "strong" if problem["model_error"] is None else "weak"
        self._told = {"model": model, "method": self.method, "constraint": constraint, **problem}
        self._told |= told | {"first_guess": first_guess, "iterations": iterations}
        self._told |= {
            "tolerance": tolerance,
            "rng": settings.streams.seed if settings.seeded else None,
        }
        geometry = State(data).geometry
        if (time := geometry.time_dim) is not None:
            if data.sizes[time] > 1 and first_guess is None:
                first_guess = data
            if problem["times"] is None and data.sizes[time] > 1:
                problem["times"] = np.asarray(geometry.times)
            data = data.isel({time: 0})
        self.problem = Problem(data, model, obs, settings, **problem)
        cost, self._rng = self.problem.cost, settings.streams.generator("chain")
        with single_threaded_blas():
            self._start = cost.control(first_path(self.problem, first_guess))
            self._history = [cost.terms(self._start)]
            search = Search(
                cost,
                iterations or 0,
                tolerance,
                lambda c: self._history.append(cost.terms(c)),
                self._rng,
            )
            try:
                self.control = minimise(search, self._start)
                self.distance = distance(cost, self.control)
            except np.linalg.LinAlgError:
                raise ValueError(
                    "The cost's curvature spans more than double precision can hold. Shorten the "
                    "window, or give a model_error, or a larger one."
                ) from None
        self.converged = self.distance < tolerance
        if iterations:
            self._report()

    def _report(self) -> None:
        count, terms = self.problem.misfit.count, self._history[-1]
        total = sum(value for name, value in terms.items() if name != "smoothing")
        if not self.converged:
            warn(
                f"The search did not converge: after {len(self._history) - 1} iterations of "
                f"{self.method!r}, the minimum is still about {self.distance:.2g} standard "
                "deviations away. Give more iterations=, another method=, or first_guess='enks'."
            )
        elif total > 1.5 * count + 6 * math.sqrt(2 * count):
            warn(
                f"The cost is {total:.4g} at its minimum, and should be near {count}, the number "
                "of observations. Either this is a local minimum, which first_guess='enks' or a "
                "shorter window may avoid, or the stated errors are too small."
            )

    def _labelled(self, paths: np.ndarray) -> xr.Dataset:
        """Label paths (members, times, n) as an ensemble of trajectories."""
        flat, window = self.problem.flat, self.problem.window
        arrays = window.arrays(paths.reshape(-1, paths.shape[2]))
        data, time = flat.state.dataset.drop_encoding(), window.frame.time
        variables = {
            name: xr.Variable(
                ("member", time, *data[name].dims),
                values.reshape(*paths.shape[:2], *values.shape[1:]).astype(data[name].dtype),
                data[name].attrs,
            )
            for name, values in arrays.items()
        }
        times = window.timeline.labels([instant.code for instant in window.instants])
        along: dict[Hashable, object] = {time: ([time], times, data[time].attrs)}
        return data.drop_vars([time]).assign(variables).assign_coords(along)

    def _attributes(self, verb: str) -> dict[str, object]:
        history = history_line(f"variational.{verb}", self._told)
        return {"history": history, "converged": int(self.converged)}

    def estimate(self) -> xr.DataTree:
        """See `.variational.solve`."""
        cost, window, flat = self.problem.cost, self.problem.window, self.problem.flat
        path = cost.path(self.control)
        both = self._labelled(np.stack([cost.path(self._start), path]))
        variance = np.zeros((len(path), len(flat.values)))
        variance[:, window.cells] = cost.variance(self.control)
        analysis = with_spreads(both.isel(member=1), flat.split(flat.spread(variance)))
        history = xr.Dataset(
            {
                name: ("iteration", [row[name] for row in self._history])
                for name in self._history[0]
            },
            {"iteration": range(len(self._history))},
        )
        history["total"] = history.to_dataarray().sum("variable")
        groups = {
            "/": xr.Dataset(attrs=self._attributes("solve") | {"distance": self.distance}),
            "analysis": analysis,
            "first_guess": both.isel(member=0),
            "observations": self.problem.misfit.table(path),
            "cost": history,
        }
        return xr.DataTree.from_dict(groups)

    def draws(self, members: int) -> Labelled:
        """See `.variational.sample`."""
        with single_threaded_blas():
            paths, acceptance = chain(self.problem.cost, self.control, members, self._rng)
        if acceptance < _LOW_ACCEPTANCE:
            warn(
                f"The chain moved in only {acceptance:.0%} of its steps, so many members are the "
                "same. The posterior is far from Gaussian: shorten the window, or draw more."
            )
        ensemble = self.problem.window.frame.as_given(self._labelled(paths))
        return ensemble.assign_attrs(self._attributes("sample"), acceptance=acceptance)
