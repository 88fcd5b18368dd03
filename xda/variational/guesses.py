"""Where the search starts. Each guess is a path (times, n)."""

import warnings

import numpy as np
import xarray as xr
from scipy import sparse

from xda.cycling.ensemble import run_ensemble
from xda.cycling.schemes.enks import EnKS
from xda.diagnostics.runs import without_land
from xda.grids.fields import align
from xda.grids.state import Labelled, State
from xda.grids.units import in_units_of
from xda.keywords import choose
from xda.messages import XdaWarning
from xda.variational.costs import WeakConstraint
from xda.variational.problem import Problem
from xda.variational.terms import Linear, roughness

#: The ensemble smoother's members, and its lag in intervals between observations.
_MEMBERS, _LAG = 100, 4


def forecast(problem: Problem) -> np.ndarray:
    """The model's run from the background."""
    return problem.window.run(problem.flat.values[problem.window.cells])


def objective_analysis(problem: Problem) -> np.ndarray:
    """A smoothing spline through the observations, which knows nothing of the model.

    It relaxes to the background. Its amplitude is that of the observations about the background,
    and its time scale the interval between them.
    """
    if problem.noise is None:
        raise ValueError(
            "first_guess='objective' is a path that the model need not follow, so it needs a "
            "model_error. Choose 'forecast' or 'enks'."
        )
    window, misfit = problem.window, problem.misfit
    count = len(window.ticks)
    still = np.tile(problem.flat.values[window.cells], (count, 1))
    seen = misfit.jacobian(still) @ sparse.kron(sparse.eye_array(count), problem.root[window.cells])
    excess = max(np.square(misfit.residual(still)).sum() / ((seen * seen).sum() or 1), 1)
    whiten, span = problem.whiten / np.sqrt(excess * 4 * misfit.interval), misfit.interval / 2
    near = sparse.kron(sparse.diags_array(np.sqrt(np.gradient(window.elapsed))), whiten)
    spline = WeakConstraint(
        window,
        {
            "background": problem.background,
            "observations": misfit,
            "climate": Linear(near, near @ still.ravel()),
            "smoothing": roughness(window, span**2 * whiten),
        },
    )
    start = still.ravel()
    return spline.path(start - spline.curvature(start).solve(spline.gradient(start)))


def ensemble_smoother(problem: Problem) -> np.ndarray:
    """The mean of an EnKS, which follows the truth through transitions that a spline misses."""
    flat, window, settings = problem.flat, problem.window, problem.settings
    draws = settings.streams.normal(
        "first guess", range(_MEMBERS), np.arange(problem.root.shape[1])
    )
    members = flat.split(flat.values + (draws - draws.mean(axis=0)) @ problem.root.T)
    frame, noise = window.frame, problem.noise
    ensemble = flat.widened(_MEMBERS).dataset
    ensemble = ensemble.assign({n: ensemble[n].copy(data=v) for n, v in members.items()})
    lag = np.searchsorted(window.elapsed, _LAG * problem.misfit.interval * (1 - 1e-9))
    keywords = {
        "times": window.timeline.labels([instant.code for instant in window.instants]),
        "model_error": None if noise is None else noise @ noise.T,
        "keep": "moments",
        "progress": False,
        "operator": settings.operator,
        "mask": settings.mask,
        "method": "stochastic",
        "rng": settings.streams.seed,
    }
    with warnings.catch_warnings(action="ignore", category=XdaWarning):
        run = run_ensemble(
            frame.as_given(ensemble), window.model, problem.obs, EnKS(int(lag)), None, keywords
        )
    return given(problem, run["smoothed"])


def given(problem: Problem, trajectory: Labelled | xr.DataTree) -> np.ndarray:
    """A user's trajectory, or the mean of an ensemble of them, interpolated to the window."""
    flat, window = problem.flat, problem.window
    data = without_land(trajectory)
    if isinstance(data, xr.DataArray) and len(flat.chosen) == 1:
        data = data.to_dataset(name=flat.chosen[0])
    geometry = State(data).geometry.at_valid_time()
    if geometry.time_dim is None or geometry.time_name is None:
        raise ValueError("first_guess has no time coordinate to run along. Give a trajectory.")
    data = geometry.data
    data = data.mean([geometry.member]) if geometry.member is not None else data
    data = data.sortby(geometry.time_name)
    ticks = window.timeline.ticks(data[geometry.time_name].values, "first_guess")
    paths = np.tile(flat.values, (len(ticks), 1))
    for name in flat.chosen:
        like = flat.state.dataset[name]
        if name not in data or set(data[name].dims) != {geometry.time_dim, *like.dims}:
            raise ValueError(f"first_guess lacks {name!r} along time, on its grid. Add it.")
        array = align(data[name], like, "first_guess").transpose(geometry.time_dim, *like.dims)
        array = in_units_of(array, like, "first_guess")
        paths[:, flat.parts[name]] = array.values.reshape(len(ticks), -1)
    if not np.isfinite(paths := paths[:, window.cells]).all():
        raise ValueError("first_guess is not finite everywhere that the state is. Repair it.")
    return np.stack([np.interp(window.ticks, ticks, cell) for cell in paths.T], axis=1)


GUESSES = {"objective": objective_analysis, "forecast": forecast, "enks": ensemble_smoother}


def first_path(problem: Problem, guess: object) -> np.ndarray:
    """The trajectory that the search starts from, as the `first_guess` keyword asks."""
    if isinstance(guess, xr.Dataset | xr.DataArray | xr.DataTree):
        return given(problem, guess)
    usual = "forecast" if problem.noise is None else "objective"
    return GUESSES[choose("first_guess", usual if guess is None else guess, GUESSES)](problem)
