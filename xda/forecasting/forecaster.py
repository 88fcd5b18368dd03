"""Advancing members by any model, for both in-memory and lazy runs."""

import contextlib
import inspect
import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from xda.forecasting.failures import Incident, ModelFailure, Replace, guarded, lost_in, persevere
from xda.forecasting.forcing import Forcing
from xda.forecasting.frame import Arrays, Frame
from xda.forecasting.outside import OutsideModel
from xda.forecasting.timeline import Instant, Leg, Timeline
from xda.grids.fields import Mask, perturbable, require_variables
from xda.grids.state import Labelled, State
from xda.kernels.random import Streams
from xda.messages import keyword, listing
from xda.perturbing.fields import remember
from xda.perturbing.model_error import ModelError, scales_of
from xda.perturbing.sampling import Sampler, added_within
from xda.run_names import NOISE_PREFIX

#: A user's ``model(state, start, stop)``. The kinds of state and time are theirs, and it may
#: take ``rng``, so the arguments are left open.
ModelFunction = Callable[..., Labelled]
#: Advances arrays by a number of steps from a time, and leaves its input as it was.
ArrayStep = Callable[[Arrays, float, int], Arrays]

#: A value beyond this is as good as infinite, since an analysis could not square it.
_HUGE = np.float64(1e100)


class ArrayModel:
    """A model that can step plain arrays, without labels. A step that it lacks is None."""

    #: Whether each member has a forcing of its own. The step is then told which `members` it has.
    _members_differ: ClassVar[bool] = False
    __call__: ModelFunction

    def _array_step(self, frame: Frame) -> ArrayStep | None:
        """The model's step on plain arrays, for states that are labelled like `frame`."""
        raise NotImplementedError

    def _array_tangent(self, frame: Frame) -> ArrayStep | None:
        """The tangent-linear step, whose first member is the state and the rest perturbations."""
        raise NotImplementedError

    def _own(self, name: str) -> Callable[..., object] | None:
        """The method `name` if a user's subclass defines it, and otherwise None."""
        raise NotImplementedError


def own_method(model: object, name: str) -> Callable[..., object] | None:
    """The ``tendency``, ``tangent`` or ``adjoint`` that a user gave a model. It replaces xda's."""
    method = model._own(name) if isinstance(model, ArrayModel) else getattr(model, name, None)
    return method if callable(method) else None


def noise_key(name: Hashable) -> str:
    """The key under which a variable's correlated noise is carried among the arrays."""
    return f"{NOISE_PREFIX}{name}"


