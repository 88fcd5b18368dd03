"""The rows of the paper's tables, and those that go beyond them."""

from collections.abc import Iterator, Mapping

import numpy as np
from tqdm import tqdm

import xda
from xda.experiments.miyoshi.sawtooth import sawtooth
from xda.experiments.miyoshi.twin import Twin, Twins, median, simulate
from xda.experiments.results import Results

#: A title, the published RMSE or None, the twin, δ, and the keywords of the run.
Case = tuple[str, float | None, Twin, float, Mapping[str, object]]

#: (RMSE, δ) by sites and hours, for Tables 3.2, 3.3 and 3.5. None is a run that was unstable.
_FILTERS = {
    (40, 6): ((0.192, 0.05), (0.211, 0.05), (0.201, 0.05)),
    (40, 12): ((0.298, 0.2), (0.296, 0.2), (0.272, 0.05)),
    (40, 24): ((0.481, 0.75), (0.471, 0.75), (0.371, 0.2)),
    (40, 48): ((0.763, 2.0), (0.699, 1.5), (0.491, 0.5)),
    (20, 6): ((0.368, 0.1), (0.356, 0.1), (0.400, 0.1)),
    (20, 12): ((0.712, 0.5), (0.765, 0.5), (0.469, 0.1)),
    (20, 24): (None, None, (0.622, 0.3)),
    (20, 48): (None, None, (1.88, 1.2)),
    (10, 6): ((5.40, 0.3), (4.85, 0.5), (3.67, 0.2)),
    (10, 12): (None, None, (3.43, 0.4)),
    (10, 24): (None, None, (4.08, 0.45)),
    (10, 48): (None, None, None),
}
_TABLES = (("3.2: full KF", "full"), ("3.3: EKF", "ekf"), ("3.5: iterated KF", "iterated"))
#: Table 3.4: the sites, and (RMSE, δ) for the filter and for the lags 1 to 6.
_SMOOTHERS = (
    (40, [(rmse, 0.05) for rmse in (0.193, 0.138, 0.124, 0.113, 0.110, 0.111, 0.111)]),
    (40, [(rmse, 0.01) for rmse in (None, 0.124, 0.0895, 0.0728, 0.0636, 0.0596, 0.0508)]),
    (
        20,
        [
            (0.358, 0.1),
            (0.198, 0.04),
            (0.149, 0.02),
            *((r, 0.005) for r in (0.102, 0.0864, 0.079, 0.0707)),
        ],
    ),
)
HALF_YEAR = Twin(days=180, spin_up=150)
#: Table 3.6: the twin, and the RMSE for δ = 0.05, 0.1 and 0.5, and for optimal interpolation.
_BIASES: list[tuple[Twin, tuple[float, ...]]] = [
    (HALF_YEAR, (0.18, 0.20, 0.38, 0.65)),
    (HALF_YEAR._replace(amplitude=0.1, period=1), (0.22, 0.22, 0.39, 0.66)),
    (HALF_YEAR._replace(amplitude=0.1, period=3), (2.99, 0.57, 0.41, 0.65)),
    (HALF_YEAR._replace(amplitude=0.1, period=5), (3.37, 1.41, 0.44, 0.66)),
    (HALF_YEAR._replace(amplitude=0.1, period=10), (4.55, 1.30, 0.46, 0.66)),
    (HALF_YEAR._replace(amplitude=0.1, period=15), (4.11, 1.78, 0.45, 0.66)),
    (HALF_YEAR._replace(amplitude=0.1, period=30), (4.17, 3.37, 0.47, 0.65)),
    (HALF_YEAR._replace(constant=0.01), (0.30, 0.23, 0.38, 0.65)),
    (HALF_YEAR._replace(constant=0.1), (3.69, 3.08, 0.50, 0.66)),
    (HALF_YEAR._replace(constant=0.2), (5.35, 4.41, 0.77, 0.67)),
    (HALF_YEAR._replace(constant=0.5), (6.44, 5.90, 1.61, 0.74)),
]
_LEKF = {"members": 10, "localization": xda.Localization(6, "uniform")}


def _where(twin: Twin) -> str:
    return f"{twin.sites} obs, {twin.hours} h"


def _published() -> Iterator[Case]:
    """The paper's cases at its own settings. Where it gives no δ for an unstable run, δ is 1."""
    for column, (table, method) in enumerate(_TABLES):
        for (count, hours), entries in _FILTERS.items():
            (rmse, delta), twin = entries[column] or (None, 1.0), Twin(count, hours)
            yield f"Table {table}, {_where(twin)}", rmse, twin, delta, {"method": method}
    for count, lags in _SMOOTHERS:
        for lag, (rmse, delta) in enumerate(lags):
            title = f"Table 3.4: {f'RTS lag {lag}' if lag else 'filter'}, {count} obs"
            yield title, rmse, HALF_YEAR._replace(sites=count), delta, {"lag": lag} if lag else {}
    for twin, scores in _BIASES:
        name = (
            f"b1 = 0.1 over {twin.period:g} days" if twin.amplitude else f"b0 = {twin.constant:g}"
        )
        for rmse, delta in zip(scores, (0.05, 0.1, 0.5), strict=False):
            yield f"Table 3.6: KF, {name}", rmse, twin, delta, {}
        yield f"Table 3.6: OI, {name}", scores[3], twin, 0, {"method": "oi", "covariance": 1.5}


