"""A run's file, the members' files and the observations, checked against each other."""

import contextlib
import dataclasses
import itertools
import json
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.analysis.settings import Settings
from xda.analysis.update.groups import select_variables, updatable
from xda.archive.format import PARAMETERS
from xda.archive.location import Location
from xda.archive.opening import open_run
from xda.cli.cycle.observations import read_all
from xda.cli.cycle.priors import read_priors
from xda.cli.cycle.runfile import RunFile, scheme_of
from xda.cli.cycle.times import analysis_times, duration, start_of
from xda.cli.flags import ANALYSING
from xda.cli.inputs import analysis_keywords
from xda.cycling.ensemble import set_up
from xda.cycling.loop import Setup, check_run, make_run
from xda.cycling.options import RunOptions
from xda.cycling.output.fingerprint import require_same
from xda.cycling.schemes.filter import Filter
from xda.cycling.schemes.gradual.options import Mollified
from xda.execution.route import choose_route
from xda.files.locks import InUse, RunLock
from xda.forecasting.timeline import Leg, Timeline
from xda.grids.detect.layout import Geometry
from xda.grids.fields import CARRIED, require_variables
from xda.grids.state import State
from xda.grids.times import is_dated
from xda.kernels.random import Streams
from xda.keywords import choose
from xda.messages import XdaWarning
from xda.models.base import stamped
from xda.models.program.files import times_of
from xda.models.program.members import Members
from xda.models.program.model import Program
from xda.models.program.setup import COMMANDS
from xda.models.program.words import filled
from xda.models.program.work import WorkFolder
from xda.run_names import RESTART


