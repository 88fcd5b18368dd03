"""Stepping a rate of change that works on labelled states."""

from collections.abc import Callable

from xda.forecasting.frame import Arrays, Frame


def labelled_rates(tendency: Callable[..., object], frame: Frame, arrays: Arrays) -> Arrays:
    """Call a tendency on `arrays`, labelled but with no time, and return its rates as arrays."""
    copies = {name: arrays[name].copy() for name in frame.variables}
    first = next(iter(copies))
    members = None if frame.member is None else range(copies[first].shape[frame.axis(first)])
    # The members may be any of the ensemble's, or different times, so they get no labels.
    given = frame.dataset(copies, None, members).drop_vars(
        [frame.time, frame.member], errors="ignore"
    )
    result = tendency(frame.as_given(given))
    return frame.strip(result, given, same_units=False)


def runge_kutta(
    rates_of: Callable[[Arrays], Arrays],
    dt: float,
    frame: Frame,
    arrays: Arrays,
    time: float,
    steps: int,
) -> Arrays:
    """Take classical fourth-order Runge-Kutta steps. With three arguments bound, an `ArrayStep`."""
    for _ in range(steps):
        start, trial = arrays, arrays
        for weight, advance in ((1, 0.5), (2, 0.5), (2, 1.0), (1, 0.0)):
            rates = rates_of(trial)
            arrays = arrays | {n: arrays[n] + dt / 6 * weight * rates[n] for n in frame.floats}
            trial = start | {n: start[n] + advance * dt * rates[n] for n in frame.floats}
    return arrays
