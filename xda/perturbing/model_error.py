"""The `model_error` keyword."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace

from xda.grids.times import Duration
from xda.perturbing.fields import Scales
from xda.perturbing.sampling import Amount


@dataclass(frozen=True, eq=False)
class ModelError:
    """Gaussian noise that is added to each member, to stand for what the model gets wrong.

    Parameters
    ----------
    covariance : float, mapping or array_like
        A variance for every variable; a mapping from the variables that get noise to theirs,
        each a number or a DataArray; or a matrix over the state, flattened variable by variable.
    every_step : bool, optional
        Add it after each of the model's steps, and not once at the end of each cycle.
    time_scale : float, str or timedelta, optional
        Noise that is Δt apart has the correlation exp(−Δt / `time_scale`). None is white.
    length_scale, vertical_scale, layer_correlation : float, optional
        Make the noise smooth in space, as in `xda.random_fields`.

    Raises
    ------
    ValueError
        If a scale is not above zero, or `layer_correlation` is given with `vertical_scale`.

    Examples
    --------
    >>> import xda
    >>> xda.ModelError({"temp": 0.01}, time_scale="3D").every_step
    False
    """

    covariance: Amount
    _: KW_ONLY
    every_step: bool = False
    time_scale: Duration | None = None
    length_scale: float | None = None
    vertical_scale: float | None = None
    layer_correlation: float | None = None

    def __post_init__(self) -> None:
        replace(scales_of(self), time_scale=self.time_scale)


def scales_of(error: ModelError) -> Scales:
    """The spatial correlation scales of a model error, without its time scale."""
    return Scales(error.length_scale, error.vertical_scale, error.layer_correlation)


def parse_model_error(value: ModelError | Amount | None) -> ModelError | None:
    """Read the `model_error` keyword as a `ModelError`, or None."""
    return value if value is None or isinstance(value, ModelError) else ModelError(value)
