"""The iterations of a calibration so far, in memory or in an archive."""

import json
import math
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.archive.format import CALIBRATION, ITERATION, PARAMETERS, PREDICTED, STACKED
from xda.archive.opening import calibration_tree
from xda.archive.portable import require_storable
from xda.archive.writer import Archive
from xda.calibrating.evaluate import Evaluation
from xda.calibrating.problem import Problem, with_values
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import require_same
from xda.cycling.output.sinks import stacked_levels
from xda.grids.times import is_dated
from xda.memory import require_memory
from xda.observing.status import status_names
from xda.run_names import FAILURES, OBSERVATIONS
from xda.spill.kept import SpillScope

#: The dimension along which each group grows.
_ALONG = {PARAMETERS: ITERATION, PREDICTED: ITERATION, FAILURES: "failure"}
#: A stored chunk of lazy parameters has about so many values.
_CHUNK_VALUES = 2**17


def entries_of(
    problem: Problem, number: int, found: Evaluation, misfit: np.ndarray, weight: float
) -> dict[str, xr.Dataset]:
    """What an iteration adds to each of the groups that grow."""
    ensemble, member, incidents = found.ensemble.drop_encoding(), problem.member, found.incidents
    labels = problem.labels.astype(
        problem.labels.dtype if problem.labels.dtype.kind in "fiu" else object
    )
    label: dict[Hashable, Any] = {ITERATION: [number]}
    along = {
        n: ensemble.variables[n].set_dims((ITERATION, *ensemble[n].dims)) for n in problem.evolving
    }
    predicted = {
        PREDICTED: ((ITERATION, member, "obs"), found.values.T[None]),
        "misfit": ((ITERATION, member), misfit[None], {"long_name": "mean of (misfit / error)²"}),
        "weight": (ITERATION, [weight], {"long_name": "share of the observations' weight"}),
    }
    units = list(problem.table.group("units", np.arange(problem.table.count)))
    failures = {
        "in_iteration": np.full(len(incidents), number),
        "failed_member": labels[[one.member for one in incidents]],
        "attempts": np.array([one.times + (not one.lost) for one in incidents], int),
        "outcome": np.array(["redrawn" if one.lost else "retried" for one in incidents], object),
        "reason": np.array([one.reason for one in incidents], object),
    }
    groups = {
        PARAMETERS: ensemble.assign(along).assign_coords(label),
        PREDICTED: xr.Dataset(predicted, label | _labels_of(member, ensemble)),
        FAILURES: xr.Dataset({name: ("failure", column) for name, column in failures.items()}),
    }
    groups[PREDICTED][PREDICTED].attrs = {"units": units[0]} if len(units) == 1 else {}
    return groups


def _labels_of(member: Hashable, ensemble: xr.Dataset) -> dict[Hashable, Any]:
    is_plain = member in ensemble.coords and member not in stacked_levels(ensemble)
    return {member: ensemble.variables[member]} if is_plain else {}


def observations_of(problem: Problem) -> xr.Dataset:
    """The user's table, with each observation's status."""
    table = problem.table.dataset.drop_encoding()
    table = table.drop_vars([n for n, v in table.variables.items() if v.dims not in ((), ("obs",))])
    return table.assign(status=("obs", status_names(problem.first.screened.status)))


class History:
    """Keeps the iterations in memory. On dask, the parameters are held by its workers.

    Attributes
    ----------
    stored
        The settings of the calibration that is being resumed, if any.
    done
        How many iterations it has, counting the prior.
    """

    def __init__(self, options: RunOptions) -> None:
        self.stored: dict[str, str] = {}
        self.done = 0
        self._entries: list[dict[str, xr.Dataset]] = []

    def close(self) -> None:
        """Let others write the archive, if there is one."""

    def begin(self, problem: Problem, most: int, settings: dict[str, str], history: str) -> None:
        """Get ready for up to `most` iterations after the prior. Nothing is written yet."""
        self._problem, self._attrs = problem, {"history": history}
        if not problem.state.is_lazy:
            size = sum(problem.state.dataset[name].nbytes for name in problem.evolving)
            require_memory(2 * (min(most, 4) + 1) * size, "This calibration", "Give it a store=.")

    def held(self, ensemble: xr.Dataset) -> xr.Dataset:
        """Compute new members, so that dask does not repeat their update for each one's run."""
        if self._problem.state.is_lazy:
            return ensemble.persist()
        # In the order in which they would be read from a store, since round-off depends on that.
        values = {n: np.ascontiguousarray(ensemble[n].values) for n in self._problem.evolving}
        return with_values(ensemble, values)

    def add(self, entries: dict[str, xr.Dataset]) -> None:
        """Record the next iteration."""
        self._entries.append(entries)
        self.done += 1

    def iteration(self, number: int) -> tuple[xr.Dataset, np.ndarray]:
        """The members of an iteration, and their predictions as (obs, members)."""
        entries = self._entries[number]
        return self._members(entries[PARAMETERS], 0), entries[PREDICTED][PREDICTED].values[0].T

    def _members(self, parameters: xr.Dataset, index: int) -> xr.Dataset:
        values = {name: parameters.variables[name][index].data for name in self._problem.evolving}
        return with_values(self._problem.state.dataset, values)

    def result(self) -> xr.DataTree:
        """The whole calibration."""
        join = partial(xr.concat, data_vars="minimal", coords="minimal", compat="override")
        groups: dict[str, Any] = {
            name: join([entries[name] for entries in self._entries], dim)
            for name, dim in _ALONG.items()
        }
        return calibration_tree(
            self._attrs, groups | {OBSERVATIONS: observations_of(self._problem)}
        )


