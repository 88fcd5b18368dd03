"""The analysis methods. A new one takes a file here and a row in `METHODS`."""

from xda import plugins
from xda.analysis.methods.base import Method, algorithm_of
from xda.analysis.methods.continuous import Continuous
from xda.analysis.methods.deterministic import ETKF, GETKF, DEnKF
from xda.analysis.methods.finite_size import EnKFN
from xda.analysis.methods.nonlinear import LKNETF, LNETF
from xda.analysis.methods.rank_histogram import RankHistogram
from xda.analysis.methods.serial import EAKF, EnSRF
from xda.analysis.methods.stochastic import StochasticEnKF
from xda.keywords import choose, require_unshadowed
from xda.messages import by_front_end, keyword, listing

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


def _mistaken() -> dict[str, str]:
    """The names that people try, and what to use in their place."""
    local, static = keyword("localization"), keyword("static")
    hybrid = by_front_end(
        python="static=xda.Static(history, weight=0.5)",
        command=f"{static} with {keyword('static_weight', 0.5)}",
    )
    return {
        "enkf": "'stochastic' for perturbed observations, or the default 'etkf'",
        "enoi": f"{static}, with one state as the prior",
        "hybrid": f"{hybrid}, or 'lknetf' for the particle hybrid",
        "netf": f"'lnetf', which is global without {local}",
        **dict.fromkeys(("rhf", "qcf", "qceff"), f"'rank_histogram' with {keyword('bounds')}"),
        "pbs": ".enkf.weigh, which is the particle batch smoother",
        "letkf": f"'etkf' with {local}",
        **{
            n: f".enkf.smooth with {keyword('smoother', n)}"
            for n in ("enks", "es", "es-mda", "ienks")
        },
        **{n: f".enkf.cycle with {keyword('update', n)}" for n in ("iau", "mollified", "nudging")},
    }


def parse_method(value: object) -> Method:
    """Parse the keyword `method`."""
    if isinstance(value, type) and issubclass(value, Method):
        raise TypeError(f"method= takes an object, and not its class. Give {value.__name__}().")
    if isinstance(value, Method):
        if type(value).weights is Method.weights:
            raise TypeError(
                f"{type(value).__name__} has no weights. A subclass of xda.Method defines "
                "weights(self, anomalies, innovation, rng)."
            )
        if (traits := algorithm_of(value).traits).uses_ranks and traits.is_user_defined:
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
    return parse_method(method_class(value)())


def method_class(name: str) -> type[Method]:
    """The class of the method with a name: one of xda's, or else a plug-in's."""
    if name in METHODS:
        return METHODS[name]
    known = [*METHODS, *plugins.names(plugins.METHODS)]
    if (meant := _mistaken().get(name.lower())) and name.lower() not in map(str.lower, known):
        raise ValueError(f"There is no method {name!r}. Use {meant}.")
    name = choose("method", name, known, f"Each is local when {keyword('localization')} is given.")
    kind = METHODS.get(name) or plugins.load(plugins.METHODS, name)
    if not (isinstance(kind, type) and issubclass(kind, Method)):
        raise TypeError(f"The plug-in {name!r} is {kind!r}. It must be a subclass of xda.Method.")
    return kind
