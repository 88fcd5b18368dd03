"""The analysis methods. A new one takes a file here and a row in `METHODS`."""

from xda.analysis.methods.base import Method
from xda.analysis.methods.continuous import Continuous
from xda.analysis.methods.deterministic import ETKF, GETKF, DEnKF
from xda.analysis.methods.finite_size import EnKFN
from xda.analysis.methods.nonlinear import LKNETF, LNETF
from xda.analysis.methods.rank_histogram import RankHistogram
from xda.analysis.methods.serial import EAKF, EnSRF
from xda.analysis.methods.stochastic import StochasticEnKF
from xda.keywords import choose, require_unshadowed
from xda.messages import listing

METHODS: dict[str, type[Method]] = {
    "etkf": ETKF,
    "denkf": DEnKF,
    "stochastic": StochasticEnKF,
    "eakf": EAKF,
    "ensrf": EnSRF,
    "continuous": Continuous,
    "enkf-n": EnKFN,
    "getkf": GETKF,
    "rank_histogram": RankHistogram,
    "lnetf": LNETF,
    "lknetf": LKNETF,
}


_MISTAKEN = {
    "enkf": "'stochastic' for perturbed observations, or the default 'etkf'",
    "enoi": "static=history, with one state as the prior",
    "hybrid": "static=xda.Static(history, weight=0.5), or 'lknetf' for the particle hybrid",
    "netf": "'lnetf', which is global without localization=",
    **dict.fromkeys(("rhf", "qcf", "qceff"), "'rank_histogram' with bounds="),
    "letkf": "'etkf' with localization=",
    **{name: f".enkf.smooth with smoother={name!r}" for name in ("enks", "es", "es-mda", "ienks")},
    **{name: f".enkf.cycle with update={name!r}" for name in ("iau", "mollified", "nudging")},
}


def parse_method(value: object) -> Method:
    """The `method` keyword."""
    if isinstance(value, type) and issubclass(value, Method):
        raise TypeError(f"method= takes an object, and not its class. Give {value.__name__}().")
    if isinstance(value, Method):
        if type(value).weights is Method.weights:
            raise TypeError(
                f"{type(value).__name__} has no weights. A subclass of xda.Method defines "
                "weights(self, anomalies, innovation, rng)."
            )
        if value._ranks and value._own:
            raise TypeError(
                f"{type(value).__name__} defines weights, but the rank histogram filter has none. "
                "Subclass xda.Method, and give anamorphosis= to have it work on probits."
            )
        return require_unshadowed(value)
    if not isinstance(value, str):
        raise TypeError(
            f"method={value!r} is not understood. Give one of {listing(METHODS)}, or an object "
            "such as xda.ETKF(rotate=True), or one of your own subclass of xda.Method."
        )
    if (meant := _MISTAKEN.get(value.lower())) is not None:
        raise ValueError(f"There is no method {value!r}. Use {meant}.")
    return METHODS[choose("method", value, METHODS, "Each is local when localization= is given.")]()