class StoredHistory(History):
    """Commits each iteration to an archive, and keeps none in memory."""

    def __init__(self, options: RunOptions) -> None:
        super().__init__(options)
        assert options.store is not None
        self._store, self._scope = options.store, SpillScope()
        self._archive = Archive(options.store)
        try:
            self._open(options)
        except BaseException:
            self.close()
            raise

    def _open(self, options: RunOptions) -> None:
        archive = self._archive
        if not archive.exists:
            return
        if not (options.resume or options.overwrite):
            raise FileExistsError(
                f"{options.store} exists. Give resume=True to continue its calibration, mode='w' "
                "to replace it, or another store."
            )
        archive.reopen()
        if options.resume and CALIBRATION not in archive.attrs:
            raise ValueError(
                f"{options.store} holds a run, and no calibration. Give another store."
            )
        if options.resume and (done := archive.length(PREDICTED)):
            self.stored, self.done = json.loads(archive.attrs["xda_settings"]), done

    def close(self) -> None:
        self._scope.close()
        self._archive.close()

    def begin(self, problem: Problem, most: int, settings: dict[str, str], history: str) -> None:
        require_storable([*problem.state.dataset.variables, *problem.table.dataset.variables])
        self._problem = problem
        self._attrs = {"history": history, "xda_settings": json.dumps(settings), CALIBRATION: "1"}
        if self.done:
            require_same(self.stored, settings, self._store)
            self._archive.take_over()

    def held(self, ensemble: xr.Dataset) -> xr.Dataset:
        """Compute new members into temporary files, from which each can be read by itself."""
        problem = self._problem
        if not problem.state.is_lazy:
            return super().held(ensemble)
        lazy = {n: ensemble[n].data for n in problem.evolving if ensemble[n].chunks is not None}
        by_member = {
            name: tuple(
                (1,) * n if d == problem.member else (n,) for d, n in ensemble[name].sizes.items()
            )
            for name in lazy
        }
        # The files last as long as this reference, which is until the next members are held.
        self._kept = self._scope.keep(lazy, {name: [by_member[name]] for name in lazy})
        return with_values(ensemble, {n: kept.view(by_member[n]) for n, kept in self._kept.items()})

    def add(self, entries: dict[str, xr.Dataset]) -> None:
        archive = self._archive
        if not self.done:
            archive.create(self._attrs)
            archive.declare(OBSERVATIONS, ITERATION, _storable(observations_of(self._problem)), {})
        for group, entry in entries.items():
            entry, dim = _storable(entry), _ALONG[group]
            columns = {n: v.data for n, v in entry.variables.items() if dim in v.dims}
            chunks = {n: self._chunk(entry[n]) for n in columns if entry[n].chunks is not None}
            archive.declare(group, dim, entry.isel({dim: slice(0)}).compute(), chunks)
            if count := entry.sizes[dim]:
                archive.write(group, first := archive.length(group), columns)
                archive.resize(group, first + count)
        archive.commit({})
        self.done += 1

    def _chunk(self, entry: xr.DataArray) -> list[int]:
        """A band of one member, so that both a member and a tile of all members read quickly."""
        sizes = {dim: size for dim, size in entry.sizes.items() if dim != ITERATION}
        sizes[self._problem.member] = 1
        if (first := next((dim for dim, size in sizes.items() if size > 1), None)) is not None:
            rows = _CHUNK_VALUES * sizes[first] // math.prod(sizes.values())
            sizes[first] = min(max(rows, 1), sizes[first])
        return list(sizes.values())

    def iteration(self, number: int) -> tuple[xr.Dataset, np.ndarray]:
        fit = self.result()
        ensemble = self._members(fit[PARAMETERS].to_dataset(), number)
        values = fit.variables[PREDICTED][number].values.T
        return ensemble if self._problem.state.is_lazy else ensemble.compute(), values

    def result(self) -> xr.DataTree:
        return self._archive.opened()


def _storable(data: xr.Dataset) -> xr.Dataset:
    """A group with its stacked dimensions taken apart, and its text as zarr stores it."""
    if stacked := stacked_levels(data):
        data = data.reset_index(list(stacked)).assign_attrs({STACKED: stacked})
    texts = {}
    for name, variable in data.data_vars.variables.items():
        if variable.dtype.kind == "O" and not is_dated(variable.values):
            words = np.where(pd.isna(variable.values), "", variable.values.astype(str))
            texts[name] = variable.copy(data=words.astype(np.dtypes.StringDType()))
    return data.assign(texts)