class Job:
    """A run of `xda cycle`, checked and ready to begin.

    Attributes
    ----------
    done
        The number of cycles in the archive that it resumes.
    analysed
        The variables of the restart files that an analysis changes.
    first_files
        Each member's restart files for the start.
    """

    def __init__(
        self,
        file: RunFile,
        stack: contextlib.ExitStack,
        *,
        resume: bool,
        overwrite: bool,
        dry: bool,
    ) -> None:
        """Check the run. Nothing is written but, unless it is `dry`, its work folder's lock."""
        self.file, self._stack = file, stack
        self._store: dict[str, Any] = {"store": file.store, "resume": resume}
        self._store |= {"mode": "w" if overwrite else "w-"}
        self._store["storage_options"] = file.archive.get(
            "storage_options", lambda value: isinstance(value, dict), "a table"
        )
        archive = self._archive(resume or overwrite)
        stored = archive if resume and archive is not None and "analysis" in archive else None
        work, self._resumed = self._work_folder(archive is not None, dry), stored is not None
        # An earlier release may have analysed, and so recorded, what this one only carries.
        self._recorded = set() if stored is None else set(stored["analysis"].data_vars)
        self.members = members = Members(file.folders, file.setup, file.reading, work)
        timeline = self._timeline(self._resumed)
        self.first_files = members.first_files(timeline, self._resumed)
        self._start, self._times = timeline.origin, analysis_times(file.top, timeline.origin)
        with file.model.blamed("dt"):
            timeline.instants(self._times, "the analyses")
        self._priors = self._drawn_parameters()
        opened = self._opened(self.first_files)
        self._offer_parameters(opened)
        self._check_words(timeline)
        self.keywords = self._keywords(opened)
        self._smoother, self._update, self._scheme = scheme_of(file.analysis)
        self.ensemble = self._marked(opened)
        self.obs = read_all(file.observations, np.concatenate([self._start, self._times]))
        self._check_history_names(opened)
        setup, scheme, options = self._set_up(self.ensemble)
        self.schedule, given = check_run(setup, Program(members, str), self.obs, scheme, options)
        self.done = 0
        if stored is not None:
            if not setup.settings.seeded:
                del given["rng"]
            require_same(json.loads(stored.attrs["xda_settings"]), given, file.store)
            self.done = stored["analysis"].sizes[self.schedule.timeline.name]
        self._check_forcing()

    def _archive(self, may_exist: bool) -> xr.DataTree | None:
        """The run that is in the store, if there is one."""
        file = self.file
        try:
            with file.archive.blamed("store"):
                stored = open_run(file.store, storage_options=self._store["storage_options"])
        except ValueError as error:
            if isinstance(error.__cause__, FileNotFoundError):
                return None
            raise
        if PARAMETERS in stored.children and "analysis" not in stored:
            raise FileExistsError(f"{file.store} holds a calibration. Give another archive.store.")
        if "analysis" in stored and not may_exist:
            raise FileExistsError(
                f"{file.store} exists. Give --resume to go on with its run, --overwrite to replace "
                "it, or another archive.store."
            )
        if "analysis" not in stored and not self._store["resume"]:
            self._store["mode"] = "w"
        return stored

    def _work_folder(self, has_archive: bool, dry: bool) -> WorkFolder:
        """The folder that the run has had, or else the first that no other run needs."""
        store, paths = str(Location.parse(self.file.store)), self.file.work
        folders = [WorkFolder(path, store, has_archive) for path in paths]
        free = [folder for folder in folders if folder.obstacle is None]
        if not free:
            raise FileExistsError(
                f"archive.work: {paths[-1]} {folders[-1].obstacle}. Give this run another folder. "
                "To go on from a copy of a run, give it a copy of that run's folder."
            )
        work = next((folder for folder in free if folder.is_for_this_store), free[0])
        if not dry:
            work.path.parent.mkdir(parents=True, exist_ok=True)
            try:
                self._stack.callback(RunLock(work.path).release)
            except InUse as error:
                raise ValueError(
                    f"Another run is using {work.path}. Wait for it, or stop it.{error}"
                ) from None
        return work

    def _timeline(self, resumed: bool) -> Timeline:
        """The run's timeline. The restart files tell the start, unless their names need it."""
        top, model = self.file.top, self.file.model
        own_clock = model.get("own_clock", lambda v: isinstance(v, bool), "true or false", False)

        def from_start(start: np.ndarray) -> Timeline:
            if "dt" in model.entries:
                duration(model, "dt", is_dated(start))
            return Timeline("time", start, self.file.setup.dt)

        given = from_start(start_of(top, None, True)) if "start" in top.entries else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", XdaWarning)
            files = self.members.opened(self.members.first_files(given, resumed)[0])
            with model.blamed("restarts"), self.file.reading.member(files) as data:
                own = times_of(data)
        return from_start(start_of(top, None if own is None else own.values[-1:], own_clock))

    def _drawn_parameters(self) -> xr.Dataset:
        """The members' first values of the parameters that the run's file gives priors for."""
        file = self.file
        if "parameters" not in file.top.entries:
            return xr.Dataset()
        seed = Streams.from_rng(file.analysis.flags(ANALYSING)["rng"]).seed
        priors = read_priors(file.top.entries["parameters"], len(file.folders), seed)
        if gridded := [name for name, one in priors.data_vars.items() if one.dims != ("member",)]:
            raise ValueError(
                f"parameters.{gridded[0]} is not one number that differs between the members. Put "
                "a field in the restart files, and a fixed number in the template."
            )
        file.setup.require_used(priors.data_vars)
        return priors.drop_vars("member")

    def _offer_parameters(self, ensemble: xr.Dataset) -> None:
        """Let the templates name the drawn parameters, and single numbers of the restart files."""
        members, used = self.members, self.file.setup.placeholders()
        members.unfiled = list(self._priors.data_vars)
        members.parameters = {
            name: values.values.ravel()
            for name, values in ensemble.data_vars.items()
            if name in used and values.dtype.kind == "f" and "member" in values.dims
            if values.size == ensemble.sizes["member"]
        }

    def _check_forcing(self) -> None:
        """Refuse a run that would come to a forecast for which a member has no forcing file."""
        schedule, members = self.schedule, self.members
        # A gradual update stops the model at times of its own.
        cycles = schedule if self.file.setup.forcing and self._update is None else ()
        for cycle in itertools.islice(cycles, self.done, None):
            leg = Leg(cycle.start, cycle.stop, cycle.number)
            for number in range(len(members.folders)) if cycle.stop > cycle.start else ():
                self.file.setup.forcing_files(members.words(number, schedule.timeline, leg))

    def _check_words(self, timeline: Timeline) -> None:
        """Fill in every placeholder of every member, for the first cycle."""
        members, recipe = self.members, self.file.setup
        leg = Leg(timeline.start, timeline.instants(self._times)[0], 0)
        for number, folder in enumerate(members.folders):
            words = members.words(number, timeline, leg)
            for key in (key for key in COMMANDS if getattr(recipe, key)):
                recipe.command_in(folder.path, words, key)
            stdin = filled(recipe.stdin, words, "model.stdin")
            if stdin and not (stdin in recipe.templates or (folder.path / stdin).is_file()):
                raise FileNotFoundError(
                    f"model.stdin: {folder.path} has no {stdin}. Put it there, or make it from one "
                    "of model.templates."
                )
            recipe.texts(words)
            for slot in members.slots:
                filled(slot.written, words, slot.key)
            for key, patterns in (("history", recipe.history), ("output", recipe.output)):
                for pattern in patterns:
                    filled(pattern, words, f"model.{key}")
            for name, template in recipe.templates.items():
                if (folder.path / name).resolve() == template.resolve() and not (
                    folder.path / name
                ).is_symlink():
                    raise ValueError(
                        f"model.templates: {template} would be made from itself. Rename it."
                    )

    def _check_history_names(self, state: xr.Dataset) -> None:
        known = {*state.data_vars, *np.ravel(self.obs["field"].values)}
        for field, name in self.file.setup.history_names.items():
            if field not in known and name in known:
                raise ValueError(
                    f"model.history_names: {field!r} is neither observed nor in the restarts. Put "
                    f'their name first, as in {name} = "{field}".'
                )

    def _opened(self, files: list[list[Path]]) -> xr.Dataset:
        """The ensemble at the start, lazily."""
        with self.file.model.blamed("restarts"):
            data = self.file.reading.ensemble(list(map(self.members.opened, files)))
        self._stack.enter_context(data)
        geometry = Geometry(data)
        if geometry.member != "member" or data.sizes["member"] != len(files):
            raise ValueError(
                "model.restarts: the files hold an ensemble. Give each member its own."
            )
        if geometry.time_dim is not None and data.sizes[geometry.time_dim] > 1:
            raise ValueError(
                f"model.restarts: the files have several times along {geometry.time_dim!r}. Have "
                "the model write one, or give model.profile a 'current' that takes the latest."
            )
        start = stamped(data, self._start[0]).assign_coords(
            member=np.array(self.members.labels, object)
        )
        assert isinstance(start, xr.Dataset)
        if both := [name for name in self._priors.data_vars if name in start.variables]:
            raise ValueError(
                f"parameters.{both[0]} is also in the restart files, whose values a template can "
                "name as they are. Leave it out of [parameters], or rename it."
            )
        start = start.assign(self._priors.data_vars)
        if is_dated(self._start):
            time = start.variables[Geometry(start).time_name]
            stale = ("units", "calendar", "calendar_type", "bounds", "time_origin")
            time.attrs = {key: value for key, value in time.attrs.items() if key not in stale}
        return start

    def _keywords(self, ensemble: xr.Dataset) -> dict[str, Any]:
        """The keywords of `analyze`, once they are known to fit the ensemble."""
        table = self.file.analysis
        flags = table.flags(ANALYSING) | dataclasses.asdict(self.file.reading)
        keywords = analysis_keywords(flags, ensemble, self._stack, table.blamed_for)
        if (static := keywords["static"]) is not None:
            members = choose_route(static.history).prepared(static.history)
            keywords["static"] = dataclasses.replace(static, history=members)
        for key in ("anamorphosis", "max_increment"):
            with table.blamed(key):
                require_variables(keywords[key] or (), ensemble, "It")
        with table.blamed("variables"):
            parsed = Settings.parse(**keywords)
        with table.blamed("bounds"):
            require_variables(parsed.bounds_for(State(ensemble)) or (), ensemble, "It")
        with table.blamed("variables"):
            chosen = select_variables(State(ensemble), parsed)
        self.analysed: list[Hashable] = [n for n in chosen if n not in self._priors.data_vars]
        return keywords

    def _marked(self, ensemble: xr.Dataset) -> xr.Dataset:
        """The ensemble with an id for each member's files. What is not analysed is carried."""
        archive = self.file.archive
        with archive.blamed("variables"):
            require_variables(wanted := archive.texts("variables", "names"), ensemble, "It")
        repeats = isinstance(self._update, Mollified) or (self._smoother and self._smoother.repeats)
        kept = {*self.analysed, *wanted, *(updatable(State(ensemble)) if repeats else ())}
        kept |= {*self._recorded, *self._priors.data_vars} - {RESTART}
        marked = ensemble.assign({RESTART: ("member", np.arange(ensemble.sizes["member"]))}).copy()
        for name, variable in marked.data_vars.variables.items():
            if "member" in variable.dims and name not in kept:
                variable.attrs[CARRIED] = 1
        return marked

    def _set_up(self, ensemble: xr.Dataset) -> tuple[Setup, Filter, RunOptions]:
        archive = self.file.archive
        with archive.blamed("keep"):
            keep = choose("keep", archive.text("keep", default="members"), ("members", "moments"))
        keywords = self.keywords | self._scheme | self._store | {"keep": keep, "progress": False}
        keywords |= {"times": self._times, "failures": self.file.failures or "raise"}
        if (
            "method" not in self.file.analysis.entries
            and "method_option" not in self.file.analysis.entries
        ):
            del keywords["method"]
        return set_up(ensemble, self.obs, self._smoother, self._update, keywords)

    def run(self, tell: Callable[[str], object]) -> xr.DataTree:
        """Go through the cycles. `tell` gets a line for each forecast."""
        copies = self.members.adopt(self.first_files, self._resumed)
        with warnings.catch_warnings():
            # All that is odd about these files has been said of their originals.
            warnings.simplefilter("ignore", XdaWarning)
            ensemble = self._marked(self._opened(copies))
        setup, scheme, options = self._set_up(choose_route(ensemble).prepared(ensemble))
        return make_run(setup, Program(self.members, tell), self.obs, scheme, options)
