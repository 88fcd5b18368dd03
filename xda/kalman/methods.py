"""The ways to carry a covariance from one analysis to the next."""

from dataclasses import KW_ONLY, dataclass

from xda.keywords import choose, is_number, require_unshadowed, whole_number, whole_or_none


@dataclass(frozen=True)
class KalmanMethod:
    """The base of the Kalman methods, with the traits that a run asks of each."""

    #: Whether the covariance is the same before every analysis.
    _fixed = False
    #: Whether to use the model's tangent-linear step, if it has one.
    _linearised = True


@dataclass(frozen=True)
class ExtendedKF(KalmanMethod):
    """The extended Kalman filter, with the model's tangent-linear step or else by differences."""


@dataclass(frozen=True)
class FullKF(KalmanMethod):
    """The filter that runs a square root of the covariance through the model (Miyoshi 2004).

    Parameters
    ----------
    rank : int, optional
        Keep only this many of the covariance's leading eigenpairs. None keeps all.
    epsilon : float, optional
        Each column e becomes [M(x + ε e) − M(x)] / ε. By default ε is 10⁻⁴, or 0.02 in float32.

    Raises
    ------
    ValueError
        If `rank` is below 1, or `epsilon` is not above 0 and up to 10.

    Examples
    --------
    >>> import xda
    >>> xda.FullKF(rank=30)
    FullKF(rank=30, epsilon=None)
    """

    rank: int | None = None
    _: KW_ONLY
    epsilon: float | None = None

    _linearised = False

    def __post_init__(self) -> None:
        whole_or_none("rank", self.rank, 1)
        if self.epsilon is not None and not (is_number(self.epsilon) and 0 < self.epsilon <= 10):
            raise ValueError(f"epsilon is {self.epsilon!r}. Give a small number above zero.")


@dataclass(frozen=True)
class IteratedKF(KalmanMethod):
    """The extended filter, repeated with the model linearised about the smoothed last state.

    These are Gauss-Newton steps, so each observation still counts once.

    Parameters
    ----------
    iterations : int, optional
        The most repeats of each cycle.

    Raises
    ------
    ValueError
        If `iterations` is not a whole number from 1 up.

    Examples
    --------
    >>> import xda
    >>> xda.IteratedKF(iterations=3)
    IteratedKF(iterations=3)
    """

    iterations: int = 1

    def __post_init__(self) -> None:
        whole_number("iterations", self.iterations, 1)


@dataclass(frozen=True)
class OptimalInterpolation(KalmanMethod):
    """One linear analysis, with the same covariance every time."""

    _fixed = True


@dataclass(frozen=True)
class Var3D(OptimalInterpolation):
    """Optimal interpolation that linearises a nonlinear operator anew, until the cost is least."""


METHODS: dict[str, type[KalmanMethod]] = {
    "ekf": ExtendedKF,
    "full": FullKF,
    "iterated": IteratedKF,
    "oi": OptimalInterpolation,
    "3dvar": Var3D,
}


def parse_kalman_method(value: object) -> KalmanMethod:
    """Read the `method` keyword of `.kalman`."""
    if isinstance(value, KalmanMethod):
        return require_unshadowed(value)
    if "reduced" in str(value).lower():
        raise ValueError("A reduced rank needs its size. Give method=xda.FullKF(rank=...).")
    return METHODS[choose("method", value, METHODS)]()