class Forecaster:
    """Advances members by a model, and adds its model error, for one state's labels."""

    def __init__(
        self,
        model: ModelFunction,
        state: State,
        mask: Mask | None,
        error: ModelError | None,
        streams: Streams,
        failures: Replace | None = None,
        forcing: Labelled | None = None,
    ) -> None:
        self.outside = model if isinstance(model, OutsideModel) else None
        if isinstance(model, type) or not (self.outside or callable(model)):
            raise TypeError(
                f"The model is {model!r}. Give a function model(state, start, stop) -> state, or "
                "an object such as xda.models.Lorenz96()."
            )
        self.model, self.error, self.streams, self.failures = model, error, streams, failures
        self.frame = frame = Frame(state, mask)
        self.timeline = Timeline(frame.time, frame.origin, getattr(model, "dt", None))
        require_variables((failures and failures.ranges) or (), state.dataset, "ranges")
        if self.outside is not None:
            self.outside.bind(frame, self.timeline, failures)
        self.forcing = None if forcing is None else Forcing(forcing, model, frame)
        self._takes_rng = self.outside is None and takes_rng(model, forced=forcing is not None)
        self._step = model._array_step(frame) if isinstance(model, ArrayModel) else None
        #: The bounds of some variables, which noise and drift keep to.
        self.limits: dict[Hashable, list[np.ndarray]] = {}
        self._own_tangent = own_method(model, "tangent")
        self._members_differ = getattr(model, "_members_differ", False)
        self._sampler: Sampler | None = None
        self._time_scale: float | None = None
        if error is not None:
            self._sampler = Sampler(
                state.geometry,
                perturbable(frame.floats, state.geometry, error.covariance),
                error.covariance,
                mask,
                keyword="model_error",
                squared=True,
                scales=scales_of(error),
            )
            if error.time_scale is not None:
                self._time_scale = self.timeline.clock.span(error.time_scale, "time_scale")
            if error.every_step and self.timeline.dt is None:
                raise ValueError("every_step=True needs the model's step. Give the model a dt.")

    @property
    def carried(self) -> dict[Hashable, Hashable]:
        """The keys of the arrays after a forecast, each with the variable it is shaped like."""
        noisy = self._sampler.sizes if self._sampler and self._time_scale else ()
        return {name: name for name in self.frame.variables} | {noise_key(n): n for n in noisy}

    def advance(
        self, arrays: Arrays, members: range, leg: Leg, incidents: list[Incident] | None = None
    ) -> Arrays:
        """Advance the arrays of `members` to the end of a leg, and add model error.

        With `failures`, a member that fails is added to `incidents`, and stays where it was.
        """
        start, stop, cycle, since, drift = leg
        if self.error is not None and self.error.every_step:
            for tick in range(int(start.tick) + 1, int(stop.tick) + 1):
                end = stop if tick == stop.tick else self.timeline.at(tick)
                arrays = self._survive(
                    arrays, members, Leg(start, end, cycle, None, drift), incidents
                )
                arrays, start = self._disturb(arrays, members, tick, start, end), end
            return arrays
        if stop.tick > start.tick:
            arrays = self._survive(arrays, members, leg, incidents)
        if self.error is not None and since is not None and stop.tick > since.tick:
            arrays = self._disturb(arrays, members, cycle, since, stop)
        return arrays

    def _survive(
        self, arrays: Arrays, members: range, leg: Leg, incidents: list[Incident] | None
    ) -> Arrays:
        """Run the model. If failures are tolerated, each member is run and retried alone."""
        failures, frame = self.failures, self.frame
        if failures is None or incidents is None or self.outside is not None:
            return self._integrate(arrays, members, leg)
        if self._step is not None:
            with contextlib.suppress(ModelFailure):
                return self._integrate(arrays, members, leg)
        allowed = failures._allowed(len(frame.members))

        def alone(number: int) -> Arrays:
            own, lost = frame.part(arrays, number - members.start), lost_in(incidents)
            if number in lost or len(lost) > allowed:
                return own
            attempt = partial(self._integrate, own, range(number, number + 1), leg)
            moved, incident = persevere(attempt, number, failures.retries)
            incidents.extend([incident] if incident else [])
            return moved or own

        if (workers := getattr(self.model, "_side_by_side", 1)) == 1:
            return arrays | frame.joined([alone(number) for number in members])
        with ThreadPoolExecutor(workers) as pool:
            return arrays | frame.joined(list(pool.map(alone, members)))

    def _integrate(self, arrays: Arrays, members: range, leg: Leg) -> Arrays:
        if self._step is not None:
            which = {"members": members} if self._members_differ else {}
            moved = self._step(arrays, leg.start.code, int(leg.stop.tick - leg.start.tick), **which)
        elif self.outside is not None:
            moved = self.outside.landed(arrays, members)
        elif not self._takes_rng:
            moved = self._call(arrays, members, leg)
        else:
            moved = self._call_each(arrays, members, leg)
        for name, rate in (leg.drift or {}).items():
            gain = np.expand_dims(rate * self.duration(leg), self.frame.axis(name) or 0)
            moved[name] = added_within(moved[name], gain, self.limits.get(name))
        return self._checked(arrays, moved, members, leg)

    @property
    def is_random(self) -> bool:
        """Whether a forecast draws on the run's seed."""
        return self.error is not None or self._takes_rng or self.failures is not None

    def stops_matter(self, leg: Leg) -> bool:
        """Whether splitting a leg would change its result, as with drift or a random model."""
        stepwise = self.error is not None and self.error.every_step
        return not stepwise and (leg.drift is not None or (self._takes_rng and not self.on_arrays))

    def duration(self, leg: Leg) -> float:
        """The time from a leg's start to its stop, on the clock."""
        return self.timeline.elapsed(leg.stop.tick) - self.timeline.elapsed(leg.start.tick)

    @property
    def on_arrays(self) -> bool:
        """Whether the model steps plain arrays, and is not called with labels."""
        return self._step is not None

    @cached_property
    def _tangent_step(self) -> ArrayStep | None:
        return self.model._array_tangent(self.frame) if isinstance(self.model, ArrayModel) else None

    @property
    def has_tangent(self) -> bool:
        """Whether the model offers its tangent-linear step."""
        return self._tangent_step is not None or self._own_tangent is not None

    def advance_tangent(self, arrays: Arrays, members: range, leg: Leg) -> Arrays:
        """Advance the first member, and the others as small perturbations of it."""
        if leg.stop.tick == leg.start.tick:
            return arrays
        if (tangent := self._own_tangent) is None:
            assert self._tangent_step is not None
            moved = self._tangent_step(arrays, leg.start.code, int(leg.stop.tick - leg.start.tick))
            return self._checked(arrays, moved, members, leg)
        frame, times = self.frame, [self.timeline.label(when) for when in leg[:2]]
        given = frame.dataset(
            {name: values.copy() for name, values in arrays.items()}, times[0], members
        )
        state = given.isel({frame.member: 0}, drop=True)
        others = given.isel({frame.member: slice(1, None)})
        turned = frame.strip(tangent(frame.as_given(state), frame.as_given(others), *times), others)
        first = self._call({name: values[:1] for name, values in arrays.items()}, members[:1], leg)
        moved = {name: np.concatenate([first[name], turned[name]]) for name in first}
        return self._checked(arrays, moved, members, leg)

    def _checked(self, arrays: Arrays, moved: Arrays, members: range, leg: Leg) -> Arrays:
        for name in self.frame.floats:
            if not float(np.vdot(moved[name], moved[name])) < _HUGE:
                self._require_finite(name, arrays[name], moved[name], members, leg.stop)
        if (failures := self.failures) is not None and self.outside is None:
            for name in self.frame.variables:
                if name in self.frame.floats or name in (failures.ranges or ()):
                    self._require_credible(failures, name, arrays[name], moved[name], members)
        return arrays | moved

    def _call(self, arrays: Arrays, members: range, leg: Leg, **keywords: object) -> Arrays:
        frame, timeline = self.frame, self.timeline
        if self.forcing is not None:
            keywords["forcing"] = self.forcing.part(members)
        start, stop = timeline.label(leg.start), timeline.label(leg.stop)
        # Copies, because a model may well work in place.
        copies = {name: arrays[name].copy() for name in frame.variables}
        given, shown = frame.template(members), frame.dataset(copies, start, members)
        shown = shown.squeeze([frame.member], drop=True) if frame.alone else shown
        call = partial(self.model, frame.as_given(shown), start, stop, **keywords)
        try:
            result = call() if self.failures is None else guarded(call, self.failures.timeout)
        except Exception as error:
            error.add_note(f"The model was advancing {self._who(members)} from {start} to {stop}.")
            raise
        # Copied again, because it may keep its result and go on changing it.
        moved = {name: np.array(values) for name, values in frame.strip(result, given).items()}
        for name in frame.floats:
            if name in frame.gappy:
                continue
            # Many models write zeros on land, which would then pass for water.
            moved[name][np.isnan(arrays[name])] = np.nan
        return moved

    def _call_each(self, arrays: Arrays, members: range, leg: Leg) -> Arrays:
        """Run each member with its own generator, so that chunks do not change the draws."""
        frame, streams, results = self.frame, replace(self.streams, cycle=leg.cycle), []
        for offset, number in enumerate(members):
            own = frame.part(arrays, offset)
            rng = streams.generator(f"model from {leg.start.tick!r}", number)
            results.append(self._call(own, range(number, number + 1), leg, rng=rng))
        return frame.joined(results)

    def _who(self, members: range | np.ndarray) -> str:
        if self.frame.member is None:
            return "the state"
        return f"member{'s' * (len(members) > 1)} {listing(self.frame.labels[members].tolist(), 8)}"

    def _require_finite(
        self, name: Hashable, before: np.ndarray, after: np.ndarray, members: range, when: Instant
    ) -> None:
        broken = (abs(before) < _HUGE) & ~(abs(after) < _HUGE)
        if name in self.frame.gappy:
            broken &= ~np.isnan(after)
        if (real := self.frame.real.get(name)) is not None:
            broken &= real.set_dims(self.frame.variables[name].dims).values
        if broken.any():
            axis = self.frame.axis(name)
            which = [0] if axis is None else np.unique(np.nonzero(broken)[axis])
            raise ModelFailure(
                f"{name!r} is no longer finite in {self._who(np.array(members)[which])} at the "
                f"time {self.timeline.label(when)}. The model has probably blown up: try a shorter "
                f"time step, less inflation, or {keyword('bounds')}."
            )

    def _require_credible(
        self,
        failures: Replace,
        name: Hashable,
        before: np.ndarray,
        after: np.ndarray,
        members: range,
    ) -> None:
        if (real := self.frame.real.get(name)) is not None:
            wet = real.set_dims(self.frame.variables[name].dims).values
            before, after = np.where(wet, before, np.nan), np.where(wet, after, np.nan)
        axis = self.frame.axis(name) or 0
        pairs = zip(np.moveaxis(before, axis, 0), np.moveaxis(after, axis, 0), strict=True)
        check = failures._range_fault if name in self.frame.floats else failures._unmasked_fault
        for number, pair in zip(members, pairs, strict=True):
            if fault := check(name, *pair):
                raise ModelFailure(f"In {self._who(range(number, number + 1))}, {fault}.")

    def _disturb(
        self, arrays: Arrays, members: range, key: int, start: Instant, stop: Instant
    ) -> Arrays:
        assert self._sampler is not None
        arrays, streams = dict(arrays), Streams(self.streams.seed, key)
        for name, noise in self._sampler.draw(streams, "model error", members).items():
            axis = self.frame.axis(name)
            noise = noise[0] if axis is None else np.moveaxis(noise, 0, axis)
            if self._time_scale is not None:
                if (earlier := arrays.get(noise_key(name))) is not None:
                    kept = math.exp(-self.duration(Leg(start, stop, key)) / self._time_scale)
                    noise = remember(earlier, noise, kept)
                arrays[noise_key(name)] = noise = noise.astype(arrays[name].dtype)
            arrays[name] = added_within(
                arrays[name], noise, self.limits.get(name) or self._sampler.limits.get(name)
            )
        return arrays

    def keys_after(self, arrays: Arrays, leg: Leg) -> list[Hashable]:
        """The keys that `advance` will return."""
        every_step = self.error is not None and self.error.every_step
        since = leg.start if every_step else leg.since
        return list(self.carried if since is not None and leg.stop.tick > since.tick else arrays)


def require_deterministic(model: object, accessor: str) -> None:
    """Refuse a model that has noise, which its linearisation would mistake for dynamics."""
    if not callable(model) or isinstance(model, type):
        return
    if takes_rng(model) or getattr(model, "_members_differ", False):
        raise ValueError(
            f"The model takes rng, but {accessor} needs a deterministic one to linearise. Give it "
            "without its noise (for LayeredOcean, air_noise=0 and stress_noise=0), and state that "
            "as model_error=."
        )


def takes_rng(model: ModelFunction, forced: bool = False) -> bool:
    """Whether a model takes the keyword ``rng``. Refuses one with the wrong arguments.

    A model that is `forced` gets the keyword ``forcing`` too.
    """
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return False
    takes = "rng" in signature.parameters
    try:
        signature.bind(*range(3), **dict.fromkeys(["rng"] * takes + ["forcing"] * forced))
    except TypeError:
        if "forcing" in signature.parameters and not forced:
            raise TypeError("The model needs a forcing. Give it to the run as forcing=.") from None
        raise TypeError(
            f"The model takes {signature}, but is called as model(state, start, stop). Give it "
            "those three arguments or, if it is a rate of change, use xda.models.ODE(function, dt)."
        ) from None
    return takes