def _stable() -> Iterator[Case]:
    """The cases with enough inflation, or model error, to keep track in nearly every run."""
    for count, hours, delta, error in (
        (40, 6, 0.1, None),
        (40, 6, 0.05, 1e-4),
        (40, 12, 0.3, None),
        (40, 24, 1.2, None),
        (40, 48, 1.0, 1.0),
        (20, 6, 0.1, 1e-3),
        (20, 12, 0.5, 1e-2),
    ):
        twin, rmse = Twin(count, hours), _FILTERS[count, hours][1][0]  # type: ignore[index]
        title = f"Stable EKF, {_where(twin)}" + (f", Q = {error:g}" if error else "")
        yield title, rmse, twin, delta, {"model_error": error}
    yield "Stable full KF, 40 obs, 6 h", 0.192, Twin(), 0.1, {"method": "full"}
    yield "Rank 30, 40 obs, 6 h", None, Twin(), 0.1, {"method": xda.FullKF(30), "near": True}
    yield "Stable iterated KF, 40 obs, 24 h", 0.371, Twin(40, 24), 0.5, {"method": "iterated"}
    yield "Stable iterated KF, 40 obs, 48 h", 0.491, Twin(40, 48), 3.0, {"method": "iterated"}
    for count, delta, lag, rmse in (
        (40, 0.1, 1, 0.138),
        (40, 0.1, 6, 0.111),
        (20, 0.15, 6, 0.0707),
    ):
        twin = HALF_YEAR._replace(sites=count)
        yield f"Stable RTS lag {lag}, {count} obs", rmse, twin, delta, {"lag": lag}
    iterated = {"smoother": "iterated", "lag": 6}
    yield "Iterated smoother over 6 cycles, 40 obs", None, HALF_YEAR, 0.1, iterated


def _ensembles() -> Iterator[Case]:
    for count, rmse, delta in ((40, 0.246, 0.08), (20, 0.377, 0.12)):
        twin = HALF_YEAR._replace(sites=count)
        yield f"LEKF, {count} obs", rmse, twin, delta, _LEKF
        for name in ("ETKF", "EnSRF", "EAKF"):
            keywords = {"members": 10, "localization": 16, "method": name}
            yield f"Local {name}, {count} obs", None, twin, delta, keywords


def _bias_estimation() -> Iterator[Case]:
    twin = HALF_YEAR._replace(constant=0.1)
    for name, delta, keywords in (
        ("KF", 0.1, {}),
        ("KF", 0.3, {}),
        ("KF", 0.5, {}),
        ("KF, Q = 0.003", 0.05, {"model_error": 0.003}),
        ("LEKF", 0.3, _LEKF),
    ):
        yield f"Bias b0 = 0.1 ignored: {name}", None, twin, delta, keywords
        yield f"Bias b0 = 0.1 estimated: {name}", None, twin, delta, keywords | {"bias": 0.01}
        yield f"No bias: {name}", None, HALF_YEAR, delta, keywords


def add_rows(results: Results, twins: Twins) -> None:
    """Run every case."""
    year = twins.shortened(Twin())
    pairs = [(simulate(year, seed)[0], simulate(year, seed + 100)[0]) for seed in twins.seeds]
    free = [float(other.da.rmse(truth, dim="x")["state"].mean()) for truth, other in pairs]
    results.add("Free run", 5.0, median(free))
    cases = [*_published(), *_stable(), *_ensembles(), *_bias_estimation()]
    for title, published, twin, delta, keywords in tqdm(cases, "Tables", disable=None, leave=False):
        title += f", delta = {delta:g}" if delta else ""
        results.add(title, published, twins.score(twin, delta, **keywords))

    with np.errstate(all="ignore"):
        runs = [sawtooth(year, seed, 0.05) for seed in twins.seeds]
    cycles = year.days * 4
    for number, name in enumerate(("filter", "smoother")):
        scores = [
            run[number][year.spin_up :].mean() if len(run[0]) == cycles else np.inf for run in runs
        ]
        results.add(f"Sawtooth {name}, 40 obs, 6 h (published: above 3)", None, median(scores))
    results.add(
        "Sawtooth filter, cycles before it blows up", None, median([len(r[0]) for r in runs])
    )
